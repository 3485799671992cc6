"""Take from columns their strata's means."""

from collections.abc import Callable

import numpy as np

from bayes_coxiv.design.people import People

Pieces = Callable[[slice], np.ndarray]
"""Gives a new copy of some people's values, for columns that are too large to copy whole."""


class Strata:
    """The weighted means of columns, which are stored one to a row, within each stratum."""

    def __init__(self, people: People) -> None:
        self._stratum = people.stratum
        self._weight = people.weight
        self.sizes = np.bincount(people.stratum, people.weight)

    def _means(self, columns: np.ndarray) -> np.ndarray:
        """(columns, strata)."""
        if len(self.sizes) == 1:
            return (columns @ self._weight)[:, None] / self.sizes
        totals = [np.bincount(self._stratum, column * self._weight) for column in columns]
        return np.reshape(totals, (len(columns), len(self.sizes))) / self.sizes

    def _of_people(self, means: np.ndarray, rows: slice) -> np.ndarray:
        if len(self.sizes) == 1:
            return means
        return means.take(self._stratum[rows], axis=-1)

    def centre(self, columns: np.ndarray) -> np.ndarray:
        """Take the means from the columns in place, and return those."""
        for column, means in zip(columns, self._means(columns), strict=True):
            column -= self._of_people(means, slice(None))
        return columns

    def centred(self, columns: np.ndarray) -> Pieces:
        """The columns less their means, piece by piece."""
        means = self._means(columns)
        return lambda rows: columns[:, rows] - self._of_people(means, rows)
