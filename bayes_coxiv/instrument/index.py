"""One number for each person that holds all that the instruments do to the treatment."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from bayes_coxiv._errors import InputError
from bayes_coxiv._threads import by_chunk, sum_by_chunk
from bayes_coxiv.columns.products import cross_products
from bayes_coxiv.design.design import Design
from bayes_coxiv.instrument.adjustment import Adjustment, pseudo_inverse, rows_at_once
from bayes_coxiv.instrument.regression import logistic
from bayes_coxiv.instrument.sampling import Sample

_LOGISTIC_VARIANCE = 2.9  # of the normal distribution that is nearest to the logistic


class Index(NamedTuple):
    """One instrument in its own units, or the treatment that several predict."""

    values: np.ndarray
    residual: np.ndarray
    """z̃: what the covariates and strata leave of it."""
    dose: np.ndarray
    """W̃: what they leave of the treatment."""
    estimated: int
    """How many coefficients were fitted to make it: none for one instrument."""
    products: np.ndarray
    """The cross-products of what the covariates and strata leave of the instruments."""

    @property
    def two_valued(self) -> bool:
        """Whether it splits the people in two."""
        return len(np.unique(self.values)) == 2

    def is_trial(self, design: Design) -> bool:
        """Whether the treatment does so too, as where an offer is taken up or not."""
        return bool(design.layout.family.arms) and self.two_valued

    def covariance(self, design: Design, outcome: np.ndarray) -> np.ndarray:
        """What fitting it adds to the covariance of (Σ z̃ Ỹ, Σ z̃ W̃).

        Each person's treatment is in every other's index, which correlates their terms.
        """
        weight = design.people.weight
        weighted = weight * self.dose
        shared = np.append(outcome @ weighted, self.dose @ weighted) / weight.sum()
        if design.layout.weight_type == "sampling":
            shared *= weight @ weight / weight.sum()
        return self.estimated * np.outer(shared, shared)


def instrument_index(design: Design, adjustment: Adjustment) -> Index:
    """Several instruments are combined by a regression on everyone else (a jackknife).

    Fitted on the same people, many weak instruments would pull toward the confounded answer.
    """
    layout, people = design.layout, design.people
    if not layout.instruments.names:
        raise InputError(
            "This needs an instrument, and the formula has none. Without one, fix rho and report "
            "rho_profile(model) as a sensitivity analysis."
        )
    dose = adjustment.residuals(people.treatment)
    instruments = adjustment.residual_pieces(people.instruments)
    at_once = rows_at_once(len(people.instruments))

    def products(rows: slice) -> np.ndarray:
        columns = np.vstack([instruments(rows), dose[rows]])
        columns *= np.sqrt(people.weight[rows])
        return cross_products(columns)

    all_products = sum_by_chunk(products, len(people), at_once)
    gram = all_products[:-1, :-1]
    left = np.diag(gram) > 1e-9 * people.weight.sum() * layout.instruments.scale**2
    gram[~left] = gram[:, ~left] = 0
    inverse, rank = pseudo_inverse(gram)
    if not rank:
        raise InputError(
            "The instruments do not vary among people of the same covariates and stratum, so by "
            "themselves they say nothing. Use an instrument that is no function of those."
        )
    if rank == 1:
        only = np.flatnonzero(left)[-1]
        values = people.instruments[only]
        return Index(values, adjustment.residuals(values), dose, 0, gram)
    slopes = inverse @ all_products[:-1, -1]
    # Where the instruments are the clusters, as one dummy for each prescriber, nothing of them
    # is left once a whole cluster is.
    by_cluster = layout.cluster is not None and 2 * rank < layout.counts["clusters"]
    own = dose * people.weight if layout.sandwich else dose
    if by_cluster:
        totals = [np.bincount(people.cluster, z * own) for z in instruments(slice(None))]
        of_clusters = inverse @ np.array(totals)

    def predicted_by_others(rows: slice) -> np.ndarray:
        part = instruments(rows)
        removed = of_clusters[:, people.cluster[rows]] if by_cluster else inverse @ part * own[rows]
        return slopes @ part - np.einsum("kn,kn->n", part, removed)

    values = np.concatenate(by_chunk(predicted_by_others, len(people), at_once))
    return Index(values, adjustment.residuals(values), dose, rank, gram)


def sharpened(design: Design, adjustment: Adjustment, index: Index, pilot: Sample) -> np.ndarray:
    """z̃, weighted toward the people whose binary treatment it can move. This only adds power.

    It stays a function of the instruments times a function of the covariates. A fitted probability
    would not do, since its curvature alone would act as an instrument.
    """
    people, pull = design.people, index.residual
    if not design.layout.family.arms:
        return pull
    share = people.weight / people.weight.sum()
    columns = np.array([np.ones(len(pull)), pull, people.treatment - index.dose])
    columns[2] -= share @ columns[2]
    columns[1:] /= np.sqrt(columns[1:] ** 2 @ share + [0, 1e-12])[:, None]
    level, steep, usual = logistic(
        people.treatment[pilot.rows], columns[:, pilot.rows], pilot.weight
    )
    sharp = pull
    if len(np.unique(index.values[pilot.rows])) > 2 and abs(steep) > 0.01:
        blur = np.sqrt(1 + usual**2 / _LOGISTIC_VARIANCE)
        sharp = adjustment.residuals(expit((level + steep * columns[1]) / blur))
    chance = expit((level + usual * columns[2]) / np.sqrt(1 + steep**2 / _LOGISTIC_VARIANCE))
    sharp = adjustment.residuals(sharp * chance * (1 - chance))
    return sharp * (share @ pull**2) / (share @ (sharp * pull))
