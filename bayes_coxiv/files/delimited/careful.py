"""This is the careful reader of CSV, TSV and their kin, which turns bytes into rows of cells.

The standard library splits the cells because it reports each row as it stands. Faster parsers
pad, shift or skip a ragged row, or want the layout known beforehand.
"""

import csv
import io
import re
import threading
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice
from typing import NamedTuple

import pyarrow.compute as pc

from bayes_coxiv._errors import InputError
from bayes_coxiv.columns import limits
from bayes_coxiv.files.delimited.decoding import choose_encoding
from bayes_coxiv.files.grid import first_rows, read_grid
from bayes_coxiv.files.header import Header, find_header
from bayes_coxiv.files.options import Options
from bayes_coxiv.files.raw import RawTable
from bayes_coxiv.files.sizes import check_shape

# In order of preference on a tie: commas also turn up inside numbers and names.
_DELIMITERS = "\t;|,"
_SAMPLE_LINES = 200
_SAMPLE_CHARACTERS = 2**20
_SEP_LINE = re.compile(r'"?sep=(?P<delimiter>.)"?[,;\t ]*\n?', re.I)
_END_MARKER = "\uffff"
# `csv` has one limit for the whole process. Threads take turns, or one could restore another's.
_FIELD_LIMIT_LOCK = threading.Lock()


class FileLayout(NamedTuple):
    """A layout gives the names of a file's columns, and the character between its cells."""

    names: list[str]
    delimiter: str


def read(content: bytes, options: Options, notes: list[str]) -> RawTable:
    """Read delimited text."""
    with _FIELD_LIMIT_LOCK:
        usual_limit = csv.field_size_limit(limits.MAX_LINE_LENGTH)
        try:
            return _read(content, options, notes)
        finally:
            csv.field_size_limit(usual_limit)


def _read(content: bytes, options: Options, notes: list[str]) -> RawTable:
    encoding = choose_encoding(content, options.encoding, notes)
    line_ends = content.count(b"\n") or content.count(b"\r")
    above_header = (options.header_row or 1) - 1
    rows = line_ends - above_header - 1 - (options.skip_footer or 0)
    check_shape(rows, 1)

    lines = _lines(content, encoding)
    sample = _sample(lines, above_header)
    delimiter = options.separator
    if sample and (declared := _SEP_LINE.fullmatch(sample[0])):
        delimiter = delimiter or declared["delimiter"].replace('"', ",")
        sample[0] = "\n"  # An empty line keeps the numbers of the rows.
    delimiter = delimiter or _detect_delimiter(sample[above_header:])
    if _has_row_names(sample, delimiter):
        sample[0] = f'""{delimiter}{sample[0]}'
    width = max(map(len, _sample_rows(sample[above_header:], delimiter)), default=1)
    _check_cell_count(content, delimiter, rows, width)

    table = read_grid(_rows(chain(sample, lines), delimiter), options, notes, delimited=True)
    if b'"' in content:
        _note_swallowed_rows(table, delimiter, notes)
    return replace(table, delimiter=delimiter)


