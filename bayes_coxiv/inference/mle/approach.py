"""Come near a maximum on one information matrix, which on large data costs many gradients."""

import math
from collections.abc import Callable

import numpy as np

from bayes_coxiv.inference.mle.newton import Problem, advance, eliminate, newton_step
from bayes_coxiv.likelihood.marginal import Derivatives

_MOST_STEPS = 10
_NEAR = 2e-5


def approach(
    problem: Problem, gradient_at: Callable[[np.ndarray], Derivatives], theta: np.ndarray
) -> np.ndarray:
    """Take BFGS steps from the information at `theta`, for as long as they climb.

    Each direction comes from the two-loop recursion of L-BFGS, over pairs of a move and the fall
    in the gradient along it.

    This only improves a start. Newton's method still decides where the maximum is.
    """
    here = problem.evaluate(theta, problem.free)
    if not math.isfinite(here.value):
        return theta
    try:
        elimination = eliminate(problem, here)
    except np.linalg.LinAlgError:
        return theta
    here = here._replace(information=None)
    secants: list[tuple[np.ndarray, np.ndarray]] = []
    for _ in range(_MOST_STEPS):
        rest = here.gradient.copy()
        weights = []
        for move, fall in reversed(secants):
            weights.append(move @ rest / (move @ fall))
            rest -= weights[-1] * fall
        direction = newton_step(problem, theta, rest, elimination).direction
        for (move, fall), weight in zip(secants, reversed(weights), strict=True):
            direction += move * (weight - fall @ direction / (move @ fall))
        trial = advance(problem, theta, direction)
        if direction @ here.gradient < _NEAR:
            return trial
        there = gradient_at(trial)
        move = trial - theta
        fall = here.gradient - there.gradient
        if not (there.value > here.value - 1e-3 and move @ fall > 0):
            break
        secants.append((move, fall))
        theta = trial
        here = there
    return theta
