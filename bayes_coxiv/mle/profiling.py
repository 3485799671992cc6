"""Trace a profile likelihood outwards from its maximum."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from bayes_coxiv._errors import InputError
from bayes_coxiv.likelihood.marginal import Likelihood
from bayes_coxiv.mle.newton import Optimum, Problem, move_to
from bayes_coxiv.mle.uncertainty import Uncertainty
from bayes_coxiv.results.point import Point
from bayes_coxiv.results.profile import crossing

# Signed roots of the deviance at which to have a point, and how near. The 95% limit is exact.
_TARGETS = ((1.2, 0.5), (1.959964, 0.03), (2.7, 0.35), (3.7, 0.4))
_MOST_TRIES = 12
_MOST_FILLED = 6
_WIDEST_IN_RHO = 1.2  # a profile bends in atanh ρ as tanh does


def profiled(fit: Point, likelihood: Likelihood, problem: Problem, modes: list[Optimum]) -> Point:
    """The fit with profile intervals for the treatment's effects and ρ. `modes` has the best first.

    With clusters or sampling weights the deviance is divided by the design effect (Rao and
    Scott's correction).
    """
    where, best, profiles = likelihood.parameters, modes[0], {}
    inflation = Uncertainty(likelihood, problem, best.theta, best.elimination).design_effects()
    # The effect is that where its modifiers are 0, which may lie many of their SDs from the data.
    unit = float(np.abs(where.centring[0]).sum())
    for k in where.effects:
        points = trace_profile(problem, modes, k, unit, inflation[k])
        profiles[k] = points * [1 / where.dose_scale, 1, where.dose_scale]
    for rho in problem.rhos:
        profiles[rho] = trace_profile(problem, modes, rho, 1.0, inflation[rho])
    return replace(
        fit,
        profiles=profiles,
        settings=fit.settings | {"interval": "profile"},
        findings=fit.findings | {"ridge": bool(problem.rhos) and fit.is_curved},
    )


def trace_profile(
    problem: Problem, modes: list[Optimum], position: int, unit: float, inflation: float
) -> np.ndarray:
    """Sorted rows of (value, drop from the maximum, slope of the drop) for one parameter.

    Other modes are points of the profile too, so that an interval spans all that it should. `unit`
    is the longest first stride. A side ends early where no best fit is found: such a point would
    overstate the drop, and so give an interval that is too narrow.
    """
    best = modes[0]

    def row(point: Optimum) -> np.ndarray:
        drop, slope = max(best.value - point.value, 0.0), -point.step.score[position]
        return np.array([point.theta[position], drop / inflation, slope / inflation])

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
                        best, inner, position, sign * row(inner)[2], roots[last], target, unit
                    )
                    value = sign * min(sign * inner.theta[position] + length, sign * bound)
                point = _best_fit_towards(problem, inner, position, float(value))
                if point is None:
                    break
                side.append(point)
        for _ in range(_MOST_FILLED):
            side.sort(key=lambda point: sign * point.theta[position])
            widest = _WIDEST_IN_RHO if position in problem.rhos else math.inf
            if (gap := _uneven_gap(np.array([row(point) for point in side]), widest)) is None:
                break
            value = (side[gap].theta[position] + side[gap + 1].theta[position]) / 2
            if (point := _best_fit_towards(problem, side[gap], position, value)) is None:
                break
            side.append(point)
        rows += [row(point) for point in side if point is not best]
    return np.array(sorted(rows, key=lambda point: point[0]))


def _uneven_gap(rows: np.ndarray, widest: float) -> int | None:
    """The first of two neighbours between which a cubic would misplace other levels' limits.

    A quadratic's rise is the mean of its end slopes times the span; this looks for a large miss.
    """
    span, rise = np.diff(rows[:, 0]), np.diff(rows[:, 1])
    ends = rows[:-1, 2] * span, rows[1:, 2] * span
    miss = np.abs(ends[0] + ends[1] - 2 * rise) / (0.3 * np.abs(rise) + 0.05)
    miss = np.maximum(miss, np.abs(span) / widest)
    return int(np.argmax(miss)) if len(miss) and miss.max() > 1 else None


def _best_fit_towards(
    problem: Problem, inner: Optimum, position: int, value: float
) -> Optimum | None:
    """The best fit at `value`, or failing that at a nearer one."""
    for _ in range(3):
        with suppress(InputError):  # the likelihood is not finite there
            if (point := move_to(problem, inner, position, value, tolerance=2e-3)).converged:
                return point
        value = (value + 2 * inner.theta[position]) / 3
    return None


def _stride(
    best: Optimum,
    inner: Optimum,
    position: int,
    slope: float,
    root: float,
    target: float,
    unit: float,
) -> float:
    """How far beyond the outermost point the root of the deviance should reach `target`."""
    se = min(math.sqrt(best.step.covariance[position, position]), unit) or 0.3
    longest = max(1.5 * abs(inner.theta[position] - best.theta[position]), target * se)
    if inner is best or slope <= 0:
        return min(longest, unit)
    return min((target - root) * max(root, 0.1) / slope, longest)
