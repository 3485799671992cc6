"""Carry a profile interval through to any function of the parameters.

With one parameter held, the likelihood is near quadratic in the rest. So a function's limits are
its extremes along that parameter's profile, each widened by as many of the remaining standard
errors as the deviance there leaves to spend. With several causes there is a profile for each, and
the widest limits are taken.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import ndtri

from bayes_coxiv._threads import by_chunk
from bayes_coxiv.inference.anchored.path import FARTHEST
from bayes_coxiv.inference.mle.newton import (
    Optimum,
    Problem,
    eliminate,
    holding,
    newton_step,
    tangent,
)
from bayes_coxiv.inference.mle.secants import move_roughly, sparing_problem
from bayes_coxiv.inference.mle.uncertainty import Uncertainty
from bayes_coxiv.likelihood.marginal import Likelihood
from bayes_coxiv.results.point import Point
from bayes_coxiv.results.profile import profile_curve, profile_limits

_STEPS = 3
_VALUES_AT_ONCE = 300
_MOST_STEPS = 21
_WIDEST_STEP = 0.5
_Function = Callable[[np.ndarray], np.ndarray]


class Ridge:
    """A point fit's uncertainty.

    Where the likelihood is near quadratic no ridge is `followed`, and this is the delta method.
    """

    def __init__(self, fit: Point, level: float) -> None:
        likelihood = Likelihood(fit.spec.design, fit.settings["baseline"])
        problem = sparing_problem(likelihood, fit.spec)
        theta = fit.theta
        ridges = fit.ridges
        parameters = fit.parameters
        self.critical = float(ndtri(0.5 + level / 2))
        self.followed = bool(ridges)
        self.free = problem.free
        """Which parameters were estimated. The slopes in the others are not read."""
        self.paths = np.empty((0, len(theta)))
        """For an anchored fit, how the best θ moves with each of its effects, one to a row."""
        self._profile_paths = []
        derivatives = likelihood.evaluate(theta, problem.free)
        elimination = eliminate(problem, derivatives)

        def centre_holding(held: list[int]) -> Optimum:
            step = newton_step(problem, theta, derivatives.gradient, elimination, held)
            return Optimum(theta, derivatives.value, True, step, elimination)

        def given(held: list[int]) -> Uncertainty:
            return Uncertainty(likelihood, holding(problem, held), theta, elimination)

        if fit.method != "anchored":
            self._uncertainties = [given([]), *(given([k]) for k in ridges)]
            for k in ridges:
                centre = centre_holding([k])
                path = _ProfilePath(problem, centre, k, {k: 1.0}, fit.profiles[k], level, np.eye(1))
                self._profile_paths.append(path)
            return
        # The effects' own error is the instrument's.
        self._uncertainties = [given(ridges)]
        centre = centre_holding(ridges)
        self.paths = np.array([tangent(problem, centre, k) for k in ridges])
        scales = 1 / parameters.each("scale")[ridges]
        block = np.ix_(ridges, ridges)
        self._covariance = fit.covariance[block] * np.outer(scales, scales)
        for at, k in enumerate(ridges):
            row = self._covariance[at]
            along = dict(zip(ridges, row / row[at], strict=True))
            profile = fit.profiles[k] * [scales[at], 1, 1 / scales[at]]
            path = _ProfilePath(
                problem, centre, k, along, profile, level, parameters.centring[block]
            )
            self._profile_paths.append(path)

    def errors(self, gradients: np.ndarray) -> np.ndarray:
        """The SEs of functions whose gradients are the columns: in all, and off each ridge."""
        variances = np.array(
            [uncertainty.variances(gradients) for uncertainty in self._uncertainties]
        )
        if len(self.paths):
            variances = variances + self.errors_along(self.paths @ gradients) ** 2
        return np.sqrt(np.maximum(variances, 0))

    def errors_along(self, slopes: np.ndarray) -> np.ndarray:
        """The part of `errors` that is an anchored fit's effects', from slopes along `paths`."""
        shared = self._covariance @ slopes
        whole = np.sum(slopes * shared, axis=0)
        off_each = whole - shared**2 / np.diag(self._covariance)[:, None]
        if len(slopes) == 1:
            off_each[:] = 0.0  # and not rounding error, whose root would move a limit
        return np.sqrt(np.maximum([whole, *off_each], 0))

    def limits(self, function: _Function, estimate: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """(lower, upper) of a function that takes one θ to a row, given its `errors`."""
        if not self.followed:
            return estimate + self.critical * np.array([-errors[0], errors[0]])
        found = self._along_each(function, estimate, errors)
        return np.array([found[:, 0].min(axis=0), found[:, 1].max(axis=0)])

    def own_limits(
        self, function: _Function, estimate: np.ndarray, errors: np.ndarray, own: list[int]
    ) -> np.ndarray:
        """As `limits`, for values that each put one effect on another scale.

        Each follows only the ridge that `own` numbers, and is unbounded just where that one is.
        """
        found = self._along_each(function, estimate, errors)
        limits = found[own, :, np.arange(len(own))]
        is_open = np.array([self._profile_paths[k].is_open for k in own])
        return np.where(is_open, [-np.inf, np.inf], limits).T

    def _along_each(
        self, function: _Function, estimate: np.ndarray, errors: np.ndarray
    ) -> np.ndarray:
        """(ridges, lower or upper, ...): the limits along each ridge."""
        return np.array(
            [
                path.limits(function, estimate, rest, self.critical)
                for path, rest in zip(self._profile_paths, errors[1:], strict=True)
            ]
        )


class _ProfilePath:
    """Best fits along one parameter's profile.

    `along` says how all that are held move with it. `centring` takes those to the effects at the
    modifiers' means, where the search for an effect has its bounds.
    """

    def __init__(
        self,
        problem: Problem,
        centre: Optimum,
        position: int,
        along: dict[int, float],
        profile: np.ndarray,
        level: float,
        centring: np.ndarray,
    ) -> None:
        held = list(along)
        direction = np.array([*along.values()])
        limits = profile_limits(profile, level)
        self._profile = profile
        self._own = centre.theta[position]
        self._ends = np.clip(limits, profile[0, 0], profile[-1, 0])
        self.is_open = np.isinf(limits) & (position not in problem.rhos)
        """Whether the interval is unbounded below, and above."""
        points = {self._own: centre.theta}
        for end in self._ends:
            point = centre
            span = abs(end - self._own)
            if span <= 1e-6:
                continue
            steps = min(max(_STEPS, int(span / _WIDEST_STEP) + 1), _MOST_STEPS)
            for value in np.linspace(self._own, end, steps + 1)[1:]:
                centred = centring @ (centre.theta[held] + (value - self._own) * direction)
                values = np.linalg.solve(centring, centred.clip(-FARTHEST, FARTHEST))
                point = move_roughly(problem, point, held, values, 0.01)
                points[value] = point.theta
        self._values = np.array(sorted(points))
        self._thetas = np.array([points[value] for value in self._values])

    def limits(
        self, function: _Function, estimate: np.ndarray, rest: np.ndarray, critical: float
    ) -> np.ndarray:
        """The extremes of f ± √(z² − deviance) × `rest` along the profile.

        Here f is the function at the best fit, z is `critical`, and `rest` is the standard
        error of f with the profiled parameter held.
        """
        from scipy.interpolate import PchipInterpolator

        if len(self._values) < 2:
            return estimate + critical * np.array([-rest, rest])
        values = np.array([function(theta[None])[0] for theta in self._thetas])
        known = np.isfinite(values)
        curve = PchipInterpolator(self._values, np.where(known, values, 0))
        fine = np.append(np.linspace(self._ends[0], self._ends[1], 201), self._own)
        left = critical**2 - 2 * profile_curve(self._profile, fine)
        inside = left > -0.01
        inside[[0, -2, -1]] = True
        limits = _extremes(curve, fine[inside], np.sqrt(np.maximum(left[inside], 0)), rest)
        lower, upper = limits
        for end, other_end, is_open in zip((0, -1), (-1, 0), self.is_open, strict=True):
            if is_open:
                change = values[end] - values[other_end]
                lower[change < -1e-9] = -np.inf
                upper[change > 1e-9] = np.inf
        unknown = ~known.all(axis=0)
        lower[unknown] = -np.inf
        upper[unknown] = np.inf
        limits[:, np.isnan(estimate)] = np.nan
        return limits


def _extremes(curve: Any, points: np.ndarray, widths: np.ndarray, rest: np.ndarray) -> np.ndarray:
    """The least of `curve` − width × `rest` over the points, and the greatest with a plus.

    The curve is a piecewise polynomial, which may have a great many values. It is linear in its
    coefficients, so each side is a product of two matrices.
    """
    from scipy.interpolate import PPoly

    terms = curve.c.shape[0] * curve.c.shape[1]
    basis = PPoly(np.eye(terms).reshape(*curve.c.shape[:2], terms), curve.x)(points)
    below, above = np.column_stack([basis, -widths]), np.column_stack([basis, widths])
    coefficients = np.vstack([curve.c.reshape(terms, -1), np.ravel(rest)])

    def of_some(columns: slice) -> np.ndarray:
        some = coefficients[:, columns]
        return np.array([(below @ some).min(axis=0), (above @ some).max(axis=0)])

    limits = np.hstack(by_chunk(of_some, coefficients.shape[1], _VALUES_AT_ONCE))
    return limits.reshape(2, *np.shape(rest))
