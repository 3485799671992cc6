"""The observed information, in blocks, and Newton's equations solved through them.

The baseline is eliminated first. For Breslow's baseline that is a tridiagonal solve, so a Newton
step and the standard errors of the nonparametric MLE cost O(n).
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.linalg import lapack

from bayes_coxiv.design.intervals import Grid
from bayes_coxiv.likelihood.recurrences import solve_in_jumps, sum_later_knots
from bayes_coxiv.model.predictors import at_knots

_MANY_SIDES = 20
_MOST_ITERATIONS = 300
_WIDE = 50
_LARGEST_INFLATION = 1e8


def later_sums(grid: Grid, by_knot: np.ndarray, *, in_place: bool = False) -> np.ndarray:
    """For each interval, the sum over the knots of its stratum that come after it."""
    columns = np.ascontiguousarray(by_knot.reshape(len(by_knot), -1), dtype=float)
    # The sums run backwards, so in place each lands on a row that has been read already.
    result = columns[-grid.size :] if in_place else np.empty((grid.size, columns.shape[1]))
    sum_later_knots(columns, grid.right_knot, result)
    return result.reshape(grid.size, *by_knot.shape[1:])


@dataclass(frozen=True, eq=False)
class Elimination:
    """The information with the baseline profiled out."""

    schur: np.ndarray
    """The information about the core."""
    response: np.ndarray
    """(intervals, core): minus the change in the best baseline per unit of each core parameter."""
    solve: Callable[[np.ndarray], np.ndarray]
    """Applies the inverse of the baseline's block to columns."""
    exact: bool
    """False if that block had to be damped to make it positive definite."""
    _inverses: dict[bytes, tuple[np.ndarray, bool]] = field(default_factory=dict, init=False)

    def inverse(self, moving: np.ndarray) -> tuple[np.ndarray, bool]:
        """The `positive_inverse` of the block of `schur` that is marked, and 0 elsewhere."""
        key = moving.tobytes()
        if key not in self._inverses:
            covariance = np.zeros(self.schur.shape)
            definite = True
            if moving.any():
                block = np.ix_(moving, moving)
                covariance[block], definite = positive_inverse(self.schur[block])
            covariance.flags.writeable = False
            self._inverses[key] = covariance, definite
        return self._inverses[key]


