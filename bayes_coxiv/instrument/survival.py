"""Survival on either side of the instrument, as an outcome for each person that no censoring hides.

People above the instrument's expected value form one arm, and those below it another, weighted by
how far. The arms are alike in the covariates, and for a coin's toss they are the trial's own. Each
gets a Kaplan–Meier curve with inverse weights for censoring. A person's outcome is their arm's
curve plus their influence on it, which with no censoring is whether they survived.
"""

from collections.abc import Iterator

import numpy as np

from bayes_coxiv.data.design import Design
from bayes_coxiv.data.quantiles import weighted_quantiles
from bayes_coxiv.instrument.censoring import MOST_LOG_WEIGHT, Censoring
from bayes_coxiv.instrument.regression import RiskSets

_CELLS = 30
_RARELY_FOLLOWED = 3.0


class Arm:
    """One side of the instrument. Its arrays run over its own `rows`."""

    def __init__(
        self,
        design: Design,
        time: np.ndarray,
        rows: np.ndarray,
        distance: np.ndarray,
        censoring: Censoring,
    ) -> None:
        people, self.rows, self._censoring = design.people, rows, censoring
        self._entry, self._time, self._failed = people.entry[rows], time[rows], people.failed[rows]
        self._weight = people.weight[rows] * distance[rows]
        self._weight /= self._weight.sum()
        self._origin = people.entry.min()
        self._sets = sets = RiskSets(self._time, self._failed, entry=self._entry)
        cuts = weighted_quantiles(time, people.weight, np.arange(1, _CELLS) / _CELLS)
        self._cell = np.searchsorted(np.unique(cuts), sets.time)
        self._at_risk, events = np.zeros((2, sets.size))
        for slots, inverse in self._cells():
            self._at_risk[slots] = sets.totals(self._weight * inverse)[slots]
            events[slots] = sets.of_events(self._weight * inverse)[slots]
        self._at_risk = np.maximum(self._at_risk, 1e-100)
        self._hazard = np.minimum(events / self._at_risk, 1)
        self._curve = np.append(1, np.cumprod(1 - self._hazard))
        self.last = np.inf if self._curve[-1] < 1e-9 else float(self._time.max())
        """The curve is known up to this time."""

    def _log_inverse(self, time: float) -> np.ndarray:
        since = time - self._entry if self._entry.any() else time
        return self._censoring.own(since, self.rows) - self._censoring.pooled(since)

    def _cells(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Runs of slots, each with everyone's inverse weight at its middle."""
        for cell in np.unique(self._cell):
            slots = np.flatnonzero(self._cell == cell)
            log_inverse = self._log_inverse(self._sets.time[slots[len(slots) // 2]])
            yield slots, np.exp(np.minimum(log_inverse, MOST_LOG_WEIGHT))

    def outcomes(self, time: float) -> np.ndarray:
        """(2, people): for surviving `time`, and for the time lived until then."""
        sets, passed = self._sets, int(np.searchsorted(self._sets.time, time, "right"))
        marks = np.concatenate([[min(self._origin, time)], sets.time[:passed], [time]])
        areas = np.cumsum((self._curve[: passed + 1] * np.diff(marks))[::-1])[::-1]
        levers = np.zeros((2, sets.size))
        levers[0, :passed], levers[1, :passed] = self._curve[passed], areas[1:]
        levers /= self._at_risk * np.maximum(1 - self._hazard, 1e-12)
        result = np.outer([self._curve[passed], areas[0]], np.ones(len(self.rows)))
        for slots, inverse in self._cells():
            if slots[0] >= passed:
                break
            within = self._cell == self._cell[slots[0]]
            for outcome, lever in zip(result, levers, strict=True):
                outcome -= inverse * sets.martingale(lever * within, self._hazard, 1.0)
        return result

    def among(self, treated: np.ndarray, time: float, survived: np.ndarray) -> np.ndarray:
        """The outcome for being treated and surviving `time`, from the one for surviving it."""
        alive = (
            (self._entry <= time) & (self._time >= time) & ~(self._failed & (self._time == time))
        )
        inverse = alive * np.exp(np.minimum(self._log_inverse(time), MOST_LOG_WEIGHT))
        inverse /= max(self._weight @ inverse, 1e-300)
        share = self._weight @ (inverse * treated[self.rows])
        return share * survived + self._weight @ survived * inverse * (treated[self.rows] - share)

    def unfollowed(self, time: float) -> float:
        """The share of people like whom hardly anyone is followed until `time`."""
        return float(self._weight @ (self._log_inverse(time) > _RARELY_FOLLOWED))
