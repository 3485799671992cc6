"""Choose the rows that count, and say what leaving out the others does."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError
from bayes_coxiv._notes import Note, remark
from bayes_coxiv.data.formula import Formula
from bayes_coxiv.data.labels import answer
from bayes_coxiv.data.meanings import ends_follow_up
from bayes_coxiv.data.outcome import read_weights
from bayes_coxiv.data.partial_follow_up import parts_lost
from bayes_coxiv.data.syntax import columns_in, columns_of, uses_in
from bayes_coxiv.data.table import (
    blanks_as_no,
    column_names,
    complete_rows,
    describe_rows,
    find_column,
    select,
)
from bayes_coxiv.data.values import level_label, quoted, written

_NEARLY_ALL = 0.8
_FEW_BLANKS = 0.02
_MANY_BLANKS = 0.1
_MOST_ARMS = 5


class Rows(NamedTuple):
    """The used columns of the rows that count, their positions and weights, and what to say."""

    frame: pd.DataFrame
    position: np.ndarray
    weight: np.ndarray
    blanks: list[str]
    """The columns in which a blank means no."""
    notes: list[Note]
    warnings: list[str]


def rows_in_use(
    parsed: Formula,
    data: Any,
    missing: str,
    weights: str | None,
    weight_type: str | None,
    cluster: str | None,
    id: str | None,
) -> Rows:
    """Refuse or drop incomplete rows, and drop those with no weight."""
    extra = [name for name in (weights, cluster, id) if name is not None]
    onset, ill = parsed.illness or (None, None)
    required = columns_of([tuple(filter(None, (parsed.entry, parsed.time, parsed.event, ill)))])
    upper = columns_in(end) if (end := parsed.upper or onset) else []  # blank means no event
    treatment = columns_in(parsed.treatment)
    others = columns_of([*parsed.terms, parsed.strata], leave_out=parsed.treatment)
    frame = select(data, [*required, *upper, *treatment, *others, *extra])
    for pair in filter(None, [(parsed.time, parsed.event or parsed.upper or ""), parsed.illness]):
        _check_separate_roles(column_names(data), treatment, columns_of([pair]), others)
    if parsed.upper:
        _check_left_censoring(frame, columns_in(parsed.time), upper)
    blanks = _ticked_columns(parsed, frame, missing == "drop")
    frame = blanks_as_no(frame, blanks)
    said = "has one value and blanks, and a blank counts as no."
    notes = remark("blank_is_no", *(f"{name!r} {said}" for name in blanks))

    optional = set(upper) - {*required, *treatment, *others, *extra}
    keep = complete_rows(frame, drop=True, optional=optional, advice="")
    warnings = [] if keep.all() else _lopsided_drop(parsed, frame, keep, optional)
    if not keep.all():
        advice = 'Fill them in, or pass missing="drop" (--missing drop) to leave those rows out.'
        if id is not None and parts_lost(parsed, frame, keep, id):
            advice = (
                'Fill them in, or leave those people out whole: missing="drop" would take single '
                "rows out of their follow-up."
            )
        complete_rows(
            frame, drop=missing == "drop", optional=optional, advice=[*warnings, advice][0]
        )
        notes += remark(
            "left_out", f"Dropped {np.sum(~keep):,} of {len(keep):,} rows for missing values."
        )
    position = np.flatnonzero(keep)
    weight = np.ones(len(position))
    if weights is not None:
        weight = read_weights(frame[weights].iloc[position], weight_type)
        if not weight.all():
            notes += remark(
                "left_out", f"{np.sum(weight == 0):,} rows have weight 0 and are left out."
            )
        position, weight = position[weight > 0], weight[weight > 0]
        weight = weight / weight.mean() if weight_type == "sampling" else weight
    if id is not None and len(position) < len(keep):
        warnings = (
            parts_lost(parsed, frame, np.isin(np.arange(len(keep)), position), id) or warnings
        )
    frame = frame if len(position) == len(keep) else frame.iloc[position]
    return Rows(frame, position, weight, blanks, notes, warnings)


def _ticked_columns(parsed: Formula, frame: pd.DataFrame, drop: bool) -> list[str]:
    """Columns such as Y-or-blank that the formula compares with a value. A bare one is refused.

    Without its blanks such a column is constant, so the comparison can mean nothing else.
    """
    uses: dict[str, set[str]] = {}
    for source in parsed.sources:
        if source not in (parsed.entry, parsed.time, parsed.upper, *(parsed.illness or ())[:1]):
            for name, use in uses_in(source):
                uses.setdefault(name, set()).add(use)
    ticked = []
    for name, used in uses.items():
        blank = frame[name].isna().to_numpy()
        if not blank.any() or not 0 < len(values := frame[name].dropna().unique()) <= _MOST_ARMS:
            continue
        if len(values) > 1 and not all(answer(level_label(value)) for value in values):
            continue
        says = answer(level_label(values[0]))
        if says is not False and used <= {"matched", "excluded"}:
            ticked.append(name)
        elif (says or (says is None and isinstance(values[0], str))) and not (
            drop and blank.mean() < _FEW_BLANKS
        ):
            test = f"{written(name)} == {quoted(values[0])}"
            own = name in columns_of([(parsed.treatment, parsed.event or parsed.treatment)])
            raise InputError(
                f"{name!r} is {quoted(values[0])} or blank, and blank in "
                f"{describe_rows(frame.index, blank)}. If blank means no, write "
                f"{test if own else f'I({test})'} in its place, or fill the blanks in, as with "
                "fillna. Leaving those rows out would leave only the yeses."
            )
    return ticked


def _lopsided_drop(
    parsed: Formula, frame: pd.DataFrame, keep: np.ndarray, optional: set[str]
) -> list[str]:
    """A warning if the incomplete rows are nearly all of one outcome or one arm."""
    for name in columns_in(parsed.event) if parsed.event else []:
        blank, values = frame[name].isna(), frame[name].dropna().unique()
        if blank.mean() > _MANY_BLANKS and not any(ends_follow_up(level_label(v)) for v in values):
            return [
                f"{name!r} is blank in {blank.sum():,} rows, and has no plain code for censored. "
                "If blank means that there was no event, leaving those rows out biases the "
                "estimate: fill the blanks with 0."
            ]
    sources = [parsed.event or parsed.treatment, parsed.treatment]
    groups = {name: frame[name] for name in columns_of([tuple(sources), *parsed.instruments])}
    groups |= {name: frame[name].isna().map({True: "blank", False: "given"}) for name in optional}
    for name, column in groups.items():
        codes, values = pd.factorize(column)
        if not 1 < len(values) <= _MOST_ARMS:
            continue
        sizes, lost = (np.bincount(codes[codes >= 0], w[codes >= 0]) for w in (keep | True, ~keep))
        for value, size, gone in zip(values, sizes, lost, strict=True):
            elsewhere = (lost.sum() - gone) / (sizes.sum() - size)
            if size >= 10 and gone >= _NEARLY_ALL * size and 1 - elsewhere > 3 * (1 - gone / size):
                gaps = (
                    frame[column.isin([value]).to_numpy()].drop(columns=list(optional)).isna().sum()
                )
                return [
                    f"Leaving out the rows with missing values takes {gone:,.0f} of the "
                    f"{size:,.0f} in which {name!r} is {quoted(value)}, mostly for gaps in "
                    f"{gaps.idxmax()!r}, and that biases the estimate. Fill those gaps in, or "
                    "leave that column out."
                ]
    return []


def _check_separate_roles(
    names: list[Any], treatment: list[str], outcome: list[str], others: list[str]
) -> None:
    dose = {find_column(name, names) for name in treatment}
    result = {find_column(name, names) for name in outcome}
    for name in others:
        if len(dose) == 1 and find_column(name, names) in dose:
            raise InputError(
                f"The treatment's column {name!r} appears in another term. The treatment can "
                "enter only as itself or in an interaction, such as [w ~ z] * x."
            )
    for name in (*treatment, *others):
        if len(result) <= 2 and find_column(name, names) in result:
            raise InputError(f"{name!r} is part of the outcome. Remove it from the right side.")


def _check_left_censoring(frame: pd.DataFrame, lower: list[str], upper: list[str]) -> None:
    """R writes left censoring as a missing lower end. Dropping those would drop early events."""
    left = (frame[lower].isna().any(axis=1) & frame[upper].notna().all(axis=1)).to_numpy()
    if left.any():
        raise InputError(
            f"The lower end {lower[0]!r} is missing, but not the upper, in "
            f"{describe_rows(frame.index, left)}. For an event before the first visit, set it to 0 "
            "(or to the time of entry); otherwise remove those rows."
        )
