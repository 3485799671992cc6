"""The estimators of Mendelian randomisation, from each instrument's own two associations.

Instrument j moves the treatment by γ_j and the outcome by Γ_j. If it is valid, its *residual*
Γ_j − κ γ_j has mean 0. Where the γ are known and the instruments independent, these formulas are
those of R's MendelianRandomization. Here both stages share people, so the residuals' covariance,
`spread`, takes the place of the Γ's, and the IVW estimate is freed of the weak instruments' bias.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from bayes_coxiv.instrument.equations import Equations

FEWEST = 3
"""Egger's regression, the median and the search for outliers need this many instruments."""
COMPLIERS_DIFFER = 0.15
"""Valid instruments move different people, whose κ may differ by about this share of itself."""
FALSE_DISCOVERIES = 0.05
_BOOTSTRAP_DRAWS = 4000


class Estimate(NamedTuple):
    """An estimate and its standard error."""

    value: float = math.nan
    se: float = math.nan


class Associations(NamedTuple):
    """The γ and the Γ, and the covariance matrices of their estimates."""

    uptake: np.ndarray
    outcome: np.ndarray
    of_uptake: np.ndarray
    between: np.ndarray
    """Of Γ, down the rows, with γ."""
    of_outcome: np.ndarray

    @classmethod
    def of(cls, each: Equations, outcome: int) -> "Associations":
        """Those with one of the outcomes, from equations with one column of the treatment."""
        covariance = each.covariance
        return cls(
            uptake=each.uptake[:, 0],
            outcome=each.outcomes[:, outcome],
            of_uptake=covariance[:, -1, :, -1],
            between=covariance[:, outcome, :, -1],
            of_outcome=covariance[:, outcome, :, outcome],
        )

    def spread(self, ratio: float) -> np.ndarray:
        """The covariance of the residuals at this κ."""
        return self.of_outcome - ratio * (self.between + self.between.T) + ratio**2 * self.of_uptake

    def in_units_of(self, unit: float) -> "Associations":
        """The same with the outcome divided by this."""
        return self._replace(
            outcome=self.outcome / unit,
            between=self.between / unit,
            of_outcome=self.of_outcome / unit**2,
        )

    def take(self, kept: np.ndarray) -> "Associations":
        """Those of some of the instruments."""
        pairs = np.ix_(kept, kept)
        return Associations(
            self.uptake[kept],
            self.outcome[kept],
            self.of_uptake[pairs],
            self.between[pairs],
            self.of_outcome[pairs],
        )


def ivw(found: Associations) -> Estimate:
    """The inverse-variance weighted estimate, with multiplicative random effects.

    With weights w = 1 / var(residual), it is Σ w (γΓ − cov(γ, Γ)) / Σ w (γ² − var γ). The two terms
    that are taken away are what sampling error alone adds to those products.
    """
    ratio = 0.0
    for _ in range(3):  # the weights depend on the estimate
        spread = found.spread(ratio)
        weight = 1 / np.diag(spread)
        strength = weight @ (found.uptake**2 - np.diag(found.of_uptake))
        if not strength > 0:
            return Estimate(math.nan, math.inf)
        ratio = weight @ (found.uptake * found.outcome - np.diag(found.between)) / strength
    lever = weight * found.uptake
    shared = weight * np.diag(found.between - ratio * found.of_uptake)
    variance = (lever @ spread @ lever + shared @ shared) / strength**2
    excess = _overdispersion(found.outcome - ratio * found.uptake, weight, 1)
    return Estimate(float(ratio), math.sqrt(variance * excess))


def egger(found: Associations, spread: np.ndarray) -> tuple[Estimate, Estimate]:
    """The slope and the intercept of Γ on γ, with each instrument coded to raise the treatment."""
    sign = np.where(found.uptake < 0, -1.0, 1.0)
    weight = 1 / np.diag(spread)
    columns = np.array([found.uptake, sign])  # to flip the intercept's sign is to flip the coding
    levers = np.linalg.pinv((columns * weight) @ columns.T) @ (columns * weight)
    coefficients = levers @ found.outcome
    excess = _overdispersion(found.outcome - coefficients @ columns, weight, 2)
    errors = np.sqrt(np.diag(levers @ spread @ levers.T) * excess)
    return Estimate(coefficients[0], errors[0]), Estimate(coefficients[1], errors[1])


def i_squared(found: Associations, spread: np.ndarray) -> float:
    """I²_GX: the share of the spread of the γ that is not error. Egger's slope is diluted by it."""
    scaled = np.abs(found.uptake) / np.sqrt(np.diag(spread))
    precision = np.diag(spread) / np.diag(found.of_uptake)
    heterogeneity = precision @ (scaled - np.average(scaled, weights=precision)) ** 2
    return max(1 - (len(scaled) - 1) / max(heterogeneity, 1e-300), 0.0)


