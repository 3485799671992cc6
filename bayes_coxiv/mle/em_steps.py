"""The stochastic EM of Orihara (2022), section 3.2: its draws, its start and its step."""

import math
from dataclasses import replace

import numpy as np

from bayes_coxiv.likelihood.kernel import BY_QUADRATURE, DRAWS, EXPECTED, Nodes
from bayes_coxiv.likelihood.marginal import Likelihood
from bayes_coxiv.likelihood.sweep import MODE, WIDTH
from bayes_coxiv.mle.newton import Problem, maximise

_SCALE_PER_WIDTH = 0.085  # a logistic a little wider than the integrand, whose range is 12 SDs


def shared_draws(likelihood: Likelihood, count: int, rng: np.random.Generator) -> Nodes:
    """The paper's draws: u_1, ..., u_B ~ Normal(0, 1), the same for everyone."""
    u = np.repeat(rng.normal(size=(count, 1)), len(likelihood.rows.weight), axis=1)
    # The kernel's integrand includes φ(u), which these draws already carry.
    weight = u**2 / 2 + math.log(math.sqrt(2 * math.pi) / count)
    return Nodes(DRAWS, u, weight, BY_QUADRATURE.share)


def own_draws(
    likelihood: Likelihood, shape: np.ndarray, count: int, rng: np.random.Generator
) -> Nodes:
    """Each person's own stratified importance draws. `shape` is `Likelihood.details`.

    Shared draws give everyone the same Monte Carlo error, which n people then add up: it moves
    the fixed point by several standard errors. Errors of one's own cancel, and stratifying makes
    each small. The proposal is a logistic about the person's mode, at (b + uniform) / B.
    """
    scale = _SCALE_PER_WIDTH * shape[WIDTH]
    uniform = rng.uniform(1e-9, 1 - 1e-9, len(likelihood.rows.weight))
    u, weight = np.empty((2, count, len(uniform)))
    for b in range(count):
        below, above = np.log(b + uniform), np.log(count - b - uniform)
        u[b] = shape[MODE] + scale * (below - above)
        weight[b] = -below - above
    weight += np.log(scale * count)
    return Nodes(DRAWS, u, weight, BY_QUADRATURE.share)


def e_step(likelihood: Likelihood, theta: np.ndarray, draws: Nodes) -> Nodes:
    """Weight each draw by f(t, δ | u) f(w | u), so that Σ weight G(u) estimates E[G(U) | data]."""
    share = np.empty_like(draws.u)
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
    where, complete = likelihood.parameters, on_nodes(likelihood, problem, expected)
    hazard = np.append(where.each("in_hazard"), np.ones(where.grid.size, dtype=bool))
    for part in (hazard, ~hazard):
        if np.any(free := problem.free & part):
            theta = maximise(replace(complete, free=free), theta, tolerance=tolerance).theta
    return theta


def init(likelihood: Likelihood, problem: Problem, theta: np.ndarray) -> np.ndarray:
    """The ordinary Cox fit and the ordinary first stage, which are an M-step at U = 0."""
    where, naive, free = likelihood.parameters, theta.copy(), problem.free.copy()
    naive[where.rho], free[[where.rho, where.sigma]] = 0.0, False
    ones = np.ones((1, len(likelihood.rows.weight)))
    at_zero = BY_QUADRATURE._replace(mode=EXPECTED, u=0 * ones, weight=ones)
    return np.where(
        free, m_step(likelihood, replace(problem, free=free), naive, at_zero, 1e-3), theta
    )


def step(
    likelihood: Likelihood, problem: Problem, theta: np.ndarray, draws: Nodes, tolerance: float
) -> np.ndarray:
    """θ_{k+1} = argmax Q(θ | θ_k), with Q the Monte Carlo mean over `draws` of U given the data."""
    return m_step(likelihood, problem, theta, e_step(likelihood, theta, draws), tolerance)
