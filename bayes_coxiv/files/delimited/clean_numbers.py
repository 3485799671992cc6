"""Arrow converts numbers as a program writes them, many columns in one call.

Each function takes columns of equal length, whose cells are bytes with gaps as nulls.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bayes_coxiv.files.cells import LARGEST_EXACT_FLOAT
from bayes_coxiv.files.delimited.clean_cells import NotCleanError, require
from bayes_coxiv.files.numerals import has_decimal_point

_ZERO, _POINT = b"0."


class Points(NamedTuple):
    """For each column, these say whether it holds a point, and one that is surely decimal."""

    present: np.ndarray
    decimal: np.ndarray

    @property
    def ambiguous(self) -> np.ndarray:
        """The columns whose only points are as in 1.234, which may be a thousand."""
        return self.present & ~self.decimal


def convert(columns: list[pa.Array]) -> np.ndarray:
    """Return the numbers, with one row for each column and NaN for a gap."""
    cells = pa.concat_arrays(columns)
    _require_no_leading_zeros(cells)
    values = pc.cast(cells, pa.float64()).to_numpy(zero_copy_only=False)
    # This leaves out infinities, other spellings of NaN, and identifiers that a float would round.
    ordinary = np.count_nonzero(np.abs(values) < LARGEST_EXACT_FLOAT)
    require(ordinary + cells.null_count == len(cells))
    return np.asarray(values).reshape(len(columns), -1)


def find_points(columns: list[pa.Array]) -> Points:
    """Find the points in columns of numbers."""
    none = np.zeros(len(columns), bool)
    if not columns:
        return Points(present=none, decimal=none)
    cells = pa.concat_arrays(columns)
    if _POINT not in _bytes_of(cells):
        return Points(present=none, decimal=none)

    def in_each_column(found: pa.Array) -> np.ndarray:
        return np.asarray(found.fill_null(False)).reshape(len(columns), -1).any(axis=1)

    return Points(
        present=in_each_column(pc.match_substring(cells, ".")),
        decimal=in_each_column(has_decimal_point(cells)),
    )


def are_numbers(columns: list[pa.Array]) -> np.ndarray:
    """Say which columns hold plain numbers. Halving finds a few others among thousands quickly."""
    try:
        convert(columns)
    except (NotCleanError, pa.ArrowInvalid):
        if len(columns) == 1:
            return np.array([False])
        half = len(columns) // 2
        return np.concatenate([are_numbers(columns[:half]), are_numbers(columns[half:])])
    return np.ones(len(columns), bool)


def _require_no_leading_zeros(cells: pa.Array) -> None:
    """Digits such as 007 may be a code, which is for the careful reader to judge."""
    _, offsets, _ = cells.buffers()
    bounds = np.frombuffer(offsets, np.int32, len(cells) + 1)
    text = _bytes_of(cells)
    if len(text) < 2:
        return
    starts = bounds[:-1]
    zero_then_no_point = (text[:-1] == _ZERO) & (text[1:] != _POINT)
    padded = zero_then_no_point.take(starts, mode="clip") & (np.diff(bounds) > 1)
    require(not padded.any())


def _bytes_of(cells: pa.Array) -> np.ndarray:
    """Return the bytes of freshly joined cells, end to end and without a copy."""
    _, _, content = cells.buffers()
    return np.frombuffer(content or b"", np.uint8)
