"""Hold a fit of the model against what the instrument says by itself."""

from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.special import chdtrc

from bayes_coxiv._errors import InputError
from bayes_coxiv._notes import Check, Note, doubt
from bayes_coxiv._progress import progress
from bayes_coxiv._threads import limit_cores
from bayes_coxiv.columns.quantiles import Z_95
from bayes_coxiv.design.checks.strength import weak_instrument_text
from bayes_coxiv.inference.anchored.direct import allowing_for_direct_effects
from bayes_coxiv.inference.anchored.implied import implied_slopes
from bayes_coxiv.inference.anchored.over_time import effect_over_time
from bayes_coxiv.instrument.evidence import Evidence, evidence_of
from bayes_coxiv.results.display import p_text
from bayes_coxiv.results.fit import Fit
from bayes_coxiv.results.point import Point

_Fit = TypeVar("_Fit", bound=Fit)
_CONTRADICTED = 0.025
"""Stricter than usual, since every fit makes this test and a sound one should not be warned."""
_LEAST_VARIANCE = 0.25
"""Of the difference, as a share of the instrument's own: a trifling gap contradicts nothing."""
_ENOUGH_PRECISION = 0.5
_STEP = 0.1  # in standard errors
_BY_FORM_ALONE = (
    "The model's form helps to tell a direct effect from the treatment's, and with a prior on the "
    "direct effect the instrument cannot check that. Report model.sample(anchored=True), which "
    "takes the effect from the instrument and that prior."
)


class Agreement(NamedTuple):
    """What the instrument makes of a fit. A prior on its direct effect rules out some checks."""

    agrees: Check | None
    """Whether the instrument's effect on the outcome is the one that the fit implies."""
    supports: Check | None
    """Whether the instrument supplies the fit's precision, and finds any effect that it finds."""
    over_time: Check | None
    evidence: Evidence
    p_value: float | None
    """Of the instrument's own test of no effect."""


class _Effects(NamedTuple):
    """A fit's effects, as the instrument is to judge them."""

    theta: np.ndarray
    contrasts: np.ndarray
    """(effects, core): what they are."""
    moves: np.ndarray
    """Independent moves of θ, each by one standard error of the effects."""
    found: np.ndarray
    """For each, whether its 95% interval excludes no effect."""


def against_instrument(fit: Fit) -> Agreement:
    """Hausman's (1978) test of the fit against the instrument, and what else that shows.

    The equations' standardised gaps have variance 1 at the truth. At the fit, they have 1 − s along
    each principal axis, where s is the share of the fit's precision that the instrument supplies.
    The axes and the roots of s are the singular vectors and values of the gaps' slopes, per
    standard error of the effects. The statistic is Σ (axis' gaps)² / (1 − s), which is chi-squared
    with a degree of freedom for each axis.
    """
    parameters = fit.parameters
    effects = _effects_of(fit)
    evidence = _evidence_for(fit, effects.theta)
    by_stage = implied_slopes(evidence, parameters, effects.theta, effects.moves, _STEP)
    over_time = effect_over_time(evidence, parameters, *by_stage)
    if fit.layout.free_direct_effects:
        supports = _support_with_direct_prior(fit, effects) if fit.anchored else None
        return Agreement(None, supports, over_time, evidence, fit.findings.get("p_value"))
    ratios, slopes = map(evidence.over_all_stages, by_stage)
    gaps = evidence.equations.standardised(ratios)
    pull = evidence.equations.pull(ratios, slopes)
    axes, sizes, _ = np.linalg.svd(pull, full_matrices=False)
    shares = np.minimum(sizes**2, 1.0)
    scores = gaps @ axes / np.sqrt(np.maximum(1 - shares, _LEAST_VARIANCE))
    distance = float(np.linalg.norm(scores))
    if len(gaps) == 1:
        distance = float(np.copysign(distance, gaps[0]))
    supplied = float(shares.sum() / len(effects.moves))
    silent = _silent(fit, evidence, effects, gaps, pull)
    unsupported = bool(np.any(effects.found & silent))
    return Agreement(
        _agreement(fit, distance, float(chdtrc(len(scores), distance**2))),
        _support(fit, supplied, unsupported, evidence.p_value),
        over_time,
        evidence,
        evidence.p_value,
    )


