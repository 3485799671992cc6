"""The effect per unit of treatment that a fit implies for the instrument's own outcome."""

import math

import numpy as np

from bayes_coxiv.data.design import first_stage_columns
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
    layout, people, pull = where.layout, evidence.people, evidence.pull
    columns = layout.first_stage.standardise(first_stage_columns(layout, people))
    own = slice(layout.intercept, layout.intercept + len(layout.instruments.names))
    index, moved = theta[where.alpha] @ columns, theta[where.alpha][own] @ columns[own]
    index += 0 if layout.binary or layout.intercept else where.untreated
    centred = np.abs(evidence.share) * (pull - np.average(pull, weights=np.abs(evidence.share)))
    slope = centred @ moved / (centred @ pull)
    shift = pull * math.copysign(max(abs(slope), _LEAST_SHIFT / np.abs(pull).max()), slope)

    baseline = _baseline_by_period(where, theta, evidence)
    risk = theta[where.covariates] @ layout.covariates.standardise(people.covariates)
    modified = theta[where.modifiers] @ (people.modifiers / layout.modifiers.scale[:, None])
    means = []
    for a in (index, index - shift):
        dose, confounder, log_mass = _nodes(where, theta, a[:, None], modified[:, None])
        rest = risk[:, None] + modified[:, None] * (dose - where.untreated) + confounder
        relative = np.exp(np.minimum(rest[..., None] + dose[..., None] * theta[where.effect], 300))
        hazard = relative @ baseline
        log_mass = log_mass - hazard[..., 0]
        mass = np.exp(log_mass - log_mass.max(axis=1, keepdims=True))
        mass /= mass.sum(axis=1, keepdims=True)
        survival = (mass[:, None] @ np.exp(hazard[..., :1] - hazard))[:, 0]
        means.append([np.sum(survival * evidence.contrast, axis=1), np.sum(mass * dose, axis=1)])
    outcome, uptake = np.subtract(means[0], means[1]) @ evidence.share
    return float(outcome / (uptake * where.dose_scale))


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
    """The standardised dose, U and their log density at each of a person's nodes."""
    rho, (sigma, tau) = math.tanh(theta[where.rho]), np.exp(theta[where.sigma : where.core.stop])
    if where.layout.binary:
        u = _evenly(math.sqrt(0.7 / (1 - min(rho**2, 0.99)) + 1.5 * sigma**2))
        treated, u = np.repeat([[0.0, 1.0]], len(u), axis=1), np.tile(u, 2)
        chance = log_treatment_factor(u, treated, index, rho, 1.0, where.layout.treatment_model)
        return treated + where.untreated, sigma * u, chance - u**2 / 2
    # With slope b the hazard sees only bτV + U, so V and U stand at their means given that sum.
    slope = (theta[where.effect].mean() + modified) * tau
    total = np.sqrt(sigma**2 + 2 * rho * sigma * slope + slope**2)
    u = _evenly(math.sqrt(0.7 + 1.5 * min(total.max(), 5) ** 2))
    v = u * (slope + rho * sigma) / total
    return index + tau * v, total * u - slope * v, -(u**2) / 2


def _evenly(density: float) -> np.ndarray:
    return np.linspace(-_REACH, _REACH, math.ceil(2 * _REACH * density) + 1)
