"""The time grid of the baseline hazard: where to cut, and where each time falls."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from bayes_coxiv._errors import InputError
from bayes_coxiv.columns.limits import MAX_INTERVALS
from bayes_coxiv.columns.quantiles import weighted_quantiles

_MOST_DEFAULT_INTERVALS = 30


@dataclass(frozen=True, eq=False)
class Grid:
    """Per stratum, edges c[0] < c[1] < ... that bound the intervals (c[j-1], c[j]].

    The cumulative baseline hazard has one *knot* at each edge, and is 0 at c[0]. Between knots it
    is linear, or with `jumps` (Breslow's baseline) a step at each right edge. Knots and intervals
    are numbered through all strata.
    """

    edges: tuple[np.ndarray, ...]
    jumps: bool = False

    @cached_property
    def first_interval(self) -> np.ndarray:
        """The number of each stratum's first interval, followed by the number of all intervals."""
        return np.cumsum([0, *(len(edges) - 1 for edges in self.edges)])

    @property
    def size(self) -> int:
        """The number of intervals."""
        return int(self.first_interval[-1])

    @cached_property
    def stratum(self) -> np.ndarray:
        """Each interval's stratum."""
        return np.repeat(np.arange(len(self.edges)), np.diff(self.first_interval))

    @cached_property
    def left(self) -> np.ndarray:
        """Each interval's left edge."""
        return np.concatenate([edges[:-1] for edges in self.edges])

    @cached_property
    def right(self) -> np.ndarray:
        """Each interval's right edge."""
        return np.concatenate([edges[1:] for edges in self.edges])

    @cached_property
    def right_knot(self) -> np.ndarray:
        """The knot at each interval's right edge."""
        return np.arange(self.size) + self.stratum + 1

    @cached_property
    def is_origin(self) -> np.ndarray:
        """For each knot, whether it is the first of its stratum."""
        return np.bincount(self.right_knot, minlength=self.size + len(self.edges)) == 0

    @cached_property
    def width(self) -> np.ndarray:
        """What turns an interval's parameter into its share of the cumulative hazard."""
        return np.ones(self.size) if self.jumps else self.right - self.left

    def spans(self) -> list[slice]:
        """Each stratum's intervals."""
        starts = self.first_interval.tolist()
        return [slice(starts[s], starts[s + 1]) for s in range(len(self.edges))]

    def locate(self, time: np.ndarray, stratum: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The interval that holds each time, and the share of its hazard that has passed.

        Time c[0] falls in the first interval, and the last interval goes on for ever.
        """
        interval = np.empty(len(time), dtype=np.int64)
        for number, rows in enumerate(rows_by_group(stratum, len(self.edges))):
            if self.jumps:
                inner = np.maximum(np.searchsorted(self.edges[number], time[rows], "right") - 2, 0)
            else:
                inner = np.searchsorted(self.edges[number][1:-1], time[rows])
            interval[rows] = self.first_interval[number] + inner
        if self.jumps:
            return interval, (time >= self.right[interval]).astype(float)
        return interval, np.maximum(time - self.left[interval], 0) / self.width[interval]

    def exposure(self, start: Any, stop: Any, stratum: np.ndarray, weight: Any) -> np.ndarray:
        """For each interval, the weighted sum of the shares of it that lie between start and stop.

        A time covers every earlier interval whole, and a share of its own. The exposure is what
        `stop` covers less what `start` covers, in which the total weight cancels.
        """
        total = np.zeros(self.size)
        for end, sign in ((stop, 1), (start, -1)):
            interval, passed = self.locate(end, stratum)
            ending = np.bincount(interval, weight, self.size)
            total += sign * (np.bincount(interval, weight * passed, self.size) - np.cumsum(ending))
        return total

    def period(self, breaks: Sequence[float]) -> np.ndarray:
        """The period of the treatment effect in which each interval lies."""
        return np.searchsorted(np.asarray(breaks, dtype=float), self.left, side="right")


def rows_by_group(codes: np.ndarray, count: int) -> list[Any]:
    """For each code from 0 to `count` - 1, an index of its rows."""
    if count == 1:
        return [slice(None)]
    # NumPy sorts the narrowest integers by radix, in linear time.
    order = np.argsort(codes.astype(np.min_scalar_type(count)), kind="stable")
    return np.split(order, np.searchsorted(codes[order], np.arange(1, count)))


def increasing_times(given: Any, option: str) -> np.ndarray:
    """Check a user's cut points, and return them as floats, with timedeltas in days."""
    try:
        times = np.asarray(given)
        if times.dtype.kind == "m":
            times = times / np.timedelta64(1, "D")
        usable = times.ndim == 1 and times.dtype.kind in "iuf"
    except ValueError:
        usable = False
    if not usable or not (np.isfinite(times).all() and np.all(np.diff(times, prepend=0) > 0)):
        raise InputError(
            f"{option} must be a list of finite times above 0, in increasing order, such as "
            f"[30, 90, 365]; got {str(given)[:80]}."
        )
    return times.astype(float)


def read_intervals(intervals: Any) -> int | np.ndarray | None:
    """The `intervals` option as None, a count or interior cut points."""
    if intervals is None:
        return None
    if isinstance(intervals, Integral) and not isinstance(intervals, bool):
        if int(intervals) < 1:
            raise InputError(f"intervals must be at least 1, not {intervals}.")
        check_interval_count(int(intervals))
        return int(intervals)
    cuts = increasing_times(intervals, "intervals (unless it is a count)")
    check_interval_count(len(cuts) + 1)
    return cuts


def check_interval_count(count: int) -> None:
    """Refuse a piecewise baseline with too many parameters."""
    if count > MAX_INTERVALS:
        raise InputError(
            f"The baseline would have {count:,} intervals; the limit is {MAX_INTERVALS:,} over "
            'all strata. Ask for fewer intervals; fit_mle(baseline="breslow") needs none.'
        )


def default_count(events: float, strata: int) -> int:
    """The default number of intervals in one baseline: about the cube root of its events."""
    most = min(_MOST_DEFAULT_INTERVALS, MAX_INTERVALS // (2 * strata))
    return int(np.clip(round(events ** (1 / 3)), 1, most))


def quantile_cuts(times: np.ndarray, weight: np.ndarray, count: int) -> np.ndarray:
    """Event times that split the events evenly, leaving some in every interval."""
    if not len(times):
        return times
    cuts = np.unique(weighted_quantiles(times, weight, np.arange(1, count) / count))
    return cuts[cuts < times.max()]
