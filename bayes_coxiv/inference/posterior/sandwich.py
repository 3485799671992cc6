"""A posterior for clusters or sampling weights, whose people do not count as independent.

The weighted likelihood is first divided by ρ's design effect, so that the prior on ρ gets the say
that it should. The draws are then stretched until the likelihood's share of their spread is the
sandwich's, which is the adjustment of Williams and Savitsky, as in R's csSampling.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bayes_coxiv.inference.mle.uncertainty import cluster_totals
from bayes_coxiv.inference.posterior.mode import PreparedPosterior, explore, posterior_problem
from bayes_coxiv.inference.posterior.unbounded import UnboundedPrior
from bayes_coxiv.inference.priors.joint import JointPrior
from bayes_coxiv.likelihood.information import positive_inverse
from bayes_coxiv.likelihood.marginal import Likelihood
from bayes_coxiv.results.point import CURVED_RHO


class _Precisions(NamedTuple):
    """The parts of the sandwich at the mode, in the sampler's coordinates x."""

    prior: np.ndarray
    """The precision of the prior."""
    independent: np.ndarray
    """The variance of the score, were the people independent and of equal weight."""
    actual: np.ndarray
    """Its variance over the clusters."""
    dz_dx: np.ndarray
    dtheta_dx: np.ndarray


def tempered(prior: JointPrior, tick: Callable[[], Any]) -> PreparedPosterior:
    """The posterior with the likelihood divided by ρ's design effect, or else the treatment's.

    The design effect is the ratio of an estimate's variance over the clusters to its variance among
    independent people.
    """
    prepared = explore(prior, tick)
    parameters = prior.parameters
    at = _precisions(prepared)
    if prior.rhos:
        targets = at.dtheta_dx[list(prior.rhos)]
    else:
        targets = parameters.mean_effects @ at.dtheta_dx[parameters.core]
    influences = targets @ positive_inverse(at.independent + at.prior)[0]
    effect = float(np.mean([a @ at.actual @ a / (a @ at.independent @ a) for a in influences]))
    if effect <= 1:
        return prepared
    design = prior.spec.design
    return explore(prior, tick, design.with_people(weight=design.people.weight / effect))


def stretched(prepared: PreparedPosterior, x: np.ndarray) -> np.ndarray:
    """Draws about their mean, with a covariance of A⁻¹ (J + P) A⁻¹ in place of A⁻¹.

    J is the score's variance, P the prior's precision and A the posterior's. Far from quadratic,
    the curvature strays from the score's variance by chance, so there A is made from the scores.
    """
    at = _precisions(prepared)
    frame = prepared.frame
    if prepared.prior.tilt.effects:
        return _stretched_given_effects(prepared, at, x)
    if np.all(frame.factor[frame.rhos, frame.rhos] <= CURVED_RHO):
        precision = at.dz_dx.T @ _curvature(prepared) @ at.dz_dx
    else:
        precision = at.independent + at.prior
    before = positive_inverse(precision)[0]
    after = before @ (at.actual + at.prior) @ before + 1e-9 * before
    # With ρ first in a triangular map, its draws keep their shape.
    order = np.roll(np.arange(len(before)), -frame.rhos[:1].sum())
    stretch = np.empty_like(before)
    stretch[np.ix_(order, order)] = _triangular_map(before, after, order)
    centre = x.mean(axis=(0, 1))
    return centre + (x - centre) @ stretch.T


def _triangular_map(before: np.ndarray, after: np.ndarray, order: np.ndarray) -> np.ndarray:
    """The lower-triangular T with T `before` T' = `after`, once both are put in this order."""
    old = np.linalg.cholesky(before[np.ix_(order, order)])
    new = np.linalg.cholesky(after[np.ix_(order, order)])
    return new @ np.linalg.inv(old)


def _stretched_given_effects(
    prepared: PreparedPosterior, at: _Precisions, x: np.ndarray
) -> np.ndarray:
    """Stretch an anchored posterior's draws, but leave those of the effects as they are.

    The instrument's test has allowed for the design already. So only what is left of the other
    coordinates, once they have been regressed on the effects, is stretched.
    """
    prior = prepared.prior
    frame = prepared.frame
    weights = np.abs(prior.tilt.projection @ prior.matrix[prior.parameters.core]).max(axis=0)
    others = weights <= 1e-9 * weights.max()
    to_x = np.linalg.inv(at.dz_dx)[:, others]
    before = positive_inverse(to_x.T @ (at.independent + at.prior) @ to_x)[0]
    after = before @ to_x.T @ (at.actual + at.prior) @ to_x @ before + 1e-9 * before
    # With ρ and σ first in a triangular map, their draws keep their shape.
    positions = np.flatnonzero(others)
    order = np.argsort(~np.isin(positions, prior.confounding), kind="stable")

    stretch = _triangular_map(before, after, order)
    positions = positions[order]
    z = frame.to_unbounded(x.reshape(-1, x.shape[-1]))
    effects = np.column_stack([np.ones(len(z)), z[:, ~others]])
    expected = effects @ np.linalg.lstsq(effects, z[:, positions])[0]
    z[:, positions] = expected + (z[:, positions] - expected) @ stretch.T
    return frame.from_unbounded(z).reshape(x.shape)


def _precisions(prepared: PreparedPosterior) -> _Precisions:
    """The prior's precision and the two variances of the score, at the mode."""
    prior = prepared.prior
    likelihood = prepared.likelihood
    frame = prepared.frame
    unbounded = UnboundedPrior(prior)
    dz_dx = frame.tangents()
    dtheta_dx = unbounded.jacobian(frame.centre) @ dz_dx
    of_prior = (dz_dx.T * unbounded.precision(frame.centre)) @ dz_dx

    weight = likelihood.rows.weight
    scores = np.concatenate(list(likelihood.scores(unbounded.theta(frame.centre), dtheta_dx)))
    scores -= weight @ scores / weight.sum()  # the prior keeps their total from 0
    independent = (scores.T * weight) @ scores
    totals = _left_out(likelihood, scores, positive_inverse(independent + of_prior)[0])
    return _Precisions(of_prior, independent, totals @ totals.T, dz_dx, dtheta_dx)


def _curvature(prepared: PreparedPosterior) -> np.ndarray:
    """The negative Hessian of the log posterior at its mode, in z."""
    problem = posterior_problem(prepared.prior, prepared.likelihood, lambda: None)
    information = problem.evaluate(prepared.frame.centre, problem.free).information
    assert information is not None
    return information.core


def _left_out(likelihood: Likelihood, scores: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Each cluster's total score, to first order as if the fit had been made without it.

    A fit leans toward each cluster, so with few of them their plain totals are too small.
    """
    people = likelihood.design.people
    row_of = likelihood.row_of
    totals = cluster_totals(likelihood, scores)
    pulls = covariance @ totals  # how far each cluster moves the estimate
    moved = np.zeros(len(people))
    for score, pull in zip(scores.T, pulls, strict=True):
        moved += score[row_of] * pull[people.cluster]
    moved *= people.weight
    return totals + [np.bincount(people.cluster, score[row_of] * moved) for score in scores.T]
