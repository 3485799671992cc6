"""A quick Cox model on the covariates alone, which need not be right for the test to hold."""

import numpy as np

from bayes_coxiv.columns.groups import Groups
from bayes_coxiv.design.design import Design
from bayes_coxiv.instrument.adjustment import Adjustment
from bayes_coxiv.instrument.regression import Cox, RiskSets
from bayes_coxiv.instrument.sampling import Sample


class WorkingCox:
    """The adjustment's columns for a working Cox model, which is fitted on the pilot sample."""

    def __init__(self, design: Design, adjustment: Adjustment, pilot: Sample) -> None:
        self._people = design.people
        self._columns = adjustment.columns
        self._pilot = pilot
        self._sampled = min(1.0, len(pilot.rows) / design.layout.counts["rows"])
        self._strata = Groups(design.people.stratum, len(design.layout.strata))
        self._standardised = adjustment.columns.take(pilot.rows, axis=1)
        self._scale = self._standardise(self._standardised)

    def _standardise(self, columns: np.ndarray) -> np.ndarray:
        """Divide the pilot sample's columns by their root mean squares, and return those."""
        weight = self._pilot.weight
        scale = np.sqrt(columns**2 @ weight / weight.sum()) + 1e-9
        columns /= scale[:, None]
        return scale

    def _log_rates(self, duration: np.ndarray, ended: np.ndarray) -> np.ndarray:
        """Each stratum's crude log rate, standardised. There may be too many for dummies."""
        rows, weight = self._pilot
        exposure = self._strata.sums(self._people.weight * duration)
        events = self._strata.sums(self._people.weight * ended) + 1
        rate = np.log(events / (exposure + exposure.sum() / events.sum()))
        stratum = self._people.stratum[rows]
        rate -= np.average(rate[stratum], weights=weight)
        return rate / self._standardise(rate[None, stratum])

    def fit(
        self,
        duration: np.ndarray,
        ended: np.ndarray,
        group: np.ndarray | None = None,
        more: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Everyone's log relative risk from covariates and stratum, and the slopes of `more`.

        Each `group` has a baseline of its own.
        """
        rows, weight = self._pilot
        stratum = self._people.stratum
        terms = len(self._columns)
        blocks = [self._standardised]
        rates = None
        if self._strata.count > 1:
            rates = self._log_rates(duration, ended)
            blocks.append(rates[stratum[rows]])
        if more is not None:
            blocks.append(more.take(rows, axis=1))
        sets = RiskSets(duration[rows], ended[rows], None if group is None else group[rows])
        columns = np.vstack(blocks)
        penalty = 1 / self._sampled
        slopes = Cox(sets, columns, weight, penalty=penalty, tolerance=penalty / 10).slopes
        log_risk = slopes[:terms] / self._scale @ self._columns
        if rates is None:
            return log_risk, slopes[terms:]
        return log_risk + slopes[terms] * rates[stratum], slopes[terms + 1 :]
