"""Climb on an earlier information matrix, where a new one costs many gradients.

That is so in a large study and in a wide one. Elsewhere these functions are plain Newton's method,
and they turn to it whenever their own steps stall.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from bayes_coxiv.inference.mle.newton import (
    Held,
    Optimum,
    Problem,
    advance,
    maximise,
    move_to,
    newton_step,
    starts_from,
)
from bayes_coxiv.inference.mle.problem import NO_HAZARD, likelihood_problem
from bayes_coxiv.likelihood.information import Elimination
from bayes_coxiv.likelihood.marginal import Derivatives, Likelihood
from bayes_coxiv.model.specification import Specification

_MANY_ROWS = 24_000
_MANY_PARAMETERS = 100
_MANY_CELLS = 400_000
"""Rows times parameters."""
_MOST_STEPS = 25
_MARGIN = 0.2
"""The decrement is then only an estimate, so it must be under this share of the tolerance."""


def sparing_problem(
    likelihood: Likelihood, spec: Specification, tick: Callable[[], object] = lambda: None
) -> Problem:
    """The `likelihood_problem`, with a `gradient_at` if its information is dear."""
    problem = likelihood_problem(likelihood, spec, tick)
    size, rows = likelihood.parameters.core.stop, len(likelihood.source)
    dear = rows > _MANY_ROWS or size >= _MANY_PARAMETERS or rows * size > _MANY_CELLS
    if problem.corner is not None or not dear:
        return problem

    def gradient_at(theta: np.ndarray) -> Derivatives:
        tick()
        return likelihood.evaluate(theta)

    return replace(problem, gradient_at=gradient_at)


def approach(
    problem: Problem,
    theta: np.ndarray,
    *,
    hold: Held = (),
    tolerance: float = 1e-6,
    fallback: np.ndarray | None = None,
    like: Optimum | None = None,
) -> Optimum:
    """As `maximise`, except that the result's information may be that at the start.

    `like` is an earlier fit, such as a subsample's. Its information is used instead, if it has the
    same intervals of the baseline, and events in the same ones.
    """
    if problem.gradient_at is None:
        return maximise(problem, theta, hold=hold, tolerance=tolerance, fallback=fallback)
    if like is not None and np.array_equal(like.theta > NO_HAZARD, theta > NO_HAZARD):
        second_start = theta if fallback is None else fallback
        return _climb(problem, theta, like.elimination, hold, tolerance, second_start)
    first = maximise(
        problem, theta, hold=hold, tolerance=tolerance, fallback=fallback, max_iterations=0
    )
    if first.converged:
        return first
    return _climb(problem, first.theta, first.elimination, hold, tolerance, first.theta)


def move_roughly(
    problem: Problem, start: Optimum, hold: Held, values: Any, tolerance: float
) -> Optimum:
    """As `move_to`, except that the result's information may be that of `start`."""
    if problem.gradient_at is None:
        return move_to(problem, start, hold, values, tolerance)
    guess, unmoved = starts_from(problem, start, hold, values)
    return _climb(problem, guess, start.elimination, hold, tolerance, unmoved)


def finished(problem: Problem, near: Optimum, hold: Held = (), tolerance: float = 1e-6) -> Optimum:
    """The maximum near a rough fit, confirmed by Newton's method, with its own information."""
    if problem.gradient_at is None:
        return near
    return maximise(problem, near.theta, hold=hold, tolerance=tolerance)


def _climb(
    problem: Problem,
    theta: np.ndarray,
    elimination: Elimination,
    hold: Held,
    tolerance: float,
    fallback: np.ndarray,
) -> Optimum:
    """Take L-BFGS steps that start from this information (Nocedal and Wright 2006, section 7.2).

    Each direction comes from the two-loop recursion, over *secants*: pairs of a move and the fall
    in the gradient along it.
    """
    assert problem.gradient_at is not None
    here = problem.gradient_at(theta)
    secants: list[tuple[np.ndarray, np.ndarray]] = []
    for _ in range(_MOST_STEPS):
        if not math.isfinite(here.value + here.gradient.sum()):
            break
        step = newton_step(problem, theta, here.gradient, elimination, hold)
        if not step.definite:
            break
        direction = step.direction
        if secants:
            direction = _corrected(problem, theta, here.gradient, elimination, hold, secants)
        decrement = float(direction @ here.gradient)
        trial = advance(problem, theta, direction)
        if max(decrement, step.decrement) < _MARGIN * tolerance and problem.reach(direction) <= 1:
            return Optimum(trial, here.value + decrement / 2, True, step, elimination)
        there = problem.gradient_at(trial)
        move = trial - theta
        fall = here.gradient - there.gradient
        if not (math.isfinite(there.value) and move @ fall > 0):
            break
        secants.append((move, fall))
        # A step that overshoots is not taken, but its secant shortens the next.
        if there.value > here.value - 1e-3:
            theta = trial
            here = there
    return maximise(problem, theta, hold=hold, tolerance=tolerance, fallback=fallback)


def _corrected(
    problem: Problem,
    theta: np.ndarray,
    gradient: np.ndarray,
    elimination: Elimination,
    hold: Held,
    secants: list[tuple[np.ndarray, np.ndarray]],
) -> np.ndarray:
    """Newton's direction, once the information has been made to agree with the secants."""
    rest = gradient.copy()
    weights = []
    for move, fall in reversed(secants):
        weights.append(move @ rest / (move @ fall))
        rest -= weights[-1] * fall
    direction = newton_step(problem, theta, rest, elimination, hold).direction
    for (move, fall), weight in zip(secants, reversed(weights), strict=True):
        direction += move * (weight - fall @ direction / (move @ fall))
    return direction