def _evidence_for(fit: Fit, theta: np.ndarray) -> Evidence:
    evidence = evidence_of(fit.spec.design, each_effect=fit.anchored)
    return allowing_for_direct_effects(evidence, fit.parameters, theta)


def _support_with_direct_prior(fit: Fit, effects: _Effects) -> Check:
    """The same check from the anchoring's own test, which has the direct effects integrated out."""
    parameters = fit.parameters
    draws = fit.theta[:, parameters.core] @ parameters.centring[parameters.treatment_terms].T
    covariance = np.atleast_2d(np.cov(draws.T))
    shares = np.linalg.eigvals(fit.findings["instrument_precision"] @ covariance).real
    p_value = fit.findings["p_value"]
    unsupported = bool(effects.found.any() and p_value >= 0.05)
    return _support(fit, float(np.clip(shares, 0, 1).mean()), unsupported, p_value)


def _silent(
    fit: Fit, evidence: Evidence, effects: _Effects, gaps: np.ndarray, pull: np.ndarray
) -> np.ndarray:
    """For each effect, whether the instrument alone finds none."""
    equations = evidence.equations
    if not (fit.anchored and fit.layout.effect_varies):
        each = np.abs(equations.one_by_one(equations.no_effect))
        return (each <= Z_95) & (evidence.p_value >= 0.05)
    # Its own estimates lie one Gauss-Newton step from the fit's.
    core = fit.parameters.core
    per_move = effects.contrasts @ effects.moves[:, core].T
    covariance = np.linalg.inv(pull.T @ pull + 1e-6 * np.eye(pull.shape[1]))
    estimates = effects.contrasts @ effects.theta[core] + per_move @ covariance @ pull.T @ gaps
    return estimates**2 <= Z_95**2 * np.diag(per_move @ covariance @ per_move.T)


class _Suspects(NamedTuple):
    """Phrases for the warnings."""

    basis: str
    """What the fit rests on beside the instrument."""
    culprit: str
    """What is wrong if the two disagree."""


def _suspects(fit: Fit) -> _Suspects:
    """What a fit rests on beside the instrument, and what is wrong if they disagree."""
    spec = fit.spec
    if not spec.rho_is_free:
        value = f" at {spec.rho:g}" if isinstance(spec.rho, float) else ""
        return _Suspects(f"rho being fixed{value}", "that value, or the model's form,")
    if fit.anchored:
        return _Suspects("the priors", "a prior")
    if isinstance(fit, Point) or (spec.rho is None and not spec.priors):
        return _Suspects("the model's form", "the model's form (sigma, normality or a covariate)")
    return _Suspects("your priors and the model's form", "a prior, or the model's form,")


def _way_out(fit: Fit) -> str:
    if fit.layout.free_direct_effects:
        return "Report direct_effect_sensitivity(model) with it, which needs no prior."
    if fit.anchored:
        return "Report model.fit_anchored() with it, which needs no prior."
    if isinstance(fit, Point):
        return "Report model.fit_anchored(), which takes the effect from the instrument."
    return (
        "Report model.sample(anchored=True) or model.fit_anchored(), which take the effect from "
        "the instrument."
    )


def _agreement(fit: Fit, distance: float, p_value: float) -> Check:
    if p_value < _CONTRADICTED:
        culprit = _suspects(fit).culprit
        advice = (
            f"The instrument contradicts this fit: its effect on the outcome is not the one that "
            f"the fit implies ({p_text(p_value)}). If the instrument is valid, {culprit} "
            f"is wrong, and so is this estimate. {_way_out(fit)}"
        )
        return Check(distance, p_value, False, advice)
    advice = "The instrument's effect on the outcome is the one that this fit implies."
    return Check(distance, p_value, True, advice)


def _support(fit: Fit, supplied: float, unsupported: bool, p_value: float) -> Check:
    basis = _suspects(fit).basis
    if unsupported:
        test = f" ({p_text(p_value)})" if p_value >= 0.05 else ""
        advice = (
            f"This fit finds an effect and the instrument alone does not{test}, so the finding "
            f"rests on {basis}. {_way_out(fit)}"
        )
        return Check(supplied, p_value, False, advice)
    if supplied < _ENOUGH_PRECISION:
        advice = (
            f"The instrument alone supplies only {supplied:.0%} of this fit's precision, so the "
            f"interval rests on {basis}. {_way_out(fit)}"
        )
        return Check(supplied, p_value, False, advice)
    advice = f"The instrument alone supplies {supplied:.0%} of this fit's precision."
    return Check(supplied, p_value, True, advice)


