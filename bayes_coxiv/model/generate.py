"""Draw new treatments, times and censoring from the model, for the same covariates."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from bayes_coxiv.design.design import Design, Layout
from bayes_coxiv.design.intervals import Grid, rows_by_group
from bayes_coxiv.design.people import DEATH, DEATH_AFTER_ILLNESS, ILLNESS, People
from bayes_coxiv.families.copulas import COPULAS
from bayes_coxiv.model.parameters import Cause, Parameters

_MOST_ROUNDS = 300


def draw_failures(
    parameters: Parameters,
    people: People,
    natural: np.ndarray,
    rng: np.random.Generator,
    known_u: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """A treatment, and (causes, people) of uncensored times, given no event before entry.

    `known_u` holds each person's U / σ fixed. It is for one cause and a normal (U, V).
    """
    layout = parameters.layout
    theta = parameters.from_natural(natural)
    index = parameters.index(theta, people)
    given = parameters.confounding(theta)
    treatment = np.empty(len(people))
    time = np.empty((len(parameters.causes), len(people)))

    def draw(who: np.ndarray, start: np.ndarray) -> np.ndarray:
        if known_u is None:
            v, u = COPULAS[layout.copula].draw(given.rho[:, None], len(who), rng)
        else:
            u = known_u[None, who]
            v = rng.normal(given.rho * u[0], np.sqrt(1 - given.rho**2))
        some = replace(people.take(who), treatment=parameters.dose(index[who], v, given))
        treatment[who] = some.treatment
        for k, cause in enumerate(parameters.causes):
            if layout.has_illness and k == DEATH_AFTER_ILLNESS:
                start = time[ILLNESS, who]
            confounder = given.sigma[k] * u[k]
            time[k, who] = _first_event(parameters, cause, theta, some, start, confounder, rng)
        return time[:, who].min(axis=0)

    draw_until_entry(draw, people.entry, selected=layout.selected_by_entry)
    return treatment, time


def draw_until_entry(
    draw: Callable[[np.ndarray, np.ndarray], np.ndarray], entry: np.ndarray, *, selected: bool
) -> None:
    """Draw each person afresh until they live to enter.

    `draw` takes some people's positions and the time from which each is at risk. It keeps what it
    draws, and returns their first event times. Unless `selected`, risk starts at entry.
    """
    waiting = np.arange(len(entry))
    for attempt in range(_MOST_ROUNDS):
        # Whoever almost never survives to entry is at last followed from there regardless.
        start = entry[waiting]
        if selected and attempt < _MOST_ROUNDS - 1:
            start = np.zeros(len(waiting))
        first_event = draw(waiting, start)
        waiting = waiting[(first_event <= entry[waiting]) & (entry[waiting] > 0)]
        if not len(waiting):
            break


def _first_event(
    parameters: Parameters,
    cause: Cause,
    theta: np.ndarray,
    people: People,
    start: np.ndarray,
    confounder: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw each person's time of one cause.

    Each spell gets a time of its own, and the first that falls within its spell counts. The last
    spell goes on for ever.
    """
    rows = people.by_spell()
    spells = people.spells
    person = np.arange(len(people)) if spells is None else spells.person
    risk, modified = parameters.risk(theta, rows, cause)
    frailty = risk + modified * rows.treatment + confounder[person]
    if spells is None:
        return _invert(parameters, cause, theta, rows, start, frailty, rng)
    start = np.where(spells.first, start[person], spells.start)
    time = _invert(parameters, cause, theta, rows, start, frailty, rng)
    time[(time > spells.stop) & ~spells.last] = np.inf
    return np.minimum.reduceat(time, np.flatnonzero(spells.first))


