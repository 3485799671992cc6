"""What a fit saw in each column, and the check of new data against it.

A category refuses a new level by itself. A comparison or a slope would take any value in silence.
"""

from typing import Any

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError, warn
from bayes_coxiv.columns.labels import answer, are_answers, matching
from bayes_coxiv.columns.table import describe_rows
from bayes_coxiv.columns.values import (
    MANY_VALUES,
    declared_labels,
    is_categorical,
    is_date,
    is_duration,
    level_label,
    most_levels,
    number_in,
)
from bayes_coxiv.formula.parts import Formula
from bayes_coxiv.formula.syntax import uses_in

# Saved fits hold these words.
YES_NO = "yes/no"
ZERO_ONE = "0/1"
LABELS = "labels"
CODES = "codes"
TWO_NUMBERS = "two numbers"

_SMALL_COUNT = 5

Seen = dict[str, Any]
"""A column's `kind`, and its `values` as labels."""


def seen_values(
    parsed: Formula, frame: pd.DataFrame, state: dict[str, Any], blanks: list[str]
) -> dict[str, Seen]:
    """The columns with few values that the right of the formula compares, or takes as numbers."""
    uses: dict[str, set[str]] = {}
    factors = [source for term in parsed.terms for source in term]
    for source in (*factors, *parsed.strata, parsed.treatment):
        has_own_check = state.get(source) or source in (*parsed.strata, parsed.treatment)
        for name, use in uses_in(source):
            if not (has_own_check and use in ("bare", "label")):
                uses.setdefault(name, set()).add(use)
    seen = {name: _seen_in(frame, name, used, name in blanks) for name, used in uses.items()}
    return {name: entry for name, entry in seen.items() if entry is not None}


def _seen_in(frame: pd.DataFrame, name: str, uses: set[str], ticked: bool) -> Seen | None:
    """A column's kind and values; or None if they are so many that they could be people's own."""
    column = frame[name]
    limit = most_levels(len(frame))
    only_compared = uses <= {"matched", "excluded"}
    most = limit
    if column.dtype.kind in "iuf" and not only_compared and name not in frame.attrs["codes"]:
        most = min(limit, 2)  # an amount is of note only if it has two values
    if column.iloc[: min(int(100 * most), 5000)].nunique() > most:
        return None
    distinct = column.unique()
    if len(distinct) > limit:
        return None
    if is_date(column) or is_duration(column):
        return None
    values = sorted({level_label(cell) for cell in distinct})
    numeric = not np.isnan([number_in(label) for label in values]).any()
    if len(values) > 1 and are_answers(values):
        labelled = name in frame.attrs["spellings"] or isinstance(column.dtype, pd.CategoricalDtype)
        kind = ZERO_ONE if numeric and not labelled and not ticked else YES_NO
    elif name in frame.attrs["codes"]:
        kind = CODES
    elif not numeric and (only_compared or is_categorical(column)):
        kind = LABELS
    elif only_compared and len(values) <= min(MANY_VALUES, len(frame) / 2):
        kind = CODES
    elif numeric and len(values) == 2:
        kind = TWO_NUMBERS
    else:
        return None
    declared = {*values, *declared_labels(column, frame.attrs["codes"].get(name, {}))}
    if len(declared) <= limit:
        values = sorted(declared)
    return {"kind": kind, "values": values}


def check_seen(column: pd.Series, name: str, seen: Seen, *, ticked: bool) -> None:
    """Refuse the values that cannot mean what they would be read as, and warn of those that may."""
    codes, distinct = pd.factorize(column)
    labels = [level_label(cell) for cell in distinct]
    known = seen["values"]
    unseen = [label for label in labels if _is_unseen(label, seen, ticked)]
    if not unseen:
        return
    refused = [label for label in unseen if not _could_be_meant(label, seen)]
    odd = refused or unseen
    rows = describe_rows(column.index, pd.Index(labels).isin(odd)[codes])
    found = f"{name!r} has {_listed(odd)}, which the fit never saw, in {rows}."
    if refused:
        allowed = "yes or no, or 1 or 0" if seen["kind"] in (YES_NO, ZERO_ONE) else _listed(known)
        raise InputError(f"{found} Use {allowed}, or leave those rows out.")
    warn(
        f"{found} The fit had {_listed(known)}. Those rows are being read as they stand, so check "
        "that the new data are coded as the fit's were."
    )


def _is_unseen(label: str, seen: Seen, ticked: bool) -> bool:
    """Whether a label of new data is none of the fit's, or lies outside its two numbers."""
    kind, known = seen["kind"], seen["values"]
    if kind == TWO_NUMBERS:  # text among numbers is refused where they are read
        ends = [number_in(value) for value in known if not np.isnan(number_in(value))]
        return number_in(label) < min(ends) or number_in(label) > max(ends)
    if kind in (YES_NO, ZERO_ONE) and answer(label) is not None:
        return False
    if ticked and answer(label) is False:
        return False
    return not matching(label, known)


def _could_be_meant(label: str, seen: Seen) -> bool:
    """Whether an unseen label may be deliberate, and so gets a warning and not a refusal."""
    kind = seen["kind"]
    number = number_in(label)
    if kind == YES_NO:
        return 0 < number < 1  # a share of people
    if kind == ZERO_ONE:
        return 0 < number <= _SMALL_COUNT  # or a count that was never above 1 in the study
    if kind == LABELS:
        return len(seen["values"]) > MANY_VALUES  # an open list, as of diagnoses
    return not np.isnan(number) or label in ("True", "False")


def _listed(labels: list[str]) -> str:
    shown = ", ".join(repr(label[:40]) for label in labels[:12])
    return f"{shown}, ..." if len(labels) > 12 else shown
