"""Any table as CSV and as JSON."""

import csv
import json
import math
from typing import Any

import pandas as pd

_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")
"""A spreadsheet runs a cell that starts with one of these. The last four are full-width forms."""


def table_files(tables: dict[str, pd.DataFrame]) -> dict[str, bytes]:
    """Each table as CSV and as JSON, by the name of its file."""
    files: dict[str, bytes] = {}
    for name, table in tables.items():
        files |= {f"{name}.csv": as_csv(table), f"{name}.json": as_json(table)}
    return files


def as_csv(table: pd.DataFrame) -> bytes:
    """The table as CSV, with an apostrophe before any text that a spreadsheet would run."""
    table = table.map(_escape_formula).rename(columns=_escape_formula)
    # Quoted, text stays one cell even in a spreadsheet that splits at semicolons.
    text = table.to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    return text.encode(errors="backslashreplace")


def _escape_formula(cell: Any) -> Any:
    """The cell, with a leading apostrophe if a spreadsheet would take it for a formula."""
    if not isinstance(cell, str):
        return cell
    if cell.lstrip().startswith(_FORMULA_STARTS) or cell.startswith(("\t", "\r")):
        return f"'{cell}"
    return cell


def as_json(table: pd.DataFrame) -> bytes:
    """The table as a JSON list of rows. JSON has neither NaN nor infinity, so both are null."""
    rows = [
        {column: _finite_or_none(cell) for column, cell in row.items()}
        for row in table.to_dict("records")
    ]
    text = json.dumps(rows, indent=1, allow_nan=False, ensure_ascii=False)
    return f"{text}\n".encode(errors="backslashreplace")


def _finite_or_none(cell: Any) -> Any:
    """The cell, or None if it is NaN or infinite."""
    if isinstance(cell, float) and not math.isfinite(cell):
        return None
    return cell
