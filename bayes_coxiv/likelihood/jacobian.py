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


class SiteSlope(NamedTuple):
    """A predictor depends on one site's effect alone, so that derivative is kept apart."""

    position: np.ndarray
    """For each row, where in θ its site's effect is."""
    slope: np.ndarray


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
    site: SiteSlope | None = None


def jacobian(
    rows: DesignMatrices, number: int, chunk: slice, core: np.ndarray, cumulative: np.ndarray
) -> Jacobian:
    """The Jacobian of one of an integrator's inputs (see `Batch`), given by its number."""
    hazards, linear_terms = rows.hazards, rows.linear_terms
    if number < len(hazards):
        return _of_hazard(rows, hazards[number], chunk, core, cumulative)
    number -= len(hazards)
    if number < len(linear_terms):
        return _of_linear_term(linear_terms[number], chunk)
    position = rows.first_scalar + number - len(linear_terms)
    return Jacobian(slice(position, position + 1), np.ones((1, chunk.stop - chunk.start)))


def _of_linear_term(term: LinearTerm, chunk: slice) -> Jacobian:
    site = None
    if len(term.site):
        site = SiteSlope(term.site[chunk], np.ones(chunk.stop - chunk.start))
    return Jacobian(*_joined((term, chunk)), site=site)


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
    if len(covariates.site):
        log_ratio += core[covariates.site[spell]]
    knot, share = segments.knot_shares(span)
    share *= np.exp(np.minimum(log_ratio, _LARGEST_EXPONENT))
    hazard = (share * cumulative[knot]).sum(axis=0)
    if segments.one_per_row:
        parts = HazardParts(columns, hazard, knot, share, slice(None))
        site = _site_slope(rows, covariates, chunk, parts)
        return Jacobian(block, columns * hazard, knot, share, parts, site)

    row = segments.row[span].astype(np.int64) - chunk.start
    first_segment = segments.first_segment[chunk.start : chunk.stop + 1] - span.start
    count = chunk.stop - chunk.start
    most_knots = min(len(knot) * np.diff(first_segment).max(), len(cumulative))
    dense = np.zeros((len(columns), count))
    row_knot = np.zeros((most_knots, count), dtype=np.uint32)
    row_share = np.zeros((most_knots, count))
    used = _sum_by_row(first_segment, columns, hazard, knot, share, dense, row_knot, row_share)
    parts = HazardParts(columns, hazard, knot, share, row)
    site = _site_slope(rows, covariates, chunk, parts)
    return Jacobian(block, dense, row_knot[:used], row_share[:used], parts, site)


def _site_slope(
    rows: DesignMatrices, covariates: LinearTerm, chunk: slice, parts: HazardParts
) -> SiteSlope | None:
    """A site's effect multiplies the whole of a row's H, which is therefore its slope."""
    if not len(covariates.site):
        return None
    position = covariates.site[rows.first_spell[chunk]]
    if isinstance(parts.row, slice):
        return SiteSlope(position, parts.hazard)
    return SiteSlope(position, np.bincount(parts.row, parts.hazard, len(position)))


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
