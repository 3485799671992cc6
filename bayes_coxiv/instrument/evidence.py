"""The test of no effect that needs none of the model: a log-rank score against the instrument.

A person's outcome Y is their events less those expected from their covariates, over the time
since their entry. Inverse weights undo whatever censoring owes to the treatment or the instrument.
With no effect, the mean of Y then does not depend on the instrument given the covariates, whether
or not the expected counts are right. With several causes there is a Y for each.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy.special import chdtrc

from bayes_coxiv._errors import InputError
from bayes_coxiv._threads import by_chunk, in_order
from bayes_coxiv.data.copulas import COPULAS
from bayes_coxiv.data.design import Design
from bayes_coxiv.data.people import People, at_risk
from bayes_coxiv.data.quantiles import weighted_quantiles
from bayes_coxiv.instrument.adjustment import Adjustment
from bayes_coxiv.instrument.censoring import MOST_LOG_WEIGHT, Censoring, Predictors
from bayes_coxiv.instrument.follow_up import blurring, follow_up
from bayes_coxiv.instrument.index import instrument_index, sharpened
from bayes_coxiv.instrument.moments import Equations, covariance_of_totals
from bayes_coxiv.instrument.regression import relative_risk
from bayes_coxiv.instrument.sampling import Sample, evenly, pilot_sample

_CUT_SHARES = np.minimum(1 - np.linspace(1, 0, 17)[1:] ** 1.4, 0.995)
_FADING = 0.5
"""Events count as survival to this power, since unseen frailty fades a hazard ratio with time."""
_SHORTENED = 0.05
_known: WeakKeyDictionary[People, "Evidence"] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Evidence:
    """The instrument's equations, and what a model needs in order to say what it implies.

    For each of some `people` who stand for all, the mean of Y is `events` times their chance of
    having had the event by each of the `durations` after entry, plus `at_risk` times their chance
    of being at risk of it then. Both are (causes, people, durations). `share` is their weight
    times z̃, and `pull` their instrument or index.
    """

    equations: Equations
    people: People
    share: np.ndarray
    pull: np.ndarray
    durations: np.ndarray
    events: np.ndarray
    at_risk: np.ndarray
    followed: People | None
    """Where people have spells, enough of them to show how their hazards drift."""
    notes: tuple[str, ...]
    doubts: tuple[str, ...]

    @property
    def p_value(self) -> float:
        """Of no effect on any cause."""
        gaps = self.equations.standardised(0 * self.equations.outcomes)
        return float(chdtrc(len(gaps), gaps @ gaps))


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
    stays = _stays(design, duration)
    jobs: list[Callable[[], Any]] = [
        lambda: Censoring(design, duration, index.residual, predictors, pilot),
        lambda: sharpened(design, adjustment, index, pilot),
        *(partial(_working_risk, predictors, stay) for stay in stays),
    ]
    censoring, instrument, *risks = in_order(operator.call, jobs)
    ends = duration if layout.delayed_entry else seen
    any_end = [(ends, people.failed)] if people.illness is None else [stay[1:] for stay in stays]
    edges = _edges(people, any_end, censoring.horizon, pilot)
    cells = [
        _Cells(people, edges, stay, risk, censoring, pilot)
        for stay, risk in zip(stays, risks, strict=True)
    ]
    outcomes = adjustment.residuals([own.outcomes() for own in cells])
    terms = instrument * np.vstack([outcomes, index.dose])
    covariance = covariance_of_totals(design, terms) + index.covariance(design, outcomes)
    covariance *= layout.counts["people"] / max(layout.counts["people"] - adjustment.size, 1)
    equations = Equations(terms[:-1] @ weight, terms[-1] @ weight, covariance)

    rows, mass = pilot
    order = np.lexsort(np.round([instrument[rows], risks[0][rows], instrument[rows] > 0], 9))
    rows, mass = rows[order], mass[order] * np.abs(instrument[rows[order]])
    fewest = 400 if COPULAS[layout.copula].normal and not layout.causes else 150  # each is dearer
    few = evenly(rows, mass, int(np.clip(layout.counts["people"] / 200, fewest, 3000)))
    contrasts = np.stack([own.contrasts(few.rows) for own in cells], axis=1)
    some = None
    if layout.interval_censored or layout.has_spells:
        some = replace(people.take(pilot.rows), weight=pilot.weight.copy())
    if some is not None and layout.interval_censored:
        contrasts = contrasts @ blurring(some, time[pilot.rows], edges).T
    unused = weight @ (people.failed & (ends > censoring.horizon)) / (weight @ people.failed)
    shortened = (
        f"The instrument's test ends {censoring.horizon:.4g} after entry, when the follow-up of "
        f"one treatment group does. It leaves out the {unused:.0%} of events that came later."
    )
    return Evidence(
        equations,
        people.take(few.rows),
        few.weight * np.sign(instrument[few.rows]),
        index.residual[few.rows],
        edges,
        contrasts[0],
        contrasts[1],
        some if layout.has_spells else None,
        (shortened,) * bool(unused > _SHORTENED),
        doubts,
    )


class _Stay(NamedTuple):
    """When, after their entry, each person was at risk of one cause. No `start` means at once."""

    start: np.ndarray | None
    stop: np.ndarray
    failed: np.ndarray


def _stays(design: Design, duration: np.ndarray) -> list[_Stay]:
    people, stays = design.people, []
    if not design.layout.causes:
        return [_Stay(None, duration, people.failed)]
    for rows, person, healthy in at_risk(people, len(design.layout.causes), whole=True):
        start, stop, failed = np.zeros((3, len(people)))
        start[person], stop[person] = (t - people.entry[person] for t in (rows.entry, rows.time))
        failed[person] = rows.event
        stays.append(_Stay(None if healthy else start, stop, failed == 1))
    return stays


def _working_risk(predictors: Predictors, stay: _Stay) -> np.ndarray:
    duration = stay.stop if stay.start is None else stay.stop - stay.start
    return relative_risk(predictors.fit(duration, stay.failed)[0])


def _edges(people: People, kinds: list[Any], horizon: float, pilot: Sample) -> np.ndarray:
    """Of the cells, from each kind of event's (times, who had it)."""
    times, masses = [], []
    for ends, failed in kinds:
        events = failed & (ends <= horizon)
        used, mass = pilot.rows[events[pilot.rows]], pilot.weight[events[pilot.rows]]
        if len(used) < 1000:  # rare events
            used, mass = np.flatnonzero(events), people.weight[events]
        times.append(ends[used])
        masses.append(mass)
    if not np.any((seen := np.concatenate(times)) > 0):
        raise InputError(
            "No event falls in the time for which the treated and the untreated were both "
            "followed, so the instrument has nothing to compare. Check the times."
        )
    cuts = np.unique(weighted_quantiles(seen, np.concatenate(masses), _CUT_SHARES))
    return np.append(0, cuts[cuts > 0] if cuts[-1] else seen.max())


