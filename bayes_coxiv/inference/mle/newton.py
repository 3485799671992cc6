"""Newton's method within bounds, with a line search."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from bayes_coxiv._errors import InputError
from bayes_coxiv.likelihood.information import Elimination
from bayes_coxiv.likelihood.marginal import Derivatives


@dataclass(frozen=True)
class Problem:
    """A function to maximise over the parameters marked `free`. Bounds apply to the core."""

    evaluate: Callable[[np.ndarray, np.ndarray], Derivatives]
    free: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    reach: Callable[[np.ndarray], float]
    """The length of a step, as a multiple of the longest that is worth trying."""
    rhos: tuple[int, ...]
    """The position of each atanh ρ that is free."""
    corner: float | None = None
    """The value of the one ρ at which the function has a corner, if it has."""
    gradient_at: Callable[[np.ndarray], Derivatives] | None = None
    """The function without its information, if that is so dear that it is worth sparing."""


Held = int | Sequence[int]
"""The positions of the parameters that keep their values."""


class Step(NamedTuple):
    """Newton's step from one point."""

    direction: np.ndarray
    decrement: float
    """The squared length of the step in standard errors: twice the gain that it predicts."""
    distance: float
    """The step's length in standard errors, with the whole baseline counted as one parameter."""
    moving: np.ndarray
    """The core parameters that are free, not held, and not pressed against a bound."""
    covariance: np.ndarray
    """The inverse information about those, and 0 elsewhere."""
    score: np.ndarray
    """The slope in each core parameter, once the others have taken the step."""
    definite: bool
    """Whether the information was positive definite."""


class Optimum(NamedTuple):
    """Where a search ended. The information is that of the last point before it."""

    theta: np.ndarray
    value: float
    converged: bool
    step: Step
    elimination: Elimination


def eliminate(problem: Problem, derivatives: Derivatives) -> Elimination:
    """Profile the baseline out of the information."""
    assert derivatives.information is not None
    return derivatives.information.eliminate(problem.free[len(problem.lower) :])


def _eliminate_if_finite(problem: Problem, derivatives: Derivatives) -> Elimination | None:
    try:
        return eliminate(problem, derivatives) if math.isfinite(derivatives.value) else None
    except np.linalg.LinAlgError:
        return None


def newton_step(
    problem: Problem,
    theta: np.ndarray,
    gradient: np.ndarray,
    elimination: Elimination,
    hold: Held = (),
) -> Step:
    """Solve Newton's equations, leaving out `hold` and any parameter that a bound stops.

    They are solved by blocks. With information [[A, B'], [B, D]] and gradient (g, h) for the core
    and the baseline, the core's step is c = (A − B'D⁻¹B)⁻¹ (g − B'D⁻¹h), and the baseline's is D⁻¹h
    − D⁻¹Bc. The elimination's `schur` is A − B'D⁻¹B, and its `response` is D⁻¹B.
    """
    size = len(problem.lower)
    baseline_alone = elimination.solve(gradient[size:, None])[:, 0]
    reduced = gradient[:size] - elimination.response.T @ gradient[size:]
    moving = problem.free[:size].copy()
    moving[np.array(hold, dtype=np.int64)] = False
    at_upper = theta[:size] >= problem.upper
    at_lower = theta[:size] <= problem.lower
    outward = at_upper.astype(float) - at_lower
    while True:
        covariance, definite = elimination.inverse(moving)
        core = covariance @ reduced
        blocked = core * outward > 0
        if not blocked.any():
            break
        moving = moving & ~blocked
    in_core = max(float(core @ reduced), 0.0)
    in_baseline = abs(float(baseline_alone @ gradient[size:]))
    return Step(
        direction=np.concatenate([core, baseline_alone - elimination.response @ core]),
        decrement=in_core + in_baseline,
        distance=math.sqrt(in_core + in_baseline / max(len(baseline_alone), 1)),
        moving=moving,
        covariance=covariance,
        score=reduced - elimination.schur @ core,
        definite=definite and elimination.exact,
    )


def advance(
    problem: Problem, theta: np.ndarray, direction: np.ndarray, share: float = 1
) -> np.ndarray:
    """Go along a direction, no further than is worth trying, and stop at the first bound."""
    size = len(problem.lower)
    core = theta[:size]
    towards = direction[:size]
    bound = np.where(towards > 0, problem.upper, problem.lower)
    room = np.divide(bound - core, towards, out=np.full(size, np.inf), where=towards != 0)
    length = share * min(1.0, 1 / max(problem.reach(direction), 1e-300), room.min())
    result = theta + length * direction
    result[:size] = np.where(room <= length, bound, result[:size])
    return result


def line_search(
    problem: Problem, theta: np.ndarray, value: float, step: Step
) -> tuple[np.ndarray, Derivatives] | None:
    """Shorten the step until it climbs. None if it never does."""
    # Near the top, a gain is smaller than the quadrature's error in the total.
    slack = 1e-3 if step.decrement < 0.01 else 0.0
    for attempt in range(20):
        trial = advance(problem, theta, step.direction, 0.4**attempt)
        derivatives = problem.evaluate(trial, problem.free)
        if derivatives.value >= value - slack:
            return trial, derivatives
    return None


