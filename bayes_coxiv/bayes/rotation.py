"""An exact sampler for a posterior that is nearly normal, with one evaluation to a draw.

Under a normal density, Hamilton's equations turn position and momentum through an angle. That turn
is the proposal, and Metropolis's rule corrects for all in which the posterior differs (it is the
preconditioned Crank–Nicolson step of Cotter and others, 2013). More than a quarter turn makes
successive draws antithetic, as NUTS's are.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, cast

import numpy as np

from bayes_coxiv._threads import in_order
from bayes_coxiv.bayes.log_posterior import Heights
from bayes_coxiv.bayes.metropolis import LONGEST_RUN, longest_run, step_statistics
from bayes_coxiv.bayes.nuts import Run, Trace
from bayes_coxiv.bayes.tails import Height, Stretch, stretch_along

_ANGLE = 2.0
_MOST_MISFIT = 0.55
"""The SD of the log ratio of the posterior to the normal. At this, 7 turns in 10 are accepted."""
_LEAST_ACCEPTED = 0.65
_ROWS_PER_JOB = 2_000_000


class _Chain:
    """It moves in u, where the fitted normal is standard."""

    def __init__(self, height: Height, size: int, seed: Any) -> None:
        self._height, self._rng = height, np.random.default_rng(seed)
        self._u: np.ndarray = 1.5 * self._rng.normal(size=size)  # wide, so as to start apart
        self._value, self._misfit = height(self._u)[0], 0.0
        self.draws: list[np.ndarray] = []
        self.records: list[tuple[Any, ...]] = []

    def advance(self, steps: int) -> None:
        for _ in range(steps):
            momentum = self._rng.normal(size=len(self._u))
            u = math.cos(_ANGLE) * self._u + math.sin(_ANGLE) * momentum
            value, slope = self._height(u)
            energy = momentum @ momentum / 2 - self._value
            error = self._value - value + float(self._u @ self._u - u @ u) / 2
            error = math.inf if math.isnan(error) else error
            if moved := error < self._rng.exponential():
                self._u, self._value, self._misfit = u, value, float(np.sum((slope + u) ** 2))
            self.draws.append(self._u)
            self.records.append(
                (self._value, energy + (error if moved else 0), error, moved, self._misfit)
            )


def _fitted_normal(heights: Heights, seed: Any) -> tuple[np.ndarray, np.ndarray] | None:
    """Its mean and a root of its covariance, from trial gradients; or None if it fits badly."""
    size = heights.landscape.prior.size
    x = np.random.default_rng(seed).normal(size=(size + 40, size))
    x = np.vstack([x, -x])
    heights.of_one(x[0])  # any compiling is done once, and not by each thread
    found = [
        each
        for part in in_order(lambda rows: [*map(heights.of_one, rows)], np.array_split(x, 8))
        for each in part
    ]
    values, slopes = (np.array(column) for column in zip(*found, strict=True))
    if not np.isfinite(values.sum() + slopes.sum()):
        return None
    precision = -np.linalg.lstsq(x, slopes)[0]
    sizes, axes = np.linalg.eigh((precision + precision.T) / 2)
    if sizes.min() < 0.2:
        return None
    mean = axes / sizes @ axes.T @ slopes.mean(axis=0)
    misfit = np.std(values + ((x - mean) @ axes) ** 2 @ sizes / 2)
    return (mean, axes / np.sqrt(sizes)) if misfit < _MOST_MISFIT else None


def sample_by_rotation(heights: Heights, run: Run, tick: Callable[[int], Any]) -> Trace | None:
    """As `sample_marginal`; or None where the posterior turns out to be too far from normal."""
    first, *seeds = np.random.SeedSequence(run.seed).spawn(run.chains + 1)
    if (normal := _fitted_normal(heights, first)) is None:
        return None
    mean, root = normal

    def height(u: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = heights.of_one(mean + root @ u)
        return value, gradient @ root

    frame, target, stretches = heights.landscape.frame, cast(Height, height), list[Stretch]()
    for direction in np.linalg.qr((frame.factor[frame.rhos] @ root).T).Q.T:
        if (stretch := stretch_along(height, direction)) is None:
            return None
        target, stretches = stretch.before(target), [stretch, *stretches]
    chains = [_Chain(target, len(mean), seed) for seed in seeds]
    length, stride = run.tune + run.draws, max(_ROWS_PER_JOB // len(heights.likelihood.source), 1)
    for done in range(0, length, stride):
        steps = min(stride, length - done)
        for _ in in_order(partial(_Chain.advance, steps=steps), chains):
            tick(steps)
    logp, energy, error, moved, misfit = np.array(
        [c.records[run.tune :] for c in chains]
    ).transpose(2, 0, 1)
    accept = np.exp(-np.maximum(error, 0))
    if accept.mean() < _LEAST_ACCEPTED or longest_run(moved) > LONGEST_RUN:
        return None
    none, one = np.zeros(logp.shape, dtype=np.uint64), np.ones(logp.shape, dtype=np.uint64)
    statistics = {
        **step_statistics(logp, error, moved > 0),
        # The rest are NUTS's, for a trajectory of one step, since released programs may read them.
        **dict.fromkeys(("depth", "n_steps"), one),
        **dict.fromkeys(("maxdepth_reached", "tuning", "diverging"), none > 0),
        **dict.fromkeys(("step_size", "step_size_bar"), _ANGLE * one),
        **dict.fromkeys(
            ("transformation_update_id", "transformation_index"), none.astype(np.int64)
        ),
        "mean_tree_accept": accept,
        "mean_tree_accept_sym": 2 / (1 + np.exp(np.minimum(np.abs(error), 700))),
        "index_in_trajectory": moved.astype(np.int64),
        "energy": energy,
        "energy_error": np.where(moved, error, 0),
        "max_energy_error": error,
        "fisher_distance": misfit,
        "divergence_draw": none,
        "divergence_energy_error": np.nan * one,
    }
    u = np.array([chain.draws[run.tune :] for chain in chains])
    for stretch in stretches:
        u = stretch.of(u)
    return mean + u @ root.T, statistics
