"""The people over whom an effect is averaged: the sample, a subgroup, or new data."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError
from bayes_coxiv.data.build import hazard_columns, instrument_columns
from bayes_coxiv.data.design import Design, Layout, People
from bayes_coxiv.data.formula import parse_formula
from bayes_coxiv.data.new_data import encoder_for
from bayes_coxiv.data.syntax import columns_of
from bayes_coxiv.data.table import column_names
from bayes_coxiv.data.values import as_flag, find_levels, level_codes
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
        columns = {
            "stratum": people.stratum,
            "weight": people.weight,
            "treatment": people.treatment,
        }
        columns |= {
            name: getattr(people, name) for name in ("covariates", "modifiers", "instruments")
        }
        if by is not None and by not in design.groups:
            raise InputError(
                f"The fit keeps no groups by {by!r}, only by the formula's covariates with few "
                f"values: {list(design.groups)}. For another column, pass the table as data=."
            )
        levels = design.groups[by] if by is not None else []
        codes = people.groups[list(design.groups).index(by)] if by is not None else None
    else:
        columns = _new_columns(design.layout, data, treated)
        levels, codes = [], None
        if by is not None:
            column = encoder_for(design.layout, data, [by])[1].frame[by]
            levels = find_levels(column, by)
            codes = level_codes(column, levels, by)
    kept = columns["weight"] > 0
    if treated:
        kept &= columns["treatment"] == 1
    else:
        columns["instruments"] = columns["instruments"][:0]
    parts: list[tuple[str | None, np.ndarray]]
    parts = [(level, kept & (codes == code)) for code, level in enumerate(levels)] or [(None, kept)]
    for label, rows in parts:
        if not rows.any():
            where = f" with {by} = {label!r}" * (label is not None)
            raise InputError(f"There is nobody{' treated' * treated}{where} to average over.")
    return [Subgroup(label, _distinct(columns, np.flatnonzero(rows))) for label, rows in parts]


def _new_columns(layout: Layout, data: Any, treated: bool) -> dict[str, np.ndarray]:
    parsed = parse_formula(layout.formula)
    terms = [*parsed.covariates, *parsed.modifiers, parsed.strata]
    names = columns_of(terms, leave_out=parsed.treatment)
    if treated:
        names += columns_of([*parsed.instruments, (parsed.treatment,)])
    # The fit's weights carry over to a table that has them, such as a part of the original.
    weighted = layout.weights is not None and layout.weights in column_names(data)
    encoder, evaluate = encoder_for(layout, data, names + [str(layout.weights)] * weighted)
    covariates, modifiers = hazard_columns(parsed, encoder)
    count = len(evaluate.frame)
    treatment = as_flag(evaluate(parsed.treatment)) if treated else np.zeros(count)
    if treatment is None:
        raise InputError(f"{parsed.treatment} must be 0/1 in the new data, as it was in the fit.")
    return {
        "covariates": covariates.values,
        "modifiers": modifiers.values,
        "instruments": instrument_columns(parsed, encoder).values
        if treated
        else np.empty((0, count)),
        "stratum": encoder.strata(parsed.strata)[0],
        "treatment": treatment,
        "weight": pd.to_numeric(evaluate.frame[layout.weights]).to_numpy(float)
        if weighted
        else np.ones(count),
    }


def _distinct(columns: dict[str, np.ndarray], rows: np.ndarray) -> People:
    idle = ("entry", "time", "upper", "event", "cluster", "position", "groups")
    taken = {name: values.take(rows, axis=-1) for name, values in columns.items()}
    taken |= {name: np.zeros(len(rows)) for name in (*idle, "treatment")}
    people = People(**taken)
    distinct, row_of = collapse(people)
    weight = np.bincount(row_of, people.weight)
    return People(**vars(people.take(distinct)) | {"weight": weight / weight.sum()})
