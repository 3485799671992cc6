"""Numbers as people write them, read both with a decimal point and with a decimal comma.

Whether 1,234 is a thousand or about one is decided on evidence, or not at all.
"""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_SPACES = " '’\u00a0\u202f\u2009"
_CURRENCIES = "$€£¥"
_MAY_BE_NUMBER = r"(?i)^[^a-df-z]*$|inf"
_EITHER_WAY = r"^[-+]?[1-9]\d{0,2}\.\d{3}$"


@dataclass(frozen=True)
class Numerals:
    """Each cell's value under either decimal mark, NaN where it is no number under that mark."""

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
        point, comma = ~np.isnan(self.point), ~np.isnan(self.comma)
        proofs = {".": point & ~comma, ",": comma & ~point}
        return {mark for mark, cells in proofs.items() if cells.any()}

    def values(self, mark: str) -> np.ndarray:
        """The numbers, with `mark` deciding the ambiguous ones."""
        first, second = (self.point, self.comma) if mark == "." else (self.comma, self.point)
        return np.where(np.isnan(first), second, first)


@dataclass(frozen=True)
class Evidence:
    """What is known of the decimal mark from outside a column."""

    given: str | None
    proven: set[str]
    """The marks that the file's columns of numbers prove."""
    delimiter: str | None


def read_numerals(cells: pa.Array) -> Numerals:
    """Read trimmed cells as numbers."""
    plain = _read_plain(cells)
    if plain is not None:
        return plain
    if not pc.any(pc.match_substring_regex(cells, _MAY_BE_NUMBER)).as_py():
        return Numerals(*np.full((2, len(cells)), np.nan))
    cells = pc.replace_substring_regex(cells, "^[−–]", "-")
    if pc.any(pc.match_substring_regex(cells, "[０-９]")).as_py():
        for wide, narrow in zip("０１２３４５６７８９．，－", "0123456789.,-", strict=True):
            cells = pc.replace_substring(cells, wide, narrow)
    cells, percent = _strip_unit(cells)
    scale = 100 if percent else 1
    return Numerals(_read(cells, ".", ",") / scale, _read(cells, ",", ".") / scale, percent)


def _read_plain(cells: pa.Array) -> Numerals | None:
    """The quick way, for a column as a program writes it and whose first cells prove the mark."""
    try:
        first = cells[:1000]
        pc.cast(first, pa.float64())
        point = _to_floats(cells)
    except pa.ArrowInvalid:
        return None
    dotted = pc.match_substring(cells, ".").fill_null(False)
    if not pc.any(dotted).as_py():
        return Numerals(point, point)
    if pc.any(has_decimal_point(first)).as_py():
        return Numerals(point, np.where(dotted.to_numpy(zero_copy_only=False), np.nan, point))
    return None


def has_decimal_point(numbers: pa.Array) -> pa.Array:
    """Which of some plain numbers have a point that can only be a decimal one."""
    dotted = pc.match_substring(numbers, ".")
    return pc.and_not(dotted, pc.match_substring_regex(numbers, _EITHER_WAY)).fill_null(False)


def _strip_unit(cells: pa.Array) -> tuple[pa.Array, bool]:
    """Take off a currency or per cent sign, if it is the only one and every number has it."""
    digits = pc.match_substring_regex(cells, r"[1-9]")
    for sign in _CURRENCIES + "%":
        signed = pc.match_substring(cells, sign)
        if pc.any(signed).as_py() and not pc.any(pc.and_not(digits, signed)).as_py():
            pattern = f"[{_SPACES}]?[{sign}][{_SPACES}]?"
            return pc.replace_substring_regex(cells, pattern, "", max_replacements=1), sign == "%"
    return cells, False


def _read(cells: pa.Array, mark: str, group: str) -> np.ndarray:
    grouped = rf"[1-9]\d{{0,2}}(?:[{group}{_SPACES}]\d{{3}})+"
    if group == ",":
        grouped += r"|[1-9]\d?(?:,\d\d)+,\d{3}"  # lakhs and crores
    plain = rf"(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[-+]?\d+)?"
    pattern = rf"(?i)^[-+]?(?:{plain}|(?:{grouped})(?:[{mark}]\d*)?|inf|infinity)$"
    cells = pc.if_else(pc.match_substring_regex(cells, pattern), cells, None)
    cells = pc.replace_substring_regex(cells, f"[+{group}{_SPACES}]", "")
    return _to_floats(pc.replace_substring(cells, mark, "."))


def _to_floats(cells: pa.Array) -> np.ndarray:
    return np.asarray(pc.cast(cells, pa.float64()).to_numpy(zero_copy_only=False))


def decide_mark(numerals: Numerals, evidence: Evidence) -> tuple[str | None, bool]:
    """The mark for a column's ambiguous cells, `None` if unknown, and whether it is a guess."""
    ambiguous = numerals.ambiguous
    if not ambiguous.any():
        return ".", False
    # Of a cell's two readings, the smaller takes its separator as the decimal mark.
    dotted = np.abs(numerals.point[ambiguous]) < np.abs(numerals.comma[ambiguous])
    written = {"."} if dotted.all() else {".", ","} if dotted.any() else {","}
    own = numerals.marks
    if own == written and len(own) == 1:
        return min(own), False
    if evidence.given:
        return evidence.given, False
    if own:
        # Text among a sheet's true numbers is there because it broke the sheet's convention.
        trusted = len(own) == 1 and (evidence.delimiter is not None or own == {","})
        return (min(own) if trusted and len(written) == 1 else None), False
    if len(written) > 1 or evidence.delimiter is None:
        return None, False
    usual = {",": ".", ";": ","}.get(evidence.delimiter)
    if len(evidence.proven) == 1:
        mark = min(evidence.proven)
        return (mark if written == {mark} or usual in (None, mark) else None), False
    # 950 beside 1.234 suggests thousands; without such a hint a point is what programs write.
    hundreds = (np.abs(numerals.point[~ambiguous]) >= 100).any()
    if written == {"."} and usual != "," and not hundreds and evidence.proven != {","}:
        return ".", usual is None
    return None, False
