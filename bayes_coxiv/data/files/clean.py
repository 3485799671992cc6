"""The quick way through delimited text, for a file as a program writes it.

Arrow splits the cells and reads the numbers. At anything that the careful reader might treat
otherwise, anywhere in the file, this gives up, and that reader starts afresh.
"""

import csv
import io
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from bayes_coxiv._errors import InputError
from bayes_coxiv.data.files import delimited
from bayes_coxiv.data.files.cells import LARGEST_EXACT_FLOAT, whole_if_possible
from bayes_coxiv.data.files.footer import may_be_footer
from bayes_coxiv.data.files.names import chosen
from bayes_coxiv.data.files.numerals import proves_point, read_numerals
from bayes_coxiv.data.files.options import Options
from bayes_coxiv.data.files.raw import RawTable
from bayes_coxiv.data.files.sizes import check_shape
from bayes_coxiv.data.files.text import trim

_SAMPLE_LINES, _SAMPLE_BYTES = 200, 2**18
_BLOCK, _LARGEST_BLOCK, _BYTES_PER_COLUMN = 2**21, 2**26, 2**14
_GAPS = ["", ".", "NA", "N/A", "NaN", "nan", "null", "NULL", "#N/A"]


class _SurpriseError(Exception):
    """The file is not as clean as its first rows."""


def _require(condition: Any) -> None:
    if not condition:
        raise _SurpriseError