def _invert(
    parameters: Parameters,
    cause: Cause,
    theta: np.ndarray,
    people: People,
    start: np.ndarray,
    frailty: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """The time after `start` at which each cumulative hazard reaches an exponential draw."""
    layout = parameters.layout
    grid = parameters.grid
    time = np.full(len(people), np.inf)
    needed = rng.exponential(size=len(people))
    bounds = [-np.inf, *layout.effect_breaks, np.inf]
    log_mass = theta[parameters.baseline] + np.log(grid.width)
    own = parameters.own_term(theta, people.treatment, cause).T
    spans = grid.spans()[cause.strata.start : cause.strata.stop]
    for span, rows in zip(spans, rows_by_group(people.stratum, len(spans)), strict=True):
        edges = np.append(grid.left[span], grid.right[span][-1])
        shift = log_mass[span].max()
        total = np.append(0, np.cumsum(np.exp(log_mass[span] - shift)))
        remaining = needed[rows]
        found = time[rows]
        for period, effect in enumerate(own):
            relative = np.exp(np.clip(shift + frailty[rows] + effect[rows], -600, 600))
            opening = np.clip(start[rows], bounds[period], bounds[period + 1])
            begun = np.interp(opening, edges, total)
            ended = np.interp(bounds[period + 1], edges, total)
            goal = begun + remaining / relative
            hit = np.isinf(found) & (goal <= ended)
            found = np.where(hit, _time_of(grid, goal, edges, total), found)
            remaining = remaining - (ended - begun) * relative
        time[rows] = found
    return time


def _time_of(grid: Grid, goal: np.ndarray, edges: np.ndarray, total: np.ndarray) -> np.ndarray:
    """The time at which the cumulative baseline, `total` at the `edges`, reaches `goal`."""
    if grid.jumps:
        return edges[np.clip(np.searchsorted(total, goal), 1, len(edges) - 1)]
    return np.interp(goal, total, edges)


def product_limit(
    entry: np.ndarray, time: np.ndarray, ended: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The Kaplan–Meier curve: the distinct times, and the survival just after each."""
    times, which = np.unique(time, return_inverse=True)
    at_risk = np.cumsum(np.bincount(which, weight)[::-1])[::-1]
    late = entry > 0
    arrivals = np.bincount(
        np.searchsorted(times, entry[late], "right"), weight[late], len(times) + 1
    )
    at_risk -= np.cumsum(arrivals[::-1])[::-1][1:]
    hazard = np.bincount(which, weight * ended) / np.maximum(at_risk, 1e-300)
    return times, np.cumprod(1 - np.minimum(hazard, 1))


def draw_censoring(layout: Layout, people: People, rng: np.random.Generator) -> np.ndarray:
    """When each person's follow-up would have ended.

    The censored keep their own time. For the rest it is later than their event, and is drawn from
    the Kaplan–Meier curve of censoring in their stratum. Nobody is followed past its last time.
    """
    result = people.time.copy()
    failed = people.failed
    for rows in rows_by_group(people.stratum, len(layout.strata)):
        seen = people.upper[rows]
        times, staying = product_limit(people.entry[rows], seen, ~failed[rows], people.weight[rows])
        # An event tied with censoring came first, so the curve is read just before it.
        at_event = np.append(1.0, staying)[np.searchsorted(times, seen)]
        reached = at_event * rng.uniform(size=len(seen))
        drawn = times[np.minimum(np.searchsorted(-staying, -reached), len(times) - 1)]
        result[rows] = np.where(failed[rows], np.maximum(drawn, seen), seen)
    return result


def draw_outcomes(
    design: Design,
    parameters: Parameters,
    natural: np.ndarray,
    rng: np.random.Generator,
    known_u: np.ndarray | None = None,
) -> dict[str, np.ndarray]:
    """The `observed` columns of a replicated study, censored as the real one was.

    Its `event_time` is not censored, and is infinite past the end of the baseline.
    """
    layout = design.layout
    treatment, times = draw_failures(parameters, design.people, natural, rng, known_u)
    censoring = draw_censoring(layout, design.people, rng)
    failure = times.min(axis=0)
    cause = times.argmin(axis=0)
    illness = None
    if layout.has_illness:
        ill = (times[ILLNESS] <= censoring) & (times[ILLNESS] < times[DEATH])
        cause = np.where(ill, DEATH_AFTER_ILLNESS, DEATH)
        illness = np.where(ill, times[ILLNESS], np.inf)
        failure = np.choose(cause, times)
    time = np.minimum(failure, censoring)
    event = (failure <= censoring).astype(float)
    drawn: dict[str, Any] = {"time": time, "upper": time, "event": event, "treatment": treatment}
    drawn |= {"cause": cause if layout.causes else None, "illness": illness}
    return observed(replace(design.people, **drawn)) | {"event_time": failure}


def observed(people: People) -> dict[str, np.ndarray]:
    """The columns `time`, `event` and `treatment`, with an event in an interval at its middle.

    With several causes there is also the `cause`, counted from 1, or 0 for none. For illness and
    death there are `illness` and `illness_time`.
    """
    time = (people.time + people.upper) / 2
    columns = {"time": time, "event": people.failed.astype(float), "treatment": people.treatment}
    if people.illness is not None:
        columns["illness"] = np.isfinite(people.illness).astype(float)
        columns["illness_time"] = np.minimum(people.illness, time)
    elif people.cause is not None:
        columns["cause"] = people.outcome_code.astype(float)
    return columns
