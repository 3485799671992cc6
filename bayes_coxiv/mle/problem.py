"""Maximum likelihood as a bounded problem: what is free, and where to start."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bayes_coxiv.likelihood.information import later_sums
from bayes_coxiv.likelihood.marginal import Derivatives, Likelihood
from bayes_coxiv.likelihood.parameters import Parameters
from bayes_coxiv.likelihood.rows import OVER_GAP, TO_ENTRY, TO_TIME
from bayes_coxiv.mle.newton import Problem
from bayes_coxiv.results.point import RHO_LIMIT
from bayes_coxiv.results.specification import Specification

SIGMA_LIMITS = (0.05, 4.0)
NO_HAZARD = -500.0
"""The log baseline of an interval with no events, whose maximum is at minus infinity."""


def step_length(where: Parameters, step: np.ndarray) -> float:
    """A step as a multiple of the longest worth trying: 0.7 in ρ, σ or τ, and 3 in the rest."""
    centred = np.abs(where.centring @ step[where.core])
    return float(
        max(
            centred.max() / 3,
            centred[where.rho :].max() / 0.7,
            np.abs(step[where.baseline]).max() / 3,
        )
    )


def crude_baseline(likelihood: Likelihood) -> np.ndarray:
    """Each interval's log of events over exposure, with no covariates."""
    grid, rows, people = likelihood.grid, likelihood.rows, likelihood.design.people

    def exposure(stretch: int, weight: np.ndarray) -> np.ndarray:
        knots = grid.size + len(grid.edges)
        totals = np.bincount(
            rows.knot[stretch].ravel(), (rows.share[stretch] * weight).ravel(), knots
        )
        return later_sums(grid, totals) * grid.width

    events = likelihood.linear[likelihood.parameters.baseline].copy()
    at_risk = exposure(TO_TIME, rows.weight)
    if likelihood.variant.gaps:
        gap = (people.upper - people.time)[likelihood.source]
        spread = exposure(OVER_GAP, rows.weight / np.where(gap > 0, gap, np.inf))
        events += np.where(spread > 1e-9 * rows.weight[rows.weight > 0].min(), spread, 0)
        at_risk += exposure(OVER_GAP, rows.weight / 2)
    if likelihood.variant.entry:
        at_risk -= exposure(TO_ENTRY, rows.weight)
    rate = np.maximum(events, 1e-300) / np.maximum(at_risk, 1e-9 * grid.width)
    return np.where(events > 0, np.log(rate), NO_HAZARD)


def starting_point(likelihood: Likelihood, spec: Specification) -> np.ndarray:
    """No effects and no confounding, with least squares for a continuous treatment's equation."""
    where, rows = likelihood.parameters, likelihood.rows
    theta = np.zeros(where.size)
    theta[where.baseline] = crude_baseline(likelihood)
    theta[where.rho] = math.atanh(spec.rho) if isinstance(spec.rho, float) else 0.0
    theta[where.sigma] = math.log(spec.sigma) if isinstance(spec.sigma, float) else 0.0
    if where.layout.treatment_model == "continuous":
        some = slice(None, None, max(len(rows.weight) // 20_000, 1))
        columns, weight = rows.first_stage[:, some], rows.weight[some]
        dose, weighted = rows.treatment[some] - rows.constants[1], columns * weight
        theta[where.alpha] = np.linalg.lstsq(weighted @ columns.T, weighted @ dose)[0]
        variance = weight @ (dose - theta[where.alpha] @ columns) ** 2 / weight.sum()
        theta[where.tau] = math.log(max(variance, 1e-12)) / 2
    return theta


def likelihood_problem(
    likelihood: Likelihood, spec: Specification, tick: Callable[[], object] = lambda: None
) -> Problem:
    """The problem of a point fit. `tick` is called at each evaluation."""
    where = likelihood.parameters
    ordinary = where.layout.treatment_model == "none"
    free = np.ones(where.size, dtype=bool)
    free[where.rho] = spec.rho_is_free and not ordinary
    free[where.sigma] = spec.sigma_is_free and not ordinary
    free[where.tau] = where.layout.treatment_model == "continuous"
    free[where.baseline] = crude_baseline(likelihood) > NO_HAZARD
    lower, upper = np.full(where.core.stop, -np.inf), np.full(where.core.stop, np.inf)
    if spec.rho_is_free:
        lower[where.rho], upper[where.rho] = -math.atanh(RHO_LIMIT), math.atanh(RHO_LIMIT)
    if spec.sigma_is_free:
        lower[where.sigma], upper[where.sigma] = np.log(SIGMA_LIMITS)

    def evaluate(theta: np.ndarray, varied: np.ndarray) -> Derivatives:
        tick()
        return likelihood.evaluate(theta, varied)

    return Problem(
        evaluate,
        free,
        lower,
        upper,
        lambda step: step_length(where, step),
        where.rho if free[where.rho] else None,
    )


def holding(problem: Problem, position: int) -> Problem:
    """The same problem with one parameter taken as known."""
    free = problem.free & (np.arange(len(problem.free)) != position)
    return replace(problem, free=free, rho=None if position == problem.rho else problem.rho)
