"""The outcome Y of the instrument's test: each person's events, less those that were expected.

Follow-up is cut into *cells* of time since entry, within which a person's weight and hazard are
constant. Cells are gathered into a few *windows*, and each window has a Y of its own.
"""

from typing import NamedTuple

import numpy as np

from bayes_coxiv._errors import InputError
from bayes_coxiv._threads import by_chunk
from bayes_coxiv.columns.quantiles import cuts_below, weighted_quantiles
from bayes_coxiv.design.design import Design
from bayes_coxiv.design.people import People, at_risk
from bayes_coxiv.instrument.censoring import Censoring
from bayes_coxiv.instrument.kernels import weigh_excess_events
from bayes_coxiv.instrument.sampling import Sample

_CUT_SHARES = np.minimum(1 - np.linspace(1, 0, 17)[1:] ** 1.4, 0.995)
_PEOPLE_AT_ONCE = 4000
_FADING = 0.5
"""Events count as survival to this power, since unseen frailty fades a hazard ratio with time."""
_STAGE_CUTS = ((200, (1 / 16, 4 / 16, 9 / 16)), (80, (2 / 16, 7 / 16)), (0, (5 / 16,)))
"""By the least number of events of a cause, the shares of the cells at which a new stage begins."""


class Stay(NamedTuple):
    """When, after their entry, each person was at risk of one cause. No `start` means at once."""

    start: np.ndarray | None
    stop: np.ndarray
    failed: np.ndarray


def stays_of(design: Design, duration: np.ndarray) -> list[Stay]:
    """One for each cause."""
    people, stays = design.people, []
    if not design.layout.causes:
        return [Stay(None, duration, people.failed)]
    for rows, person, healthy in at_risk(people, len(design.layout.causes), whole=True):
        start, stop, failed = np.zeros((3, len(people)))
        start[person] = rows.entry - people.entry[person]
        stop[person] = rows.time - people.entry[person]
        failed[person] = rows.event
        stays.append(Stay(None if healthy else start, stop, failed == 1))
    return stays


def cell_edges(
    people: People, kinds: list[tuple[np.ndarray, np.ndarray]], horizon: float, pilot: Sample
) -> np.ndarray:
    """Quantiles of the events' times. `kinds` has each kind of event's times, and who had it."""
    times, masses = [], []
    for ends, failed in kinds:
        events = failed & (ends <= horizon)
        in_pilot = events[pilot.rows]
        used, mass = pilot.rows[in_pilot], pilot.weight[in_pilot]
        if len(used) < 1000:  # rare events
            used, mass = np.flatnonzero(events), people.weight[events]
        times.append(ends[used])
        masses.append(mass)
    seen = np.concatenate(times)
    if not np.any(seen > 0):
        raise InputError(
            "No event falls in the time for which the treated and the untreated were both "
            "followed, so the instrument has nothing to compare. Check the times."
        )
    cuts = np.unique(weighted_quantiles(seen, np.concatenate(masses), _CUT_SHARES))
    return np.append(0, cuts[cuts > 0] if cuts[-1] else seen.max())


class Windows:
    """Each of a few stages of follow-up, within each period between the effect's breaks.

    The periods give the fit its equations, and the stages show whether one effect holds throughout.

    Attributes:
        edges: Of the cells, which end at the breaks if everyone enters at once.
        periods: The number of periods.
        stage_starts: The time since entry at which each stage begins.
    """

    def __init__(
        self, design: Design, edges: np.ndarray, breaks: tuple[float, ...], in_stages: bool
    ) -> None:
        layout = design.layout
        self._entry, self._breaks = design.people.entry, np.array(breaks)
        self.periods = len(breaks) + 1
        events = layout.counts["events"] / len(layout.suffixes)
        shares: tuple[float, ...] = ()
        if in_stages:
            shares = next(cuts for least, cuts in _STAGE_CUTS if events >= least)
        firsts = np.round(np.array([0, *shares]) * (len(edges) - 1)).astype(np.int64)
        self.stage_starts = np.unique(edges[np.minimum(firsts, len(edges) - 2)])
        self.edges = edges
        if not layout.delayed_entry:
            self.edges = np.union1d(edges, self._breaks[self._breaks < edges[-1]])
        self._middle = (self.edges[:-1] + self.edges[1:]) / 2
        stage = np.searchsorted(self.stage_starts, self._middle) - 1
        self._in_stage = 1.0 * (stage == np.arange(len(self.stage_starts))[:, None])

    def _in_period(self, rows: np.ndarray | slice) -> np.ndarray:
        """(periods, cells, people): whether the middle of each cell lies in each period."""
        period = np.searchsorted(self._breaks, self._middle[:, None] + self._entry[rows])
        return period == np.arange(self.periods)[:, None, None]

    def totals(self, by_cell: np.ndarray, weight: np.ndarray, rows: slice) -> np.ndarray:
        """(periods, stages, people), from values of (cells, people) and a weight for each cell."""
        in_stage = self._in_stage * weight
        if self.periods == 1:
            return (in_stage @ by_cell)[None]
        return in_stage @ (self._in_period(rows) * by_cell)

    def holds(self, rows: np.ndarray) -> np.ndarray:
        """(periods, stages, people, cells): whether each window holds each cell."""
        return np.einsum("pcn,sc->psnc", self._in_period(rows), self._in_stage)