def _check_cell_count(content: bytes, delimiter: str, lines: int, width: int) -> None:
    """Refuse too many cells before any is split off."""
    if lines * width <= limits.MAX_FILE_CELLS:
        return
    rows = lines
    if b'"' in content and width > 1:
        # A quoted cell may span lines, so the delimiters may give a lower count.
        rows = min(lines, content.count(delimiter.encode()) // (width - 1) - 1)
    check_shape(rows, width)


def plain_layout(top: bytes, options: Options) -> FileLayout | None:
    """Return the layout if a file's first lines are a header and then only data, or else None."""
    notes: list[str] = []
    sample = list(_lines(top, choose_encoding(top, None, notes)))
    delimiter = options.separator or _detect_delimiter(sample)
    head = first_rows(_rows(sample, delimiter), None)
    if find_header(head, None, notes) != Header(row=1, last_row=1) or notes or delimiter == " ":
        return None
    if _SEP_LINE.fullmatch(sample[0]):
        return None
    names = head[1]
    first_line = next(csv.reader(sample[:1], delimiter=delimiter, strict=True))
    if [cell.strip() for cell in first_line] != names:
        return None
    return FileLayout(names, delimiter)


def _lines(content: bytes, encoding: str) -> Iterator[str]:
    """Decode the lines one by one, and hold each to the limits."""
    stream = io.TextIOWrapper(io.BytesIO(content), encoding=encoding)
    while line := stream.readline(limits.MAX_LINE_LENGTH):
        if len(line) == limits.MAX_LINE_LENGTH:
            raise InputError(f"A line is longer than the limit of {len(line):,} characters.")
        if len(line) > limits.MAX_FILE_COLUMNS:
            check_shape(1, max(map(line.count, _DELIMITERS)))
        # Old programs end a file with Ctrl-Z, and joined files have a mark at each seam.
        yield line.strip("\x1a\ufeff")


def _sample(lines: Iterator[str], above_header: int) -> list[str]:
    """Take the lines above the header, and enough after them to show the layout."""
    sample = list(islice(lines, min(above_header, limits.MAX_ROWS)))
    characters = 0
    for count, line in enumerate(lines, 1):
        sample.append(line)
        characters += len(line)
        if count >= _SAMPLE_LINES or (characters > _SAMPLE_CHARACTERS and count > 10):
            break
    return sample


def _split(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == " ":
        lines = (line.strip(" \n") + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _sample_rows(sample: list[str], delimiter: str) -> list[list[str]]:
    try:
        return [row for row in _split(sample, delimiter) if row]
    except csv.Error:
        return []


def _detect_delimiter(sample: list[str]) -> str:
    """Return the character that splits the most rows, and of those the most evenly."""
    sample = [line for line in sample if line.strip()]
    # Quoted text is masked, so that what it holds counts for no candidate.
    masked = re.sub(r'(?<![^\s,;|])"[^"]*"(?:"[^"]*")*', "x", "".join(sample)).split("\n")

    def score(delimiter: str) -> tuple[int, int]:
        lines_by_count = Counter(line.count(delimiter) for line in masked if delimiter in line)
        return lines_by_count.total(), max(lines_by_count.values(), default=0)

    best = max(_DELIMITERS, key=score)
    if any(best in line for line in masked):
        return best
    # Spaces must split every row, and evenly but for a header that lacks the row names.
    widths = {len(row) for row in _sample_rows(sample, " ")}
    if len(widths) <= 2 and min(widths, default=0) > 1:
        return " "
    return ","


def _has_row_names(sample: list[str], delimiter: str) -> bool:
    """R's write.table starts each row with a quoted row name, and gives it no heading."""
    rows = _sample_rows(sample, delimiter)
    if len(rows) <= 2:
        return False
    header, *body = rows
    row_names = {row[0] for row in body}
    return (
        len(header) > 1
        and all(line.startswith('"') for line in sample)
        and all(len(row) == len(header) + 1 for row in body)
        and any(row[-1] for row in body)
        and len(row_names) == len(body)
    )


def _rows(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    """Split lines into rows of cells, and refuse a quotation mark that is never closed."""
    # A quote that is never closed swallows the end marker, which gives it away.
    rows = _split(chain(lines, [_END_MARKER]), delimiter)
    number = 0
    try:
        last = next(rows)
        for row in rows:
            number += 1
            yield last
            last = row
    except csv.Error:
        raise InputError(
            f"Near row {number + 2}, a cell is longer than the limit of "
            f"{limits.MAX_LINE_LENGTH:,} characters. Shorten it, or if it runs on from a "
            'quotation mark (") that is never closed, close that.'
        ) from None
    if last != [_END_MARKER]:
        raise InputError(
            f'Row {number + 1} opens a quotation mark (") that is never closed. '
            "Close it or remove it."
        )


def _note_swallowed_rows(table: RawTable, delimiter: str, notes: list[str]) -> None:
    """Two stray quotes in one column make a single cell of the rows between them."""
    delimiters_per_row = max(len(table.names) - 1, 1)
    for name, column in zip(table.names, table.columns, strict=True):
        for cell in column.filter(pc.match_substring(column, "\n")).to_pylist():
            if cell.count(delimiter) >= cell.count("\n") * delimiters_per_row:
                notes.append(
                    f"A quoted cell of column {name!r} spans lines that look like rows of the "
                    f'table: {cell[:60]!r}. If they are, remove the stray quotation marks (").'
                )
                break
