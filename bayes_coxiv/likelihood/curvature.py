"""Carry each row's second derivatives in its predictors over to the parameters.

The baseline is taken by its cumulative values at the knots. A row touches few of those, and
without interval censoring or effect breaks only neighbours, so that block is tridiagonal.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from bayes_coxiv.likelihood.compiling import compiled


class Part(NamedTuple):
    """Terms of a cumulative hazard, each exp(x_t'β) × Σ share × the baseline at a knot."""

    covariates: np.ndarray
    hazard: np.ndarray
    knot: np.ndarray
    share: np.ndarray
    """With the first factor in it."""
    row: np.ndarray | slice


class Jacobian(NamedTuple):
    """A predictor's derivatives, row by row: in a block of the core, and in some knots."""

    block: slice
    dense: np.ndarray
    knot: np.ndarray | None = None
    share: np.ndarray | None = None
    parts: tuple[Part, ...] = ()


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

    def add_to(self, core: np.ndarray, border: np.ndarray, knots: Any) -> None:
        """Add the three blocks to the totals. `knots` may be a list of sparse matrices."""
        core += self.core
        for arguments in self.borders:
            _add_border(border, *arguments)
        for pair in self.pairs:
            if isinstance(knots, list):
                knots.append(_sparse_pairs(len(border), *pair))
            else:
                _add_pairs(knots, *pair)


def _sparse_pairs(size: int, *pair: np.ndarray) -> Any:
    from scipy.sparse import csr_array

    def by_row(knot: np.ndarray, share: np.ndarray) -> Any:
        term, row = np.nonzero(share)
        return csr_array((share[term, row], (row, knot[term, row])), (share.shape[1], size))

    return (by_row(pair[0], pair[1] * pair[4]).T @ by_row(*pair[2:4])).tocoo()


def chunk_curvature(
    jacobians: list[Jacobian], slopes: np.ndarray, second: np.ndarray, core_size: int
) -> Curvature:
    """Σ J'hJ, plus each cumulative hazard's slope times its own second derivatives.

    `slopes` and `second` are those in these predictors, with the rows' weights in them.
    """
    result = Curvature(np.zeros((core_size, core_size)))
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
        for part in left.parts:
            weighted = part.covariates * slopes[k, part.row]
            result.core[left.block, left.block] += (part.covariates * part.hazard) @ weighted.T
            result.borders.append((left.block.start, part.knot, part.share, weighted))
    return result