def _effects_of(fit: Fit) -> _Effects:
    """Each of an anchored fit's effects; or for any other fit, each cause's mean effect.

    With C the contrasts and Σ the covariance of the core, the regression of the core on the effects
    is ΣC'(CΣC')⁻¹. The moves are that times a square root of the effects' covariance. For a single
    effect, the standard error is read from the width of its interval.
    """
    parameters = fit.parameters
    layout = fit.layout
    theta = fit.theta
    if isinstance(fit, Point):
        inverse = np.linalg.inv(parameters.jacobian(theta))
        covariance = inverse @ fit.covariance @ inverse.T
    else:
        covariance = np.cov(theta[:, parameters.core].T)
        theta = np.median(theta, axis=0)
    averaged = layout.effect_varies and not fit.anchored
    positions = parameters.effects if averaged else parameters.treatment_terms
    contrasts = parameters.mean_effects if averaged else np.eye(parameters.core.stop)[positions]
    of_effects = contrasts @ covariance @ contrasts.T + 1e-200 * np.eye(len(contrasts))
    wald = np.sqrt(np.diag(of_effects))
    errors = wald
    lower, upper = fit.summary()[["lower", "upper"]].to_numpy()[positions].T
    found = (lower > 0) | (upper < 0)
    if averaged:
        in_any_term = found.reshape(len(contrasts), -1).any(axis=1)
        found = np.abs(contrasts @ theta[parameters.core]) > Z_95 * wald
        if not layout.modifiers.names:
            found |= in_any_term
    elif not layout.effect_varies:
        errors = np.minimum((upper - lower) * parameters.dose_scale / (2 * Z_95), 5.0)
    sizes, axes = np.linalg.eigh(of_effects / np.outer(wald, wald))
    root = errors[:, None] * axes * np.sqrt(np.maximum(sizes, 0))
    moves = np.linalg.solve(of_effects, root).T @ contrasts @ covariance
    return _Effects(theta, contrasts, np.pad(moves, ((0, 0), (0, parameters.grid.size))), found)


def checked(fit: _Fit) -> _Fit:
    """The fit, with the instrument's doubts: of itself, and of this fit."""
    if not fit.spec.has_instrument:
        return fit
    try:
        with limit_cores(), progress("Checking the fit against the instrument"):
            agreement = against_instrument(fit)
    except InputError as error:
        text = f"The instrument cannot check this fit, and fit_anchored() is refused. {error}"
        return _with_standing(fit, "unchecked", text)
    evidence = agreement.evidence
    fit = replace(fit, notes=(*evidence.doubts, *fit.notes))
    if agreement.supports is None:
        return _with_standing(fit, "unchecked", _BY_FORM_ALONE)
    if fit.anchored:
        notes = (*fit.notes, *_anchored_notes(agreement, evidence))
        findings = {
            "p_value": agreement.p_value,
            "prior_share": 1 - agreement.supports.value,
            "effect_over_time": agreement.over_time,
        }
        fit = replace(fit, notes=notes, findings=fit.findings | findings)
    if agreement.agrees is not None and not agreement.agrees.ok:
        return _with_standing(fit, "contradicted", agreement.agrees.advice)
    if not agreement.supports.ok:
        return _with_standing(fit, "unsupported", agreement.supports.advice)
    return replace(fit, findings=fit.findings | {"standing": "agrees"})


def _anchored_notes(agreement: Agreement, evidence: Evidence) -> list[Note]:
    notes = list(evidence.notes)
    if agreement.over_time is not None and not agreement.over_time.ok:
        notes += doubt("effect_over_time", agreement.over_time.advice)
    return notes


def _with_standing(fit: _Fit, standing: str, text: str) -> _Fit:
    """The fit with this warning first. A weak instrument is the same cause, and so joins it."""
    if fit.saying("weak_instrument"):
        text = weak_instrument_text(fit.spec.design) + text
    notes = (*doubt(standing, text), *fit.apart_from("weak_instrument"))
    return replace(fit, notes=notes, findings=fit.findings | {"standing": standing})
