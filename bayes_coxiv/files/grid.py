"""The rows of a text file or a sheet are turned into named columns of text."""

from collections.abc import Iterator
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bayes_coxiv._errors import InputError
from bayes_coxiv.files.footer import count_footer_rows
from bayes_coxiv.files.header import find_header
from bayes_coxiv.files.options import Options, spell
from bayes_coxiv.files.raw import RawTable, text_column
from bayes_coxiv.files.sizes import check_shape
from bayes_coxiv.files.text import trim

_HEAD_ROWS = 100
_HEAD_CELLS = 200_000
_BATCH_CELLS = 50_000


class _Body(NamedTuple):
    """These are the rows under the header, cut or padded to its width."""

    columns: list[pa.Array]
    lengths: np.ndarray
    """How many cells each row had in the file."""
    overflows: np.ndarray
    """Whether each row had content past the last column."""


def read_grid(
    rows: Iterator[list[str]], options: Options, notes: list[str], *, delimited: bool
) -> RawTable:
    """Find the table among titles, empty rows and totals. Rows are numbered from 1."""
    head = first_rows(rows, options.header_row)
    header = find_header(head, options.header_row, notes)
    names = head[header.row]
    if not delimited:
        width = max(map(len, head.values()))
        names = names + [""] * (width - len(names))
    first_row = header.last_row + 1
    rest_of_head = (head.get(number, []) for number in range(first_row, max(head) + 1))
    body = _collect(chain(rest_of_head, rows), len(names))

    kept = _rows_with_data(names, body, notes)
    columns = body.columns
    if len(kept) < len(body.lengths):
        for at, column in enumerate(columns):  # In place, so that each old column is let go.
            columns[at] = column.take(kept)
    footer_rows = count_footer_rows(columns, kept + first_row, options.skip_footer)
    count = max(len(kept) - footer_rows, 0)
    kept = kept[:count]

    row_numbers = kept + first_row
    overflows = body.overflows[kept]
    if delimited:
        _check_lengths(names, body.lengths[kept], overflows, row_numbers, options.allow_ragged)
    elif overflows.any():
        notes.append(
            f"Cells right of the table were left out, first in row {row_numbers[overflows][0]}."
        )
    return RawTable(names, [column[:count] for column in columns], typed=False)


def _rows_with_data(names: list[str], body: _Body, notes: list[str]) -> np.ndarray:
    """Return the positions of the rows that are not empty and do not repeat the header."""
    filled = body.overflows.copy()
    repeated = np.ones_like(filled)
    for name, column in zip(names, body.columns, strict=True):
        filled |= pc.not_equal(column, "").to_numpy(zero_copy_only=False)
        if repeated.any():
            repeated &= pc.equal(column, name).to_numpy(zero_copy_only=False)
    if len(names) > 1 and repeated.any():
        notes.append(f"{repeated.sum():,} row(s) that repeat the column names were left out.")
        filled &= ~repeated
    return np.flatnonzero(filled)


def first_rows(rows: Iterator[list[str]], header_row: int | None) -> dict[int, list[str]]:
    """Take the rows among which the header is sought, by number and with their cells trimmed."""
    head: dict[int, list[str]] = {}
    cells = 0
    for number, row in enumerate(rows, 1):
        check_shape(0, len(row))
        if number >= (header_row or 1) and "".join(row).strip():
            head[number] = [cell.strip() for cell in row]
            cells += len(row)
            if len(head) >= _HEAD_ROWS or (cells > _HEAD_CELLS and len(head) > 10):
                break
    return head


def _collect(rows: Iterator[list[str]], width: int) -> _Body:
    """Gather rows into trimmed columns, in batches that keep few Python strings alive at a time."""
    batches = []
    lengths = [np.zeros(0, np.int32)]
    overflows = [np.zeros(0, bool)]
    count = 0
    while batch := list(islice(rows, max(_BATCH_CELLS // width, 200))):
        count += len(batch)
        check_shape(count, width)
        length = np.fromiter(map(len, batch), np.int32, len(batch))
        overflow = np.zeros(len(batch), bool)
        for at in np.flatnonzero(length != width):
            row = batch[at]
            overflow[at] = bool("".join(row[width:]).strip())
            batch[at] = row[:width] + [""] * (width - len(row))
        batches.append([trim(text_column(cells)) for cells in zip(*batch, strict=True)])
        lengths.append(length)
        overflows.append(overflow)
    columns = []
    for _ in range(width):
        # Popping, from the last column, frees its pieces as soon as they are joined.
        pieces = [batch_columns.pop() for batch_columns in batches]
        columns.append(pa.concat_arrays([text_column([]), *pieces]))
    columns.reverse()
    return _Body(columns, np.concatenate(lengths), np.concatenate(overflows))


def _check_lengths(
    names: list[str],
    lengths: np.ndarray,
    overflows: np.ndarray,
    row_numbers: np.ndarray,
    allow_ragged: bool,
) -> None:
    """Refuse rows of another length than the header, whose values may be under the wrong names."""
    last_named = max(at for at, name in enumerate(names, 1) if name)
    if overflows.any():
        ragged = overflows
        remedy = (
            "Put quotation marks round any cell that holds the delimiter. If the delimiter or the "
            f"header was mistaken, give it, as in {spell('delimiter', ';')} or "
            f"{spell('header_row', 2)}."
        )
    else:
        ragged = lengths < last_named
        # A delimiter at the end of every row is harmless. At the end of a few, it may be a shift.
        if len(lengths) > 0 and lengths.min() != lengths.max():
            ragged |= lengths > len(names)
        if allow_ragged or not ragged.any():
            return
        remedy = (
            "Their values may be under the wrong names. If they differ only by empty cells at "
            f"the end, give {spell('allow_ragged', True)}."
        )
    first = int(np.argmax(ragged))
    from_first = len(ragged) - first
    if ragged[first:].all() and 0 < from_first <= min(first, 10):
        remedy += f" To drop them, give {spell('skip_footer', from_first)}."
    examples = ", ".join(
        f"row {number} has {length}"
        for number, length in zip(row_numbers[ragged][:3], lengths[ragged][:3], strict=True)
    )
    raise InputError(
        f"The rows are ragged: the header has {len(names)} cells, and {ragged.sum():,} row(s) "
        f"do not ({examples}). {remedy}"
    )