@dataclass(frozen=True)
class Information:
    """Minus the Hessian in θ."""

    core: np.ndarray
    border: np.ndarray
    """(intervals, core)."""
    knots: Any
    """Minus the Hessian in the cumulative hazards at the knots; for Breslow, its diagonal, or
    where rows join knots that are far apart a sparse matrix."""
    diagonal: np.ndarray
    """What the baseline's block has beyond `knots`, since θ holds logarithms."""
    mass: np.ndarray
    grid: Grid

    @classmethod
    def of_matrix(cls, matrix: np.ndarray, grid: Grid) -> "Information":
        """A dense matrix, all of it taken as the core."""
        return cls(matrix, matrix[:0], matrix[:0], matrix[0, :0], matrix[0, :0], grid)

    def _baseline_block(self) -> np.ndarray:
        block = later_sums(self.grid, later_sums(self.grid, self.knots).T)
        return block * np.outer(self.mass, self.mass) + np.diag(self.diagonal)

    def dense(self) -> np.ndarray:
        """The whole matrix, for a piecewise baseline."""
        return np.block([[self.core, self.border.T], [self.border, self._baseline_block()]])

    def eliminate(self, free: np.ndarray) -> Elimination:
        """Profile out the baseline intervals that are marked `free`."""
        if not free.any():
            return Elimination(self.core, np.zeros_like(self.border), np.zeros_like, True)
        if not isinstance(self.knots, np.ndarray):
            factor: Callable[..., Any] = self._iterative_solver
        elif self.grid.jumps:
            factor = self._tridiagonal_solver
        else:
            factor = self._dense_solver
        for damping in (0.0, *np.geomspace(1e-4, 1e12, 17)):
            with np.errstate(all="ignore"):  # a separated fit drives some hazards to extremes
                solve = factor(free, damping * (np.abs(self.diagonal) + 1e-3))
                response = None if solve is None else solve(self.border)
            if solve is not None and response is not None and np.isfinite(response.sum()):
                return Elimination(
                    self.core - self.border.T @ response, response, solve, not damping
                )
        raise np.linalg.LinAlgError("The baseline's information is not finite.")

    def _dense_solver(
        self, free: np.ndarray, damping: np.ndarray
    ) -> Callable[[np.ndarray], np.ndarray] | None:
        block = (self._baseline_block() + np.diag(damping)) * np.outer(free, free) + np.diag(~free)
        factor, failed = lapack.dpotrf(block)
        if failed:
            return None

        def solve(right: np.ndarray) -> np.ndarray:
            if right.shape[1] > _MANY_SIDES * len(free):  # a product is quicker, and frees the GIL
                inverse = solve(np.eye(len(free)))
                return inverse @ right
            return lapack.dpotrs(factor, right * free[:, None])[0]

        return solve

    def _iterative_solver(
        self, free: np.ndarray, damping: np.ndarray
    ) -> Callable[[np.ndarray], np.ndarray]:
        """Conjugate gradients, on all columns at once. NaN if the block is not positive definite.

        The block is its diagonal less what U hides, so a few dozen steps do at any size.
        """
        mass, diagonal = (self.mass * free)[:, None], ((self.diagonal + damping) * free)[:, None]
        scale = free[:, None] / np.maximum(np.abs(diagonal), 1e-8)

        def solve(right: np.ndarray) -> np.ndarray:
            rest, result = right * free[:, None], np.zeros(right.shape)
            direction = rest * scale
            size = start = np.einsum("jk,jk->k", rest, direction)
            for _ in range(_MOST_ITERATIONS):
                if np.all(size <= 1e-18 * start):
                    break
                image = later_sums(self.grid, self.knots @ at_knots(self.grid, mass * direction))
                image = mass * image + diagonal * direction
                bend = np.einsum("jk,jk->k", direction, image)
                if not np.all(bend >= 0):
                    return result + np.nan
                length = size / np.maximum(bend, 1e-300)
                result += length * direction
                rest -= length * image
                before, size = size, np.einsum("jk,jk->k", rest, rest * scale)
                direction = rest * scale + size / np.maximum(before, 1e-300) * direction
            return result

        return solve

    def _tridiagonal_solver(
        self, free: np.ndarray, damping: np.ndarray
    ) -> Callable[[np.ndarray], np.ndarray] | None:
        """Solve in the cumulative hazards, where a jump is a difference of neighbours."""
        inverse = free / np.where(free, self.mass, 1.0)
        stiffness = np.where(free, (self.diagonal + damping) * inverse**2, 1.0)
        joined = (np.diff(self.grid.stratum) == 0).astype(float)
        diagonal = stiffness + self.knots[0, self.grid.right_knot] * free
        diagonal[:-1] += stiffness[1:] * joined
        # LAPACK's wrapper needs two equations at least, so an idle one is appended.
        pivots, below, failed = lapack.dpttrf(
            np.append(diagonal, 1.0), np.append(-stiffness[1:] * joined, 0.0)
        )

        def solve(right: np.ndarray) -> np.ndarray:
            result = np.array(right, dtype=float, order="C")
            solve_in_jumps(pivots, below, joined, inverse, result)
            return result

        return None if failed else solve


def positive_inverse(matrix: np.ndarray) -> tuple[np.ndarray, bool]:
    """The inverse, and True; or if that is not positive definite, a stand-in that is, and False.

    The stand-in reverses the directions of wrong curvature, so that Newton's step still climbs.
    """
    scale = 1 / np.sqrt(np.maximum(np.abs(np.diag(matrix)), 1e-200))
    scales = np.outer(scale, scale)
    inverse = _well_conditioned_inverse(matrix * scales)
    if inverse is not None:
        return inverse * scales, True
    values, vectors = np.linalg.eigh(matrix * scales)
    vectors = vectors * scale[:, None]
    return (vectors / np.maximum(np.abs(values), 1e-13)) @ vectors.T, bool(np.all(values > -1e-12))


def _well_conditioned_inverse(correlations: np.ndarray) -> np.ndarray | None:
    """The inverse of a wide matrix by Cholesky's method, which is quicker, if that is safe."""
    if len(correlations) < _WIDE:
        return None
    factor, failed = lapack.dpotrf(correlations, lower=True)
    if failed:
        return None
    triangle, failed = lapack.dpotri(factor, lower=True)
    if failed or not np.diag(triangle).max() < _LARGEST_INFLATION:
        return None
    return triangle + np.tril(triangle, -1).T
