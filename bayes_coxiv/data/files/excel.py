"""Workbooks, through calamine: a sheet's cells as rows of text, read like any other grid."""

import datetime
import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import lru_cache
from itertools import islice
from typing import Any

from bayes_coxiv.data.files.grid import read_grid
from bayes_coxiv.data.files.options import Options, spell
from bayes_coxiv.data.files.raw import RawTable
from bayes_coxiv.data.files.sheet_xml import inspect_sheet
from bayes_coxiv.data.files.sizes import check_range

_ISO_DURATION = re.compile(r"(-?)PT(\d+)H(\d+)M([\d.]+)S")


def read(content: bytes, options: Options, notes: list[str]) -> RawTable:
    """Read one sheet. A formula gives the value that was last computed, and an error none."""
    import python_calamine as calamine

    # calamine lays out all of an OpenDocument workbook on opening it, so the XML is seen first.
    inspect_sheet(content, None)
    book = calamine.load_workbook(io.BytesIO(content))

    @lru_cache(maxsize=1)
    def load(name: str) -> tuple[Any, list[str]]:
        doubts = inspect_sheet(content, name)
        sheet = book.get_sheet_by_name(name)
        last_row, last_column = sheet.end or (0, 0)
        check_range(name, (last_row + 1) * (last_column + 1), len(content))
        return sheet, doubts

    def rows(name: str, logical: set[int]) -> Iterator[list[str]]:
        sheet = load(name)[0]
        cells = sheet.iter_rows()
        if b"opendocument" in content[:200]:
            cells = (list(map(_in_days, row)) for row in cells)
        if sheet.start is not None:
            yield from _as_text(cells, sheet.start[1], logical)

    sheets = [s for s in book.sheets_metadata if s.typ == calamine.SheetTypeEnum.WorkSheet]
    shown = [s.name for s in sheets if s.visible == calamine.SheetVisibleEnum.Visible]
    visible = {name: rows(name, set()) for name in shown}
    chosen = _choose([sheet.name for sheet in sheets], visible, options, notes)
    notes.extend(load(chosen)[1])
    logical: set[int] = set()
    table = read_grid(rows(chosen, logical), options, notes, delimited=False)
    return replace(table, logical=frozenset(logical))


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


def _as_text(rows: Iterable[list[Any]], margin: int, logical: set[int]) -> Iterator[list[str]]:
    """calamine leaves out the empty columns on the left, and pads each row on the right."""
    for row in rows:
        while row and row[-1] == "":
            row.pop()
        logical.update(at for at, value in enumerate(row, margin) if type(value) is bool)
        yield [""] * margin + [_write(value) for value in row] if row else []


def _in_days(value: Any) -> Any:
    """OpenDocument's durations arrive as a time of day, or from 24 hours up as ISO text."""
    if isinstance(value, datetime.time):
        return datetime.datetime.combine(datetime.date.min, value) - datetime.datetime.min
    if isinstance(value, str) and (found := _ISO_DURATION.fullmatch(value)):
        hours, minutes, seconds = (float(found[1] + part) for part in found.groups()[1:])
        return datetime.timedelta(hours=hours, minutes=minutes, seconds=seconds)
    return value


def _write(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        value = value / datetime.timedelta(days=1)
    if isinstance(value, bool):
        return str(int(value))
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        # A true 1.234 is written 1.2340, which cannot be taken for a thousand.
        return text + "0" if text[-4:-3] == "." else text
    return f"{value} 00:00:00" if type(value) is datetime.date else str(value)
