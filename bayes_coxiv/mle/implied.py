"""The effect per unit of treatment that a fit implies for the instrument's own outcome."""

import math
from dataclasses import replace

import numpy as np

from bayes_coxiv.instrument.evidence import Evidence
from bayes_coxiv.likelihood.information import at_knots
from bayes_coxiv.likelihood.integrand import log_treatment_factor
from bayes_coxiv.likelihood.parameters import Parameters

_REACH = 5.5
_LEAST_SHIFT = 1e-4


def implied_ratio(evidence: Evidence, where: Parameters, theta: np.ndarray) -> float:
    """κ = cov(z̃, E[Y | z, x]) / cov(z̃, E[W | z, x]), among those who survive to entry.

    Each person is compared with themselves at an average instrument, so that κ is exactly 0 with
    no effect, and stays well defined however weak the instrument.
    """
    people, pull = evidence.people, evidence.pull
    index = where.index(theta, people)
    moved = index - where.index(theta, replace(people, instruments=0 * people.instruments))
    centred = np.abs(evidence.share) * (pull - np.average(pull, weights=np.abs(evidence.share)))
    slope = centred @ moved / (centred @ pull)
    shift = pull * math.copysign(max(abs(slope), _LEAST_SHIFT / np.abs(pull).max()), slope)

    baseline = _baseline_by_period(where, theta, evidence)
    risk, modified = (part[:, None] for part in where.risk(theta, people))
    means = []
    for a in (index, index - shift):
        dose, confounder, log_mass = _nodes(where, theta, a[:, None], modified)
        rest = risk + modified * dose + confounder
        relative = np.exp(np.minimum(rest[..., None] + where.own_term(theta, dose), 300))
        hazard = relative @ baseline
        log_mass = log_mass - hazard[..., 0]
        mass = np.exp(log_mass - log_mass.max(axis=1, keepdims=True))
        mass /= mass.sum(axis=1, keepdims=True)
        survival = (mass[:, None] @ np.exp(hazard[..., :1] - hazard))[:, 0]
        means.append([np.sum(survival * evidence.contrast, axis=1), np.sum(mass * dose, axis=1)])
    outcome, uptake = np.subtract(means[0], means[1]) @ evidence.share
    return float(outcome / uptake)


def _baseline_by_period(where: Parameters, theta: np.ndarray, evidence: Evidence) -> np.ndarray:
    """(people, periods, durations): the cumulative baseline that falls within each period."""
    grid, people = where.grid, evidence.people
    mass = np.exp(np.minimum(theta[where.baseline], 300)) * grid.width
    by_period = at_knots(grid, mass[:, None] * np.eye(where.effect.stop)[where.period])
    times = people.entry[:, None] + evidence.durations
    interval, passed = grid.locate(times.ravel(), np.repeat(people.stratum, times.shape[1]))
    knot, passed = grid.right_knot[interval], (passed * (times.ravel() > 0))[:, None]
    cumulative = (1 - passed) * by_period[knot - 1] + passed * by_period[knot]
    return cumulative.reshape(*times.shape, -1).transpose(0, 2, 1)


def _nodes(
    where: Parameters, theta: np.ndarray, index: np.ndarray, modified: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The dose, U and their log density at each of a person's nodes."""
    family, (rho, sigma, tau) = where.layout.family, where.confounding(theta)
    if family.arms:
        u = _evenly(math.sqrt(0.7 / (1 - min(rho**2, 0.99)) + 1.5 * sigma**2))
        dose, u = np.repeat([family.arms], len(u), axis=1), np.tile(u, len(family.arms))
        return dose, sigma * u, log_treatment_factor(u, dose, index, rho, tau, family) - u**2 / 2
    if not family.linear:
        v, other = (axis.ravel() for axis in np.meshgrid(_evenly(3.0), _evenly(1 + sigma)))
        confounder = sigma * (rho * v + math.sqrt(1 - rho**2) * other)
        return where.dose(index, v, tau), confounder, -(v**2 + other**2) / 2
    # With slope b the hazard sees only bτV + U, so V and U stand at their means given that sum.
    slope = (theta[where.effect].mean() + modified * where.dose_scale) * tau
    total = np.sqrt(sigma**2 + 2 * rho * sigma * slope + slope**2)
    u = _evenly(math.sqrt(0.7 + 1.5 * min(total.max(), 5) ** 2))
    v = u * (slope + rho * sigma) / total
    return where.dose(index, v, tau), total * u - slope * v, -(u**2) / 2


def _evenly(density: float) -> np.ndarray:
    return np.linspace(-_REACH, _REACH, math.ceil(2 * _REACH * density) + 1)
