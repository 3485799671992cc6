"""Read and check the columns that have a fixed role: times, event, treatment and weights."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError
from bayes_coxiv.columns.labels import answer
from bayes_coxiv.columns.meanings import ends_follow_up, says_censored, says_untreated
from bayes_coxiv.columns.table import refuse_rows
from bayes_coxiv.columns.values import (
    are_padded,
    are_rising_numbers,
    as_flag,
    as_numbers,
    digit_codes,
    distinct_values,
    find_levels,
    is_categorical,
    is_duration,
    is_text,
    level_codes,
    level_label,
    quoted,
    stated_order,
)
from bayes_coxiv.design.outcomes.causes import with_causes, with_illness
from bayes_coxiv.design.outcomes.rounding import Times, unround
from bayes_coxiv.families.treatments import FAMILIES, MOST_LEVELS, STEPS, Family, family_for
from bayes_coxiv.formula.expressions import Evaluator
from bayes_coxiv.formula.parts import Formula, label_of


class Treatment(NamedTuple):
    """Each row's dose, and the kind of treatment. An ordinal one has its levels, as in `Layout`."""

    values: np.ndarray
    family: Family
    doses: tuple[float, ...] = ()
    labels: tuple[str, ...] = ()


def _comparisons(source: str, values: list[Any], unlikely: Callable[[str], bool]) -> list[str]:
    """The comparisons such as `status == 2` that the user may have meant, for a refusal."""
    likely = [value for value in values if not unlikely(level_label(value))] or values
    return [f"{source} == {quoted(value)}" for value in likely[:8]]


def _sounds_untreated(label: str) -> bool:
    return says_untreated(label) or answer(label) is False


def read_times(formula: Formula, evaluate: Evaluator) -> Times:
    """Read and check the columns on the left of the formula: the times, and what ended them."""
    index = evaluate.frame.index
    sources = {"entry": formula.entry, "time": formula.time, "upper": formula.upper}
    columns = {role: evaluate.column(source) for role, source in sources.items() if source}
    durations = {is_duration(column) for column in columns.values() if column.notna().any()}
    if len(durations) > 1:
        raise InputError("The times mix timedeltas with plain numbers. Give all in one form.")
    names = {role: label_of(source or "") for role, source in sources.items()}
    times = {
        role: as_numbers(column, names[role], finite=role != "upper")
        for role, column in columns.items()
    }
    for role, values in times.items():
        refuse_rows(index, values < 0, f"{names[role]!r} is negative", "Times count up from 0.")
    time = times["time"]
    if formula.event and formula.censored:
        upper = time
        event = np.zeros(len(time))  # `with_causes` reads the events below
    elif formula.event:
        upper = time
        event = _read_event(formula, evaluate)
    else:
        refuse_rows(
            index,
            times["upper"] < time,
            f"{names['upper']!r} is below {names['time']!r}",
            "Write Interval(lower, upper), with upper missing for a right-censored row.",
        )
        event = (times["upper"] == time).astype(float)
        upper = np.where(np.isfinite(times["upper"]), times["upper"], time)
    entry = times.get("entry", np.zeros(len(time)))
    recorded = pd.DataFrame({"entry": entry, "exit": upper}, index, copy=False)
    result = Times(
        entry=entry,
        time=time,
        upper=upper,
        event=event,
        origin=entry,
        recorded=recorded,
        never_at_risk=(entry > time) | (entry >= upper),
        in_days=any(durations),
    )
    if formula.rounding:
        each = np.ones(len(time)) if evaluate.repeats is None else evaluate.repeats
        result = unround(result, formula.rounding, names["time"], each)
    if formula.entry:
        refuse_rows(
            index,
            result.never_at_risk,
            f"Entry ({names['entry']!r}) is at or after exit ({names['time']!r})",
            "Such people were never at risk: correct or remove them. If they entered and left "
            "within one period of rounded times, say so with rounded= in Surv().",
        )
    if formula.censored:
        return with_causes(result, formula, evaluate)
    return with_illness(result, formula, evaluate) if formula.illness else result


def _read_event(formula: Formula, evaluate: Evaluator) -> np.ndarray:
    """The event as 0 and 1. Any other coding is refused, with the comparisons that may be meant."""
    source = formula.event or ""
    column = evaluate.column(source)
    flag = as_flag(column)
    if flag is not None:
        return flag
    values = distinct_values(column)
    if is_text(column) and not is_categorical(column):
        values = sorted(set(as_numbers(column, label_of(source))))
    # In trial files 0 is the event, and each other code is a reason for censoring.
    likely = [0] if says_censored(label_of(source)) and 0 in values else values
    start = ", ".join(filter(None, (formula.entry, formula.time)))
    comparisons = _comparisons(source, likely, ends_follow_up)
    examples = " or ".join(f"Surv({start}, {comparison})" for comparison in comparisons)
    competing = ""
    if len(values) > 2 and not formula.illness:
        competing = f" For competing events, write Competing({start}, {source}, censored=...)."
    more = ", ..." if len(values) > 8 else ""
    raise InputError(
        f"The event {label_of(source)!r} must be 0/1, true/false or yes/no, but has the values "
        f"{', '.join(map(quoted, values[:8]))}{more}. Say which one is "
        f"the event, as in {examples}.{competing}"
    )


