"""Workbooks are read through calamine, and a sheet's cells become rows of text like a CSV's."""

import datetime
import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import lru_cache
from itertools import islice
from typing import Any, NamedTuple

from bayes_coxiv.files.formats.sheet_xml import inspect_sheet
from bayes_coxiv.files.grid import read_grid
from bayes_coxiv.files.options import Options, spell
from bayes_coxiv.files.raw import RawTable
from bayes_coxiv.files.sizes import check_range

_ISO_DURATION = re.compile(r"(?P<sign>-?)PT(?P<hours>\d+)H(?P<minutes>\d+)M(?P<seconds>[\d.]+)S")


class _LoadedSheet(NamedTuple):
    """This is calamine's sheet, with the warnings that its XML calls for."""

    sheet: Any
    doubts: list[str]


def read(content: bytes, options: Options, notes: list[str]) -> RawTable:
    """Read one sheet. A formula gives the value that was last computed, and an error none."""
    import python_calamine as calamine

    # calamine lays out all of an OpenDocument workbook on opening it, so the XML is seen first.
    inspect_sheet(content, None)
    book = calamine.load_workbook(io.BytesIO(content))

    @lru_cache(maxsize=1)
    def load(name: str) -> _LoadedSheet:
        doubts = inspect_sheet(content, name)
        sheet = book.get_sheet_by_name(name, load_merged_cells=False)
        last_row, last_column = sheet.end or (0, 0)
        check_range(name, (last_row + 1) * (last_column + 1), len(content))
        return _LoadedSheet(sheet, doubts)

    def rows(name: str, logical: set[int]) -> Iterator[list[str]]:
        sheet = load(name).sheet
        cells = sheet.iter_rows()
        if b"opendocument" in content[:200]:
            cells = (list(map(_as_duration, row)) for row in cells)
        if sheet.start is not None:
            _, first_column = sheet.start
            yield from _as_text(cells, first_column, logical)

    sheets = [s for s in book.sheets_metadata if s.typ == calamine.SheetTypeEnum.WorkSheet]
    shown = [s.name for s in sheets if s.visible == calamine.SheetVisibleEnum.Visible]
    visible = {name: rows(name, set()) for name in shown}
    chosen = _choose_sheet([sheet.name for sheet in sheets], visible, options, notes)
    notes.extend(load(chosen).doubts)
    logical: set[int] = set()
    table = read_grid(rows(chosen, logical), options, notes, delimited=False)
    return replace(table, logical=frozenset(logical))


def _choose_sheet(
    names: list[str], visible: dict[str, Iterator[list[str]]], options: Options, notes: list[str]
) -> str:
    """Return the sheet asked for, or else the only one that has rows with numbers."""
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
    """Say whether a row looks like data: it has several cells, and a number among them."""
    return sum(map(bool, row)) > 1 and any(re.fullmatch(r"-?[\d.,]+", cell) for cell in row)


def _as_text(rows: Iterable[list[Any]], margin: int, logical: set[int]) -> Iterator[list[str]]:
    """Write the cells as text, and add the columns that hold TRUE or FALSE to `logical`.

    calamine leaves out `margin` empty columns on the left, and pads each row on the right.
    """
    for row in rows:
        while row and row[-1] == "":
            row.pop()
        logical.update(at for at, value in enumerate(row, margin) if type(value) is bool)
        if row:
            yield [""] * margin + [_cell_text(value) for value in row]
        else:
            yield []


def _as_duration(value: Any) -> Any:
    """OpenDocument's durations arrive as a time of day, or from 24 hours up as ISO text."""
    if isinstance(value, datetime.time):
        return datetime.datetime.combine(datetime.date.min, value) - datetime.datetime.min
    if isinstance(value, str) and (found := _ISO_DURATION.fullmatch(value)):
        units = ("hours", "minutes", "seconds")
        return datetime.timedelta(**{unit: float(found["sign"] + found[unit]) for unit in units})
    return value


def _cell_text(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        value = value / datetime.timedelta(days=1)
    if isinstance(value, bool):
        return str(int(value))
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        if text[-4:-3] == ".":
            # A true 1.234 is written 1.2340, which cannot be taken for a thousand.
            return text + "0"
        return text
    if type(value) is datetime.date:
        return f"{value} 00:00:00"
    return str(value)
