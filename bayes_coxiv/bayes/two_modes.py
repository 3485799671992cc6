"""Give each of two modes its right share of the draws, where the chains seldom cross between them.

The chains then show each mode's shape but not its mass. Bridge sampling (Meng and Wong, 1996) finds
the masses, and each draw of the result comes from one mode or the other with those chances.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from bayes_coxiv.bayes.log_posterior import Heights
from bayes_coxiv.bayes.nuts import Trace

_ENOUGH_CROSSINGS = 0.05
_MOST_BRIDGED = 1000


def _in_second(heights: Heights, x: np.ndarray) -> np.ndarray:
    """Which draws lie on the second mode's side of the valley."""
    landscape = heights.landscape
    assert landscape.valley is not None
    (rho, bottom), z = landscape.valley, landscape.frame.to_unbounded(x)
    return (z[..., rho] > bottom) == (landscape.modes[1][rho] > bottom)


def _log_mass(heights: Heights, draws: np.ndarray, second: bool, rng: np.random.Generator) -> float:
    """Of one side. Half the draws shape a normal, and the rest are bridged to that."""
    shaping, own = np.array_split(draws, 2)
    own = own[:: -(-len(own) // _MOST_BRIDGED)]
    mean, root = shaping.mean(axis=0), np.linalg.cholesky(np.cov(shaping.T))
    x = np.vstack([own, mean + rng.normal(size=own.shape) @ root.T])
    ratios = heights.of_many(x) + np.sum(np.linalg.solve(root, (x - mean).T) ** 2, axis=0) / 2
    ratios = np.where((_in_second(heights, x) == second) & np.isfinite(ratios), ratios, -np.inf)
    ours, theirs = np.split(ratios + np.log(np.diag(root)).sum(), 2)
    mass = float(np.median(ours))
    for _ in range(100):
        mass += np.log(special.expit(theirs - mass).mean() / special.expit(mass - ours).mean())
    return mass


def weighed(
    heights: Heights, trace: Trace, more: Callable[[int], Trace], seed: int
) -> tuple[Trace, float]:
    """The trace, and the second mode's share. `more(k)` runs all the chains again from one mode."""
    (x, statistics), rng = trace, np.random.default_rng(seed)
    side = _in_second(heights, x)
    sizes = np.bincount(side.ravel(), minlength=2)
    if np.diff(side).mean() > _ENOUGH_CROSSINGS or sizes.min() < 10 * x.shape[-1]:
        return trace, float(side.mean())
    first, second = (_log_mass(heights, x[side == k], bool(k), rng) for k in range(2))
    share = float(special.expit(second - first))
    wanted = rng.uniform(size=side.shape) < share
    for k in range(2):
        for _ in range(3):
            if np.sum(side == k) < np.sum(wanted == k):
                extra, its = more(k)
                x, side = (
                    np.concatenate([x, extra]),
                    np.concatenate([side, _in_second(heights, extra)]),
                )
                statistics = {
                    name: np.concatenate([s, its[name]]) for name, s in statistics.items()
                }
    chosen = np.empty(wanted.shape, dtype=np.int64)
    for k in range(2):  # in order, so that each chain has its own runs of draws, and R-hat can tell
        pool = np.flatnonzero(side == k)
        chosen[wanted == k] = pool[
            np.linspace(0, len(pool) - 1, np.sum(wanted == k)).astype(np.int64)
        ]
    return (
        x.reshape(-1, x.shape[-1])[chosen],
        {n: s.ravel()[chosen] for n, s in statistics.items()},
    ), share
