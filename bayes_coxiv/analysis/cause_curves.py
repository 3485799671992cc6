"""The chance of each state over time under two doses, within one stratum, for several causes."""

import math
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from bayes_coxiv.analysis.curves import Timeline
from bayes_coxiv.data.array_ops import NUMPY
from bayes_coxiv.data.people import DEATH, DEATH_AFTER_ILLNESS, People
from bayes_coxiv.hazard.parameters import Parameters
from bayes_coxiv.instrument.sampling import evenly
from bayes_coxiv.likelihood.general.states import EVENTS, ILL, WELL, follow

_STEPS = 30
_MOST_PEOPLE, _FEW_PEOPLE = 10_000, 64
_BATCH_CELLS = 1_000_000
_hermite = cache(np.polynomial.hermite_e.hermegauss)
_legendre = cache(np.polynomial.legendre.leggauss)


class CauseCohort:
    """As `Cohort`. The kinds of curve are SURVIVAL, AREA, each incidence, and any well and ill.

    Everyone is followed at the central parameters. How the curves move away from there is taken
    from a few people who stand for all, since that is needed hundreds of times.
    """

    def __init__(
        self,
        where: Parameters,
        people: People,
        times: np.ndarray,
        centre: np.ndarray,
        doses: tuple[float, float],
        treated: bool,
        apart: bool,
    ) -> None:
        self.where, self._doses, self._treated = where, doses, treated
        self._kept = len(people) if apart else 1
        strata = [cause.strata[people.stratum[0]] for cause in where.causes]
        marks = _marks(where, strata, times, centre)
        self.lines = [Timeline(where, stratum, times, centre, marks) for stratum in strata]
        self.timeline = self.lines[0]
        self.reached = np.repeat(self.timeline.reached, self._kept)
        load = np.abs(np.tanh(centre[where.rhos]) * np.exp(centre[where.sigmas])).max()
        self._count = math.ceil(6 + 6 * min(load, 3) ** 2)
        risk = sum(where.risk(centre, people, cause)[0] for cause in where.causes)
        share, order = people.weight.sum(), np.argsort(risk)
        count = len(people) if apart else math.ceil(_FEW_PEOPLE * share**0.5)
        self._few = few = _standing_for(people, order, count)
        self._correction: np.ndarray | float = 0.0
        if few is not people:
            many = _standing_for(people, order, math.ceil(_MOST_PEOPLE * share**0.5))
            rises = self._rises(centre)
            self._correction = self._at(many, centre, rises) - self._at(few, centre, rises)

    def _rises(self, theta: np.ndarray) -> np.ndarray:
        return np.concatenate([line.rises(theta[None]) for line in self.lines])

    def curves(self, theta: np.ndarray) -> np.ndarray:
        """(draws, dose, kind, time), weighted by the stratum's share."""
        return np.array([self._at(self._few, t, self._rises(t)) for t in theta]) + self._correction

    def _nodes(self, people: People, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values of V, and (people, nodes) of their weights."""
        if not self._treated:
            v, weight = _hermite(self._count)
        else:
            edge = self.where.layout.family.edge(1.0, self.where.index(theta, people), 1.0, NUMPY)
            low, (nodes, weight) = np.maximum(edge, -5)[:, None], _legendre(self._count + 8)
            v = low + (nodes + 1) / 2 * (np.hypot(np.maximum(low, 0), 5) - low)
            weight = weight * np.exp((np.maximum(low, 0) ** 2 - v**2) / 2)
        return v, people.weight[:, None] * weight / weight.sum(axis=-1, keepdims=True)

    def _at(self, people: People, theta: np.ndarray, rises: np.ndarray) -> np.ndarray:
        where, line, given = self.where, self.timeline, self.where.confounding(theta)
        (v, mass), illness = self._nodes(people, theta), where.layout.has_illness
        doses = np.array(self._doses)
        ratios = np.exp([where.own_term(theta, doses, c)[:, line.period] for c in where.causes])
        steps = np.repeat((ratios * rises[:, None]).transpose(1, 0, 2)[:, None], self._kept, axis=0)
        frailty = np.empty((2, *mass.shape, len(rises)))
        for k, cause in enumerate(where.causes):
            risk, modified = where.risk(theta, people, cause)
            total = (risk + modified * doses[:, None])[..., None] + given.sigma[k] * given.rho[
                k
            ] * v
            frailty[..., k] = np.exp(np.minimum(total, 300))
        lives = frailty.reshape(len(steps), -1, len(rises), 1)
        masses = np.tile(mass.reshape(self._kept, -1), (2, 1))
        variances, size = given.sigma**2 * (1 - given.rho**2), max(_BATCH_CELLS // steps.size, 1)
        states = np.sum(
            [
                follow(
                    np.ascontiguousarray(lives[:, at] * steps),
                    masses[:, at].copy(),
                    variances,
                    illness,
                    False,
                )
                for at in (slice(start, start + size) for start in range(0, masses.shape[1], size))
            ],
            axis=0,
        )
        alive = np.maximum(states[:, WELL] + states[:, ILL], 1e-300)
        fall = np.maximum(-np.diff(np.log(alive)), 1e-300)
        if line.jumps:
            fatal = [DEATH, DEATH_AFTER_ILLNESS] if illness else slice(None)
            flows = np.diff(states[:, EVENTS:])[:, fatal] + 1e-300
            heights = np.array([each.height for each in self.lines])[fatal]
            mean = np.exp(-fall * np.sum(flows * heights, axis=1) / flows.sum(axis=1))
        else:
            mean = -np.expm1(-fall) / fall
        area = np.pad(np.cumsum(alive[:, :-1] * mean * line.duration, axis=1), ((0, 0), (1, 0)))
        kinds = [alive[:, None], area[:, None], states[:, EVENTS:], states[:, : 2 * illness]]
        curves = np.concatenate(kinds, axis=1)[..., line.reached]
        by_person = np.moveaxis(curves.reshape(2, self._kept, *curves.shape[1:]), 1, -1)
        return by_person.reshape(2, curves.shape[1], -1)

    def slopes(self, theta: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """Differences of `curves`: in the core, and for each line in the log rise of each piece."""
        where, rises, step = self.where, self._rises(theta), 1e-5
        here = self._at(self._few, theta, rises)
        by_core = np.zeros((where.core.stop, *here.shape))
        for k in (
            *range((where.alpha if self._treated else where.beta).stop),
            *where.rhos,
            *where.sigmas,
        ):
            change = step / np.abs(where.centring[:, k]).max()
            moved = theta + change * (np.arange(len(theta)) == k)
            by_core[k] = (self._at(self._few, moved, rises) - here) / change
        by_rise = np.zeros((*rises.shape, *here.shape))
        for k, line in enumerate(self.lines):
            # The pieces of one interval move together, so the first can stand for all.
            for first in np.unique(line.interval, return_index=True)[1]:
                moved = rises.copy()
                moved[k] *= 1 + step * (line.interval == line.interval[first])
                by_rise[k, first] = (self._at(self._few, theta, moved) - here) / step
        return by_core, list(by_rise)


def _marks(
    where: Parameters, strata: list[int], times: np.ndarray, theta: np.ndarray
) -> np.ndarray:
    """Times close enough that the causes' hazards keep their proportions between them."""
    grid, hazard = where.grid, np.exp(theta[where.baseline]) * where.grid.width
    edges = np.unique(np.concatenate([grid.edges[stratum] for stratum in strata]))
    fine = np.union1d(edges[edges < times.max()], times.max())
    total = sum(
        np.interp(fine, grid.edges[s], np.append(0, np.cumsum(hazard[grid.spans()[s]])))
        for s in strata
    )
    pace = np.log(0.1 + total + 1e-9 * np.arange(len(fine)))
    marks = np.interp(np.linspace(pace[0], pace[-1], _STEPS), pace, fine)
    return np.union1d(marks, fine[:: -(-len(fine) // _STEPS) if grid.jumps else 1])


def _standing_for(people: People, order: np.ndarray, count: int) -> People:
    """At most about `count` of them, moved so that their covariates have everyone's means."""
    if len(people) <= count:
        return people
    rows, weight = evenly(order, people.weight[order], count)
    some = replace(people.take(rows), weight=weight)
    moved: dict[str, Any] = {}
    for name in ("covariates", "modifiers"):
        gap = getattr(people, name) @ people.weight - getattr(some, name) @ weight
        moved[name] = getattr(some, name) + gap[:, None] / weight.sum()
    return replace(some, **moved)
