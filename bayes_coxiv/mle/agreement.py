"""Hold a fit of the model against what the instrument says by itself."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.special import chdtrc

from bayes_coxiv._errors import InputError
from bayes_coxiv._notes import doubt
from bayes_coxiv._progress import progress
from bayes_coxiv._threads import in_order, limit_cores
from bayes_coxiv.data.strength import weakness
from bayes_coxiv.instrument.evidence import evidence_of
from bayes_coxiv.mle.implied import implied_ratios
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
    equations, theta, directions, excludes = evidence.equations, *_overall_effects(fit)
    implied, *nudged = in_order(
        partial(implied_ratios, evidence, where), [theta, *(theta + 0.1 * directions)]
    )
    moved = 10 * (np.array(nudged) - implied).T * equations.uptake
    axes, sizes, _ = np.linalg.svd(
        np.linalg.solve(np.linalg.cholesky(equations.spread(implied)), moved)
    )
    shares = np.minimum(sizes**2, 1.0)
    gaps = equations.standardised(implied) @ axes / np.sqrt(np.maximum(1 - shares, _LEAST_VARIANCE))
    gap = float(np.linalg.norm(gaps) if len(gaps) > 1 else gaps[0] * axes[0, 0])
    supplied, p_value, spec = float(shares.mean()), float(chdtrc(len(gaps), gap**2)), fit.spec
    if not spec.rho_is_free:
        basis, cause = (
            "rho being fixed" + (f" at {spec.rho:g}" if isinstance(spec.rho, float) else ""),
            "that value, or the model's form,",
        )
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
    silent = [abs(equations.of(k).statistic(0.0)) <= _Z for k in range(len(excludes))]
    unsupported = bool(np.any(excludes & silent)) and evidence.p_value >= 0.05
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


def _overall_effects(fit: Fit) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """θ; its independent moves by one SE of the mean effects; and in which causes it finds one."""
    where, theta, means = fit.parameters, fit.theta, fit.parameters.mean_effects
    if isinstance(fit, Point):
        inverse = np.linalg.inv(where.jacobian(theta))
        covariance = inverse @ fit.covariance @ inverse.T
    else:
        covariance, theta = np.cov(theta[:, where.core].T), np.median(theta, axis=0)
    shared = means @ covariance @ means.T + 1e-200 * np.eye(len(means))
    limits = fit.summary()[["lower", "upper"]].to_numpy()[where.effects] * where.dose_scale
    excludes = ((limits[:, 0] > 0) | (limits[:, 1] < 0)).reshape(len(means), -1).any(axis=1)
    se = wald = np.sqrt(np.diag(shared))
    if not where.layout.effect_varies:
        se = np.minimum(np.ptp(limits, axis=1) / (2 * _Z), 5.0)
    else:
        excludes &= not where.layout.modifiers.names
        excludes |= np.abs(means @ theta[where.core]) > _Z * se
    values, vectors = np.linalg.eigh(shared / np.outer(wald, wald))
    moves = np.linalg.solve(shared, se[:, None] * vectors * np.sqrt(np.maximum(values, 0)))
    directions = np.pad(moves.T @ means @ covariance, ((0, 0), (0, where.grid.size)))
    return theta, directions, excludes


def checked(fit: _Fit) -> _Fit:
    """The fit, with one warning more if the instrument contradicts it or does not support it."""
    if not fit.spec.has_instrument:
        return fit
    try:
        with limit_cores(), progress("Checking the fit against the instrument"):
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
