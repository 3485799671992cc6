"""Draw new treatments, times and censoring from the model, for the same covariates."""

import numpy as np

from bayes_coxiv.data.design import Design, Layout, People
from bayes_coxiv.data.intervals import Grid, rows_by_group
from bayes_coxiv.likelihood.integrand import draw_latent
from bayes_coxiv.likelihood.parameters import Parameters

_MOST_ROUNDS = 300


def draw_failures(
    where: Parameters, people: People, natural: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """A treatment and an uncensored time for each person, given that they survive to entry."""
    theta, beta = where.from_natural(natural), natural[where.beta]
    index, (rho, sigma, tau) = where.index(theta, people), where.confounding(theta)
    risk = beta[where.covariates] @ people.covariates
    modified = beta[where.modifiers] @ people.modifiers
    treatment, time = np.empty(len(people)), np.empty(len(people))
    waiting = np.arange(len(people))
    for attempt in range(_MOST_ROUNDS):
        v, confounder = draw_latent(rho, sigma, len(waiting), rng)
        dose = where.dose(index[waiting], v, tau)
        frailty = risk[waiting] + dose * modified[waiting] + confounder
        # Whoever almost never survives to entry is at last followed from there regardless.
        start = people.entry[waiting] * (attempt == _MOST_ROUNDS - 1)
        treatment[waiting] = dose
        time[waiting] = _invert(where, natural, people.stratum[waiting], start, dose, frailty, rng)
        waiting = waiting[(time[waiting] <= people.entry[waiting]) & (people.entry[waiting] > 0)]
        if not len(waiting):
            break
    return treatment, time


def _invert(
    where: Parameters,
    natural: np.ndarray,
    stratum: np.ndarray,
    start: np.ndarray,
    dose: np.ndarray,
    frailty: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """The time after `start` at which each cumulative hazard reaches an exponential draw."""
    grid, time = where.grid, np.full(len(dose), np.inf)
    needed, bounds = rng.exponential(size=len(dose)), [-np.inf, *where.layout.effect_breaks, np.inf]
    log_mass = natural[where.baseline] + np.log(grid.width)
    for span, rows in zip(grid.spans(), rows_by_group(stratum, len(grid.edges)), strict=True):
        edges, shift = np.append(grid.left[span], grid.right[span][-1]), log_mass[span].max()
        total = np.append(0, np.cumsum(np.exp(log_mass[span] - shift)))
        left, found = needed[rows], time[rows]
        for period, effect in enumerate(natural[where.effect]):
            relative = np.exp(np.clip(shift + frailty[rows] + effect * dose[rows], -600, 600))
            opening = np.clip(start[rows], bounds[period], bounds[period + 1])
            begun, ended = (np.interp(end, edges, total) for end in (opening, bounds[period + 1]))
            goal = begun + left / relative
            hit = np.isinf(found) & (goal <= ended)
            found = np.where(hit, _time_of(grid, goal, edges, total), found)
            left = left - (ended - begun) * relative
        time[rows] = found
    return time


def _time_of(grid: Grid, goal: np.ndarray, edges: np.ndarray, total: np.ndarray) -> np.ndarray:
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
    result, failed = people.time.copy(), people.failed
    for rows in rows_by_group(people.stratum, len(layout.strata)):
        seen = people.upper[rows]
        times, staying = product_limit(people.entry[rows], seen, ~failed[rows], people.weight[rows])
        # An event tied with censoring came first, so the curve is read just before it.
        reached = np.append(1.0, staying)[np.searchsorted(times, seen)] * rng.uniform(
            size=len(seen)
        )
        drawn = times[np.minimum(np.searchsorted(-staying, -reached), len(times) - 1)]
        result[rows] = np.where(failed[rows], np.maximum(drawn, seen), seen)
    return result


def draw_outcomes(
    design: Design, where: Parameters, natural: np.ndarray, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """`time`, `event` and `treatment` of a replicated study, censored as the real one was."""
    treatment, failure = draw_failures(where, design.people, natural, rng)
    censoring = draw_censoring(design.layout, design.people, rng)
    event = (failure <= censoring).astype(float)
    return {"time": np.minimum(failure, censoring), "event": event, "treatment": treatment}
