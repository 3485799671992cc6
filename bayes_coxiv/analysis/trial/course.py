"""Who is at risk, and who has each event, step by step, once U is averaged out."""

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

_LOG_HAZARDS = np.arange(-25, 25, 0.0625)
_TINY = 1e-300
_hermite = cache(np.polynomial.hermite_e.hermegauss)


class Frailty(NamedTuple):
    """Each cause's U is `shared` × V plus a normal part of its own, whose SD is `own`."""

    shared: np.ndarray
    own: np.ndarray


class Course(NamedTuple):
    """Chances, for a person under a dose."""

    entering: np.ndarray
    """(people, doses): of having no event before entry."""
    at_risk: np.ndarray
    """(causes, people, doses, steps): of being at risk, on average over the step."""
    events: np.ndarray
    """(causes, people, doses, steps): of having the event in the step."""


def course_of(rises: np.ndarray, frailty: Frailty, *, illness: bool) -> Course:
    """Follow people whose hazards at U = 0 add up to `rises` over each step.

    `rises` is (causes, people, doses, 1 + steps). Its first step is the time before entry.
    """
    if len(rises) == 1:
        return _one_cause(rises[0], float(np.hypot(frailty.shared[0], frailty.own[0])))
    return _several_causes(rises, frailty, illness)


@lru_cache(maxsize=4)
def _shortfall(sigma: float) -> np.ndarray:
    """The table of log(−log E exp(−H e^U)) − log H, at `_LOG_HAZARDS`. It is nearly straight."""
    u = np.arange(-7, 6 + sigma, 0.5 / max(sigma, 1))
    weight = np.exp(-(u**2) / 2)
    weight /= weight.sum()
    hazards = np.outer(np.exp(_LOG_HAZARDS), np.exp(sigma * u))
    dead = -np.expm1(-hazards) @ weight
    marginal = -np.log1p(-np.minimum(dead, 0.5))
    late = dead > 0.5
    marginal[late] = -np.log(np.exp(-np.minimum(hazards[late], 600)) @ weight)
    return np.log(marginal) - _LOG_HAZARDS


def _one_cause(rises: np.ndarray, sigma: float) -> Course:
    total = np.cumsum(rises, axis=-1) + _TINY
    marginal = total * np.exp(np.interp(np.log(total), _LOG_HAZARDS, _shortfall(sigma)))
    alive = np.exp(-np.minimum(marginal, 600))
    fall = np.maximum(np.diff(marginal), _TINY)
    leaving = -np.expm1(-fall)
    at_risk = alive[..., :-1] * (leaving / fall)
    return Course(alive[..., 0], at_risk[None], (alive[..., :-1] * leaving)[None])


def _several_causes(rises: np.ndarray, frailty: Frailty, illness: bool) -> Course:
    # Imported here, so that a study of one cause never waits for it to be compiled.
    from bayes_coxiv.likelihood.general.states import EVENTS, ILL, WELL, follow

    causes, people, doses, steps = rises.shape
    v, mass = _hermite(int(np.ceil(4 + 6 * min(np.abs(frailty.shared).max(), 3) ** 2)))
    by_group = np.moveaxis(rises, 0, 2).reshape(-1, 1, causes, steps)
    lives = np.ascontiguousarray(by_group * np.exp(np.outer(v, frailty.shared))[..., None])
    masses = np.tile(mass / mass.sum(), (len(lives), 1))
    states = follow(lives, masses, frailty.own**2, illness, True)
    states = np.moveaxis(states, 1, 0).reshape(-1, people, doses, steps + 1)[..., 1:]
    well = np.maximum(states[WELL], _TINY)
    fall = np.maximum(-np.diff(np.log(well)), _TINY)
    at_risk = np.repeat([well[..., :-1] * (-np.expm1(-fall) / fall)], causes, axis=0)
    if illness:
        at_risk[-1] = (states[ILL, ..., :-1] + states[ILL, ..., 1:]) / 2
    return Course(well[..., 0], at_risk, np.maximum(np.diff(states[EVENTS:]), 0))