class _Cells:
    """Follow-up cut into cells, within each of which a person's weight and hazard are constant."""

    def __init__(
        self,
        people: People,
        edges: np.ndarray,
        stay: _Stay,
        risk: np.ndarray,
        censoring: Censoring,
        pilot: Sample,
    ) -> None:
        self._risk, self._censoring, self._width = risk, censoring, np.diff(edges)
        (rows, weight), count = pilot, len(edges) - 1
        # A stay that starts late is one from entry, less one from entry to that start.
        self._ends, exposure = [], np.zeros(count)
        for sign, time, failed in ((1, stay.stop, stay.failed), (-1, stay.start, 0 * stay.failed)):
            if time is not None:
                cell = np.searchsorted(edges[1:], time)
                self._ends.append((sign, cell, within := time - edges[cell], failed))
                leaving, partly = (
                    np.bincount(cell, people.weight * x, count + 1) for x in (risk, risk * within)
                )
                exposure += sign * (np.cumsum(leaving[:0:-1])[::-1] * self._width + partly[:-1])
        failing, timing = (
            np.bincount(self._ends[0][1], people.weight * x, count + 1)[:-1]
            for x in (stay.failed, stay.failed * stay.stop)
        )
        self._rate = failing / np.maximum(exposure, 1e-3 * failing * self._width + 1e-300)
        self._middle = np.where(failing > 0, timing / np.maximum(failing, 1e-300), edges[:-1])
        rise = self._rate * self._width
        self._fading = _FADING * (np.cumsum(rise) - rise / 2) * (stay.start is None)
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
            risk, weights = self._risk[rows], self._log_inverse(rows)
            weights -= np.outer(self._fading, risk)
            np.exp(weights, out=weights)
            total = np.zeros(len(risk))
            for sign, cells, within, failed in self._ends:
                last = np.minimum(cell := cells[rows], count - 1)
                own = weights[last, np.arange(len(last))] * self._evenness[last] * (cell < count)
                own *= failed[rows] - risk * self._rate[last] * within[rows]
                weights *= (
                    np.arange(count)[:, None] < cell
                )  # the start comes second, and is earlier
                total += sign * (
                    own - risk * ((self._evenness * self._rate * self._width) @ weights)
                )
            return total

        return np.concatenate(by_chunk(of, len(self._risk)))

    def contrasts(self, rows: np.ndarray) -> np.ndarray:
        """`Evidence.events` and `Evidence.at_risk`, the second by the trapezoid rule."""
        risk = self._risk[rows]
        weights = np.exp(-self._usual(rows) - np.outer(self._fading, risk)).T * self._evenness
        both = np.array([weights, -weights * np.outer(risk, self._rate * self._width / 2)])
        opening, closing = (np.pad(both, ((0, 0), (0, 0), pad)) for pad in ((0, 1), (1, 0)))
        return np.array([closing[0] - opening[0], closing[1] + opening[1]])
