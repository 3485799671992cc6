"""The stochastic EM of Orihara (2022), section 3.2: its draws, its start and its step."""

import math
from dataclasses import replace
from functools import cache

import numpy as np

from bayes_coxiv.inference.mle.newton import Problem, maximise
from bayes_coxiv.likelihood.batch import BY_QUADRATURE, DRAWS, EXPECTED, Nodes
from bayes_coxiv.likelihood.integrators import Proposal
from bayes_coxiv.likelihood.marginal import Likelihood


def shared_draws(likelihood: Likelihood, count: int, rng: np.random.Generator) -> Nodes:
    """The paper's draws: u_1, ..., u_B ~ Normal(0, 1), the same for everyone."""
    causes, rows = likelihood.rows.event.shape
    u = np.repeat(rng.normal(size=(causes * count, 1)), rows, axis=1)
    # The kernel's integrand includes φ(u), which these draws already carry.
    weight = np.sum(u.reshape(causes, count, rows) ** 2 + math.log(2 * math.pi), axis=0) / 2
    return Nodes(DRAWS, u, weight - math.log(count), BY_QUADRATURE.share)


def own_draws(proposal: Proposal, count: int, rng: np.random.Generator) -> Nodes:
    """Each person's own stratified importance draws.

    Shared draws give everyone the same Monte Carlo error, which n people then add up: it moves
    the fixed point by several standard errors. Errors of one's own cancel, and stratifying makes
    each small. The proposal is a logistic about the person's mode, at (b + uniform) / B. With
    several causes the strata are the points of a lattice.
    """
    causes, rows = proposal.mode.shape
    mode, root = proposal
    shift = rng.uniform(1e-9, 1 - 1e-9, (causes, rows))
    shift[1:] += rng.integers(count, size=(causes - 1, rows))
    u = np.empty((causes, count, rows))
    weight = np.empty((count, rows))
    for b, point in enumerate(_lattice(count, causes)):
        place = point[:, None] + shift
        place[1:] %= count
        below, above = np.log(place), np.log(count - place)
        u[:, b] = mode + np.einsum("jki,ki->ji", root, below - above)
        weight[b] = -np.sum(below + above, axis=0)
    weight += np.log(np.diagonal(root) * count**2).sum(axis=1) - math.log(count)
    return Nodes(DRAWS, u.reshape(-1, rows), weight, BY_QUADRATURE.share)


@cache
def _lattice(count: int, dimensions: int) -> np.ndarray:
    """Korobov's lattice of whole numbers under `count`, with the multiplier that spreads best."""

    def points(multiplier: int) -> np.ndarray:
        powers = [pow(multiplier, k, count) for k in range(dimensions)]
        return np.outer(np.arange(count), powers) % count

    def unevenness(multiplier: int) -> float:
        x = points(multiplier) / count
        return float(np.prod(1 + 3 * (x * x - x + 1 / 6), axis=1).sum())

    coprime = (a for a in range(1, count // 2 + 1) if math.gcd(a, count) == 1)
    return points(min(coprime, key=unevenness) if dimensions > 1 else 1)


def e_step(likelihood: Likelihood, theta: np.ndarray, draws: Nodes) -> Nodes:
    """Weight each draw by f(t, δ | u) f(w | u), so that Σ weight G(u) estimates E[G(U) | data]."""
    share = np.empty_like(draws.weight)
    likelihood.evaluate(theta, nodes=draws._replace(share=share))
    share /= share.sum(axis=0)
    return Nodes(EXPECTED, draws.u, share, BY_QUADRATURE.share)


def on_nodes(likelihood: Likelihood, problem: Problem, nodes: Nodes) -> Problem:
    """The same problem with the integral taken over `nodes`."""
    return replace(problem, evaluate=lambda theta, free: likelihood.evaluate(theta, free, nodes))


def m_step(
    likelihood: Likelihood, problem: Problem, theta: np.ndarray, expected: Nodes, tolerance: float
) -> np.ndarray:
    """Maximise the expected complete-data log-likelihood, which falls into two parts.

    The first is a Cox (or piecewise-exponential) likelihood in β and the baseline, with the
    offset log E[e^U | data]. The second is a weighted probit in α and ρ.
    """
    parameters = likelihood.parameters
    complete = on_nodes(likelihood, problem, expected)
    hazard = np.append(parameters.each("in_hazard"), np.ones(parameters.grid.size, dtype=bool))
    for part in (hazard, ~hazard):
        free = problem.free & part
        if free.any():
            theta = maximise(replace(complete, free=free), theta, tolerance=tolerance).theta
    return theta


def init(likelihood: Likelihood, problem: Problem, theta: np.ndarray) -> np.ndarray:
    """The ordinary Cox fit and the ordinary first stage, which are an M-step at U = 0."""
    parameters = likelihood.parameters
    naive = theta.copy()
    naive[parameters.rhos] = 0.0
    free = problem.free.copy()
    free[parameters.rhos + parameters.sigmas] = False
    ones = np.ones((1, len(likelihood.rows.weight)))
    at_zero = BY_QUADRATURE._replace(
        mode=EXPECTED, u=np.zeros(likelihood.rows.event.shape), weight=ones
    )
    fitted = m_step(likelihood, replace(problem, free=free), naive, at_zero, 1e-3)
    return np.where(free, fitted, theta)


def step(
    likelihood: Likelihood, problem: Problem, theta: np.ndarray, draws: Nodes, tolerance: float
) -> np.ndarray:
    """θ_{k+1} = argmax Q(θ | θ_k), with Q the Monte Carlo mean over `draws` of U given the data."""
    return m_step(likelihood, problem, theta, e_step(likelihood, theta, draws), tolerance)
