"""Read the columns of `also=`, which are outside the formula, and measure their imbalance.

A column's imbalance across the instrument biases the estimate by more than its size suggests, since
the estimate divides by the instrument's pull on the treatment. Scaled by that pull, it can be set
beside its imbalance across the treatment itself, which is what biases ordinary Cox.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from bayes_coxiv._errors import InputError
from bayes_coxiv._notes import Check
from bayes_coxiv.columns.table import column_names, select
from bayes_coxiv.columns.values import as_numbers, find_levels, is_categorical, level_codes
from bayes_coxiv.design.added import without_added_terms
from bayes_coxiv.design.design import Design
from bayes_coxiv.instrument.adjustment import full_adjustment, inverse_root
from bayes_coxiv.instrument.index import instrument_index
from bayes_coxiv.instrument.moments import covariance_of_totals
from bayes_coxiv.instrument.sampling import pilot_sample

Traits = dict[str, np.ndarray]
"""By its label, each person's value of a number or of a level's dummy. It may be missing."""
_MOST_LEVELS = 60
_SIGNIFICANCE = 0.05


def read_also(design: Design, also: Any) -> dict[str, Traits]:
    """The traits of each column that `also` names, or holds if it is a table itself."""
    if also is None:
        return {}
    table = design.source.table
    if isinstance(also, str):
        also = [also]
    if not isinstance(also, list | tuple | pd.Index):
        table = also.to_frame() if isinstance(also, pd.Series) else also
        also = [str(name) for name in column_names(table)]
    if table is None:
        raise InputError(
            "A model or fit that was saved, pickled or copied holds only the formula's columns. "
            'Pass the others as a table with the original rows, as in also=data[["country"]].'
        )
    counts = design.layout.counts
    if len(table) <= design.people.position.max() or (
        design.layout.id is None and len(table) != counts["rows"] + counts["dropped"]
    ):
        raise InputError(
            f"also has {len(table):,} rows, and they are not those of the model's data. It needs "
            "every one of those, in the same order."
        )
    frame = select(table, map(str, also)).iloc[design.people.position]
    return {name: _traits(frame[name], name) for name in frame}


def _traits(column: pd.Series, name: str) -> Traits:
    seen = column.notna().to_numpy()
    known = column[seen]
    if known.nunique() < 2:
        raise InputError(f"{name!r} has fewer than two values among these people. Leave it out.")
    if is_categorical(known):
        levels = find_levels(known, name)
        codes = level_codes(known, levels, name)
        commonest = np.sort(np.argsort(-np.bincount(codes), kind="stable")[:_MOST_LEVELS])
        values = {f"{name} = {levels[k]}": 1.0 * (codes == k) for k in commonest}
        if len(levels) > _MOST_LEVELS:
            values[f"{name}: any other"] = 1.0 * ~np.isin(codes, commonest)
    else:
        values = {name: as_numbers(known, name)}
    traits = {label: np.full(len(seen), np.nan) for label in values}
    for label, own in values.items():
        traits[label][seen] = own
    if not seen.all():
        traits[f"{name}: missing"] = 1.0 * ~seen
    return traits


class Imbalance(NamedTuple):
    """One column's, given the formula's covariates and strata.

    The differences are in SDs of each trait, for a binary treatment or for one SD of a dose.
    """

    scaled: dict[str, float]
    """|cov(z̃, x) / cov(z̃, w)|."""
    by_treatment: dict[str, float]
    """|cov(w̃, x) / var(w̃)|."""
    share_of_instrument: float
    share_of_treatment: float
    """Like `share_of_instrument`, how much of its variance the column explains."""
    p_value: float
    """Of a robust score test that the instrument is unrelated to the column."""


def imbalances(design: Design, columns: dict[str, Traits]) -> dict[str, Imbalance]:
    """Each column's imbalance. A missing value counts as the mean, beside a dummy for it."""
    if not columns:
        return {}
    design = without_added_terms(design)
    weight = design.people.weight
    adjustment = full_adjustment(design, pilot_sample(design))
    index = instrument_index(design, adjustment)
    both = np.array([index.residual, index.dose])
    pulls = np.abs(both @ (weight * index.dose)) / design.layout.treatment.scale[0]
    found = {}
    for name, traits in columns.items():
        rows = adjustment.residuals([_standardised(own, weight) for own in traits.values()])
        rows[rows**2 @ weight < 1e-12 * weight.sum()] = 0.0  # the covariates hold it already
        products = adjustment.products(both, rows)
        scaled, by_treatment = np.abs(products) / pulls[:, None]
        explained = np.sum((products @ inverse_root(adjustment.products(rows, rows))) ** 2, axis=1)
        shares = explained / (both**2 @ weight)
        scores = products[0] @ inverse_root(covariance_of_totals(design, rows * index.residual))
        found[name] = Imbalance(
            scaled=dict(zip(traits, scaled.tolist(), strict=True)),
            by_treatment=dict(zip(traits, by_treatment.tolist(), strict=True)),
            share_of_instrument=float(shares[0]),
            share_of_treatment=float(shares[1]),
            p_value=float(chdtrc(len(scores), scores @ scores)) if len(scores) else 1.0,
        )
    return found


def _standardised(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    seen = np.isfinite(values)
    centred = np.where(seen, values - np.average(values[seen], weights=weight[seen]), 0.0)
    return centred / np.sqrt(weight @ centred**2 / weight[seen].sum())


def balance_checks(design: Design, also: Any) -> dict[str, Check]:
    """A row of `diagnose` for each column of `also`."""
    found = imbalances(design, read_also(design, also))
    return {f"balance: {name}": _check(name, own) for name, own in found.items()}


def _check(name: str, found: Imbalance) -> Check:
    worst = max(found.scaled, key=found.scaled.__getitem__)
    sizes = (
        f"Scaled by the instrument's strength, {worst} differs by {found.scaled[worst]:.2f} SDs "
        f"(the value), and across the treatment itself by {found.by_treatment[worst]:.2f}."
    )
    if found.p_value >= _SIGNIFICANCE:
        advice = f"{name} differs across the instrument by no more than chance. {sizes}"
        return Check(found.scaled[worst], found.p_value, True, advice)
    advice = (
        f"{name} differs across the instrument: it explains {found.share_of_instrument:.1%} of the "
        f"instrument's variance, and {found.share_of_treatment:.1%} of the treatment's. {sizes} If "
        "it was fixed before the instrument and bears on the outcome, put it in the formula."
    )
    return Check(found.scaled[worst], found.p_value, False, advice)
