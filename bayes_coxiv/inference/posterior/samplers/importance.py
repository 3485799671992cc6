"""Pareto-smoothed importance sampling, and the Laplace posterior that is built on it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bayes_coxiv._compat import pareto_smooth
from bayes_coxiv.inference.posterior.anchoring.nodes import is_crowded
from bayes_coxiv.inference.posterior.log_posterior import LogPosterior
from bayes_coxiv.inference.posterior.samplers.nested_laplace import NestedLaplace, draw_t

PARETO_LIMIT = 0.7
_CHEAP_EVALUATIONS = 10_000_000
_LEAST_PROPOSALS = 200
_ENOUGH_ESS = 450


class Weights(NamedTuple):
    """Smoothed importance weights that sum to 1, and how far to trust them."""

    weights: np.ndarray
    pareto_k: float
    ess: float


def smooth(log_ratios: np.ndarray) -> Weights:
    """Smooth the largest of some importance ratios. One that is not finite counts as 0."""
    usable = np.isfinite(log_ratios)
    weights = np.zeros(len(log_ratios))
    if usable.sum() < 25:
        return Weights(np.full(len(weights), 1 / len(weights)), np.inf, 0.0)
    ratios = log_ratios[usable] - log_ratios[usable].max()
    # Bounded, nearly equal ratios have no tail to fit.
    if ratios.min() > -1e-6:
        log_weights = ratios
        k = 0.0
    else:
        log_weights, k = pareto_smooth(ratios)
    weights[usable] = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    return Weights(weights, k if np.isfinite(k) else np.inf, float(1 / np.sum(weights**2)))


def resample(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Positions drawn by systematic resampling, which adds the least noise; in random order."""
    marks = (np.arange(count) + rng.uniform()) / count
    chosen = np.searchsorted(np.cumsum(weights), marks)
    return rng.permutation(np.minimum(chosen, len(weights) - 1))


def sample_laplace(
    log_posterior: LogPosterior, draws: int, rng: np.random.Generator, bar: Callable[[int], Any]
) -> tuple[np.ndarray, Weights, float]:
    """Resampled draws of x, the weights, and the effective size of the resample.

    The proposal is a multivariate t in the frame, or for an anchored posterior that is far from
    normal the nested approximation. `bar(total)` opens a progress bar.
    """
    prior = log_posterior.prepared.prior
    likelihood = log_posterior.likelihood
    affordable = _CHEAP_EVALUATIONS // len(likelihood.rows.weight)
    count = max(min(8 * draws, affordable), draws, _LEAST_PROPOSALS)
    if prior.tilt.effects and log_posterior.prepared.far_from_normal and not is_crowded(prior):
        x, log_proposal = NestedLaplace(log_posterior.prepared).draw(count, rng)
    else:
        # A t with few degrees of freedom wastes draws in many dimensions, so they grow together.
        x, log_proposal = draw_t(count, prior.size, max(7, 2 * prior.size), rng)
    log_ratios = -log_proposal
    with bar(count) as shown:
        for batch in np.array_split(np.arange(count), count // 100):
            log_ratios[batch] += log_posterior.values(x[batch])
            shown.update(len(batch))
            # On large data each draw is dear, so stop once they are worth half of those asked for.
            done = batch[-1] + 1
            if done >= max(affordable, _LEAST_PROPOSALS) or done == count:
                weights = smooth(log_ratios[:done])
                if weights.ess >= max(draws / 2, _ENOUGH_ESS) and weights.pareto_k <= PARETO_LIMIT:
                    break
    chosen = resample(weights.weights, draws, rng)
    return x[chosen], weights, draws**2 / float(np.sum(np.bincount(chosen) ** 2))
