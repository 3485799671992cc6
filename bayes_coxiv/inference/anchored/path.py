"""Solve the instrument's one equation, along a path of fits at fixed effects."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from bayes_coxiv._errors import InputError
from bayes_coxiv.inference.mle.newton import Optimum, Problem
from bayes_coxiv.inference.mle.secants import finished, move_roughly
from bayes_coxiv.instrument.equations import Equations
from bayes_coxiv.results.profile import fine_grid, profile_limits, profile_points

FARTHEST = 5.0
"""The search ends at a hazard ratio of e^±5, for a binary treatment or for one SD of a dose."""
CRITICAL = 3.4  # past the highest level that a summary takes
TOLERANCE = 0.02
_LARGE = 80_000
_FIRST_STRIDE = 0.25
_FEWEST_STRIDES = 1.4
_MOST_STRIDES = 6.0
"""A path may start at a guess that lies between these distances from no effect."""
_NEAR_A_KNOT = 0.05
"""A knot is an effect that has a fit. Within this distance of one, κ needs no further fit."""
_MOST_CONFIRMATIONS = 3
LEAST_PULL = 0.01
"""An effect on which the instrument has no hold gets a standard error of 1 over this."""


class Solution(NamedTuple):
    """The solution of the instrument's equations, on the standardised scale."""

    best: Optimum
    solved: bool
    profiles: list[np.ndarray]
    """For each effect, rows of its value, half the test's statistic, and the slope of that."""
    errors: np.ndarray
    """A square root of the effects' covariance."""
    equal_p_value: float | None = None
    """Where a cause has several effects, the test that they are one and the same."""


def tolerance_for(rows: int) -> float:
    """How near a fit on the path must come, as a squared number of standard errors.

    In a large study a standard error moves κ very little, and Newton's last step is nearly exact.
    """
    if rows < _LARGE:
        return TOLERANCE
    return rows / _LARGE


def no_path() -> InputError:
    """The error to raise when no fit is found at a fixed effect."""
    return InputError(
        "The likelihood could not be maximised at a fixed effect. Look for terms that separate the "
        "events and for extreme outliers, or fix rho or sigma."
    )


def first_guess(
    problem: Problem,
    origin: Optimum,
    implied: Callable[[np.ndarray], np.ndarray],
    equations: Equations,
) -> Optimum:
    """A subsample's best fit near the solution; or its `origin`, if that is small, huge or unclear.

    The whole study's path can then start there, and need not make its way out from no effect.
    """
    root = _root(equations)
    if equations.is_weak(CRITICAL) or abs(equations.along(0.0)) < CRITICAL:
        return origin
    stride = math.copysign(_FIRST_STRIDE, root)
    with suppress(InputError):  # the likelihood is not finite there
        near = move_roughly(problem, origin, 0, stride, 1.0)
        strides = root / (implied(near.theta).item() or math.inf)
        if near.converged and _FEWEST_STRIDES < strides < _MOST_STRIDES:
            guess = move_roughly(problem, near, 0, stride * strides, 1.0)
            if guess.converged:
                return guess
    return origin


def _root(equations: Equations) -> float:
    """The κ that solves the one equation."""
    return equations.outcomes.item() / (equations.uptake.item() or 1e-300)


def solve_one(
    problem: Problem,
    origin: Optimum,
    held: list[int],
    implied: Callable[[np.ndarray], np.ndarray],
    equations: Equations,
    tolerance: float = TOLERANCE,
) -> Solution:
    """Solve for a single effect, which comes first in θ, and profile it.

    `origin` is the best fit with no effect, or at a `first_guess`. `tolerance` is for the fits on
    the way, and the solution's own is much tighter.
    """
    path = _Path(problem, origin, lambda theta: implied(theta).item(), equations, tolerance)
    path.extend(-1)
    path.extend(1)
    best, solved = path.solve()
    path.confirm_limits()
    best = finished(problem, best, held, TOLERANCE)
    effects, ratios = path.curve()
    ratio = np.interp(best.theta[0], effects, ratios)
    slope = np.interp(best.theta[0], effects, np.gradient(ratios, effects))
    steepness = abs(equations.pull(np.full((1, 1), ratio), np.full((1, 1, 1), slope)).item())
    return Solution(best, solved, [path.profile()], np.array([[1 / max(steepness, LEAST_PULL)]]))


class _PathPoint(NamedTuple):
    """The best fit at one fixed effect, and the κ that it implies."""

    fit: Optimum
    ratio: float


