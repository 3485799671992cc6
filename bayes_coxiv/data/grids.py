"""Choose the baseline's intervals, for each cause and stratum."""

import numpy as np

from bayes_coxiv.data import intervals as cutting
from bayes_coxiv.data.people import People, at_risk


def choose_grid(
    people: People,
    origins: np.ndarray,
    causes: int,
    strata: int,
    wanted: int | np.ndarray | None,
    breaks: tuple[float, ...],
) -> tuple[cutting.Grid, list[str]]:
    """Each baseline's edges, from its stratum's first entry to its last follow-up; and warnings."""
    spans = [
        (origins[rows].min(), people.upper[rows].max())
        for rows in cutting.rows_by_group(people.stratum, strata)
    ]
    edges, used = [], set()
    for own, _, _ in at_risk(people, causes, whole=True):
        failed, groups = own.failed, cutting.rows_by_group(own.stratum, strata)
        for rows, (origin, end) in zip(groups, spans, strict=True):
            events, weight = own.upper[rows][failed[rows]], own.weight[rows][failed[rows]]
            if isinstance(wanted, np.ndarray):
                cuts = wanted
            else:
                count = wanted or cutting.default_count(weight.sum(), strata * causes)
                cuts = _beside(cutting.quantile_cuts(events, weight, count), breaks, events)
            cuts = np.union1d(cuts[cuts < own.time[rows].max(initial=0)], breaks)
            cuts = cuts[(cuts > origin) & (cuts < end)]
            used |= set(cuts.tolist())
            edges.append(np.array([origin, *cuts, end if end > origin else origin + 1]))
    grid = cutting.Grid(tuple(edges))
    cutting.check_interval_count(grid.size)
    idle = sorted(set(wanted.tolist()) - used) if isinstance(wanted, np.ndarray) else []
    warning = (
        f"The cut points {', '.join(f'{cut:g}' for cut in idle[:8])} lie outside the follow-up "
        "and are not used. Check that they are in the units of the time column."
    )
    return grid, [warning] * bool(idle)


def _beside(cuts: np.ndarray, breaks: tuple[float, ...], events: np.ndarray) -> np.ndarray:
    """A break is a cut too, and takes the place of a neighbour with no event between."""
    for time in breaks:
        low, high, seen = np.minimum(cuts, time), np.maximum(cuts, time), np.sort(events)
        cuts = cuts[np.searchsorted(seen, high, "right") > np.searchsorted(seen, low, "right")]
    return cuts
