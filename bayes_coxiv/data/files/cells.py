"""One column of text, read as numbers, dates or labels."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_coxiv.data.files.decimal_mark import Evidence, decide_mark
from bayes_coxiv.data.files.numerals import Numerals, read_numerals
from bayes_coxiv.data.files.options import spell
from bayes_coxiv.data.files.raw import text_column
from bayes_coxiv.data.files.spellings import MISSING, MISSING_AMONG_NUMBERS, MISSING_MARKS
from bayes_coxiv.data.files.text import blank, blank_with_note, read_text, trim

_LARGEST_EXACT_FLOAT = 2**53
_ISO_DATE = r"^\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?)?$"


@dataclass(frozen=True)
class Cells:
    """A column's text beside its reading as numbers, before the decimal mark is settled."""

    text: pa.Array
    numerals: Numerals
    strays: int
    """Cells that are neither numbers nor missing."""

    @property
    def mostly_numbers(self) -> bool:
        """Whether numbers outnumber the other cells."""
        return int(self.numerals.is_number.sum()) > self.strays


def survey(name: str, text: pa.Array, notes: list[str]) -> Cells:
    """Make the gaps missing and try every cell as a number."""
    text = blank(trim(text), MISSING)
    numerals = read_numerals(text)
    numbers = int(numerals.is_number.sum())
    if numbers and len(text) - text.null_count > numbers:
        doubts: list[str] = []
        blanked = blank_with_note(name, text, MISSING_AMONG_NUMBERS | MISSING_MARKS, doubts)
        if len(text) - blanked.null_count < 2 * numbers:
            text = blanked
            notes.extend(doubts)
    return Cells(text, numerals, len(text) - text.null_count - numbers)


def read_cells(
    name: str, cells: Cells, evidence: Evidence, typed: bool, notes: list[str]
) -> tuple[pd.Series, str | None]:
    """The column, and the reason if it holds numbers that could not be read."""
    text, numerals = cells.text, cells.numerals
    if text.null_count == len(text):
        return pd.Series(np.full(len(text), np.nan)), None
    if not cells.mostly_numbers:
        return _dates_or_labels(name, text, notes), None
    if typed and pc.any(pc.match_substring_regex(text, r"^0\d+$")).as_py():
        return read_text(name, text, notes), None

    mark, guessed = decide_mark(numerals, evidence)
    if mark is None or guessed:
        at = int(np.argmax(numerals.ambiguous))
        doubt = (
            f"Column {name!r} has {text[at].as_py()!r}, which is {numerals.point[at]:g} with a "
            f"decimal point and {numerals.comma[at]:g} with a decimal comma. Say which with "
            f"{spell('decimal', '.')} or {spell('decimal', ',')}."
        )
        if mark is None:
            notes.append(f"{doubt} Until then the column is text.")
            return read_text(name, text, notes), doubt
        notes.append(f"{doubt} It was read with a decimal point.")
    values = numerals.values(mark)
    if len(numerals.marks) > 1 and evidence.delimiter is not None:
        notes.append(f"Column {name!r} mixes decimal points and commas. Both were read as such.")
    if numerals.percent:
        notes.append(f"Column {name!r} holds percentages, which were read as fractions of 1.")
    if cells.strays:
        return read_text(name, _respell(cells, values), notes), None
    if typed:
        notes.append(f"Column {name!r} is stored as text, and was read as numbers.")
    return _numbers(name, text, values, notes), None


def _respell(cells: Cells, values: np.ndarray) -> pa.Array:
    """Write 1,5 as 1.5, so that only the stray cells stand out as not being numbers."""
    unusual = pc.match_substring_regex(cells.text, r"[^-+.\deE]").fill_null(False)
    change = unusual.to_numpy(zero_copy_only=False) | (values != cells.numerals.point)
    plain = pa.array(values).cast(pa.large_string())
    return pc.if_else(change & ~np.isnan(values), plain, cells.text)


def _numbers(name: str, text: pa.Array, values: np.ndarray, notes: list[str]) -> pd.Series:
    if (np.abs(values) >= _LARGEST_EXACT_FLOAT).any():
        # Long identifiers would run together as floats.
        if pc.all(pc.match_substring_regex(text, r"^-?\d+$")).as_py():
            with suppress(pa.ArrowInvalid):
                whole = pd.Series(pd.arrays.ArrowExtensionArray(text.cast(pa.int64())))
                return whole.astype("Int64" if text.null_count else "int64")
            return read_text(name, text, notes)
        return pd.Series(values)
    return whole_if_possible(values)


def whole_if_possible(values: np.ndarray) -> pd.Series:
    """Integers where nothing is lost, so that every format gives a column the same type."""
    whole = (np.abs(values) < _LARGEST_EXACT_FLOAT).all() and (values == np.rint(values)).all()
    return pd.Series(values.astype(np.int64) if whole else values)


def _dates_or_labels(name: str, text: pa.Array, notes: list[str]) -> pd.Series:
    if pc.all(pc.match_substring_regex(text, _ISO_DATE)).as_py():
        with suppress(pa.ArrowInvalid):
            return pd.Series(text.cast(pa.timestamp("us")).to_numpy(zero_copy_only=False))
    return read_text(name, text, notes)


def numbers_in(labels: list[str]) -> np.ndarray | None:
    """The labels as numbers, if each is plainly one."""
    values = read_numerals(text_column(labels)).point
    return None if np.isnan(values).any() or "," in "".join(labels) else values
