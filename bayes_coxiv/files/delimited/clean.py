"""This is the quick reader of delimited text, for a file as a program writes it.

The file is cut into pieces at line ends, and several threads give them to `pyarrow.csv`. Each
piece's numbers go straight to their place in the result, so the file is never in memory at once.
At anything that the careful reader (`delimited`) might treat otherwise, anywhere in the file, this
one gives up, and that one starts afresh.
"""

import csv
import io
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_coxiv._errors import InputError
from bayes_coxiv.files.delimited import careful as delimited
from bayes_coxiv.files.delimited.clean_cells import NotCleanError, Splitter, require
from bayes_coxiv.files.delimited.clean_numbers import Points, are_numbers, convert, find_points
from bayes_coxiv.files.footer import LAST_ROWS, may_be_footer
from bayes_coxiv.files.identifiers import read_identifiers
from bayes_coxiv.files.names import wanted_columns
from bayes_coxiv.files.numerals import read_numerals
from bayes_coxiv.files.options import Options
from bayes_coxiv.files.raw import RawTable
from bayes_coxiv.files.sizes import check_shape
from bayes_coxiv.files.text import trim

_LONGEST_LINE = 2**21
# Each thread holds several times its piece in memory.
_MOST_THREADS = 4

# The first lines show the header, and more of them show which columns hold numbers.
_FEWEST_LINES = 12
_MOST_LINES = 200
_HEADER_BYTES = 2**18
_SAMPLE_BYTES = 2**21

# A small piece fits a core's cache. But Arrow pays for each column of each piece, so a wide table
# gets larger ones.
_SMALLEST_PIECE = 2**20
_LARGEST_PIECE = 2**24
_PIECE_BYTES_PER_COLUMN = 2**14


class _ColumnKinds(NamedTuple):
    """These are the positions in the file of the wanted columns, by what the first lines hold."""

    decimals: list[int]
    """Numbers that have shown a decimal point."""
    integers: list[int]
    """Numbers that have shown no point so far."""
    labels: list[int]

    @property
    def numbers(self) -> list[int]:
        """Both kinds of numbers."""
        return self.decimals + self.integers


class _Piece(NamedTuple):
    """A piece is a run of whole lines, without the last one's newline."""

    offset: int
    size: int
    first_row: int
    rows: int


class _ReadPiece(NamedTuple):
    """This is what a piece holds besides its numbers."""

    labels: list[pa.Array]
    whole: np.ndarray
    """For each column of numbers, whether all are whole and none is missing."""
    points: Points
    """Those in the columns that began as integers."""


class _Columns(NamedTuple):
    """These are the wanted columns, by their position in the file."""

    numbers: dict[int, np.ndarray]
    labels: dict[int, Any]
    has_decimal_point: bool


def read(stream: BinaryIO, options: Options) -> RawTable | None:
    """Read a file that is clean throughout, and return None for any other."""
    try:
        return _read(stream, options)
    except (NotCleanError, InputError, pa.ArrowException, UnicodeError, csv.Error):
        return None


def _read(stream: BinaryIO, options: Options) -> RawTable:
    require(options.decimal != "," and options.encoding is None)
    require(options.header_row is None and options.skip_footer is None)
    layout = delimited.plain_layout(b"".join(_first_lines(stream, _HEADER_BYTES)), options)
    if layout is None or not layout.delimiter.isascii():
        raise NotCleanError
    names, delimiter = layout
    wanted = sorted(wanted_columns(names, options))

    header, *sample = _first_lines(stream, _SAMPLE_BYTES)
    require(b"\r" not in header.removesuffix(b"\r\n"))
    kinds = _find_kinds(sample, Splitter(len(names), delimiter, wanted), wanted)
    # A repeated header is found by its lack of numbers, so it must not consist of them.
    require(not are_numbers([pa.array([names[at] for at in kinds.numbers], pa.binary())]).all())

    last_rows, end = _last_rows(stream, 4 * stream.tell(), delimiter)
    pieces = _cut(stream, len(header), end, len(names), len(wanted))
    splitter = Splitter(len(names), delimiter, kinds.numbers + kinds.labels)
    columns = _read_pieces(stream, pieces, splitter, kinds)

    numbers = list(columns.numbers.values())
    require(not _has_row_without_numbers(numbers))
    require(not may_be_footer(last_rows, numbers))
    if len(wanted) < len(names):
        # The columns that were not read could settle what 1,234 means.
        require(not any(map(_has_ambiguous_numbers, columns.labels.values())))
    for at in wanted:
        if not names[at]:
            # A column with no name is left out if it is empty.
            require(at in columns.numbers and not np.isnan(columns.numbers[at]).all())

    by_position = columns.labels | columns.numbers
    return RawTable(
        names,
        [by_position.get(at) for at in range(len(names))],
        delimiter=delimiter,
        typed=False,
        decimal_marks=frozenset({"."}) if columns.has_decimal_point else frozenset(),
    )


def _first_lines(stream: BinaryIO, size: int) -> list[bytes]:
    """Read whole lines from the start, to about `size` bytes."""
    lines: list[bytes] = []
    stream.seek(0)
    while len(lines) < _MOST_LINES and (len(lines) < _FEWEST_LINES or stream.tell() < size):
        line = stream.readline(_LONGEST_LINE)
        require(line.endswith(b"\n"))  # A short file is quick either way.
        lines.append(line)
    return lines


