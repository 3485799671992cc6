"""Read outcomes with several kinds of event: competing causes, and illness before death."""

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError
from bayes_coxiv.columns.labels import look_alikes
from bayes_coxiv.columns.meanings import ends_follow_up, only_ends_follow_up
from bayes_coxiv.columns.table import describe_rows, refuse_rows
from bayes_coxiv.columns.values import (
    as_flag,
    as_numbers,
    declared_labels,
    distinct_values,
    find_levels,
    is_duration,
    level_codes,
    level_label,
    quoted,
)
from bayes_coxiv.design.outcomes.rounding import Times
from bayes_coxiv.design.people import DEATH, DEATH_AFTER_ILLNESS, TRANSITIONS
from bayes_coxiv.formula.expressions import Evaluator
from bayes_coxiv.formula.parts import Formula, label_of

MOST_CAUSES = 5


def with_causes(times: Times, formula: Formula, evaluate: Evaluator) -> Times:
    """Add to `times` the events and their causes, from the status of `Competing`."""
    source = formula.event or ""
    status = evaluate.column(source)
    name = label_of(source)
    values = distinct_values(status)
    listed = ", ".join(map(quoted, values[:8]))
    if len(values) > 8:
        listed += ", ..."
    try:
        censored = evaluate.column(f"({source}) in {formula.censored}").to_numpy(bool)
    except InputError:
        raise InputError(
            f"Competing() takes {name} in {formula.censored} as censored, but {name!r} has the "
            f"values {listed}. {_censoring_advice(status)}"
        ) from None
    events = status[~censored]
    if events.nunique() > MOST_CAUSES:
        counts = {level_label(label): n for label, n in events.value_counts().head(50).items() if n}
        slips = [
            f" {rare!r} may be a spelling of {usual!r}." for rare, usual in look_alikes(counts)
        ]
        raise InputError(
            f"{name!r} has {events.nunique():,} kinds of event ({listed}), and the limit is "
            f"{MOST_CAUSES}. Merge the rarer ones, or list all that mean censored, as in "
            f"censored=[0, 9].{''.join(slips[:3])}"
        )
    labels = find_levels(events, name)
    times = times._replace(event=(~censored).astype(float))
    if len(labels) < 2:
        return times._replace(notes=(f"{name!r} has one kind of event, so nothing competes.",))
    cause = np.zeros(len(status), dtype=np.int8)
    cause[~censored] = level_codes(events, labels, name)
    return times._replace(cause=cause, causes=tuple(labels))


def _censoring_advice(status: pd.Series) -> str:
    """Say how to give `censored=`, naming a value only if it sounds like censoring."""
    values = [*distinct_values(status), *declared_labels(status, {})]
    for sounds_right in (only_ends_follow_up, ends_follow_up):
        if likely := [value for value in values if sounds_right(level_label(value))]:
            return f"Say which means censored, as in censored={quoted(likely[0])}."
    return "Say which means censored, with censored=; or if nobody is censored, write censored=[]."


def with_illness(times: Times, formula: Formula, evaluate: Evaluator) -> Times:
    """Add the time of illness to the `times` of death, and check that the two agree."""
    assert formula.illness is not None
    time_source, flag_source = formula.illness
    when = evaluate.column(time_source)
    flag = as_flag(evaluate.column(flag_source))
    name = label_of(time_source)
    flag_name = label_of(flag_source)
    end = label_of(formula.time)
    if flag is None:
        raise InputError(
            f"The illness {flag_name!r} must be 0/1, true/false or yes/no. The order is "
            "IllnessDeath(illness time, illness, death time, death)."
        )
    if when.notna().any() and is_duration(when) != times.in_days:
        raise InputError("The times mix timedeltas with plain numbers. Give all in one form.")
    onset = as_numbers(when, name, finite=False)
    ill = flag == 1
    problems = {
        f"{name!r} is missing or negative for an illness": ~(onset >= 0),
        f"{name!r} is after {end!r}": onset > times.time,
        f"The illness ({name!r}) is at or before entry": (onset <= times.entry) & (times.entry > 0),
        "Illness and death are both at time 0": (times.time == 0) & (times.event == 1),
    }
    for problem, bad in problems.items():
        way_out = "People must enter well, and fall ill within their follow-up: correct those rows."
        refuse_rows(evaluate.frame.index, bad & ill, problem, way_out)
    sudden = int(np.sum(ill & (onset == times.time) & (times.event == 1)))
    rule = (
        f"In {sudden:,} rows illness and death have the same time. Each counts as an illness of no "
        "length, and then a death after illness."
    )
    return times._replace(
        cause=np.where(ill, DEATH_AFTER_ILLNESS, DEATH).astype(np.int8),
        causes=TRANSITIONS,
        illness=np.where(ill, onset, np.inf),
        notes=(rule,) if sudden else (),
        warnings=_unwatched(~ill & (onset < times.time * (1 - 1e-9)), name, end),
    )


def _unwatched(early: np.ndarray, name: str, end: str) -> tuple[str, ...]:
    """Warn of people who were no longer watched for the illness while still followed for death."""
    if not early.any():
        return ()
    where = describe_rows(pd.RangeIndex(len(early)), early, "position")
    return (
        f"With no illness, {name!r} is before {end!r} in {where}. Those people count as well until "
        f"{end!r}. If an illness could have been missed in between, censor them at {name!r}.",
    )
