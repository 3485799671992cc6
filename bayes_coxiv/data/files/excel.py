"""Excel workbooks: a sheet's cells as rows of text, which are then read like any other grid."""

import datetime
import io
from collections.abc import Iterable, Iterator
from contextlib import closing
from typing import Any

from bayes_coxiv._errors import InputError
from bayes_coxiv.data.files.extras import require
from bayes_coxiv.data.files.grid import read_grid
from bayes_coxiv.data.files.options import Options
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
        usable = [
            name
            for name, sheet in sheets.items()
            if options.sheet is None and sheet.sheet_state == "visible" and any(rows(sheet))
        ]
        sheet = sheets[options.choose_sheet(list(sheets), usable, "sheet")]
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

    usable = [sheet.name for sheet in book.sheets() if sheet.nrows and not sheet.visibility]
    sheet = book.sheet_by_name(options.choose_sheet(book.sheet_names(), usable, "sheet"))
    rows = ([value(cell) for cell in row] for row in sheet.get_rows())
    return read_grid(_as_text(rows, len(content)), options, notes, delimited=False)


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
