"""Carry each row's second derivatives in its predictors over to the parameters.

The baseline is taken by its cumulative values at the knots. A row touches few of those, and
without interval censoring or effect breaks only neighbours, so that block is tridiagonal.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayes_coxiv.columns.products import cross_products
from bayes_coxiv.compiling.decorators import compiled
from bayes_coxiv.compiling.vector_math import dot
from bayes_coxiv.likelihood.jacobian import Jacobian

_WIDE = 40
_LONG_RUN = 16


@compiled
def _add_border(
    border: np.ndarray, offset: int, knot: np.ndarray, share: np.ndarray, dense: np.ndarray
) -> None:
    """Add each row's `share` × `dense` to its knot's row of `border`, from column `offset` on.

    Neighbours mostly share their knots, so a long run of them is summed column by column.
    """
    count = knot.shape[1]
    for term in range(len(knot)):
        start = 0
        while start < count:
            stop = start + 1
            while stop < count and knot[term, stop] == knot[term, start]:
                stop += 1
            target = border[knot[term, start], offset:]
            if stop - start >= _LONG_RUN:
                for j in range(len(dense)):
                    target[j] += dot(share[term, start:], dense[j, start:], stop - start)
            else:
                for i in range(start, stop):
                    if share[term, i] != 0.0:
                        for j in range(len(dense)):
                            target[j] += share[term, i] * dense[j, i]
            start = stop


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
    site_borders: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = field(default_factory=list)
    """Single entries of the border, as their knots, their positions in θ and their values."""


class Hessian:
    """The sum of the chunks' `Curvature`, in three blocks: the core, the border and the knots.

    For Breslow's baseline the last is only its diagonal, or sparse if rows join distant knots.
    """

    def __init__(self, size: int, knots: int, breslow: bool, joins_distant_knots: bool) -> None:
        self.core = np.zeros((size, size))
        self.border = np.zeros((knots, size))
        self._is_sparse = breslow and joins_distant_knots
        self._dense = np.zeros((1 if breslow else knots, knots))
        self._sparse: list[Any] = []

    def add(self, curvature: Curvature) -> None:
        """Add one chunk's part."""
        self.core += curvature.core
        for arguments in curvature.borders:
            _add_border(self.border, *arguments)
        for knot, position, values in curvature.site_borders:
            np.add.at(self.border, (knot, position), values)
        for pair in curvature.pairs:
            if self._is_sparse:
                self._sparse.append(_sparse_pairs(len(self.border), *pair))
            else:
                _add_pairs(self._dense, *pair)

    def pairs(self) -> Any:
        """The block in pairs of knots."""
        if not self._is_sparse:
            return self._dense
        from scipy.sparse import csr_array

        nothing = np.zeros(0, np.int32)
        values = np.concatenate([nothing, *(part.data for part in self._sparse)])
        rows = np.concatenate([nothing, *(part.row for part in self._sparse)])
        columns = np.concatenate([nothing, *(part.col for part in self._sparse)])
        return csr_array((values, (rows, columns)), (len(self.border), len(self.border)))


def _sparse_pairs(
    size: int,
    knot: np.ndarray,
    share: np.ndarray,
    other_knot: np.ndarray,
    other_share: np.ndarray,
    weight: np.ndarray,
) -> Any:
    """What `_add_pairs` adds, as a sparse matrix."""
    from scipy.sparse import csr_array

    def by_row(knot: np.ndarray, share: np.ndarray) -> Any:
        term, row = np.nonzero(share)
        return csr_array((share[term, row], (row, knot[term, row])), (share.shape[1], size))

    return (by_row(knot, share * weight).T @ by_row(other_knot, other_share)).tocoo()


def chunk_curvature(
    jacobians: list[Jacobian], slopes: np.ndarray, second: np.ndarray, core_size: int
) -> Curvature:
    """Σ J'hJ, plus each cumulative hazard's slope times its own second derivatives.

    `slopes` and `second` are those in these predictors, with the rows' weights in them.
    """
    result = Curvature(np.zeros((core_size, core_size)))
    for k, left in enumerate(jacobians):
        _add_own(result, left, slopes[k], second[k, k])
        for j, right in enumerate(jacobians):
            # One difference serves both orders, which keeps the matrix exactly symmetric.
            mixed = second[min(k, j), max(k, j)]
            if j == k or (j < k and left.knot is None) or not mixed.any():
                continue
            weighted = right.dense * mixed
            if j > k:
                block = cross_products(left.dense, weighted)
                result.core[left.block, right.block] += block
                result.core[right.block, left.block] += block.T
            _add_knots(result, left, right, weighted, mixed)
    return result


def _add_own(result: Curvature, own: Jacobian, slope: np.ndarray, second: np.ndarray) -> None:
    """Add the terms in which one predictor stands alone."""
    part = own.parts
    if part is not None and isinstance(part.row, slice):
        # With one segment to a row, both terms have the same columns.
        by_log_hazard = slope + second * part.hazard
        result.core[own.block, own.block] += _squares(part.columns, by_log_hazard * part.hazard)
        _add_knots(result, own, own, part.columns * by_log_hazard, second)
        return
    result.core[own.block, own.block] += _squares(own.dense, second)
    if own.knot is not None:
        _add_knots(result, own, own, own.dense * second, second)
    if part is not None:
        by_segment = slope[part.row]
        result.core[own.block, own.block] += _squares(part.columns, by_segment * part.hazard)
        result.borders.append((own.block.start, part.knot, part.share, part.columns * by_segment))


def _add_knots(
    result: Curvature, left: Jacobian, right: Jacobian, weighted: np.ndarray, mixed: np.ndarray
) -> None:
    """Add the terms in which `left` moves with the baseline, if it does."""
    if left.knot is None or left.share is None:
        return
    result.borders.append((right.block.start, left.knot, left.share, weighted))
    if right.knot is not None and right.share is not None:
        result.pairs.append((left.knot, left.share, right.knot, right.share, mixed))


def _squares(columns: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Σ weight × x x'. Most weights are negative, and a matrix times itself is half the work."""
    if len(columns) < _WIDE:
        return cross_products(columns * weight, columns)
    root = columns * np.sqrt(np.maximum(-weight, 0))
    rising = np.flatnonzero(weight > 0)
    rest = columns[:, rising]
    return (rest * weight[rising]) @ rest.T - root @ root.T