class _Path:
    """Best fits at fixed effects, each with its κ. Each starts from a neighbour, so none jumps."""

    def __init__(
        self,
        problem: Problem,
        origin: Optimum,
        implied: Callable[[np.ndarray], float],
        equations: Equations,
        tolerance: float,
    ) -> None:
        self._tolerance = tolerance
        self._problem = problem
        self._implied = implied
        self._equations = equations
        self._points = {0.0: _PathPoint(origin, 0.0)}  # κ(0) is 0 with no fit
        self._start = 0.0
        guess = float(origin.theta[0])
        if guess and self._keep(guess, origin):
            self._start = guess

    def _keep(self, effect: float, fit: Optimum) -> bool:
        """Put a fit on the path if it is of use, and say whether it was."""
        ratio = self._implied(fit.theta) if fit.converged else math.nan
        if math.isfinite(ratio):
            self._points[effect] = _PathPoint(fit, ratio)
        return math.isfinite(ratio)

    def _add(self, effect: float, tolerance: float) -> Optimum:
        """Fit at one effect, and keep the fit if it is of use."""
        nearest = min(self._points, key=lambda known: abs(known - effect))
        point = move_roughly(self._problem, self._points[nearest].fit, 0, effect, tolerance)
        self._keep(effect, point)
        return point

    def _add_if_finite(self, effect: float) -> None:
        """Fit at one effect on the way, unless the likelihood is not finite there."""
        with suppress(InputError):
            self._add(effect, self._tolerance)

    def _first_stride(self, sign: int) -> float:
        """The length of the first step from the start, in the direction of `sign`.

        From a guess, it should take the test's z to 1.5 times its critical value, if z goes on
        rising as it did between no effect and the guess.
        """
        if not self._start:
            return _FIRST_STRIDE
        here = self._equations.along(self._points[self._start].ratio)
        rise = abs(here - self._equations.along(0.0))
        still_to_rise = 1.5 * CRITICAL - sign * here
        stride = still_to_rise * abs(self._start) / rise if rise else _FIRST_STRIDE
        return float(np.clip(stride, _NEAR_A_KNOT, _FIRST_STRIDE))

    def extend(self, sign: int) -> None:
        """Go outwards from the start until the test rejects all beyond, or no fit is found."""
        effect = self._start
        stride = self._first_stride(sign)
        weak = self._equations.is_weak(CRITICAL)
        while abs(effect) < FARTHEST and stride > 0.01:
            statistic = self._equations.along(self._points[effect].ratio)
            if effect != self._start and not weak and sign * statistic > CRITICAL:
                break
            trial = sign * min(sign * effect + stride, FARTHEST)
            self._add_if_finite(trial)
            if trial not in self._points:
                stride /= 3
                continue
            effect = trial
            stride = 0.3 + 0.4 * abs(effect)

    def curve(self) -> tuple[np.ndarray, np.ndarray]:
        """κ on a fine grid of effects. It may level off, but it is never let turn back.

        A cubic spline is the more exact, so it is used if it rises throughout.
        """
        from scipy.interpolate import CubicSpline, PchipInterpolator

        known = np.array(sorted(self._points))
        if len(known) < 2:
            raise no_path()
        ratios = np.array([self._points[effect].ratio for effect in known])
        fine = fine_grid(known)
        smooth = CubicSpline(known, ratios)(fine)
        if np.all(np.diff(smooth) > 0):
            return fine, smooth
        above = np.maximum.accumulate(np.where(known > 0, ratios, 0))
        below = np.minimum.accumulate(np.where(known < 0, ratios, 0)[::-1])[::-1]
        return fine, PchipInterpolator(known, above + below)(fine)

    def solve(self) -> tuple[Optimum, bool]:
        """The fit that the test likes best, and whether it solves the equation."""
        root = _root(self._equations)
        tight = self._tolerance / 200
        for tolerance in (self._tolerance, tight, tight):
            effects, ratios = self.curve()
            solved = bool(ratios[0] <= root <= ratios[-1])
            effect = float(np.interp(root, ratios, effects))
            if not solved:
                distance = np.abs(self._equations.along(ratios)) + 1e-9 * np.abs(effects)
                effect = float(effects[np.argmin(distance)])
            best = self._add(effect, tolerance)
            # Knots this close would turn the fits' rounding into a slope.
            for near in [k for k in self._points if k and 0 < abs(k - effect) < 0.03]:
                if effect in self._points and min(self._points) < near < max(self._points):
                    del self._points[near]
            if not solved or effect not in self._points:
                break
            statistic = self._equations.along(self._points[effect].ratio)
            if best.step.decrement < tight and abs(statistic) < 0.01:
                break
        return best, solved

    def profile(self) -> np.ndarray:
        """Rows of an effect, half the test's statistic there, and the slope of that."""
        effects, ratios = self.curve()
        drop = self._equations.along(ratios) ** 2 / 2
        return profile_points(effects, drop)

    def confirm_limits(self) -> None:
        """Fit at each 95% limit that has no knot near it, since κ may bend between the knots."""
        for _ in range(_MOST_CONFIRMATIONS):
            limits = profile_limits(self.profile(), 0.95)
            unconfirmed = [limit for limit in limits if self._needs_a_fit(limit)]
            if not unconfirmed:
                return
            for limit in unconfirmed:
                self._add_if_finite(limit)

    def _needs_a_fit(self, limit: float) -> bool:
        """Whether a limit is finite, and has no knot near it."""
        if not math.isfinite(limit):
            return False
        return min(abs(limit - known) for known in self._points) > _NEAR_A_KNOT
