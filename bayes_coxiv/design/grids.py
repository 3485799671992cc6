"""Choose the baseline's intervals, for each cause and stratum."""

import numpy as np

from bayes_coxiv.design import intervals as cutting
from bayes_coxiv.design.people import People, at_risk


def choose_grid(
    people: People,
    origins: np.ndarray,
    causes: int,
    strata: int,
    wanted: int | np.ndarray | None,
    breaks: tuple[float, ...],
) -> tuple[cutting.Grid, list[str]]:
    """Choose each baseline's edges, and warn of any of the user's cut points that go unused.

    A baseline runs from its stratum's first entry to its last follow-up. `wanted` is a number of
    intervals, the cut points themselves, or None for the default number.
    """
    spans = [
        (origins[rows].min(), people.upper[rows].max())
        for rows in cutting.rows_by_group(people.stratum, strata)
    ]
    edges = []
    used = set()
    for risk_set in at_risk(people, causes, whole=True):
        own = risk_set.rows
        failed = own.failed
        groups = cutting.rows_by_group(own.stratum, strata)
        for rows, (origin, end) in zip(groups, spans, strict=True):
            events = own.upper[rows][failed[rows]]
            weight = own.weight[rows][failed[rows]]
            if isinstance(wanted, np.ndarray):
                cuts = wanted
            else:
                count = wanted or cutting.default_count(weight.sum(), strata * causes)
                cuts = cutting.quantile_cuts(events, weight, count)
                cuts = _apart_from_breaks(cuts, breaks, events)
            cuts = np.union1d(cuts[cuts < own.time[rows].max(initial=0)], breaks)
            cuts = cuts[(cuts > origin) & (cuts < end)]
            used |= set(cuts.tolist())
            last_edge = end if end > origin else origin + 1
            edges.append(np.array([origin, *cuts, last_edge]))
    grid = cutting.Grid(tuple(edges))
    cutting.check_interval_count(grid.size)
    unused = sorted(set(wanted.tolist()) - used) if isinstance(wanted, np.ndarray) else []
    if not unused:
        return grid, []
    return grid, [
        f"The cut points {', '.join(f'{cut:g}' for cut in unused[:8])} lie outside the follow-up "
        "and are not used. Check that they are in the units of the time column."
    ]


def _apart_from_breaks(
    cuts: np.ndarray, breaks: tuple[float, ...], events: np.ndarray
) -> np.ndarray:
    """The cuts that have an event between them and each effect break, which is a cut too."""
    for time in breaks:
        ordered = np.sort(events)
        events_by_earlier = np.searchsorted(ordered, np.minimum(cuts, time), "right")
        events_by_later = np.searchsorted(ordered, np.maximum(cuts, time), "right")
        cuts = cuts[events_by_later > events_by_earlier]
    return cuts