class Cells:
    """One cause's events and their expected numbers, with inverse weights for censoring."""

    def __init__(
        self,
        people: People,
        windows: Windows,
        stay: Stay,
        risk: np.ndarray,
        censoring: Censoring,
        pilot: Sample,
    ) -> None:
        edges = windows.edges
        width = np.diff(edges)
        self.windows = windows
        self.risk = risk
        self._censoring = censoring
        self._stop = stay.stop
        self._start = np.zeros(len(people)) if stay.start is None else stay.start
        last_cell = cuts_below(edges[1:], stay.stop)
        self._event_cell = np.where(stay.failed, last_cell, -1)

        weighted_risk = people.weight * risk
        exposure = _exposure(edges, stay.stop, last_cell, weighted_risk)
        if stay.start is not None:
            first_cell = cuts_below(edges[1:], stay.start)
            exposure -= _exposure(edges, stay.start, first_cell, weighted_risk)
        failed = np.flatnonzero(stay.failed)
        cell, weight = last_cell[failed], people.weight[failed]
        events = np.bincount(cell, weight, len(edges))[:-1]
        event_times = np.bincount(cell, weight * stay.stop[failed], len(edges))[:-1]
        self._rate = events / np.maximum(exposure, 1e-3 * events * width + 1e-300)
        self._middle = np.where(events > 0, event_times / np.maximum(events, 1e-300), edges[:-1])
        self._rise = self._rate * width
        self._fading = np.zeros(len(self._rise))
        if stay.start is None:
            self._fading = _FADING * (np.cumsum(self._rise) - self._rise / 2)
        # A cell counts for less as its weights grow uneven, so that they cannot explode.
        log_usual = self._log_usual(pilot.rows)
        log_weighted = log_usual + censoring.log_weights(self._middle, pilot.rows)
        weighted = np.exp(log_weighted) @ pilot.weight
        self._evenness = np.exp(log_usual) @ pilot.weight / np.maximum(weighted, 1e-300)

    def _log_usual(self, rows: np.ndarray) -> np.ndarray:
        """(cells, people): the log chance of being followed, from the covariates alone."""
        return np.outer(-self._censoring.pooled(self._middle), self._censoring.plain_risk[rows])

    def outcomes(self, rows: slice) -> np.ndarray:
        """(periods, stages, people): these people's Y."""
        by_cell = self._censoring.log_weights(self._middle, rows)
        stay = (self._start[rows], self._stop[rows], self._event_cell[rows])
        edges = self.windows.edges
        weigh_excess_events(edges, self._rate, self._fading, *stay, self.risk[rows], by_cell)
        return self.windows.totals(by_cell, self._evenness, rows)

    def working_hazards(self, rows: np.ndarray) -> np.ndarray:
        """(people, edges): cumulative hazards from the covariates alone."""
        return np.outer(self.risk[rows], np.append(0, np.cumsum(self._rise)))

    def contrasts(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`Evidence.events` and `Evidence.at_risk`, the second by the trapezoid rule."""
        risk = self.risk[rows]
        weights = np.exp(self._log_usual(rows) - np.outer(self._fading, risk)).T * self._evenness
        weights = weights * self.windows.holds(rows)
        expected = weights * np.outer(risk, self._rise / 2)
        events = _at_close(weights) - _at_opening(weights)
        return events, -_at_close(expected) - _at_opening(expected)


def outcomes_of(causes: list[Cells]) -> np.ndarray:
    """(causes, periods, stages, people): everyone's Y."""
    windows, count = causes[0].windows, len(causes[0].risk)
    outcomes = np.empty((len(causes), windows.periods, len(windows.stage_starts), count))

    def fill(rows: slice) -> None:
        for own, cells in zip(outcomes, causes, strict=True):
            own[..., rows] = cells.outcomes(rows)

    by_chunk(fill, count, _PEOPLE_AT_ONCE)
    return outcomes


def _exposure(
    edges: np.ndarray, time: np.ndarray, cell: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    """The weighted time in each cell, of people followed from 0 to a `time` that lies in `cell`."""
    leaving = np.bincount(cell, weight, len(edges))
    leaving_later = np.cumsum(leaving[:0:-1])[::-1]
    partly = np.bincount(cell, weight * (time - edges[cell]), len(edges))[:-1]
    return leaving_later * np.diff(edges) + partly


def _at_opening(by_cell: np.ndarray) -> np.ndarray:
    """Each cell's value, placed at the edge where it opens."""
    return np.concatenate([by_cell, np.zeros((*by_cell.shape[:-1], 1))], axis=-1)


def _at_close(by_cell: np.ndarray) -> np.ndarray:
    """Each cell's value, placed at the edge where it closes."""
    return np.roll(_at_opening(by_cell), 1, axis=-1)
