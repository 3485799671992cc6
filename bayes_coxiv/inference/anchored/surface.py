"""Solve the instrument's equations for several effects: causes, periods, levels or interactions.

The estimate solves them all. For one effect's interval, the others go wherever the equations like
best at each value of it, so that an effect which the instrument cannot fix never narrows another.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space
from scipy.special import chdtrc

from bayes_coxiv._errors import InputError
from bayes_coxiv.inference.anchored.implied import implied_slopes
from bayes_coxiv.inference.anchored.path import (
    CRITICAL,
    FARTHEST,
    LEAST_PULL,
    TOLERANCE,
    Solution,
    no_path,
)
from bayes_coxiv.inference.mle.newton import Optimum, Problem, maximise, move_to, tangent
from bayes_coxiv.instrument.evidence import Evidence
from bayes_coxiv.model.parameters import Parameters
from bayes_coxiv.results.profile import fine_grid, profile_points

NUDGE = 0.02
_TRUSTED = 0.8
"""How far κ is taken as linear in the effects."""
_MOST_POINTS = 60


class _SurfacePoint(NamedTuple):
    """The best fit at fixed effects, with its κ and their slopes in the effects."""

    fit: Optimum
    effects: np.ndarray
    """With the treatment's own terms taken at the means of any modifiers."""
    ratios: np.ndarray
    slopes: np.ndarray


