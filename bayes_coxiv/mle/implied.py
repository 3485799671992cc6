"""The effect per unit of treatment that a fit implies for the instrument's own outcomes."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from bayes_coxiv.data.array_ops import NUMPY
from bayes_coxiv.data.copulas import COPULAS, log_normal
from bayes_coxiv.data.people import People
from bayes_coxiv.data.treatments import FAR, Place
from bayes_coxiv.hazard.integrand import log_place, log_treatment_factor
from bayes_coxiv.hazard.parameters import Cause, Confounding, Parameters
from bayes_coxiv.hazard.predictors import at_knots
from bayes_coxiv.instrument.evidence import Evidence

_REACH = 5.5
_LEAST_SHIFT = 1e-4


class _Means(NamedTuple):
    """What the model expects of some people, at one value of the instrument each."""

    at_risk: np.ndarray
    events: np.ndarray
    """With `at_risk`, (causes, people, durations)."""
    doses: np.ndarray
    chances: np.ndarray
    """With `doses`, (people, nodes): the distribution of the treatment."""


def implied_ratios(evidence: Evidence, where: Parameters, theta: np.ndarray) -> np.ndarray:
    """The κ of `evidence.equations` that θ implies."""
    return evidence.over_all_stages(implied_by_stage(evidence, where, theta))


def implied_by_stage(evidence: Evidence, where: Parameters, theta: np.ndarray) -> np.ndarray:
    """The κ of `evidence.by_stage` that θ implies.

    For one effect, κ = cov(z̃, E[Y | z, x]) / cov(z̃, E[W | z, x]), among those who enter. With
    interactions it is the same with matrices, as in two-stage least squares. A level's κ is that
    of a treatment which has this level's effect at every level above the lowest.
    """
    if not evidence.by_level:
        outcomes, uptake = _moved_by_instrument(evidence, where, theta, np.asarray)
        instruments = evidence.share * evidence.multipliers
        first_stage = (instruments * uptake) @ evidence.multipliers.T
        return np.linalg.lstsq(first_stage, instruments @ outcomes.T)[0].T
    lowest, *levels = where.layout.doses
    ratios = []
    for k in range(len(levels)):
        alike = theta.copy()
        for cause in where.causes:
            alike[cause.effect] = np.repeat(theta[cause.effect][k :: len(levels)], len(levels))
        outcomes, uptake = _moved_by_instrument(evidence, where, alike, lambda dose: dose > lowest)
        ratios.append(outcomes @ evidence.share / (uptake @ evidence.share))
    return np.array(ratios).T


def implied_slopes(
    evidence: Evidence, where: Parameters, theta: np.ndarray, moves: np.ndarray, step: float
) -> tuple[np.ndarray, np.ndarray]:
    """`implied_by_stage`, and on a last axis its slope along each of the `moves` of θ."""
    ratios = implied_by_stage(evidence, where, theta)
    moved = [implied_by_stage(evidence, where, theta + step * move) for move in moves]
    return ratios, (np.stack(moved, axis=-1) - ratios[..., None]) / step


def _moved_by_instrument(
    evidence: Evidence,
    where: Parameters,
    theta: np.ndarray,
    column: Callable[[np.ndarray], np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """How far each person's instrument moves their outcomes, and a `column` of their dose.

    Each person is compared with themselves at an average instrument, so that the first is exactly
    0 with no effect, and the second is never 0 however weak the instrument.
    """
    people, pull, layout = evidence.people, evidence.pull, where.layout
    index = where.index(theta, people)
    moved = index - where.index(theta, replace(people, instruments=0 * people.instruments))
    centred = np.abs(evidence.share) * (pull - np.average(pull, weights=np.abs(evidence.share)))
    slope = centred @ moved / (centred @ pull)
    shift = pull * math.copysign(max(abs(slope), _LEAST_SHIFT / np.abs(pull).max()), slope)
    baselines = [_baseline_by_period(where, theta, evidence, cause) for cause in where.causes]
    simple = layout.family.arms or (layout.family.linear and not layout.effect_breaks)
    integrate = _over_v
    if not layout.causes and (simple or not COPULAS[layout.copula].normal):
        integrate = _over_u
    own = integrate(where, theta, people, index, baselines)
    average = integrate(where, theta, people, index - shift, baselines)
    outcomes = np.einsum("cpsnd,cnd->cpsn", evidence.at_risk, own.at_risk - average.at_risk)
    outcomes += np.einsum("cpsnd,cnd->cpsn", evidence.events, own.events - average.events)
    uptake = np.sum(own.chances * column(own.doses), axis=1)
    uptake -= np.sum(average.chances * column(average.doses), axis=1)
    return outcomes.reshape(-1, len(people)), uptake


def _baseline_by_period(
    where: Parameters, theta: np.ndarray, evidence: Evidence, cause: Cause
) -> np.ndarray:
    """(people, periods, durations): the cumulative baseline that falls within each period."""
    grid, people = where.grid, evidence.people
    mass = np.exp(np.minimum(theta[where.baseline], 300)) * grid.width
    mass *= 1.0 if evidence.followed is None else _drift(where, theta, evidence.followed, cause)
    by_period = at_knots(grid, mass[:, None] * np.eye(len(where.layout.periods))[where.period])
    times, stratum = people.entry[:, None] + evidence.durations, people.stratum + cause.strata.start
    interval, passed = grid.locate(times.ravel(), np.repeat(stratum, times.shape[1]))
    knot, passed = grid.right_knot[interval], (passed * (times.ravel() > 0))[:, None]
    cumulative = (1 - passed) * by_period[knot - 1] + passed * by_period[knot]
    cumulative = cumulative.reshape(*times.shape, -1).transpose(0, 2, 1)
    if not where.layout.selected_by_entry:
        return cumulative - cumulative[..., :1]
    return cumulative


def _drift(where: Parameters, theta: np.ndarray, people: People, cause: Cause) -> np.ndarray:
    """In each interval, the mean hazard of those followed, over that with their first values."""
    totals = []
    for rows in (people.by_spell(), people):
        risk, modified = where.risk(theta, rows, cause)
        weight = rows.weight * np.exp(np.minimum(risk + modified * rows.treatment, 50))
        stratum = rows.stratum + cause.strata.start
        totals.append(where.grid.exposure(rows.entry, rows.time, stratum, weight))
    return np.divide(
        totals[0], totals[1], out=np.ones(where.grid.size), where=totals[1] > 1e-9 * totals[1].max()
    )


def _hazards(
    where: Parameters,
    theta: np.ndarray,
    people: People,
    cause: Cause,
    dose: np.ndarray,
    confounder: np.ndarray,
    baseline: np.ndarray,
) -> np.ndarray:
    """(people, nodes, durations)."""
    risk, modified = (part[:, None] for part in where.risk(theta, people, cause))
    rest = risk + modified * dose + confounder
    return np.exp(np.minimum(rest[..., None] + where.own_term(theta, dose, cause), 300)) @ baseline


def _over_v(
    where: Parameters, theta: np.ndarray, people: People, index: np.ndarray, baselines: list
) -> _Means:
    from bayes_coxiv.likelihood.general.states import EVENTS, ILL, WELL, follow

    given, illness = where.confounding(theta), where.layout.has_illness
    v, weight = _by_treatment(where, given, index)
    dose, mass = where.dose(index[:, None], v, given), weight * np.exp(log_normal(v))
    rises = [
        _hazards(where, theta, people, cause, dose, load * v, np.diff(baseline, prepend=0))
        for cause, load, baseline in zip(
            where.causes, given.sigma * given.rho, baselines, strict=True
        )
    ]
    variances = given.sigma**2 * (1 - given.rho**2)
    states = follow(np.stack(rises, axis=2), mass, variances, illness, True)[..., 1:]
    states = (states / (states[:, WELL, :1, None] + 1e-300)).transpose(1, 0, 2)
    at_risk = states[[WELL, WELL, ILL] if illness else [WELL] * len(rises)]
    return _Means(at_risk, states[EVENTS:], dose, mass / (mass.sum(axis=1, keepdims=True) + 1e-300))


def _by_treatment(
    where: Parameters, given: Confounding, index: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(people, nodes): values of V and their weights, in panels that end where the dose jumps."""
    family, ends = where.layout.family, [np.full(len(index), sign * _REACH) for sign in (-1, 1)]
    steps = np.arange(max(len(family.levels) - 1, 1))
    ends[1:1] = [family.place(step, index, given.tau, given.widths, NUMPY).high for step in steps]
    edges, (nodes, weights) = np.clip(ends, -_REACH, _REACH).T[..., None], _legendre()
    half = np.diff(edges, axis=1) / 2
    v, weight = edges[:, :-1] + half * (1 + nodes), half * weights
    return v.reshape(len(index), -1), weight.reshape(len(index), -1)


