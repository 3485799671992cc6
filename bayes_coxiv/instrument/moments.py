"""The instrument's equation Σ z̃ (Ỹ − κ W̃) = 0, and Anderson and Rubin's test of each κ."""

import math
from typing import NamedTuple

import numpy as np

from bayes_coxiv.data.design import Design


class Moments(NamedTuple):
    """The instrument's effects on an outcome and on the treatment, and their covariance."""

    outcome: float
    uptake: float
    covariance: np.ndarray

    @property
    def ratio(self) -> float:
        """κ, the effect on the outcome per unit of treatment."""
        return self.outcome / (self.uptake or 1e-300)

    def spread(self, ratio: np.ndarray | float) -> np.ndarray:
        """The standard error of outcome − κ × uptake."""
        (outcome, both), (_, uptake) = self.covariance
        return np.sqrt(np.maximum(outcome - ratio * (2 * both - ratio * uptake), 1e-200))

    def statistic(self, ratio: np.ndarray | float) -> np.ndarray:
        """Standard normal at the true κ, however weak the instrument."""
        return (self.outcome - ratio * self.uptake) / self.spread(ratio)

    def accepted(self, critical: float) -> tuple[float, float, bool]:
        """The hull of the κ whose statistic is within ±`critical`, and whether it has a hole."""
        (outcome, both), (_, uptake) = critical**2 * self.covariance
        square, middle = self.uptake**2 - uptake, self.outcome * self.uptake - both
        discriminant = middle**2 - square * (self.outcome**2 - outcome)
        if square <= 0:
            return -math.inf, math.inf, bool(discriminant > 0)
        half = math.sqrt(max(discriminant, 0))
        return (middle - half) / square, (middle + half) / square, False


class Equations(NamedTuple):
    """The same with an outcome for each cause. The uptake comes last in the covariance."""

    outcomes: np.ndarray
    uptake: float
    covariance: np.ndarray

    def of(self, k: int) -> Moments:
        """One cause's."""
        return Moments(self.outcomes[k], self.uptake, self.covariance[np.ix_([k, -1], [k, -1])])

    def spread(self, ratios: np.ndarray) -> np.ndarray:
        """The covariance of outcomes − κ × uptake."""
        contrast = np.column_stack([np.eye(len(ratios)), -ratios])
        covariance = contrast @ self.covariance @ contrast.T
        return covariance + (1e-12 * np.trace(covariance) + 1e-200) * np.eye(len(ratios))

    def standardised(self, ratios: np.ndarray) -> np.ndarray:
        """Those gaps, made independent and standard normal at the true κ."""
        root = np.linalg.cholesky(self.spread(ratios))
        return np.linalg.solve(root, self.outcomes - ratios * self.uptake)


def covariance_of_totals(design: Design, terms: np.ndarray) -> np.ndarray:
    """Of the weighted sums of some terms with mean 0, stored one to a row."""
    people = design.people
    if not design.layout.sandwich:
        return (terms * people.weight) @ terms.T
    totals = np.array([np.bincount(people.cluster, term * people.weight) for term in terms])
    return totals @ totals.T
