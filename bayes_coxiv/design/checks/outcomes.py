"""Doubts about what the flags and statuses of any outcome mean. None changes a number."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from bayes_coxiv.columns.labels import answer
from bayes_coxiv.columns.meanings import (
    ends_follow_up,
    only_ends_follow_up,
    says_censored,
    says_untreated,
    says_well,
)
from bayes_coxiv.columns.table import describe_positions
from bayes_coxiv.columns.values import (
    as_flag,
    distinct_values,
    is_missing_code,
    level_label,
    quoted,
    stated_order,
    written,
)
from bayes_coxiv.formula.expressions import Evaluator
from bayes_coxiv.formula.parts import Formula, label_of
from bayes_coxiv.formula.syntax import columns_in, is_column, uses_in

_MOST_STATUSES = 6


def reversed_flags(formula: Formula, evaluate: Evaluator, failed: np.ndarray) -> dict[str, str]:
    """Warn of an event, illness or treatment that seems to be coded backwards.

    Each warning's key is what 1 is being read as: "the event", "the illness" or "treated".
    """
    warnings = {}
    if formula.event and _name_says(formula.event, says_censored):
        if not formula.censored:
            warnings["the event"] = _backwards(formula.event, "censored", "the event")
        elif _zero_is_censored(evaluate.column(formula.event), failed):
            warnings["the event"] = (
                f"The name {label_of(formula.event)!r} suggests that 0 is the event and that the "
                "other codes mean censored, but 0 is being read as censored. If so, list the codes "
                "that mean censored in censored=[...]; if the reading is right, write "
                f"C({formula.event})."
            )
    if formula.illness:
        _, illness_flag = formula.illness
        if _name_says(illness_flag, says_well):
            warnings["the illness"] = _backwards(illness_flag, "no illness", "the illness")
    treatment = evaluate.column(formula.treatment)
    if as_flag(treatment) is not None:
        order = [label for label in stated_order(treatment) if answer(label) is not None]
        if _name_says(formula.treatment, says_untreated):
            warnings["treated"] = _backwards(formula.treatment, "untreated", "treated")
        elif order and answer(order[0]):
            column = columns_in(formula.treatment)[0]
            warnings["treated"] = (
                f"The order of {label_of(formula.treatment)!r} puts {order[0]!r} lowest, but that "
                "is being read as treated. Say which level means treated, with a comparison such "
                f'as [{written(column)} == "{order[0]}" ~ ...].'
            )
    return warnings


def _name_says(source: str, says: Callable[[str], bool]) -> bool:
    return is_column(source) and says(label_of(source))


def _backwards(source: str, opposite: str, meaning: str) -> str:
    return (
        f"The name {label_of(source)!r} suggests that 1 or yes means {opposite}, but it is being "
        f"read as {meaning}. If it means {opposite}, write {source} == 0; if the reading is "
        f"right, write {source} == 1."
    )


def _zero_is_censored(status: pd.Series, failed: np.ndarray) -> bool:
    return any(answer(level_label(value)) is False for value in status[~failed].unique())


def doubtful_causes(formula: Formula, causes: tuple[str, ...], strays: set[str]) -> list[str]:
    """Warnings of causes that may be no events. `strays` are labels already warned of."""
    if not formula.censored or not formula.event:
        return []
    name = label_of(formula.event)
    warnings = []
    for label in causes:
        if label in strays or (answer(label) is False and says_censored(name)):
            continue
        if only_ends_follow_up(label):
            warnings.append(
                f"{name!r} = {label!r} is being fitted as a cause, but it sounds like the end of "
                "follow-up. If it is, add it to the list in censored=[...]."
            )
        elif is_missing_code(label) and len(label) > 1:  # 9 is often "any other cause"
            warnings.append(
                f"{name!r} = {label} is being fitted as a cause, but it looks like a code for a "
                "missing value. If it is, make those cells missing, or add it to censored=[...]."
            )
    return warnings


def third_status(
    formula: Formula,
    frame: pd.DataFrame,
    failed: np.ndarray,
    position: np.ndarray,
    strays: set[str],
) -> list[str]:
    """A warning if several codes count as censored, and one of them may be another event."""
    if not formula.event or formula.censored:
        return []
    uses = set(uses_in(formula.event))
    if len(uses) != 1:
        return []
    name, use = uses.pop()
    if use in ("bare", "excluded") or (use == "number" and frame[name].nunique() > _MOST_STATUSES):
        return []
    rest = [value for value in distinct_values(frame[name][~failed]) if value not in strays]
    doubtful = [value for value in rest if not ends_follow_up(level_label(value))]
    if len(rest) < 2 or not doubtful or says_censored(name):
        return []
    where = describe_positions(position, frame[name].isin(doubtful).to_numpy() & ~failed)
    more = ", ..." if len(rest) > _MOST_STATUSES else ""
    return [
        f"{name!r} is {' or '.join(map(quoted, doubtful[:_MOST_STATUSES]))}{more} in {where}, "
        "which are being counted as censored. If that is a competing event, this biases the hazard "
        "ratio and overstates the risk: fit all causes together, with Competing("
        f"{', '.join(filter(None, (formula.entry, formula.time)))}, {written(name)}, censored=...)"
        ". To confirm the censoring, write the event as "
        f"{written(name)} not in [{', '.join(map(quoted, rest[:_MOST_STATUSES]))}{more}]."
    ]
