"""Which columns of the instrument are set against which columns of the treatment.

An overall effect needs one of each. For an effect that varies with some covariates, both are
multiplied by each of those. Labelled levels each have a column, and the instrument needs as many.
"""

from typing import NamedTuple

import numpy as np

from bayes_coxiv.design.design import Design
from bayes_coxiv.instrument.adjustment import Adjustment
from bayes_coxiv.instrument.index import Index, instrument_index


class Comparisons(NamedTuple):
    """Columns, one to a row, from which the covariates and strata have been taken out."""

    instruments: np.ndarray
    doses: np.ndarray
    multipliers: np.ndarray
    """The functions of the modifiers that make those columns. The first is 1."""


def overall(instrument: np.ndarray, index: Index) -> Comparisons:
    """For one effect of the treatment."""
    return Comparisons(instrument[None], index.dose[None], np.ones((1, len(instrument))))


def one_for_each_effect(
    design: Design, adjustment: Adjustment, instrument: np.ndarray, index: Index
) -> Comparisons:
    """For each of the formula's interactions, or each of the treatment's levels."""
    people = design.people
    ones = np.ones((1, len(people)))
    if design.layout.per_level:
        levels = design.layout.dose_columns(people.treatment).T
        instruments = _instruments_of_levels(design, adjustment, levels, index)
        return Comparisons(instruments, adjustment.residuals(levels), ones)
    if not len(people.modifiers):
        return overall(instrument, index)
    centred = people.modifiers - np.average(people.modifiers, 1, people.weight, keepdims=True)
    multipliers = np.vstack([ones, _orthonormal(centred, people.weight)])
    return Comparisons(
        adjustment.residuals(multipliers * instrument),
        adjustment.residuals(multipliers * people.treatment),
        multipliers,
    )


def modifiers_to_adjust_for(design: Design) -> list[np.ndarray]:
    """Those that are not covariates already, as in `w:age` with no term for age."""
    people = design.people
    return [
        modifier
        for modifier in people.modifiers
        if not any(np.array_equal(modifier, covariate) for covariate in people.covariates)
    ]


def _instruments_of_levels(
    design: Design, adjustment: Adjustment, levels: np.ndarray, index: Index
) -> np.ndarray:
    """The instruments themselves if they are few, and otherwise what they predict of each level."""
    if index.estimated <= len(levels):
        columns = adjustment.residuals(design.people.instruments)
        columns /= design.layout.instruments.scale[:, None]
    else:
        each = (design.with_people(treatment=level.copy()) for level in levels)
        columns = np.array([instrument_index(one, adjustment).residual for one in each])
    return _orthonormal(columns, design.people.weight)


def _orthonormal(columns: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Columns with the same span that are uncorrelated, and have a mean square of 1."""
    products = (columns * weight) @ columns.T / weight.sum()
    scale = np.sqrt(np.diag(products))
    scale = np.where(scale > 1e-9 * np.abs(columns).max(), scale, np.inf)
    sizes, axes = np.linalg.eigh(products / np.outer(scale, scale))
    kept = sizes > 1e-9
    return (axes[:, kept] / np.sqrt(sizes[kept]) / scale[:, None]).T @ columns
