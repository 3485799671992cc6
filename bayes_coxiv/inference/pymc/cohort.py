"""The data that `IVSurvival` is given, read and checked."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError
from bayes_coxiv.columns.table import refuse_rows
from bayes_coxiv.design.intervals import increasing_times
from bayes_coxiv.families.treatments import Family


class GivenCohort(NamedTuple):
    """People's outcomes, with when and under which baseline each was at risk."""

    family: Family
    observed: np.ndarray
    """The columns time, event and treatment, and with interval censoring the upper end."""
    edges: np.ndarray
    """0, the cuts, and infinity."""
    entry: np.ndarray
    stratum: np.ndarray
    origins: np.ndarray
    """Each stratum's first entry, from which its baseline counts."""
    selected_by_entry: bool

    @property
    def interval_censored(self) -> bool:
        """Whether `observed` has the upper ends."""
        return self.observed.shape[1] == 4

    @property
    def end(self) -> float:
        """The last time that was observed, or else the last cut."""
        last = self.observed[:, 3 if self.interval_censored else 0].max()
        return float(max(last, self.edges[-2]))


def read_cohort(
    family: Family,
    observed: Any,
    cuts: Any,
    entry: Any,
    upper: Any,
    strata: Any,
    treatment_starts: str,
) -> GivenCohort:
    """Check the arguments of `IVSurvival` that have these names."""
    edges = np.array([0.0, *increasing_times(cuts, "cuts"), np.inf])
    data = _read_observed(observed, family)
    family.check("the treatment", data[:, 2])
    if upper is not None:
        data = np.column_stack([data, _read_upper(upper, data)])
    entered = np.zeros(len(data)) if entry is None else _read_entry(entry, data)
    stratum = np.zeros(len(data), int) if strata is None else _read_strata(strata, len(data))
    origins = pd.Series(entered).groupby(stratum).min().to_numpy()
    selected = bool(entered.any()) and treatment_starts == "before entry"
    return GivenCohort(family, data, edges, entered, stratum, origins, selected)


def _read_observed(observed: Any, family: Family) -> np.ndarray:
    data = _numbers(observed)
    if data.ndim != 2 or data.shape[1] != 3 or not len(data) or not np.isfinite(data).all():
        raise InputError(
            "observed must be three columns of numbers with none missing, as in "
            'data[["time", "event", "w"]].'
        )
    doses = np.isin(data[:, 2], family.arms or data[:, 2])
    if data[:, 0].min() < 0 or not np.all(np.isin(data[:, 1], (0, 1)) & doses):
        raise InputError(
            "observed needs times of 0 or more, then a 0/1 event, then the treatment, which is 0/1 "
            'unless treatment_model="continuous". Check the order of its columns.'
        )
    return data


def _read_upper(given: Any, data: np.ndarray) -> np.ndarray:
    """The upper end of each event's interval, and the time itself where there is none."""
    time, event = data[:, 0], data[:, 1]
    upper = _column("upper", given, len(data))
    _refuse(
        np.isposinf(upper) & (event == 1),
        "upper is infinite although the event is 1",
        "Someone who was last seen with no event has the event 0.",
    )
    upper = np.where(np.isnan(upper) | np.isposinf(upper), time, upper)
    _refuse(upper < time, "upper is before the time", "The time is the interval's lower end.")
    _refuse(
        (upper > time) & (event == 0),
        "upper is after the time although the event is 0",
        "An event that lies in an interval is 1. For someone with no event, upper is NaN.",
    )
    return upper


def _read_entry(given: Any, data: np.ndarray) -> np.ndarray:
    entry = _column("entry", given, len(data))
    _refuse(~(entry >= 0), "entry is missing or negative", "It is 0 for those seen from the start.")
    # An event may lie in an interval that opens at entry.
    last_seen = data[:, 3] if data.shape[1] == 4 else data[:, 0]
    _refuse(
        (entry > data[:, 0]) | ((entry == last_seen) & (entry > 0)),
        "entry is not before the time",
        "Both count from the same origin. Leave out anyone who was never at risk.",
    )
    return entry


def _read_strata(given: Any, people: int) -> np.ndarray:
    """Each person's stratum as a number from 0."""
    if np.shape(given) != (people,):
        raise InputError(f"strata must have a label for each of the {people:,} rows of observed.")
    labels = pd.Categorical(given if hasattr(given, "cat") else pd.Series(given))
    _refuse(labels.codes < 0, "strata is missing", "Fill it in, or leave those people out.")
    if len(np.unique(labels.codes)) < len(labels.categories):
        raise InputError(
            "strata has a category that nobody is in. Remove it, with "
            ".cat.remove_unused_categories(), so that each row of log_baseline has its people."
        )
    return labels.codes.astype(int)


def _column(name: str, given: Any, people: int) -> np.ndarray:
    values = _numbers(given)
    if values.shape != (people,):
        raise InputError(f"{name} must have a number for each of the {people:,} rows of observed.")
    return values


def _numbers(given: Any) -> np.ndarray:
    """An array of floats, which is empty if these are not numbers."""
    try:
        return np.array(given, dtype=float)
    except (TypeError, ValueError):
        return np.empty(0)


def _refuse(bad: np.ndarray, problem: str, way_out: str) -> None:
    refuse_rows(pd.RangeIndex(len(bad)), bad, problem, way_out)
