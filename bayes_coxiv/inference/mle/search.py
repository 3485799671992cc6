"""Find every mode in ρ: the likelihood can have two, or peak at the boundary."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayes_coxiv.inference.mle.newton import Optimum, Problem, holding
from bayes_coxiv.inference.mle.problem import NO_HAZARD
from bayes_coxiv.inference.mle.secants import approach, finished, move_roughly
from bayes_coxiv.likelihood.marginal import Likelihood

_STARTS = (0.3, 0.55, 0.75, 0.9, 0.98)
"""The grid of |ρ| that is walked."""
_SUBSAMPLE = 16_000
_HOPELESS = 12.0
"""A point this far below a subsample's best log-likelihood, on its own scale, is not pursued."""
_APART = 0.3
"""Values of ρ that differ by this much are clearly different."""
_FLAT = 5.0
"""A log-likelihood that falls by less than this over such a difference is flat."""
_VISIBLE_VALLEY = 3.0
"""A subsample shows a valley that is this deep on its own scale."""


class Search(NamedTuple):
    """The local maxima, highest first, and the best fits along a grid of each ρ."""

    modes: list[Optimum]
    paths: dict[int, list[Optimum]]
    subsampled: bool = False


def find_modes(problem: Problem, start: np.ndarray, slack: float = 1.0) -> Search:
    """Walk the grid of ρ outwards from 0, and climb from wherever it shows a peak.

    Causes bear little on each other, so each ρ walks alone, and their peaks are then added up.
    `slack` multiplies the walk's tolerances, for a subsample that is weighted to stand for all.
    """
    rhos = problem.rhos
    if not rhos:
        return Search([finished(problem, approach(problem, start))], {})
    start = start.copy()
    start[list(rhos)] = 0.0
    near = approach(problem, start, hold=rhos, tolerance=0.01 * slack)
    origin = finished(problem, near, rhos, 0.01 * slack)
    paths = {}
    peaks = []
    for rho in rhos:
        others_held = holding(problem, [other for other in rhos if other != rho])
        paths[rho] = _walk(others_held, origin, 0.1 * slack)
        peaks.append([point.theta - origin.theta for point in _peaks(paths[rho], rho)])
    best = origin.theta + sum(own[0] for own in peaks)
    starts = [best]
    for highest, *lower in peaks:
        starts += [best - highest + other for other in lower]
    climbs = (approach(problem, theta, fallback=origin.theta, like=origin) for theta in starts)
    found = [finished(problem, climb) for climb in climbs]
    return Search(_distinct(found, problem), paths)


def _walk(problem: Problem, origin: Optimum, tolerance: float) -> list[Optimum]:
    """The best fit at each ρ of the grid, in rising order. Each starts from its neighbour."""
    (rho,) = problem.rhos
    path = [origin]
    for sign in (1, -1):
        values = list(_STARTS)
        if problem.corner is not None and sign < 0:
            values.insert(0, 1e-9)  # the corner's other side
        for value in values:
            path.append(move_roughly(problem, path[-1], rho, sign * math.atanh(value), tolerance))
        path.reverse()
    return path


def _peaks(path: list[Optimum], rho: int) -> list[Optimum]:
    """The points of a path that are next to a local maximum, the highest first."""
    # The path is padded with a point at each end, from which the way leads up and inwards.
    values = [-math.inf, *(point.value for point in path), -math.inf]
    rising = [True, *(point.step.score[rho] > 0 for point in path), False]
    peaks = {int(np.argmax(values))}
    # A peak lies between two neighbours if the way leads up from the higher one to the lower.
    for left in range(len(values) - 1):
        right = left + 1
        if values[right] > values[left]:
            if not rising[right]:
                peaks.add(right)
        elif rising[left]:
            peaks.add(left)
    return sorted((path[k - 1] for k in sorted(peaks)), key=lambda point: -point.value)


def are_apart(one: Optimum, other: Optimum, problem: Problem) -> bool:
    """Whether two climbs ended on different modes. A corner may split one in two."""
    gaps = (abs(math.tanh(one.theta[k]) - math.tanh(other.theta[k])) for k in problem.rhos)
    return max(gaps, default=0) > (0.05 if problem.corner is None else _APART)


def _distinct(found: list[Optimum], problem: Problem) -> list[Optimum]:
    """One climb for each mode, the highest first. Only the highest need not have converged."""
    modes: list[Optimum] = []
    for optimum in sorted(found, key=lambda optimum: -optimum.value):
        if not modes or (optimum.converged and all(are_apart(optimum, m, problem) for m in modes)):
            modes.append(optimum)
    return modes


