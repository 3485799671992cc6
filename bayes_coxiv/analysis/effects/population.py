"""The people over whom an effect is averaged: the sample, a subgroup, or new data."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bayes_coxiv._errors import InputError
from bayes_coxiv.columns.values import find_levels, level_codes
from bayes_coxiv.design.design import Design
from bayes_coxiv.design.new_data import NewData, new_weights
from bayes_coxiv.design.people import People
from bayes_coxiv.likelihood.rows import collapse


class Subgroup(NamedTuple):
    """Distinct rows with their weights. Only the columns that an average needs are filled."""

    label: str | None
    people: People


def subgroups(design: Design, *, data: Any, by: Any, treated: bool) -> list[Subgroup]:
    """The population, split by the column `by` if there is one."""
    if by is not None and not isinstance(by, str):
        raise InputError("by must be the name of a column.")
    if data is None:
        people = design.people
        names = ("stratum", "weight", "treatment", "covariates", "modifiers", "instruments")
        added = ("site", "hazard_offsets", "treatment_offsets", "variants")
        columns = {name: getattr(people, name) for name in (*names, *added)}
        columns = {name: values for name, values in columns.items() if values is not None}
        if by is not None and by not in design.groups:
            raise InputError(
                f"The fit keeps no groups by {by!r}, only by the formula's covariates with few "
                f"values: {list(design.groups)}. For another column, pass the table as data=."
            )
        levels = design.groups[by] if by is not None else []
        codes = people.groups[list(design.groups).index(by)] if by is not None else None
    else:
        new, first = NewData.of_people(design.layout, data, treated=treated, by=by)
        columns = new.columns(treated=treated)
        columns["weight"] = new_weights(design.layout, data, first)
        levels = []
        codes = None
        if by is not None:
            column = new.frame[by]
            levels = find_levels(column, by)
            codes = level_codes(column, levels, by)
    kept = columns["weight"] > 0
    if treated:
        kept &= columns["treatment"] == 1
    elif not design.layout.direct_effects:
        columns["instruments"] = columns["instruments"][:0]
        columns.pop("variants", None)
    parts: list[tuple[str | None, np.ndarray]]
    parts = [(level, kept & (codes == code)) for code, level in enumerate(levels)]
    if not parts:
        parts = [(None, kept)]
    for label, rows in parts:
        if not rows.any():
            who = "nobody treated" if treated else "nobody"
            subgroup = "" if label is None else f" with {by} = {label!r}"
            raise InputError(f"There is {who}{subgroup} to average over.")
    return [Subgroup(label, _distinct(columns, np.flatnonzero(rows))) for label, rows in parts]


def as_people(columns: dict[str, np.ndarray], rows: np.ndarray) -> People:
    """Some rows of the columns that an average needs, with the other fields at 0."""
    idle = ("entry", "time", "upper", "event", "cluster", "position", "groups")
    taken: dict[str, Any] = {name: values.take(rows, axis=-1) for name, values in columns.items()}
    taken |= {name: np.zeros(len(rows)) for name in (*idle, "treatment")}
    return People(**taken)


def _distinct(columns: dict[str, np.ndarray], rows: np.ndarray) -> People:
    """The distinct ones among these rows, with weights that add up to 1."""
    people = as_people(columns, rows)
    distinct, row_of = collapse(people)
    weight = np.bincount(row_of, people.weight)
    return replace(people.take(distinct), weight=weight / weight.sum())
