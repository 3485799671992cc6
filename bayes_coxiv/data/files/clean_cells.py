"""Where the cells lie in some whole lines of a clean file.

Arrow's own CSV reader pays for every column of every piece, wanted or not. With 5,000 columns it
alone takes twice as long as pandas. This finds the delimiters of all columns in one pass.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_LINE_END, _RETURN, _QUOTE = b'\n\r"'


class SurpriseError(Exception):
    """The file is not as clean as its first rows."""


def require(condition: Any) -> None:
    """Leave the file to the careful reader unless this holds."""
    if not condition:
        raise SurpriseError


@dataclass(frozen=True)
class Spans:
    """Cells as stretches of `text`, in the file's order. Each array is (rows, columns)."""

    text: np.ndarray
    start: np.ndarray
    stop: np.ndarray

    def __getitem__(self, which: Any) -> "Spans":
        return Spans(self.text, self.start[which], self.stop[which])

    def cells(self, gaps: np.ndarray | None = None) -> pa.Array:
        """Their bytes, row after row. Arrow is shown each cell and what follows it, in turn."""
        bounds = np.stack([self.start, self.stop], axis=-1, dtype=np.int32).ravel()
        buffers = [None, pa.py_buffer(bounds), pa.py_buffer(self.text)]
        both = pa.Array.from_buffers(pa.binary(), bounds.size - 1, buffers)
        mask = None if gaps is None else gaps.ravel()
        every_other = pa.array(np.arange(0, bounds.size, 2, dtype=np.int32), mask=mask)
        return pc.take(both, every_other, boundscheck=False)


class Lines:
    """Lines that each hold `width` cells, and quotation marks only round a whole cell."""

    def __init__(self, width: int, delimiter: str, content: bytes, rows: int) -> None:
        self._text = text = np.frombuffer(b"".join([b"\n", content, b"\n"]), np.uint8)
        self._quoted = _QUOTE in content
        marks, returns = (text == ord(delimiter)) | (text == _LINE_END), text == _RETURN
        if self._quoted:
            marks &= ~_between_quotes(text, marks, returns)
        ends = np.flatnonzero(marks)
        require(len(ends) == rows * width + 1 and (text[ends[::width]] == _LINE_END).all())
        self._before, self._after = ends[:-1].reshape(rows, width), ends[1:].reshape(rows, width)
        self._returns = text[self._after[:, -1] - 1] == _RETURN
        require(np.count_nonzero(returns) == np.count_nonzero(self._returns))

    def spans(self, columns: np.ndarray) -> Spans:
        """The cells of these columns, whose positions must rise."""
        start, stop = self._before.take(columns, axis=1), self._after.take(columns, axis=1)
        start += 1
        if columns[-1] == self._after.shape[1] - 1:
            stop[:, -1] -= self._returns
        if self._quoted and (quoted := self._text.take(start) == _QUOTE).any():
            start += quoted
            stop -= quoted
        return Spans(self._text, start, stop)


def _between_quotes(text: np.ndarray, marks: np.ndarray, returns: np.ndarray) -> np.ndarray:
    """The bytes that follow an odd number of quotation marks, counted 64 bytes at a time."""
    quotes = text == _QUOTE
    packed = np.packbits(quotes, bitorder="little")
    words = np.append(packed, np.zeros(-len(packed) % 8, np.uint8)).view("<u8")
    for shift in (1, 2, 4, 8, 16, 32):
        words ^= words << shift
    words[1:] ^= -np.bitwise_xor.accumulate(words[:-1] >> 63)
    inside = np.unpackbits(words.view(np.uint8), count=len(text), bitorder="little").view(bool)
    plain = ~(inside | quotes | marks | returns)  # no quotation mark may touch such a byte
    require(not (plain[:-1] & quotes[1:]).any() and not (quotes[:-1] & plain[1:]).any())
    return inside
