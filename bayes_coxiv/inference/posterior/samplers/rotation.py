"""An exact sampler for a posterior that is nearly normal, with one evaluation to a draw.

Under a normal density, Hamilton's equations turn position and momentum through an angle. That turn
is the proposal, and Metropolis's rule corrects for all in which the posterior differs (it is the
preconditioned Crank–Nicolson step of Cotter and others, 2013). More than a quarter turn makes
successive draws antithetic, as NUTS's are.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bayes_coxiv._threads import in_order
from bayes_coxiv.inference.posterior.log_posterior import LogPosterior
from bayes_coxiv.inference.posterior.samplers.metropolis import (
    LONGEST_RUN,
    longest_run,
    step_statistics,
)
from bayes_coxiv.inference.posterior.samplers.nuts import Run, Trace
from bayes_coxiv.inference.posterior.samplers.tails import LogDensity, Stretch, stretch_along

_ANGLE = 2.0
_MOST_MISFIT = 0.55
"""The SD of the log ratio of the posterior to the normal. At this, 7 turns in 10 are accepted."""
_LEAST_ACCEPTED = 0.65
_ROWS_PER_JOB = 2_000_000


class _Steps(NamedTuple):
    """What a chain measured at a step; or the same for all steps, as arrays of (chain, draw)."""

    logp: Any
    energy: Any
    error: Any
    """Minus the log of Metropolis's ratio."""
    accepted: Any
    fisher_distance: Any
    """The squared distance of the log density's gradient from the standard normal's."""


class _Normal(NamedTuple):
    """The normal distribution of x = mean + root @ u, where u is standard normal."""

    mean: np.ndarray
    root: np.ndarray


class _Chain:
    """One Markov chain. It moves in u, where the fitted normal is standard."""

    def __init__(self, log_density: LogDensity, size: int, seed: Any) -> None:
        self._log_density = log_density
        self._rng = np.random.default_rng(seed)
        self._u: np.ndarray = 1.5 * self._rng.normal(size=size)  # wide, so as to start apart
        self._value = log_density(self._u)[0]
        self._fisher_distance = 0.0
        self.draws: list[np.ndarray] = []
        self.records: list[_Steps] = []

    def advance(self, steps: int) -> None:
        """Propose u' = u cos(angle) + momentum sin(angle), for some steps.

        The chance of acceptance is p(u') φ(u) / (p(u) φ(u')), with φ the standard normal density.
        """
        for _ in range(steps):
            momentum = self._rng.normal(size=len(self._u))
            u = math.cos(_ANGLE) * self._u + math.sin(_ANGLE) * momentum
            value, slope = self._log_density(u)
            energy = momentum @ momentum / 2 - self._value
            error = self._value - value + float(self._u @ self._u - u @ u) / 2
            if math.isnan(error):
                error = math.inf
            accepted = error < self._rng.exponential()
            if accepted:
                self._u = u
                self._value = value
                self._fisher_distance = float(np.sum((slope + u) ** 2))
                energy += error
            self.draws.append(self._u)
            self.records.append(_Steps(self._value, energy, error, accepted, self._fisher_distance))


def _fitted_normal(log_posterior: LogPosterior, seed: Any) -> _Normal | None:
    """The normal whose gradients best match the posterior's at trial points; None if it fits badly.

    A normal's gradient is −precision (x − mean), so that is a linear regression.
    """
    size = log_posterior.prepared.prior.size
    x = np.random.default_rng(seed).normal(size=(size + 40, size))
    x = np.vstack([x, -x])

    def evaluate(points: np.ndarray) -> list[tuple[float, np.ndarray]]:
        return [log_posterior.value_and_gradient(point) for point in points]

    evaluate(x[:1])  # any compiling is done once, and not by each thread
    found = []
    for part in in_order(evaluate, np.array_split(x, 8)):
        found.extend(part)
    values = np.array([value for value, _ in found])
    slopes = np.array([slope for _, slope in found])
    if not np.isfinite(values.sum() + slopes.sum()):
        return None
    precision = -np.linalg.lstsq(x, slopes)[0]
    eigenvalues, axes = np.linalg.eigh((precision + precision.T) / 2)
    if eigenvalues.min() < 0.2:
        return None
    mean = axes / eigenvalues @ axes.T @ slopes.mean(axis=0)
    misfit = np.std(values + ((x - mean) @ axes) ** 2 @ eigenvalues / 2)
    if misfit < _MOST_MISFIT:
        return _Normal(mean, axes / np.sqrt(eigenvalues))
    return None


