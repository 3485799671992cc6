"""One compiled pass over the rows: parameters to predictors, and slopes back to the gradient."""

from typing import NamedTuple

import numpy as np

from bayes_coxiv.likelihood import person, workspace
from bayes_coxiv.likelihood.apart import second_derivatives, terms_at
from bayes_coxiv.likelihood.compiling import compiled, lean, outlined, reordered
from bayes_coxiv.likelihood.kernel import Nodes
from bayes_coxiv.likelihood.person import INDEX, Variant
from bayes_coxiv.likelihood.rows import Rows
from bayes_coxiv.likelihood.vector_math import exp
from bayes_coxiv.likelihood.workspace import BLOCK, Record, copy, fill, record_in

LOG_LIKELIHOOD, MODE, WIDTH = range(person.PREDICTORS, person.PREDICTORS + 3)
DETAIL_ROWS = WIDTH + 1
_SUMS = np.dtype(workspace.rows("covariates modifiers d_covariates d_modifiers dose term"))
_SUMS_SIZE = _SUMS.itemsize // 8


class Details(NamedTuple):
    """Per-row results, written where an array has room. The last axis runs from `start`.

    `values` has the slope in each predictor, the log-likelihood, and the integrand's mode and
    width. `curvature` has the second derivatives in the predictors listed in `varied`.
    """

    values: np.ndarray
    varied: np.ndarray
    curvature: np.ndarray


NO_DETAILS = Details(np.empty((0, 0)), np.empty(0, dtype=np.int64), np.empty((0, 0, 0)))


@reordered
def dot(first: np.ndarray, second: np.ndarray, count: int) -> float:
    """The inner product of the first `count` values."""
    total = 0.0
    for i in range(count):
        total += first[i] * second[i]
    return total


@outlined
def _combine(target: np.ndarray, columns: np.ndarray, by: np.ndarray, first: int) -> None:
    for j in range(len(columns)):
        column, coefficient = columns[j, first:], by[j]
        for i in range(BLOCK):
            target[i] += coefficient * column[i]


@outlined
def _project(gradient: np.ndarray, columns: np.ndarray, slope: np.ndarray, first: int) -> None:
    for j in range(len(columns)):
        gradient[j] += dot(columns[j, first:], slope, BLOCK)


@lean
def _set_dose(sums: Record, rows: Rows, predictor: int, first: int) -> None:
    if np.isnan(rows.dose[predictor]):
        copy(sums.dose, rows.treatment[first:])
    else:
        fill(sums.dose, rows.dose[predictor])


@compiled
def sweep(
    rows: Rows,
    variant: Variant,
    core: np.ndarray,
    cumulative: np.ndarray,
    start: int,
    stop: int,
    nodes: Nodes,
    gradient: np.ndarray,
    knot_gradient: np.ndarray,
    details: Details,
    terms: int,
) -> float:
    """The weighted log-likelihood of rows `start` to `stop`, without the events' log hazards.

    Its derivatives in the core and in `cumulative`, the baseline at the knots, are added to
    `gradient` and `knot_gradient`, unless those are empty. `terms` is from `terms_address`.
    """
    periods = rows.knot.shape[1]
    modifiers = periods + len(rows.covariates)
    alpha = modifiers + len(rows.modifiers)
    rho = alpha + len(rows.first_stage)
    memory, scratch = np.zeros(person.STATE_SIZE), np.empty(_SUMS_SIZE)
    relative, exposure = np.empty((INDEX, periods, BLOCK)), np.empty((INDEX, periods, BLOCK))
    total = 0.0
    for first in range(start, stop, BLOCK):
        # A record does not keep its memory alive, so each round names that again.
        state, sums = record_in(memory, person.STATE), record_in(scratch, _SUMS)
        for i in range(BLOCK):
            sums.covariates[i] = sums.modifiers[i] = 0.0
            sums.d_covariates[i] = sums.d_modifiers[i] = 0.0
        copy(state.response, rows.response[first:])
        copy(state.event, rows.event[first:])
        _combine(sums.covariates[:], rows.covariates, core[periods:], first)
        _combine(sums.modifiers[:], rows.modifiers, core[modifiers:], first)
        for k in range(person.PREDICTORS):
            predictor = state.predictors[k]
            fill(
                predictor,
                0.0 if k < INDEX else rows.offset if k == INDEX else core[rho + k - INDEX - 1],
            )
            if k == INDEX:
                _combine(predictor, rows.first_stage, core[alpha:], first)
            elif k < INDEX and rows.stretch[k] == person.PER_DOSE:
                for i in range(BLOCK):
                    predictor[i] = core[0] + sums.modifiers[i]
            elif k < INDEX and rows.stretch[k] != person.UNUSED:
                _set_dose(sums, rows, k, first)
                for p in range(periods):
                    _gather(exposure[k, p], rows, rows.stretch[k], p, cumulative, first)
                    _add_hazard(
                        predictor, relative[k, p], exposure[k, p], sums, core[p], rows.untreated
                    )

        terms_at(terms, state, variant, nodes, first, person.EVERYTHING)
        if len(details.values):
            _report(details.values, state, first - start)
        if len(details.varied):
            again = Nodes(nodes.mode, nodes.u, nodes.weight, nodes.share[:0])
            varied, curvature = details.varied, details.curvature
            second_derivatives(
                terms, memory, variant, again, first, varied, curvature, first - start
            )

        weight = rows.weight[first:]
        total += dot(weight, state.value[:], BLOCK)
        if not len(gradient):
            continue
        for k in range(INDEX + 1, person.PREDICTORS):
            gradient[rho + k - INDEX - 1] += dot(weight, state.slopes[k], BLOCK)
        for k in range(INDEX + 1):
            slope = state.slopes[k]
            for i in range(BLOCK):
                slope[i] *= weight[i]
            if k == INDEX:
                _project(gradient[alpha:], rows.first_stage, slope, first)
            elif rows.stretch[k] == person.PER_DOSE:
                for i in range(BLOCK):
                    gradient[0] += slope[i]
                    sums.d_modifiers[i] += slope[i]
            elif rows.stretch[k] != person.UNUSED:
                _set_dose(sums, rows, k, first)
                for p in range(periods):
                    gradient[p] += _pull_back(
                        slope, relative[k, p], exposure[k, p], sums, rows.untreated
                    )
                    _scatter(knot_gradient, rows, rows.stretch[k], p, relative[k, p], first)
        _project(gradient[periods:], rows.covariates, sums.d_covariates[:], first)
        _project(gradient[modifiers:], rows.modifiers, sums.d_modifiers[:], first)
    return total


