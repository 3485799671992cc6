"""Metropolis's rule with independent proposals, and what any Metropolis chain reports."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bayes_coxiv.inference.posterior.log_posterior import LogPosterior
from bayes_coxiv.inference.posterior.samplers.nested_laplace import NestedLaplace
from bayes_coxiv.inference.posterior.samplers.nuts import Run, Trace

LONGEST_RUN = 40
_LEAST_ACCEPTED = 0.45


def sample_independently(
    log_posterior: LogPosterior, run: Run, tick: Callable[[int], Any]
) -> Trace | None:
    """Chains on the nested Laplace approximation; or None if they stay in one place too much."""
    rng = np.random.default_rng(run.seed)
    length = run.tune + run.draws
    x, log_proposal = NestedLaplace(log_posterior.prepared).draw(run.chains * length, rng)
    logp = np.empty(len(x))
    for batch in np.array_split(np.arange(len(x)), len(x) // 400 + 1):
        logp[batch] = np.nan_to_num(log_posterior.values(x[batch]), nan=-1e300, neginf=-1e300)
        tick(len(batch))
    log_weight = logp - log_proposal

    proposals = np.arange(len(x)).reshape(run.chains, length).T
    states = proposals.copy()
    errors = np.zeros(proposals.shape)
    for step in range(1, length):
        errors[step] = log_weight[states[step - 1]] - log_weight[proposals[step]]
        refused = errors[step] >= rng.exponential(size=run.chains)
        states[step, refused] = states[step - 1, refused]
    kept = states.T[:, run.tune :]
    accepted = (states == proposals).T[:, run.tune :]
    if accepted.mean() < _LEAST_ACCEPTED or longest_run(accepted) > LONGEST_RUN:
        return None
    return x[kept], step_statistics(logp[kept], errors.T[:, run.tune :], accepted)


def step_statistics(logp: np.ndarray, error: np.ndarray, accepted: np.ndarray) -> dict[str, Any]:
    """What was measured at each draw. `error` is minus the log of Metropolis's ratio."""
    chance = np.exp(-np.maximum(error, 0))
    return {"logp": logp, "accepted": accepted, "acceptance_rate": chance}


def longest_run(accepted: np.ndarray) -> int:
    """The most draws in a row that any chain stayed at one value."""
    return max(int(np.diff(np.flatnonzero([1, *chain[1:], 1])).max()) for chain in accepted)
