"""The test of no effect that needs none of the model: a log-rank score against the instrument.

A person's outcome Y is their events less those expected from their covariates, over the time
since their entry. Inverse weights undo whatever censoring owes to the treatment or the instrument.
With no effect, the mean of Y then does not depend on the instrument given the covariates, whether
or not the expected counts are right.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy.special import ndtr

from bayes_coxiv._errors import InputError
from bayes_coxiv.data.design import Design, People
from bayes_coxiv.data.quantiles import weighted_quantiles
from bayes_coxiv.instrument.adjustment import Adjustment
from bayes_coxiv.instrument.censoring import MOST_LOG_WEIGHT, Censoring, Predictors
from bayes_coxiv.instrument.follow_up import blurring, follow_up
from bayes_coxiv.instrument.index import instrument_index, sharpened
from bayes_coxiv.instrument.moments import Moments, covariance_of_totals
from bayes_coxiv.instrument.regression import relative_risk
from bayes_coxiv.instrument.sampling import Sample, evenly, pilot_sample
from bayes_coxiv.likelihood.threads import by_chunk, in_order

_CUT_SHARES = np.minimum(1 - np.linspace(1, 0, 17)[1:] ** 1.4, 0.995)
_FADING = 0.5
"""Events count as survival to this power, since unseen frailty fades a hazard ratio with time."""
_SHORTENED = 0.05
_known: WeakKeyDictionary[People, "Evidence"] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Evidence:
    """The instrument's equation for Y, and what a model needs in order to say what it implies.

    For each of some `people` who stand for all, the mean of Y is `contrast` times their chance of
    surviving each of the `durations` after entry. `share` is their weight times z̃, and `pull`
    their instrument or index.
    """

    moments: Moments
    people: People
    share: np.ndarray
    pull: np.ndarray
    durations: np.ndarray
    contrast: np.ndarray
    notes: tuple[str, ...]
    doubts: tuple[str, ...]

    @property
    def p_value(self) -> float:
        """Of no effect."""
        return float(2 * ndtr(-abs(self.moments.statistic(0.0))))


def evidence_of(design: Design) -> Evidence:
    """The fits of one model share it."""
    if design.people not in _known:
        _known[design.people] = _weigh(design)
    return _known[design.people]


def _weigh(design: Design) -> Evidence:
    layout, people, weight = design.layout, design.people, design.people.weight
    pilot, (time, seen, doubts) = pilot_sample(design), follow_up(design)
    adjustment = Adjustment(design, pilot, *[people.entry] * layout.delayed_entry)
    index, duration = instrument_index(design, adjustment), time - people.entry
    predictors = Predictors(design, adjustment, pilot)
    jobs: list[Callable[[], Any]] = [
        lambda: Censoring(design, duration, index.residual, predictors, pilot),
        lambda: sharpened(design, adjustment, index, pilot),
        lambda: relative_risk(predictors.fit(duration, people.failed)[0]),
    ]
    censoring, instrument, risk = in_order(operator.call, jobs)
    ends = duration if layout.delayed_entry else seen
    cells = _Cells(people, duration, ends, risk, censoring, pilot)
    outcome = adjustment.residuals(cells.outcomes())
    terms = instrument * np.array([outcome, index.dose])
    covariance = covariance_of_totals(design, terms) + index.covariance(design, outcome)
    covariance *= layout.counts["people"] / max(layout.counts["people"] - adjustment.size, 1)
    moments = Moments(terms[0] @ weight, terms[1] @ weight, covariance)

    rows, mass = pilot
    order = np.lexsort(np.round([instrument[rows], risk[rows], instrument[rows] > 0], 9))
    rows, mass = rows[order], mass[order] * np.abs(instrument[rows[order]])
    few = evenly(rows, mass, int(np.clip(layout.counts["people"] / 200, 400, 3000)))
    contrast = cells.contrast(few.rows)
    if layout.interval_censored:
        some = replace(people.take(pilot.rows), weight=pilot.weight.copy())
        contrast = contrast @ blurring(some, time[pilot.rows], cells.edges).T
    unused = weight @ (people.failed & (ends > censoring.horizon)) / (weight @ people.failed)
    shortened = (
        f"The instrument's test ends {censoring.horizon:.4g} after entry, when the follow-up of "
        f"one treatment group does. It leaves out the {unused:.0%} of events that came later."
    )
    return Evidence(
        moments,
        people.take(few.rows),
        few.weight * np.sign(instrument[few.rows]),
        index.residual[few.rows],
        cells.edges,
        contrast,
        (shortened,) * bool(unused > _SHORTENED),
        doubts,
    )


class _Cells:
    """Follow-up cut into cells, within each of which a person's weight and hazard are constant."""

    def __init__(
        self,
        people: People,
        duration: np.ndarray,
        ends: np.ndarray,
        risk: np.ndarray,
        censoring: Censoring,
        pilot: Sample,
    ) -> None:
        self._failed, self._risk, self._censoring = people.failed, risk, censoring
        rows, weight = pilot
        events = self._failed & (ends <= censoring.horizon)
        used, mass = rows[events[rows]], weight[events[rows]]
        if len(used) < 1000:  # rare events
            used, mass = np.flatnonzero(events), people.weight[events]
        if not np.any(ends[used] > 0):
            raise InputError(
                "No event falls in the time for which the treated and the untreated were both "
                "followed, so the instrument has nothing to compare. Check the times."
            )
        cuts = np.unique(weighted_quantiles(ends[used], mass, _CUT_SHARES))
        self.edges = np.append(0, cuts[cuts > 0] if cuts[-1] else ends[used].max())
        self._cell = cell = np.searchsorted(self.edges[1:], duration)
        count, self._width = len(self.edges) - 1, np.diff(self.edges)
        self._within = duration - self.edges[cell]
        failing, timing, leaving, partly = (
            np.bincount(cell, people.weight * x, count + 1)
            for x in (self._failed, self._failed * duration, risk, risk * self._within)
        )
        exposure = np.cumsum(leaving[:0:-1])[::-1] * self._width + partly[:-1]
        self._rate = failing[:-1] / np.maximum(exposure, 1e-300)
        self._middle = timing[:-1] / np.maximum(failing[:-1], 1e-300)
        rise = self._rate * self._width
        self._fading = _FADING * (np.cumsum(rise) - rise / 2)
        # A cell counts for less as its weights grow uneven, so that they cannot explode.
        usual = np.exp(-self._usual(rows)) * weight
        inverse = np.exp(self._log_inverse(rows))
        self._evenness = usual.sum(axis=1) / np.maximum((usual * inverse).sum(axis=1), 1e-300)

    def _usual(self, rows: np.ndarray | slice) -> np.ndarray:
        """(cells, people): minus the log chance of being followed, from the covariates alone."""
        return np.outer(self._censoring.pooled(self._middle), self._censoring.plain_risk[rows])

    def _log_inverse(self, rows: np.ndarray | slice) -> np.ndarray:
        own = self._censoring.own(self._middle[:, None], rows)
        own -= self._usual(rows)
        return np.minimum(own, MOST_LOG_WEIGHT, out=own)

    def outcomes(self) -> np.ndarray:
        """Everyone's Y."""
        count = len(self._rate)

        def of(rows: slice) -> np.ndarray:
            risk, cell = self._risk[rows], self._cell[rows]
            weights = self._log_inverse(rows)
            weights -= np.outer(self._fading, risk)
            np.exp(weights, out=weights)
            last = np.minimum(cell, count - 1)
            own = weights[last, np.arange(len(last))] * self._evenness[last] * (cell < count)
            own *= self._failed[rows] - risk * self._rate[last] * self._within[rows]
            weights *= np.arange(count)[:, None] < cell
            return own - risk * ((self._evenness * self._rate * self._width) @ weights)

        return np.concatenate(by_chunk(of, len(self._risk)))

    def contrast(self, rows: np.ndarray) -> np.ndarray:
        """(people, edges): the mean of Y is linear in survival, by the trapezoid rule."""
        risk = self._risk[rows]
        weights = np.exp(-self._usual(rows) - np.outer(self._fading, risk)).T * self._evenness
        expected = np.outer(risk, self._rate * self._width / 2)
        opening, closing = weights * (1 - expected), weights * (1 + expected)
        return np.pad(opening, ((0, 0), (0, 1))) - np.pad(closing, ((0, 0), (1, 0)))
