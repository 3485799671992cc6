"""Survival on either side of the instrument, as an outcome for each person that no censoring hides.

People above the instrument's expected value form one arm, and those below it another, weighted by
how far. The arms are alike in the covariates, and for a coin's toss they are the trial's own. Each
gets a Kaplan–Meier curve with inverse weights for censoring. A person's outcome is their arm's
curve plus their influence on it, which with no censoring is whether they survived.
With several causes the curves are Aalen and Johansen's.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import lapack

from bayes_coxiv.columns.quantiles import weighted_quantiles
from bayes_coxiv.design.design import Design
from bayes_coxiv.design.people import People, at_risk, just_before
from bayes_coxiv.instrument.censoring import Censoring
from bayes_coxiv.instrument.kernels import MOST_LOG_WEIGHT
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
        people = design.people
        self.rows = rows
        self._censoring = censoring
        self._entry = people.entry[rows]
        self._time = time[rows]
        self._failed = people.failed[rows]
        self._weight = people.weight[rows] * distance[rows]
        self._weight /= self._weight.sum()
        self._origin = people.entry.min()
        self._moves = _moves(people.take(rows), self._time, len(design.layout.suffixes))
        self._slots = slots = np.unique(np.concatenate([sets.time for sets, _ in self._moves]))
        cuts = weighted_quantiles(time, people.weight, np.arange(1, _CELLS) / _CELLS)
        self._cell = np.searchsorted(np.unique(cuts), slots)
        self._own = [np.searchsorted(slots, sets.time) for sets, _ in self._moves]
        self._at_risk, events = np.zeros((2, len(self._moves), len(slots)))
        for cell, inverse in self._cells():
            for k, ((sets, who), own) in enumerate(zip(self._moves, self._own, strict=True)):
                weight, kept = (self._weight * inverse)[who], self._cell[own] == cell
                self._at_risk[k, own[kept]] = sets.totals(weight)[kept]
                events[k, own[kept]] = sets.of_events(weight)[kept]
        self._at_risk = np.maximum(self._at_risk, 1e-100)
        self._hazard = hazard = np.minimum(events / self._at_risk, 1)
        self._illness = people.illness is not None
        self._from_well = len(hazard) - 1 if self._illness else len(hazard)
        """How many of the moves leave the first state. Only death after illness does not."""
        self._staying = np.maximum(1 - hazard[: self._from_well].sum(axis=0), 0)
        well = np.append(1, np.cumprod(self._staying))
        ill = np.zeros(len(well))
        states = [well] * self._from_well
        if self._illness:
            ill[1:] = _recur(1 - hazard[-1], well[:-1] * hazard[0])
            states.append(ill)
        self._before = np.array(states)
        """For each move, the chance of being in the state that it leaves, before each slot."""
        self.last = np.inf if well[-1] + ill[-1] < 1e-9 else float(self._time.max())
        """The curve is known up to this time."""

    def _log_inverse(self, time: float) -> np.ndarray:
        since = time - self._entry if self._entry.any() else time
        return self._censoring.own(since, self.rows) - self._censoring.pooled(since)

    def _cells(self) -> Iterator[tuple[int, np.ndarray]]:
        """Runs of slots, each with everyone's inverse weight at its middle."""
        for cell in np.unique(self._cell):
            slots = self._slots[self._cell == cell]
            log_inverse = self._log_inverse(slots[len(slots) // 2])
            yield cell, np.exp(np.minimum(log_inverse, MOST_LOG_WEIGHT))

    def outcomes(self, time: float) -> np.ndarray:
        """(outcomes, people): for surviving `time`, the time lived until then, and each incidence.

        Each is a constant plus a reward for each move that is made by then.
        """
        moves, passed = len(self._moves), int(np.searchsorted(self._slots, time, "right"))
        fatal = np.ones((moves, passed))
        if self._illness:
            fatal[0] = 0
        rewards = [-fatal, fatal * (self._slots[:passed] - time)]
        if moves > 1:
            rewards += [own[:, None] * np.ones(passed) for own in np.eye(moves)]
        flows = (self._before[:, :-1] * self._hazard)[:, :passed]
        totals = np.array([np.sum(flows * reward) for reward in rewards])
        totals[:2] += 1, max(time - self._origin, 0)
        result = np.outer(totals, np.ones(len(self.rows)))
        levers = [self._levers(reward) for reward in rewards]
        for cell, inverse in self._cells():
            if not passed or cell > self._cell[passed - 1]:
                break
            for k, ((sets, who), own) in enumerate(zip(self._moves, self._own, strict=True)):
                hazard, within = self._hazard[k, own], self._cell[own] == cell
                for outcome, lever in zip(result, levers, strict=True):
                    outcome[who] += inverse[who] * sets.martingale(
                        lever[k, own] * within, hazard, 1.0
                    )
        return result

    def _levers(self, reward: np.ndarray) -> np.ndarray:
        """(moves, slots): the change in the mean reward with one more move, of unit weight."""
        passed, gain = reward.shape[1], reward.copy()
        hazard = self._hazard[:, :passed]
        first = self._from_well

        def to_come(staying: np.ndarray, earned: np.ndarray) -> np.ndarray:
            return np.append(_recur(staying[::-1], earned[::-1])[::-1], 0)[1:]

        if self._illness:
            once_ill = to_come(1 - hazard[-1], hazard[-1] * reward[-1])
            gain[0], gain[-1] = gain[0] + once_ill, gain[-1] - once_ill
        gain[:first] -= to_come(self._staying[:passed], np.sum((hazard * gain)[:first], axis=0))
        gain *= self._before[:, :passed] / self._at_risk[:, :passed]
        return np.pad(gain, ((0, 0), (0, len(self._slots) - passed)))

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


def _moves(people: People, time: np.ndarray, causes: int) -> list[tuple[RiskSets, Any]]:
    """For each cause or transition, its risk sets and the people in them."""
    if people.cause is None:
        return [(RiskSets(time, people.failed, entry=people.entry), slice(None))]
    if people.illness is not None:  # an illness of no length comes just before its death
        sudden = (people.illness == people.time) & people.failed
        people = replace(people, illness=np.where(sudden, just_before(time), people.illness))
    return [
        (RiskSets(rows.time, rows.failed, entry=rows.entry), who)
        for rows, who, _ in at_risk(people, causes, whole=True)
    ]


def _recur(factor: np.ndarray, term: np.ndarray) -> np.ndarray:
    """y[j] = factor[j] y[j − 1] + term[j], from 0."""
    if not term.any():
        return np.zeros(len(term))
    bands = np.array([np.ones(len(term)), np.append(-factor[1:], 0)])
    return lapack.dtbtrs(bands, term[:, None], uplo="L")[0][:, 0]
