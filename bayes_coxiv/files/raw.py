"""Each format's reader hands over these records, before names, numbers and labels are tidied."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa


@dataclass(frozen=True)
class Coded:
    """These are numbers with value labels, as Stata, SPSS and R's haven keep them."""

    codes: pd.Series
    labels: dict[float, str]


@dataclass(frozen=True)
class RawTable:
    """This holds columns by position. An Arrow array is text to be read; any other has its type."""

    names: list[str]
    columns: list[Any]
    """A column that was not asked for may be None."""
    delimiter: str | None = None
    """This is set for delimited text, where it hints at the decimal mark."""
    typed: bool = True
    """Whether the file itself says which columns are text."""
    logical: frozenset[int] = frozenset()
    """The columns in which a sheet's TRUE and FALSE were written as 1 and 0."""
    decimal_marks: frozenset[str] = frozenset()
    """The decimal marks of any columns that were read as numbers already."""


def text_column(cells: Any) -> pa.Array:
    """Make an Arrow array from strings and `None`, of the type that has no 2 GB ceiling."""
    return pa.array(cells, pa.large_string(), from_pandas=True)


def logical_column(values: np.ndarray, gaps: np.ndarray) -> pd.Series:
    """Make a column of True and False, in pandas' nullable type if it has gaps."""
    if not gaps.any():
        return pd.Series(values)
    # `astype` would change the process's warning filters for a moment, which threads can make last.
    return pd.Series(pd.arrays.BooleanArray(values, gaps, copy=True))
