"""The quantities that `instrument_effects` gives only if `also` asks for them."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from bayes_coxiv._errors import InputError
from bayes_coxiv._notes import Note, doubt
from bayes_coxiv._rubin import added_variance
from bayes_coxiv.analysis.by_arm.study import StudyByArm
from bayes_coxiv.columns.options import choice
from bayes_coxiv.design.checks.strength import weak_instrument_text
from bayes_coxiv.design.design import Design
from bayes_coxiv.instrument.bounds import Forms
from bayes_coxiv.results.pooling.rules import by_rubins_rules

_QUANTITIES = {"hazard_difference": "hazard_difference", "bounds": "survival_difference_bounds"}
BOUND_COLUMNS = ["lower_bound", "upper_bound"]


class Further(NamedTuple):
    """By quantity and then by time, the columns of each row; and what to say of them."""

    rows: dict[str, dict[float, dict[str, float]]]
    notes: list[str]
    doubts: list[Note]


def read_also(also: Any) -> list[str]:
    """The names of the quantities that are asked for."""
    if also is None:
        return []
    asked = list(also) if isinstance(also, list | tuple | set) else [also]
    for name in asked:
        choice("Each of also", name, list(_QUANTITIES))
    return [quantity for name, quantity in _QUANTITIES.items() if name in asked]


def further(
    names: list[str], design: Design, studies: list[StudyByArm], times: list[float], level: float
) -> Further:
    """Those quantities at these times, from one data set or from several imputations."""
    found = Further({}, [], [])
    for name in names:
        add = _hazard_differences if name == "hazard_difference" else _bounds
        rows, note, doubts = add(design, studies, times, level)
        found.rows[name] = dict(zip(times, rows, strict=True))
        found.notes.append(note)
        found.doubts.extend(doubts)
    return found


_Added = tuple[list[dict[str, float]], str, list[Note]]


def _hazard_differences(
    design: Design, studies: list[StudyByArm], times: list[float], level: float
) -> _Added:
    if design.layout.delayed_entry:
        raise InputError(
            "The hazard difference follows everyone from time 0, so it cannot have delayed entry. "
            "Count time from each person's entry, with their age then as a covariate."
        )
    critical = ndtri(0.5 + level / 2)
    each = []
    for study in studies:
        estimate, se = np.reshape(study.hazard_differences(times) if times else [], (-1, 2)).T
        lower, upper = estimate - critical * se, estimate + critical * se
        each.append({"estimate": estimate, "se": se, "lower": lower, "upper": upper})
    columns = by_rubins_rules(each, level)
    rows = [{name: float(own[k]) for name, own in columns.items()} for k in range(len(times))]
    note = (
        "The hazard difference is what one unit of treatment adds to the hazard, on average until "
        "that time. It needs censoring that depends on neither the treatment nor the instrument."
    )
    doubts = []
    if weak := weak_instrument_text(design):
        text = "The hazard difference has a Wald interval, which does not allow for that."
        doubts = doubt("weak_hazard_difference", weak + text)
    return rows, note, doubts


def _bounds(design: Design, studies: list[StudyByArm], times: list[float], level: float) -> _Added:
    if not all(study.trial for study in studies):
        raise InputError(
            "Balke and Pearl's bounds need a 0/1 treatment, and one instrument with two values. "
            "Write the instrument as one, as in [w ~ I(z > 0)], or leave the bounds out."
        )
    rows = []
    for time in times:
        values, variances = np.stack([study.bound_forms(time) for study in studies], axis=1)
        added = added_variance(values) if len(studies) > 1 else 0.0
        forms = Forms(values.mean(axis=0), variances.mean(axis=0) + added)
        names = ["lower", "upper", *BOUND_COLUMNS]
        rows.append(dict(zip(names, (*forms.interval(level), *forms.bounds()), strict=True)))
    note = (
        "The bounds are Balke and Pearl's on the difference in survival if everyone were treated, "
        "and assume only a valid instrument. lower and upper allow for their sampling error."
    )
    doubts = []
    if crossed := [t for t, row in zip(times, rows, strict=True) if row["lower"] > row["upper"]]:
        doubts = doubt(
            "impossible_for_an_instrument",
            f"At time {crossed[0]:g} the lower bound is above the upper by more than chance, which "
            "no valid instrument can bring about. Suspect a direct effect.",
        )
    return rows, note, doubts
