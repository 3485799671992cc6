"""Totals and notes under a table are found here, since they would otherwise be read as people."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bayes_coxiv._errors import InputError
from bayes_coxiv.files.numerals import Numerals, read_numerals
from bayes_coxiv.files.options import spell

LAST_ROWS = 10
_FIRST_ROWS = 200
_SUMMARY = re.compile(
    r"(grand |sub-?)?(totals?|totale|totaal|sum|summe|suma|somme|gesamt\w*|mean|average|median"
    r"|mittelwert|moyenne|count|overall)\s*(:|\(.*\)|of .*)?",
    re.I,
)


def count_footer_rows(columns: list[pa.Array], row_numbers: np.ndarray, given: int | None) -> int:
    """Return how many rows to drop from the end. A footer that the user did not name is refused."""
    if given is not None:
        return given
    count = len(row_numbers)
    start = max(count - LAST_ROWS, 1)
    cells = (column[start:].to_pylist() for column in columns)
    last_rows = dict(enumerate(zip(*cells, strict=True), start))

    # The data end at `end`, which moves up past notes, then named totals, then a bare row of sums.
    end = count
    what = "a note"
    while end > start and _is_note(last_rows[end - 1]):
        end -= 1
    for at in reversed(range(start, end)):
        if _is_summary(last_rows[at], columns, at):
            end = at
            what = "a totals row"
    if end >= start and end > 1 and _is_sum(columns, end - 1):
        end -= 1
        what = "a totals row"
    if end < count:
        shown = ", ".join(filter(None, (column[end].as_py() for column in columns)))[:60]
        raise InputError(
            f"Row {row_numbers[end]} looks like {what}, not a person: {shown!r}. Drop the last "
            f"{count - end} row(s) with {spell('skip_footer', count - end)}, or keep them with "
            f"{spell('skip_footer', 0)}."
        )
    return 0


def may_be_footer(last_rows: list[list[str]], numbers: list[np.ndarray]) -> bool:
    """Screen a clean file quickly. False means that `count_footer_rows` would surely find none."""
    for row in last_rows:
        cells = tuple(map(str.strip, row))
        first_filled = next(filter(None, cells), "")
        if _is_note(cells) or _SUMMARY.fullmatch(first_filled):
            return True
    return any(map(_may_end_in_sum, numbers))


def _may_end_in_sum(column: np.ndarray) -> bool:
    above = column[:-1]
    most = 1.001 * column[-1]
    return bool(
        most > 0
        and np.nansum(above[:1000]) <= most  # This spares most columns a full pass.
        and np.nanmin(column) >= 0
        and 0 < np.nansum(above) <= most
    )


def _is_note(row: tuple[str, ...]) -> bool:
    """A note is a phrase alone in its row, such as "Source: the registry"."""
    filled = [cell for cell in row if cell]
    return len(row) > 2 and len(filled) == 1 and bool(re.search(r"[^\W\d]{2}[\s:)]", filled[0]))


def _is_summary(row: tuple[str, ...], columns: list[pa.Array], at: int) -> bool:
    """A word such as Total leads the row, and is not a level of its column (total gastrectomy)."""
    for cell, column in zip(row, columns, strict=True):
        if cell:
            return bool(_SUMMARY.fullmatch(cell)) and pc.index(column, cell).as_py() == at
    return False


def _is_sum(columns: list[pa.Array], at: int) -> bool:
    """Say whether a row holds the sums of the rows above, beyond what chance would give."""
    tested = 0
    matched = 0
    terms = 0
    for column in columns:
        total = read_numerals(column[at : at + 1])
        if not total.is_number[0]:
            continue
        tested += 1
        addends = _count_addends(column[:at], total)
        if addends > 0:
            matched += 1
        if addends > 1:  # A single one is only a repeated value.
            terms += addends
    return terms >= 8 or (terms >= 4 and matched == tested > 1)


def _count_addends(above: pa.Array, total: Numerals) -> int:
    """Count the cells other than 0 if they add up to the total, and return 0 if they do not."""
    with np.errstate(all="ignore"):
        if len(above) > _FIRST_ROWS:
            # Most columns are cleared by their first rows, which already add up to more.
            readings = _under_each_mark(above[:_FIRST_ROWS], total)
            if not any(0 < np.abs(values).sum() <= abs(target) for values, target in readings):
                return 0
        for values, target in _under_each_mark(above, total):
            adds_up = np.isclose(values.sum(), target, rtol=1e-4, atol=0)
            if adds_up and target > 0 and (values >= 0).all():
                return int(np.count_nonzero(values))
    return 0


def _under_each_mark(cells: pa.Array, total: Numerals) -> list[tuple[np.ndarray, float]]:
    """Return the finite numbers and the total, with a decimal point and with a decimal comma."""
    numerals = read_numerals(cells)
    return [
        (numerals.point[np.isfinite(numerals.point)], total.point.item()),
        (numerals.comma[np.isfinite(numerals.comma)], total.comma.item()),
    ]
