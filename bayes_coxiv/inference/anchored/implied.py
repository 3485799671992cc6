"""The effect per unit of treatment that a fit implies for the instrument's own outcomes."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from bayes_coxiv._threads import by_chunk
from bayes_coxiv.design.people import People
from bayes_coxiv.families.array_ops import NUMPY
from bayes_coxiv.families.copulas import COPULAS, log_normal
from bayes_coxiv.families.treatments import FAR, Place
from bayes_coxiv.instrument.evidence import Evidence
from bayes_coxiv.model.integrand import log_place, log_treatment_factor
from bayes_coxiv.model.parameters import Cause, Confounding, Parameters
from bayes_coxiv.model.predictors import at_knots

_REACH = 5.5
"""Integrals over a standard normal variable end this far from 0."""
_LEAST_SHIFT = 1e-4
_PEOPLE_AT_ONCE = 200


class _Means(NamedTuple):
    """What the model expects of some people, at one value of the instrument each."""

    at_risk: np.ndarray
    """(causes, people, durations): the chance of being still at risk."""
    events: np.ndarray
    """(causes, people, durations): the chance of having had the event."""
    doses: np.ndarray
    """(people, nodes): values of the treatment."""
    chances: np.ndarray
    """(people, nodes): the chance of each of those values."""


def implied_ratios(evidence: Evidence, parameters: Parameters, theta: np.ndarray) -> np.ndarray:
    """The κ of `evidence.equations` that θ implies."""
    return evidence.over_all_stages(implied_by_stage(evidence, parameters, theta))


def implied_by_stage(evidence: Evidence, parameters: Parameters, theta: np.ndarray) -> np.ndarray:
    """The κ of `evidence.by_stage` that θ implies.

    Where the evidence allows for direct effects, it does so as at one θ. What they add differs a
    little at any other, and that remainder is counted in κ.
    """
    ratios = _of_the_treatment(evidence, parameters, theta)
    if evidence.direct_totals is None:
        return ratios
    remainder = direct_totals(evidence, parameters, theta) - evidence.direct_totals
    uptake = evidence.by_stage.uptake
    doses = uptake.shape[1]
    # The uptake's own variance keeps a weak instrument from magnifying it.
    noise = np.einsum("jljm->lm", evidence.by_stage.covariance[:, -doses:, :, -doses:])
    return ratios + np.linalg.lstsq(uptake.T @ uptake + noise, uptake.T @ remainder)[0].T


def direct_totals(evidence: Evidence, parameters: Parameters, theta: np.ndarray) -> np.ndarray:
    """What the instruments' direct effects add to the outcomes of `evidence.by_stage`, at θ."""
    responses = direct_responses(evidence, parameters, theta)
    effects = parameters.direct_effects(theta)
    return np.einsum("jmk,com,ck->jo", evidence.loadings, responses, effects)


def direct_responses(evidence: Evidence, parameters: Parameters, theta: np.ndarray) -> np.ndarray:
    """(causes, outcomes by stage, multipliers): the slope of E[Y] in each cause's log hazard.

    It is averaged over people as κ is, each at their own instruments.
    """
    people = evidence.people
    index = parameters.index(theta, people)
    baselines = _baselines(evidence, parameters, theta)
    integrate = _integrator(parameters)
    own = integrate(parameters, theta, people, index, baselines)
    instruments = evidence.share * evidence.pull * evidence.multipliers
    products = instruments @ evidence.multipliers.T
    responses = []
    for k in range(len(baselines)):
        lowered = baselines.copy()
        lowered[k] = baselines[k] * math.exp(-_LEAST_SHIFT)
        other = integrate(parameters, theta, people, index, lowered)
        slopes = _change_in_outcomes(evidence, own, other) / _LEAST_SHIFT
        responses.append(np.linalg.lstsq(products, instruments @ slopes.T)[0].T)
    return np.array(responses)


