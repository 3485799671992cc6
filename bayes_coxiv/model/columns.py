"""The columns of the model's two equations. This is the one place that says what they are.

    log hazard = log λ0(t) + x_t'β + offset + U,    a = x_w'α + offset,

where a is the treatment's index, and x_t has three parts: the treatment's own columns, the
covariates, and the modifiers times the dose. The hazard's offset is any known direct effect of the
instruments, counted from their means. Every fit, draw and effect takes them from here, so a term
that is added here is added everywhere. All columns are on the standardised scale of θ.
"""

from typing import Any, NamedTuple

import numpy as np

from bayes_coxiv.design.design import Layout, first_stage_columns
from bayes_coxiv.design.people import People


class DesignColumns(NamedTuple):
    """A design matrix, and the offset that is added to its product with the coefficients."""

    matrix: np.ndarray
    """(terms, people)."""
    offset: np.ndarray
    """One value for each person."""


def covariate_columns(layout: Layout, people: People) -> DesignColumns:
    """The part of the log hazard that does not depend on the dose."""
    offset = np.zeros(len(people))
    known = layout.known_direct_effects
    if known.any():
        offset += known @ people.candidates - known @ layout.candidates.centre
    return DesignColumns(layout.covariates.standardise(people.covariates), offset)


def direct_columns(layout: Layout, people: People) -> np.ndarray | None:
    """The instruments whose direct effects on the log hazard are estimated, if there are any."""
    free = layout.free_direct_effects
    if not free:
        return None
    return layout.candidates.take(free).standardise(people.candidates[free])


def modifier_columns(layout: Layout, people: People) -> np.ndarray:
    """(modifiers, people): the columns that the dose, in its own units, multiplies."""
    return people.modifiers / (dose_scale(layout) * layout.modifiers.scale[:, None])


def treatment_columns(layout: Layout, dose: Any) -> np.ndarray:
    """The treatment's own columns in one period of its effect, along a new last axis."""
    return layout.dose_columns(dose) / dose_scale(layout) + untreated_dose(layout)


def dose_columns(
    layout: Layout, modifiers: np.ndarray, dose: np.ndarray, period: np.ndarray | int
) -> np.ndarray:
    """(terms, people): the part of x_t that depends on the dose, in a period of the effect.

    The treatment's own columns come first, period by period, and are 0 outside `period`. The
    interactions follow. `modifiers` is from `modifier_columns`.
    """
    own = treatment_columns(layout, dose).T
    by_period = [np.where(period == k, own, 0.0) for k in range(len(layout.periods))]
    return np.concatenate([*by_period, modifiers * dose])


def index_columns(layout: Layout, people: People) -> DesignColumns:
    """The treatment equation's columns, x_w."""
    matrix = layout.first_stage.standardise(first_stage_columns(layout, people))
    return DesignColumns(matrix, np.full(len(people), index_offset(layout)))


def covariates_in_index(layout: Layout) -> slice | None:
    """Which of the `index_columns` are the `covariate_columns`, if it has them all unchanged."""
    count = len(layout.covariates.names)
    has_all = layout.first_stage_covariates == tuple(range(count))
    if not (has_all and layout.family.equation and layout.intercept):
        return None
    first = 1 + len(layout.instruments.names)
    return slice(first, first + count)


def dose_scale(layout: Layout) -> float:
    """The size of one standardised unit of dose."""
    if layout.per_level:
        return 1.0
    return float(layout.treatment.scale[0])


def untreated_dose(layout: Layout) -> float:
    """A dose of 0, standardised."""
    if layout.per_level:
        return 0.0
    return -float(layout.treatment.centre[0]) / dose_scale(layout)


def index_offset(layout: Layout) -> float:
    """What stands in for a missing intercept, since the response is centred all the same."""
    if layout.intercept:
        return 0.0
    centre, scale = layout.family.units(layout)
    return -centre / scale
