"""Numbers as a program writes them, converted many columns at a time."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bayes_coxiv.data.files.cells import LARGEST_EXACT_FLOAT
from bayes_coxiv.data.files.clean_cells import Spans, SurpriseError, require
from bayes_coxiv.data.files.numerals import point_proofs

_GAPS = [b"", b".", b"NA", b"N/A", b"NaN", b"nan", b"null", b"NULL", b"#N/A"]
_ZERO, _POINT = np.frombuffer(b"0.", np.uint8)


class Numbers:
    """Columns that threads fill at once, each its own rows. A flag is only ever switched on."""

    def __init__(self, columns: int, rows: int) -> None:
        self._values = np.empty((columns, rows))
        self._fractional, self._dotted, self.proven = np.zeros((3, columns), bool)

    def fill(self, first_row: int, spans: Spans) -> None:
        """Convert some rows."""
        text, lengths = spans.text, spans.stop - spans.start
        place = self._values[:, first_row : first_row + len(lengths)]
        last = text.take(spans.stop - 1) - _ZERO
        wordy = (last > 9) | (lengths == 0)
        if lengths.max() == 1 and not wordy.any():  # flags and genotypes
            place[:] = last.T
            return
        gaps = np.zeros_like(wordy) if wordy.any() else None
        if gaps is not None:
            gaps[wordy] = pc.is_in(spans[wordy].cells(), pa.array(_GAPS))
        padded = (text.take(spans.start) == _ZERO) & (
            text[1:].take(spans.start, mode="clip") != _POINT
        )
        require(not (padded & (lengths > 1)).any())  # as in 007
        cells = spans.cells(gaps)
        place[:] = np.asarray(pc.cast(cells, pa.float64())).reshape(lengths.shape).T
        ordinary = np.count_nonzero(np.abs(place) < LARGEST_EXACT_FLOAT)
        require(ordinary + cells.null_count == len(cells))
        if not self._fractional.all():
            self._fractional[(place != np.rint(place)).any(axis=1)] = True
        if len(open_ := np.flatnonzero(~self.proven)):
            unproven = spans[:, open_].cells(None if gaps is None else gaps[:, open_])
            self._look_at_points(open_, unproven)

    def _look_at_points(self, columns: np.ndarray, cells: pa.Array) -> None:
        if _POINT in np.frombuffer(cells.buffers()[2] or b"", np.uint8):
            dotted = pc.match_substring(cells, ".").fill_null(False)
            for flags, found in ((self._dotted, dotted), (self.proven, point_proofs(cells))):
                flags[columns[np.asarray(found).reshape(-1, len(columns)).any(axis=0)]] = True

    def finish(self) -> list[np.ndarray]:
        """The columns, as integers where nothing is lost."""
        require((self.proven == self._dotted).all())  # 1.234 alone may be a thousand
        columns = list(self._values)
        for at in np.flatnonzero(~self._fractional):
            np.copyto(columns[at].view(np.int64), columns[at], casting="unsafe")
            columns[at] = columns[at].view(np.int64)
        return columns


def find_numbers(spans: Spans) -> np.ndarray:
    """Which columns hold plain numbers. Halving finds a few others among thousands quickly."""
    rows, columns = spans.start.shape
    try:
        trial = Numbers(columns, rows)
        trial.fill(0, spans)
        trial.finish()
    except (SurpriseError, pa.ArrowInvalid):
        if columns == 1:
            return np.zeros(1, bool)
        halves = spans[:, : columns // 2], spans[:, columns // 2 :]
        return np.concatenate([find_numbers(half) for half in halves])
    return np.ones(columns, bool)
