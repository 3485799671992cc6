"""Excel workbooks: a sheet's cells as rows of text, which are then read like any other grid."""

import datetime
import io
import re
from collections.abc import Iterable, Iterator
from contextlib import closing
from itertools import islice
from typing import Any

from bayes_coxiv._errors import InputError
from bayes_coxiv.data.files.extras import require
from bayes_coxiv.data.files.grid import read_grid
from bayes_coxiv.data.files.options import Options, spell
from bayes_coxiv.data.files.raw import RawTable

_SHEET_ROWS = 2**20
_SPARSE_CELLS = 20_000_000


def read_xlsx(content: bytes, options: Options, notes: list[str]) -> RawTable:
    """Read an .xlsx or .xlsm workbook. A formula gives the value that Excel last computed."""
    openpyxl = require("openpyxl")
    book = openpyxl.load_workbook(
        io.BytesIO(content), read_only=True, data_only=True, keep_links=False
    )

    def rows(sheet: Any) -> Iterator[list[str]]:
        # Some programs record too small a range, which would cut the table short.
        sheet.reset_dimensions()
        return _as_text(sheet.iter_rows(values_only=True), len(content))

    with closing(book):
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        visible = {name: rows(s) for name, s in sheets.items() if s.sheet_state == "visible"}
        sheet = sheets[_choose(list(sheets), visible, options, notes)]
        return read_grid(rows(sheet), options, notes, delimited=False)


def read_xls(content: bytes, options: Options, notes: list[str]) -> RawTable:
    """Read an Excel 97-2003 workbook."""
    xlrd = require("xlrd")
    book = xlrd.open_workbook(
        file_contents=content,
        logfile=io.StringIO(),
        ragged_rows=True,
        encoding_override=options.encoding,
    )

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        # An error cell holds its error's number, which must not pass for data.
        return None if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    def rows(sheet: Any) -> Iterator[list[str]]:
        return _as_text(([value(cell) for cell in row] for row in sheet.get_rows()), len(content))

    visible = {sheet.name: rows(sheet) for sheet in book.sheets() if not sheet.visibility}
    sheet = book.sheet_by_name(_choose(book.sheet_names(), visible, options, notes))
    return read_grid(rows(sheet), options, notes, delimited=False)


def _choose(
    names: list[str], visible: dict[str, Iterator[list[str]]], options: Options, notes: list[str]
) -> str:
    """The sheet asked for, or the only one that is more than notes: it has rows with numbers."""
    if options.sheet is not None:
        return options.choose_sheet(names, [], "sheet")
    heads = {name: list(islice(filter(None, rows), 50)) for name, rows in visible.items()}
    filled = [name for name, head in heads.items() if head]
    tables = [name for name in filled if sum(map(_is_record, heads[name])) > 1]
    chosen = options.choose_sheet(names, tables or filled, "sheet")
    if others := [name for name in filled if name != chosen]:
        notes.append(
            f"Sheet {chosen!r} was read, as the only one with a table of numbers. "
            f"For another, give its name, as in {spell('sheet', others[0])}."
        )
    return chosen


def _is_record(row: list[str]) -> bool:
    return sum(map(bool, row)) > 1 and any(re.fullmatch(r"-?[\d.,]+", cell) for cell in row)


def _as_text(rows: Iterable[Any], file_size: int) -> Iterator[list[str]]:
    cells = 0
    for number, row in enumerate(rows, 1):
        # One cell in a far corner stands for billions of empty ones.
        cells += len(row)
        if number > _SHEET_ROWS or cells > max(_SPARSE_CELLS, 20 * file_size):
            raise InputError(
                "The sheet's range is past the limit, and nearly all empty. "
                "Copy the table to a new workbook."
            )
        text = ["" if value is None else _write(value) for value in row]
        yield text if any(text) else []


def _write(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        value = value / datetime.timedelta(days=1)
    if isinstance(value, bool):
        return str(int(value))
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        # A true 1.234 is written 1.2340, which cannot be taken for a thousand.
        return text + "0" if text[-4:-3] == "." else text
    return str(value)
