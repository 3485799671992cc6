"""The quick way through delimited text, for a file as a program writes it.

The file is cut into pieces at line ends. Several threads split them into cells, and Arrow reads
the numbers, which go straight to their place in the result. At anything that the careful reader
might treat otherwise, anywhere in the file, this gives up, and that reader starts afresh.
"""

import csv
import io
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bayes_coxiv._errors import InputError
from bayes_coxiv.data.files import delimited
from bayes_coxiv.data.files.clean_cells import Lines, SurpriseError, require
from bayes_coxiv.data.files.clean_numbers import Numbers, find_numbers
from bayes_coxiv.data.files.footer import LAST_ROWS, may_be_footer
from bayes_coxiv.data.files.identifiers import read_identifiers
from bayes_coxiv.data.files.names import chosen
from bayes_coxiv.data.files.numerals import read_numerals
from bayes_coxiv.data.files.options import Options
from bayes_coxiv.data.files.raw import RawTable
from bayes_coxiv.data.files.sizes import check_shape
from bayes_coxiv.data.files.text import trim

_LONGEST_LINE, _MOST_THREADS = 2**21, 8
# The first lines show the header, and more of them show which columns hold numbers.
_FEWEST_LINES, _MOST_LINES, _HEADER_BYTES, _SAMPLE_BYTES = 12, 200, 2**18, 2**21
# A piece fits a core's cache, unless there are many columns of labels, which each cost a call.
_PIECE, _LARGEST_PIECE, _BYTES_PER_LABEL_COLUMN = 2**20, 2**23, 2**14


class _Piece(NamedTuple):
    offset: int
    size: int
    first_row: int
    rows: int


class _Kinds(NamedTuple):
    """The wanted columns' positions. Single digits are kept apart, since they need no parsing."""

    digits: np.ndarray
    numbers: np.ndarray
    labels: np.ndarray


def read(stream: BinaryIO, options: Options) -> RawTable | None:
    """None unless the file is clean throughout."""
    try:
        return _read(stream, options)
    except (SurpriseError, InputError, pa.ArrowException, UnicodeError, csv.Error):
        return None


def _read(stream: BinaryIO, options: Options) -> RawTable:
    require(options.decimal != "," and options.encoding is None)
    require(options.header_row is None and options.skip_footer is None)
    layout = delimited.plain_layout(b"".join(_first_lines(stream, _HEADER_BYTES)), options)
    if layout is None or not layout[1].isascii():
        raise SurpriseError
    names, delimiter = layout
    wanted, split = np.sort(list(chosen(names, options))), partial(Lines, len(names), delimiter)
    header, *sample = _first_lines(stream, _SAMPLE_BYTES)
    kinds = _kinds(split(b"".join(sample)[:-1], len(sample)), wanted)
    last, end = _last_rows(stream, 4 * stream.tell(), delimiter)
    pieces = _cut(stream, len(header), end, kinds)
    numbers, labels, proven = _columns(stream, pieces, split, kinds)

    require(not _has_row_without_numbers(list(numbers.values())))
    require(not may_be_footer(last, list(numbers.values())))
    if len(wanted) < len(names):  # other columns may settle how these numbers are written
        words = (cells.dictionary for cells in labels.values() if isinstance(cells, pa.Array))
        require(not any(read_numerals(trim(cells)).ambiguous.any() for cells in words))
    unnamed = (at for at in wanted if not names[at])
    require(all(at in numbers and not np.isnan(numbers[at]).all() for at in unnamed))
    columns = list(map((labels | numbers).get, range(len(names))))
    return RawTable(names, columns, delimiter, False, proven=frozenset("." * proven))


def _first_lines(stream: BinaryIO, size: int) -> list[bytes]:
    lines = list[bytes]()
    stream.seek(0)
    while len(lines) < _MOST_LINES and (len(lines) < _FEWEST_LINES or stream.tell() < size):
        lines.append(stream.readline(_LONGEST_LINE))
        require(lines[-1].endswith(b"\n"))  # a short file is quick either way
    return lines


def _kinds(sample: Lines, wanted: np.ndarray) -> _Kinds:
    spans = sample.spans(wanted)
    numeric, narrow = find_numbers(spans), (spans.stop - spans.start == 1).all(axis=0)
    require(numeric.any())
    return _Kinds(wanted[numeric & narrow], wanted[numeric & ~narrow], wanted[~numeric])