class _Counting(io.RawIOBase):
    """Counts lines as they pass, since a stray quotation mark would make one row of several."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream, self.lines, self.tail = stream, 0, b""

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        chunk = self._stream.read(size)
        self.lines += int(np.count_nonzero(np.frombuffer(chunk, np.uint8) == ord("\n")))
        self.tail = (self.tail + chunk[-_SAMPLE_BYTES:])[-_SAMPLE_BYTES:]
        return chunk


class _Column:
    """Its first cells say whether it holds numbers."""

    def __init__(self, first: pa.Array) -> None:
        self.parts: list[Any] = []
        self.proven, self.numeric = False, True
        try:
            self._numbers(first[:_SAMPLE_LINES])
        except (_SurpriseError, pa.ArrowInvalid):
            self.numeric = False

    def _numbers(self, cells: pa.Array) -> np.ndarray:
        starts, text = _layout(cells)
        if starts[-1] - starts[0] == len(cells) and np.diff(starts).all():  # flags and genotypes
            digits = text[starts[0] : starts[-1]] - np.uint8(ord("0"))
            if digits.max(initial=0) <= 9:
                return digits
        gaps = pc.is_in(cells, pa.array(_GAPS)) if _may_have_gaps(cells) else None
        cells = cells if gaps is None else pc.if_else(gaps, None, cells)
        values = pc.cast(cells, pa.float64()).to_numpy(zero_copy_only=False)
        _require(
            np.count_nonzero(np.abs(values) < LARGEST_EXACT_FLOAT) + cells.null_count == len(cells)
        )
        starts, text = _layout(cells)
        long = starts[:-1][np.diff(starts) > 1]
        _require(not np.any((text[long] == ord("0")) & (text[long + 1] != ord("."))))  # as in 007
        if not self.proven and np.any(text[starts[0] : starts[-1]] == ord(".")):
            _require(proves_point(cells[:1000]) or proves_point(cells))
            self.proven = True
        return values

    def add(self, cells: pa.Array) -> None:
        self.parts.append(self._numbers(cells) if self.numeric else pc.dictionary_encode(cells))

    def whole(self) -> Any:
        parts, self.parts = self.parts, []
        if self.numeric and all(part.dtype == np.uint8 for part in parts):
            return pd.Series(np.concatenate(parts, dtype=np.int64), copy=False)
        if self.numeric:
            return whole_if_possible(np.concatenate(parts))
        cells = pa.chunked_array(parts).unify_dictionaries().combine_chunks()
        _require(
            not pc.any(pc.match_substring_regex(cells.dictionary, '["\r\n\x1a\0\ufeff]')).as_py()
        )
        return cells


def _layout(cells: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """Where each cell starts, and the bytes."""
    _, starts, text = cells.buffers()
    return np.frombuffer(starts, np.int32, len(cells) + 1, 4 * cells.offset), np.frombuffer(
        text or b"", np.uint8
    )


def _may_have_gaps(cells: pa.Array) -> bool:
    """Whether any cell is empty, or ends in something other than a digit."""
    starts, text = _layout(cells)
    return not np.diff(starts).all() or bool(np.any(text[starts[1:] - 1] - np.uint8(ord("0")) > 9))


def read(stream: BinaryIO, options: Options) -> RawTable | None:
    """None unless the file is clean throughout."""
    try:
        return _read(stream, options)
    except (_SurpriseError, InputError, pa.ArrowException, UnicodeError, csv.Error):
        return None


def _layout_of_file(stream: BinaryIO, options: Options) -> tuple[list[str], str]:
    """The names and the delimiter, if the careful reader finds nothing to remark on at the top."""
    _require(options.decimal != "," and options.encoding is None)
    _require(options.header_row is None and options.skip_footer is None)
    lines, notes = list[bytes](), list[str]()
    while len(lines) < _SAMPLE_LINES and (len(lines) < 12 or stream.tell() < _SAMPLE_BYTES):
        lines.append(stream.readline(_BLOCK))
        _require(lines[-1].endswith(b"\n"))  # a short file is quick either way
    top = delimited.read(b"".join(lines), replace(options, skip_footer=0), notes)
    delimiter = top.delimiter or ","
    header = next(csv.reader([lines[0].decode("utf-8-sig")], delimiter=delimiter))
    _require(not notes and delimiter != " " and len(top.columns[0]) == len(lines) - 1)
    _require([name.strip() for name in header] == top.names)
    return top.names, delimiter


def _add_all(columns: list[_Column], batch: list[pa.Array]) -> None:
    for column, cells in zip(columns, batch, strict=True):
        column.add(cells)


def _columns(
    stream: _Counting, keys: list[str], wanted: list[str], delimiter: str
) -> tuple[list[_Column], int]:
    """The wanted columns and the count of rows. A second thread converts what this one splits."""
    block = min(max(_BLOCK, len(wanted) * _BYTES_PER_COLUMN), _LARGEST_BLOCK)
    reader = arrow_csv.open_csv(
        stream,
        arrow_csv.ReadOptions(column_names=keys, skip_rows=1, block_size=block),
        arrow_csv.ParseOptions(delimiter=delimiter),
        arrow_csv.ConvertOptions(
            include_columns=wanted, column_types=dict.fromkeys(wanted, pa.string())
        ),
    )
    columns, rows, jobs = list[_Column](), 0, deque[Future[Any]]()
    with ThreadPoolExecutor(1) as converter:
        for batch in reader:
            check_shape(rows := rows + len(batch), len(wanted))
            columns = columns or [_Column(cells) for cells in batch.columns]
            jobs.append(converter.submit(_add_all, columns, batch.columns))
            if len(jobs) > 2:
                jobs.popleft().result()
    for job in jobs:
        job.result()
    return columns, rows


def _read(stream: BinaryIO, options: Options) -> RawTable:
    names, delimiter = _layout_of_file(stream, options)
    stream.seek(0)
    keys, counted = [str(at) for at in range(len(names))], _Counting(stream)
    wanted = [keys[at] for at in chosen(names, options)]
    columns, rows = _columns(counted, keys, wanted, delimiter)
    ending = counted.tail.rstrip(b"\r\n")
    _require(counted.lines - counted.tail[len(ending) :].count(b"\n") == rows)
    last = ending.decode(errors="replace").split("\n")[1:][-10:]
    _require(last and not last[-1].count('"') % 2)
    whole = [column.whole() for column in columns]
    numbers = [column.to_numpy() for column in whole if isinstance(column, pd.Series)]
    # An empty row, or one that repeats the names, has no number.
    _require(
        numbers
        and (any(n.dtype.kind == "i" for n in numbers) or not np.isnan(numbers).all(axis=0).any())
    )
    if len(wanted) < len(names):  # other columns may settle how these numbers are written
        labels = (column.dictionary for column in whole if isinstance(column, pa.Array))
        _require(not any(read_numerals(trim(cells)).ambiguous.any() for cells in labels))
    _require(not may_be_footer(list(csv.reader(last, delimiter=delimiter)), numbers))
    proven = frozenset("." for column in columns if column.numeric and column.proven)
    by_key = dict(zip(wanted, whole, strict=True))
    unnamed = (column for key, column in by_key.items() if not names[int(key)])
    _require(all(isinstance(column, pd.Series) and column.notna().any() for column in unnamed))
    return RawTable(names, [by_key.get(key) for key in keys], delimiter, False, proven=proven)
