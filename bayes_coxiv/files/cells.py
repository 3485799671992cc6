"""One column of text is read as numbers, dates or labels.

That takes two steps, since other columns may settle the decimal mark: `survey` looks at every
column first, and `read_cells` then finishes each.
"""

import re
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_coxiv.columns.limits import MAX_LEVELS
from bayes_coxiv.columns.values import MANY_VALUES, written
from bayes_coxiv.files.numerals import MarkEvidence, Numerals, decide_mark, read_numerals
from bayes_coxiv.files.options import spell
from bayes_coxiv.files.text import (
    MISSING,
    MISSING_AMONG_NUMBERS,
    blank,
    blank_with_note,
    read_text,
    trim,
)

LARGEST_EXACT_FLOAT = 2**53
# The words of a name that show zero-padded digits to be a measurement, unless it is grouped.
_MEASURED = re.compile(
    r"(?!.*(group|code|cat|band|class)).*(time|duration|(?<![a-z])(t|fu|age|dose|score|follow.?up"
    r"|(hour|day|week|month|year)s?|zeit|tage|alter|temps|jours|tiempo|edad)(?![a-z]))",
    re.I,
)
# A spreadsheet's errors in any language, such as #SPILL!, #¡VALOR!, #N/D and LibreOffice's Err:502.
_SHEET_ERROR = r"^(#[¡¿]?\p{Lu}[\p{Lu}/0 ._]+[!?]|#\p{Lu}/\p{Lu}|#GETTING_DATA|Err:\d{3})$"
_ISO_DATE = r"^\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?)?$"


@dataclass(frozen=True)
class ColumnCells:
    """This is a column's text and its reading as numbers, before the decimal mark is settled."""

    text: pa.Array
    numerals: Numerals
    strays: int
    """The count of cells that are neither numbers nor missing."""

    @property
    def mostly_numbers(self) -> bool:
        """Whether numbers outnumber the other cells."""
        return int(self.numerals.is_number.sum()) > self.strays


def survey(name: str, text: pa.Array, notes: list[str]) -> ColumnCells:
    """Make the gaps missing and try every cell as a number."""
    if isinstance(text, pa.DictionaryArray):
        return _survey_dictionary(name, text, notes)
    text = _blank_sheet_errors(blank(trim(text), MISSING))
    numerals = read_numerals(text)
    numbers = int(numerals.is_number.sum())
    if 0 < numbers < _count_filled(text):
        # Words such as "unknown" are gaps only if that leaves a column that is mostly numbers.
        doubts: list[str] = []
        blanked = blank_with_note(name, text, MISSING_AMONG_NUMBERS, doubts)
        if _count_filled(blanked) < 2 * numbers:
            text = blanked
            notes.extend(doubts)
    return ColumnCells(text, numerals, strays=_count_filled(text) - numbers)


def _survey_dictionary(name: str, text: pa.DictionaryArray, notes: list[str]) -> ColumnCells:
    """Survey only the distinct labels, which is enough if none of them is a number."""
    labels = text.dictionary.cast(pa.large_string())
    distinct = survey(name, labels, [])
    if distinct.numerals.is_number.any():
        return survey(name, labels.take(text.indices), notes)
    tidy = pc.dictionary_encode(distinct.text)
    indices = tidy.indices.take(text.indices)
    encoded = pa.DictionaryArray.from_arrays(indices, tidy.dictionary, safe=False)
    return replace(distinct, text=encoded)


def _blank_sheet_errors(text: pa.Array) -> pa.Array:
    may_be_error = pc.or_(pc.starts_with(text, "#"), pc.starts_with(text, "Err:"))
    if not pc.any(may_be_error).as_py():
        return text
    return pc.if_else(pc.match_substring_regex(text, _SHEET_ERROR), None, text)


def _count_filled(text: pa.Array) -> int:
    return int(len(text) - text.null_count)


def _all_match(text: pa.Array, pattern: str) -> bool:
    return bool(pc.all(pc.match_substring_regex(text, pattern)).as_py())


