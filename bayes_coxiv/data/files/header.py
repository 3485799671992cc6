"""Which of a sheet's first rows holds the column names."""

import re
from collections import Counter
from functools import cache

from bayes_coxiv._errors import InputError
from bayes_coxiv.data.files.options import spell
from bayes_coxiv.data.files.text import MISSING, MISSING_AMONG_NUMBERS, MISSING_MARKS

_NOT_WORDS = MISSING | MISSING_AMONG_NUMBERS
_NUMBER = re.compile(r"[-+−<>$€£]{0,2}[.,]?\d[\d.,'’\s]*(?:[eE][-+]?\d+)?\s?[%€]?")


def find_header(rows: dict[int, list[str]], given: int | None, notes: list[str]) -> tuple[int, int]:
    """The numbers of the header's row and of the last row before the data.

    `rows` holds the first rows that are not empty, by number. A heading is a row with words above
    most columns of numbers. A title is told from the header by having fewer cells.
    """
    if given is not None and given not in rows:
        raise InputError(
            f"Row {given} is empty or past the end, so change {spell('header_row', given)}."
        )
    if not rows:
        raise InputError("It is empty.")
    numbers = list(rows)
    numeric = _numeric_columns([rows[number] for number in numbers[len(rows) // 2 :]])
    filled = {number: sum(map(bool, row)) for number, row in rows.items()}

    @cache
    def words(number: int) -> int:
        return sum(_is_word(cell) for at, cell in enumerate(rows[number]) if at in numeric)

    def is_heading(number: int) -> bool:
        has_number = any(_NUMBER.fullmatch(cell) for cell in rows[number])
        return words(number) > len(numeric) / 2 and not has_number

    if given is None:
        typical = sorted(filled.values())[len(rows) // 2]
        wide = [number for number in numbers if filled[number] > typical / 2]
        worded = [number for number in wide if words(number) > len(numeric) / 2]
        # Nothing below a full row of numbers is the header, however much it looks like one.
        data = next((n for n in wide if filled[n] >= typical and numeric and not words(n)), None)
        worded = [n for n in worded if data is None or n < data or filled[n] > filled[data]]
        header = max(worded, key=filled.__getitem__) if worded else wide[0]
        if header == data and len(rows) > 1:
            raise InputError(
                f"Row {header} holds numbers where the column names should be. Add a row of "
                f"names, or if these are the names, give {spell('header_row', header)}."
            )
    else:
        header = given
    last = header
    for number in numbers[numbers.index(header) + 1 :]:
        heading = is_heading(number) and words(number) > 1
        if not heading and not _are_units(rows[number], numeric):
            break
        if heading and given is None and rows[number] != rows[header]:
            raise InputError(
                f"Rows {header} and {number} both look like column names: "
                f"{_show(rows[header])} and {_show(rows[number])}. Choose with "
                f"{spell('header_row', header)} or {spell('header_row', number)}."
            )
        notes.append(f"Row {number} was left out as a second heading: {_show(rows[number])}.")
        last = number
    return header, last


def _numeric_columns(rows: list[list[str]]) -> set[int]:
    balance: Counter[int] = Counter()
    for row in rows:
        for at, cell in enumerate(row):
            balance[at] += 1 if _NUMBER.fullmatch(cell) else -_is_word(cell)
    return {at for at, count in balance.items() if count > 0}


def _are_units(row: list[str], numeric: set[int]) -> bool:
    """Whether the row has only such cells as "days", "kg" or "-", all above numbers."""
    cells = {at: cell for at, cell in enumerate(row) if cell}
    return len(numeric) > 1 and all(
        at in numeric and (_is_word(cell) or cell in MISSING_MARKS) for at, cell in cells.items()
    )


def _is_word(cell: str) -> bool:
    return cell.lower() not in _NOT_WORDS and not _NUMBER.fullmatch(cell)


def _show(row: list[str]) -> str:
    return repr(", ".join(filter(None, row))[:60])
