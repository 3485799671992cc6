"""Who is censored when, so that people who leave because of the treatment can be stood in for."""

import itertools
from typing import NamedTuple

import numpy as np

from bayes_coxiv._threads import in_order, limit_cores
from bayes_coxiv.columns.quantiles import cuts_below, weighted_quantiles
from bayes_coxiv.design.design import Design
from bayes_coxiv.design.intervals import rows_by_group
from bayes_coxiv.instrument.censoring_cell import CellModel, CommonModel, Exits, prognosis_of
from bayes_coxiv.instrument.kernels import fill_log_weights
from bayes_coxiv.instrument.regression import relative_risk
from bayes_coxiv.instrument.sampling import Sample
from bayes_coxiv.instrument.working_cox import WorkingCox

_STEPS = 200
"""Of time. A step's number must fit in a byte."""
_PEOPLE_PER_GROUP = 150
_WORTH_THREADS = 50_000
_MOST_GROUPS = 5
_MOST_ARMS = 4
_SMALLEST_CELL = 50
_RARE_GROUP = 0.02
_MISSED_PEOPLE = 20
_PERIOD_ENDS = (0.45, 0.8)
"""The shares of the events that have happened when each period but the last ends."""


class Censoring:
    """A Cox model of the time from entry to censoring, on the treatment, instrument and covariates.

    A *cell* is one treatment group (or fifth of a dose) in one arm of the instrument. Each has its
    own baseline, since those who go against their arm may leave sooner. Each also has slopes of its
    own in each of three periods, shrunk toward the common ones, since dropping out and the end of
    a study have different causes. With `censoring="independent"` the treatment is left out.

    Attributes:
        arm: Each person's arm of the instrument, numbered from 0.
        step: The step of time, of about 200, in which their follow-up ended.
        lost: Whether it ended by censoring, while events were still to come.
        plain_risk: Their relative risk from the covariates alone, which goes with `pooled`.
        horizon: The longest duration for which every treatment group is still followed.
    """

    def __init__(
        self,
        design: Design,
        duration: np.ndarray,
        instrument: np.ndarray,
        predictors: WorkingCox,
        pilot: Sample,
    ) -> None:
        people = design.people
        weight, failed = people.weight, people.failed
        group = _treatment_groups(design, pilot)
        self.arm = _arms(design, instrument, pilot)
        cell = _cells(group, self.arm, weight)
        self._cell = cell.astype(np.uint8)
        cells = [np.arange(len(people))]
        if cell.any():
            cells = rows_by_group(cell, cell.max() + 1)
        self.horizon = _horizon(design, duration, group, cells)

        shares = np.arange(1, _STEPS) / _STEPS
        self._edges = np.unique(weighted_quantiles(duration[pilot.rows], pilot.weight, shares))
        steps = len(self._edges) + 1
        self.step = cuts_below(self._edges, duration)
        self.lost = ~failed & (duration < duration[failed].max())
        followed = self.step + 1 - failed
        exposures = _instrument_and_dose(design, instrument, group)
        half_steps = self.step + 1 + followed  # on a tie, events come first
        plain, slopes = predictors.fit(half_steps, self.lost, cell, exposures)
        self.plain_risk = relative_risk(plain)
        everyone = Exits(followed, self.lost, weight, steps)
        self._pooled = _cumulative(everyone.jumps(everyone.at_risk(self.plain_risk)))

        periods = _periods(self.step[failed], weight[failed], steps)
        common = CommonModel(exposures, plain + slopes @ exposures, prognosis_of(design, pilot))
        self._risk = np.empty((len(periods), len(people)))
        jumps = np.zeros((len(periods), len(cells), steps))

        def fit_cell(code: int) -> None:
            rows = cells[code]
            exits = Exits(followed[rows], self.lost[rows], weight[rows], steps)
            model = CellModel(design, rows, exits, common)
            for k, period in enumerate(periods):
                self._risk[k][model.rows], jumps[k, code, period] = model.fit(period)

        with limit_cores(None if len(people) > _WORTH_THREADS else 1):
            list(in_order(fit_cell, range(len(cells))))
        self._own = _cumulative(jumps)
        """(periods, cells, steps): the part of the cumulative baseline that each period adds."""

    def own(self, durations: np.ndarray | float, rows: np.ndarray) -> np.ndarray:
        """Minus the log chance that these people are still followed just before their durations."""
        steps = np.searchsorted(self._edges, durations)
        cell = self._cell[rows]
        total = np.zeros(len(cell))
        for baseline, risk in zip(self._own, self._risk[:, rows], strict=True):
            if baseline[:, np.max(steps)].any():
                total += baseline[cell, steps] * risk
        return total

    def log_weights(self, durations: np.ndarray, rows: slice | np.ndarray) -> np.ndarray:
        """(durations, people): the log of their chance of being followed, `pooled` over `own`."""
        steps = np.searchsorted(self._edges, durations)
        baselines = np.ascontiguousarray(self._own[:, :, steps].transpose(2, 0, 1))
        cell, risks = self._cell[rows], np.array([risk[rows] for risk in self._risk])
        log_weights = np.empty((len(steps), len(cell)))
        pooled = self._pooled[steps]
        fill_log_weights(baselines, cell, risks, pooled, self.plain_risk[rows], log_weights)
        return log_weights

    def pooled(self, durations: np.ndarray | float) -> np.ndarray:
        """As `own`, for a person of any treatment whose `plain_risk` is 1."""
        return self._pooled[np.searchsorted(self._edges, durations)]