@cache
def _legendre() -> tuple[np.ndarray, np.ndarray]:
    return np.polynomial.legendre.leggauss(12)


def _over_u(
    where: Parameters, theta: np.ndarray, people: People, index: np.ndarray, baselines: list
) -> _Means:
    (cause,), (baseline,) = where.causes, baselines
    dose, confounder, log_mass = _nodes(where, theta, people, index[:, None])
    hazard = _hazards(where, theta, people, cause, dose, confounder, baseline)
    log_mass = log_mass - hazard[..., 0]
    mass = np.exp(log_mass - log_mass.max(axis=1, keepdims=True))
    mass /= mass.sum(axis=1, keepdims=True)
    survival = (mass[:, None] @ np.exp(hazard[..., :1] - hazard)).transpose(1, 0, 2)
    return _Means(survival, 1 - survival, dose, mass)


def _nodes(
    where: Parameters, theta: np.ndarray, people: People, index: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The dose, U and their log density at each of a person's nodes."""
    family, copula, given = (
        where.layout.family,
        COPULAS[where.layout.copula],
        where.confounding(theta),
    )
    (rho,), (sigma,), tau, widths = given
    u = _evenly(math.sqrt(0.7 / (1 - min(rho**2, 0.99)) + 1.5 * sigma**2))
    if family.levels:
        dose, u = np.repeat([family.levels], len(u), axis=1), np.tile(u, len(family.levels))
        if copula.normal:
            return (
                dose,
                sigma * u,
                log_treatment_factor(u, dose, index, rho, tau, family) - u**2 / 2,
            )
        place = family.place(where.response(dose), index, tau, widths, NUMPY)
        return dose, sigma * u, log_place([u], [rho], place, copula, NUMPY) - u**2 / 2
    if not copula.normal:
        v, weight = (np.repeat(x, len(u), axis=1) for x in _by_treatment(where, given, index[:, 0]))
        u = np.tile(u, v.shape[1] // len(u))
        density = log_place([u], [rho], Place(-FAR, v, True), copula, NUMPY) - u**2 / 2
        return where.dose(index, v, given), sigma * u, density + np.log(weight + 1e-300)
    # With slope b the hazard sees only bτV + U, so V and U stand at their means given that sum.
    modified = where.risk(theta, people, where.causes[0])[1][:, None]
    slope = (theta[0] + modified * where.dose_scale) * tau
    total = np.sqrt(sigma**2 + 2 * rho * sigma * slope + slope**2)
    u = _evenly(math.sqrt(0.7 + 1.5 * min(total.max(), 5) ** 2))
    v = u * (slope + rho * sigma) / total
    return where.dose(index, v, given), total * u - slope * v, -(u**2) / 2


def _evenly(density: float) -> np.ndarray:
    return np.linspace(-_REACH, _REACH, math.ceil(2 * _REACH * density) + 1)
