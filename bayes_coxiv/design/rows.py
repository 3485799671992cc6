"""Choose the rows that count, and say what leaving out the others does."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError
from bayes_coxiv._notes import Note, remark
from bayes_coxiv.columns.labels import answer
from bayes_coxiv.columns.meanings import ends_follow_up
from bayes_coxiv.columns.table import (
    blanks_as_no,
    column_names,
    complete_rows,
    describe_rows,
    find_column,
    select,
)
from bayes_coxiv.columns.values import level_label, quoted, written
from bayes_coxiv.design.outcomes.roles import read_weights
from bayes_coxiv.design.partial_follow_up import parts_lost
from bayes_coxiv.formula.parts import Formula
from bayes_coxiv.formula.syntax import columns_in, columns_of, uses_in

_NEARLY_ALL = 0.8
_FEW_BLANKS = 0.02
_MANY_BLANKS = 0.1
_MOST_ARMS = 5
_SEVERAL_VARIANTS = 3
_NOTABLE_LOSS = 0.03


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
    option_columns = [name for name in (weights, cluster, id) if name is not None]
    frame, optional = _used_columns(parsed, data, option_columns)
    blanks = _ticked_columns(parsed, frame, missing == "drop")
    frame = blanks_as_no(frame, blanks)
    said = "has one value and blanks, and a blank counts as no."
    notes = remark("blank_is_no", *(f"{name!r} {said}" for name in blanks))

    complete = complete_rows(frame, drop=True, optional=optional, advice="")
    warnings = []
    if not complete.all():
        warnings = _lopsided_drop(parsed, frame, complete, optional)
        warnings = warnings or _missing_calls(parsed, frame, complete)
        advice = (
            'Fill them in, or pass missing="drop" (--missing drop) to leave those rows out. To '
            "impute them several times, fit each filled table and give the fits to pool()."
        )
        if id is not None and parts_lost(parsed, frame, complete, id):
            advice = (
                'Fill them in, or leave those people out whole: missing="drop" would take single '
                "rows out of their follow-up."
            )
        if warnings:
            advice = warnings[0]
        complete_rows(frame, drop=missing == "drop", optional=optional, advice=advice)
        notes += remark(
            "left_out", f"Dropped {np.sum(~complete):,} of {len(frame):,} rows for missing values."
        )
    position = np.flatnonzero(complete)
    weight = np.ones(len(position))
    if weights is not None:
        weight = read_weights(frame[weights].iloc[position], weight_type)
        if not weight.all():
            notes += remark(
                "left_out", f"{np.sum(weight == 0):,} rows have weight 0 and are left out."
            )
        position = position[weight > 0]
        weight = weight[weight > 0]
        if weight_type == "sampling":
            weight = weight / weight.mean()
    if len(position) < len(frame):
        if id is not None:
            kept = np.isin(np.arange(len(frame)), position)
            warnings = parts_lost(parsed, frame, kept, id) or warnings
        frame = frame.iloc[position]
    return Rows(frame, position, weight, blanks, notes, warnings)


def _used_columns(
    parsed: Formula, data: Any, option_columns: list[str]
) -> tuple[pd.DataFrame, set[str]]:
    """Select the columns that the model reads, and name those in which a blank means no event."""
    illness_time, illness_flag = parsed.illness or (None, None)
    outcome = (parsed.entry, parsed.time, parsed.event, illness_flag)
    required = columns_of([tuple(source for source in outcome if source)])
    open_ended = parsed.upper or illness_time
    upper = columns_in(open_ended) if open_ended else []
    treatment = columns_in(parsed.treatment)
    others = columns_of([*parsed.terms, parsed.groupings], leave_out=parsed.treatment)
    frame = select(data, [*required, *upper, *treatment, *others, *option_columns])

    names = column_names(data)
    time_and_event = (parsed.time, parsed.event or parsed.upper or "")
    _check_separate_roles(names, treatment, columns_of([time_and_event]), others)
    if parsed.illness:
        _check_separate_roles(names, treatment, columns_of([parsed.illness]), others)
    if parsed.upper:
        _check_left_censoring(frame, columns_in(parsed.time), upper)
    return frame, set(upper) - {*required, *treatment, *others, *option_columns}


def _ticked_columns(parsed: Formula, frame: pd.DataFrame, drop: bool) -> list[str]:
    """Columns such as Y-or-blank that the formula compares with a value. A bare one is refused.

    Without its blanks such a column is constant, so the comparison can mean nothing else.
    """
    illness_time, _ = parsed.illness or (None, None)
    uses: dict[str, set[str]] = {}
    for source in parsed.sources:
        if source not in (parsed.entry, parsed.time, parsed.upper, illness_time):
            for name, use in uses_in(source):
                uses.setdefault(name, set()).add(use)
    ticked = []
    for name, used in uses.items():
        blank = frame[name].isna().to_numpy()
        if not blank.any():
            continue
        values = frame[name].dropna().unique()
        if not 0 < len(values) <= _MOST_ARMS:
            continue
        if len(values) > 1 and not all(answer(level_label(value)) for value in values):
            continue
        tick = values[0]
        means_yes = answer(level_label(tick))
        if means_yes is False:
            continue
        if used <= {"matched", "excluded"}:
            ticked.append(name)
            continue
        few_to_drop = drop and blank.mean() < _FEW_BLANKS
        if (means_yes or isinstance(tick, str)) and not few_to_drop:
            comparison = f"{written(name)} == {quoted(tick)}"
            if name not in columns_of([(parsed.treatment, parsed.event or parsed.treatment)]):
                comparison = f"I({comparison})"
            raise InputError(
                f"{name!r} is {quoted(tick)} or blank, and blank in "
                f"{describe_rows(frame.index, blank)}. If blank means no, write "
                f"{comparison} in its place, or fill the blanks in, as with "
                "fillna. Leaving those rows out would leave only the yeses."
            )
    return ticked


def _lopsided_drop(
    parsed: Formula, frame: pd.DataFrame, keep: np.ndarray, optional: set[str]
) -> list[str]:
    """A warning if the incomplete rows are nearly all of one outcome or one arm."""
    event_columns = columns_in(parsed.event) if parsed.event else []
    for name in event_columns:
        blank = frame[name].isna()
        values = frame[name].dropna().unique()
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
        given = codes >= 0
        sizes = np.bincount(codes[given])
        lost = np.bincount(codes[given], ~keep[given])
        for value, size, gone in zip(values, sizes, lost, strict=True):
            kept_here = 1 - gone / size
            kept_elsewhere = 1 - (lost.sum() - gone) / (sizes.sum() - size)
            if size >= 10 and gone >= _NEARLY_ALL * size and kept_elsewhere > 3 * kept_here:
                group = frame[column.isin([value]).to_numpy()]
                gaps = group.drop(columns=list(optional)).isna().sum()
                return [
                    f"Leaving out the rows with missing values takes {gone:,.0f} of the "
                    f"{size:,.0f} in which {name!r} is {quoted(value)}, mostly for gaps in "
                    f"{gaps.idxmax()!r}, and that biases the estimate. Fill those gaps in, or "
                    "leave that column out."
                ]
    return []


def _missing_calls(parsed: Formula, frame: pd.DataFrame, keep: np.ndarray) -> list[str]:
    """A warning if small gaps in each of several instruments add up to many people."""
    names = [name for name in columns_of(parsed.instruments) if frame[name].dtype.kind in "iuf"]
    gaps = frame[names].isna()
    gappy = [name for name in names if gaps[name].any()]
    lost = gaps.any(axis=1).mean()
    if len(gappy) < _SEVERAL_VARIANTS or lost < _NOTABLE_LOSS:
        return []
    return [
        f"{len(gappy):,} instruments have gaps, and leaving out everyone with a missing value "
        f"loses {np.mean(~keep):.0%} of the people. If these are missing genotype calls, give each "
        "its variant's mean, as in data[variants] = data[variants].fillna(data[variants].mean()). "
        "That keeps the instrument valid, if calls fail for reasons unrelated to the outcome."
    ]


def _check_separate_roles(
    names: list[Any], treatment: list[str], outcome: list[str], others: list[str]
) -> None:
    """Refuse a column of the treatment, or of the outcome, that is also among the other terms."""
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
    """Refuse a missing lower end, R's way to write left censoring. Those rows are events."""
    left = (frame[lower].isna().any(axis=1) & frame[upper].notna().all(axis=1)).to_numpy()
    if left.any():
        raise InputError(
            f"The lower end {lower[0]!r} is missing, but not the upper, in "
            f"{describe_rows(frame.index, left)}. For an event before the first visit, set it to 0 "
            "(or to the time of entry); otherwise remove those rows."
        )
