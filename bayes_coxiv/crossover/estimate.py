"""The point fit: the effect at which the arms' untreated times agree, and what follows from it."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from bayes_coxiv.crossover.crossings import ZCurve, traced
from bayes_coxiv.crossover.patients import Patients
from bayes_coxiv.crossover.reading import CrossoverData
from bayes_coxiv.crossover.statistic import log_hazard_ratio, z_at, z_between_arms

LEVEL = 0.95
TIME_RATIO, HAZARD_RATIO, ITT = "log_time_ratio", "log_hazard_ratio", "itt_log_hazard_ratio"
COLUMNS = ["estimate", "se", "lower", "upper"]
SHARES = (0.0, 0.25, 0.5, 0.75, 1.0, 1.25)


def critical_value(level: float) -> float:
    """The |Z| above which a two-sided test rejects."""
    return float(ndtri(0.5 + level / 2))


CRITICAL = critical_value(LEVEL)


class IntentionToTreat(NamedTuple):
    """The arms as they were randomised."""

    z: float
    log_hazard_ratio: float
    se: float

    @classmethod
    def of(cls, patients: Patients) -> "IntentionToTreat":
        """The fit's own test at no effect, and Cox's model of the observed times."""
        observed = patients.observed
        return cls(z_between_arms(patients, observed), *log_hazard_ratio(patients, observed))

    @property
    def p_value(self) -> float:
        """Two-sided."""
        return float(2 * ndtr(-abs(self.z)))

    def row(self, level: float) -> list[float]:
        """Its row of a summary."""
        return _wald_row(self.log_hazard_ratio, self.se, level)


class Adjusted(NamedTuple):
    """The answer under one choice of `recensor` and of `switchers`."""

    curve: ZCurve
    log_time_ratio: float
    log_hazard_ratio: float
    events: tuple[int, ...]
    """How many each arm keeps, had nobody switched."""

    @classmethod
    def of(cls, patients: Patients, switchers: float) -> "Adjusted":
        """Solve Z = 0, and compare the arms on the times that they would have had unswitched."""
        curve = traced(partial(z_at, patients, switchers), [-CRITICAL, 0, CRITICAL])
        effect = curve.estimate(CRITICAL)
        if math.isnan(effect):
            return cls(curve, effect, math.nan, ())
        unswitched = patients.unswitched(effect, switchers)
        events = tuple(int(unswitched.event[arm].sum()) for arm in patients.arms)
        return cls(curve, effect, log_hazard_ratio(patients, unswitched)[0], events)

    def summary(self, itt: IntentionToTreat, level: float) -> pd.DataFrame:
        """The time ratio's `se` is its interval's width over that of a standard normal's."""
        critical = critical_value(level)
        lower, upper = self.curve.interval(critical)
        rows = {
            TIME_RATIO: [self.log_time_ratio, (upper - lower) / (2 * critical), lower, upper],
            HAZARD_RATIO: _wald_row(self.log_hazard_ratio, self._hazard_ratio_se(itt), level),
            ITT: itt.row(level),
        }
        return pd.DataFrame.from_dict(rows, "index", columns=COLUMNS).rename_axis("quantity")

    def _hazard_ratio_se(self, itt: IntentionToTreat) -> float:
        """The SE that keeps the intention-to-treat p-value (White and others 1999).

        With Z near 0 that is one small number over another, and may be absurdly small. It is then
        kept from falling below the SE of the intention to treat.
        """
        if itt.z == 0:
            return math.inf
        se = abs(self.log_hazard_ratio / itt.z)
        if abs(itt.z) < 1:
            return max(se, itt.se)
        return se


def _wald_row(estimate: float, se: float, level: float) -> list[float]:
    if math.isinf(se) and not math.isnan(estimate):
        return [estimate, se, -math.inf, math.inf]
    reach = critical_value(level) * se
    return [estimate, se, estimate - reach, estimate + reach]


@dataclass(frozen=True, eq=False)
class TimeRatioFit:
    """All that a `CrossoverFit` holds."""

    data: CrossoverData
    recensor: bool
    switchers: float
    itt: IntentionToTreat
    adjustment: Adjusted
    without_recensoring: Adjusted | None
    """None if this fit re-censors nobody either."""
    versions: dict[str, str]

    @property
    def patients(self) -> Patients:
        """The patients, with a cutoff only if this fit re-censors."""
        return patients_of(self.data, self.recensor)

    def summary(self, level: float) -> pd.DataFrame:
        """The time ratio, the hazard ratio had nobody switched, and the intention to treat."""
        adjustment = self.adjustment
        if level != LEVEL:
            statistic = partial(z_at, self.patients, self.switchers)
            critical = critical_value(level)
            curve = traced(statistic, [-critical, critical], adjustment.curve)
            adjustment = adjustment._replace(curve=curve)
        return adjustment.summary(self.itt, level)

    def by_switchers(self, shares: np.ndarray) -> pd.DataFrame:
        """The two adjusted ratios, fitted again for each share of the effect."""
        patients = self.patients
        tables = {
            share: Adjusted.of(patients, share).summary(self.itt, LEVEL).drop(ITT)
            for share in shares.tolist()
        }
        return pd.concat(tables, names=["switchers"])

    def without_rows(self) -> "TimeRatioFit":
        """The same, with nothing of any one patient."""
        return replace(self, data=self.data.without_rows())


def patients_of(data: CrossoverData, recensor: bool) -> Patients:
    """The trial's patients, with a cutoff only if they are to be re-censored."""
    return data.rows() if recensor else data.rows().without_recensoring()


def fit_time_ratio(
    data: CrossoverData, recensor: bool, switchers: float, versions: dict[str, str]
) -> TimeRatioFit:
    """Fit the trial, and again without re-censoring if that was applied."""
    patients = patients_of(data, recensor)
    itt = IntentionToTreat.of(patients)
    adjustment = Adjusted.of(patients, switchers)
    plain = None
    if np.isfinite(patients.cutoff).any():
        plain = Adjusted.of(patients.without_recensoring(), switchers)
    return TimeRatioFit(data, recensor, switchers, itt, adjustment, plain, versions)
