"""Trace a profile likelihood outwards from its maximum."""

import math

import numpy as np

from bayes_coxiv.mle.newton import Optimum, Problem, move_to
from bayes_coxiv.results.profile import crossing

# Signed roots of the deviance at which to have a point, and how near. The 95% limit is exact.
_TARGETS = ((1.2, 0.5), (1.959964, 0.03), (2.7, 0.35), (3.7, 0.4))
_MOST_TRIES = 12


def trace_profile(problem: Problem, modes: list[Optimum], position: int) -> np.ndarray:
    """Sorted rows of (value, drop from the maximum, slope of the drop) for one parameter.

    Other modes are points of the profile too, so that an interval spans all that it should.
    """
    best = modes[0]

    def row(point: Optimum) -> np.ndarray:
        drop = max(best.value - point.value, 0.0)
        return np.array([point.theta[position], drop, -point.step.score[position]])

    rows = [row(best)]
    for sign in (-1, 1):
        side = [best, *(m for m in modes if sign * (m.theta[position] - best.theta[position]) > 0)]
        bound = (problem.upper if sign > 0 else problem.lower)[position]
        for target, tolerance in _TARGETS:
            for _ in range(_MOST_TRIES):
                side.sort(key=lambda point: sign * point.theta[position])
                roots = np.sqrt([2 * row(point)[1] for point in side])
                last = int(np.flatnonzero(roots < target)[-1])
                inner = side[last]
                near = np.abs(roots[last : last + 2] - target).min() < tolerance
                if near or inner.theta[position] == bound:
                    break
                if last + 1 < len(side):
                    here, there = row(inner), row(side[last + 1])
                    share = (crossing(here, there, target**2 / 2) - here[0]) / (there[0] - here[0])
                    value = here[0] + np.clip(share, 0.02, 0.98) * (there[0] - here[0])
                else:
                    length = _stride(
                        best, inner, position, sign * row(inner)[2], roots[last], target
                    )
                    value = sign * min(sign * inner.theta[position] + length, sign * bound)
                side.append(move_to(problem, inner, position, float(value), tolerance=2e-3))
        rows += [row(point) for point in side if point is not best]
    return np.array(sorted(rows, key=lambda point: point[0]))


def _stride(
    best: Optimum, inner: Optimum, position: int, slope: float, root: float, target: float
) -> float:
    """How far beyond the outermost point the root of the deviance should reach `target`."""
    se = min(math.sqrt(best.step.covariance[position, position]), 1.0) or 0.3
    longest = max(1.5 * abs(inner.theta[position] - best.theta[position]), target * se)
    if inner is best or slope <= 0:
        return min(longest, 1.0)
    return min((target - root) * max(root, 0.1) / slope, longest)
