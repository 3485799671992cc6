"""Whether the covariates differ across the instruments."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from bayes_coxiv._notes import Note, doubt
from bayes_coxiv._threads import by_chunk
from bayes_coxiv.columns.groups import Groups
from bayes_coxiv.columns.products import cross_products
from bayes_coxiv.design.design import Design, Layout
from bayes_coxiv.formula.encoding import columns_of_factor
from bayes_coxiv.formula.syntax import columns_of
from bayes_coxiv.instrument.strata import Strata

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
    totals = _totals(design, plain)
    size = people.weight.sum()
    products = np.abs(totals.products)
    spread = np.maximum(np.sqrt(totals.covariate_squares / size), 1e-6)
    instrument_squares = np.maximum(totals.instrument_squares, 1e-12)
    difference = products / instrument_squares / spread[:, None]
    return Balance(
        instruments=[layout.instruments.names[k] for k in plain],
        difference=difference,
        correlation=difference * np.sqrt(instrument_squares / size),
        z_scores=products / np.sqrt(np.maximum(totals.variance, 1e-300)),
    )


class _Totals(NamedTuple):
    """Weighted sums of the scaled covariates x and instruments z, less their strata's means."""

    products: np.ndarray
    """Σ x z."""
    variance: np.ndarray
    """The robust variance of that."""
    covariate_squares: np.ndarray
    instrument_squares: np.ndarray


def _totals(design: Design, plain: list[int]) -> _Totals:
    """The totals of every covariate, and of the instruments at these positions."""
    layout, people = design.layout, design.people
    strata = Strata(people)
    covariates = strata.centred(people.covariates)
    instruments = strata.centred(people.instruments)
    # Everyone's first row may be alike.
    varies = np.ptp(people.covariates, axis=1) > 0
    covariate_units = np.where(varies, 1 / layout.covariates.scale, 0)[:, None]
    instrument_units = 1 / layout.instruments.scale[plain, None]

    def of_some(rows: slice) -> _Totals:
        weight = people.weight[rows]
        x = covariates(rows) * covariate_units
        z = instruments(rows)[plain] * instrument_units
        weighted = z * weight
        x_squares = x**2
        z_squares = z * weighted
        return _Totals(
            products=cross_products(x, weighted),
            variance=cross_products(x_squares, z_squares),
            covariate_squares=x_squares @ weight,
            instrument_squares=z_squares.sum(axis=1),
        )

    by_field = zip(*by_chunk(of_some, len(people), 4000), strict=True)
    totals = _Totals(*(np.sum(parts, axis=0) for parts in by_field))
    if not layout.sandwich:
        return totals
    everyone = slice(None)
    weighted = instruments(everyone)[plain] * instrument_units * people.weight
    clusters = Groups(people.cluster, people.cluster.max() + 1)
    scores = (clusters.sums(x * weighted) for x in covariates(everyone) * covariate_units)
    return totals._replace(variance=np.array([np.sum(score**2, axis=1) for score in scores]))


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
