"""Parameters to predictors over the segments, and slopes back to the gradient."""

import numpy as np

from bayes_coxiv.likelihood.compiling import compiled, inlined, lean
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
from bayes_coxiv.likelihood.workspace import BLOCK, copy

_ONE = np.uint64(1)  # an index that cannot be negative needs no check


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


@lean
def _rates(
    rows: Segments,
    effects: np.ndarray,
    risk: np.ndarray,
    modified: np.ndarray,
    cumulative: np.ndarray,
    first: int,
    begin: int,
    rate: np.ndarray,
    rise: np.ndarray,
) -> None:
    """exp(x_t'β) and the baseline's rise, for segments from `begin` and spells from `first`."""
    links, sizes = rows.links[:, begin:], rows.sizes[:, begin:]
    for s in range(len(rate)):
        spell, left, right = np.uint64(links[SPELL, s] - first), links[FROM, s], links[TO, s]
        rate[s] = (
            risk[spell]
            + effects[links[TERM, s]] * sizes[DOSE, s]
            + modified[spell] * sizes[MODIFIED, s]
        )
        ended = sizes[TO_SHARE, s] * (cumulative[right + _ONE] - cumulative[right])
        begun = sizes[FROM_SHARE, s] * (cumulative[left + _ONE] - cumulative[left])
        rise[s] = cumulative[right] - cumulative[left] + ended - begun
    for s in range(len(rate)):
        rate[s] = exp(rate[s])


@lean
def _scatter(
    gradient: np.ndarray, knots: np.ndarray, shares: np.ndarray, slopes: np.ndarray, sign: float
) -> None:
    """Neighbours mostly share their knots, so sum each run before touching memory."""
    current, whole, later = np.uint32(0), 0.0, 0.0
    for s in range(len(slopes) + 1):
        if s == len(slopes) or knots[s] != current:
            gradient[current] += sign * (whole - later)
            gradient[current + _ONE] += sign * later
            if s == len(slopes):
                break
            current, whole, later = knots[s], 0.0, 0.0
        whole, later = whole + slopes[s], later + slopes[s] * shares[s]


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
    hazards, blocks = len(rows.cause), (stop - start) // BLOCK
    scalars = len(core) - 1 - 2 * form.causes - max(form.levels - 2, 0)
    alpha = scalars - len(rows.first_stage)
    size = alpha // form.causes
    modifiers = size - len(rows.modifiers)
    covariates = modifiers - len(rows.covariates)
    index = hazards + (0 if form.levels else form.entering * form.parts)
    first = rows.opening[start]
    spells = (rows.opening[stop] if stop < len(rows.opening) else rows.covariates.shape[1]) - first

    risk, modified = np.zeros((form.causes, spells)), np.zeros((form.causes, spells))
    for k in range(form.causes):
        _combine(risk[k], rows.covariates, core[k * size + covariates :], first)
        _combine(modified[k], rows.modifiers, core[k * size + modifiers :], first)
    marks = np.zeros(hazards + 1, dtype=np.int64)
    for j in range(hazards):
        marks[j + 1] = marks[j] + rows.bounds[j, stop] - rows.bounds[j, start]
    rates, rises, by_row = np.empty(marks[-1]), np.empty(marks[-1]), np.empty(stop - start)
    predictors = np.empty((blocks, index + 1, BLOCK))
    for j in range(index + 1):
        by_row[:] = rows.offset if j == index else 0.0
        if j < hazards:
            k, begin = rows.cause[j], rows.bounds[j, start]
            rate, rise, row = (
                rates[marks[j] : marks[j + 1]],
                rises[marks[j] : marks[j + 1]],
                rows.links[ROW, begin:],
            )
            _rates(
                rows, core[k * size :], risk[k], modified[k], cumulative, first, begin, rate, rise
            )
            for s in range(len(rate)):
                by_row[np.uint64(row[s] - start)] += rate[s] * rise[s]
        elif j < index:
            k, period = divmod(j - hazards, form.parts)
            for i in range(stop - start):
                by_row[i] = core[k * size + period] + modified[k, rows.opening[start + i] - first]
        else:
            _combine(by_row, rows.first_stage, core[alpha:], start)
        for block in range(blocks):
            copy(predictors[block, j], by_row[block * BLOCK :])

    terms = people_terms(form, predictors, core[scalars:], rows.response, rows.event, nodes, start)
    total = 0.0
    for block in range(blocks):
        weight = rows.weight[start + block * BLOCK :]
        total += dot(weight, terms[block, -1], BLOCK)
        for j in range(len(core) - scalars if len(gradient) else 0):
            gradient[scalars + j] += dot(weight, terms[block, index + 1 + j], BLOCK)
    if not len(gradient):
        return total, predictors, terms

    risk[:], modified[:] = 0.0, 0.0  # from here, the slopes in them
    for j in range(index + 1):
        for block in range(blocks):
            weight, slope, target = (
                rows.weight[start + block * BLOCK :],
                terms[block, j],
                by_row[block * BLOCK :],
            )
            for i in range(BLOCK):
                target[i] = weight[i] * slope[i]
        if j < hazards:
            k, begin = rows.cause[j], rows.bounds[j, start]
            rate, rise = rates[marks[j] : marks[j + 1]], rises[marks[j] : marks[j + 1]]
            links, sizes, effects = (
                rows.links[:, begin:],
                rows.sizes[:, begin:],
                gradient[k * size :],
            )
            for s in range(len(rate)):
                rate[s] *= by_row[np.uint64(links[ROW, s] - start)]
                spell, slope = np.uint64(links[SPELL, s] - first), rate[s] * rise[s]
                risk[k, spell] += slope
                modified[k, spell] += slope * sizes[MODIFIED, s]
                effects[links[TERM, s]] += slope * sizes[DOSE, s]
            _scatter(knot_gradient, rows.links[TO, begin:], rows.sizes[TO_SHARE, begin:], rate, 1.0)
            _scatter(
                knot_gradient, rows.links[FROM, begin:], rows.sizes[FROM_SHARE, begin:], rate, -1.0
            )
        elif j < index:
            k, period = divmod(j - hazards, form.parts)
            for i in range(stop - start):
                gradient[k * size + period] += by_row[i]
                modified[k, rows.opening[start + i] - first] += by_row[i]
        else:
            _project(gradient[alpha:], rows.first_stage, by_row, start)
    for k in range(form.causes):
        _project(gradient[k * size + covariates :], rows.covariates, risk[k], first)
        _project(gradient[k * size + modifiers :], rows.modifiers, modified[k], first)
    return total, predictors, terms
