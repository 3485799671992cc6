"""An equation for each of several instruments, where the test of the effect has one for all."""

from typing import NamedTuple

import numpy as np

from bayes_coxiv._threads import by_chunk, sum_by_chunk
from bayes_coxiv.design.design import Design
from bayes_coxiv.design.score import with_variants
from bayes_coxiv.instrument.adjustment import Adjustment, pseudo_inverse, rows_at_once
from bayes_coxiv.instrument.comparisons import Comparisons
from bayes_coxiv.instrument.equations import Equations
from bayes_coxiv.instrument.moments import covariance_of_products
from bayes_coxiv.instrument.skew import skews


class EachInstrument(NamedTuple):
    """The equations of the instruments, or of a score's variants.

    Their totals are the coefficients of a regression on all of them at once, so that one's direct
    effect shows in its own equation alone, even where they are correlated.
    """

    names: tuple[str, ...]
    equations: Equations
    loadings: np.ndarray
    """As `Evidence.loadings`."""


def loadings_of(design: Design, compared: Comparisons) -> np.ndarray:
    """Σ z̃ m z, for each of the instrument's columns z̃, multiplier m and candidate z."""
    people = design.people
    blocks = [block for block in (people.instruments, people.variants) if block is not None]
    centre = design.layout.candidates.centre[:, None]

    def of_some(rows: slice) -> np.ndarray:
        candidates = np.vstack([block[:, rows] for block in blocks]) - centre
        weighted = compared.instruments[:, rows] * people.weight[rows]
        return (weighted[:, None] * compared.multipliers[:, rows]) @ candidates.T

    return sum_by_chunk(of_some, len(people), rows_at_once(len(centre)))


def each_instrument(
    design: Design, adjustment: Adjustment, compared: Comparisons, outcomes: np.ndarray
) -> EachInstrument | None:
    """The equations for these adjusted outcomes. None if some instrument is made of the others."""
    several = with_variants(design)
    levers = adjustment.residuals(several.people.instruments)
    inverse, rank = pseudo_inverse(adjustment.products(levers, levers))
    if rank < len(levers):
        return None

    def to_coefficients(rows: slice) -> None:
        levers[:, rows] = inverse @ levers[:, rows]

    by_chunk(to_coefficients, len(design.people))
    if len(compared.multipliers) > 1:
        products = compared.multipliers[:, None] * levers
        levers = adjustment.residuals(products.reshape(-1, len(design.people)))
    columns = np.vstack([outcomes, compared.doses])
    totals = adjustment.products(levers, columns)
    count = design.layout.counts["people"]
    covariance = covariance_of_products(design, levers, columns)
    covariance *= count / max(count - adjustment.size, 1)
    equations = Equations(
        totals[:, : len(outcomes)],
        totals[:, len(outcomes) :],
        covariance.reshape(*totals.shape, *totals.shape),
        skews(design, levers, outcomes),
    )
    loadings = loadings_of(design, compared._replace(instruments=levers))
    return EachInstrument(several.layout.instruments.names, equations, loadings)