def _of_the_treatment(evidence: Evidence, parameters: Parameters, theta: np.ndarray) -> np.ndarray:
    """The κ of the instrument's path through the treatment.

    For one effect, κ = cov(z̃, E[Y | z, x]) / cov(z̃, E[W | z, x]), among those who enter. With
    interactions it is the same with matrices, as in two-stage least squares. A level's κ is that
    of a treatment which has this level's effect at every level above the lowest.
    """
    if not evidence.by_level:
        outcomes, uptake = _moved_by_instrument(evidence, parameters, theta, np.asarray)
        instruments = evidence.share * evidence.multipliers
        first_stage = (instruments * uptake) @ evidence.multipliers.T
        return np.linalg.lstsq(first_stage, instruments @ outcomes.T)[0].T
    lowest, *levels = parameters.layout.doses
    ratios = []
    for k in range(len(levels)):
        alike = theta.copy()
        for cause in parameters.causes:
            alike[cause.effect] = np.repeat(theta[cause.effect][k :: len(levels)], len(levels))
        outcomes, uptake = _moved_by_instrument(
            evidence, parameters, alike, lambda dose: dose > lowest
        )
        ratios.append(outcomes @ evidence.share / (uptake @ evidence.share))
    return np.array(ratios).T


def implied_slopes(
    evidence: Evidence, parameters: Parameters, theta: np.ndarray, moves: np.ndarray, step: float
) -> tuple[np.ndarray, np.ndarray]:
    """`implied_by_stage`, and on a last axis its slope along each of the `moves` of θ."""
    ratios = implied_by_stage(evidence, parameters, theta)
    moved = [implied_by_stage(evidence, parameters, theta + step * move) for move in moves]
    return ratios, (np.stack(moved, axis=-1) - ratios[..., None]) / step


