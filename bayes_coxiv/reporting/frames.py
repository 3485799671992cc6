"""Any DataFrame as a page of text cells, with every row and column."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError
from bayes_coxiv.analysis.by_arm.describe import DIFFERENCE, SHORT_HEADINGS, worded
from bayes_coxiv.results.display import Page, Summary, number

_MOST_DECIMALS = 6


def frame_page(frame: pd.DataFrame) -> Page:
    """The frame, with any title and notes that its `attrs` hold."""
    if frame.columns.empty:
        raise InputError("The DataFrame has no columns, so there is nothing to set in a table.")
    title = str(frame.attrs.get("title", ""))
    notes = frame.attrs.get("notes", [])
    if not pd.api.types.is_list_like(notes):
        notes = [notes]
    if isinstance(frame, Summary):
        frame = frame._shown()  # noqa: SLF001  (only the hazard's rows have hazard ratios)
    if _is_description(frame):
        cells, labels = _as_description(frame), 1
    else:
        cells = _as_it_stands(frame)
        labels = cells.shape[1] - frame.shape[1]
    return Page(title, (), cells, labels, [str(note) for note in notes])


def _groups(frame: pd.DataFrame) -> pd.Index:
    """A description's columns that are groups of people: those that have a count."""
    counts = frame[frame.index.get_level_values("statistic") == "count"]
    return frame.columns[counts.notna().any()]


def _is_description(frame: pd.DataFrame) -> bool:
    """Whether, after any edits, a journal's wording of `describe` would show all of it rightly."""
    if frame.index.names != ["characteristic", "statistic"] or frame.columns.nlevels > 1:
        return False
    if not (frame.index.is_unique and frame.columns.is_unique):
        return False
    statistics = frame.index.get_level_values("statistic")
    if not statistics.isin(["count", "total", "share", "mean", "sd"]).all():
        return False
    groups = _groups(frame)
    if groups.empty or DIFFERENCE in groups:
        return False
    if not all(kind == np.float64 for kind in frame[groups].dtypes):
        return False
    means = frame[statistics == "mean"].droplevel("statistic")
    sds = frame[statistics == "sd"].droplevel("statistic")
    if set(means.index) != set(sds.index) or sds.drop(columns=groups).notna().any(axis=None):
        return False
    shares = frame.loc[statistics == "share", groups]
    # The last group's SD sets the decimals, and a share above 1 is a percentage already.
    return bool(np.isfinite(sds[groups[-1]]).all()) and not (shares > 1).any(axis=None)


def _as_description(frame: pd.DataFrame) -> pd.DataFrame:
    """The groups in a journal's wording, and any other columns where the user put them."""
    groups = _groups(frame)
    wording = worded(frame[groups])
    rows = frame[frame.index.get_level_values("statistic") != "sd"]
    headings, columns = [""], [wording.iloc[:, 0].tolist()]
    for name in frame.columns:
        headings.append(SHORT_HEADINGS.get(name, str(name)))
        if name in groups:
            columns.append(wording.iloc[:, 1 + groups.tolist().index(name)].tolist())
        elif name in SHORT_HEADINGS and pd.api.types.is_float_dtype(rows[name]):
            columns.append(["" if pd.isna(gap) else f"{gap:.2f}" for gap in rows[name]])
        else:
            columns.append(_texts(rows[name]))
    return _table(headings, columns)


def _as_it_stands(frame: pd.DataFrame) -> pd.DataFrame:
    """The index, unless it only counts the rows, and then the columns."""
    index = frame.index
    headings, columns = [], []
    if index.names != [None] or not index.equals(pd.RangeIndex(len(index))):
        for level, name in enumerate(index.names):
            headings.append("" if name is None else str(name))
            columns.append(_texts(index.get_level_values(level)))
    for k, name in enumerate(frame.columns):
        levels = name if isinstance(name, tuple) else (name,)
        headings.append(", ".join(str(level) for level in levels if level != ""))
        columns.append(_texts(frame.iloc[:, k]))
    return _table(headings, columns)


def _table(headings: list[str], columns: list[list[str]]) -> pd.DataFrame:
    return pd.DataFrame(list(zip(*columns, strict=True)), columns=headings, dtype=object)


def _texts(column: pd.Series | pd.Index) -> list[str]:
    """A column's cells. Rounded numbers keep their decimals, and others get four digits."""
    cells = list(column)
    reals = [cell for cell in cells if isinstance(cell, float | np.floating) and np.isfinite(cell)]
    decimals = _decimals(np.array(reals, dtype=float))
    return [_text(cell, decimals) for cell in cells]


def _decimals(values: np.ndarray) -> int | None:
    """The decimals that these numbers were rounded to, or None if they were not."""
    for decimals in range(_MOST_DECIMALS + 1):
        if np.allclose(values.round(decimals), values, rtol=1e-13, atol=0):
            return decimals
    return None


def _text(cell: Any, decimals: int | None) -> str:
    if pd.api.types.is_scalar(cell) and pd.isna(cell):
        return ""
    if not isinstance(cell, float | np.floating):
        return str(cell)
    if decimals is None:
        return number(float(cell))
    return f"{cell:z.{decimals}f}"
