"""The derivatives of each row's predictors in the parameters, for the information and the scores.

The baseline is taken by its cumulative values at the knots, of which a row touches few.
"""

from typing import NamedTuple

import numpy as np

from bayes_coxiv.compiling.decorators import compiled
from bayes_coxiv.model.segments import DesignMatrices, LinearTerm, Segments

_LARGEST_EXPONENT = 650


class HazardParts(NamedTuple):
    """The segments of a cumulative hazard, which give its second derivatives."""

    columns: np.ndarray
    """(coefficients, segments)."""
    hazard: np.ndarray
    knot: np.ndarray
    share: np.ndarray
    """Like `knot`, (terms, segments): a segment's `hazard` is Σ share × Λ0[knot]."""
    row: np.ndarray | slice
    """Each segment's row in the chunk."""


class Jacobian(NamedTuple):
    """One predictor's derivatives, with the rows of a chunk on the last axis."""

    block: slice
    """The parameters of the core on which it depends."""
    dense: np.ndarray
    """The derivatives in those."""
    knot: np.ndarray | None = None
    share: np.ndarray | None = None
    """Like `knot`, (terms, rows): a cumulative hazard's derivative in Λ0[knot]."""
    parts: HazardParts | None = None


def jacobian(
    rows: DesignMatrices, number: int, chunk: slice, core: np.ndarray, cumulative: np.ndarray
) -> Jacobian:
    """The Jacobian of one of an integrator's inputs (see `Batch`), given by its number."""
    hazards, linear_terms = rows.hazards, rows.linear_terms
    if number < len(hazards):
        return _of_hazard(rows, hazards[number], chunk, core, cumulative)
    number -= len(hazards)
    if number < len(linear_terms):
        return Jacobian(*_joined((linear_terms[number], chunk)))
    number -= len(linear_terms)
    # The scalars are the last parameters of the core, and follow the index's coefficients.
    position = first_scalar(rows) + number
    return Jacobian(slice(position, position + 1), np.ones((1, chunk.stop - chunk.start)))


def first_scalar(rows: DesignMatrices) -> int:
    """The position in θ that follows every coefficient."""
    terms = [*rows.covariate_terms, *rows.event_dose_terms, rows.index_term]
    return sum(len(term.positions) for term in terms)


def event_columns(rows: DesignMatrices, chunk: slice) -> tuple[np.ndarray, np.ndarray]:
    """(β, rows) of x_t at each exact event, and each row's offset there. Both are 0 with none."""
    last_spell = rows.first_spell[1:][chunk] - 1
    columns = []
    offset = np.zeros(len(last_spell))
    for event, covariates, dose in zip(
        rows.event[:, chunk], rows.covariate_terms, rows.event_dose_terms, strict=True
    ):
        columns.append(event * _joined((covariates, last_spell), (dose, chunk))[1])
        offset += event * (covariates.offset[last_spell] + dose.offset[chunk])
    return np.concatenate(columns), offset


def _joined(*parts: tuple[LinearTerm, np.ndarray | slice]) -> tuple[slice, np.ndarray]:
    """The span of θ that some terms read, and the chosen values of their columns in its order."""
    positions = [position for term, _ in parts for position in term.positions.tolist()]
    block = slice(min(positions), max(positions) + 1)
    matrices = [term.columns[:, chosen] for term, chosen in parts]
    if len(parts) == 1 and positions == list(range(block.start, block.stop)):
        return block, matrices[0]
    columns = np.zeros((block.stop - block.start, matrices[0].shape[1]))
    for (term, _), matrix in zip(parts, matrices, strict=True):
        columns[term.positions - block.start] = matrix
    return block, columns


def _of_hazard(
    rows: DesignMatrices, segments: Segments, chunk: slice, core: np.ndarray, cumulative: np.ndarray
) -> Jacobian:
    """H = Σ exp(x_t'β + offset) Σ share × Λ0[knot], so that ∂H/∂β = Σ x_t × each segment's part."""
    span = slice(segments.first_segment[chunk.start], segments.first_segment[chunk.stop])
    spell = span if segments.one_per_row else segments.spell[span]
    covariates, dose = rows.covariate_terms[segments.cause], segments.dose_term
    block, columns = _joined((covariates, spell), (dose, span))
    log_ratio = core[block] @ columns + covariates.offset[spell] + dose.offset[span]
    knot, share = segments.knot_shares(span)
    share *= np.exp(np.minimum(log_ratio, _LARGEST_EXPONENT))
    hazard = (share * cumulative[knot]).sum(axis=0)
    if segments.one_per_row:
        parts = HazardParts(columns, hazard, knot, share, slice(None))
        return Jacobian(block, columns * hazard, knot, share, parts)

    row = segments.row[span].astype(np.int64) - chunk.start
    first_segment = segments.first_segment[chunk.start : chunk.stop + 1] - span.start
    count = chunk.stop - chunk.start
    most_knots = min(len(knot) * np.diff(first_segment).max(), len(cumulative))
    dense = np.zeros((len(columns), count))
    row_knot = np.zeros((most_knots, count), dtype=np.uint32)
    row_share = np.zeros((most_knots, count))
    used = _sum_by_row(first_segment, columns, hazard, knot, share, dense, row_knot, row_share)
    parts = HazardParts(columns, hazard, knot, share, row)
    return Jacobian(block, dense, row_knot[:used], row_share[:used], parts)


@compiled
def _sum_by_row(
    first_segment: np.ndarray,
    columns: np.ndarray,
    hazard: np.ndarray,
    knot: np.ndarray,
    share: np.ndarray,
    dense: np.ndarray,
    row_knot: np.ndarray,
    row_share: np.ndarray,
) -> int:
    """Add up each row's segments into the last three arrays. Return the most knots of any row."""
    most = 0
    for row in range(len(first_segment) - 1):
        listed = 0
        for s in range(first_segment[row], first_segment[row + 1]):
            for j in range(len(columns)):
                dense[j, row] += columns[j, s] * hazard[s]
            for term in range(len(knot)):
                if share[term, s] == 0.0:
                    continue
                place = listed - 1
                while place >= 0 and row_knot[place, row] != knot[term, s]:
                    place -= 1
                if place < 0:
                    place = listed
                    row_knot[place, row] = knot[term, s]
                    listed += 1
                row_share[place, row] += share[term, s]
        if listed > most:
            most = listed
    return most
