"""Who is censored when, so that people who leave because of the treatment can be stood in for."""

import itertools

import numpy as np

from bayes_coxiv.columns.groups import Groups
from bayes_coxiv.columns.quantiles import cuts_below, weighted_quantiles
from bayes_coxiv.design.design import Design
from bayes_coxiv.design.intervals import rows_by_group
from bayes_coxiv.instrument.adjustment import Adjustment, pseudo_inverse
from bayes_coxiv.instrument.regression import Cox, RiskSets, relative_risk
from bayes_coxiv.instrument.sampling import Sample

_STEPS = 200
_PEOPLE_PER_GROUP = 150
_MOST_GROUPS = 5
_MOST_ARMS = 4
_SMALLEST_CELL = 50
_RARE_GROUP = 0.02
_MISSED_PEOPLE = 20
_PERIOD_ENDS = (0.45, 0.8)
"""The shares of the events that have happened when each period but the last ends."""
_MOST_OWN_COVARIATES = 4
_MOST_STRATUM_DUMMIES = 10
_FEWEST_LOST = 10
_RIDGE = 5.0
MOST_LOG_WEIGHT = 5.0


class WorkingCox:
    """The adjustment's columns for a working Cox model, which is fitted on the pilot sample."""

    def __init__(self, design: Design, adjustment: Adjustment, pilot: Sample) -> None:
        self._design = design
        self._columns = adjustment.columns
        self._pilot = pilot
        self._strata = Groups(design.people.stratum, len(design.layout.strata))

    def fit(
        self,
        duration: np.ndarray,
        ended: np.ndarray,
        group: np.ndarray | None = None,
        more: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Everyone's log relative risk from covariates and stratum, and the slopes of `more`."""
        people = self._design.people
        rows, weight = self._pilot
        if group is not None:  # risk sets are summed quickest in this order
            order = np.lexsort((duration[rows], group[rows]))
            rows, weight = rows[order], weight[order]
        exposure = self._strata.sums(people.weight * duration)
        events = self._strata.sums(people.weight * ended) + 1
        # A stratum enters by its crude rate, so that there may be hundreds.
        rate = np.log(events / (exposure + exposure.sum() / events.sum()))
        rate -= np.average(rate[people.stratum[rows]], weights=weight)
        columns = np.vstack([self._columns.take(rows, axis=1), rate[people.stratum[rows]]])
        scale = np.sqrt(columns**2 @ weight / weight.sum()) + 1e-9
        columns /= scale[:, None]
        if more is not None:
            columns = np.vstack([columns, more[:, rows]])
        sets = RiskSets(duration[rows], ended[rows], None if group is None else group[rows])
        sampled = min(1.0, len(rows) / self._design.layout.counts["rows"])
        slopes = Cox(sets, columns, weight, penalty=1 / sampled, tolerance=0.1 / sampled).slopes
        plain = slopes[: len(scale)] / scale
        return plain[:-1] @ self._columns + plain[-1] * rate[people.stratum], slopes[len(scale) :]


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
        self._cell = _cells(group, self.arm, weight)
        self.horizon = _horizon(design, duration, group, self._cell)

        shares = np.arange(1, _STEPS) / _STEPS
        self._edges = np.unique(weighted_quantiles(duration[pilot.rows], pilot.weight, shares))
        self.step = step = cuts_below(self._edges, duration)
        self.lost = lost = ~failed & (duration < duration[failed].max())
        exposures = _instrument_and_dose(design, instrument, group)
        # On a tie, events come first.
        plain, slopes = predictors.fit(step + 1 - 0.5 * failed, lost, self._cell, exposures)
        self.plain_risk = relative_risk(plain)
        steps = len(self._edges) + 1
        followed = step + 1 - failed
        # Sums by step are quickest in order of step.
        order = np.argsort(followed.astype(np.int16), kind="stable")
        pooled = _jumps(followed[order], lost[order], weight[order], self.plain_risk[order], steps)
        self._pooled = _cumulative(pooled)

        periods = _periods(step[failed], weight[failed], steps)
        self._risk = np.ones((len(periods), len(people)))
        jumps = np.zeros((len(periods), self._cell.max() + 1, steps))
        common = plain + slopes @ exposures
        prognosis = _prognosis(design, pilot)
        for cell, own in enumerate(rows_by_group(self._cell[order], jumps.shape[1])):
            rows = order[own]
            model = _CellModel(design, rows, followed, lost, exposures, common, prognosis)
            for k, (start, stop) in enumerate(periods):
                self._risk[k, rows], jumps[k, cell, start:stop] = model.fit(start, stop)
        self._own = _cumulative(jumps)
        """(periods, cells, steps): the part of the cumulative baseline that each period adds."""

    def own(self, durations: np.ndarray | float, rows: slice | np.ndarray) -> np.ndarray:
        """Minus the log chance that these people are still followed just before the durations."""
        steps = np.searchsorted(self._edges, durations)
        cell, risks = self._cell[rows], self._risk[:, rows]
        if np.ndim(steps) == 2:  # a column of durations, each for everyone
            periods, cells, _ = self._own.shape
            by_cell = np.zeros((periods, cells, len(cell)))
            by_cell[:, cell, np.arange(len(cell))] = risks
            return np.tensordot(self._own[:, :, steps[:, 0]], by_cell, axes=([0, 1], [0, 1]))
        total = np.zeros(len(cell))
        for baseline, risk in zip(self._own, risks, strict=True):
            if baseline[:, np.max(steps)].any():
                total += baseline[cell, steps] * risk
        return total

    def pooled(self, durations: np.ndarray | float) -> np.ndarray:
        """The same for a person of any treatment whose `plain_risk` is 1."""
        return self._pooled[np.searchsorted(self._edges, durations)]


class _CellModel:
    """One cell's departure from the common model.

    It is fitted on everyone in the cell, since an error in its slopes would pass for an effect.
    `followed` counts the steps of time in which each person could have been censored.
    """

    def __init__(
        self,
        design: Design,
        rows: np.ndarray,
        followed: np.ndarray,
        lost: np.ndarray,
        exposures: np.ndarray,
        common: np.ndarray,
        prognosis: np.ndarray,
    ) -> None:
        self._weight = design.people.weight[rows]
        self._followed = followed[rows]
        self._lost = lost[rows]
        self._common = common[rows]
        covariates = self._chosen(_covariates(design, rows), prognosis)
        self._columns = self._centred(np.vstack([exposures.take(rows, axis=1), covariates]))

    def _centred(self, columns: np.ndarray) -> np.ndarray:
        return columns - (columns @ self._weight / self._weight.sum())[:, None]

    def _chosen(self, covariates: np.ndarray, prognosis: np.ndarray) -> np.ndarray:
        """A few covariates; of more, a prognostic score and those that the common model misses."""
        if len(covariates) <= _MOST_OWN_COVARIATES + 1:
            return covariates
        covariates = self._centred(covariates)
        weight = self._weight
        sets = RiskSets(self._followed, self._lost)
        risk = relative_risk(self._common)
        hazard = sets.of_events(weight) / np.maximum(sets.totals(weight * risk), 1e-100)
        residual = sets.martingale(np.ones(sets.size), hazard, risk)
        sizes = np.sqrt(covariates**2 @ weight) + 1e-6
        missed = np.round(np.abs(covariates @ (weight * residual)) / sizes, 9)
        worst = np.argsort(-missed, kind="stable")[:_MOST_OWN_COVARIATES]
        return np.vstack([covariates[worst], prognosis @ covariates])

    def fit(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """Each person's relative risk in the steps from `start` to `stop`, and their jumps."""
        followed = np.clip(self._followed, start, stop) - start
        lost = self._lost & (self._followed > start) & (self._followed <= stop)
        log_risk = self._common
        count = self._weight @ lost
        if count >= _FEWEST_LOST:
            sets = RiskSets(followed, lost)
            tolerance = 0.01 + count / 1000  # Newton's last step leaves far less than it takes
            own = Cox(
                sets, self._columns, self._weight, log_risk, penalty=_RIDGE, tolerance=tolerance
            )
            log_risk = log_risk + own.slopes @ self._columns
        risk = relative_risk(log_risk)
        return risk, _jumps(followed, lost, self._weight, risk, stop - start)


def _covariates(design: Design, rows: np.ndarray) -> np.ndarray:
    """Some people's standardised covariates, with their entry times and a few strata's dummies."""
    layout, people = design.layout, design.people
    columns = [layout.covariates.standardise(people.covariates.take(rows, axis=1))]
    if 1 < len(layout.strata) <= _MOST_STRATUM_DUMMIES:
        columns.append(people.stratum[rows] == np.arange(len(layout.strata))[:, None])
    if layout.delayed_entry and np.ptp(people.entry) > 0:
        columns.append(3 * people.entry[None, rows] / np.ptp(people.entry))
    return np.vstack(columns)


def _prognosis(design: Design, pilot: Sample) -> np.ndarray:
    """The coefficients of `_covariates` in a score, with SD 1, that predicts who has the event."""
    rows, weight = pilot
    share = weight / weight.sum()
    covariates = _covariates(design, rows)
    covariates -= (covariates @ share)[:, None]
    products = (covariates * share) @ covariates.T
    slopes = pseudo_inverse(products)[0] @ (covariates @ (share * design.people.failed[rows]))
    return slopes / np.sqrt(slopes @ products @ slopes + 1e-12)


def _treatment_groups(design: Design, pilot: Sample) -> np.ndarray:
    """Each person's group of like dose, numbered from 0."""
    layout, dose = design.layout, design.people.treatment
    if layout.censoring == "independent":
        return np.zeros(len(dose), dtype=np.int64)
    count = int(np.clip(layout.counts["people"] // _PEOPLE_PER_GROUP, 1, _MOST_GROUPS))
    cuts = layout.family.cuts(dose[pilot.rows], pilot.weight, count)
    return np.searchsorted(cuts[cuts < dose.max()], dose)


def _arms(design: Design, residual: np.ndarray, pilot: Sample) -> np.ndarray:
    """The instruments' distinct values where there are few, and otherwise the residual's sides."""
    instruments = design.people.instruments
    if len(instruments) < _MOST_ARMS:
        mixing = np.sqrt(np.arange(2, len(instruments) + 2) + 0.1) / design.layout.instruments.scale
        mixture = mixing @ instruments
        values = np.unique(np.round(mixture[pilot.rows], 9))
        if 1 < len(values) <= _MOST_ARMS:
            return np.searchsorted((values[1:] + values[:-1]) / 2, mixture)
    return (residual > 0).astype(np.int64)


def _cells(group: np.ndarray, arm: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Each person's cell, numbered from 0. A small one joins the largest of its treatment group."""
    shape = (group.max() + 1, arm.max() + 1)
    sizes = np.bincount(group * shape[1] + arm, weight, shape[0] * shape[1]).reshape(shape)
    joined = np.where(sizes < _SMALLEST_CELL, sizes.argmax(axis=1)[:, None], np.arange(shape[1]))
    codes = joined + shape[1] * np.arange(shape[0])[:, None]
    return np.searchsorted(np.unique(codes[sizes > 0]), codes)[group, arm]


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


def _periods(event_steps: np.ndarray, weight: np.ndarray, steps: int) -> list[tuple[int, int]]:
    """The first step of each period, and the step after its last."""
    passed = np.cumsum(np.bincount(event_steps, weight)) / weight.sum()
    ends = np.searchsorted(passed, np.array(_PERIOD_ENDS) - 1e-9) + 1
    bounds = np.unique([0, *ends, steps]).tolist()
    return list(itertools.pairwise(bounds))


def _horizon(design: Design, duration: np.ndarray, group: np.ndarray, cell: np.ndarray) -> float:
    """The first duration at which censoring ends the follow-up of a treatment group or a cell.

    A small cell runs out of people by chance. So a cell counts only if many of its people would
    still be there, had they been followed like everyone else.
    """
    weight, failed = design.people.weight, design.people.failed
    horizon = np.inf
    for codes, least_missed in ((group, 0), (cell, _MISSED_PEOPLE)):
        shares = np.bincount(codes, weight) / weight.sum()
        last = np.zeros(len(shares))
        np.maximum.at(last, codes, duration)
        for code in np.unique(codes[(duration == last[codes]) & ~failed]):
            missed = shares[code] * weight[duration > last[code]].sum()
            if shares[code] >= _RARE_GROUP and missed >= least_missed:
                horizon = min(horizon, float(last[code]))
    return horizon


def _jumps(
    followed: np.ndarray, lost: np.ndarray, weight: np.ndarray, risk: np.ndarray, steps: int
) -> np.ndarray:
    """The baseline's rise in each step, which with no covariates gives Kaplan–Meier's curve."""
    leaving = Groups(followed, steps + 1)

    def still_followed(values: np.ndarray) -> np.ndarray:
        return np.cumsum(leaving.sums(values)[:0:-1])[::-1]

    censored = leaving.sums(weight * lost)[1:]
    at_risk = still_followed(weight)
    hazard = np.minimum(censored / np.maximum(at_risk, 1e-100), 1 - 1e-9)
    return -np.log1p(-hazard) * at_risk / np.maximum(still_followed(weight * risk), 1e-100)


def _cumulative(jumps: np.ndarray) -> np.ndarray:
    """The baseline just before each step."""
    return np.cumsum(jumps, axis=-1) - jumps
