"""Whether the covariates differ across the instruments."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from bayes_coxiv._notes import Note, doubt
from bayes_coxiv._threads import by_chunk
from bayes_coxiv.columns.groups import Groups
from bayes_coxiv.design.design import Design, Layout
from bayes_coxiv.design.people import People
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
    covariates = _within_strata(people, people.covariates, layout.covariates.scale)
    instruments = _within_strata(people, people.instruments, layout.instruments.scale)
    # Everyone's first row may be alike.
    constant = np.ptp(people.covariates, axis=1) == 0

    def totals(rows: slice) -> tuple[np.ndarray, ...]:
        x, z = covariates(rows), instruments(rows)[plain]
        x[constant] = 0
        weighted = z * weight[rows]
        x_squares, z_squares = x**2, z * weighted
        return x @ weighted.T, x_squares @ z_squares.T, x_squares @ weight[rows], z_squares.sum(1)

    by_kind = zip(*by_chunk(totals, len(people), 4000), strict=True)
    signed, variance, covariate_sizes, instrument_sizes = (np.sum(kind, axis=0) for kind in by_kind)
    if layout.sandwich:
        weighted = instruments(slice(None))[plain] * weight
        clusters = Groups(people.cluster, people.cluster.max() + 1)
        by_covariate = (clusters.sums(x * weighted) for x in covariates(slice(None)))
        variance = np.array([np.sum(scores**2, axis=1) for scores in by_covariate])
    products = np.abs(signed)
    spread = np.maximum(np.sqrt(covariate_sizes / weight.sum()), 1e-6)
    instrument_sizes = np.maximum(instrument_sizes, 1e-12)
    difference = products / instrument_sizes / spread[:, None]
    return Balance(
        instruments=[layout.instruments.names[k] for k in plain],
        difference=difference,
        correlation=difference * np.sqrt(instrument_sizes / weight.sum()),
        z_scores=products / np.sqrt(np.maximum(variance, 1e-300)),
    )


def _within_strata(
    people: People, columns: np.ndarray, scale: np.ndarray
) -> Callable[[slice], np.ndarray]:
    """A function that gives some rows of the columns, scaled and less their strata's means."""
    sizes = np.bincount(people.stratum, people.weight)
    if len(sizes) == 1:
        mean = (columns @ people.weight / sizes)[:, None]
        return lambda rows: (columns[:, rows] - mean) / scale[:, None]
    means = np.array([np.bincount(people.stratum, x * people.weight) for x in columns]) / sizes
    return lambda rows: (columns[:, rows] - means[:, people.stratum[rows]]) / scale[:, None]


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
