"""Trace a profile likelihood outwards from its maximum."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayes_coxiv._errors import InputError
from bayes_coxiv.inference.mle.newton import Optimum, Problem
from bayes_coxiv.inference.mle.secants import move_roughly
from bayes_coxiv.inference.mle.uncertainty import Uncertainty
from bayes_coxiv.likelihood.marginal import Likelihood
from bayes_coxiv.results.point import Point
from bayes_coxiv.results.profile import crossing

# Signed roots of the deviance at which to have a point, and how near. The 95% limit is exact.
_TARGETS = ((1.2, 0.5), (1.959964, 0.03), (2.7, 0.35), (3.7, 0.4))
_MOST_TRIES = 12
_MOST_FILLED = 6
_WIDEST_IN_RHO = 1.2  # a profile bends in atanh ρ as tanh does


class _Row(NamedTuple):
    """One point of a profile."""

    value: float
    drop: float
    """How far the log-likelihood is below its maximum."""
    slope: float
    """The derivative of the drop in the value."""


def profiled(fit: Point, likelihood: Likelihood, problem: Problem, modes: list[Optimum]) -> Point:
    """The fit with profile intervals for the treatment's effects and ρ. `modes` has the best first.

    With clusters or sampling weights the deviance is divided by the design effect (Rao and
    Scott's correction).
    """
    parameters = likelihood.parameters
    best = modes[0]
    profiles = {}
    inflation = Uncertainty(likelihood, problem, best.theta, best.elimination).design_effects()
    # The effect is that where its modifiers are 0, which may lie many of their SDs from the data.
    unit = float(np.abs(parameters.centring[0]).sum())
    for k in parameters.effects:
        points = trace_profile(problem, modes, k, unit, inflation[k])
        profiles[k] = points * [1 / parameters.dose_scale, 1, parameters.dose_scale]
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
    rows = []
    for sign in (-1, 1):
        side = _Side(problem, modes, position, sign, unit, inflation)
        for target, tolerance in _TARGETS:
            side.reach(target, tolerance)
        side.fill_gaps()
        rows += [side.row(point) for point in side.points if point is not best]
    return np.array(sorted([side.row(best), *rows], key=lambda row: row.value))


class _Side:
    """The best fits on one side of the maximum, in order outwards from it."""

    def __init__(
        self,
        problem: Problem,
        modes: list[Optimum],
        position: int,
        sign: int,
        unit: float,
        inflation: float,
    ) -> None:
        self._problem = problem
        self._best = modes[0]
        self._position = position
        self._sign = sign
        self._unit = unit
        self._inflation = inflation
        self._bound = problem.upper[position] if sign > 0 else problem.lower[position]
        self.points = [self._best]
        for mode in modes:
            if sign * (mode.theta[position] - self._best.theta[position]) > 0:
                self._add(mode)

    def row(self, point: Optimum) -> _Row:
        """A fit as a point of the profile."""
        drop = max(self._best.value - point.value, 0.0)
        slope = -point.step.score[self._position]
        return _Row(point.theta[self._position], drop / self._inflation, slope / self._inflation)

    def _add(self, point: Optimum) -> None:
        self.points.append(point)
        self.points.sort(key=lambda point: self._sign * point.theta[self._position])

    def reach(self, target: float, tolerance: float) -> None:
        """Add fits until the root of the deviance at one of them is near `target`."""
        for _ in range(_MOST_TRIES):
            rows = [self.row(point) for point in self.points]
            roots = np.sqrt([2 * row.drop for row in rows])
            last = int(np.flatnonzero(roots < target)[-1])
            inner = rows[last]
            near = np.abs(roots[last : last + 2] - target).min() < tolerance
            if near or inner.value == self._bound:
                return
            if last + 1 < len(rows):
                value = _interpolate(inner, rows[last + 1], target)
            else:
                value = self._extrapolate(inner, roots[last], target)
            point = _best_fit_towards(self._problem, self.points[last], self._position, value)
            if point is None:
                return
            self._add(point)

    def _extrapolate(self, outermost: _Row, root: float, target: float) -> float:
        """The value beyond the outermost at which the deviance's root should reach `target`."""
        best = self._best
        position = self._position
        sign = self._sign
        se = min(math.sqrt(best.step.covariance[position, position]), self._unit) or 0.3
        longest = max(1.5 * abs(outermost.value - best.theta[position]), target * se)
        slope = sign * outermost.slope
        if len(self.points) == 1 or slope <= 0:
            stride = min(longest, self._unit)
        else:
            stride = min((target - root) * max(root, 0.1) / slope, longest)
        return float(sign * min(sign * outermost.value + stride, sign * self._bound))

    def fill_gaps(self) -> None:
        """Add fits between neighbours that a cubic joins badly."""
        widest = _WIDEST_IN_RHO if self._position in self._problem.rhos else math.inf
        for _ in range(_MOST_FILLED):
            rows = [self.row(point) for point in self.points]
            gap = _uneven_gap(rows, widest)
            if gap is None:
                return
            middle = (rows[gap].value + rows[gap + 1].value) / 2
            point = _best_fit_towards(self._problem, self.points[gap], self._position, middle)
            if point is None:
                return
            self._add(point)


def _interpolate(inner: _Row, outer: _Row, target: float) -> float:
    """The value between two rows at which the root of the deviance should be `target`."""
    span = outer.value - inner.value
    share = (crossing(np.array(inner), np.array(outer), target**2 / 2) - inner.value) / span
    return float(inner.value + np.clip(share, 0.02, 0.98) * span)


def _uneven_gap(rows: list[_Row], widest: float) -> int | None:
    """The first of two neighbours between which a cubic would misplace other levels' limits.

    A quadratic's rise is the mean of its end slopes times the span; this looks for a large miss.
    """
    values, drops, slopes = np.array(rows).T
    span = np.diff(values)
    rise = np.diff(drops)
    miss = np.abs(slopes[:-1] * span + slopes[1:] * span - 2 * rise) / (0.3 * np.abs(rise) + 0.05)
    miss = np.maximum(miss, np.abs(span) / widest)
    if len(miss) and miss.max() > 1:
        return int(np.argmax(miss))
    return None


def _best_fit_towards(
    problem: Problem, inner: Optimum, position: int, value: float
) -> Optimum | None:
    """The best fit at `value`, or failing that at a nearer one."""
    for _ in range(3):
        with suppress(InputError):  # the likelihood is not finite there
            point = move_roughly(problem, inner, position, value, tolerance=2e-3)
            if point.converged:
                return point
        value = (value + 2 * inner.theta[position]) / 3
    return None
