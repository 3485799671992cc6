"""Find every mode in ρ: the likelihood can have two, or peak at the boundary."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayes_coxiv.likelihood.marginal import Likelihood
from bayes_coxiv.mle.newton import Optimum, Problem, maximise, move_to

_STARTS = (0.3, 0.55, 0.75, 0.9, 0.98)
_SUBSAMPLE = 16_000
_HOPELESS = 12.0


class Search(NamedTuple):
    """The local maxima, highest first, and the best fits along a grid of fixed ρ."""

    modes: list[Optimum]
    path: list[Optimum]


def find_modes(problem: Problem, start: np.ndarray) -> Search:
    """Walk the grid of ρ outwards from 0, and climb from wherever it shows a peak."""
    rho = problem.rho
    if rho is None:
        return Search([maximise(problem, start)], [])
    start = start.copy()
    start[rho] = 0.0
    path = [maximise(problem, start, hold=rho, tolerance=0.01)]
    for sign in (1, -1):
        for value in _STARTS:
            path.append(move_to(problem, path[-1], rho, sign * math.atanh(value), tolerance=0.1))
        path.reverse()
    heights = np.array([-np.inf, *(point.value for point in path), -np.inf])
    rising = np.array([True, *(point.step.score[rho] > 0 for point in path), False])
    peaks = {int(np.argmax(heights))}
    for left in np.flatnonzero(rising[:-1] & ~rising[1:]):
        peaks.add(int(left + (heights[left + 1] > heights[left])))
    return Search(
        _distinct([maximise(problem, path[k - 1].theta) for k in sorted(peaks)], rho), path
    )


def _distinct(found: list[Optimum], rho: int | None) -> list[Optimum]:
    modes: list[Optimum] = []
    for optimum in sorted(found, key=lambda optimum: -optimum.value):
        apart = [abs(math.tanh(optimum.theta[rho]) - math.tanh(m.theta[rho])) for m in modes]
        if not modes or (optimum.converged and min(apart) > 0.05):
            modes.append(optimum)
    return modes


def subsample(likelihood: Likelihood) -> Likelihood | None:
    """For large data, evenly spaced rows reweighted to stand for all; rare events are all kept."""
    weight, design = likelihood.rows.weight, likelihood.design
    if len(weight) <= 1.5 * _SUBSAMPLE:
        return None
    failed, kept, weights = design.people.failed[likelihood.source], [], []
    for group in (failed, ~failed):
        rows = np.flatnonzero(group & (weight > 0))
        if len(rows):
            chosen = rows[:: math.ceil(2 * len(rows) / _SUBSAMPLE)]
            kept.append(chosen)
            weights.append(weight[chosen] * weight[rows].sum() / weight[chosen].sum())
    people = design.people.take(likelihood.source[np.concatenate(kept)])
    return Likelihood(replace(design, rows=replace(people, weight=np.concatenate(weights))))


def refine_modes(
    problem: Problem,
    rough: Search,
    share: float,
    carry_over: Callable[[Optimum], np.ndarray],
    fallback: np.ndarray,
) -> Search:
    """Climb on all the data from each mode of a subsample that held `share` of the rows."""
    best = rough.modes[0].value
    hopeful = [mode for mode in rough.modes if (best - mode.value) * share < _HOPELESS]
    found = [maximise(problem, carry_over(m), tolerance=1e-4, fallback=fallback) for m in hopeful]
    return Search(_distinct(found, problem.rho), [])
