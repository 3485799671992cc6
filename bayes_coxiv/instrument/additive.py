"""The additive hazard difference by G-estimation, as R's ivtools has it.

One unit of treatment adds dB(t) to the hazard. Weighting those at risk by exp(B(t) W) undoes what
it has done so far, and the instrument is then unrelated to who is left. That gives the recursion

    dB(t) = Σ z̃ exp(B(t−) W) dN(t) / Σ z̃ exp(B(t−) W) W Y(t),

where N counts a person's event and Y says that they are at risk. Tied events share one step. The
constant difference is the mean of dB / dt, weighted by the number at risk.
"""

import math

import numpy as np

from bayes_coxiv.columns.quantiles import weighted_quantiles
from bayes_coxiv.design.design import Design
from bayes_coxiv.instrument.g_estimation import GEstimator
from bayes_coxiv.instrument.moments import covariance_of_totals

_MOST_STEPS = 1000
"""With more distinct event times than this, neighbours are treated as tied."""


class AdditiveHazard:
    """The steps of B until the time `end`, from which the difference until any time follows."""

    def __init__(self, design: Design, time: np.ndarray, models: GEstimator, end: float) -> None:
        people = design.people
        self._design, self._models = design, models
        self._order = order = np.argsort(time, kind="stable")
        self._time, self._weight = time[order], people.weight[order]
        self._dose, self._failed = people.treatment[order], people.failed[order]

        used = self._failed & (self._time <= end)
        times = np.unique(self._time[used])
        self._times = times
        if len(times) > _MOST_STEPS:
            shares = np.arange(1, _MOST_STEPS) / _MOST_STEPS
            cuts = weighted_quantiles(self._time[used], self._weight[used], shares)
            self._times = np.union1d(cuts, times[-1])
        # A step's people run from `_first` to the last, and its events lie before `_after`.
        openings = times[
            np.append(0, np.searchsorted(times, self._times[:-1], "right"))[: len(times)]
        ]
        self._first = np.searchsorted(self._time, openings)
        self._after = np.searchsorted(self._time, self._times, "right")
        self._before, self._rises, self._denominators, self._feedback = np.zeros((4, len(openings)))
        self._solve(self._weight * models.instrument_residual[order])

    def _solve(self, lever: np.ndarray) -> None:
        """Run the recursion. A step's `_feedback` is the slope of its dB in the B before it."""
        total = 0.0
        for k, (first, after) in enumerate(zip(self._first, self._after, strict=True)):
            dose = self._dose[first:]
            tilted = lever[first:] * self._undoing(total, first)
            events = tilted[: after - first] * self._failed[first:after]
            denominator = tilted @ dose or math.nan
            rise = events.sum() / denominator
            feedback = (events @ dose[: after - first] - rise * (tilted @ dose**2)) / denominator
            self._before[k], self._rises[k] = total, rise
            self._denominators[k], self._feedback[k] = denominator, feedback
            total += rise

    def _undoing(self, total: float, first: int) -> np.ndarray:
        return np.exp(np.clip(total * self._dose[first:], -200, 200))

    def until(self, time: float) -> tuple[float, float]:
        """The constant hazard difference over the follow-up until a time, and its SE."""
        steps = int(np.searchsorted(self._times, time, "right"))
        if not steps:
            return math.nan, math.nan
        at_risk = np.cumsum(self._weight[::-1])[::-1][self._first[:steps]]
        shares = at_risk / (at_risk @ np.diff(self._times[:steps], prepend=0) or math.nan)

        # An error in one step also moves every later one, through its feedback.
        scores = np.zeros(len(self._time))
        later = 0.0
        for k in reversed(range(steps)):
            first, after = self._first[k], self._after[k]
            lever = shares[k] + later
            later += lever * self._feedback[k]
            martingale = -self._rises[k] * self._dose[first:]
            martingale[: after - first] += self._failed[first:after]
            undoing = self._undoing(self._before[k], first)
            scores[first:] += lever / self._denominators[k] * undoing * martingale
        by_person = np.empty(len(scores))
        by_person[self._order] = scores
        influence = self._models.influence_of(by_person)
        variance = covariance_of_totals(self._design, influence[None]).item()
        return float(shares @ self._rises[:steps]), math.sqrt(variance)
