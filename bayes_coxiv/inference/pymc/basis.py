"""Hold the draws of a term as (coefficients) @ (a few columns), and never as draws × people."""

import numpy as np

from bayes_coxiv._errors import InputError

TOLERANCE = 1e-8
"""The most by which any value may be missed, as a share of 1 + the largest in size."""
_MOST_COLUMNS = 500
_MOST_CELLS = 100_000_000


class Basis:
    """Orthonormal columns that grow, by Gram–Schmidt, until they span every draw that is added.

    A term that is linear in k parameters needs k columns. A smooth one needs only a few more.
    """

    def __init__(self, name: str, length: int) -> None:
        self.name = name
        self._columns = np.empty((0, length))
        self._coefficients: list[np.ndarray] = []

    def add(self, draws: np.ndarray) -> None:
        """Take in a few draws, one to a row."""
        if not np.isfinite(draws).all():
            raise InputError(
                f"{self.name} is missing or infinite at some of these draws, so they cannot be "
                "from this model. Pass the model that was sampled."
            )
        limit = TOLERANCE * (1 + np.abs(draws).max(axis=1))
        missed = draws - (draws @ self._columns.T) @ self._columns
        while np.any(excess := np.maximum(np.abs(missed).max(axis=1) - limit, 0)):
            column = self._grow(missed[np.argmax(excess)])
            missed -= np.outer(missed @ column, column)
        self._coefficients.append(draws @ self._columns.T)

    def _grow(self, direction: np.ndarray) -> np.ndarray:
        count, length = self._columns.shape
        if count >= min(_MOST_COLUMNS, _MOST_CELLS // length):
            raise InputError(
                f"{self.name} varies among people in more than {count:,} independent ways, which "
                "is too many to hold without keeping every draw for every person. Use fewer "
                "groups or basis functions. For a term of each person's own, free sigma instead."
            )
        # Rounding leaves a small remainder short of orthogonal, and a second pass mends that.
        column = direction - (self._columns @ direction) @ self._columns
        column /= np.linalg.norm(column)
        self._columns = np.vstack([self._columns, column])
        return column

    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        """The (draws, k) coefficients and the (k, length) columns, whose mean square is 1.

        A term that is always 0 gets a constant column, so that the fit still shows that it has one.
        """
        count, length = self._columns.shape
        columns = self._columns * np.sqrt(length) if count else np.ones((1, length))
        padded = [
            np.pad(some, ((0, 0), (0, len(columns) - some.shape[1]))) for some in self._coefficients
        ]
        return np.concatenate(padded) / np.sqrt(length), columns
