"""The anchored fit for several causes, which has one equation for each.

The estimate solves them all. For one cause's interval, the other effects go wherever the equations
like best at each value of it, so that a weak instrument for one cause cannot narrow another's.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from bayes_coxiv._errors import InputError
from bayes_coxiv.instrument.moments import Equations
from bayes_coxiv.mle.anchored_path import CRITICAL, FARTHEST, TOLERANCE, Solution, no_path
from bayes_coxiv.mle.newton import Optimum, Problem, maximise, move_to, tangent

_NUDGE = 0.02
_TRUSTED = 0.8
"""How far κ is taken as linear in the effects."""


class _Stop(NamedTuple):
    """The best fit at fixed effects, with its κ and their slopes in the effects."""

    fit: Optimum
    effects: np.ndarray
    ratios: np.ndarray
    slopes: np.ndarray


class _Surface:
    def __init__(
        self,
        problem: Problem,
        held: list[int],
        implied: Callable[[np.ndarray], np.ndarray],
        equations: Equations,
    ) -> None:
        self._problem, self._held, self._implied = problem, held, implied
        self._equations = equations

    def stop_at(self, fit: Optimum) -> _Stop | None:
        if not fit.converged:
            return None
        ratios = self._implied(fit.theta)
        moves = (_NUDGE * tangent(self._problem, fit, k) for k in self._held)
        slopes = np.array([self._implied(fit.theta + move) - ratios for move in moves]).T / _NUDGE
        usable = np.isfinite(slopes).all()
        return _Stop(fit, fit.theta[self._held], ratios, slopes) if usable else None

    def move(self, near: _Stop, effects: np.ndarray, tolerance: float = TOLERANCE) -> _Stop | None:
        with suppress(InputError):  # the likelihood is not finite there
            return self.stop_at(move_to(self._problem, near.fit, self._held, effects, tolerance))
        return None

    def best_near(
        self, here: _Stop, start: np.ndarray, free: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """The `free` effects that the test likes best, were κ linear; and its statistic's root."""
        from scipy.optimize import least_squares

        def gaps(values: np.ndarray) -> np.ndarray:
            effects[free] = values
            ratios = here.ratios + here.slopes @ (effects - here.effects)
            return self._equations.standardised(ratios)

        effects, centre = start.copy(), here.effects[free]
        bounds = np.clip([centre - _TRUSTED, centre + _TRUSTED], -FARTHEST, FARTHEST)
        best = least_squares(gaps, centre, bounds=tuple(bounds), method="dogbox", ftol=1e-6)
        return effects, float(np.linalg.norm(gaps(best.x)))

    def settle(self, here: _Stop, free: np.ndarray, close: float) -> tuple[_Stop, float]:
        """Move the free effects until their next step is shorter than `close`."""
        tolerance = min(TOLERANCE, close)
        for attempt in range(12):
            effects, root = self.best_near(here, here.effects, free)
            step = (effects - here.effects) / (1 + attempt // 6)
            if (
                np.abs(step).max() < close
                or (there := self.move(here, here.effects + step, tolerance)) is None
            ):
                break
            here = there
        return here, root

    def walk(self, centre: _Stop, least: float, k: int, se: float) -> np.ndarray:
        """Sorted rows of one effect, and the root of the statistic there, signed by its side."""
        free, points = np.arange(len(self._held)) != k, [(centre.effects[k], 0.0)]
        weak = self._equations.uptake**2 < CRITICAL**2 * self._equations.covariance[-1, -1]
        for sign in (-1, 1):
            here, root, stride = centre, 0.0, min(se, 0.5)
            while (
                (root < CRITICAL or weak) and sign * here.effects[k] < FARTHEST and stride > se / 50
            ):
                goal = here.effects.copy()
                goal[k] = np.clip(goal[k] + sign * stride, -FARTHEST, FARTHEST)
                there = self.move(here, self.best_near(here, goal, free)[0])
                if there is None:
                    stride /= 3
                    continue
                before, (here, root) = root, self.settle(there, free, 0.15)
                root = math.sqrt(max(root**2 - least**2, 0))
                points.append((here.effects[k], sign * root))
                stride = min(stride / max(root - before, 0.4), 0.4 + 0.4 * abs(here.effects[k]))
        return np.array(sorted(points))


def solve_causes(
    problem: Problem,
    start: np.ndarray,
    held: list[int],
    implied: Callable[[np.ndarray], np.ndarray],
    equations: Equations,
) -> Solution:
    """`held` are the effects' positions."""
    from scipy.interpolate import PchipInterpolator

    surface = _Surface(problem, held, implied, equations)
    if (
        origin := surface.stop_at(maximise(problem, start, hold=held, tolerance=TOLERANCE))
    ) is None:
        raise no_path()
    best, least = surface.settle(origin, np.ones(len(held), dtype=bool), 1e-3)
    spread = np.linalg.cholesky(equations.spread(best.ratios))
    _, sizes, axes = np.linalg.svd(np.linalg.solve(spread, best.slopes) * equations.uptake)
    errors, profiles = axes.T / np.maximum(sizes, 0.01), []
    for k, se in enumerate(np.linalg.norm(errors, axis=1)):
        known, roots = surface.walk(best, least, k, se).T
        if len(known) < 2:
            raise no_path()
        fine = np.interp(np.arange(20 * len(known) - 19) / 20, np.arange(len(known)), known)
        drop = (PchipInterpolator(known, roots)(fine) ** 2 + least**2) / 2
        profiles.append(np.column_stack([fine, drop, np.gradient(drop, fine)]))
    return Solution(best.fit, least < 0.05, profiles, errors)
