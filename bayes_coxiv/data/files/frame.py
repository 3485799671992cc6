"""From any format's raw columns to the frame that the user gets."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bayes_coxiv._errors import InputError
from bayes_coxiv.data.files.cells import Cells, read_cells, survey
from bayes_coxiv.data.files.identifiers import read_identifiers
from bayes_coxiv.data.files.names import wanted_columns
from bayes_coxiv.data.files.numerals import Evidence
from bayes_coxiv.data.files.options import Options
from bayes_coxiv.data.files.raw import Coded, RawTable, text_column
from bayes_coxiv.data.files.text import read_factor, trim
from bayes_coxiv.data.files.value_labels import read_coded


def build_frame(table: RawTable, options: Options, notes: list[str]) -> pd.DataFrame:
    """Name the columns, and read each as numbers, dates or labels."""
    pending: dict[str, Any] = {}
    names, headings = wanted_columns(table.names, options), trim(text_column(table.names)).to_pylist()
    for at, name in names.items():
        raw = table.columns[at]
        column = read_identifiers(raw) if isinstance(raw, pa.Array) else raw
        column = survey(name, raw, notes) if column is None else column
        if headings[at] or not (isinstance(column, Cells) and column.text.null_count == len(raw)):
            pending[name] = column
    surveyed = [column for column in pending.values() if isinstance(column, Cells)]
    if any(column.numerals.ambiguous.any() for column in surveyed):  # the others may settle that
        others = (raw for at, raw in enumerate(table.columns) if at not in names)
        surveyed += [survey("", raw, []) for raw in others if isinstance(raw, pa.Array)]
    proven = {
        mark for column in surveyed if column.mostly_numbers for mark in column.numerals.marks
    }
    proven |= table.decimal_marks
    evidence = Evidence(options.decimal, proven, table.delimiter)

    columns: dict[str, pd.Series | np.ndarray] = {}
    for name, column in pending.items():
        if isinstance(column, Cells):
            columns[name] = read_cells(name, column, evidence, table.typed, notes)
        elif isinstance(column, Coded):
            columns[name] = column.codes if options.keep_codes else read_coded(name, column, notes)
        elif isinstance(column.dtype, pd.CategoricalDtype):
            columns[name] = read_factor(name, column, notes)
        else:
            columns[name] = column
    if len({len(column) for column in columns.values()}) > 1:
        raise InputError("Its columns differ in length, so it is damaged. Save it again.")
    # Arrow lends its memory read-only, and pandas complains of many columns that lie apart.
    lent = {
        n
        for n, c in columns.items()
        if isinstance(c.dtype, np.dtype) and not _is_own(np.asarray(c))
    }
    frame = pd.DataFrame(
        {name: c.copy() if name in lent else c for name, c in columns.items()},
        copy=len(columns) > 50,
    )
    if frame.empty:
        raise InputError("It has no rows of data under the column names.")
    about = {name: getattr(column, "attrs", {}) for name, column in columns.items()}
    for name in {names[at] for at in table.logical if at in names} & columns.keys():
        own = about[name].get("spellings", {})
        about[name]["spellings"] = {"TRUE": own.get("1", "1"), "FALSE": own.get("0", "0"), **own}
    for key in ("unreadable", "value_labels", "spellings"):
        if kept := {name: attrs[key] for name, attrs in about.items() if attrs.get(key)}:
            frame.attrs[key] = kept
    return frame


def _is_own(values: np.ndarray) -> bool:
    while isinstance(values.base, np.ndarray):
        values = values.base
    return bool(values.flags.writeable)
