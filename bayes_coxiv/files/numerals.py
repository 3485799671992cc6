"""Numbers as people write them are read both with a decimal point and with a decimal comma.

Whether 1,234 is a thousand or about one is decided on evidence, or not at all.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_SPACES = " '’\u00a0\u202f\u2009"
_CURRENCIES = "$€£¥"
_MARK_BY_DELIMITER: dict[str | None, str] = {",": ".", ";": ","}
_MAY_BE_NUMBER = r"(?i)^[^a-df-z]*$|inf"
_EITHER_WAY = r"^[-+]?[1-9]\d{0,2}\.\d{3}$"


@dataclass(frozen=True)
class Numerals:
    """This holds each cell's value under either decimal mark, or NaN where it has none."""

    point: np.ndarray
    comma: np.ndarray
    percent: bool = False

    @property
    def is_number(self) -> np.ndarray:
        """Cells that are numbers under at least one mark."""
        return ~(np.isnan(self.point) & np.isnan(self.comma))

    @property
    def ambiguous(self) -> np.ndarray:
        """Cells such as 1,234, which are different numbers under the two marks."""
        return (self.point < self.comma) | (self.point > self.comma)

    @property
    def marks(self) -> set[str]:
        """The decimal marks that some cell proves to be in use."""
        point = ~np.isnan(self.point)
        comma = ~np.isnan(self.comma)
        proofs = {".": point & ~comma, ",": comma & ~point}
        return {mark for mark, cells in proofs.items() if cells.any()}

    def values(self, mark: str) -> np.ndarray:
        """Return the numbers, with `mark` deciding the ambiguous ones."""
        if mark == ".":
            return np.where(np.isnan(self.point), self.comma, self.point)
        return np.where(np.isnan(self.comma), self.point, self.comma)


@dataclass(frozen=True)
class MarkEvidence:
    """This is what is known of the decimal mark from outside a column."""

    given: str | None
    proven: set[str]
    """The marks that the file's columns of numbers prove."""
    delimiter: str | None


class Decision(NamedTuple):
    """This is the decimal mark for a column's ambiguous cells, or None if it is unknown."""

    mark: str | None
    guessed: bool = False


def read_numerals(cells: pa.Array) -> Numerals:
    """Read trimmed cells as numbers."""
    plain = _read_plain(cells)
    if plain is not None:
        return plain
    if not pc.any(pc.match_substring_regex(cells, _MAY_BE_NUMBER)).as_py():
        return Numerals(point=np.full(len(cells), np.nan), comma=np.full(len(cells), np.nan))
    cells = pc.replace_substring_regex(cells, "^[−–]", "-")
    if pc.any(pc.match_substring_regex(cells, "[０-９]")).as_py():
        for wide, narrow in zip("０１２３４５６７８９．，－", "0123456789.,-", strict=True):
            cells = pc.replace_substring(cells, wide, narrow)
    cells, percent = _strip_unit(cells)
    scale = 100 if percent else 1
    return Numerals(
        point=_read_with(cells, mark=".", thousands=",") / scale,
        comma=_read_with(cells, mark=",", thousands=".") / scale,
        percent=percent,
    )


def _read_plain(cells: pa.Array) -> Numerals | None:
    """Read a column quickly if a program wrote it and its first cells prove the mark."""
    first = cells[:1000]
    try:
        pc.cast(first, pa.float64())  # Most other columns fail here, at little cost.
        point = _to_floats(cells)
    except pa.ArrowInvalid:
        return None
    dotted = pc.match_substring(cells, ".").fill_null(False)
    if not pc.any(dotted).as_py():
        return Numerals(point, point)
    if pc.any(has_decimal_point(first)).as_py():
        comma = np.where(dotted.to_numpy(zero_copy_only=False), np.nan, point)
        return Numerals(point, comma)
    return None


