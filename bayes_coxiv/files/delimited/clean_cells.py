"""Whole lines of a clean file are split into cells by `pyarrow.csv`.

Arrow and the careful reader, which uses Python's `csv`, agree on nearly every line. The guards here
find the bytes on which they could differ.
"""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.csv

# Each of these is also in `text.MISSING`, so the careful reader takes it for a gap in any column.
_GAPS = ["", ".", "NA", "N/A", "NaN", "nan", "null", "NULL", "#N/A"]
_NEWLINE, _RETURN = b"\n\r"


class NotCleanError(Exception):
    """The file holds something that must be left to the careful reader."""


def require(condition: bool | np.bool) -> None:
    """Leave the file to the careful reader unless the condition holds."""
    if not condition:
        raise NotCleanError


class Splitter:
    """A splitter takes the wanted columns out of lines that each hold `width` cells."""

    def __init__(self, width: int, delimiter: str, wanted: Sequence[int]) -> None:
        self._delimiter = delimiter.encode()
        self._names = [str(at) for at in range(width)]
        self._empty_row = self._delimiter * (width - 1) + b"\n"
        self._parsing = pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False)
        wanted_names = [self._names[at] for at in wanted]
        # The cells stay bytes at first, since a number no longer shows that it was written 007.
        self._converting = pyarrow.csv.ConvertOptions(
            include_columns=wanted_names,
            column_types=dict.fromkeys(wanted_names, pa.binary()),
            null_values=_GAPS,
            strings_can_be_null=True,
        )

    def split(self, lines: bytes, rows: int) -> list[pa.Array]:
        """Return the cells of each wanted column, with gaps as nulls.

        `lines` holds `rows` lines, the last of them without its newline. Arrow itself refuses a
        line of another width.
        """
        # A quotation mark that is never closed swallows this extra row, which gives it away.
        content = b"".join([lines, b"\n", self._empty_row])
        _require_ordinary_text(content)
        self._require_no_space_before_quote(content)
        reading = pyarrow.csv.ReadOptions(
            column_names=self._names, block_size=len(content) + 1, use_threads=False
        )
        table = pyarrow.csv.read_csv(
            pa.BufferReader(content), reading, self._parsing, self._converting
        )
        require(table.num_rows == rows + 1)
        (batch,) = table.combine_chunks().to_batches()
        return list(batch.slice(0, rows).columns)

    def _require_no_space_before_quote(self, content: bytes) -> None:
        """Only the careful reader takes a cell as quoted if spaces come before the mark."""
        if b'"' in content and b" " in content and b' "' in content:
            cells = b"\n" + content.replace(self._delimiter, b"\n")
            require(re.search(rb'\n +"', cells) is None)


def _require_ordinary_text(content: bytes) -> None:
    """Require UTF-8 with no NUL, Ctrl-Z or byte-order mark, and no return but before a newline."""
    require(b"\0" not in content and b"\x1a" not in content)
    if not content.isascii():
        require("\ufeff" not in content.decode())
    if b"\r" in content:
        text = np.frombuffer(content, np.uint8)
        stray_returns = (text[:-1] == _RETURN) & (text[1:] != _NEWLINE)
        require(not stray_returns.any())
