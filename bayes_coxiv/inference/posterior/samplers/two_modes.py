"""Give each of two modes its right share of the draws, where the chains seldom cross between them.

The chains then show each mode's shape but not its mass. Bridge sampling (Meng and Wong, 1996) finds
the masses, and each draw of the result comes from one mode or the other with those chances.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from bayes_coxiv.inference.posterior.log_posterior import LogPosterior
from bayes_coxiv.inference.posterior.samplers.nuts import Trace

_ENOUGH_CROSSINGS = 0.05
_MOST_BRIDGED = 1000


def _in_second(log_posterior: LogPosterior, x: np.ndarray) -> np.ndarray:
    """Which draws lie on the second mode's side of the valley."""
    prepared = log_posterior.prepared
    assert prepared.valley is not None
    rho, bottom = prepared.valley
    z = prepared.frame.to_unbounded(x)
    return (z[..., rho] > bottom) == (prepared.modes[1][rho] > bottom)


def _log_mass(
    log_posterior: LogPosterior, draws: np.ndarray, second: bool, rng: np.random.Generator
) -> float:
    """The log of the posterior's mass on one side of the valley, up to a constant.

    Half the draws shape a normal, and the rest are bridged to as many draws from that. With r the
    log ratio of the posterior to the normal, the log mass m solves Meng and Wong's equation:

        mean of expit(r − m) over the normal's draws = mean of expit(m − r) over the posterior's
    """
    shaping, bridged = np.array_split(draws, 2)
    thinning = math.ceil(len(bridged) / _MOST_BRIDGED)
    bridged = bridged[::thinning]
    mean = shaping.mean(axis=0)
    root = np.linalg.cholesky(np.cov(shaping.T))
    x = np.vstack([bridged, mean + rng.normal(size=bridged.shape) @ root.T])
    squared_distance = np.sum(np.linalg.solve(root, (x - mean).T) ** 2, axis=0)
    ratios = log_posterior.values(x) + squared_distance / 2
    on_this_side = _in_second(log_posterior, x) == second
    ratios = np.where(on_this_side & np.isfinite(ratios), ratios, -np.inf)
    at_posterior, at_normal = np.split(ratios + np.log(np.diag(root)).sum(), 2)
    log_mass = float(np.median(at_posterior))
    for _ in range(100):
        from_normal = special.expit(at_normal - log_mass).mean()
        from_posterior = special.expit(log_mass - at_posterior).mean()
        log_mass += np.log(from_normal / from_posterior)
    return log_mass


def weighed(
    log_posterior: LogPosterior, trace: Trace, more: Callable[[int], Trace], seed: int
) -> tuple[Trace, float]:
    """The trace with each mode in its right proportion, and the second mode's share.

    `more(k)` runs all the chains again from mode k, for when that mode has too few draws.
    """
    x, statistics = trace
    rng = np.random.default_rng(seed)
    side = _in_second(log_posterior, x)
    sizes = np.bincount(side.ravel(), minlength=2)
    if np.diff(side).mean() > _ENOUGH_CROSSINGS or sizes.min() < 10 * x.shape[-1]:
        return trace, float(side.mean())
    first, second = (_log_mass(log_posterior, x[side == k], bool(k), rng) for k in range(2))
    share = float(special.expit(second - first))
    wanted = rng.uniform(size=side.shape) < share
    for k in range(2):
        for _ in range(3):
            if np.sum(side == k) < np.sum(wanted == k):
                extra_x, extra_statistics = more(k)
                x = np.concatenate([x, extra_x])
                side = np.concatenate([side, _in_second(log_posterior, extra_x)])
                statistics = {
                    name: np.concatenate([values, extra_statistics[name]])
                    for name, values in statistics.items()
                }
    chosen = np.empty(wanted.shape, dtype=np.int64)
    for k in range(2):  # in order, so that each chain has its own runs of draws, and R-hat can tell
        pool = np.flatnonzero(side == k)
        evenly_spaced = np.linspace(0, len(pool) - 1, np.sum(wanted == k)).astype(np.int64)
        chosen[wanted == k] = pool[evenly_spaced]
    x = x.reshape(-1, x.shape[-1])[chosen]
    statistics = {name: values.ravel()[chosen] for name, values in statistics.items()}
    return (x, statistics), share
