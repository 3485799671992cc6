"""The effect per unit of treatment that a fit implies for the instrument's own outcomes."""

import math
from dataclasses import replace
from functools import cache

import numpy as np

from bayes_coxiv.data.array_ops import NUMPY
from bayes_coxiv.data.copulas import COPULAS, log_normal
from bayes_coxiv.data.people import People
from bayes_coxiv.data.treatments import FAR, Place
from bayes_coxiv.hazard.integrand import log_place, log_treatment_factor
from bayes_coxiv.hazard.parameters import Cause, Confounding, Parameters
from bayes_coxiv.instrument.evidence import Evidence
from bayes_coxiv.likelihood.information import at_knots

_REACH = 5.5
_LEAST_SHIFT = 1e-4
_Means = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Being at risk and having had the event, each (causes, people, durations); and the dose."""


def implied_ratios(evidence: Evidence, where: Parameters, theta: np.ndarray) -> np.ndarray:
    """For each cause, κ = cov(z̃, E[Y | z, x]) / cov(z̃, E[W | z, x]), among those who enter.

    Each person is compared with themselves at an average instrument, so that κ is exactly 0 with
    no effect, and stays well defined however weak the instrument.
    """
    people, pull, layout = evidence.people, evidence.pull, where.layout
    index = where.index(theta, people)
    moved = index - where.index(theta, replace(people, instruments=0 * people.instruments))
    centred = np.abs(evidence.share) * (pull - np.average(pull, weights=np.abs(evidence.share)))
    slope = centred @ moved / (centred @ pull)
    shift = pull * math.copysign(max(abs(slope), _LEAST_SHIFT / np.abs(pull).max()), slope)
    baselines = [_baseline_by_period(where, theta, evidence, cause) for cause in where.causes]
    simple = layout.family.arms or (layout.family.linear and not layout.effect_breaks)
    by_u = not layout.causes and (simple or not COPULAS[layout.copula].normal)
    means = []
    for a in (index, index - shift):
        at_risk, events, dose = (_over_u if by_u else _over_v)(where, theta, people, a, baselines)
        outcomes = np.sum(at_risk * evidence.at_risk + events * evidence.events, axis=2)
        means.append([*outcomes, dose])
    *outcomes, uptake = np.subtract(means[0], means[1]) @ evidence.share
    return np.array(outcomes) / uptake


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
    at_risk = states[[WELL] * (len(rises) - illness) + [ILL] * illness]
    return at_risk, states[EVENTS:], np.sum(mass * dose, axis=1) / (mass.sum(axis=1) + 1e-300)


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
    return survival, 1 - survival, np.sum(mass * dose, axis=1)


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