def _last_rows(stream: BinaryIO, size: int, delimiter: str) -> tuple[list[list[str]], int]:
    """Those that could be a footer, and where the last one ends."""
    start = stream.seek(max(stream.seek(0, io.SEEK_END) - size, 0))
    tail = stream.read().rstrip(b"\r\n")
    lines = [line.decode(errors="replace") for line in tail.rsplit(b"\n", LAST_ROWS)[1:]]
    require(len(lines) == LAST_ROWS)
    return list(csv.reader(lines, delimiter=delimiter)), start + len(tail)


def _cut(stream: BinaryIO, offset: int, end: int, kinds: _Kinds) -> list[_Piece]:
    """Whole lines, without the last one's ending."""
    size = min(max(_PIECE, len(kinds.labels) * _BYTES_PER_LABEL_COLUMN), _LARGEST_PIECE)
    pieces, rows = list[_Piece](), 0
    stream.seek(offset)
    while offset < end:
        block = np.frombuffer(stream.read(min(size, end - offset)), np.uint8)
        rest = stream.readline(min(_LONGEST_LINE, end - stream.tell()))
        require(rest.endswith(b"\n") or stream.tell() == end)
        lines = int(np.count_nonzero(block == ord("\n"))) + 1
        pieces.append(_Piece(offset, len(block) + len(rest.removesuffix(b"\n")), rows, lines))
        offset, rows = stream.tell(), rows + lines
        check_shape(rows, sum(map(len, kinds)))
    return pieces


def _columns(
    stream: BinaryIO, pieces: list[_Piece], split: Callable[[bytes, int], Lines], kinds: _Kinds
) -> tuple[dict[int, np.ndarray], dict[int, Any], bool]:
    """Numbers and labels by position, and whether the numbers prove a decimal point."""
    rows, lock = sum(piece.rows for piece in pieces), threading.Lock()
    blocks = [(at, Numbers(len(at), rows)) for at in (kinds.digits, kinds.numbers) if len(at)]

    def convert(piece: _Piece) -> list[pa.Array]:
        with lock:
            stream.seek(piece.offset)
            content = stream.read(piece.size)
        lines = split(content, piece.rows)
        for positions, block in blocks:
            block.fill(piece.first_row, lines.spans(positions))
        return [_coded(lines.spans(at).cells()) for at in kinds.labels[:, None]]

    # Once glibc has freed a large block it keeps that much, so each piece reuses the same pages.
    np.empty(2 * _LARGEST_PIECE, np.uint8)
    with ThreadPoolExecutor(min(pa.cpu_count(), _MOST_THREADS)) as pool:
        labels = pool.map(_joined, zip(*pool.map(convert, pieces), strict=True))
        numbers = {at: n for g, block in blocks for at, n in zip(g, block.finish(), strict=True)}
        proven = any(block.proven.any() for _, block in blocks)
        return numbers, dict(zip(kinds.labels, labels, strict=True)), proven


def _coded(cells: pa.Array) -> pa.Array:
    """As a dictionary, unless that would save nothing."""
    first = cells[:_MOST_LINES]
    return cells if len(pc.unique(first)) == len(first) else pc.dictionary_encode(cells)


def _joined(parts: tuple[pa.Array, ...]) -> Any:
    if not any(isinstance(part, pa.DictionaryArray) for part in parts):
        parts = (pa.concat_arrays([part.cast(pa.large_binary()) for part in parts]),)
        if (identifiers := read_identifiers(parts[0])) is not None:
            return identifiers
    cells = (
        pa.chunked_array([pc.dictionary_encode(p) for p in parts])
        .unify_dictionaries()
        .combine_chunks()
    )
    labels = cells.dictionary.cast(pa.large_string())  # which checks that they are UTF-8
    require(not pc.any(pc.match_substring_regex(labels, '["\x1a\0\ufeff]')).as_py())
    return pa.DictionaryArray.from_arrays(cells.indices, labels, safe=False)


def _has_row_without_numbers(columns: list[np.ndarray]) -> bool:
    """Such a row may be empty, or repeat the names."""
    rows = np.flatnonzero(np.isnan(columns[0]))
    for column in columns[1:]:
        rows = rows[np.isnan(column[rows])]
    return bool(len(rows))