def _moved_by_instrument(
    evidence: Evidence,
    parameters: Parameters,
    theta: np.ndarray,
    column: Callable[[np.ndarray], np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """How far each person's instrument moves their outcomes, and a `column` of their dose.

    Each person is compared with themselves at an average instrument, so that the first is exactly
    0 with no effect, and the second is never 0 however weak the instrument.
    """
    people = evidence.people
    pull = evidence.pull
    index = parameters.index(theta, people)
    without_instruments = replace(people, instruments=np.zeros_like(people.instruments))
    moved = index - parameters.index(theta, without_instruments)
    centred = np.abs(evidence.share) * (pull - np.average(pull, weights=np.abs(evidence.share)))
    slope = centred @ moved / (centred @ pull)
    least_slope = _LEAST_SHIFT / np.abs(pull).max()
    shift = pull * math.copysign(max(abs(slope), least_slope), slope)
    baselines = _baselines(evidence, parameters, theta)
    integrate = _integrator(parameters)
    own = integrate(parameters, theta, people, index, baselines)
    average = integrate(parameters, theta, people, index - shift, baselines)
    uptake = np.sum(own.chances * column(own.doses), axis=1)
    uptake -= np.sum(average.chances * column(average.doses), axis=1)
    return _change_in_outcomes(evidence, own, average), uptake


def _change_in_outcomes(evidence: Evidence, own: _Means, other: _Means) -> np.ndarray:
    """(outcomes by stage, people): each one's E[Y] under `own`, less that under `other`."""
    outcomes = np.einsum("cpsnd,cnd->cpsn", evidence.at_risk, own.at_risk - other.at_risk)
    outcomes += np.einsum("cpsnd,cnd->cpsn", evidence.events, own.events - other.events)
    return outcomes.reshape(-1, len(evidence.people))


def _integrator(parameters: Parameters) -> Callable[..., _Means]:
    """The cheaper of the two ways to the model's means that suits this model."""
    layout = parameters.layout
    simple = layout.family.arms or (layout.family.linear and not layout.effect_breaks)
    if not layout.causes and (simple or not COPULAS[layout.copula].normal):
        return _over_u
    return _over_v


def _baselines(evidence: Evidence, parameters: Parameters, theta: np.ndarray) -> list[np.ndarray]:
    return [_baseline_by_period(parameters, theta, evidence, cause) for cause in parameters.causes]


def _baseline_by_period(
    parameters: Parameters, theta: np.ndarray, evidence: Evidence, cause: Cause
) -> np.ndarray:
    """(people, periods, durations): the cumulative baseline that falls within each period."""
    grid = parameters.grid
    people = evidence.people
    mass = np.exp(np.minimum(theta[parameters.baseline], 300)) * grid.width
    if evidence.followed is not None:
        mass *= _drift(parameters, theta, evidence.followed, cause)
    in_period = np.eye(len(parameters.layout.periods))[parameters.period]
    by_period = at_knots(grid, mass[:, None] * in_period)
    times = people.entry[:, None] + evidence.durations
    stratum = people.stratum + cause.strata.start
    interval, passed = grid.locate(times.ravel(), np.repeat(stratum, times.shape[1]))
    knot = grid.right_knot[interval]
    passed = np.where(times.ravel() > 0, passed, 0.0)[:, None]
    cumulative = (1 - passed) * by_period[knot - 1] + passed * by_period[knot]
    cumulative = cumulative.reshape(*times.shape, -1).transpose(0, 2, 1)
    if not parameters.layout.selected_by_entry:
        return cumulative - cumulative[..., :1]
    return cumulative


def _drift(parameters: Parameters, theta: np.ndarray, people: People, cause: Cause) -> np.ndarray:
    """In each interval, the mean hazard of those followed, over that with their first values."""
    totals = []
    for rows in (people.by_spell(), people):
        risk, modified = parameters.risk(theta, rows, cause)
        weight = rows.weight * np.exp(np.minimum(risk + modified * rows.treatment, 50))
        stratum = rows.stratum + cause.strata.start
        totals.append(parameters.grid.exposure(rows.entry, rows.time, stratum, weight))
    followed, at_first = totals
    exposed = at_first > 1e-9 * at_first.max()
    return np.divide(followed, at_first, out=np.ones(parameters.grid.size), where=exposed)


def _hazard_ratios(
    parameters: Parameters,
    theta: np.ndarray,
    people: People,
    cause: Cause,
    dose: np.ndarray,
    confounder: np.ndarray,
) -> np.ndarray:
    """(people, nodes, periods): the hazard over the baseline's, at each node's dose and U."""
    risk, modified = parameters.risk(theta, people, cause)
    in_any_period = risk[:, None] + modified[:, None] * dose + confounder
    log_ratio = in_any_period[..., None] + parameters.own_term(theta, dose, cause)
    return np.exp(np.minimum(log_ratio, 300))


def _over_v(
    parameters: Parameters, theta: np.ndarray, people: People, index: np.ndarray, baselines: list
) -> _Means:
    """The model's means by an integral over V, given which the causes are independent.

    Under a normal copula, each U given V is Normal(σρV, σ²(1 − ρ²)).
    """
    from bayes_coxiv.likelihood.general.states import EVENTS, ILL, WELL, follow

    given = parameters.confounding(theta)
    illness = parameters.layout.has_illness
    v, weight = _by_treatment(parameters, given, index)
    dose = parameters.dose(index[:, None], v, given)
    mass = weight * np.exp(log_normal(v))
    rises = []
    loadings = given.sigma * given.rho
    for cause, loading, baseline in zip(parameters.causes, loadings, baselines, strict=True):
        steps = np.diff(baseline, prepend=0)
        rises.append(_hazard_ratios(parameters, theta, people, cause, dose, loading * v) @ steps)
    variances = given.sigma**2 * (1 - given.rho**2)
    states = follow(np.stack(rises, axis=2), mass, variances, illness, True)[..., 1:]
    entered = states[:, WELL, :1, None] + 1e-300
    states = (states / entered).transpose(1, 0, 2)
    at_risk_in = [WELL, WELL, ILL] if illness else [WELL] * len(rises)
    chances = mass / (mass.sum(axis=1, keepdims=True) + 1e-300)
    return _Means(states[at_risk_in], states[EVENTS:], dose, chances)


def _by_treatment(
    parameters: Parameters, given: Confounding, index: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(people, nodes): values of V and their weights, in panels that end where the dose jumps."""
    family = parameters.layout.family
    steps = np.arange(max(len(family.levels) - 1, 1))
    jumps = [family.place(step, index, given.tau, given.widths, NUMPY).high for step in steps]
    ends = [np.full(len(index), -_REACH), *jumps, np.full(len(index), _REACH)]
    edges = np.clip(ends, -_REACH, _REACH).T[..., None]
    nodes, weights = _legendre()
    half = np.diff(edges, axis=1) / 2
    v = edges[:, :-1] + half * (1 + nodes)
    weight = half * weights
    return v.reshape(len(index), -1), weight.reshape(len(index), -1)


@cache
def _legendre() -> tuple[np.ndarray, np.ndarray]:
    return np.polynomial.legendre.leggauss(12)


def _over_u(
    parameters: Parameters, theta: np.ndarray, people: People, index: np.ndarray, baselines: list
) -> _Means:
    """The model's means for one cause, by an integral over the dose and U."""
    (cause,) = parameters.causes
    (baseline,) = baselines
    dose, confounder, log_mass = _nodes(parameters, theta, people, index[:, None])
    ratios = _hazard_ratios(parameters, theta, people, cause, dose, confounder)
    by_entry = baseline[..., :1]
    log_mass = log_mass - (ratios @ by_entry)[..., 0]
    mass = np.exp(log_mass - log_mass.max(axis=1, keepdims=True))
    mass /= mass.sum(axis=1, keepdims=True)

    def survival_of(some: slice) -> np.ndarray:
        log_survival = ratios[some] @ (by_entry[some] - baseline[some])
        return mass[some, None] @ np.exp(log_survival, out=log_survival)

    pieces = by_chunk(survival_of, len(people), _PEOPLE_AT_ONCE)
    survival = np.concatenate(pieces).transpose(1, 0, 2)
    return _Means(survival, 1 - survival, dose, mass)


def _nodes(
    parameters: Parameters, theta: np.ndarray, people: People, index: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The dose, U and their log density at each of a person's nodes."""
    family = parameters.layout.family
    copula = COPULAS[parameters.layout.copula]
    given = parameters.confounding(theta)
    (rho,), (sigma,), tau, widths = given
    u = _evenly(math.sqrt(0.7 / (1 - min(rho**2, 0.99)) + 1.5 * sigma**2))
    if family.levels:
        dose = np.repeat([family.levels], len(u), axis=1)
        u = np.tile(u, len(family.levels))
        if copula.normal:
            log_chance = log_treatment_factor(u, dose, index, rho, tau, family)
            return dose, sigma * u, log_chance - u**2 / 2
        place = family.place(parameters.response(dose), index, tau, widths, NUMPY)
        return dose, sigma * u, log_place([u], [rho], place, copula, NUMPY) - u**2 / 2
    if not copula.normal:
        v, weight = _by_treatment(parameters, given, index[:, 0])
        v = np.repeat(v, len(u), axis=1)
        weight = np.repeat(weight, len(u), axis=1)
        u = np.tile(u, v.shape[1] // len(u))
        density = log_place([u], [rho], Place(-FAR, v, True), copula, NUMPY) - u**2 / 2
        return parameters.dose(index, v, given), sigma * u, density + np.log(weight + 1e-300)
    # With slope b the hazard sees only bτV + U, so V and U stand at their means given that sum.
    (cause,) = parameters.causes
    _, modified = parameters.risk(theta, people, cause)
    slope = (theta[cause.effect.start] + modified[:, None] * parameters.dose_scale) * tau
    total = np.sqrt(sigma**2 + 2 * rho * sigma * slope + slope**2)
    u = _evenly(math.sqrt(0.7 + 1.5 * min(total.max(), 5) ** 2))
    v = u * (slope + rho * sigma) / total
    return parameters.dose(index, v, given), total * u - slope * v, -(u**2) / 2


def _evenly(density: float) -> np.ndarray:
    """Evenly spaced nodes for a standard normal variable, with `density` of them to a unit."""
    return np.linspace(-_REACH, _REACH, math.ceil(2 * _REACH * density) + 1)
