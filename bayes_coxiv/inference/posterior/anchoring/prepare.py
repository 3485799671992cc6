"""The anchored posterior: the ordinary one, tilted so that the instrument decides the effect."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bayes_coxiv._notes import Note, doubt
from bayes_coxiv.inference.anchored.fit import effects_left_out, with_one_effect
from bayes_coxiv.inference.mle.newton import holding, maximise
from bayes_coxiv.inference.mle.problem import likelihood_problem, starting_point
from bayes_coxiv.inference.mle.uncertainty import Uncertainty
from bayes_coxiv.inference.posterior.anchoring.nodes import ExactTilt
from bayes_coxiv.inference.posterior.anchoring.own_test import evidence_to_anchor_on
from bayes_coxiv.inference.posterior.anchoring.spline import TiltSpline
from bayes_coxiv.inference.posterior.mode import PreparedPosterior, explore_from, mode_from
from bayes_coxiv.inference.posterior.unbounded import UnboundedPrior
from bayes_coxiv.inference.priors.direct import smoothed
from bayes_coxiv.inference.priors.joint import JointPrior
from bayes_coxiv.inference.priors.tilt import Tilt
from bayes_coxiv.likelihood.marginal import Likelihood
from bayes_coxiv.model.specification import Specification

_MOST_ERROR = 0.25
_MOST_BEYOND = 0.01


class Anchoring(NamedTuple):
    """An anchored posterior, made ready to sample."""

    prepared: PreparedPosterior
    findings: dict[str, Any]
    """What the fit is to remember of it."""


def anchor(spec: Specification, overall: bool, tick: Callable[[], Any] = lambda: None) -> Anchoring:
    """Make the tilt, and find the mode of the tilted posterior."""
    left_out = effects_left_out(spec.layout, overall)
    findings = {
        "overall": bool(left_out),
        "left_out": left_out,
        "default_sigma": spec.sigma is None,
    }
    spec = spec.with_free_sigma()
    if left_out:
        spec = with_one_effect(spec)
    evidence_to_anchor_on(spec.design)  # any refusal comes before the slow work
    likelihood = _tempered(spec) if spec.layout.sandwich else Likelihood(spec.design)
    spline = TiltSpline(ExactTilt(spec, likelihood, tick))
    start = spline.start
    if spec.rho is not None or spec.priors:
        start = _follow_priors(smoothed(spec), likelihood, spline, tick)
    prior = JointPrior(spec, spline.tilt())
    findings |= {"tilt": prior.tilt._asdict(), "tilt_error": spline.error} | spline.findings
    for_search = JointPrior(smoothed(spec), spline.tilt(with_volume=False))
    prepared = explore_from(for_search, likelihood, start, tick)
    return Anchoring(replace(prepared, prior=prior), findings)


def _follow_priors(
    spec: Specification, likelihood: Likelihood, spline: TiltSpline, tick: Callable[[], Any]
) -> np.ndarray:
    """Extend the spline to wherever the user's priors take the posterior. Returns its mode."""
    theta = spline.start
    for _ in range(12):
        prior = JointPrior(spec, spline.tilt(with_volume=False))
        mode = mode_from(prior, likelihood, theta, tick)
        unbounded = UnboundedPrior(prior)
        theta = unbounded.theta(mode.theta)
        to_core = unbounded.jacobian(mode.theta)[prior.parameters.core]
        to_place = prior.tilt.projection @ to_core
        mean = prior.tilt.place(theta)
        covariance = to_place @ mode.step.covariance @ to_place.T
        covariance += 1e-12 * np.eye(len(mean))
        if not spline.reach(mean, covariance):
            break
    spline.refine_around(mean, covariance)
    return theta


def _tempered(spec: Specification) -> Likelihood:
    """The likelihood divided by the effects' design effect, at a fixed ρ and σ.

    The instrument's test allows for clusters and weights already. This does so for what a prior on
    ρ says of the effects, which reaches them through the likelihood.
    """
    spec = spec.with_added_terms_at_zero()
    likelihood = Likelihood(spec.design)
    parameters = likelihood.parameters
    problem = holding(likelihood_problem(likelihood, spec), [*parameters.rhos, *parameters.sigmas])
    best = maximise(problem, starting_point(likelihood, spec), tolerance=0.1)
    each = Uncertainty(likelihood, problem, best.theta, best.elimination).design_effects()
    design_effect = float(np.mean(each[parameters.treatment_terms]))
    if not design_effect > 1:
        return likelihood
    return Likelihood(spec.design.with_people(weight=spec.design.people.weight / design_effect))


def tilt_doubts(tilt: Tilt, error: float, theta: np.ndarray) -> list[Note]:
    """A warning if the spline is rough or could not be tried, or draws lie beyond its nodes."""
    if math.isnan(error):
        return doubt(
            "rough_anchor",
            "The anchoring could not be checked, because the model could not be fitted at any of "
            "the effects that were tried. Treat this posterior as only rough. Fix sigma, as in "
            "sigma=1, or report model.fit_anchored().",
        )
    places = tilt.place(theta)
    beyond = np.any((places < tilt.lower) | (places > tilt.upper), axis=-1).mean()
    if error <= _MOST_ERROR and beyond <= _MOST_BEYOND:
        return []
    return doubt(
        "rough_anchor",
        "The likelihood changes too abruptly with the effect for the anchoring to be exact, so "
        "this posterior is only rough. Fix sigma, as in sigma=1, or report model.fit_anchored().",
    )
