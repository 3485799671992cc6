"""The row of column names is found among a table's first rows.

A heading is a row with words above most columns of numbers. A title is told from the header by
having fewer cells.
"""

import re
from collections import Counter
from typing import NamedTuple

from bayes_coxiv._errors import InputError
from bayes_coxiv.files.options import spell
from bayes_coxiv.files.text import MISSING, MISSING_AMONG_NUMBERS, MISSING_MARKS

_NOT_WORDS = MISSING | MISSING_AMONG_NUMBERS
_NUMBER = re.compile(r"[-+−<>$€£]{0,2}[.,]?\d[\d.,'’\s]*(?:[eE][-+]?\d+)?\s?[%€]?")


class Header(NamedTuple):
    """These are the numbers of the row of names, and of the last row before the data."""

    row: int
    last_row: int


def find_header(rows: dict[int, list[str]], given: int | None, notes: list[str]) -> Header:
    """Find the header in `rows`, which holds the first rows that are not empty, by number."""
    if given is not None and given not in rows:
        raise InputError(
            f"Row {given} is empty or past the end, so change {spell('header_row', given)}."
        )
    if not rows:
        raise InputError("It is empty.")
    later_half = list(rows.values())[len(rows) // 2 :]
    numeric = _numeric_columns(later_half)
    header = _guess_header(rows, numeric) if given is None else given

    last_row = header
    for number, row in rows.items():
        if number <= header:
            continue
        is_heading = _is_second_heading(row, numeric)
        if not is_heading and not _are_units(row, numeric):
            break
        if is_heading and given is None and row != rows[header]:
            raise InputError(
                f"Rows {header} and {number} both look like column names: "
                f"{_show(rows[header])} and {_show(row)}. Choose with "
                f"{spell('header_row', header)} or {spell('header_row', number)}."
            )
        notes.append(f"Row {number} was left out as a second heading: {_show(row)}.")
        last_row = number
    return Header(header, last_row)


def _guess_header(rows: dict[int, list[str]], numeric: set[int]) -> int:
    """Return the fullest row of words above the data, or else the first that is not a title."""
    filled = {number: sum(map(bool, row)) for number, row in rows.items()}
    typical = sorted(filled.values())[len(rows) // 2]
    wide = [number for number in rows if filled[number] > typical / 2]
    words = {number: _count_words(rows[number], numeric) for number in wide}
    headings = [number for number in wide if words[number] > len(numeric) / 2]

    full_of_numbers = [number for number in wide if filled[number] >= typical and not words[number]]
    first_data = full_of_numbers[0] if numeric and full_of_numbers else None
    if first_data is not None:
        # Below a full row of numbers, only a row with still more cells can be the header.
        headings = [n for n in headings if n < first_data or filled[n] > filled[first_data]]
    header = max(headings, key=lambda number: filled[number]) if headings else wide[0]
    if header == first_data and len(rows) > 1:
        raise InputError(
            f"Row {header} holds numbers where the column names should be. Add a row of "
            f"names, or if these are the names, give {spell('header_row', header)}."
        )
    return header


def _numeric_columns(rows: list[list[str]]) -> set[int]:
    """Return the positions of the columns that have more numbers than words."""
    balance: Counter[int] = Counter()
    for row in rows:
        for at, cell in enumerate(row):
            if _NUMBER.fullmatch(cell):
                balance[at] += 1
            elif _is_word(cell):
                balance[at] -= 1
    return {at for at, count in balance.items() if count > 0}


def _count_words(row: list[str], numeric: set[int]) -> int:
    """Count the words that a row has in columns of numbers."""
    return sum(_is_word(cell) for at, cell in enumerate(row) if at in numeric)


def _is_second_heading(row: list[str], numeric: set[int]) -> bool:
    """Say whether a row has no number, and words in several and most of the columns of numbers."""
    if any(_NUMBER.fullmatch(cell) for cell in row):
        return False
    return _count_words(row, numeric) > max(len(numeric) / 2, 1)


def _are_units(row: list[str], numeric: set[int]) -> bool:
    """Say whether a row has only such cells as "days", "kg" or "-", all above numbers."""
    cells = {at: cell for at, cell in enumerate(row) if cell}
    return len(numeric) > 1 and all(
        at in numeric and (_is_word(cell) or cell in MISSING_MARKS) for at, cell in cells.items()
    )


def _is_word(cell: str) -> bool:
    return cell.lower() not in _NOT_WORDS and not _NUMBER.fullmatch(cell)


def _show(row: list[str]) -> str:
    return repr(", ".join(filter(None, row))[:60])
