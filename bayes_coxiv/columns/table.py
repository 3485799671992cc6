"""Find the columns that a formula names, in a pandas, Polars or Arrow table."""

import difflib
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError
from bayes_coxiv.columns.labels import fold
from bayes_coxiv.columns.limits import MAX_ROWS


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


def find_column(name: str, names: Sequence[Any]) -> Any:
    """The column called `name`; failing that, the only one that differs in case or spacing."""
    matches = [column for column in names if str(column) == name]
    if not matches:
        matches = [column for column in names if fold(column) == fold(name)]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise InputError(
            f"The data have {len(matches)} columns that {name!r} could mean "
            f"({', '.join(map(repr, matches[:5]))}). Rename all but one."
        )
    spellings = {fold(column): column for column in names}
    nearest = difflib.get_close_matches(fold(name)[:100], spellings, n=1, cutoff=0.5)
    hint = f"Did you mean {spellings[nearest[0]]!r}? " if nearest else ""
    listed = ", ".join(repr(column) for column in names[:12])
    if len(names) > 12:
        listed += ", ..."
    raise InputError(f"The data have no column {name!r}. {hint}The columns are: {listed}.")


def has_column(data: Any, name: str) -> bool:
    """Whether the table has a column that `name` could mean."""
    return any(fold(column) == fold(name) for column in column_names(data))


def select(data: Any, wanted: Iterable[str], *, as_typed: bool = True) -> pd.DataFrame:
    """The wanted columns under the names asked for. Blank text counts as missing.

    `attrs["codes"]` maps the codes of a labelled Stata or SPSS column to its labels, and
    `attrs["spellings"]` a file's own spellings to the labels that reading gave them. `as_typed`
    reads a float32 as the decimal that it stands for.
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
        needed = list(dict.fromkeys(found.values()))
        # With no columns, a Polars table would lose its number of rows.
        data = _to_pandas(data.select(needed)) if needed else pd.DataFrame(index=range(len(data)))
    usable = data.index.is_unique and not isinstance(data.index, pd.MultiIndex)
    index = data.index if usable else pd.RangeIndex(len(data))
    columns = {name: data[column].set_axis(index) for name, column in found.items()}
    columns = {name: _tidy(column, name, as_typed) for name, column in columns.items()}
    frame = pd.DataFrame(columns, index=index, copy=False)
    for key, source in (("codes", "value_labels"), ("spellings", "spellings")):
        known = data.attrs.get(source, {})
        frame.attrs[key] = {name: known[c] for name, c in found.items() if c in known}
    return frame


def raw_column(data: Any, name: Any) -> pd.Series:
    """The first column with exactly this name, unchecked."""
    at = column_names(data).index(name)
    if isinstance(data, pd.DataFrame):
        return data.iloc[:, at]
    return _to_pandas(data.select([at if hasattr(data, "column_names") else name])).iloc[:, 0]


def _whole_type(kind: Any) -> Any:
    """The nullable pandas type for an Arrow type of 64-bit integers, or None for any other.

    With a null, Arrow would make floats of these, and merge identifiers above 2**53.
    """
    return {"int64": pd.Int64Dtype(), "uint64": pd.UInt64Dtype()}.get(str(kind))


def _to_pandas(table: Any) -> pd.DataFrame:
    if hasattr(table, "column_names"):  # Arrow would turn a column back into pandas' index
        return table.to_pandas(ignore_metadata=True, types_mapper=_whole_type)
    frame = table.to_pandas(types_mapper=_whole_type)
    for name, kind in table.schema.items():
        # Polars lists these as it met them, so the reference level would follow the row order.
        if str(kind).startswith("Categorical"):
            frame[name] = frame[name].cat.reorder_categories(sorted(frame[name].cat.categories))
    return frame


def _widen(values: Any, as_typed: bool) -> np.ndarray:
    """Floats in float64. A float32 6.1 is below 6.1 unless it is rounded back to its digits."""
    # A nullable float can hold NaN beside NA, and only NA would count as missing.
    wide = values.to_numpy(float, na_value=np.nan)
    kind = getattr(values.dtype, "numpy_dtype", getattr(values.dtype, "subtype", values.dtype))
    if not as_typed or kind.itemsize >= 8:
        return wide
    whole = wide == np.round(wide)
    if whole.all():
        return wide
    narrow = wide.astype(kind)
    digits = np.finfo(kind).precision
    with np.errstate(all="ignore"):
        unit = 10.0 ** (digits - 1 - np.floor(np.log10(np.abs(wide))))
        for scale in (10 * unit, unit):
            typed = np.round(narrow * scale) / scale
            wide = np.where((typed.astype(kind) == narrow) & ~whole, typed, wide)
    return wide


def _tidy(column: pd.Series, name: str, as_typed: bool) -> pd.Series:
    """The column without Arrow's types, with its floats in float64 and its blank text missing."""
    if isinstance(column.dtype, pd.ArrowDtype):
        import pyarrow

        cells = pyarrow.chunked_array(pyarrow.array(column))
        column = cells.to_pandas(types_mapper=_whole_type).set_axis(column.index)
    if column.dtype.kind == "f":
        return pd.Series(_widen(column, as_typed), index=column.index, copy=False)
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.cat.categories
        if levels.dtype.kind == "f":
            return column.cat.rename_categories(_widen(levels, as_typed))
        return column
    if column.dtype.kind != "O":
        return column
    try:
        blank = [cell for cell in column.unique() if isinstance(cell, str) and not cell.strip()]
    except TypeError:
        raise InputError(
            f"Column {name!r} holds lists or other containers. Each cell must be one value."
        ) from None
    return column.mask(column.isin(blank)) if blank else column


def blanks_as_no(frame: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """The frame with 0 in the blank cells of these columns."""
    frame = frame.copy(deep=False)
    for name in set(names) & set(frame):
        column = frame[name]
        if column.dtype.kind in "iuf":
            frame[name] = column.fillna(0)
        else:
            frame[name] = column.astype(object).mask(column.isna(), "0")
    return frame


def describe_positions(position: np.ndarray, bad: np.ndarray) -> str:
    """Describe rows by position, since warnings are saved and an index may identify people."""
    return describe_rows(pd.Index(position), bad, "position")


def describe_rows(index: pd.Index, bad: np.ndarray, word: str = "index") -> str:
    """Count the bad rows and name the first few, as in "2 rows (index 4, 17)"."""
    count = int(np.sum(bad))
    shown = ", ".join(str(label) for label in index[np.flatnonzero(bad)[:5]])
    if count > 5:
        shown += ", ..."
    return f"{count:,} {'row' if count == 1 else 'rows'} ({word} {shown})"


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


def refuse_rows(index: pd.Index, bad: np.ndarray, problem: str, way_out: str) -> None:
    """Raise `InputError` if any row is bad."""
    if bad.any():
        raise InputError(f"{problem} in {describe_rows(index, bad)}. {way_out}")
