"""From any format's raw columns to the frame that the user gets."""

import unicodedata
from collections import Counter
from typing import Any

import pandas as pd
import pyarrow as pa

from bayes_coxiv._errors import InputError
from bayes_coxiv.data.files.cells import Cells, read_cells, survey
from bayes_coxiv.data.files.numerals import Evidence
from bayes_coxiv.data.files.options import Options, spell
from bayes_coxiv.data.files.raw import Coded, RawTable, text_column
from bayes_coxiv.data.files.text import read_factor, trim
from bayes_coxiv.data.files.value_labels import read_coded


def build_frame(table: RawTable, options: Options, notes: list[str]) -> pd.DataFrame:
    """Name the columns, and read each as numbers, dates or labels."""
    pending: dict[str, Any] = {}
    headings = trim(text_column(table.names)).to_pylist()
    names = _unique_names(headings, options.rename_duplicates)
    for heading, name, raw in zip(headings, names, table.columns, strict=True):
        column = survey(name, raw, notes) if isinstance(raw, pa.Array) else raw
        if heading or not (isinstance(column, Cells) and column.text.null_count == len(raw)):
            pending[name] = column
    numeric = [c for c in pending.values() if isinstance(c, Cells) and c.mostly_numbers]
    proven = {mark for column in numeric for mark in column.numerals.marks}
    evidence = Evidence(options.decimal, proven, table.delimiter)

    columns: dict[str, pd.Series] = {}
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
    frame = pd.DataFrame(columns, copy=True)
    if frame.empty:
        raise InputError("It has no rows of data under the column names.")
    about = {name: column.attrs for name, column in columns.items()}
    for name in {names[at] for at in table.logical if at < len(names)} & columns.keys():
        own = about[name].get("spellings", {})
        about[name]["spellings"] = {"TRUE": own.get("1", "1"), "FALSE": own.get("0", "0"), **own}
    for key in ("unreadable", "value_labels", "spellings"):
        if kept := {name: attrs[key] for name, attrs in about.items() if attrs.get(key)}:
            frame.attrs[key] = kept
    return frame


def _unique_names(headings: list[str], rename: bool) -> list[str]:
    # A keyboard types é as one character; some programs save it as two.
    headings = [unicodedata.normalize("NFC", heading) for heading in headings]
    counts = Counter(headings)
    repeated = [name for name, count in counts.items() if name and count > 1]
    if repeated and not rename:
        name = repeated[0]
        places = [str(at) for at, heading in enumerate(headings, 1) if heading == name]
        raise InputError(
            f"Columns {' and '.join(places[:5])} have the same name, {name!r}. Rename one, or give "
            f"{spell('rename_duplicates', True)} to read them as '{name}_1', '{name}_2'."
        )
    taken, names = set(headings), []
    seen: Counter[str] = Counter()
    for at, name in enumerate(headings, 1):
        if not name or counts[name] > 1:
            seen[name] += 1
            name = f"{name}_{seen[name]}" if name else f"column_{at}"
            while name in taken:
                name += "_"
            taken.add(name)
        names.append(name)
    return names
