"""Could a frailty that the causes share explain the effect on one of them?

The model takes the causes' confounders to be independent, given the treatment's error. If instead
one frailty drives them all, a treatment that prevents one cause keeps frail people at risk of the
others. It then seems to raise hazards that it does not touch, in a real trial too.
"""

import numpy as np
import pandas as pd

from bayes_coxiv._threads import limit_cores
from bayes_coxiv.analysis.trial.course import Frailty
from bayes_coxiv.analysis.trial.hazard_ratio import trial_summary
from bayes_coxiv.analysis.trial.imagined import Expected, ImaginedTrial
from bayes_coxiv.results.fit import Fit
from bayes_coxiv.results.pooling.fits import members

LEAST_SD = 1.5
"""The SD of the shared frailty's logarithm. The fit's own σ is taken if it is larger."""
_MOST_ROUNDS = 60
_TOLERANCE = 0.002
_STRIDE = 1.3
"""A trial's coefficient moves less than the conditional one, so corrections are enlarged."""


def survives_shared_frailty(fit: Fit, level: float = 0.95) -> dict[str, bool]:
    """For each of a fit's several causes, whether some effect on its hazard can be claimed."""
    survives = shared_frailty_table(fit, level)["survives"].to_numpy()
    by_cause = survives.reshape(len(fit.layout.suffixes), -1).any(axis=1)
    return dict(zip(fit.layout.causes, by_cause.tolist(), strict=False))


def shared_frailty_table(fit: Fit, level: float = 0.95) -> pd.DataFrame:
    """The trial hazard ratios, with two more columns.

    `induced` is the log ratio that the other causes' effects alone would give. An effect `survives`
    if its interval excludes everything from 0 to that. It does not where `induced` is unknown.
    """
    table = trial_summary(fit, level)
    induced = np.zeros(len(table))
    if fit.layout.causes:
        induced = np.mean([_induced_in(member) for member in members(fit)], axis=0)
    above = table["lower"] > np.maximum(induced, 0)
    below = table["upper"] < np.minimum(induced, 0)
    return table.assign(induced=induced, survives=above | below)


def _induced_in(fit: Fit) -> np.ndarray:
    """`induced_by_other_causes`, at the centre of the fit of one data set."""
    theta = np.median(np.atleast_2d(fit.theta), axis=0)
    with limit_cores():
        return induced_by_other_causes(ImaginedTrial(fit.spec.design, fit.parameters, theta), theta)


def induced_by_other_causes(trial: ImaginedTrial, theta: np.ndarray) -> np.ndarray:
    """Each term's trial log hazard ratio, if the treatment did not touch that term's cause."""
    parameters = trial.parameters
    spread = max(LEAST_SD, float(parameters.confounding(theta).sigma.max()))
    frailty = Frailty(np.full(len(parameters.causes), spread), np.zeros(len(parameters.causes)))
    induced = []
    for cause in parameters.causes:
        own = [term for term in trial.terms if cause.beta.start <= term < cause.beta.stop]
        induced.append(_calibrated(trial, theta, frailty, own)[own] * parameters.each("scale")[own])
    return np.concatenate(induced)


def _calibrated(
    trial: ImaginedTrial, theta: np.ndarray, frailty: Frailty, untouched: list[int]
) -> np.ndarray:
    """Cox's coefficients in a trial with this frailty, where the `untouched` effects are 0.

    The baselines and the other coefficients are adjusted until that trial has the cause-specific
    hazards, and the other hazard ratios, of the fit's own. NaN if they cannot be.
    """
    seen = trial.expected(theta)
    wanted_hazards = _hazards(seen)
    wanted_coefficients = trial.coefficients(seen)
    share = seen.events.sum(axis=(1, 2)) / seen.events.sum(axis=(1, 2, 3))[:, None]
    theta = theta.copy()
    scaling = np.ones(wanted_hazards.shape)
    theta[untouched] = 0.0
    for _ in range(_MOST_ROUNDS):
        expected = trial.expected(theta, frailty, scaling)
        coefficients = trial.coefficients(expected)
        if not np.isfinite(coefficients).all():
            break
        shortfall = np.log(wanted_hazards / _hazards(expected))
        gap = wanted_coefficients - coefficients
        gap[untouched] = 0.0
        if max(np.abs(gap).max(), np.sum(share * np.abs(shortfall), axis=1).max()) < _TOLERANCE:
            return coefficients
        scaling *= np.exp(np.clip(shortfall, -2, 2))
        theta[trial.parameters.beta] += _STRIDE * gap
    return np.full(len(wanted_coefficients), np.nan)


def _hazards(expected: Expected) -> np.ndarray:
    """(causes, steps): events over exposure, in everyone together."""
    events, exposure = (np.maximum(values.sum(axis=(1, 2)), 1e-100) for values in expected)
    return events / exposure
