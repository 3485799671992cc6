"""Any format's raw columns are turned into the frame that the user gets."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bayes_coxiv._errors import InputError
from bayes_coxiv.files.cells import ColumnCells, read_cells, survey
from bayes_coxiv.files.identifiers import read_identifiers
from bayes_coxiv.files.names import wanted_columns
from bayes_coxiv.files.numerals import MarkEvidence
from bayes_coxiv.files.options import Options
from bayes_coxiv.files.raw import Coded, RawTable, text_column
from bayes_coxiv.files.text import read_factor, trim
from bayes_coxiv.files.value_labels import read_coded

# pandas complains of a frame with many columns that lie apart in memory.
_MOST_SEPARATE_COLUMNS = 50


def build_frame(table: RawTable, options: Options, notes: list[str]) -> pd.DataFrame:
    """Name the columns, and read each as numbers, dates or labels."""
    names = wanted_columns(table.names, options)
    surveyed = _survey_columns(table, names, notes)
    marks = _proven_marks(table, names, list(surveyed.values()))
    evidence = MarkEvidence(given=options.decimal, proven=marks, delimiter=table.delimiter)

    columns: dict[str, pd.Series | np.ndarray] = {}
    for name, column in surveyed.items():
        if isinstance(column, ColumnCells):
            columns[name] = read_cells(name, column, evidence, table.typed, notes)
        elif isinstance(column, Coded):
            columns[name] = column.codes if options.keep_codes else read_coded(name, column, notes)
        elif isinstance(column.dtype, pd.CategoricalDtype):
            columns[name] = read_factor(name, column, notes)
        else:
            columns[name] = column
    frame = _assemble(columns)
    logical = {names[at] for at in table.logical if at in names}
    frame.attrs.update(_gather_attrs(columns, logical))
    return frame


def _survey_columns(table: RawTable, names: dict[int, str], notes: list[str]) -> dict[str, Any]:
    """Survey the wanted columns of text, and leave out those that are empty and unnamed."""
    headings = trim(text_column(table.names)).to_pylist()
    surveyed = {}
    for at, name in names.items():
        column = table.columns[at]
        if isinstance(column, pa.Array):
            identifiers = read_identifiers(column)
            column = survey(name, column, notes) if identifiers is None else identifiers
        is_empty = isinstance(column, ColumnCells) and column.text.null_count == len(column.text)
        if headings[at] or not is_empty:
            surveyed[name] = column
    return surveyed


def _proven_marks(table: RawTable, names: dict[int, str], columns: list[Any]) -> set[str]:
    """Return the decimal marks that the file's columns of numbers prove to be in use."""
    surveyed = [column for column in columns if isinstance(column, ColumnCells)]
    if any(cells.numerals.ambiguous.any() for cells in surveyed):
        # The columns that were not asked for may settle it.
        for at, column in enumerate(table.columns):
            if at not in names and isinstance(column, pa.Array):
                surveyed.append(survey("", column, []))
    marks = set(table.decimal_marks)
    for cells in surveyed:
        if cells.mostly_numbers:
            marks |= cells.numerals.marks
    return marks


def _assemble(columns: dict[str, pd.Series | np.ndarray]) -> pd.DataFrame:
    """Make a frame that the user can change, with as few copies as that allows."""
    if len({len(column) for column in columns.values()}) > 1:
        raise InputError("Its columns differ in length, so it is damaged. Save it again.")
    writable = {
        name: column.copy() if _is_read_only(column) else column for name, column in columns.items()
    }
    frame = pd.DataFrame(writable, copy=len(columns) > _MOST_SEPARATE_COLUMNS)
    if frame.empty:
        raise InputError("It has no rows of data under the column names.")
    return frame


def _is_read_only(column: pd.Series | np.ndarray) -> bool:
    """Say whether a column's memory is read-only at its root, as that lent by Arrow is."""
    if not isinstance(column.dtype, np.dtype):
        return False
    values = np.asarray(column)
    while isinstance(values.base, np.ndarray):
        values = values.base
    return not values.flags.writeable


def _gather_attrs(columns: dict[str, Any], logical: set[str]) -> dict[str, dict[str, Any]]:
    """Regroup the columns' `attrs` for the frame, by subject and then by column."""
    by_column = {name: getattr(column, "attrs", {}) for name, column in columns.items()}
    for name in logical & columns.keys():
        # A sheet's TRUE and FALSE reached the column as 1 and 0.
        spellings = by_column[name].get("spellings", {})
        truths = {"TRUE": spellings.get("1", "1"), "FALSE": spellings.get("0", "0")}
        by_column[name]["spellings"] = truths | spellings
    by_subject = {}
    for subject in ("unreadable", "value_labels", "spellings"):
        found = {name: attrs[subject] for name, attrs in by_column.items() if attrs.get(subject)}
        if found:
            by_subject[subject] = found
    return by_subject
