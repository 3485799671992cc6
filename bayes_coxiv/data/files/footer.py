"""Totals and notes under a table, which would otherwise be read as people."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bayes_coxiv._errors import InputError
from bayes_coxiv.data.files.numerals import read_numerals
from bayes_coxiv.data.files.options import spell

LAST_ROWS = 10
_SUMMARY = re.compile(
    r"(grand |sub-?)?(totals?|totale|totaal|sum|summe|suma|somme|gesamt\w*|mean|average|median"
    r"|mittelwert|moyenne|count|overall)\s*(:|\(.*\)|of .*)?",
    re.I,
)


def count_footer_rows(columns: list[pa.Array], numbers: np.ndarray, given: int | None) -> int:
    """How many rows to drop from the end: what the user said, or none if all look like data."""
    if given is not None:
        return given
    count = len(numbers)
    start = max(count - LAST_ROWS, 1)
    tail = list(zip(*(column[start:].to_pylist() for column in columns), strict=True))
    end = count
    while end > start and _is_note(tail[end - 1 - start]):
        end -= 1
    what = "a note"
    for at in range(end - 1, start - 1, -1):
        if _is_summary(tail[at - start], columns, at):
            end, what = at, "a totals row"
    if end >= start and end > 1 and _is_sum(columns, end - 1):
        end, what = end - 1, "a totals row"
    if end < count:
        shown = ", ".join(filter(None, (column[end].as_py() for column in columns)))[:60]
        raise InputError(
            f"Row {numbers[end]} looks like {what}, not a person: {shown!r}. Drop the last "
            f"{count - end} row(s) with {spell('skip_footer', count - end)}, or keep them with "
            f"{spell('skip_footer', 0)}."
        )
    return 0


def may_be_footer(last_rows: list[list[str]], numbers: list[np.ndarray]) -> bool:
    """False only where `count_footer_rows` would surely find none."""
    rows = [tuple(cell.strip() for cell in row) for row in last_rows]
    if any(_is_note(row) or _SUMMARY.fullmatch(next(filter(None, row), "")) for row in rows):
        return True
    return any(
        0 < np.nansum(column[:-1]) <= 1.001 * column[-1]
        for column in numbers
        if column[-1] > 0
        and np.nansum(column[:-1][:1000]) <= 1.001 * column[-1]  # spares most columns a full pass
        and np.nanmin(column) >= 0
    )


def _is_note(row: tuple[str, ...]) -> bool:
    cells = [cell for cell in row if cell]
    return len(row) > 2 and len(cells) == 1 and bool(re.search(r"[^\W\d]{2}[\s:)]", cells[0]))


def _is_summary(row: tuple[str, ...], columns: list[pa.Array], at: int) -> bool:
    """A word such as Total leads the row, and is not a level of its column (total gastrectomy)."""
    for cell, column in zip(row, columns, strict=True):
        if cell:
            return bool(_SUMMARY.fullmatch(cell)) and pc.index(column, cell).as_py() == at
    return False


def _is_sum(columns: list[pa.Array], at: int) -> bool:
    """Whether the row holds the sums of the rows above, beyond what chance would give."""
    terms = tested = matched = 0
    for column in columns:
        last = read_numerals(column[at : at + 1])
        # Most columns are cleared by their first rows, which already add up to more.
        if not last.is_number[0]:
            continue
        tested += 1
        for stop in sorted({min(at, 200), at}):
            above = read_numerals(column[:stop])
            pairs = [(above.point, last.point[0]), (above.comma, last.comma[0])]
            pairs = [(values[np.isfinite(values)], total) for values, total in pairs]
            with np.errstate(all="ignore"):
                if stop < at:
                    if not any(0 < np.abs(values).sum() <= abs(total) for values, total in pairs):
                        break
                    continue
                for values, total in pairs:
                    if (
                        total > 0
                        and (values >= 0).all()
                        and np.isclose(values.sum(), total, 1e-4, 0)
                    ):
                        nonzero = int(np.count_nonzero(values))
                        terms, matched = terms + (nonzero > 1) * nonzero, matched + 1
                        break
    return terms >= 8 or (terms >= 4 and matched == tested > 1)
