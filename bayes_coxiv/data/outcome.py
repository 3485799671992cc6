"""Read and check the columns that have a fixed role: times, event, treatment and weights."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError
from bayes_coxiv.data.expressions import Evaluator
from bayes_coxiv.data.formula import Formula, label_of
from bayes_coxiv.data.table import describe_rows
from bayes_coxiv.data.values import (
    as_flag,
    as_numbers,
    is_categorical,
    is_duration,
    is_text,
    level_label,
)


def _column(evaluate: Evaluator, source: str) -> pd.Series:
    column = evaluate(source)
    if isinstance(column, pd.DataFrame):
        raise InputError(f"{source!r} gives several columns where one is needed.")
    return column


def _refuse(index: pd.Index, bad: np.ndarray, problem: str, way_out: str) -> None:
    if bad.any():
        raise InputError(f"{problem} in {describe_rows(index, bad)}. {way_out}")


def _literal(value: Any) -> str:
    return f'"{value}"' if isinstance(value, str) else level_label(value)


def _distinct(column: pd.Series) -> list[Any]:
    values = list(column.unique()[:1000])
    return sorted(values, key=str) if is_text(column) else sorted(values)


def read_times(formula: Formula, evaluate: Evaluator) -> tuple[dict[str, np.ndarray], bool]:
    """`entry`, `time`, `upper` and `event` as `People` holds them; and whether they are days."""
    index = evaluate.frame.index
    sources = {"entry": formula.entry, "time": formula.time, "upper": formula.upper}
    columns = {role: _column(evaluate, source) for role, source in sources.items() if source}
    durations = {is_duration(column) for column in columns.values() if column.notna().any()}
    if len(durations) > 1:
        raise InputError("The times mix timedeltas with plain numbers. Give all in one form.")
    names = {role: label_of(source or "") for role, source in sources.items()}
    times = {
        role: as_numbers(column, names[role], finite=role != "upper")
        for role, column in columns.items()
    }
    for role, values in times.items():
        _refuse(index, values < 0, f"{names[role]!r} is negative", "Times count up from 0.")
    time = times["time"]
    if formula.event:
        upper, event = time, _read_event(formula, evaluate)
    else:
        _refuse(
            index,
            times["upper"] < time,
            f"{names['upper']!r} is below {names['time']!r}",
            "Write Interval(lower, upper), with upper missing for a right-censored row.",
        )
        event = (times["upper"] == time).astype(float)
        upper = np.where(np.isfinite(times["upper"]), times["upper"], time)
    entry = times.get("entry", np.zeros(len(time)))
    if formula.entry:
        _refuse(
            index,
            (entry > time) | (entry >= upper),
            f"Entry ({names['entry']!r}) is at or after exit ({names['time']!r})",
            "Such people were never at risk: correct or remove them.",
        )
    return {"entry": entry, "time": time, "upper": upper, "event": event}, True in durations


def _read_event(formula: Formula, evaluate: Evaluator) -> np.ndarray:
    source = formula.event or ""
    column = _column(evaluate, source)
    flag = as_flag(column)
    if flag is not None:
        return flag
    values = _distinct(column)
    if is_text(column) and not is_categorical(column):
        values = sorted(set(as_numbers(column, label_of(source))))
    numeric = not isinstance(values[-1], str)
    guess = values[1] if numeric and len(values) == 2 else values[-1]
    raise InputError(
        f"The event {label_of(source)!r} must be 0/1, true/false or yes/no, but has the values "
        f"{', '.join(map(_literal, values[:8]))}{', ...' * (len(values) > 8)}. Say which one is "
        f"the event, as in Surv({formula.time}, {source} == {_literal(guess)})."
    )


def read_treatment(source: str, evaluate: Evaluator, model: str) -> tuple[np.ndarray, str]:
    """The treatment, and its model with "auto" resolved."""
    column, name = _column(evaluate, source), label_of(source)
    values = as_flag(column)
    if values is not None:
        if values.min() == values.max():
            raise InputError(
                f"{name!r} is constant: {'everyone' if values[0] else 'nobody'} is treated, so "
                "there is no effect to estimate. Check the treatment's coding."
            )
        if model == "continuous":
            raise InputError(
                f'{name!r} has two values, so it cannot have treatment_model="continuous". '
                'Use "probit" or "logit".'
            )
        return values, "probit" if model == "auto" else model
    if is_categorical(column):
        distinct = _distinct(column)
    else:
        values = as_numbers(column, name)
        distinct = sorted(pd.unique(values)[:3])
    if len(distinct) == 1:
        raise InputError(f"The treatment {name!r} is constant, so there is no effect to estimate.")
    if values is None or len(distinct) == 2:
        raise InputError(
            f"The treatment {name!r} has the values {', '.join(map(_literal, distinct[:8]))}. Say "
            f"which one means treated, as in [{source} == {_literal(distinct[-1])} ~ ...], or "
            "code it 0/1."
        )
    if model in ("probit", "logit"):
        raise InputError(
            f'treatment_model="{model}" needs a 0/1 treatment, and {name!r} has more than two '
            'values. Use treatment_model="continuous", or make it binary.'
        )
    return values, "continuous"


def read_weights(column: pd.Series, weight_type: str | None) -> np.ndarray:
    """Frequency or sampling weights, as given."""
    name, index = str(column.name), column.index
    weight = as_numbers(column, name)
    _refuse(index, weight < 0, f"The weight {name!r} is negative", "Correct or remove them.")
    if weight_type == "frequency":
        _refuse(
            index,
            weight != np.round(weight),
            f"The frequency weight {name!r} is not a whole number",
            'For inverse probabilities use weight_type="sampling".',
        )
    if not weight.any():
        raise InputError(f"Every weight in {name!r} is 0. Check the column.")
    return weight
