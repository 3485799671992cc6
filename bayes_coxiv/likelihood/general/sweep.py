"""Parameters to predictors over the segments, and slopes back to the gradient."""

import numpy as np

from bayes_coxiv.likelihood.compiling import compiled, inlined
from bayes_coxiv.likelihood.general.person import people_terms
from bayes_coxiv.likelihood.general.rows import (
    DOSE,
    FROM,
    FROM_SHARE,
    MODIFIED,
    ROW,
    SPELL,
    TERM,
    TO,
    TO_SHARE,
    Segments,
)
from bayes_coxiv.likelihood.general.work import Form
from bayes_coxiv.likelihood.kernel import Nodes
from bayes_coxiv.likelihood.sweep import dot
from bayes_coxiv.likelihood.vector_math import exp


@inlined
def _combine(target: np.ndarray, columns: np.ndarray, by: np.ndarray, first: int) -> None:
    for j in range(len(columns)):
        column, coefficient = columns[j, first:], by[j]
        for i in range(len(target)):
            target[i] += coefficient * column[i]


@inlined
def _project(gradient: np.ndarray, columns: np.ndarray, slope: np.ndarray, first: int) -> None:
    for j in range(len(columns)):
        gradient[j] += dot(columns[j, first:], slope, len(slope))


@compiled
def sweep_segments(
    rows: Segments,
    form: Form,
    core: np.ndarray,
    cumulative: np.ndarray,
    start: int,
    stop: int,
    nodes: Nodes,
    gradient: np.ndarray,
    knot_gradient: np.ndarray,
) -> tuple[float, np.ndarray, np.ndarray]:
    """As `sweep`; and the rows' predictors, with `people_terms` of them."""
    links, sizes, bounds, hazards = rows.links, rows.sizes, rows.bounds, len(rows.cause)
    scalars = len(core) - 1 - 2 * form.causes - max(form.levels - 2, 0)
    alpha = scalars - len(rows.first_stage)
    block = alpha // form.causes
    modifiers = block - len(rows.modifiers)
    covariates = modifiers - len(rows.covariates)
    by_dose = 0 if form.levels else form.entering * form.parts
    first = rows.opening[start]
    spells = (rows.opening[stop] if stop < len(rows.opening) else rows.covariates.shape[1]) - first

    risk, modified = np.zeros((form.causes, spells)), np.zeros((form.causes, spells))
    for k in range(form.causes):
        _combine(risk[k], rows.covariates, core[k * block + covariates :], first)
        _combine(modified[k], rows.modifiers, core[k * block + modifiers :], first)
    count = 0
    for j in range(hazards):
        count += bounds[j, stop] - bounds[j, start]
    predictors, rate, rise = (
        np.zeros((stop - start, hazards + by_dose + 1)),
        np.empty(count),
        np.empty(count),
    )
    at = 0
    for j in range(hazards):
        k = rows.cause[j]
        for s in range(bounds[j, start], bounds[j, stop]):
            spell, left, right = links[SPELL, s] - first, links[FROM, s], links[TO, s]
            own = core[k * block + links[TERM, s]] * sizes[DOSE, s]
            rate[at] = exp(risk[k, spell] + own + modified[k, spell] * sizes[MODIFIED, s])
            rise[at] = cumulative[right] - cumulative[left]
            rise[at] += sizes[TO_SHARE, s] * (cumulative[right + 1] - cumulative[right])
            rise[at] -= sizes[FROM_SHARE, s] * (cumulative[left + 1] - cumulative[left])
            predictors[links[ROW, s] - start, j] += rate[at] * rise[at]
            at += 1
    index = np.zeros(stop - start)
    _combine(index, rows.first_stage, core[alpha:], start)
    for i in range(stop - start):
        predictors[i, -1] = index[i] + rows.offset
        for j in range(by_dose):
            k, spell = j // form.parts, rows.opening[start + i] - first
            predictors[i, hazards + j] = core[k * block + j % form.parts] + modified[k, spell]

    terms = people_terms(form, predictors, core[scalars:], rows.response, rows.event, nodes, start)
    total, weight = 0.0, rows.weight[start:]
    for i in range(stop - start):
        total += weight[i] * terms[i, -1]
    if not len(gradient):
        return total, predictors, terms

    d_risk, d_modified, at = np.zeros((form.causes, spells)), np.zeros((form.causes, spells)), 0
    for j in range(hazards):
        k = rows.cause[j]
        for s in range(bounds[j, start], bounds[j, stop]):
            row, spell = links[ROW, s] - start, links[SPELL, s] - first
            slope = weight[row] * terms[row, j] * rate[at]
            d_risk[k, spell] += slope * rise[at]
            d_modified[k, spell] += slope * rise[at] * sizes[MODIFIED, s]
            gradient[k * block + links[TERM, s]] += slope * rise[at] * sizes[DOSE, s]
            knot_gradient[links[TO, s]] += slope * (1 - sizes[TO_SHARE, s])
            knot_gradient[links[TO, s] + 1] += slope * sizes[TO_SHARE, s]
            knot_gradient[links[FROM, s]] -= slope * (1 - sizes[FROM_SHARE, s])
            knot_gradient[links[FROM, s] + 1] -= slope * sizes[FROM_SHARE, s]
            at += 1
    for i in range(stop - start):
        index[i] = weight[i] * terms[i, hazards + by_dose]
        for j in range(by_dose):
            k, slope = j // form.parts, weight[i] * terms[i, hazards + j]
            gradient[k * block + j % form.parts] += slope
            d_modified[k, rows.opening[start + i] - first] += slope
        for j in range(len(core) - scalars):
            gradient[scalars + j] += weight[i] * terms[i, hazards + by_dose + 1 + j]
    _project(gradient[alpha:], rows.first_stage, index, start)
    for k in range(form.causes):
        _project(gradient[k * block + covariates :], rows.covariates, d_risk[k], first)
        _project(gradient[k * block + modifiers :], rows.modifiers, d_modified[k], first)
    return total, predictors, terms
