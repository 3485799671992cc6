"""Turn times that were rounded into the intervals that hold the events.

Censoring and entry also happened somewhere in their periods. Let x and q be the shares of those at
risk who fail and who are censored in a period. Censoring at the period's middle, as in a life
table, is right to first order; in simulations it moved the log hazard ratio by about x q / 2.
Censoring at its start left the hazard ratio right, and the baseline too high by about q / 2. So
the middle is used until x q matters.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_coxiv.formula.parts import Rounding

_STARTS = {"down": 0.0, "nearest": -0.5, "up": -1.0}
_LONG_PERIOD = 0.02  # x q
_HEAVY_CENSORING = 0.2  # q


class Times(NamedTuple):
    """The outcome of each row. The first four fields are as `People` holds them."""

    entry: np.ndarray
    time: np.ndarray
    upper: np.ndarray
    event: np.ndarray
    origin: np.ndarray
    """The earliest that each row can have entered."""
    recorded: pd.DataFrame
    """`entry` and `exit` as they were written."""
    never_at_risk: np.ndarray
    in_days: bool
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    causes: tuple[str, ...] = ()
    cause: np.ndarray | None = None
    illness: np.ndarray | None = None


class _Entries(NamedTuple):
    """What rounded times of entry mean for each row."""

    earliest: np.ndarray
    assumed: np.ndarray
    too_late: np.ndarray


def unround(times: Times, rounding: Rounding, name: str, each: np.ndarray) -> Times:
    """Put each event in its period, and each entry and censoring at one time within its own.

    `each` is the number of people in each row.
    """
    time = times.time
    failed = times.event == 1
    width = rounding.width
    lower, upper = _period(time, rounding)
    upper[failed & (upper <= 0)] = width  # an event at the very start, rounded up to 0
    entries = _entries(times, upper, rounding, each)
    entry = entries.assumed
    lower = np.maximum(lower, entry)

    censored_exactly = np.zeros(len(time), dtype=bool)
    censored_exactly[~failed] = _as_written(time[~failed], each[~failed], width)
    last = time == time.max()
    if (censored_exactly & last).any():  # the study closed in this period, so no event came later
        if (lower[failed & last] < time.max()).all():
            upper[failed & last] = np.minimum(upper[failed & last], time.max())
        else:
            censored_exactly &= ~last
    person_periods = max(each @ np.maximum(upper - entry, 0) / width, 1.0)
    share_failing = each @ failed / person_periods
    share_censored = each @ (~failed & ~censored_exactly) / person_periods
    long = share_failing * share_censored > _LONG_PERIOD
    within = np.where(long & ~last, lower, (lower + upper) / 2)
    censoring = np.where(censored_exactly, np.maximum(time, entry), within)

    how = "to the nearest" if rounding.direction == "nearest" else f"{rounding.direction} to a"
    of_entry = "entry is put at the middle of its own, " if entry.any() else ""
    note = (
        f"Times were rounded {how} multiple of {width:g}. Each event lies within its period, "
        f"{of_entry}and censoring is put at "
        f"the {'start' if long else 'middle'}, unless it heaps up at one time or is not rounded."
    )
    doubts = _doubts(rounding, name, time[failed])
    if not doubts and long and share_censored > _HEAVY_CENSORING:
        doubts = [
            f"The periods of {name!r} are long: {share_censored:.0%} of those at risk are censored "
            "within each. The hazard ratio bears this, but the baseline hazard, and so each risk, "
            "is too high by about half that share. Use finer times if you have them."
        ]
    return times._replace(
        entry=entry,
        time=np.where(failed, lower, censoring),
        upper=np.where(failed, upper, censoring),
        event=np.zeros(len(time)),
        origin=entries.earliest,
        never_at_risk=entries.too_late,
        notes=(note,),
        warnings=tuple(doubts),
    )


def _period(recorded: np.ndarray, rounding: Rounding) -> tuple[np.ndarray, np.ndarray]:
    """The start and the end of the period that each recorded time stands for."""
    start = recorded + _STARTS[rounding.direction] * rounding.width
    end = _tidy(start + rounding.width, rounding.width)
    return np.maximum(_tidy(start, rounding.width), 0), end


def _entries(times: Times, upper: np.ndarray, rounding: Rounding, each: np.ndarray) -> _Entries:
    """Put each entry at the middle of its period, unless it seems not to have been rounded."""
    entry = times.entry
    width = rounding.width
    earliest, latest = _period(entry, rounding)
    middle = (earliest + latest) / 2
    first = entry == 0
    if first.any():
        # Where the first period has more than the next two lead to, some entered at the very start.
        second = each @ (np.round(entry / width) == 1)
        third = each @ (np.round(entry / width) == 2)
        trend = np.clip(second / max(third, 1), 1, 2)
        expected = second * trend * latest[first][0] / width
        middle[first] *= min(expected / (each @ first), 1)
    exact = _as_written(entry, each, width) & (entry < upper)
    return _Entries(
        earliest=np.where(exact, entry, earliest),
        assumed=np.where(exact, entry, middle),
        too_late=(entry > times.time) & ~exact,
    )


def _tidy(times: np.ndarray, width: float) -> np.ndarray:
    """Round off, so that one period's end is the next one's start although 0.2 + 0.1 is not 0.3."""
    return np.round(times, 10 - int(np.floor(np.log10(width))))


def _are_finer(times: np.ndarray, width: float) -> bool:
    """Whether there are clearly more different times than periods that hold them."""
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


def _doubts(rounding: Rounding, name: str, events: np.ndarray) -> list[str]:
    """Doubts that the events' recorded times were rounded as the formula says."""
    width = rounding.width
    distinct = np.unique(_tidy(events, width))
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