def read_cells(
    name: str, cells: ColumnCells, evidence: MarkEvidence, typed: bool, notes: list[str]
) -> pd.Series:
    """Finish a surveyed column. `typed` says that the file itself stores it as text.

    If the column holds numbers that could not be read, its `attrs["unreadable"]` says why.
    """
    text = cells.text
    numerals = cells.numerals
    if text.null_count == len(text):
        return pd.Series(np.full(len(text), np.nan))
    if not cells.mostly_numbers:
        return _dates_or_labels(name, text, notes)
    zero_padded = pc.unique(text.filter(pc.match_substring_regex(text, r"^0\d+$")))
    if len(zero_padded):
        codes = read_text(name, text, notes) if typed else _padded_codes(name, cells, notes)
        if codes is not None:
            return codes

    mark, guessed = decide_mark(numerals, evidence)
    if mark is None:
        doubt = _describe_ambiguity(name, cells)
        notes.append(f"{doubt} Until then the column is text.")
        column = read_text(name, text, notes)
        column.attrs["unreadable"] = doubt
        return column
    if guessed:
        notes.append(f"{_describe_ambiguity(name, cells)} It was read with a decimal point.")
    values = numerals.values(mark)
    if len(numerals.marks) > 1 and evidence.delimiter is not None:
        notes.append(f"Column {name!r} mixes decimal points and commas. Both were read as such.")
    if numerals.percent:
        notes.append(f"Column {name!r} holds percentages, which were read as fractions of 1.")
    if cells.strays:
        return read_text(name, _respell(cells, values), notes)
    if typed:
        notes.append(f"Column {name!r} is stored as text, and was read as numbers.")
    column = _numbers(text, values)
    if 0 < len(zero_padded) <= MAX_LEVELS and column.dtype.kind in "if":
        spellings = {code: code.lstrip("0") or "0" for code in zero_padded.to_pylist()}
        column.attrs["spellings"] = spellings
    return column


def _describe_ambiguity(name: str, cells: ColumnCells) -> str:
    numerals = cells.numerals
    at = int(np.argmax(numerals.ambiguous))
    return (
        f"Column {name!r} has {cells.text[at].as_py()!r}, which is {numerals.point[at]:g} with a "
        f"decimal point and {numerals.comma[at]:g} with a decimal comma. Say which with "
        f"{spell('decimal', '.')} or {spell('decimal', ',')}."
    )


def _padded_codes(name: str, cells: ColumnCells, notes: list[str]) -> pd.Series | None:
    """Read digits such as 01, 02 and 17 as categories, or return None to leave them numbers."""
    if _MEASURED.match(name) or not _all_match(cells.text, r"^\d+$"):
        return None
    codes = sorted(pc.unique(cells.text).drop_null().to_pylist(), key=float)
    if float(codes[-1]) - float(codes[0]) <= 1:
        return None  # The slope is then the contrast.
    distinct_as_numbers = len(set(map(float, codes))) == len(codes)
    if distinct_as_numbers and len(codes) <= MANY_VALUES:
        return pd.Series(pd.Categorical(cells.text.to_numpy(zero_copy_only=False), codes))
    if len(codes) <= min(MAX_LEVELS, len(cells.text) / 2):  # Any more are identifiers.
        notes.append(
            f"Column {name!r} has leading zeros, as in {min(codes)!r}, and was read as numbers. "
            f"If they are codes, write C({written(name)}) in the formula."
        )
    return None


def _respell(cells: ColumnCells, values: np.ndarray) -> pa.Array:
    """Write 1,5 as 1.5, so that only the stray cells stand out as not being numbers."""
    unusual = pc.match_substring_regex(cells.text, r"[^-+.\deE]").fill_null(False)
    change = unusual.to_numpy(zero_copy_only=False) | (values != cells.numerals.point)
    plain = pa.array(values).cast(pa.large_string())
    return pc.if_else(change & ~np.isnan(values), plain, cells.text)


def _numbers(text: pa.Array, values: np.ndarray) -> pd.Series:
    """Return the values as a column, going back to the text for those that a float would round."""
    if not (np.abs(values) >= LARGEST_EXACT_FLOAT).any():
        return whole_if_possible(values)
    if _all_match(text, r"^-?\d+$"):
        return long_integers(text)
    return pd.Series(values)


def long_integers(digits: pa.Array, kinds: tuple[str, ...] = ("int64",)) -> pd.Series:
    """Read digits that would run together as floats: as integers if they fit, or else as text."""
    for kind in kinds:
        try:
            # pandas' own conversion passes through floats if a cell is missing.
            whole = digits.cast(kind).fill_null(0).to_numpy()
        except pa.ArrowInvalid:
            continue
        gaps = digits.is_null().to_numpy(zero_copy_only=False)
        return pd.Series(pd.arrays.IntegerArray(whole, gaps) if gaps.any() else whole)
    return pd.Series(digits.to_numpy(zero_copy_only=False))


def whole_if_possible(values: np.ndarray) -> pd.Series:
    """Make integers where nothing is lost, so that every format gives a column the same type."""
    # Going part by part settles most columns of fractions at the first.
    for part in np.array_split(values, len(values) // 50_000 + 1):
        is_whole = (np.abs(part) < LARGEST_EXACT_FLOAT) & (part == np.rint(part))
        if not is_whole.all():
            return pd.Series(values, copy=False)
    return pd.Series(values.astype(np.int64), copy=False)


def _dates_or_labels(name: str, text: pa.Array, notes: list[str]) -> pd.Series:
    text = pc.dictionary_encode(text)
    if _all_match(text.dictionary, _ISO_DATE):
        with suppress(pa.ArrowInvalid):
            dates = text.dictionary.cast(pa.timestamp("us")).take(text.indices)
            return pd.Series(dates.to_numpy(zero_copy_only=False))
    return read_text(name, text, notes)
