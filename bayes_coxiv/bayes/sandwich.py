"""A posterior for clusters or sampling weights, whose people do not count as independent.

The weighted likelihood is first divided by ρ's design effect, so that the prior on ρ gets the say
that it should. The draws are then stretched until the likelihood's share of their spread is the
sandwich's, which is the adjustment of Williams and Savitsky, as in R's csSampling.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bayes_coxiv.bayes import density
from bayes_coxiv.bayes.joint_prior import JointPrior
from bayes_coxiv.bayes.mode import Landscape, explore, posterior_problem
from bayes_coxiv.likelihood.information import positive_inverse
from bayes_coxiv.likelihood.marginal import Likelihood
from bayes_coxiv.mle.uncertainty import cluster_totals
from bayes_coxiv.results.point import CURVED_RHO


class _Precisions(NamedTuple):
    """At the mode, in the sampler's coordinates x."""

    prior: np.ndarray
    independent: np.ndarray
    """The variance of the score, were the people independent and of equal weight."""
    actual: np.ndarray
    """Its variance over the clusters."""
    z: np.ndarray
    """dz/dx."""
    theta: np.ndarray
    """dθ/dx."""


def tempered(prior: JointPrior, tick: Callable[[], Any]) -> Landscape:
    """The landscape with the likelihood divided by the design effect of ρ, or else the effect's."""
    landscape, where = explore(prior, tick), prior.parameters
    at = _precisions(landscape)
    targets = (
        at.theta[list(prior.rhos)] if prior.rhos else where.mean_effects @ at.theta[where.core]
    )
    alongs = targets @ positive_inverse(at.independent + at.prior)[0]
    effect = float(np.mean([a @ at.actual @ a / (a @ at.independent @ a) for a in alongs]))
    if effect <= 1:
        return landscape
    design = prior.spec.design
    return explore(prior, tick, design.with_people(weight=design.people.weight / effect))


def stretched(landscape: Landscape, x: np.ndarray) -> np.ndarray:
    """Draws about their mean, with a covariance of A⁻¹ (J + P) A⁻¹ in place of A⁻¹.

    J is the score's variance, P the prior's precision and A the posterior's. Far from quadratic,
    the curvature strays from the score's variance by chance, so there A is made from the scores.
    """
    at, frame = _precisions(landscape), landscape.frame
    if landscape.prior.tilt.effects:
        return _stretched_given_effects(landscape, at, x)
    if np.all(frame.factor[frame.rhos, frame.rhos] <= CURVED_RHO):
        precision = at.z.T @ _curvature(landscape) @ at.z
    else:
        precision = at.independent + at.prior
    before = positive_inverse(precision)[0]
    after = before @ (at.actual + at.prior) @ before + 1e-9 * before
    # With ρ first in a triangular map, its draws keep their shape.
    order = np.roll(np.arange(len(before)), -frame.rhos[:1].sum())
    old, new = (np.linalg.cholesky(matrix[np.ix_(order, order)]) for matrix in (before, after))
    stretch = np.empty_like(before)
    stretch[np.ix_(order, order)] = new @ np.linalg.inv(old)
    centre = x.mean(axis=(0, 1))
    return centre + (x - centre) @ stretch.T


def _stretched_given_effects(landscape: Landscape, at: _Precisions, x: np.ndarray) -> np.ndarray:
    """The same for an anchored posterior, in which the effects' draws must stay as they are.

    The instrument's test has allowed for the design already. So only what is left of the other
    coordinates, once they have been regressed on the effects, is stretched.
    """
    prior, frame = landscape.prior, landscape.frame
    weights = np.abs(prior.tilt.projection @ prior.matrix[prior.parameters.core]).max(axis=0)
    others = weights <= 1e-9 * weights.max()
    to_x = np.linalg.inv(at.z)[:, others]
    before = positive_inverse(to_x.T @ (at.independent + at.prior) @ to_x)[0]
    after = before @ to_x.T @ (at.actual + at.prior) @ to_x @ before + 1e-9 * before
    # With ρ and σ first in a triangular map, their draws keep their shape.
    positions = np.flatnonzero(others)
    order = np.argsort(~np.isin(positions, prior.confounding), kind="stable")
    old, new = (np.linalg.cholesky(matrix[np.ix_(order, order)]) for matrix in (before, after))

    z, positions = frame.to_unbounded(x.reshape(-1, x.shape[-1])), positions[order]
    effects = np.column_stack([np.ones(len(z)), z[:, ~others]])
    expected = effects @ np.linalg.lstsq(effects, z[:, positions])[0]
    z[:, positions] = expected + (z[:, positions] - expected) @ (new @ np.linalg.inv(old)).T
    return frame.from_unbounded(z).reshape(x.shape)


def _precisions(landscape: Landscape) -> _Precisions:
    prior, likelihood, frame = landscape.prior, landscape.likelihood, landscape.frame
    table, z, step = density.prior_table(prior), frame.centre, 1e-3
    terms, below, above = (density.prior_terms(table, z + by) for by in (0.0, -step, step))
    to_z = frame.tangents()
    to_theta = prior.matrix * terms[density.D_LINKED] @ to_z
    bowl = np.maximum((below - above)[density.D_LOG_PRIOR] / (2 * step), 0)
    weight, theta = likelihood.rows.weight, prior.to_theta(terms[density.Y])
    scores = np.concatenate(list(likelihood.scores(theta, to_theta)))
    scores -= weight @ scores / weight.sum()  # the prior keeps their total from 0
    own, independent = (to_z.T * bowl) @ to_z, (scores.T * weight) @ scores
    totals = _left_out(likelihood, scores, positive_inverse(independent + own)[0])
    return _Precisions(own, independent, totals @ totals.T, to_z, to_theta)


def _curvature(landscape: Landscape) -> np.ndarray:
    """Of the log posterior at its mode, in z."""
    problem = posterior_problem(landscape.prior, landscape.likelihood, lambda: None)
    information = problem.evaluate(landscape.frame.centre, problem.free).information
    assert information is not None
    return information.core


def _left_out(likelihood: Likelihood, scores: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Each cluster's total score, to first order as if the fit had been made without it.

    A fit leans toward each cluster, so with few of them their plain totals are too small.
    """
    people, totals = likelihood.design.people, cluster_totals(likelihood, scores)
    pulls, row_of, moved = covariance @ totals, likelihood.row_of, np.zeros(len(people))
    for score, pull in zip(scores.T, pulls, strict=True):
        moved += score[row_of] * pull[people.cluster]
    moved *= people.weight
    return totals + [np.bincount(people.cluster, score[row_of] * moved) for score in scores.T]
