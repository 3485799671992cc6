"""Checks that the times can bear the baseline, the effect breaks and being read as exact."""

import numpy as np

from bayes_coxiv._errors import InputError
from bayes_coxiv.design.design import Layout
from bayes_coxiv.design.intervals import rows_by_group
from bayes_coxiv.design.people import People

_COARSE_HAZARD = 0.02
_REMOTE = 20.0


def check_times(layout: Layout, people: People) -> list[str]:
    """Raise `InputError` if some hazard cannot be estimated; return warnings otherwise."""
    strata = rows_by_group(people.stratum, len(layout.strata))
    for label, rows in zip(layout.strata, strata, strict=True):
        if people.event[rows].any() and not people.upper[rows].any():
            raise InputError(
                f"In stratum {label!r} every time is 0, so its hazard is infinite. Merge it with "
                "another stratum, or leave it out."
            )
    if not layout.interval_censored:
        return []
    _check_periods_are_seen(layout, people)
    return _unseen_cuts(layout, people, strata)


def coarse_times(layout: Layout, people: People) -> list[str]:
    """Warn if so many events are tied that the times look rounded.

    Rounding hides who failed first, which is what tells of U, so it biases ρ and the effect.
    In simulations the bias in standard errors was near the mean share of the risk set that ties
    with an event, times the root of the number of events.
    """
    each = people.weight if layout.weight_type == "frequency" else np.ones(len(people))
    events = float(each @ people.event)
    tied = 0.0
    for rows in rows_by_group(people.stratum, len(layout.strata)):
        exact = np.sort(people.time[rows][people.event[rows] == 1])
        if layout.weights is None and np.sum(np.diff(exact) == 0) <= _COARSE_HAZARD * len(exact):
            continue
        times, which = np.unique(people.time[rows], return_inverse=True)
        failing = np.bincount(which, each[rows] * people.event[rows])
        flow = np.bincount(which, each[rows])
        if layout.delayed_entry:
            before = np.searchsorted(times, people.entry[rows], "right")
            flow -= np.bincount(before, each[rows], len(times) + 1)[1:]
        at_risk = np.maximum(np.cumsum(flow[::-1])[::-1], 1)
        tied += float(failing @ ((failing - 1) / at_risk))
    if not events or tied / events < max(_COARSE_HAZARD, events**-0.5):
        return []
    warning = (
        f"The times in {layout.time_name!r} are coarse: on average {tied / events:.0%} of those at "
        "risk share an event's time. Reading rounded times as exact can bias rho and the hazard "
        "ratio badly. Say how they were rounded, as in Surv(time, event, rounded='down', width=1); "
        "'up' and 'nearest' are the other ways. For uneven visits, use Interval(lower, upper)."
    )
    if layout.causes or layout.id:
        warning += (
            " Those take one cause and one row for each person, so here use finer times if you can."
        )
    return [warning]


def nobody_censored(people: People) -> list[str]:
    """Warn if every row is an event. Nearly every study censors someone, so suspect the coding."""
    if not people.failed.all():
        return []
    return [
        f"Nobody is censored: all {len(people):,} rows are being read as events. If some ended "
        "without one, check the event's coding. In Interval(lower, upper) they need a missing "
        "upper end; for rounded times it is simpler to write Surv(time, event, rounded='down')."
    ]


def remote_time(people: People) -> list[str]:
    """Warn of a last time far beyond all others, such as a code of 9999.

    It would hold most of the last interval's exposure, and sink that interval's hazard.
    """
    last = people.upper.max()
    before = people.upper.max(where=people.upper < last, initial=0.0)
    if not 0 < before < last / _REMOTE:
        return []
    return [
        f"The longest time ({last:g}) is far beyond all others (at most {before:g}), which "
        "distorts a piecewise baseline. If it is a code for missing or for never, correct it."
    ]


def _check_periods_are_seen(layout: Layout, people: People) -> None:
    """Refuse a period of the treatment's effect in which no interval starts or ends."""
    bounds = [0.0, *layout.effect_breaks, np.inf]
    for period, term in enumerate(layout.treatment.names[0] + text for text in layout.periods):
        ends = (people.time, people.upper)
        if not any(np.any((end > bounds[period]) & (end <= bounds[period + 1])) for end in ends):
            raise InputError(
                f"Nobody was seen during the period {term!r}, so its effect cannot be told from "
                "the next one's. Put effect_breaks at times when people were seen."
            )


def _unseen_cuts(layout: Layout, people: People, strata: list[np.ndarray]) -> list[str]:
    """Warn of cuts inside events' intervals, with no time seen in the interval on either side."""
    unseen: set[float] = set()
    for edges, rows in zip(layout.grid.edges, strata, strict=True):
        lower = np.sort(people.time[rows])
        upper = np.sort(people.upper[rows])
        cuts = edges[1:-1]
        seen = np.union1d(lower, upper)
        alone = np.searchsorted(seen, edges[:-2], "right") == np.searchsorted(seen, edges[2:])
        covered = np.searchsorted(lower, cuts) > np.searchsorted(upper, cuts)
        unseen |= set(cuts[alone & covered].tolist())
    if not unseen:
        return []
    listed = ", ".join(f"{cut:g}" for cut in sorted(unseen)[:8])
    return [
        f"Nobody was seen near the cut points {listed}, so the data cannot divide the hazard "
        "between their two sides. Put intervals and effect_breaks at times when people were seen."
    ]
