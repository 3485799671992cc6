"""Carry a profile interval through to any function of the parameters.

With one parameter held, the likelihood is near quadratic in the rest. So a function's limits are
its extremes along that parameter's profile, each widened by as many of the remaining standard
errors as the deviance there leaves to spend. With several causes there is a profile for each, and
the widest limits are taken.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

from bayes_coxiv.likelihood.marginal import Likelihood
from bayes_coxiv.mle.anchored_path import FARTHEST
from bayes_coxiv.mle.newton import Optimum, Problem, eliminate, holding, maximise, move_to, tangent
from bayes_coxiv.mle.problem import likelihood_problem
from bayes_coxiv.mle.uncertainty import Uncertainty
from bayes_coxiv.results.point import Point
from bayes_coxiv.results.profile import profile_curve, profile_limits

_STEPS = 3
_WIDEST_STEP = 0.5
_Function = Callable[[np.ndarray], np.ndarray]


class Ridge:
    """A point fit's uncertainty.

    Where the likelihood is near quadratic no ridge is `followed`, and this is the delta method.
    """

    def __init__(self, fit: Point, level: float) -> None:
        likelihood = Likelihood(fit.spec.design, fit.settings["baseline"])
        problem, theta, ridges = likelihood_problem(likelihood, fit.spec), fit.theta, fit.ridges
        self.critical, self.followed = float(ndtri(0.5 + level / 2)), bool(ridges)
        elimination = eliminate(problem, likelihood.evaluate(theta, problem.free))

        def given(held: list[int]) -> Uncertainty:
            return Uncertainty(likelihood, holding(problem, held), theta, elimination)

        self._follow, self._crests = None, []
        if fit.method != "anchored":
            self._spreads = [given([]), *(given([k]) for k in ridges)]
            for k in ridges:
                centre = maximise(problem, theta, hold=k, tolerance=np.inf)._replace(theta=theta)
                self._crests.append(_Crest(problem, centre, k, {k: 1.0}, fit.profiles[k], level))
            return
        # The effects' own error is the instrument's.
        self._spreads, scale = [given(ridges)], fit.parameters.dose_scale
        centre = maximise(problem, theta, hold=ridges, tolerance=np.inf)._replace(theta=theta)
        self._follow = np.array([tangent(problem, centre, k) for k in ridges])
        self._covariance = fit.covariance[np.ix_(ridges, ridges)] * scale**2
        for at, (k, row) in enumerate(zip(ridges, self._covariance, strict=True)):
            along, profile = dict(zip(ridges, row / row[at], strict=True)), fit.profiles[k]
            self._crests.append(
                _Crest(problem, centre, k, along, profile * [scale, 1, 1 / scale], level)
            )

    def errors(self, gradients: np.ndarray) -> np.ndarray:
        """The SEs of functions whose gradients are the columns: in all, and off each ridge."""
        variances = [spread.variances(gradients) for spread in self._spreads]
        if self._follow is not None:
            slopes = self._follow @ gradients
            shared = self._covariance @ slopes
            whole = variances[0] + np.sum(slopes * shared, axis=0)
            variances = [whole, *(whole - shared**2 / np.diag(self._covariance)[:, None])]
        return np.sqrt(np.maximum(variances, 0))

    def limits(self, function: _Function, estimate: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """(lower, upper) of a function that takes one θ to a row, given its `errors`."""
        if not self.followed:
            return estimate + self.critical * np.array([-errors[0], errors[0]])
        found = np.array(
            [
                crest.limits(function, estimate, rest, self.critical)
                for crest, rest in zip(self._crests, errors[1:], strict=True)
            ]
        )
        return np.array([found[:, 0].min(axis=0), found[:, 1].max(axis=0)])


class _Crest:
    """Best fits along one parameter's profile. `along` says how all that are held move with it."""

    def __init__(
        self,
        problem: Problem,
        centre: Optimum,
        position: int,
        along: dict[int, float],
        profile: np.ndarray,
        level: float,
    ) -> None:
        self._profile, self._own, held = profile, centre.theta[position], list(along)
        self._ends = np.clip(profile_limits(profile, level), profile[0, 0], profile[-1, 0])
        self._open = np.isinf(profile_limits(profile, level)) & (position not in problem.rhos)
        points = {self._own: centre.theta}
        for end in self._ends:
            point, span = centre, end - self._own
            steps = max(_STEPS, int(abs(span) / _WIDEST_STEP) + 1) * (abs(span) > 1e-6)
            for value in np.linspace(self._own, end, steps + 1)[1:]:
                values = centre.theta[held] + (value - self._own) * np.array([*along.values()])
                point = move_to(problem, point, held, values.clip(-FARTHEST, FARTHEST), 0.01)
                points[value] = point.theta
        self._values = np.array(sorted(points))
        self._thetas = np.array([points[value] for value in self._values])

    def limits(
        self, function: _Function, estimate: np.ndarray, rest: np.ndarray, critical: float
    ) -> np.ndarray:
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
        margin = np.multiply.outer(np.sqrt(np.maximum(left[inside], 0)), rest)
        along = curve(fine[inside])
        limits = np.array([(along - margin).min(axis=0), (along + margin).max(axis=0)])
        for end in -np.flatnonzero(self._open):
            change = values[end] - values[-1 - end]
            limits[0][change < -1e-9], limits[1][change > 1e-9] = -np.inf, np.inf
        limits[0][~known.all(axis=0)], limits[1][~known.all(axis=0)] = -np.inf, np.inf
        limits[:, np.isnan(estimate)] = np.nan
        return limits
