"""Read a value of the variable `outcome`, such as one that was given to `pm.observe`."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pymc.exceptions import NotConstantValueError
from pymc.pytensorf import constant_fold

from bayes_coxiv._errors import InputError
from bayes_coxiv.columns.table import refuse_rows
from bayes_coxiv.design.design import Design
from bayes_coxiv.design.people import DEATH, DEATH_AFTER_ILLNESS, People
from bayes_coxiv.families.treatments import FLOORED
from bayes_coxiv.model.generate import observed

_NEW_MODEL = "Make a new CoxIV of those data."


def observed_array(people: People) -> np.ndarray:
    """(person, measure): the value that `outcome` has in the study itself."""
    return np.column_stack(list(observed(people).values()))


def constant_value(value: Any) -> np.ndarray:
    """The numbers of a symbolic value, which must not be able to change."""
    try:
        (numbers,) = constant_fold([value])
    except NotConstantValueError:
        raise InputError(
            "The value of outcome must be an array of numbers, since follow-up is cut into "
            "segments before sampling. It cannot be pm.Data, or be left unobserved. Use "
            "pm.observe(model, {'outcome': array}), or build on bayes_coxiv.IVSurvival."
        ) from None
    return np.asarray(numbers, dtype=float)


def people_with(design: Design, value: np.ndarray) -> People:
    """The design's people, with the outcomes and treatments that `value` gives them."""
    people = design.people
    own = observed(people)
    shape = (len(people), len(own))
    if value.shape != shape or not np.isfinite(value).all():
        raise InputError(
            f"The value of outcome must be finite numbers of shape {shape}: a row for each person, "
            f"with the columns {', '.join(own)}. For other people, make a new CoxIV."
        )
    given = dict(zip(own, np.array(value.T), strict=True))
    changed = {name for name in own if not np.array_equal(given[name], own[name])}
    if "treatment" in changed:
        _check_treatment(design, given["treatment"])
        people = replace(people, treatment=given["treatment"])
    if changed <= {"treatment"}:
        return people
    if design.layout.interval_censored or people.spells is not None:
        kind = "start-stop rows" if people.spells is not None else "interval-censored times"
        raise InputError(
            f"With {kind}, outcome cannot be given other times or events, since its columns do "
            f"not hold the whole of each person's follow-up. {_NEW_MODEL}"
        )
    return _with_follow_up(people, given, len(design.layout.causes))


def _check_treatment(design: Design, dose: np.ndarray) -> None:
    family = design.layout.family
    if family.levels:
        levels = ", ".join(f"{level:g}" for level in family.levels)
        _refuse(~np.isin(dose, family.levels), f"a treatment that is not one of {levels}")
    elif family.region == FLOORED:
        _refuse(dose < 0, "a negative treatment")
    else:
        family.check("treatment", dose)


def _with_follow_up(people: People, given: dict[str, np.ndarray], causes: int) -> People:
    time = given["time"]
    event = given["event"]
    _refuse(time < people.entry, "a time before entry")
    _refuse(~np.isin(event, (0, 1)), "an event that is not 0 or 1")
    people = replace(people, time=time, upper=time, event=event)
    if "illness" in given:
        _refuse(~np.isin(given["illness"], (0, 1)), "an illness that is not 0 or 1")
        ill = given["illness"] == 1
        onset = given["illness_time"]
        _refuse(ill & ((onset < people.entry) | (onset > time)), "an illness outside follow-up")
        cause = np.where(ill, DEATH_AFTER_ILLNESS, DEATH)
        return replace(people, illness=np.where(ill, onset, np.inf), cause=cause)
    if "cause" in given:
        code = given["cause"]
        fits = np.where(event == 1, np.isin(code, np.arange(1, causes + 1)), code == 0)
        _refuse(~fits, f"a cause that is not 1 to {causes} with an event, and 0 without,")
        return replace(people, cause=np.maximum(code - 1, 0).astype(np.int64))
    return people


def _refuse(bad: np.ndarray, problem: str) -> None:
    way_out = "Its columns are in the order of the coordinate 'measure'."
    refuse_rows(pd.RangeIndex(len(bad)), bad, f"The value of outcome has {problem}", way_out)
