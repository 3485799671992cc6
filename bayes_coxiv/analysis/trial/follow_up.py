"""The imagined trial's follow-up, which is the study's own, in a few steps of time."""

import numpy as np

from bayes_coxiv.columns.quantiles import weighted_quantiles
from bayes_coxiv.design.design import Design
from bayes_coxiv.design.intervals import rows_by_group
from bayes_coxiv.design.people import People
from bayes_coxiv.model.generate import product_limit

_EVENT_SHARES = (np.arange(1, 21) / 20) ** 1.5
"""The steps are finer early, when the frailest leave."""
_EXIT_SHARES = (0.5, 0.8, 0.95, 1.0)


def step_edges(design: Design) -> np.ndarray:
    """The times that bound the steps, from 0 to the last exit. The effect breaks are among them."""
    people = design.people
    times = people.upper[people.failed]
    weight = people.weight[people.failed]
    if people.illness is not None:
        ill = np.isfinite(people.illness)
        times = np.append(times, people.illness[ill])
        weight = np.append(weight, people.weight[ill])
    events = weighted_quantiles(times, weight, _EVENT_SHARES)
    exits = weighted_quantiles(people.upper, people.weight, _EXIT_SHARES)
    return np.unique([0.0, *events, *exits, *design.layout.effect_breaks])


def still_followed(design: Design, chosen: People, edges: np.ndarray) -> np.ndarray:
    """(chosen, steps): the mean chance of not yet being censored, over each step after entry.

    It comes from the Kaplan–Meier curve of censoring since entry, in the person's stratum.
    """
    people = design.people
    strata = len(design.layout.strata)
    duration = people.upper - people.entry
    censored = ~people.failed
    since_entry = np.maximum(edges - chosen.entry[:, None], 0)
    followed_for = np.zeros(since_entry.shape)
    for stratum, rows in enumerate(rows_by_group(people.stratum, strata)):
        here = chosen.stratum == stratum
        if not here.any():
            continue
        own = duration[rows]
        times, staying = product_limit(np.zeros(len(own)), own, censored[rows], people.weight[rows])
        knots = np.append(0, times)
        area = np.cumsum(np.diff(knots) * np.append(1, staying[:-1]))
        last = people.upper[rows].max() - chosen.entry[here, None]
        followed_for[here] = np.interp(
            np.minimum(since_entry[here], last), knots, np.append(0, area)
        )
    return np.diff(followed_for) / np.maximum(np.diff(since_entry), 1e-300)


def spell_in_each_step(chosen: People, edges: np.ndarray) -> np.ndarray:
    """(chosen, steps): which of `chosen.by_spell()` holds each step's middle.

    A person's first values hold before entry, and the last ones after exit.
    """
    middles = (edges[:-1] + edges[1:]) / 2
    spells = chosen.spells
    if spells is None:
        return np.repeat(np.arange(len(chosen))[:, None], len(middles), axis=1)
    firsts = np.flatnonzero(spells.first)
    begun = np.add.reduceat(spells.start[:, None] < middles, firsts, axis=0, dtype=np.int64)
    return firsts[:, None] + np.maximum(begun - 1, 0)