class _Surface:
    """Best fits at any fixed effects, and the instrument's test of them."""

    def __init__(self, problem: Problem, parameters: Parameters, evidence: Evidence) -> None:
        self._problem = problem
        self._parameters = parameters
        self._evidence = evidence
        self._equations = evidence.equations
        self.held = parameters.treatment_terms
        self._centring = parameters.centring[np.ix_(self.held, self.held)]
        self.to_theta = np.linalg.inv(self._centring)

    def point_at(self, fit: Optimum) -> _SurfacePoint | None:
        """The point of the surface that a fit gives, or None if the fit is of no use."""
        if not fit.converged:
            return None
        moves = self.to_theta.T @ [tangent(self._problem, fit, k) for k in self.held]
        by_stage = implied_slopes(self._evidence, self._parameters, fit.theta, moves, NUDGE)
        ratios, slopes = map(self._evidence.over_all_stages, by_stage)
        if not np.isfinite(slopes).all():
            return None
        return _SurfacePoint(fit, self._centring @ fit.theta[self.held], ratios, slopes)

    def move(
        self, near: _SurfacePoint, effects: np.ndarray, tolerance: float = TOLERANCE
    ) -> _SurfacePoint | None:
        """The point at other effects, if one is found."""
        values = self.to_theta @ effects
        with suppress(InputError):  # the likelihood is not finite there
            return self.point_at(move_to(self._problem, near.fit, self.held, values, tolerance))
        return None

    def best_near(
        self, here: _SurfacePoint, start: np.ndarray, directions: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """The effects that the test likes best, were κ linear; and the root of its statistic.

        They may move from `start` along the columns of `directions`.
        """
        from scipy.optimize import least_squares

        def gaps(effects: np.ndarray) -> np.ndarray:
            return self._equations.standardised(
                here.ratios + here.slopes @ (effects - here.effects)
            )

        def residuals(steps: np.ndarray) -> np.ndarray:
            effects = start + directions @ steps
            too_far = np.maximum(np.abs(effects) - FARTHEST, 0)
            # The last term holds still an effect on which the equations have no hold.
            return np.concatenate([gaps(effects), 30 * too_far, 1e-3 * steps])

        no_steps = np.zeros(directions.shape[1])
        bounds = (-_TRUSTED, _TRUSTED)
        best = least_squares(residuals, no_steps, bounds=bounds, method="dogbox", ftol=1e-6)
        effects = start + directions @ best.x
        return effects, float(np.linalg.norm(gaps(effects)))

    def settle(
        self, here: _SurfacePoint, directions: np.ndarray, close: float
    ) -> tuple[_SurfacePoint, float]:
        """Move along some directions until the next step is shorter than `close`."""
        for attempt in range(12):
            effects, root = self.best_near(here, here.effects, directions)
            step = effects - here.effects
            if attempt >= 6:  # it may be going to and fro
                step /= 2
            if np.abs(step).max() < close:
                break
            there = self.move(here, here.effects + step, min(TOLERANCE, close))
            if there is None:
                break
            here = there
        return here, root

    def profile(self, centre: _SurfacePoint, least: float, k: int, se: float) -> np.ndarray:
        """Rows of one effect's value in θ, half the test's statistic, and the slope of that."""
        from scipy.interpolate import PchipInterpolator

        unit = float(np.linalg.norm(self.to_theta[k]))
        along = self.to_theta[k] / unit
        points = [(along @ centre.effects, 0.0)]
        for sign in (-1, 1):
            walked = self._walk(centre, least, sign * along, min(se / unit, 0.5))
            points += [(sign * value, sign * root) for value, root in walked]
        if len(points) < 2:
            raise no_path()
        known, roots = np.array(sorted(points)).T
        fine = fine_grid(known)
        drop = (PchipInterpolator(known, roots)(fine) ** 2 + least**2) / 2
        return profile_points(unit * fine, drop)

    def _walk(
        self, here: _SurfacePoint, least: float, along: np.ndarray, stride: float
    ) -> list[tuple[float, float]]:
        """Distances along a unit vector, each with the root of the statistic's rise there."""
        others = null_space(along[None])
        weak = self._equations.is_weak(CRITICAL)
        points = []
        root = 0.0
        shortest = stride / 50
        for _ in range(_MOST_POINTS):
            room = FARTHEST - along @ here.effects
            if room < 1e-6 or stride < shortest or (root > CRITICAL and not weak):
                break
            goal = here.effects + along * min(stride, room)
            there = self.move(here, self.best_near(here, goal, others)[0])
            if there is None:
                stride /= 3
                continue
            here, distance = self.settle(there, others, 0.15)
            before = root
            root = math.sqrt(max(distance**2 - least**2, 0))
            value = float(along @ here.effects)
            points.append((value, root))
            stride /= max(root - before, 0.4)
            if root > CRITICAL:  # only looking for a second piece of the interval
                stride = math.inf
            stride = min(stride, 0.4 + 0.4 * abs(value))
        return points

    def equality(self, best: _SurfacePoint, least: float) -> float | None:
        """The p-value for one effect in each cause; None if that is all there is, or is unknown."""
        causes = self._parameters.causes
        freedom = min(self._equations.freedom, len(self.held)) - len(causes)
        if freedom < 1:
            return None
        held = np.array(self.held)
        alike = np.array([(c.effect.start <= held) & (held < c.effect.stop) for c in causes]).T
        pull = self._equations.pull(best.ratios, best.slopes)
        common = np.linalg.lstsq(pull @ alike, pull @ best.effects)[0]
        start = self.move(best, alike @ np.clip(common, -FARTHEST, FARTHEST))
        if start is None:
            return None
        root = self.settle(start, alike.astype(float), 0.02)[1]
        return float(chdtrc(freedom, max(root**2 - least**2, 0)))


def solve_several(
    problem: Problem, start: np.ndarray, parameters: Parameters, evidence: Evidence
) -> Solution:
    """Solve for the effects at `Parameters.treatment_terms`, and profile each."""
    surface = _Surface(problem, parameters, evidence)
    origin = surface.point_at(maximise(problem, start, hold=surface.held, tolerance=TOLERANCE))
    if origin is None:
        raise no_path()
    count = len(surface.held)
    best, least = surface.settle(origin, np.eye(count), 1e-3)
    _, sizes, axes = np.linalg.svd(evidence.equations.pull(best.ratios, best.slopes))
    sizes = np.pad(sizes, (0, count - len(sizes)))
    errors = surface.to_theta @ axes.T / np.maximum(sizes, LEAST_PULL)
    # With fewer equations than effects, some mixtures of the effects are not fixed at all.
    loose = surface.to_theta @ axes[evidence.equations.freedom :].T
    profiles = []
    for k, se in enumerate(np.linalg.norm(errors, axis=1)):
        if np.linalg.norm(loose[k]) > 0.05:
            values = best.fit.theta[surface.held[k]] + np.array([-1.0, 0.0, 1.0])
            profiles.append(np.column_stack([values, np.zeros(3), np.zeros(3)]))
        else:
            profiles.append(surface.profile(best, least, k, se))
    solved = least < 0.05 and not loose.size
    return Solution(best.fit, solved, profiles, errors, surface.equality(best, least))
