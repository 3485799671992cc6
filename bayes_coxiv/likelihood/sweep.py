"""One compiled pass over the rows: parameters to predictors, and slopes back to the gradient."""

from typing import NamedTuple

import numpy as np

from bayes_coxiv.likelihood import person
from bayes_coxiv.likelihood import workspace as at
from bayes_coxiv.likelihood.compiling import compiled, inlined, internal, reordered
from bayes_coxiv.likelihood.kernel import Nodes
from bayes_coxiv.likelihood.person import Variant, person_terms, second_derivatives
from bayes_coxiv.likelihood.rows import Rows
from bayes_coxiv.likelihood.vector_math import exp
from bayes_coxiv.likelihood.workspace import BLOCK, copy, fill

LOG_LIKELIHOOD, MODE, WIDTH = range(person.PREDICTORS, person.PREDICTORS + 3)
DETAIL_ROWS = WIDTH + 1
_COVARIATES, _MODIFIERS, _D_COVARIATES, _D_MODIFIERS, _DOSE, _TERM = range(0, 6 * BLOCK, BLOCK)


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


@internal
def _combine(target: np.ndarray, columns: np.ndarray, by: np.ndarray, first: int) -> None:
    for j in range(len(columns)):
        column, coefficient = columns[j, first:], by[j]
        for i in range(BLOCK):
            target[i] += coefficient * column[i]


@internal
def _project(gradient: np.ndarray, columns: np.ndarray, slope: np.ndarray, first: int) -> None:
    for j in range(len(columns)):
        gradient[j] += dot(columns[j, first:], slope, BLOCK)


@compiled
def is_cumulative_hazard(variant: Variant, predictor: int) -> bool:
    """Whether this design has the predictor, and it is a cumulative hazard."""
    if predictor == person.ENTRY_OTHER:
        return variant.entry and variant.model <= person.LOGIT
    if predictor == person.ENTRY:
        return variant.entry
    return predictor == person.HAZARD or (predictor == person.GAP and variant.gaps)


@compiled
def assumed_dose(variant: Variant, predictor: int, untreated: float) -> float:
    """The standardised dose under which a cumulative hazard is taken, or NaN for the actual one."""
    if predictor < person.ENTRY or variant.model == person.ORDINARY:
        return np.nan
    return 0.0 if variant.model == person.CONTINUOUS else untreated + (predictor - person.ENTRY)


@inlined
def _set_dose(scratch: np.ndarray, state: np.ndarray, assumed: float) -> None:
    for i in range(BLOCK):
        scratch[_DOSE + i] = state[person.TREATMENT + i] if np.isnan(assumed) else assumed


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
) -> float:
    """The weighted log-likelihood of rows `start` to `stop`, without the events' log hazards.

    Its derivatives in the core and in `cumulative`, the baseline at the knots, are added to
    `gradient` and `knot_gradient`, unless those are empty.
    """
    periods = rows.knot.shape[1]
    modifiers = periods + len(rows.covariates)
    alpha = modifiers + len(rows.modifiers)
    rho = alpha + len(rows.first_stage)
    untreated = rows.constants[0]
    sloped = variant.entry and variant.model == person.CONTINUOUS
    state, scratch = np.zeros(person.STATE_SIZE), np.empty(6 * BLOCK)
    relative, exposure = np.empty((4, periods, BLOCK)), np.empty((4, periods, BLOCK))
    total = 0.0
    for first in range(start, stop, BLOCK):
        fill(scratch, 0, 4, 0.0)
        fill(state, 0, 4, 0.0)
        fill(state, person.INDEX * BLOCK, 1, rows.constants[1])
        for k in range(3):
            fill(state, (person.ATANH_RHO + k) * BLOCK, 1, core[rho + k])
        copy(state[person.TREATMENT :], rows.treatment[first:], BLOCK)
        copy(state[person.EVENT :], rows.event[first:], BLOCK)
        _combine(scratch[_COVARIATES:], rows.covariates, core[periods:], first)
        _combine(scratch[_MODIFIERS:], rows.modifiers, core[modifiers:], first)
        _combine(state[person.INDEX * BLOCK :], rows.first_stage, core[alpha:], first)
        for k in range(4):
            if is_cumulative_hazard(variant, k):
                _set_dose(scratch, state, assumed_dose(variant, k, untreated))
                for p in range(periods):
                    _gather(exposure[k, p], rows, min(k, 2), p, cumulative, first)
                    _add_hazard(
                        state[k * BLOCK :],
                        relative[k, p],
                        exposure[k, p],
                        scratch,
                        core[p],
                        untreated,
                    )
        if sloped:
            for i in range(BLOCK):
                state[person.ENTRY_OTHER * BLOCK + i] = core[0] + scratch[_MODIFIERS + i]

        person_terms(state, variant, nodes, first, np.int64(person.EVERYTHING))
        if len(details.values):
            _report(details.values, state, first - start)
        if len(details.varied):
            again = Nodes(nodes.mode, nodes.u, nodes.weight, nodes.share[:0])
            second_derivatives(
                state, variant, again, first, details.varied, details.curvature, first - start
            )

        weight = rows.weight[first:]
        total += dot(weight, state[person.VALUE :], BLOCK)
        if not len(gradient):
            continue
        for k in range(3):
            slope = state[person.SLOPES + (person.ATANH_RHO + k) * BLOCK :]
            gradient[rho + k] += dot(weight, slope, BLOCK)
        for k in range(person.ATANH_RHO):
            slope = state[person.SLOPES + k * BLOCK :]
            for i in range(BLOCK):
                slope[i] *= weight[i]
            if is_cumulative_hazard(variant, k):
                _set_dose(scratch, state, assumed_dose(variant, k, untreated))
                for p in range(periods):
                    gradient[p] += _pull_back(
                        slope, relative[k, p], exposure[k, p], scratch, untreated
                    )
                    _scatter(knot_gradient, rows, min(k, 2), p, relative[k, p], first)
            elif k == person.ENTRY_OTHER and sloped:
                for i in range(BLOCK):
                    gradient[0] += slope[i]
                    scratch[_D_MODIFIERS + i] += slope[i]
            elif k == person.INDEX:
                _project(gradient[alpha:], rows.first_stage, slope, first)
        _project(gradient[periods:], rows.covariates, scratch[_D_COVARIATES:], first)
        _project(gradient[modifiers:], rows.modifiers, scratch[_D_MODIFIERS:], first)
    return total


