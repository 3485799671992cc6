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
from bayes_coxiv.instrument.censoring import MOST_LOG_WEIGHT, Censoring
from bayes_coxiv.instrument.sampling import Sample

_CUT_SHARES = np.minimum(1 - np.linspace(1, 0, 17)[1:] ** 1.4, 0.995)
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

    def __init__(self, design: Design, edges: np.ndarray, breaks: tuple[float, ...]) -> None:
        layout = design.layout
        self._entry, self._breaks = design.people.entry, np.array(breaks)
        self.periods = len(breaks) + 1
        events = layout.counts["events"] / len(layout.suffixes)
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

    def totals(self, by_cell: np.ndarray, rows: slice) -> np.ndarray:
        """(periods, stages, people), from values of (cells, people)."""
        if self.periods == 1:
            return (self._in_stage @ by_cell)[None]
        return self._in_stage @ (self._in_period(rows) * by_cell)

    def holds(self, rows: np.ndarray) -> np.ndarray:
        """(periods, stages, people, cells): whether each window holds each cell."""
        return np.einsum("pcn,sc->psnc", self._in_period(rows), self._in_stage)


class _End(NamedTuple):
    """Where a stay stops or starts. One that starts late is a stay from entry, less a shorter."""

    sign: int
    cell: np.ndarray
    within: np.ndarray
    """The time from the start of that cell."""
    failed: np.ndarray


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
        self._windows, self._risk, self._censoring = windows, risk, censoring
        self._width = np.diff(edges)
        self._ends = [_end(1, edges, stay.stop, stay.failed)]
        if stay.start is not None:
            self._ends.append(_end(-1, edges, stay.start, np.zeros(len(people), dtype=bool)))

        def by_cell(end: _End, values: np.ndarray) -> np.ndarray:
            return np.bincount(end.cell, people.weight * values, len(edges))

        exposure = np.zeros(len(self._width))
        for end in self._ends:
            leaving_later = np.cumsum(by_cell(end, risk)[:0:-1])[::-1]
            partly = by_cell(end, risk * end.within)[:-1]
            exposure += end.sign * (leaving_later * self._width + partly)
        events = by_cell(self._ends[0], stay.failed)[:-1]
        event_times = by_cell(self._ends[0], stay.failed * stay.stop)[:-1]
        self._rate = events / np.maximum(exposure, 1e-3 * events * self._width + 1e-300)
        self._middle = np.where(events > 0, event_times / np.maximum(events, 1e-300), edges[:-1])
        self._rise = self._rate * self._width
        self._fading = np.zeros(len(self._rise))
        if stay.start is None:
            self._fading = _FADING * (np.cumsum(self._rise) - self._rise / 2)
        # A cell counts for less as its weights grow uneven, so that they cannot explode.
        usual = np.exp(-self._usual(pilot.rows)) * pilot.weight
        inverse = np.exp(self._log_inverse(pilot.rows))
        self._evenness = usual.sum(axis=1) / np.maximum((usual * inverse).sum(axis=1), 1e-300)

    def _usual(self, rows: np.ndarray | slice) -> np.ndarray:
        """(cells, people): minus the log chance of being followed, from the covariates alone."""
        return np.outer(self._censoring.pooled(self._middle), self._censoring.plain_risk[rows])

    def _log_inverse(self, rows: np.ndarray | slice) -> np.ndarray:
        own = self._censoring.own(self._middle[:, None], rows)
        own -= self._usual(rows)
        return np.minimum(own, MOST_LOG_WEIGHT, out=own)

    def outcomes(self) -> np.ndarray:
        """(periods, stages, people): everyone's Y."""
        return np.concatenate(by_chunk(self._outcomes_of, len(self._risk)), axis=-1)

    def _outcomes_of(self, rows: slice) -> np.ndarray:
        risk, count = self._risk[rows], len(self._rate)
        weights = self._log_inverse(rows)
        weights -= np.outer(self._fading, risk)
        np.exp(weights, out=weights)
        weights *= self._evenness[:, None]
        excess = np.zeros(weights.shape)
        for end in self._ends:
            cell = end.cell[rows]
            passed_whole = np.arange(count)[:, None] < cell
            excess -= np.where(passed_whole, np.outer(self._rise, end.sign * risk), 0.0)
            inside = np.flatnonzero(cell < count)
            last = cell[inside]
            partly = (risk * end.within[rows])[inside] * self._rate[last]
            excess[last, inside] += end.sign * (end.failed[rows][inside] - partly)
        return self._windows.totals(weights * excess, rows)

    def working_hazards(self, rows: np.ndarray) -> np.ndarray:
        """(people, edges): cumulative hazards from the covariates alone."""
        return np.outer(self._risk[rows], np.append(0, np.cumsum(self._rise)))

    def contrasts(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`Evidence.events` and `Evidence.at_risk`, the second by the trapezoid rule."""
        risk = self._risk[rows]
        weights = np.exp(-self._usual(rows) - np.outer(self._fading, risk)).T * self._evenness
        weights = weights * self._windows.holds(rows)
        expected = weights * np.outer(risk, self._rise / 2)
        events = _at_close(weights) - _at_opening(weights)
        return events, -_at_close(expected) - _at_opening(expected)


def _end(sign: int, edges: np.ndarray, time: np.ndarray, failed: np.ndarray) -> _End:
    cell = cuts_below(edges[1:], time)
    return _End(sign, cell, time - edges[cell], failed)


def _at_opening(by_cell: np.ndarray) -> np.ndarray:
    """Each cell's value, placed at the edge where it opens."""
    return np.concatenate([by_cell, np.zeros((*by_cell.shape[:-1], 1))], axis=-1)


def _at_close(by_cell: np.ndarray) -> np.ndarray:
    """Each cell's value, placed at the edge where it closes."""
    return np.roll(_at_opening(by_cell), 1, axis=-1)
