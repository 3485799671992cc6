"""Whether the covariates differ across the instruments."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from bayes_coxiv._notes import Note, doubt
from bayes_coxiv.design.design import Design, Layout
from bayes_coxiv.formula.encoding import columns_of_factor
from bayes_coxiv.formula.syntax import columns_of

_FAR_SIGNIFICANCE = 0.001
_FAR_CORRELATION = 0.1
ADVICE = (
    "If it was fixed before the instrument, adjusting for it is right, but unmeasured causes may "
    "differ too, so argue why the instrument is as good as random given the covariates. If the "
    "instrument can change it, adjusting is no cure and can itself make a false effect: use an "
    "instrument that does not move it."
)


class Balance(NamedTuple):
    """Each array is (covariates, instruments), within strata."""

    instruments: list[str]
    difference: np.ndarray
    """The standardised difference in the covariate, per standardised unit of the instrument."""
    correlation: np.ndarray
    z_scores: np.ndarray
    """Of robust score tests."""

    def p_value(self, z_score: float) -> float:
        """The p-value of one of those scores, with Šidák's correction for all of them."""
        single = min(2 * ndtr(-z_score), 1 - 1e-16)
        return float(-np.expm1(self.z_scores.size * np.log1p(-single)))


def plain_instruments(layout: Layout) -> list[int]:
    """Those that are no product and hold no covariate, as z:x and I(z * x) do."""
    adjusted = set(columns_of(layout.parsed.covariates))
    return [
        k
        for term in layout.parsed.instruments
        if len(term) == 1 and adjusted.isdisjoint(columns_of([term]))
        for k in columns_of_factor(term[0], layout.instruments.names, layout.encoding)
    ]


def balance_of(design: Design) -> Balance | None:
    """Each covariate's association with each plain instrument, if there are both."""
    layout, people = design.layout, design.people
    plain = plain_instruments(layout)
    if not plain or not layout.covariates.names:
        return None
    weight = people.weight
    sizes = np.bincount(people.stratum, weight)

    def centred(rows: np.ndarray) -> np.ndarray:
        if len(sizes) == 1:
            rows -= (rows @ weight / sizes)[:, None]
            return rows
        for row in rows:
            row -= (np.bincount(people.stratum, row * weight) / sizes)[people.stratum]
        return rows

    covariates = centred(layout.covariates.standardise(people.covariates))
    covariates[np.ptp(people.covariates, axis=1) == 0] = 0  # everyone's first row may be alike
    instruments = centred(layout.instruments.standardise(people.instruments)[plain])
    products = np.abs(covariates @ (instruments * weight).T)
    covariate_squares, instrument_squares = covariates**2, instruments**2 * weight
    if layout.sandwich:
        totals = [
            [np.bincount(people.cluster, x * z * weight) for z in instruments] for x in covariates
        ]
        variance = np.sum(np.square(totals), axis=-1)
    else:
        variance = covariate_squares @ instrument_squares.T
    spread = np.maximum(np.sqrt(covariate_squares @ weight / weight.sum()), 1e-6)
    instrument_sizes = np.maximum(instrument_squares.sum(axis=1), 1e-12)
    difference = products / instrument_sizes / spread[:, None]
    return Balance(
        instruments=[layout.instruments.names[k] for k in plain],
        difference=difference,
        correlation=difference * np.sqrt(instrument_sizes / weight.sum()),
        z_scores=products / np.sqrt(np.maximum(variance, 1e-300)),
    )


def imbalance_doubts(design: Design) -> list[Note]:
    """A warning if a covariate differs across an instrument by far more than chance or a trifle."""
    found = balance_of(design)
    if found is None:
        return []
    z_scores = np.where(found.correlation > _FAR_CORRELATION, found.z_scores, 0)
    if found.p_value(z_scores.max()) >= _FAR_SIGNIFICANCE:
        return []
    x, z = np.unravel_index(np.argmax(z_scores), z_scores.shape)
    return doubt(
        "balance",
        f"{design.layout.covariates.names[x]} differs across {found.instruments[z]} by far more "
        f"than chance (a correlation of size {found.correlation[x, z]:.2f}). {ADVICE}",
    )