def subsample(likelihood: Likelihood) -> Likelihood | None:
    """For large data, evenly spaced rows reweighted to stand for all; rare events are all kept."""
    weight = likelihood.rows.weight
    design = likelihood.design
    if len(weight) <= 1.5 * _SUBSAMPLE:
        return None
    fate = design.people.outcome_code[likelihood.source]
    kept = []
    weights = []
    groups = int(fate.max()) + 1
    for group in reversed(range(groups)):
        rows = np.flatnonzero((fate == group) & (weight > 0))
        if len(rows):
            spacing = math.ceil(groups * len(rows) / _SUBSAMPLE)
            chosen = rows[::spacing]
            kept.append(chosen)
            weights.append(weight[chosen] * weight[rows].sum() / weight[chosen].sum())
    people = design.people.take(likelihood.source[np.concatenate(kept)])
    return Likelihood(replace(design, rows=replace(people, weight=np.concatenate(weights))))


def carried_over(
    likelihood: Likelihood,
    start: np.ndarray,
    small: Likelihood,
    small_start: np.ndarray,
    best: Optimum,
) -> np.ndarray:
    """A start for all the data: a subsample's best core, and its correction to the baseline."""
    parameters = likelihood.parameters
    grid = likelihood.grid
    theta = start.copy()
    coarse = small.grid.locate(grid.right, grid.stratum)[0]
    theta[parameters.core] = best.theta[parameters.core]
    # A rare category may have had no event in the subsample.
    for cause in parameters.causes:
        estimable = np.diag(best.step.covariance)[cause.covariates] < 25
        theta[cause.covariates] = np.where(estimable, theta[cause.covariates], 0.0)
    correction = (best.theta - small_start)[small.parameters.baseline][coarse]
    theta[parameters.baseline] += np.where(theta[parameters.baseline] > NO_HAZARD, correction, 0)
    return theta


def search(
    likelihood: Likelihood,
    problem: Problem,
    start: np.ndarray,
    pose: Callable[[Likelihood], tuple[Problem, np.ndarray]],
    carry_over: Callable[[Likelihood, np.ndarray, Optimum], np.ndarray] | None = None,
) -> Search:
    """The modes of a likelihood or a posterior. For large data, a subsample's are refined.

    `pose` gives the subsample's problem and start. From those, `carry_over` may turn one of its
    modes into a better start on all the data.
    """
    small = subsample(likelihood)
    if small is None:
        return find_modes(problem, start)
    small_problem, small_start = pose(small)
    share = len(small.source) / len(likelihood.source)
    rough = find_modes(small_problem, small_start, slack=1 / share)
    best = rough.modes[0].value
    hopeful = [mode for mode in rough.modes if (best - mode.value) * share < _HOPELESS]
    found = []
    for mode in hopeful:
        theta = carry_over(small, small_start, mode) if carry_over else mode.theta
        near = approach(problem, theta, tolerance=1e-2, fallback=start, like=mode)
        found.append(finished(problem, near, tolerance=1e-3))
    top = max(found, key=lambda optimum: optimum.value)
    depth = _VISIBLE_VALLEY / share
    for rho, path in rough.paths.items():
        highest = best if len(rough.paths) == 1 else max(point.value for point in path)
        plausible = [p.theta[rho] for p in path if (highest - p.value) * share < _HOPELESS]
        if any(_in_doubt(problem, top, rho, sign, plausible, depth) for sign in (1, -1)):
            found += find_modes(problem, top.theta).modes
            break
    return Search(_distinct(found, problem), {}, subsampled=True)


def _in_doubt(
    problem: Problem, top: Optimum, rho: int, sign: int, plausible: list[float], depth: float
) -> bool:
    """Whether the likelihood is flat, or rises again, over the ρ that a subsample left open.

    With a weak instrument a subsample's noise can hide a mode of the whole data. The walk ends
    `depth` below the top, since the subsample would have shown any mode past such a valley.
    """
    last = top
    for value in sorted(plausible, key=lambda value: sign * value):
        if sign * (math.tanh(value) - math.tanh(top.theta[rho])) < _APART:
            continue
        point = move_roughly(problem, last, rho, value, tolerance=1.0)
        if sign * point.step.score[rho] > 0 or point.value > min(last.value, top.value - _FLAT):
            return True
        if top.value - point.value > depth:
            break
        last = point
    return False
