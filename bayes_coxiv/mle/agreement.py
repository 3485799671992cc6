"""Hold a fit of the model against what the instrument says by itself."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.special import ndtr

from bayes_coxiv._errors import InputError
from bayes_coxiv._notes import doubt
from bayes_coxiv.data.strength import weakness
from bayes_coxiv.instrument.evidence import evidence_of
from bayes_coxiv.likelihood.threads import in_order, limit_cores
from bayes_coxiv.mle.implied import implied_ratio
from bayes_coxiv.results.display import p_text
from bayes_coxiv.results.fit import Fit
from bayes_coxiv.results.point import Point

_Fit = TypeVar("_Fit", bound=Fit)
_Z = 1.959964
_CONTRADICTED = 0.025
"""Stricter than usual, since every fit makes this test and a sound one should not be warned."""
_LEAST_VARIANCE = 0.25
"""Of the difference, as a share of the instrument's own: a trifling gap contradicts nothing."""
_ENOUGH_PRECISION = 0.5
_WAY_OUT = "Report model.fit_anchored(), which takes the effect from the instrument."


class Check(NamedTuple):
    """One row of `diagnose`."""

    value: float
    p_value: float
    ok: bool
    advice: str


def against_instrument(fit: Fit) -> tuple[Check, Check]:
    """Whether the instrument agrees with a fit, and whether it supports the fit's conclusion.

    The first is Hausman's test of the intention-to-treat effect that the fit implies.
    """
    evidence, where = evidence_of(fit.spec.design), fit.parameters
    moments, theta, direction, excludes = evidence.moments, *_overall_effect(fit)
    implied, nudged = in_order(
        partial(implied_ratio, evidence, where), [theta, theta + 0.1 * direction]
    )
    spread = float(moments.spread(implied))
    supplied = min((10 * (nudged - implied) * moments.uptake / spread) ** 2, 1.0)
    gap = float(moments.statistic(implied)) / math.sqrt(max(1 - supplied, _LEAST_VARIANCE))
    p_value, spec = float(2 * ndtr(-abs(gap))), fit.spec
    if not spec.rho_is_free:
        basis, cause = f"rho being fixed at {spec.rho:g}", "that value, or the model's form,"
    elif isinstance(fit, Point) or (spec.rho is None and not spec.priors):
        basis, cause = "the model's form", "the model's form (sigma, normality or a covariate)"
    else:
        basis, cause = "your priors and the model's form", "a prior, or the model's form,"

    agrees = "The instrument's effect on the outcome is the one that this fit implies."
    if p_value < _CONTRADICTED:
        agrees = (
            f"The instrument contradicts this fit: its effect on the outcome is not the one that "
            f"the fit implies ({p_text(p_value)}). If the instrument is valid, {cause} is wrong, "
            f"and so is this estimate. {_WAY_OUT}"
        )
    unsupported = excludes and evidence.p_value >= 0.05
    supports = f"The instrument alone supplies {supplied:.0%} of this fit's precision."
    if unsupported:
        supports = (
            f"This fit finds an effect and the instrument alone does not "
            f"({p_text(evidence.p_value)}), so the finding rests on {basis}. {_WAY_OUT}"
        )
    elif supplied < _ENOUGH_PRECISION:
        supports = (
            f"The instrument alone supplies only {supplied:.0%} of this fit's precision, so the "
            f"interval rests on {basis}. {_WAY_OUT}"
        )
    supported = not unsupported and supplied >= _ENOUGH_PRECISION
    return (
        Check(gap, p_value, not p_value < _CONTRADICTED, agrees),
        Check(supplied, evidence.p_value, supported, supports),
    )


def _overall_effect(fit: Fit) -> tuple[np.ndarray, np.ndarray, bool]:
    """θ, its move with one SE more of the mean effect, and whether the fit finds an effect."""
    where, theta = fit.parameters, fit.theta
    mean, direction = where.centring[where.effect].mean(axis=0), np.zeros(where.size)
    if isinstance(fit, Point):
        inverse = np.linalg.inv(where.jacobian(theta))
        covariance = inverse @ fit.covariance @ inverse.T
    else:
        covariance, theta = np.cov(theta[:, where.core].T), np.median(theta, axis=0)
    variance = max(float(mean @ covariance @ mean), 1e-200)
    limits = fit.summary()[["lower", "upper"]].to_numpy()[where.effect] * where.dose_scale
    excludes = bool(np.any((limits[:, 0] > 0) | (limits[:, 1] < 0)))
    se = math.sqrt(variance)
    if not where.layout.effect_varies:
        se = min(float(np.ptp(limits)) / (2 * _Z), 5.0)
    else:
        excludes &= not where.layout.modifiers.names
        excludes |= abs(mean @ theta[where.core]) > _Z * se
    direction[where.core] = covariance @ mean / variance * se
    return theta, direction, excludes


def checked(fit: _Fit) -> _Fit:
    """The fit, with one warning more if the instrument contradicts it or does not support it."""
    if not fit.spec.has_instrument:
        return fit
    try:
        with limit_cores():
            agrees, supports = against_instrument(fit)
        standing = "contradicted" if not agrees.ok else "agrees" if supports.ok else "unsupported"
        doubts = [check.advice for check in (agrees, supports) if not check.ok][:1]
    except InputError as error:
        standing = "unchecked"
        doubts = [f"The instrument cannot check this fit, and fit_anchored() is refused. {error}"]
    fit = replace(fit, findings=fit.findings | {"standing": standing})
    if not doubts:
        return fit
    # A weak instrument is the same cause, and so joins this warning.
    weak = weakness(fit.spec.design) if fit.saying("weak_instrument") else ""
    notes = doubt(standing, weak + doubts[0])
    if standing != "unchecked":
        notes += doubt("instrument_test", *evidence_of(fit.spec.design).doubts)
    return replace(fit, notes=(*notes, *fit.apart_from("weak_instrument")))