def weighted_median(found: Associations, spread: np.ndarray) -> Estimate:
    """The weighted median of the ratios Γ / γ, with its SE from a parametric bootstrap."""
    weight = found.uptake**2 / np.diag(spread)
    covariance = np.block([[found.of_outcome, found.between], [found.between.T, found.of_uptake]])
    scale = np.sqrt(np.diag(covariance)) + 1e-300
    sizes, axes = np.linalg.eigh(covariance / np.outer(scale, scale))
    noise = np.random.default_rng(0).normal(size=(_BOOTSTRAP_DRAWS, len(sizes)))
    root = axes * np.sqrt(np.maximum(sizes, 0)) @ axes.T
    outcome, uptake = np.split(np.append(found.outcome, found.uptake) + noise @ root * scale, 2, 1)
    medians = _medians(outcome / uptake, weight)
    return Estimate(_median(found, spread), float(medians.std(ddof=1)))


def _median(found: Associations, spread: np.ndarray) -> float:
    ratios = found.outcome / found.uptake
    return float(_medians(ratios[None], found.uptake**2 / np.diag(spread))[0])


def _medians(ratios: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """For each row, the value at half of the weight, where each stands at the middle of its own."""
    order = np.argsort(ratios, axis=1)
    shares = weight[order] / weight.sum()
    places = np.cumsum(shares, axis=1) - shares / 2
    ordered = np.take_along_axis(ratios, order, axis=1)
    return np.array([np.interp(0.5, *row) for row in zip(places, ordered, strict=True)])


def _overdispersion(residuals: np.ndarray, weight: np.ndarray, fitted: int) -> float:
    """Cochran's Q over its degrees of freedom, and at least 1."""
    freedom = len(residuals) - fitted
    if freedom < 1:
        return 1.0
    return max(float(weight @ residuals**2) / freedom, 1.0)


class Outliers(NamedTuple):
    """Which instruments stand apart, and each one's test that it agrees with those that do not."""

    apart: np.ndarray
    p_values: np.ndarray


def outliers(found: Associations) -> Outliers:
    """The instruments whose residuals are too large, by Benjamini and Hochberg's rule.

    The search starts from the weighted median, which outliers move little. Each instrument is then
    tested against the IVW estimate of the others that remain, until the same ones stand apart.
    """
    count = len(found.uptake)
    apart = np.zeros(count, dtype=bool)
    if count < FEWEST:
        return Outliers(apart, _agreement(found, ~apart))
    centre = _median(found, found.of_outcome)
    variances = np.diag(found.spread(centre))
    p_values = _p_values(found, np.full(count, centre), variances)
    for _ in range(10):
        trial = _discoveries(p_values)
        if np.sum(~trial) < 2:  # no two agree, so take the two that are nearest to the centre
            trial[np.argsort(p_values)[-2:]] = False
        p_values = _agreement(found, ~trial)
        if np.array_equal(trial, apart):
            break
        apart = trial
    return Outliers(apart, p_values)


def _agreement(found: Associations, kept: np.ndarray) -> np.ndarray:
    """Each one's p-value against the IVW estimate of the others that are `kept`."""
    spread = found.spread(float(np.nan_to_num(ivw(found.take(kept)).value)))
    weight = kept * (1 - np.eye(len(kept))) / np.diag(spread)  # a row for each one that is left out
    strength = weight @ (found.uptake**2 - np.diag(found.of_uptake))
    strength = np.maximum(strength, 1e-6 * weight @ found.uptake**2 + 1e-100)
    ratios = weight @ (found.uptake * found.outcome - np.diag(found.between)) / strength
    contrasts = np.eye(len(kept)) - weight * np.outer(found.uptake / strength, found.uptake)
    return _p_values(found, ratios, np.sum(contrasts @ spread * contrasts, axis=1))


def _p_values(found: Associations, ratios: np.ndarray, variances: np.ndarray) -> np.ndarray:
    expected = ratios * found.uptake
    errors = np.sqrt(variances + (COMPLIERS_DIFFER * expected) ** 2)
    return 2 * ndtr(-np.abs(found.outcome - expected) / errors)


def _discoveries(p_values: np.ndarray) -> np.ndarray:
    ordered = np.sort(p_values)
    limits = FALSE_DISCOVERIES * np.arange(1, len(ordered) + 1) / len(ordered)
    return p_values <= ordered[ordered <= limits].max(initial=-1.0)