def sample_by_rotation(
    log_posterior: LogPosterior, run: Run, tick: Callable[[int], Any]
) -> Trace | None:
    """Run the chains. The result is None if the posterior turns out to be too far from normal."""
    trial_seed, *chain_seeds = np.random.SeedSequence(run.seed).spawn(run.chains + 1)
    normal = _fitted_normal(log_posterior, trial_seed)
    if normal is None:
        return None
    mean, root = normal

    def log_density(u: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = log_posterior.value_and_gradient(mean + root @ u)
        return value, gradient @ root

    frame = log_posterior.prepared.frame
    rho_directions = np.linalg.qr((frame.factor[frame.rhos] @ root).T).Q.T
    target: LogDensity = log_density
    stretches: list[Stretch] = []
    for direction in rho_directions:
        stretch = stretch_along(log_density, direction)
        if stretch is None:
            return None
        target = stretch.pull_back(target)
        stretches.append(stretch)

    chains = [_Chain(target, len(mean), seed) for seed in chain_seeds]
    length = run.tune + run.draws
    steps_per_job = max(_ROWS_PER_JOB // len(log_posterior.likelihood.source), 1)
    for done in range(0, length, steps_per_job):
        count = min(steps_per_job, length - done)
        for _ in in_order(partial(_Chain.advance, steps=count), chains):
            tick(count)

    records = np.array([chain.records[run.tune :] for chain in chains])
    steps = _Steps(*np.moveaxis(records, -1, 0))
    statistics = step_statistics(steps.logp, steps.error, steps.accepted > 0)
    chance = statistics["acceptance_rate"]
    if chance.mean() < _LEAST_ACCEPTED or longest_run(steps.accepted) > LONGEST_RUN:
        return None
    u = np.array([chain.draws[run.tune :] for chain in chains])
    for stretch in reversed(stretches):
        u = stretch.apply(u)
    return mean + u @ root.T, statistics | _nuts_statistics(steps, chance)


def _nuts_statistics(steps: _Steps, chance: np.ndarray) -> dict[str, np.ndarray]:
    """NUTS's statistics, for a trajectory of one step, since released programs may read them."""
    shape = chance.shape
    return {
        "depth": np.ones(shape, dtype=np.uint64),
        "n_steps": np.ones(shape, dtype=np.uint64),
        "maxdepth_reached": np.zeros(shape, dtype=bool),
        "tuning": np.zeros(shape, dtype=bool),
        "diverging": np.zeros(shape, dtype=bool),
        "step_size": np.full(shape, _ANGLE),
        "step_size_bar": np.full(shape, _ANGLE),
        "transformation_update_id": np.zeros(shape, dtype=np.int64),
        "transformation_index": np.zeros(shape, dtype=np.int64),
        "mean_tree_accept": chance.copy(),
        "mean_tree_accept_sym": 2 / (1 + np.exp(np.minimum(np.abs(steps.error), 700))),
        "index_in_trajectory": steps.accepted.astype(np.int64),
        "energy": steps.energy,
        "energy_error": np.where(steps.accepted, steps.error, 0),
        "max_energy_error": steps.error,
        "fisher_distance": steps.fisher_distance,
        "divergence_draw": np.zeros(shape, dtype=np.uint64),
        "divergence_energy_error": np.full(shape, np.nan),
    }
