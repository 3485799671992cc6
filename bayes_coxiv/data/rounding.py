"""Turn times that were rounded into the intervals that hold the events.

An event lies somewhere in its period. Censoring and entry are placed at the middle of theirs, as
in a life table, which is right to first order in the period's hazard. Their start or end would
not be: the period's events would be counted against too little, or too much, time at risk.
"""

import numpy as np
import pandas as pd

from bayes_coxiv.data.formula import Rounding

_STARTS = {"down": 0.0, "nearest": -0.5, "up": -1.0}


def unround(
    rounding: Rounding, entry: np.ndarray, time: np.ndarray, failed: np.ndarray, each: np.ndarray
) -> tuple[np.ndarray, ...]:
    """`entry`, `time` and `upper`; the earliest that entry can have been; who was never at risk."""
    width, offset = rounding.width, _STARTS[rounding.direction] * rounding.width

    def period(recorded: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        start = _tidy(recorded + offset, width)
        return np.maximum(start, 0), _tidy(start + width, width)

    lower, upper = period(time)
    upper[failed & (upper <= 0)] = width  # an event at the very start, rounded up to 0
    origin, latest = period(entry)
    exact = _as_written(entry, each, width) | ~entry.any()
    exact &= (entry != time) | (entry < upper) | (entry == 0)
    never = (entry > time) & ~(exact & (entry < upper))
    origin, entry = np.where(exact, entry, origin), np.where(exact, entry, (origin + latest) / 2)
    lower = np.maximum(lower, entry)

    planned = np.zeros(len(time), dtype=bool)
    planned[~failed] = _as_written(time[~failed], each[~failed], width)
    last = time == time.max()
    if (planned & last).any():  # the study closed in this period, so no event came later
        if (lower[failed & last] < time.max()).all():
            upper[failed & last] = np.minimum(upper[failed & last], time.max())
        else:
            planned &= ~last
    censoring = np.where(planned, np.maximum(time, entry), (lower + upper) / 2)
    time, upper = np.where(failed, lower, censoring), np.where(failed, upper, censoring)
    return entry, time, upper, origin, never


def _tidy(times: np.ndarray, width: float) -> np.ndarray:
    """So that one period's end is the next one's start, although 0.2 + 0.1 is not 0.3."""
    return np.round(times, 10 - int(np.floor(np.log10(width))))


def _are_finer(times: np.ndarray, width: float) -> bool:
    distinct = pd.unique(_tidy(times, width))
    return len(distinct) > 1.5 * len(pd.unique(np.floor(distinct / width + 0.25)))


def _as_written(times: np.ndarray, each: np.ndarray, width: float) -> np.ndarray:
    """Times that rounding did not move: finer ones, and a heap such as the end of the study."""
    if _are_finer(times, width):
        return np.ones(len(times), dtype=bool)
    period = np.floor(times / width + 0.25)
    counts = pd.Series(each).groupby(period).sum()
    beside = [counts.reindex(counts.index + step, fill_value=0).to_numpy() for step in (-1, 1)]
    return np.isin(period, counts.index[counts > 3 * np.maximum(*beside) + 5])


def rounding_warnings(rounding: Rounding, name: str, events: np.ndarray) -> list[str]:
    """Doubts that the events' recorded times were rounded as the formula says."""
    width, distinct = rounding.width, np.unique(_tidy(events, rounding.width))
    if _are_finer(events, width):
        return [
            f"The times in {name!r} are finer than width={width:g}, so they do not look rounded to "
            "it. Give the width in the units of that column, or remove rounded=."
        ]
    if 2 < len(distinct) < len(events) / 3 and (step := np.diff(distinct).min()) > 1.5 * width:
        return [
            f"The times in {name!r} move in steps of {step:g}, but the formula has "
            f"width={width:g}. If they were rounded to that step, write width={step:g}."
        ]
    if rounding.direction == "up" and (zeros := np.sum(events == 0)):
        return [
            f"{name!r} is 0 for {zeros:,} of the events, which rounding up seldom gives. They are "
            "put in the first period. If 0 is that period's own number, write rounded='down'."
        ]
    return []
