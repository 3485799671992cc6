"""Whether 1,234 is a thousand or about one: decided on evidence, or not at all."""

from dataclasses import dataclass

import numpy as np

from bayes_coxiv.data.files.numerals import Numerals


@dataclass(frozen=True)
class Evidence:
    """What is known of the decimal mark from outside a column."""

    given: str | None
    proven: set[str]
    """The marks that the file's columns of numbers prove."""
    delimiter: str | None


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