@internal
def _gather(
    exposure: np.ndarray, rows: Rows, stretch: int, period: int, cumulative: np.ndarray, first: int
) -> None:
    fill(exposure, 0, 1, 0.0)
    for term in range(rows.knot.shape[2]):
        knot, share = (
            rows.knot[stretch, period, term, first:],
            rows.share[stretch, period, term, first:],
        )
        for i in range(BLOCK):
            exposure[i] += share[i] * cumulative[knot[i]]


@internal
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


@internal
def _add_hazard(
    hazard: np.ndarray,
    relative: np.ndarray,
    exposure: np.ndarray,
    scratch: np.ndarray,
    effect: float,
    untreated: float,
) -> None:
    """H += exp(x_t'β) × the baseline hazard over one period."""
    for i in range(BLOCK):
        dose = scratch[_DOSE + i]
        modified = (dose - untreated) * scratch[_MODIFIERS + i]
        scratch[_TERM + i] = exp(scratch[_COVARIATES + i] + dose * effect + modified)
    copy(relative, scratch[_TERM:], BLOCK)
    for i in range(BLOCK):
        hazard[i] += relative[i] * exposure[i]


@internal
def _pull_back(
    slope: np.ndarray,
    relative: np.ndarray,
    exposure: np.ndarray,
    scratch: np.ndarray,
    untreated: float,
) -> float:
    """The reverse of `_add_hazard`: leaves the slope in the exposure in `relative`."""
    for i in range(BLOCK):
        relative[i] *= slope[i]
    for i in range(BLOCK):
        scratch[_TERM + i] = relative[i] * exposure[i]
    for i in range(BLOCK):
        scratch[_D_COVARIATES + i] += scratch[_TERM + i]
        scratch[_D_MODIFIERS + i] += scratch[_TERM + i] * (scratch[_DOSE + i] - untreated)
    return dot(scratch[_TERM:], scratch[_DOSE:], BLOCK)


@internal
def _report(values: np.ndarray, state: np.ndarray, column: int) -> None:
    for k in range(LOG_LIKELIHOOD + 1):
        copy(values[k, column:], state[person.SLOPES + k * BLOCK :], BLOCK)
    work = state[person.MAIN :]
    for i in range(BLOCK):
        values[MODE, column + i] = work[at.MODE + i]
        values[WIDTH, column + i] = work[at.HIGH + i] - work[at.LOW + i]
