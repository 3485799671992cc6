"""The chance of each state over time under two doses, within one stratum, for several causes."""

import math
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from bayes_coxiv.analysis.effects.curves import Timeline
from bayes_coxiv.design.people import DEATH, DEATH_AFTER_ILLNESS, People
from bayes_coxiv.families.array_ops import NUMPY
from bayes_coxiv.instrument.sampling import evenly
from bayes_coxiv.likelihood.general.states import EVENTS, ILL, WELL, follow
from bayes_coxiv.model.parameters import Parameters

_STEPS = 30
_MOST_PEOPLE = 10_000
_FEW_PEOPLE = 64
_BATCH_CELLS = 1_000_000
_hermite = cache(np.polynomial.hermite_e.hermegauss)
_legendre = cache(np.polynomial.legendre.leggauss)


class CauseCohort:
    """The people of one stratum, each given the two doses in turn, in a model of several causes.

    It has the methods of `Cohort`. The kinds of curve are SURVIVAL, AREA, each cause's incidence,
    and in an illness-death model the chances of being well and of being ill.

    Everyone is followed at the central parameters. How the curves move away from there is taken
    from a few people who stand for all, since that is needed hundreds of times. Where each
    of many people has curves of their own, it is taken from half as many nodes for V instead.
    """

    def __init__(
        self,
        parameters: Parameters,
        people: People,
        times: np.ndarray,
        centre: np.ndarray,
        doses: tuple[float, float],
        treated: bool,
        apart: bool,
    ) -> None:
        self.parameters = parameters
        self._doses = doses
        self._treated = treated
        self._separate_curves = len(people) if apart else 1
        strata = [cause.strata[people.stratum[0]] for cause in parameters.causes]
        marks = _marks(parameters, strata, times, centre)
        self.lines = [Timeline(parameters, stratum, times, centre, marks) for stratum in strata]
        self.timeline = self.lines[0]
        self.reached = np.repeat(self.timeline.reached, self._separate_curves)
        loading = np.abs(np.tanh(centre[parameters.rhos]) * np.exp(centre[parameters.sigmas])).max()
        self._node_count = math.ceil(6 + 6 * min(loading, 3) ** 2)
        risk = sum(parameters.risk(centre, people, cause)[0] for cause in parameters.causes)
        share = people.weight.sum()
        order = np.argsort(risk)
        count = len(people) if apart else math.ceil(_FEW_PEOPLE * share**0.5)
        few = _standing_for(people, order, count)
        self._few = few
        fewer_nodes = apart and len(people) > _FEW_PEOPLE
        rises = self._rises(centre)
        most = len(people) if apart else math.ceil(_MOST_PEOPLE * share**0.5)
        of_many = self._curves_of(_standing_for(people, order, most), centre, rises)
        self._centre = centre
        self._few_at_centre = of_many
        if fewer_nodes:
            self._node_count = math.ceil(self._node_count / 2)
        if fewer_nodes or few is not people:
            self._few_at_centre = self._curves_of(few, centre, rises)
        self._correction = of_many - self._few_at_centre

    def _rises(self, theta: np.ndarray) -> np.ndarray:
        """The rise of each cause's cumulative baseline over each piece, as (causes, pieces)."""
        return np.concatenate([line.rises(theta[None]) for line in self.lines])

    def curves(self, theta: np.ndarray) -> np.ndarray:
        """The curves as (draws, dose, kind, time), weighted by the stratum's share."""
        return np.array([self._curves_of_few(one) for one in theta]) + self._correction

    def _curves_of_few(self, theta: np.ndarray) -> np.ndarray:
        if np.array_equal(theta, self._centre):
            return self._few_at_centre
        return self._curves_of(self._few, theta, self._rises(theta))

    def _nodes(self, people: People, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Quadrature nodes for V, and their weights as (people, nodes).

        In everyone V is standard normal, and the rule is Gauss–Hermite. Among the treated it
        is normal above each person's threshold, and the rule is Gauss–Legendre.
        """
        if not self._treated:
            v, weight = _hermite(self._node_count)
        else:
            edge = self.parameters.layout.family.edge(
                1.0, self.parameters.index(theta, people), 1.0, NUMPY
            )
            low = np.maximum(edge, -5)[:, None]
            nodes, weight = _legendre(self._node_count + 8)
            mode = np.maximum(low, 0)
            high = np.hypot(mode, 5)
            v = low + (nodes + 1) / 2 * (high - low)
            weight = weight * np.exp((mode**2 - v**2) / 2)
        return v, people.weight[:, None] * weight / weight.sum(axis=-1, keepdims=True)

    def _states(self, people: People, theta: np.ndarray, rises: np.ndarray) -> np.ndarray:
        """The chance of each state and event, as (doses × separate curves, state, pieces + 1).

        Given V, a cause's U is normal with mean ρσV and variance σ²(1 − ρ²), and the causes are
        independent. The mean goes into the hazard here, and `follow` averages over the rest.
        """
        parameters = self.parameters
        causes = parameters.causes
        confounding = parameters.confounding(theta)
        v, mass = self._nodes(people, theta)
        doses = np.array(self._doses)
        period = self.timeline.period
        ratios = np.exp([parameters.own_term(theta, doses, cause)[:, period] for cause in causes])
        by_dose = (ratios * rises[:, None]).transpose(1, 0, 2)
        steps = np.repeat(by_dose[:, None], self._separate_curves, axis=0)
        frailty = np.empty((2, *mass.shape, len(causes)))
        for k, cause in enumerate(causes):
            risk, modified = parameters.risk(theta, people, cause)
            predictor = risk + modified * doses[:, None]
            mean_of_u = confounding.sigma[k] * confounding.rho[k] * v
            frailty[..., k] = np.exp(np.minimum(predictor[..., None] + mean_of_u, 300))
        frailty = frailty.reshape(len(steps), -1, len(causes), 1)
        masses = np.tile(mass.reshape(self._separate_curves, -1), (2, 1))
        variances = confounding.sigma**2 * (1 - confounding.rho**2)
        illness = parameters.layout.has_illness
        size = max(_BATCH_CELLS // steps.size, 1)
        by_batch = []
        for start in range(0, masses.shape[1], size):
            batch = slice(start, start + size)
            hazards = np.ascontiguousarray(frailty[:, batch] * steps)
            by_batch.append(follow(hazards, masses[:, batch].copy(), variances, illness, False))
        return sum(by_batch[1:], by_batch[0])

    def _area(self, states: np.ndarray, alive: np.ndarray) -> np.ndarray:
        """The area under the survival curve, up to each time.

        If log survival falls steadily by f over a piece, the mean survival there is (1 − e^−f) / f
        of that at its start. With Breslow's jumps it is e^(−f h), where h is the mean `height` of
        the fatal causes, weighted by their events.
        """
        fall = np.maximum(-np.diff(np.log(alive)), 1e-300)
        if self.timeline.jumps:
            illness = self.parameters.layout.has_illness
            fatal = [DEATH, DEATH_AFTER_ILLNESS] if illness else slice(None)
            deaths = np.diff(states[:, EVENTS:])[:, fatal] + 1e-300
            heights = np.array([line.height for line in self.lines])[fatal]
            mean = np.exp(-fall * np.sum(deaths * heights, axis=1) / deaths.sum(axis=1))
        else:
            mean = -np.expm1(-fall) / fall
        by_piece = alive[:, :-1] * mean * self.timeline.duration
        return by_piece @ (np.arange(by_piece.shape[1])[:, None] < self.timeline.reached)

    def _curves_of(self, people: People, theta: np.ndarray, rises: np.ndarray) -> np.ndarray:
        """The curves of these people at one θ, as (dose, kind, time)."""
        states = self._states(people, theta, rises)
        alive = np.maximum(states[:, WELL] + states[:, ILL], 1e-300)
        area = self._area(states, alive)
        reached = self.timeline.reached
        states = states[..., reached]
        kinds = [alive[:, None, reached], area[:, None], states[:, EVENTS:]]
        if self.parameters.layout.has_illness:
            kinds.append(states[:, [WELL, ILL]])
        curves = np.concatenate(kinds, axis=1)
        by_person = curves.reshape(2, self._separate_curves, *curves.shape[1:])
        return np.moveaxis(by_person, 1, -1).reshape(2, curves.shape[1], -1)

    def slopes(self, theta: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """Forward differences of `curves`: in the `free` core, and in each cause's log rises."""
        parameters = self.parameters
        rises = self._rises(theta)
        step = 1e-5
        here = self._curves_of_few(theta)
        by_rise = np.zeros((*rises.shape, *here.shape))
        for k, line in enumerate(self.lines):
            # The pieces of one interval move together, so the first can stand for all.
            for first in np.unique(line.interval, return_index=True)[1]:
                moved = rises.copy()
                moved[k, line.interval == line.interval[first]] *= 1 + step
                by_rise[k, first] = (self._curves_of(self._few, theta, moved) - here) / step

        by_core = np.zeros((parameters.core.stop, *here.shape))
        coefficients = range(parameters.alpha.stop if self._treated else parameters.beta.stop)
        each_alone = self._separate_curves == len(self._few)
        if each_alone and not self._treated and not parameters.layout.effect_breaks:
            by_core[parameters.beta] = self._in_coefficients(theta, by_rise.sum(axis=1))
            coefficients = range(0)
        for k in (*coefficients, *parameters.rhos, *parameters.sigmas):
            if free[k]:
                change = step / np.abs(parameters.centring[:, k]).max()
                moved = theta.copy()
                moved[k] += change
                by_core[k] = (self._curves_of_few(moved) - here) / change
        return by_core, list(by_rise)

    def _in_coefficients(self, theta: np.ndarray, by_cause: np.ndarray) -> np.ndarray:
        """The slopes of separate curves in β, from those in the whole of each cause's log hazard.

        A coefficient moves a person's log hazard by its column, and by as much at every time.
        """
        parameters = self.parameters
        doses = np.array(self._doses)

        def log_hazards(values: np.ndarray) -> np.ndarray:
            """(causes, doses, people), less the baseline."""
            found = []
            for cause in parameters.causes:
                risk, modified = parameters.risk(values, self._few, cause)
                own = parameters.own_term(values, doses, cause)
                found.append(risk + modified * doses[:, None] + own)
            return np.array(found)

        here = log_hazards(theta)
        by_person = by_cause.reshape(*by_cause.shape[:3], -1, len(self._few))
        slopes = []
        for unit in np.eye(parameters.beta.stop, len(theta)):
            columns = log_hazards(theta + unit) - here
            slopes.append(np.einsum("cdn,cdktn->dktn", columns, by_person))
        return np.reshape(slopes, (len(slopes), *by_cause.shape[1:]))


def _marks(
    parameters: Parameters, strata: list[int], times: np.ndarray, theta: np.ndarray
) -> np.ndarray:
    """Times close enough that the causes' hazards keep their proportions between them."""
    grid = parameters.grid
    rises = np.exp(theta[parameters.baseline]) * grid.width
    edges = np.unique(np.concatenate([grid.edges[stratum] for stratum in strata]))
    cuts = np.union1d(edges[edges < times.max()], times.max())
    total = np.zeros(len(cuts))
    for stratum in strata:
        cumulative = np.append(0, np.cumsum(rises[grid.spans()[stratum]]))
        total += np.interp(cuts, grid.edges[stratum], cumulative)
    # The marks are even in the log of the total hazard. The last term keeps that increasing.
    pace = np.log(0.1 + total + 1e-9 * np.arange(len(cuts)))
    marks = np.interp(np.linspace(pace[0], pace[-1], _STEPS), pace, cuts)
    stride = math.ceil(len(cuts) / _STEPS) if grid.jumps else 1
    return np.union1d(marks, cuts[::stride])


def _standing_for(people: People, order: np.ndarray, count: int) -> People:
    """About `count` people who stand for all, with covariates shifted to have everyone's means."""
    if len(people) <= count:
        return people
    rows, weight = evenly(order, people.weight[order], count)
    some = replace(people.take(rows), weight=weight)
    moved: dict[str, Any] = {}
    for name in ("covariates", "modifiers"):
        gap = getattr(people, name) @ people.weight - getattr(some, name) @ weight
        moved[name] = getattr(some, name) + gap[:, None] / weight.sum()
    return replace(some, **moved)
