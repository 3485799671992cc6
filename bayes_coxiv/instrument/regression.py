"""Risk sets, and the Cox and logistic working models that weights and indexes come from."""

from collections.abc import Callable

import numpy as np
from scipy.special import expit

from bayes_coxiv.columns.products import weighted_squares
from bayes_coxiv.instrument.adjustment import pseudo_inverse
from bayes_coxiv.instrument.kernels import MOST_LOG_RISK, risk_set_totals

_FIRM_RIDGE = 1.0
"""With this, even collinear columns have an information that can be inverted."""


class RiskSets:
    """Who is at risk in each *slot*, which is a distinct event time within a stratum.

    A person is at risk in the slots from `first` up to, but not including, `last`.
    """

    def __init__(
        self,
        time: np.ndarray,
        event: np.ndarray,
        stratum: np.ndarray | None = None,
        entry: np.ndarray | None = None,
    ) -> None:
        stratum = np.zeros(len(time), dtype=np.int64) if stratum is None else stratum
        distinct = np.unique(time[event])
        width = len(distinct) + 1
        key = stratum * width + _passed(distinct, time)
        start = stratum * width
        if entry is not None:  # whoever enters at 0 is at risk of an event at 0
            start = start + np.searchsorted(distinct, entry, "right") * (entry > 0)
        slots = np.unique(key[event])
        self.first, self.last = _passed(slots, start), _passed(slots, key)
        self.event, self.size = event, len(slots)
        self.stratum, self.time = slots // width, distinct[slots % width - 1]
        self._any_late = bool(self.first.any())

    def totals(self, weight: np.ndarray, columns: np.ndarray | None = None) -> np.ndarray:
        """For each slot, the weight of those at risk, or their weighted total of each column."""
        if columns is None:
            return self.totals(weight, np.ones((1, len(weight))))[0]
        totals = np.zeros((len(columns), self.size + 1))
        first = self.first if self._any_late else self.first[:0]
        risk_set_totals(columns, weight, first, self.last, totals)
        return totals[:, 1:]

    def of_events(self, values: np.ndarray) -> np.ndarray:
        """For each slot, the sum over those who have the event."""
        return np.bincount(self.last, values * self.event, self.size + 1)[1:]

    def while_at_risk(self, by_slot: np.ndarray) -> np.ndarray:
        """For each person, the sum over the slots in which they are at risk."""
        passed = np.append(0, np.cumsum(by_slot))
        if not self._any_late:
            return passed[self.last]
        return passed[self.last] - passed[self.first]

    def martingale(
        self, by_slot: np.ndarray, hazard: np.ndarray, risk: np.ndarray | float
    ) -> np.ndarray:
        """For each person, ∫ f dM = f at their event − risk × Σ f × hazard while at risk."""
        own = np.append(0, by_slot)[self.last] * self.event
        return own - risk * self.while_at_risk(by_slot * hazard)


def _passed(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """How many of the points each value has reached. Small whole numbers are looked up."""
    if values.dtype.kind == "i" and len(values) and 0 <= values.min() <= values.max() < len(values):
        return np.searchsorted(points, np.arange(values.max() + 1), "right")[values]
    return np.searchsorted(points, values, "right")


class Cox:
    """A Cox model with Breslow's ties. A `penalty` holds finite a term that separates events."""

    def __init__(
        self,
        sets: RiskSets,
        columns: np.ndarray,
        weight: np.ndarray,
        *,
        penalty: float,
        tolerance: float,
    ) -> None:
        events, observed = sets.of_events(weight), columns @ (weight * sets.event)

        def derivatives(slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            self.risk = relative_risk(slopes @ columns)
            weighted = weight * self.risk
            self.at_risk = np.maximum(sets.totals(weighted), 1e-100)
            self.hazard = events / self.at_risk
            self.means = sets.totals(weighted, columns)
            self.means /= self.at_risk
            expected = weighted * sets.while_at_risk(self.hazard)
            information = weighted_squares(columns, np.maximum(expected, 0))
            information -= weighted_squares(self.means, events)
            return observed - columns @ expected, information

        self.slopes, self.covariance = climb(derivatives, columns, penalty, tolerance)


def relative_risk(log_risk: np.ndarray) -> np.ndarray:
    """The exponential of log risks, which are held within ±`MOST_LOG_RISK`."""
    return np.exp(np.clip(log_risk, -MOST_LOG_RISK, MOST_LOG_RISK))


def logistic(
    outcome: np.ndarray, columns: np.ndarray, weight: np.ndarray, penalty: float = 1.0
) -> np.ndarray:
    """The coefficients of a logistic regression on columns that include the intercept."""

    def derivatives(slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        chance = expit(slopes @ columns)
        spread = weight * chance * (1 - chance)
        return columns @ (weight * (outcome - chance)), (columns * spread) @ columns.T

    return climb(derivatives, columns, penalty, 1e-8)[0]


def climb(
    derivatives: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    columns: np.ndarray,
    penalty: float,
    tolerance: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Newton's method with a ridge, in steps that move nobody's linear predictor by over 3."""
    slopes = np.zeros(len(columns))
    for _ in range(40):
        gradient, information = derivatives(slopes)
        gradient -= penalty * slopes
        information += penalty * np.eye(len(slopes))
        if penalty >= _FIRM_RIDGE:
            covariance = np.linalg.inv(information)
        else:
            covariance = pseudo_inverse(information)[0]
        step = covariance @ gradient
        slopes = slopes + step / max(np.abs(step @ columns).max() / 3, 1)
        if step @ gradient < tolerance:
            break
    return slopes, covariance
