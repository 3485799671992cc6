"""Maximum likelihood as a bounded problem: what is free, and where to start."""

from collections.abc import Callable
from functools import partial

import numpy as np

from bayes_coxiv.families.copulas import COPULAS
from bayes_coxiv.inference.mle.newton import Problem
from bayes_coxiv.likelihood.information import later_sums
from bayes_coxiv.likelihood.marginal import Derivatives, Likelihood
from bayes_coxiv.model.parameters import Parameters
from bayes_coxiv.model.segments import Segments
from bayes_coxiv.model.specification import Specification

NO_HAZARD = -500.0
"""The log baseline of an interval with no events, whose maximum is at minus infinity."""


def step_length(parameters: Parameters, step: np.ndarray) -> float:
    """A step as a multiple of the longest that is worth trying."""
    centred = np.abs(parameters.centring @ step[parameters.core]) / parameters.strides
    return float(max(centred.max(), np.abs(step[parameters.baseline]).max() / 3))


def crude_baseline(likelihood: Likelihood) -> np.ndarray:
    """Each interval's log of events over exposure, with no covariates."""
    grid = likelihood.grid
    rows = likelihood.rows
    people = likelihood.design.people

    def exposure(hazards: list[Segments], weight: np.ndarray) -> np.ndarray:
        """The weighted time that these segments spend in each interval."""
        by_knot = np.zeros(len(grid.is_origin))
        for segments in hazards:
            knot, share = segments.knot_shares(slice(None))
            share *= weight[segments.row]
            by_knot += np.bincount(knot.ravel(), share.ravel(), len(by_knot))
        return later_sums(grid, by_knot) * grid.width

    events = likelihood.linear[likelihood.parameters.baseline].copy()
    at_risk = exposure(rows.follow_up, rows.weight)
    if likelihood.design.layout.interval_censored:
        gap = (people.upper - people.time)[likelihood.source]
        spread = exposure(rows.gaps, rows.weight / np.where(gap > 0, gap, np.inf))
        events += np.where(spread > 1e-9 * rows.weight[rows.weight > 0].min(), spread, 0)
        at_risk += exposure(rows.gaps, rows.weight / 2)
    if rows.before_entry:  # which holds that time once for each level of the treatment
        at_risk -= exposure(rows.before_entry, rows.weight / max(likelihood.form.levels, 1))
    rate = np.maximum(events, 1e-300) / np.maximum(at_risk, 1e-9 * grid.width)
    return np.where(events > 0, np.log(rate), NO_HAZARD)


def starting_point(likelihood: Likelihood, spec: Specification) -> np.ndarray:
    """The θ of no effects and no confounding, with the treatment's own start for its equation."""
    parameters = likelihood.parameters
    rows = likelihood.rows
    theta = np.zeros(parameters.size)
    theta[parameters.baseline] = crude_baseline(likelihood)
    for position, value in spec.fixed(parameters).items():
        theta[position] = parameters.scalars[position].link(value)
    some = slice(None, None, max(len(rows.weight) // 20_000, 1))
    columns = rows.index_term.columns[: len(theta[parameters.alpha]), some]
    response = rows.response[some] - rows.index_term.offset[some]
    alpha, log_tau, log_widths = parameters.layout.family.start(
        columns, response, rows.weight[some]
    )
    theta[parameters.alpha] = alpha
    theta[parameters.tau] = log_tau
    theta[parameters.widths] = log_widths
    if spec.held is not None:
        theta[parameters.added] = spec.held
    return theta


def likelihood_problem(
    likelihood: Likelihood, spec: Specification, tick: Callable[[], object] = lambda: None
) -> Problem:
    """The problem of a point fit. `tick` is called at each evaluation."""
    spec.require_point_fit()
    parameters = likelihood.parameters
    free = np.ones(parameters.size, dtype=bool)
    free[list(spec.fixed(parameters))] = False
    free[parameters.added] = False
    free[parameters.baseline] = crude_baseline(likelihood) > NO_HAZARD
    lower, upper = np.full(parameters.core.stop, -np.inf), np.full(parameters.core.stop, np.inf)
    for position, block in parameters.scalars.items():
        if block.limits and free[position]:
            lower[position], upper[position] = block.link(block.limits)

    def evaluate(theta: np.ndarray, varied: np.ndarray) -> Derivatives:
        tick()
        return likelihood.evaluate(theta, varied)

    rhos = tuple(k for k in parameters.rhos if free[k])
    corner = 0.0 if COPULAS[spec.layout.copula].kinked else None
    reach = partial(step_length, parameters)
    return Problem(evaluate, free, lower, upper, reach, rhos, corner)