def read_treatment(source: str, evaluate: Evaluator, model: str) -> Treatment:
    """Read the treatment, and choose its family if `model` is "auto"."""
    column = evaluate.column(source)
    name = label_of(source)
    values = as_flag(column)
    if values is not None:
        if values.min() == values.max():
            raise InputError(
                f"{name!r} is constant: {'everyone' if values[0] else 'nobody'} is treated, so "
                "there is no effect to estimate. Check the treatment's coding."
            )
        return Treatment(values, family_for(model, name, two_valued=True))
    if model in FAMILIES and FAMILIES[model].region == STEPS and column.nunique() > 2:
        return _read_levels(column, name, FAMILIES[model])
    codes = digit_codes(column)  # reading a file keeps doses such as 01 to 07 as labels
    if is_categorical(column) and not (len(codes) > 2 and are_padded(codes)):
        distinct = distinct_values(column)
    else:
        values = as_numbers(column, name)
        distinct = sorted(pd.unique(values[:1000])[:3])
        if len(distinct) < 3:
            distinct = sorted(pd.unique(values)[:3])
    if len(distinct) == 1:
        raise InputError(f"The treatment {name!r} is constant, so there is no effect to estimate.")
    if values is None and len(distinct) > 2 and stated_order(column):
        raise InputError(
            f"The treatment {name!r} has {len(distinct)} levels in order. To fit them all, pass "
            'treatment_model="ordinal" (--treatment-model ordinal). To split them in two, write '
            f"a comparison such as [{source} >= {quoted(find_levels(column, name)[1])} ~ ...]."
        )
    if values is None or len(distinct) == 2:
        comparisons = _comparisons(source, distinct, _sounds_untreated)
        examples = " or ".join(f"[{comparison} ~ ...]" for comparison in comparisons)
        ordinal = ""
        if len(distinct) > 2:
            ordinal = ' If they are in order, use treatment_model="ordinal".'
        raise InputError(
            f"The treatment {name!r} has the values {', '.join(map(quoted, distinct[:8]))}. Say "
            f"which one means treated, as in {examples}, or code it 0/1.{ordinal}"
        )
    family = family_for(model, name, two_valued=False)
    family.check(name, values)
    return Treatment(values, family)


def _read_levels(column: pd.Series, name: str, family: Family) -> Treatment:
    """Read an ordinal treatment, whose levels are numbers or labels.

    Numbers are doses. Labels count up from 0, in an order that the user must have given. Numbers
    in a stated order other than their own, as with 4 for never, are labels.
    """
    if column.nunique() > MOST_LEVELS:
        raise InputError(
            f"{name!r} has {column.nunique():,} different values, and an ordinal treatment may "
            f'have {MOST_LEVELS}. Group them, or use treatment_model="continuous".'
        )
    labels = find_levels(column, name)
    numeric = not is_text(column) or pd.to_numeric(pd.Series(labels), errors="coerce").notna().all()
    if numeric and (not stated_order(column) or are_rising_numbers(labels)):
        values = as_numbers(column, name)
        return Treatment(values, family, tuple(np.unique(values).tolist()))
    if not stated_order(column):
        raise InputError(
            f"The order of the levels of {name!r} is not known. List them from least to most, as "
            f"in [C({name}, levels={labels}) ~ ...], or make the column an ordered Categorical."
        )
    doses = tuple(map(float, range(len(labels))))
    values = level_codes(column, labels, name).astype(float)
    return Treatment(values, family, doses, tuple(labels))


def read_weights(column: pd.Series, weight_type: str | None) -> np.ndarray:
    """Read and check frequency or sampling weights, without rescaling them."""
    name = str(column.name)
    index = column.index
    weight = as_numbers(column, name)
    refuse_rows(index, weight < 0, f"The weight {name!r} is negative", "Correct or remove them.")
    if weight_type == "frequency":
        refuse_rows(
            index,
            weight != np.round(weight),
            f"The frequency weight {name!r} is not a whole number",
            'For inverse probabilities use weight_type="sampling".',
        )
    if not weight.any():
        raise InputError(f"Every weight in {name!r} is 0. Check the column.")
    return weight
