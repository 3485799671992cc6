"""Survival had nobody switched: each patient's time, the arms' curves, and restricted means."""

import math
from functools import partial

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError, warn
from bayes_coxiv._progress import progress
from bayes_coxiv.analysis.by_arm.kaplan_meier import Incidence, cumulative_incidence
from bayes_coxiv.crossover.crossings import root_near
from bayes_coxiv.crossover.estimate import COLUMNS, TimeRatioFit
from bayes_coxiv.crossover.patients import Lifetimes, Patients
from bayes_coxiv.crossover.statistic import z_at
from bayes_coxiv.reporting.round_times import roundest

ARMS = ("control", "drug")
_ANALYSES = ("had nobody switched", "as randomised")
_MOST_EXTENDED = 0.25
"""If more of the resamples' curves end before a time than this, its interval is in doubt."""


def effect_of(fit: TimeRatioFit) -> float:
    """The log time ratio, for an analysis that needs one."""
    if math.isnan(fit.adjustment.log_time_ratio):
        raise InputError(
            "No time ratio makes the arms agree, so there are no counterfactual times. Report the "
            "intention to treat, and the time ratio's interval."
        )
    return fit.adjustment.log_time_ratio


def unswitched(fit: TimeRatioFit) -> Lifetimes:
    """Each patient's time had nobody switched, at the estimate."""
    return fit.patients.unswitched(effect_of(fit), fit.switchers)


def curves_by_arm(patients: Patients, lifetimes: Lifetimes) -> list[Incidence]:
    """The Kaplan–Meier curves of the control arm and of the drug's."""
    people = patients.as_people(lifetimes)
    arms = (people.take(np.flatnonzero(arm)) for arm in patients.arms)
    return [cumulative_incidence(rows, rows.event, 0.0, counted=True) for rows in arms]


def counterfactual_times(fit: TimeRatioFit) -> pd.DataFrame:
    """One row for each patient."""
    patients = fit.patients
    own_arm = unswitched(fit)
    untreated = patients.untreated(effect_of(fit), fit.switchers)
    columns = {
        "arm": np.array(ARMS)[patients.in_drug_arm.astype(int)],
        "switched": patients.switched,
        "time": patients.time,
        "event": patients.event.astype(int),
        "time_on_drug": patients.on_drug,
        "counterfactual_time": own_arm.time,
        "counterfactual_event": own_arm.event.astype(int),
        "untreated_time": untreated.time,
        "untreated_event": untreated.event.astype(int),
    }
    return pd.DataFrame(columns, fit.data.index)


def default_horizon(fit: TimeRatioFit) -> float:
    """A round time by which about a tenth of the arm that empties first is still at risk."""
    time = unswitched(fit).time
    end = min(float(np.quantile(time[arm], 0.9)) for arm in fit.patients.arms)
    return roundest(end, 0.8 * end, end)


def survival_table(fit: TimeRatioFit, times: np.ndarray) -> pd.DataFrame:
    """Each arm's survival and number at risk. Survival is NaN past the end of a curve."""
    patients = fit.patients
    tables = {}
    for analysis, lifetimes in zip(_ANALYSES, (unswitched(fit), patients.observed), strict=True):
        for arm, curve in zip(ARMS, curves_by_arm(patients, lifetimes), strict=True):
            survival = 1 - curve.estimate[np.searchsorted(curve.time, times, side="right") - 1]
            columns = {
                "survival": np.where(times <= _known_until(curve), survival, np.nan),
                "at_risk": np.rint(curve.at_risk(times)).astype(int),
            }
            tables[analysis, arm] = pd.DataFrame(columns, pd.Index(times, name="time"))
    return pd.concat(tables, names=["analysis", "arm"])


def _known_until(curve: Incidence) -> float:
    """The last follow-up, or infinity if the curve has fallen to 0 by then."""
    return math.inf if curve.estimate[-1] > 1 - 1e-12 else float(curve.time[-1])


def _area(curve: Incidence, times: np.ndarray) -> np.ndarray:
    """The area under the survival curve up to each time. Past its end it stays level."""
    widths = np.diff(np.minimum(np.append(curve.time, np.inf), times[:, None]), axis=1)
    return widths @ (1 - curve.estimate)


def _means(curves: list[Incidence], times: np.ndarray) -> np.ndarray:
    """(times, 3): the restricted means of the control arm and the drug's, and their difference."""
    control, drug = (_area(curve, times) for curve in curves)
    return np.column_stack([control, drug, drug - control])


def restricted_means(
    fit: TimeRatioFit, times: np.ndarray, resamples: int, level: float, rng: np.random.Generator
) -> pd.DataFrame:
    """The restricted means had nobody switched, with percentile intervals.

    A resample in which Z has no root counts against both limits, so that it can only widen them.
    """
    curves = curves_by_arm(fit.patients, unswitched(fit))
    last = min(map(_known_until, curves))
    if times.max() > last:
        raise InputError(
            f"Had nobody switched, one arm's follow-up ends at {last:.4g}, before {times.max():g}. "
            "Choose an earlier time, or extrapolate from counterfactual_times() with a model of "
            "your own."
        )
    draws, ends = _bootstrap(fit, times, resamples, rng)
    solved = ~np.isnan(ends)
    tail = (1 - level) / 2
    lower = np.quantile(np.where(np.isnan(draws), -np.inf, draws), tail, axis=0, method="lower")
    upper = np.quantile(np.where(np.isnan(draws), np.inf, draws), 1 - tail, axis=0, method="higher")
    se = draws[solved].std(axis=0, ddof=1) if solved.sum() > 1 else np.full_like(lower, np.nan)
    extended = np.mean(ends < times.max())
    if not np.isfinite(upper - lower).all():
        warn(
            f"In {np.sum(~solved):,} of {resamples:,} resamples no time ratio makes the arms "
            "agree, so the restricted means' intervals have no limits."
        )
    elif extended > _MOST_EXTENDED:
        warn(
            f"In {extended:.0%} of the resamples one arm's follow-up ends before {times.max():g}, "
            "and its curve was kept level from there. The intervals at that time are only rough: "
            "choose an earlier one."
        )
    index = pd.MultiIndex.from_product([times, [*ARMS, "difference"]], names=["time", "arm"])
    values = np.stack([_means(curves, times), se, lower, upper], axis=-1)
    return pd.DataFrame(values.reshape(len(index), -1), index, COLUMNS)


def _bootstrap(
    fit: TimeRatioFit, times: np.ndarray, resamples: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Each resample's `_means`, and when its curves end. Both are NaN if it has no time ratio.

    Patients are drawn within each arm, and the time ratio and the re-censoring are found afresh.
    """
    patients = fit.patients
    arms = [np.flatnonzero(arm) for arm in patients.arms]
    step = min(fit.itt.se, 1.0)
    draws = np.full((resamples, len(times), 3), np.nan)
    ends = np.full(resamples, np.nan)
    with progress("Resampling the trial", total=resamples, unit="resample") as stage:
        for k in range(resamples):
            again = patients.take(np.concatenate([rng.choice(arm, len(arm)) for arm in arms]))
            effect = root_near(partial(z_at, again, fit.switchers), effect_of(fit), step)
            if not math.isnan(effect):
                curves = curves_by_arm(again, again.unswitched(effect, fit.switchers))
                draws[k] = _means(curves, times)
                ends[k] = min(map(_known_until, curves))
            stage.update()
    return draws, ends
