"""The instrument's equation Σ z̃ (Ỹ − κ W̃) = 0, and Anderson and Rubin's test of each κ."""

import math
from typing import NamedTuple

import numpy as np

from bayes_coxiv.design.design import Design
from bayes_coxiv.instrument.skew import padded_variance, signed_root

_CELLS_AT_ONCE = 50_000
_FEWEST_ROWS = 2000
_STEPS = np.sinh(np.linspace(-30, 30, 601))
"""Distances in standard errors, at which to look for the ends of an interval."""


class Moments(NamedTuple):
    """The instrument's effects on an outcome and on the treatment, and their covariance."""

    outcome: float
    uptake: float
    covariance: np.ndarray
    skew: float = 0.0
    """The step by which one event moves `outcome`, where a few events make it up."""

    @property
    def ratio(self) -> float:
        """κ, the effect on the outcome per unit of treatment."""
        return self.outcome / (self.uptake or 1e-300)

    def _variance(self, ratio: np.ndarray | float) -> np.ndarray:
        (outcome, both), (_, uptake) = self.covariance
        return np.maximum(outcome - ratio * (2 * both - ratio * uptake), 0)

    def spread(self, ratio: np.ndarray | float) -> np.ndarray:
        """The standard error of outcome − κ × uptake."""
        return np.sqrt(padded_variance(self._variance(ratio), self.skew))

    def statistic(self, ratio: np.ndarray | float) -> np.ndarray:
        """A statistic that is standard normal at the true κ, however weak the instrument."""
        return signed_root(self.outcome - ratio * self.uptake, self._variance(ratio), self.skew)

    def accepted(self, critical: float) -> tuple[float, float, bool]:
        """The hull of the κ whose statistic is within ±`critical`, and whether it has a hole."""
        if self.skew:
            return self._searched(critical)
        (outcome, both), (_, uptake) = critical**2 * self.covariance
        square = self.uptake**2 - uptake
        middle = self.outcome * self.uptake - both
        discriminant = middle**2 - square * (self.outcome**2 - outcome)
        if square <= 0:
            return -math.inf, math.inf, bool(discriminant > 0)
        half = math.sqrt(max(discriminant, 0))
        return (middle - half) / square, (middle + half) / square, False

    def _searched(self, critical: float) -> tuple[float, float, bool]:
        """The same by a search, since with a skew the limits solve no quadratic."""
        from scipy.optimize import brentq

        def excess(ratio: np.ndarray | float) -> np.ndarray:
            return np.abs(self.statistic(ratio)) - critical

        _, (both, uptake_variance) = self.covariance
        if self.uptake**2 <= critical**2 * uptake_variance:
            centre = both / max(uptake_variance, 1e-100)
            step = self.spread(centre) / math.sqrt(max(uptake_variance, 1e-100))
            return -math.inf, math.inf, bool(np.any(excess(centre + step * _STEPS) > 0))
        step = float(self.spread(self.ratio)) / abs(self.uptake)
        grid = self.ratio + step * _STEPS
        inside = np.flatnonzero(excess(grid) <= 0)
        first, last = inside[0], inside[-1]
        lower, upper = -math.inf, math.inf
        if first > 0:
            lower = brentq(excess, grid[first - 1], grid[first], xtol=1e-10 * step)
        if last < len(grid) - 1:
            upper = brentq(excess, grid[last], grid[last + 1], xtol=1e-10 * step)
        return lower, upper, bool(len(inside) <= last - first)


def covariance_of_totals(design: Design, terms: np.ndarray) -> np.ndarray:
    """The covariance of the weighted sums of some terms with mean 0, stored one to a row."""
    return covariance_of_products(design, np.ones((1, terms.shape[1])), terms)


def covariance_of_products(design: Design, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The same for each of the `left` columns times each of the `right`, never all held at once."""
    people = design.people
    if design.layout.cluster is not None:
        weighted = right * people.weight
        totals = np.array([np.bincount(people.cluster, z * y) for z in left for y in weighted])
        return totals @ totals.T
    size = len(left) * len(right)
    step = max(_CELLS_AT_ONCE // size, _FEWEST_ROWS)
    covariance = np.zeros((size, size))
    for start in range(0, len(people), step):
        rows = slice(start, start + step)
        weight = people.weight[rows]
        root_weight = weight if design.layout.sandwich else np.sqrt(weight)
        terms = ((left[:, None, rows] * root_weight) * right[:, rows]).reshape(size, -1)
        covariance += terms @ terms.T
    return covariance
