"""Who is censored when, so that people who leave because of the treatment can be stood in for."""

import numpy as np

from bayes_coxiv.data.design import Design
from bayes_coxiv.data.quantiles import weighted_quantiles
from bayes_coxiv.instrument.adjustment import Adjustment
from bayes_coxiv.instrument.regression import Cox, RiskSets, relative_risk
from bayes_coxiv.instrument.sampling import Sample

_STEPS = 200
_PEOPLE_PER_GROUP = 150
_MOST_GROUPS = 5
_RARE_GROUP = 0.02
MOST_LOG_WEIGHT = 5.0


class Predictors:
    """The adjustment's columns for a working Cox model, which is fitted on the pilot sample."""

    def __init__(self, design: Design, adjustment: Adjustment, pilot: Sample) -> None:
        self._design, self._columns, self._pilot = design, adjustment.columns, pilot

    def fit(
        self,
        duration: np.ndarray,
        ended: np.ndarray,
        group: np.ndarray | None = None,
        more: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Everyone's log relative risk from covariates and stratum, and the slopes of `more`."""
        people, (rows, weight) = self._design.people, self._pilot
        exposure = np.bincount(people.stratum, people.weight * duration)
        events = np.bincount(people.stratum, people.weight * ended) + 1
        # A stratum enters by its crude rate, so that there may be hundreds.
        rate = np.log(events / (exposure + exposure.sum() / events.sum()))
        rate -= np.average(rate[people.stratum[rows]], weights=weight)
        own = np.vstack([self._columns[:, rows], rate[people.stratum[rows]]])
        scale = np.sqrt(own**2 @ weight / weight.sum()) + 1e-9
        columns = own / scale[:, None]
        columns = columns if more is None else np.vstack([columns, more[:, rows]])
        sets = RiskSets(duration[rows], ended[rows], None if group is None else group[rows])
        each = min(1.0, len(rows) / self._design.layout.counts["rows"])
        slopes = Cox(sets, columns, weight, penalty=1 / each, tolerance=0.1 / each).slopes
        first = slopes[: len(scale)] / scale
        return first[:-1] @ self._columns + first[-1] * rate[people.stratum], slopes[len(scale) :]


class Censoring:
    """A Cox model of the time from entry to censoring, on the treatment, instrument and covariates.

    Each arm of the treatment, or each fifth of a dose, has its own baseline, since dropping out
    and the end of a study are seldom in proportion.

    Attributes:
        risk: Each person's relative risk of being censored.
        plain_risk: The same from the covariates alone, which goes with `pooled`.
        horizon: The longest duration for which every group is still followed.
    """

    def __init__(
        self,
        design: Design,
        duration: np.ndarray,
        instrument: np.ndarray,
        predictors: Predictors,
        pilot: Sample,
    ) -> None:
        people, weight, failed = design.people, design.people.weight, design.people.failed
        self.group = _groups(design, pilot)
        share = np.bincount(self.group, weight) / weight.sum()
        lost = ~failed & (duration < duration[failed].max())
        self._edges = np.unique(
            weighted_quantiles(duration[pilot.rows], pilot.weight, np.arange(1, _STEPS) / _STEPS)
        )
        step = np.searchsorted(self._edges, duration) - 0.5 * failed  # on a tie, events are first
        means = np.bincount(self.group, weight * people.treatment) / (share * weight.sum())
        within = people.treatment - means[self.group]
        more = [instrument, *[within] * bool(np.ptp(within) > 1e-6 * np.ptp(people.treatment))]
        columns = np.array([x / (np.sqrt(weight @ x**2 / weight.sum()) or 1) for x in more])
        plain, slopes = predictors.fit(step + 1, lost, self.group, columns)
        if len(pilot.rows) < len(people):  # an error in these slopes would pass for an effect
            whole = (2 * step + 1).astype(np.int64)  # in the same order, and quicker to place
            sets = RiskSets(whole, lost, self.group)
            slopes = Cox(sets, columns, weight, plain, tolerance=np.inf, start=slopes).slopes
        self.risk, self.plain_risk = relative_risk(plain + slopes @ columns), relative_risk(plain)
        cells = (len(share), len(self._edges) + 2)
        code = self.group * cells[1] + (step + 1).astype(np.int64)
        censored, at_risk, risky, plainly = (
            np.bincount(code, weight * x, cells[0] * cells[1]).reshape(cells)[:, 1:]
            for x in (lost, 1.0, self.risk, self.plain_risk)
        )
        at_risk, risky, plainly = (x[:, ::-1].cumsum(1)[:, ::-1] for x in (at_risk, risky, plainly))
        self._own = _cumulative(censored, at_risk, risky)
        self._pooled = _cumulative(*(x.sum(0, keepdims=True) for x in (censored, at_risk, plainly)))
        self.horizon = np.inf
        for group in np.flatnonzero(share >= _RARE_GROUP):
            last = duration.max(where=self.group == group, initial=0)
            if np.any((duration == last) & (self.group == group) & ~failed):
                self.horizon = min(self.horizon, float(last))

    def own(self, durations: np.ndarray | float, rows: slice | np.ndarray) -> np.ndarray:
        """Minus the log chance that these people are still followed just before the durations."""
        steps = np.searchsorted(self._edges, durations)
        if np.ndim(steps) == 2:  # a column of durations, each for everyone
            return self._own.T[steps[:, 0]].take(self.group[rows], axis=1) * self.risk[rows]
        return self._own[self.group[rows], steps] * self.risk[rows]

    def pooled(self, durations: np.ndarray | float) -> np.ndarray:
        """The same for a person of any treatment whose `plain_risk` is 1."""
        return self._pooled[0, np.searchsorted(self._edges, durations)]


def _groups(design: Design, pilot: Sample) -> np.ndarray:
    dose = design.people.treatment
    count = int(np.clip(design.layout.counts["people"] // _PEOPLE_PER_GROUP, 1, _MOST_GROUPS))
    cuts = design.layout.family.cuts(dose[pilot.rows], pilot.weight, count)
    return np.searchsorted(cuts[cuts < dose.max()], dose)


def _cumulative(censored: np.ndarray, at_risk: np.ndarray, risky: np.ndarray) -> np.ndarray:
    """The baseline before each step. With no covariates it is minus the log of Kaplan–Meier's."""
    hazard = np.minimum(censored / np.maximum(at_risk, 1e-100), 1 - 1e-9)
    jumps = -np.log1p(-hazard) * at_risk / np.maximum(risky, 1e-100)
    return np.cumsum(jumps, axis=1) - jumps
