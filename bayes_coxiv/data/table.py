"""Find the columns that a formula names, in a pandas, Polars or Arrow table."""

import difflib
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError
from bayes_coxiv.data.limits import MAX_ROWS


def column_names(data: Any) -> list[Any]:
    """The table's column names, or an error if it is no table."""
    if isinstance(data, pd.DataFrame):
        return list(data.columns)
    if all(hasattr(data, name) for name in ("to_pandas", "select", "schema")):
        return list(data.column_names if hasattr(data, "column_names") else data.columns)
    raise InputError(
        f"The data must be a pandas or Polars DataFrame or an Arrow table, not "
        f"{type(data).__name__}. For a file, use bayes_coxiv.read_table(path); for a lazy "
        "frame, collect it first."
    )


def _plain(name: Any) -> str:
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def find_column(name: str, names: Sequence[Any]) -> Any:
    """The column called `name`; failing that, the only one that differs in case or spacing."""
    matches = [column for column in names if str(column) == name]
    matches = matches or [column for column in names if _plain(column) == _plain(name)]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise InputError(
            f"The data have {len(matches)} columns that {name!r} could mean "
            f"({', '.join(map(repr, matches[:5]))}). Rename all but one."
        )
    spellings = {_plain(column): column for column in names}
    nearest = difflib.get_close_matches(_plain(name)[:100], spellings, n=1, cutoff=0.5)
    hint = f"Did you mean {spellings[nearest[0]]!r}? " if nearest else ""
    listed = ", ".join(repr(column) for column in names[:12]) + (", ..." if names[12:] else "")
    raise InputError(f"The data have no column {name!r}. {hint}The columns are: {listed}.")


def select(data: Any, wanted: Iterable[str]) -> pd.DataFrame:
    """The wanted columns under the names asked for. Blank text counts as missing.

    `attrs["codes"]` maps the codes of a labelled Stata or SPSS column to its labels.
    """
    names = column_names(data)
    if not 0 < len(data) <= MAX_ROWS:
        raise InputError(
            f"The data have {len(data):,} rows; there must be some, and the limit is {MAX_ROWS:,}."
        )
    found = {name: find_column(name, names) for name in wanted}
    for column in found.values():
        # `read_table` leaves an ambiguous column as text, which must not turn into categories.
        reason = getattr(data, "attrs", {}).get("unreadable", {}).get(column)
        if reason and data[column].dtype.kind == "O":
            raise InputError(reason)
    if not isinstance(data, pd.DataFrame):
        data = _to_pandas(data.select(list(dict.fromkeys(found.values()))))
    usable = data.index.is_unique and not isinstance(data.index, pd.MultiIndex)
    index = data.index if usable else pd.RangeIndex(len(data))
    columns = {name: _tidy(data[column].set_axis(index), name) for name, column in found.items()}
    frame, labelled = (
        pd.DataFrame(columns, index=index, copy=False),
        data.attrs.get("value_labels", {}),
    )
    frame.attrs = {"codes": {name: labelled[c] for name, c in found.items() if c in labelled}}
    return frame


def _to_pandas(table: Any) -> pd.DataFrame:
    if hasattr(table, "column_names"):  # Arrow would turn a column back into pandas' index
        return table.to_pandas(ignore_metadata=True)
    frame = table.to_pandas()
    for name, kind in table.schema.items():
        # Polars lists these as it met them, so the reference level would follow the row order.
        if str(kind).startswith("Categorical"):
            frame[name] = frame[name].cat.reorder_categories(sorted(frame[name].cat.categories))
    return frame


def _tidy(column: pd.Series, name: str) -> pd.Series:
    if isinstance(column.dtype, pd.ArrowDtype):
        import pyarrow

        column = pyarrow.chunked_array(pyarrow.array(column)).to_pandas().set_axis(column.index)
    if column.dtype.kind == "f":
        # A nullable float can hold NaN beside NA, and only NA would count as missing.
        return pd.Series(column.to_numpy(float, na_value=np.nan), index=column.index, copy=False)
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.CategoricalDtype):
        return column
    try:
        blank = [cell for cell in column.unique() if isinstance(cell, str) and not cell.strip()]
    except TypeError:
        raise InputError(
            f"Column {name!r} holds lists or other containers. Each cell must be one value."
        ) from None
    return column.mask(column.isin(blank)) if blank else column


def describe_rows(index: pd.Index, bad: np.ndarray) -> str:
    """As in "2 rows (index 4, 17)"."""
    count = int(np.sum(bad))
    shown = ", ".join(str(label) for label in index[np.flatnonzero(bad)[:5]])
    return f"{count:,} row{'s' * (count != 1)} (index {shown}{', ...' * (count > 5)})"


def complete_rows(
    frame: pd.DataFrame, *, drop: bool, optional: Collection[str] = (), advice: str
) -> np.ndarray:
    """Which rows have every value. Unless `drop`, a missing value is an error."""
    gaps = {name: frame[name].isna().to_numpy() for name in frame if name not in optional}
    gaps = {name: gap for name, gap in gaps.items() if gap.any()}
    complete = np.ones(len(frame), dtype=bool)
    for gap in gaps.values():
        complete &= ~gap
    if gaps and not (drop and complete.any()):
        found = "; ".join(
            f"{name!r} in {describe_rows(frame.index, gap)}" for name, gap in list(gaps.items())[:8]
        )
        way_out = advice if complete.any() else "No row is complete: leave such a column out."
        raise InputError(f"There are missing values: {found}. {way_out}")
    return complete