@outlined
def _gather(
    exposure: np.ndarray, rows: Rows, stretch: int, period: int, cumulative: np.ndarray, first: int
) -> None:
    fill(exposure, 0.0)
    for term in range(rows.knot.shape[2]):
        knot = rows.knot[stretch, period, term, first:]
        share = rows.share[stretch, period, term, first:]
        for i in range(BLOCK):
            exposure[i] += share[i] * cumulative[knot[i]]


@outlined
def _scatter(
    knot_gradient: np.ndarray, rows: Rows, stretch: int, period: int, slope: np.ndarray, first: int
) -> None:
    knot, share = rows.knot[stretch, period], rows.share[stretch, period]
    for term in range(0, len(knot), 2):
        left, right = share[term, first:], share[term + 1, first:]
        knots = knot[term, first:]
        # Neighbours mostly share their knots, so sum each run before touching memory.
        current, low, high = knots[0], 0.0, 0.0
        for i in range(BLOCK):
            if knots[i] != current:
                knot_gradient[current] += low
                knot_gradient[current + 1] += high
                current, low, high = knots[i], 0.0, 0.0
            low += left[i] * slope[i]
            high += right[i] * slope[i]
        knot_gradient[current] += low
        knot_gradient[current + 1] += high


@outlined
def _add_hazard(
    hazard: np.ndarray,
    relative: np.ndarray,
    exposure: np.ndarray,
    sums: Record,
    effect: float,
    untreated: float,
) -> None:
    """H += exp(x_t'β) × the baseline hazard over one period."""
    for i in range(BLOCK):
        dose = sums.dose[i]
        modified = (dose - untreated) * sums.modifiers[i]
        sums.term[i] = exp(sums.covariates[i] + dose * effect + modified)
    copy(relative, sums.term)
    for i in range(BLOCK):
        hazard[i] += relative[i] * exposure[i]


@outlined
def _pull_back(
    slope: np.ndarray,
    relative: np.ndarray,
    exposure: np.ndarray,
    sums: Record,
    untreated: float,
) -> float:
    """The reverse of `_add_hazard`: leaves the slope in the exposure in `relative`."""
    for i in range(BLOCK):
        relative[i] *= slope[i]
    for i in range(BLOCK):
        sums.term[i] = relative[i] * exposure[i]
    for i in range(BLOCK):
        sums.d_covariates[i] += sums.term[i]
        sums.d_modifiers[i] += sums.term[i] * (sums.dose[i] - untreated)
    return dot(sums.term[:], sums.dose[:], BLOCK)


@lean
def _report(values: np.ndarray, state: Record, column: int) -> None:
    for k in range(person.PREDICTORS):
        copy(values[k, column:], state.slopes[k])
    copy(values[LOG_LIKELIHOOD, column:], state.value)
    copy(values[MODE, column:], state.main.mode)
    for i in range(BLOCK):
        state.main.spare[i] = state.main.high[i] - state.main.low[i]
    copy(values[WIDTH, column:], state.main.spare)