def _treatment_groups(design: Design, pilot: Sample) -> np.ndarray:
    """Each person's group of like dose, numbered from 0."""
    layout, dose = design.layout, design.people.treatment
    if layout.censoring == "independent":
        return np.zeros(len(dose), dtype=np.int64)
    count = int(np.clip(layout.counts["people"] // _PEOPLE_PER_GROUP, 1, _MOST_GROUPS))
    cuts = layout.family.cuts(dose[pilot.rows], pilot.weight, count)
    return cuts_below(cuts[cuts < dose.max()], dose)


def _arms(design: Design, residual: np.ndarray, pilot: Sample) -> np.ndarray:
    """The instruments' distinct values where there are few, and otherwise the residual's sides."""
    instruments = design.people.instruments
    if len(instruments) < _MOST_ARMS:
        mixing = np.sqrt(np.arange(2, len(instruments) + 2) + 0.1) / design.layout.instruments.scale
        mixture = mixing @ instruments
        values = np.unique(np.round(mixture[pilot.rows], 9))
        if 1 < len(values) <= _MOST_ARMS:
            return cuts_below((values[1:] + values[:-1]) / 2, mixture)
    return (residual > 0).astype(np.int64)


def _cells(group: np.ndarray, arm: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Each person's cell, numbered from 0. A small one joins the largest of its treatment group."""
    shape = (group.max() + 1, arm.max() + 1)
    pair = group * shape[1] + arm
    sizes = np.bincount(pair, weight, shape[0] * shape[1]).reshape(shape)
    joined = np.where(sizes < _SMALLEST_CELL, sizes.argmax(axis=1)[:, None], np.arange(shape[1]))
    codes = joined + shape[1] * np.arange(shape[0])[:, None]
    return np.searchsorted(np.unique(codes[sizes > 0]), codes).ravel()[pair]


def _instrument_and_dose(design: Design, instrument: np.ndarray, group: np.ndarray) -> np.ndarray:
    """The instrument, and the dose within its group if that varies and counts, each with SD 1."""
    weight, dose = design.people.weight, design.people.treatment
    columns = [instrument]
    if design.layout.censoring != "independent":
        means = np.bincount(group, weight * dose) / np.maximum(np.bincount(group, weight), 1e-300)
        within = dose - means[group]
        if np.ptp(within) > 1e-6 * np.ptp(dose):
            columns.append(within)
    return np.array([x / (np.sqrt(weight @ x**2 / weight.sum()) or 1) for x in columns])


def _periods(event_steps: np.ndarray, weight: np.ndarray, steps: int) -> list[slice]:
    """The steps of each period."""
    passed = np.cumsum(np.bincount(event_steps, weight)) / weight.sum()
    ends = np.searchsorted(passed, np.array(_PERIOD_ENDS) - 1e-9) + 1
    bounds = np.unique([0, *ends, steps]).tolist()
    return [slice(start, stop) for start, stop in itertools.pairwise(bounds)]


class _End(NamedTuple):
    """A cell's longest follow-up, whether that ended by censoring, and the cell's total weight."""

    duration: float
    censored: bool
    size: float


def _horizon(
    design: Design, duration: np.ndarray, group: np.ndarray, cells: list[np.ndarray]
) -> float:
    """The first duration at which censoring ends the follow-up of a treatment group or a cell.

    A small cell runs out of people by chance. So a cell counts only if many of its people would
    still be there, had they been followed like everyone else.
    """
    weight, failed = design.people.weight, design.people.failed
    of_cells = []
    for rows in cells:
        durations = duration[rows]
        last = durations.max()
        censored = not failed[rows[durations == last]].all()
        of_cells.append(_End(last, censored, weight[rows].sum()))
    of_groups: dict[int, list[_End]] = {}
    for rows, end in zip(cells, of_cells, strict=True):
        of_groups.setdefault(group[rows[0]], []).append(end)

    total = weight.sum()
    horizon = np.inf
    for ends in of_groups.values():
        latest = max(ends)
        if latest.censored and sum(end.size for end in ends) >= _RARE_GROUP * total:
            horizon = min(horizon, latest.duration)
    for end in sorted(of_cells):
        if end.censored and end.size >= _RARE_GROUP * total and end.duration < horizon:
            missed = end.size / total * weight[duration > end.duration].sum()
            if missed >= _MISSED_PEOPLE:
                horizon = end.duration
    return float(horizon)


def _cumulative(jumps: np.ndarray) -> np.ndarray:
    """The baseline just before each step."""
    return np.cumsum(jumps, axis=-1) - jumps
