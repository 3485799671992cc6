"""Sums of columns within groups of rows."""

import numpy as np

_SHORTEST_RUNS = 8
"""Runs of rows are summed whole if on average they are this long."""


class Groups:
    """Rows that each have a code from 0 to `count` − 1.

    Rows that are in order of their codes are summed run by run, which is quicker.
    """

    def __init__(self, codes: np.ndarray, count: int) -> None:
        self._codes = codes
        self.count = count
        self._starts = None
        if len(codes) and not np.any(codes[1:] < codes[:-1]):
            starts = np.append(0, np.flatnonzero(codes[1:] != codes[:-1]) + 1)
            if _SHORTEST_RUNS * len(starts) <= len(codes):
                self._starts = starts

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Each group's sum of one column, or of several that are stored one to a row."""
        sums = np.zeros((*values.shape[:-1], self.count))
        if self._starts is not None:
            by_run = np.add.reduceat(values, self._starts, axis=-1, dtype=float)
            sums[..., self._codes[self._starts]] = by_run
            return sums
        for column in np.ndindex(values.shape[:-1]):
            sums[column] = np.bincount(self._codes, values[column], self.count)
        return sums