def has_decimal_point(numbers: pa.Array) -> pa.Array:
    """Say which of some plain numbers have a point that can only be a decimal one."""
    dotted = pc.match_substring(numbers, ".")
    either_way = pc.match_substring_regex(numbers, _EITHER_WAY)
    return pc.and_not(dotted, either_way).fill_null(False)


def _strip_unit(cells: pa.Array) -> tuple[pa.Array, bool]:
    """Take off a currency or per cent sign, if it is the only one and every number has it.

    The second result says whether it was a per cent sign.
    """
    digits = pc.match_substring_regex(cells, r"[1-9]")
    for sign in _CURRENCIES + "%":
        signed = pc.match_substring(cells, sign)
        if pc.any(signed).as_py() and not pc.any(pc.and_not(digits, signed)).as_py():
            pattern = f"[{_SPACES}]?[{sign}][{_SPACES}]?"
            stripped = pc.replace_substring_regex(cells, pattern, "", max_replacements=1)
            return stripped, sign == "%"
    return cells, False


def _read_with(cells: pa.Array, mark: str, thousands: str) -> np.ndarray:
    """Read the cells with this decimal mark and this separator of thousands."""
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands}{_SPACES}]\d{{3}})+"
    if thousands == ",":
        grouped += r"|[1-9]\d?(?:,\d\d)+,\d{3}"  # lakhs and crores
    plain = rf"(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[-+]?\d+)?"
    pattern = rf"(?i)^[-+]?(?:{plain}|(?:{grouped})(?:[{mark}]\d*)?|inf|infinity)$"
    cells = pc.if_else(pc.match_substring_regex(cells, pattern), cells, None)
    cells = pc.replace_substring_regex(cells, f"[+{thousands}{_SPACES}]", "")
    return _to_floats(pc.replace_substring(cells, mark, "."))


def _to_floats(cells: pa.Array) -> np.ndarray:
    return np.asarray(pc.cast(cells, pa.float64()).to_numpy(zero_copy_only=False))


def decide_mark(numerals: Numerals, evidence: MarkEvidence) -> Decision:
    """Decide the decimal mark: by the column's own cells, the user's word, or the other columns."""
    if not numerals.ambiguous.any():
        return Decision(".")
    written = _ambiguous_separators(numerals)
    own = numerals.marks
    if own == written and len(own) == 1:
        return Decision(min(own))
    if evidence.given:
        return Decision(evidence.given)
    if len(written) > 1:
        return Decision(None)
    is_delimited = evidence.delimiter is not None
    if own:
        # Text among a sheet's true numbers is there because it broke the sheet's convention.
        trusted = len(own) == 1 and (is_delimited or own == {","})
        return Decision(min(own) if trusted else None)
    if not is_delimited:
        return Decision(None)
    return _decide_from_file(numerals, min(written), evidence)


def _ambiguous_separators(numerals: Numerals) -> set[str]:
    """Return the separators that are written in the ambiguous cells."""
    ambiguous = numerals.ambiguous
    # Of a cell's two readings, the smaller takes its separator as the decimal mark.
    dotted = np.abs(numerals.point[ambiguous]) < np.abs(numerals.comma[ambiguous])
    separators = set()
    if dotted.any():
        separators.add(".")
    if not dotted.all():
        separators.add(",")
    return separators


def _decide_from_file(numerals: Numerals, separator: str, evidence: MarkEvidence) -> Decision:
    """Decide for a column of delimited text that proves nothing itself."""
    usual = _MARK_BY_DELIMITER.get(evidence.delimiter)
    if len(evidence.proven) == 1:
        (mark,) = evidence.proven
        if separator == mark or usual in (None, mark):
            return Decision(mark)
        return Decision(None)
    # 950 beside 1.234 suggests thousands; without such a hint a point is what programs write.
    has_hundreds = (np.abs(numerals.point[~numerals.ambiguous]) >= 100).any()
    if separator == "." and usual != "," and not has_hundreds:
        return Decision(".", guessed=usual is None)
    return Decision(None)
