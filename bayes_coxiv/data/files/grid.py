"""From the rows of a text file or a sheet to named columns of text."""

from collections.abc import Iterator
from itertools import chain, islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bayes_coxiv._errors import InputError
from bayes_coxiv.data.files.footer import count_footer_rows
from bayes_coxiv.data.files.header import find_header
from bayes_coxiv.data.files.options import Options, spell
from bayes_coxiv.data.files.raw import RawTable, text_column
from bayes_coxiv.data.files.sizes import check_shape
from bayes_coxiv.data.files.text import trim

_HEAD_ROWS = 100
_HEAD_CELLS = 200_000
_BATCH_CELLS = 50_000


def read_grid(
    rows: Iterator[list[str]], options: Options, notes: list[str], *, delimited: bool
) -> RawTable:
    """Find the table among titles, empty rows and totals. Rows are numbered from 1."""
    head = first_rows(rows, options.header_row)
    header, last_heading = find_header(head, options.header_row, notes)
    names = head[header]
    if not delimited:
        names = names + [""] * (max(map(len, head.values())) - len(names))
    below = (head.get(number, []) for number in range(last_heading + 1, max(head) + 1))
    columns, lengths, spills = _collect(chain(below, rows), len(names))

    filled = spills.copy()
    repeated = np.ones_like(spills)
    for name, column in zip(names, columns, strict=True):
        filled |= pc.not_equal(column, "").to_numpy(zero_copy_only=False)
        if repeated.any():
            repeated &= pc.equal(column, name).to_numpy(zero_copy_only=False)
    if len(names) > 1 and repeated.any():
        notes.append(f"{repeated.sum():,} row(s) that repeat the column names were left out.")
        filled &= ~repeated
    kept = np.flatnonzero(filled)
    if len(kept) < len(filled):
        for at, column in enumerate(columns):
            columns[at] = column.take(kept)
    numbers = kept + last_heading + 1
    count = max(len(kept) - count_footer_rows(columns, numbers, options.skip_footer), 0)
    kept, numbers = kept[:count], numbers[:count]

    if delimited:
        _check_lengths(names, lengths[kept], spills[kept], numbers, options.allow_ragged)
    elif spills[kept].any():
        notes.append(
            f"Cells right of the table were left out, first in row {numbers[spills[kept]][0]}."
        )
    return RawTable(names, [column[:count] for column in columns], typed=False)


def first_rows(rows: Iterator[list[str]], header_row: int | None) -> dict[int, list[str]]:
    """Those among which the header is sought, by number, with their cells trimmed."""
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


def _collect(
    rows: Iterator[list[str]], width: int
) -> tuple[list[pa.Array], np.ndarray, np.ndarray]:
    """Trimmed columns, each row's length, and whether it has content past the last column.

    Batches keep few Python strings alive at a time.
    """
    batches, lengths, spills = [], [np.zeros(0, np.int32)], [np.zeros(0, bool)]
    count = 0
    while batch := list(islice(rows, max(_BATCH_CELLS // width, 200))):
        count += len(batch)
        check_shape(count, width)
        length = np.fromiter(map(len, batch), np.int32, len(batch))
        spill = np.zeros(len(batch), bool)
        for at in np.flatnonzero(length != width):
            row = batch[at]
            spill[at] = bool("".join(row[width:]).strip())
            batch[at] = row[:width] + [""] * (width - len(row))
        batches.append([trim(text_column(cells)) for cells in zip(*batch, strict=True)])
        lengths.append(length)
        spills.append(spill)
    # Popping frees each column's pieces as soon as they are joined.
    columns = [
        pa.concat_arrays([text_column([]), *(pieces.pop() for pieces in batches)])
        for _ in range(width)
    ]
    return columns[::-1], np.concatenate(lengths), np.concatenate(spills)


def _check_lengths(
    names: list[str], lengths: np.ndarray, spills: np.ndarray, numbers: np.ndarray, allow: bool
) -> None:
    """A row of another length may have its values under the wrong names."""
    named = max(at for at, name in enumerate(names, 1) if name)
    even = len(lengths) > 0 and lengths.min() == lengths.max()
    if spills.any():
        ragged = spills
        remedy = (
            "Put quotation marks round any cell that holds the delimiter. If the delimiter or the "
            f"header was mistaken, give it, as in {spell('delimiter', ';')} or "
            f"{spell('header_row', 2)}."
        )
    else:
        # A delimiter at the end of every row is harmless. At the end of a few, it may be a shift.
        ragged = (lengths < named) | ((lengths > len(names)) & (not even))
        if allow or not ragged.any():
            return
        remedy = (
            "Their values may be under the wrong names. If they differ only by empty cells at "
            f"the end, give {spell('allow_ragged', True)}."
        )
    first = int(np.argmax(ragged))
    if ragged[first:].all() and 0 < len(ragged) - first <= min(first, 10):
        remedy += f" To drop them, give {spell('skip_footer', len(ragged) - first)}."
    examples = ", ".join(
        f"row {number} has {length}"
        for number, length in zip(numbers[ragged][:3], lengths[ragged][:3], strict=True)
    )
    raise InputError(
        f"The rows are ragged: the header has {len(names)} cells, and {ragged.sum():,} row(s) "
        f"do not ({examples}). {remedy}"
    )
