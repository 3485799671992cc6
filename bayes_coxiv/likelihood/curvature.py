"""Carry each row's second derivatives in its predictors over to the parameters.

The baseline is taken by its cumulative values at the knots. A row touches few of those, and
without interval censoring or effect breaks only neighbours, so that block is tridiagonal.
"""

from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple

import numpy as np

from bayes_coxiv.likelihood import person
from bayes_coxiv.likelihood.compiling import compiled
from bayes_coxiv.likelihood.parameters import Parameters
from bayes_coxiv.likelihood.rows import Rows
from bayes_coxiv.likelihood.sweep import Details


class Jacobian(NamedTuple):
    """A predictor's derivatives, row by row: in a block of the core, and in some knots."""

    block: slice
    dense: np.ndarray
    knot: np.ndarray | None = None
    share: np.ndarray | None = None
    periods: tuple[tuple[np.ndarray, np.ndarray], ...] = ()
    """For a cumulative hazard, each period's covariates and its part of the hazard."""


def hazard_covariates(
    rows: Rows, chunk: slice, dose: np.ndarray | float, period: np.ndarray | int
) -> np.ndarray:
    """x_t of each row, under a dose and in a period."""
    periods = np.arange(rows.knot.shape[1])[:, None]
    dose = np.broadcast_to(dose, rows.treatment[chunk].shape)
    modified = rows.modifiers[:, chunk] * (dose - rows.untreated)
    return np.concatenate([(periods == period) * dose, rows.covariates[:, chunk], modified])


def slope_in_dose(rows: Rows, chunk: slice) -> np.ndarray:
    """What one unit of dose adds to x_t."""
    return hazard_covariates(rows, chunk, 1.0, 0) - hazard_covariates(rows, chunk, 0.0, 0)


def assumed_dose(rows: Rows, predictor: int, chunk: slice) -> np.ndarray | float:
    """The dose under which a cumulative hazard is taken."""
    return rows.treatment[chunk] if np.isnan(rows.dose[predictor]) else rows.dose[predictor]


def jacobian(
    predictor: int,
    rows: Rows,
    chunk: slice,
    where: Parameters,
    core: np.ndarray,
    cumulative: np.ndarray,
) -> Jacobian:
    """The derivatives of one predictor."""
    count = chunk.stop - chunk.start
    if predictor > person.INDEX:
        position = list(where.scalars)[predictor - person.INDEX - 1]
        return Jacobian(slice(position, position + 1), np.ones((1, count)))
    if predictor == person.INDEX:
        return Jacobian(where.alpha, rows.first_stage[:, chunk])
    if (stretch := rows.stretch[predictor]) == person.PER_DOSE:
        return Jacobian(where.beta, slope_in_dose(rows, chunk))
    dose = assumed_dose(rows, predictor, chunk)
    knot, share = rows.knot[stretch, ..., chunk], rows.share[stretch, ..., chunk]
    shares, periods = [], []
    for period in range(len(knot)):
        covariates = hazard_covariates(rows, chunk, dose, period)
        shares.append(share[period] * np.exp(np.minimum(core[where.beta] @ covariates, 650)))
        periods.append((covariates, (shares[-1] * cumulative[knot[period]]).sum(axis=0)))
    dense = reduce(np.add, (covariates * hazard for covariates, hazard in periods))
    knot = np.ascontiguousarray(knot.reshape(-1, count))
    return Jacobian(where.beta, dense, knot, np.concatenate(shares), tuple(periods))


@compiled
def _add_border(
    border: np.ndarray, offset: int, knot: np.ndarray, share: np.ndarray, dense: np.ndarray
) -> None:
    for term in range(len(knot)):
        for i in range(knot.shape[1]):
            scale = share[term, i]
            if scale != 0.0:
                target = border[knot[term, i], offset:]
                for j in range(len(dense)):
                    target[j] += scale * dense[j, i]


@compiled
def _add_pairs(
    knots: np.ndarray,
    knot: np.ndarray,
    share: np.ndarray,
    other_knot: np.ndarray,
    other_share: np.ndarray,
    weight: np.ndarray,
) -> None:
    """Add to a square matrix, or to its diagonal if `knots` has one row."""
    for term in range(len(knot)):
        for other in range(len(other_knot)):
            for i in range(knot.shape[1]):
                row = knot[term, i] if len(knots) > 1 else np.uint32(0)
                knots[row, other_knot[other, i]] += (
                    weight[i] * share[term, i] * other_share[other, i]
                )


@dataclass
class Curvature:
    """One chunk's Hessian: the core block, and the additions that touch the baseline.

    Those are kept for the caller's thread, since Breslow's blocks are too large to copy.
    """

    core: np.ndarray
    borders: list[tuple[int, np.ndarray, np.ndarray, np.ndarray]] = field(default_factory=list)
    pairs: list[tuple[np.ndarray, ...]] = field(default_factory=list)

    def add_to(self, core: np.ndarray, border: np.ndarray, knots: np.ndarray) -> None:
        """Add the three blocks to the totals."""
        core += self.core
        for arguments in self.borders:
            _add_border(border, *arguments)
        for pair in self.pairs:
            _add_pairs(knots, *pair)


def chunk_curvature(
    jacobians: list[Jacobian], details: Details, weight: np.ndarray, core_size: int
) -> Curvature:
    """Σ J'hJ, plus each cumulative hazard's slope times its own second derivatives."""
    result = Curvature(np.zeros((core_size, core_size)))
    second = details.curvature * weight
    for k, left in enumerate(jacobians):
        for j, right in enumerate(jacobians):
            # One difference serves both orders, which keeps the matrix exactly symmetric.
            mixed = second[min(k, j), max(k, j)]
            if (j < k and left.knot is None) or not mixed.any():
                continue
            weighted = right.dense * mixed
            if j >= k:
                block = left.dense @ weighted.T
                result.core[left.block, right.block] += block
                if j > k:
                    result.core[right.block, left.block] += block.T
            if left.knot is not None and left.share is not None:
                result.borders.append((right.block.start, left.knot, left.share, weighted))
                if right.knot is not None and right.share is not None:
                    result.pairs.append((left.knot, left.share, right.knot, right.share, mixed))
        if left.knot is not None and left.share is not None:
            slope = details.values[details.varied[k]] * weight
            terms = len(left.knot) // len(left.periods)
            for period, (covariates, hazard) in enumerate(left.periods):
                weighted, own = covariates * slope, slice(period * terms, (period + 1) * terms)
                result.core[left.block, left.block] += (covariates * hazard) @ weighted.T
                result.borders.append((0, left.knot[own], left.share[own], weighted))
    return result