def maximise(
    problem: Problem,
    theta: np.ndarray,
    *,
    hold: Held = (),
    tolerance: float = 1e-6,
    fallback: np.ndarray | None = None,
    max_iterations: int = 100,
) -> Optimum:
    """Climb until the Newton decrement is under `tolerance`, and take that last step too.

    `fallback` is a second start, for when the function is not finite at the first.
    """
    derivatives = problem.evaluate(theta, problem.free)
    elimination = _eliminate_if_finite(problem, derivatives)
    if elimination is None:
        if fallback is not None:
            return maximise(problem, fallback, hold=hold, tolerance=tolerance)
        raise InputError(
            "The likelihood is not finite at the starting values. Check any start= and priors, "
            "and look for extreme outliers in the covariates and times."
        )
    crossings = 0
    for iteration in range(max_iterations + 1):
        step = newton_step(problem, theta, derivatives.gradient, elimination, hold)
        if problem.corner is not None and problem.rhos:
            side = theta[problem.rhos[0]] - problem.corner
            if side * (side + step.direction[problem.rhos[0]]) < 0:
                crossings += 1
            if crossings > 1:
                return _from_corner(problem, theta, hold, tolerance)
        if step.decrement < tolerance:
            if not step.definite or problem.reach(step.direction) > 1:
                return Optimum(theta, derivatives.value, True, step, elimination)
            value = derivatives.value + step.decrement / 2
            return Optimum(advance(problem, theta, step.direction), value, True, step, elimination)
        value = derivatives.value
        if iteration == max_iterations:
            break
        found = line_search(problem, theta, value, step)
        if found is None:
            break
        trial, derivatives = found
        following = _eliminate_if_finite(problem, derivatives)
        if following is None:
            break
        theta = trial
        elimination = following
    return Optimum(theta, value, False, step, elimination)


def _from_corner(problem: Problem, theta: np.ndarray, hold: Held, tolerance: float) -> Optimum:
    """The maximum near a corner, over which Newton's steps would go to and fro.

    It is on the corner itself, or else on a side that rises away from it.
    """
    assert problem.corner is not None
    (rho,) = problem.rhos
    corner = problem.corner
    smooth = replace(problem, corner=None)
    for sign in (1, -1):
        theta = theta.copy()
        theta[rho] = corner + sign * 1e-9
        best = maximise(smooth, theta, hold=[*np.atleast_1d(hold), rho], tolerance=tolerance)
        if sign * best.step.score[rho] > 0:
            lower, upper = problem.lower.copy(), problem.upper.copy()
            if sign > 0:
                lower[rho] = theta[rho]
            else:
                upper[rho] = theta[rho]
            side = replace(smooth, lower=lower, upper=upper)
            return maximise(side, best.theta, hold=hold, tolerance=tolerance)
        theta = best.theta
    return best


def tangent(problem: Problem, optimum: Optimum, position: int, hold: Held = ()) -> np.ndarray:
    """How the best values of the other parameters move with one of them.

    By the implicit function theorem this is −I_oo⁻¹ I_op, with I the information, p that parameter
    and o the others.
    """
    elimination = optimum.elimination
    moving = optimum.step.moving.copy()
    moving[np.append(hold, position).astype(np.int64)] = False
    covariance, _ = elimination.inverse(moving)
    core = -(covariance @ np.where(moving, elimination.schur[:, position], 0.0))
    core[position] = 1.0
    return np.concatenate([core, -(elimination.response @ core)])


def move_to(
    problem: Problem, start: Optimum, hold: Held, values: Any, tolerance: float = 1e-3
) -> Optimum:
    """The best fit with some parameters held at `values`, from a nearby one."""
    guess, unmoved = starts_from(problem, start, hold, values)
    held = np.atleast_1d(hold).tolist()
    return maximise(problem, guess, hold=held, tolerance=tolerance, fallback=unmoved)


def starts_from(
    problem: Problem, start: Optimum, hold: Held, values: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Two θ with the held `values`. In the first the others follow, and in the second they stay."""
    held = np.atleast_1d(hold).tolist()
    whole = np.zeros(len(start.theta))
    for position, value in zip(held, np.atleast_1d(values), strict=True):
        here = start.theta[position]
        change = value - here
        if position in problem.rhos:  # the others follow ρ nearly linearly, and atanh ρ does not
            change = (math.tanh(value) - math.tanh(here)) * math.cosh(here) ** 2
        whole += tangent(problem, start, position, held) * change
    for position in problem.rhos:
        atanh_rho = start.theta[position]
        rho = math.tanh(atanh_rho) + whole[position] / math.cosh(atanh_rho) ** 2
        rho = min(max(rho, -0.999), 0.999)
        whole[position] = 0.0 if position in held else math.atanh(rho) - atanh_rho
    direction = whole.copy()
    direction[held] = 0.0
    # An effect's interactions may undo most of its move, and must then follow it all the way.
    reach = min(problem.reach(direction), problem.reach(whole))
    guess = start.theta + direction / max(reach / 2, 1)
    unmoved = start.theta.copy()
    size = len(problem.lower)
    guess[:size] = np.clip(guess[:size], problem.lower, problem.upper)
    guess[held] = values
    unmoved[held] = values
    return guess, unmoved


def holding(problem: Problem, hold: Held) -> Problem:
    """The same problem with some parameters taken as known."""
    free = problem.free.copy()
    free[np.array(hold, dtype=np.int64)] = False
    return replace(problem, free=free, rhos=tuple(k for k in problem.rhos if free[k]))
