"""Carry a profile interval through to any function of the parameters.

With one parameter held, the likelihood is near quadratic in the rest. So a function's limits are
its extremes along that parameter's profile, each widened by as many of the remaining standard
errors as the deviance there leaves to spend.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

from bayes_coxiv.likelihood.marginal import Likelihood
from bayes_coxiv.mle.newton import eliminate, maximise, move_to, tangent
from bayes_coxiv.mle.problem import holding, likelihood_problem
from bayes_coxiv.mle.uncertainty import Uncertainty
from bayes_coxiv.results.point import Point
from bayes_coxiv.results.profile import profile_curve, profile_limits

_STEPS = 3
_WIDEST_STEP = 0.5


class Ridge:
    """A point fit's uncertainty.

    Where the likelihood is near quadratic no ridge is `followed`, and this is the delta method.
    """

    def __init__(self, fit: Point, level: float) -> None:
        likelihood = Likelihood(fit.spec.design, fit.settings["baseline"])
        problem, theta = likelihood_problem(likelihood, fit.spec), fit.theta
        position, where = fit.ridge, fit.parameters
        self.critical, self.followed = float(ndtri(0.5 + level / 2)), position is not None
        elimination = eliminate(problem, likelihood.evaluate(theta, problem.free))
        self._whole = self._rest = Uncertainty(likelihood, problem, theta, elimination)
        if position is None:
            return
        self._rest = Uncertainty(likelihood, holding(problem, position), theta, elimination)
        scale = where.dose_scale if position == 0 else 1.0
        profile = fit.profiles[position] * [scale, 1, 1 / scale]
        ends = np.clip(profile_limits(profile, level), profile[0, 0], profile[-1, 0])
        self._open = np.isinf(profile_limits(profile, level)) & (position == 0)
        centre = maximise(problem, theta, hold=position, tolerance=np.inf)
        points = {theta[position]: theta}
        for end in ends:
            point, span = centre, end - theta[position]
            steps = max(_STEPS, int(abs(span) / _WIDEST_STEP) + 1) * (abs(span) > 1e-6)
            for value in np.linspace(theta[position], end, steps + 1)[1:]:
                point = move_to(problem, point, position, value, 0.01)
                points[value] = point.theta
        self._values, self._own = np.array(sorted(points)), theta[position]
        self._thetas = np.array([points[value] for value in self._values])
        self._profile, self._ends, self._follow = profile, ends, None
        if fit.method == "anchored":  # the effect's own error is the instrument's
            self._follow = tangent(problem, centre, 0) * np.sqrt(fit.covariance[0, 0]) * scale

    def errors(self, gradients: np.ndarray) -> np.ndarray:
        """The SEs of functions whose gradients are the columns: in all, and off the ridge."""
        whole = rest = self._rest.variances(gradients)
        if self.followed and self._follow is not None:
            whole = rest + (self._follow @ gradients) ** 2
        elif self.followed:
            whole = self._whole.variances(gradients)
        return np.sqrt([whole, rest])

    def limits(
        self, function: Callable[[np.ndarray], np.ndarray], estimate: np.ndarray, rest: np.ndarray
    ) -> np.ndarray:
        """(lower, upper) of a function that takes one θ to a row, given its SE off the ridge."""
        from scipy.interpolate import PchipInterpolator

        if not self.followed or len(self._values) < 2:
            return estimate + self.critical * np.array([-rest, rest])
        values = np.array([function(theta[None])[0] for theta in self._thetas])
        known = np.isfinite(values)
        curve = PchipInterpolator(self._values, np.where(known, values, 0))
        fine = np.append(np.linspace(self._ends[0], self._ends[1], 201), self._own)
        left = self.critical**2 - 2 * profile_curve(self._profile, fine)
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