def _find_kinds(sample: list[bytes], splitter: Splitter, wanted: list[int]) -> _ColumnKinds:
    """Sort the columns by their first cells. Those that are doubtful are read as labels."""
    columns = splitter.split(b"".join(sample).removesuffix(b"\n"), len(sample))
    numeric = are_numbers(columns)
    points = find_points(columns)
    decimals = numeric & points.decimal
    integers = numeric & ~points.present
    require(decimals.any() or integers.any())
    positions = np.array(wanted)
    return _ColumnKinds(
        decimals=list(positions[decimals]),
        integers=list(positions[integers]),
        labels=list(positions[~decimals & ~integers]),
    )


def _last_rows(stream: BinaryIO, size: int, delimiter: str) -> tuple[list[list[str]], int]:
    """Return the rows that could be a footer, and the offset at which the last one ends."""
    file_size = stream.seek(0, io.SEEK_END)
    start = stream.seek(max(file_size - size, 0))
    tail = stream.read().rstrip(b"\r\n")
    _, *lines = tail.rsplit(b"\n", LAST_ROWS)
    require(len(lines) == LAST_ROWS)
    rows = csv.reader((line.decode() for line in lines), delimiter=delimiter)
    return list(rows), start + len(tail)


def _cut(stream: BinaryIO, offset: int, end: int, width: int, wanted: int) -> list[_Piece]:
    """Cut the bytes from `offset` to `end` into pieces, and hold their rows to the limits."""
    size = min(max(_SMALLEST_PIECE, width * _PIECE_BYTES_PER_COLUMN), _LARGEST_PIECE)
    pieces: list[_Piece] = []
    first_row = 0
    stream.seek(offset)
    while offset < end:
        block = stream.read(min(size, end - offset))
        # A line past the limit would leave one of these stretches without a newline.
        for start in range(0, len(block) - _LONGEST_LINE, _LONGEST_LINE):
            require(block.find(b"\n", start, start + _LONGEST_LINE) >= 0)
        rest_of_line = stream.readline(min(_LONGEST_LINE, end - stream.tell()))
        require(rest_of_line.endswith(b"\n") or stream.tell() == end)
        length = len(block) + len(rest_of_line.removesuffix(b"\n"))
        rows = int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n"))) + 1
        pieces.append(_Piece(offset, length, first_row, rows))
        offset = stream.tell()
        first_row += rows
        check_shape(first_row, wanted)
    return pieces


def _read_pieces(
    stream: BinaryIO, pieces: list[_Piece], splitter: Splitter, kinds: _ColumnKinds
) -> _Columns:
    """Read the pieces in several threads. The splitter gives numbers first, and then labels."""
    count = len(kinds.numbers)
    values = np.empty((count, sum(piece.rows for piece in pieces)))
    stream_lock = threading.Lock()

    def read_piece(piece: _Piece) -> _ReadPiece:
        with stream_lock:
            stream.seek(piece.offset)
            lines = stream.read(piece.size)
        columns = splitter.split(lines, piece.rows)
        numbers = convert(columns[:count])
        values[:, piece.first_row : piece.first_row + piece.rows] = numbers
        return _ReadPiece(
            labels=[_compact(cells) for cells in columns[count:]],
            whole=(numbers == np.rint(numbers)).all(axis=1),
            points=find_points(columns[len(kinds.decimals) : count]),
        )

    with ThreadPoolExecutor(min(pa.cpu_count(), _MOST_THREADS)) as pool:
        parts = list(pool.map(read_piece, pieces))
        label_parts = zip(*(part.labels for part in parts), strict=True)
        labels = list(pool.map(_join_labels, label_parts))

    points = Points(
        present=np.any([part.points.present for part in parts], axis=0),
        decimal=np.any([part.points.decimal for part in parts], axis=0),
    )
    require(not points.ambiguous.any())
    whole = np.all([part.whole for part in parts], axis=0)
    numbers = {}
    for at, column, is_whole in zip(kinds.numbers, values, whole, strict=True):
        numbers[at] = _to_integers_in_place(column) if is_whole else column
    return _Columns(
        numbers=numbers,
        labels=dict(zip(kinds.labels, labels, strict=True)),
        has_decimal_point=bool(kinds.decimals or points.decimal.any()),
    )


def _to_integers_in_place(column: np.ndarray) -> np.ndarray:
    integers = column.view(np.int64)
    np.copyto(integers, column, casting="unsafe")
    return integers


def _compact(cells: pa.Array) -> pa.Array:
    """Encode labels as a dictionary, unless the first ones are all different."""
    first = cells[:_MOST_LINES]
    if len(pc.unique(first)) == len(first):
        return cells
    return pc.dictionary_encode(cells)


def _join_labels(parts: tuple[pa.Array, ...]) -> pa.Array | pd.Series:
    """Join a column's pieces, into finished identifiers or else a dictionary of text."""
    if not any(isinstance(part, pa.DictionaryArray) for part in parts):
        joined = pa.concat_arrays([part.cast(pa.large_binary()) for part in parts])
        identifiers = read_identifiers(joined)
        if identifiers is not None:
            return identifiers
        parts = (joined,)
    encoded = pa.chunked_array([pc.dictionary_encode(part) for part in parts])
    cells = encoded.unify_dictionaries().combine_chunks()
    labels = cells.dictionary.cast(pa.large_string())
    return pa.DictionaryArray.from_arrays(cells.indices, labels, safe=False)


def _has_ambiguous_numbers(labels: pa.Array | pd.Series) -> bool:
    if isinstance(labels, pd.Series):
        return False
    return bool(read_numerals(trim(labels.dictionary)).ambiguous.any())


def _has_row_without_numbers(columns: list[np.ndarray]) -> bool:
    """Such a row may be empty or repeat the names, and the careful reader would leave it out."""
    rows = np.flatnonzero(np.isnan(columns[0]))
    for column in columns[1:]:
        rows = rows[np.isnan(column[rows])]
    return len(rows) > 0
