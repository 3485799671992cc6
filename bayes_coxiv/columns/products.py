"""Cross-products of columns, in a form that lets other threads run meanwhile."""

import numpy as np

from bayes_coxiv._threads import sum_by_chunk

_MOST_HELD = 500
"""NumPy's `@` holds the GIL unless its result has more entries than this. `dot` never holds it."""
_FEWEST_COLUMNS = 4
"""With fewer on one side, a product takes no longer than the copy that `dot` needs."""


def cross_products(left: np.ndarray, right: np.ndarray | None = None) -> np.ndarray:
    """`left @ right.T`, for columns that are stored one to a row. By default `right` is `left`."""
    if right is None:
        right = left = np.ascontiguousarray(left)
    if len(left) * len(right) > _MOST_HELD or min(len(left), len(right)) < _FEWEST_COLUMNS:
        return left @ right.T
    return np.dot(np.ascontiguousarray(left), np.ascontiguousarray(right).T)


def weighted_squares(columns: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Σ weight × x xᵀ, for weights that are not negative."""

    def of_some(rows: slice) -> np.ndarray:
        # A matrix times itself takes half the work, so each is given the root of the weights.
        return cross_products(columns[:, rows] * np.sqrt(weight[rows]))

    if not len(weight):
        return np.zeros((len(columns), len(columns)))
    return sum_by_chunk(of_some, len(weight), columns=len(columns))
