"""One time for each person, even where an event is only known to lie between two visits."""

from typing import NamedTuple

import numpy as np

from bayes_coxiv.design.design import Design
from bayes_coxiv.design.people import People
from bayes_coxiv.instrument.moments import covariance_of_totals

_MOST_STRADDLING = 0.001
_FULLEST_CELL = 0.85
_NARROW = 0.05
_WIDE = 0.55


class FollowUp(NamedTuple):
    """On the study's clock."""

    time: np.ndarray
    """Of censoring or of the event; for one between two visits, the midpoint."""
    seen: np.ndarray
    """When that was known."""
    doubts: tuple[str, ...] = ()


def follow_up(design: Design) -> FollowUp:
    """Where there are times at which everyone was seen, all events are grouped by those.

    The times then mean the same for people who were seen often and for people who were not.
    """
    people, failed = design.people, design.people.failed
    if not design.layout.interval_censored:
        return FollowUp(people.time, people.time)
    lower, upper, weight = people.time[failed], people.upper[failed], people.weight[failed]
    share, marks = weight / weight.sum(), np.unique(upper)

    def before(ends: np.ndarray, times: np.ndarray, side: str, of: np.ndarray) -> np.ndarray:
        order = np.argsort(ends)
        return np.append(0, np.cumsum(of[order]))[np.searchsorted(ends[order], times, side)]  # type: ignore[call-overload]

    blurred = share * (upper > lower)
    straddling = before(lower, marks, "left", blurred) - before(upper, marks, "right", blurred)
    common = marks[straddling <= _MOST_STRADDLING]
    cell = np.searchsorted(common, upper)
    time, seen, fullest = people.time.copy(), people.upper.copy(), np.bincount(cell, share).max()
    if fullest <= _FULLEST_CELL or len(marks) == 1:
        opening = np.full(len(common), np.inf)
        np.minimum.at(opening, cell, lower)
        opening[1:] = np.maximum(opening[1:], common[:-1])
        seen[failed] = common[cell]
        time[failed] = (np.maximum(opening[cell], people.entry[failed]) + common[cell]) / 2
        return FollowUp(time, seen)
    time[failed] = middle = (lower + upper) / 2
    spanned = before(middle, upper, "right", share) - before(middle, lower, "left", share)
    return FollowUp(time, time, _doubts(design, float(share @ spanned)))


def _doubts(design: Design, spanned: float) -> tuple[str, ...]:
    """`spanned` is the share of all events that a typical event's interval holds."""
    people = design.people
    events, gap = people.failed * people.weight, people.upper - people.time
    gap, dose = (x - events @ x / events.sum() for x in (gap, people.treatment))
    # Gaps that widen with time would otherwise look like gaps that differ with treatment.
    when = people.time + people.upper - events @ (people.time + people.upper) / events.sum()
    gap -= when * (events @ (gap * when)) / max(events @ when**2, 1e-300)
    terms = people.failed * gap * dose
    differ = (people.weight @ terms) ** 2 > 11 * covariance_of_totals(design, terms[None]).item()
    if differ and spanned > _NARROW and np.ptp(gap[people.failed]) > 1e-6 * people.upper.max():
        return (
            "The gaps between visits differ with the treatment, and there is no time at which "
            "everyone was seen. The instrument's own test puts each event midway between two "
            "visits, so it may take that difference for an effect. Group the times more coarsely.",
        )
    wide = (
        "The gaps between visits are long and irregular. The instrument's own test of no effect "
        "holds, but it puts each event midway between two visits, so an effect's size is rough."
    )
    return (wide,) if spanned > _WIDE else ()


def blurring(people: People, time: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """(edges, edges): how survival to each true duration enters survival to each recorded one.

    Each event is spread over its interval by Turnbull's self-consistent estimate, which shows
    where the events of each stretch of true time come to be recorded.
    """
    failed, width = people.failed, np.diff(edges)
    lower, upper = people.time - people.entry, np.where(failed, people.upper - people.entry, np.inf)
    lower = lower - 1e-9 * width.min() * (people.event == 1)
    passed = [np.clip((end[:, None] - edges[:-1]) / width, 0, 1) for end in (lower, upper)]
    overlap = np.column_stack([passed[1] - passed[0], upper > edges[-1]])
    overlap[:, 0] += ~overlap.any(axis=1)  # an event at time 0
    mass = np.append(width, edges[-1])
    for _ in range(60):
        mass = mass * ((people.weight / (overlap @ mass)) @ overlap) + 1e-100
    origin = (overlap * (failed * people.weight / (overlap @ mass))[:, None])[:, :-1]
    recorded = (
        origin.T @ ((time - people.entry)[:, None] <= edges) / (origin.sum(0)[:, None] + 1e-300)
    )
    return -np.diff(recorded, axis=0, prepend=0, append=0) * (edges > 0)
