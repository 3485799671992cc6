"""A close approximation to a posterior in which σ is free, and which is therefore far from normal.

Given ρ and σ, the other parameters are nearly normal. So Laplace's method at some values of the
two gives their margin, and the mean and covariance of the rest, as in Rue, Martino and Chopin
(2009). Splines fill in between. Causes bear little on each other, so each is mapped by itself.
It is only ever a proposal: Metropolis's rule, or importance weights, make the draws exact.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from bayes_coxiv._errors import InputError
from bayes_coxiv.inference.mle.newton import Optimum, Problem, maximise, move_to
from bayes_coxiv.inference.posterior.mode import PreparedPosterior, posterior_problem
from bayes_coxiv.inference.priors import splines
from bayes_coxiv.likelihood.information import positive_inverse

_FAR_DROP = 6.0
_STRIDE = 2.0  # in SDs
_LONGEST_STRIDE = 0.9  # in log σ or atanh ρ
_CELLS = 90
_MARGIN = 1.5
_FREEDOM = 40
"""The other parameters are drawn from a t, whose tails are a little heavier than the normal's."""


def draw_t(
    count: int, size: int, freedom: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draws from a standard multivariate t, and their log density up to a constant."""
    x = rng.normal(size=(count, size)) * np.sqrt(freedom / rng.chisquare(freedom, (count, 1)))
    return x, -(freedom + size) / 2 * np.log1p(np.sum(x**2, axis=1) / freedom)


class NestedLaplace:
    """The nested Laplace approximation to a posterior, made in the coordinates z."""

    def __init__(self, prepared: PreparedPosterior, tick: Callable[[], Any] = lambda: None) -> None:
        prior = prepared.prior
        self._frame = prepared.frame
        problem = posterior_problem(prior, prepared.likelihood, tick)
        top = maximise(problem, prepared.frame.centre, tolerance=0.1)
        self._centre = top.theta
        self._rest = np.setdiff1d(np.arange(prior.size), prior.confounding)
        self._root = _conditional_root(top, self._rest)
        self._maps = [
            _CauseMap(problem, top, own, prior.confounding, self._rest)
            for own in prior.confounding_by_cause
            if own
        ]

    def draw(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Draws of the sampler's x, one to a row, and their log density up to a constant."""
        size = len(self._rest)
        noise, log_density = draw_t(count, size, max(_FREEDOM, 10 * size), rng)
        z = np.tile(self._centre, (count, 1))
        for cause in self._maps:
            places, log_margin = cause.draw_places(count, rng)
            z += cause.modes_at(places) - self._centre
            log_density += log_margin
            nearest = cause.nearest(places)
            for node, root in enumerate(cause.roots):
                relative = np.linalg.solve(self._root, root)
                noise[nearest == node] = noise[nearest == node] @ relative.T
                log_density[nearest == node] -= np.log(np.diag(relative)).sum()
        z[:, self._rest] += noise @ self._root.T
        return self._frame.from_unbounded(z), log_density


class _CauseMap:
    """The posterior over one cause's σ and ρ, or whichever of them is free.

    A *place* is their z, scaled so that the posterior is roughly a standard normal.
    """

    def __init__(
        self, problem: Problem, top: Optimum, own: list[int], held: list[int], rest: np.ndarray
    ) -> None:
        modes = [top]
        for k, position in enumerate(own):  # along σ with ρ free, and then along ρ at each σ
            fixed = [other for other in held if other not in own[k + 1 :]]
            modes += [
                found for mode in modes for found in _walk(problem, mode, position, fixed, top)
            ]
        z = np.array([mode.theta for mode in modes])
        self.roots = [_conditional_root(mode, rest) for mode in modes]
        log_densities = np.array([mode.value - top.value for mode in modes])
        spread = np.cov(z[:, own].T, aweights=np.exp(np.minimum(log_densities, 3) / 4), ddof=0)
        to_z = np.linalg.cholesky(np.atleast_2d(spread)) / 1.7
        self._nodes = np.linalg.solve(to_z, (z - top.theta)[:, own].T).T

        tangents = np.zeros((len(modes), len(own), len(top.theta)))
        tangents[:, :, own] = np.eye(len(own))
        for tangent, mode, root in zip(tangents, modes, self.roots, strict=True):
            tangent[:, rest] = -mode.elimination.schur[np.ix_(own, rest)] @ root @ root.T
        self._modes = splines.coefficients(self._nodes, z, to_z.T @ tangents)

        # The margin is the mode's density times the volume, whose log is about linear.
        volumes = np.array([np.log(np.diag(root)).sum() for root in self.roots])
        trend = np.linalg.lstsq(np.column_stack([self._nodes, np.ones(len(z))]), volumes)[0][:-1]
        slopes = np.array([mode.step.score[own] for mode in modes]) @ to_z + trend
        self._tabulate(log_densities + volumes - volumes[0], slopes)

    def _tabulate(self, margins: np.ndarray, slopes: np.ndarray) -> None:
        """The chance of each cell of a fine grid of places."""
        low, high = self._nodes.min(axis=0) - _MARGIN, self._nodes.max(axis=0) + _MARGIN
        self._cell = (high - low) / _CELLS
        corners = np.array(list(np.ndindex((_CELLS,) * len(low))))
        self._middles = low + (corners + 0.5) * self._cell
        spline = splines.coefficients(self._nodes, margins, slopes)
        log_mass = splines.basis(self._nodes, self._middles) @ spline
        # Far from the nodes the spline may rise again, so it is kept under the nearest tangent.
        near = self.nearest(self._middles)
        tangent = margins[near] + np.sum(slopes[near] * (self._middles - self._nodes[near]), axis=1)
        log_mass = np.minimum(log_mass, np.minimum(tangent + 0.5, margins.max() + 1))
        mass = np.exp(log_mass - log_mass.max())
        tails = mass**0.4
        self._chances = 0.93 * mass / mass.sum() + 0.07 * tails / tails.sum()

    def nearest(self, places: np.ndarray) -> np.ndarray:
        """The node nearest to each place."""
        return np.argmin(np.sum(self._nodes**2, axis=1) - 2 * places @ self._nodes.T, axis=1)

    def draw_places(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Draws from the margin, and their log density up to a constant."""
        cells = rng.choice(len(self._chances), count, p=self._chances)
        within = rng.uniform(-0.5, 0.5, (count, len(self._cell))) * self._cell
        return self._middles[cells] + within, np.log(self._chances[cells])

    def modes_at(self, places: np.ndarray) -> np.ndarray:
        """z at each place, with the other parameters at their best."""
        return splines.basis(self._nodes, places) @ self._modes


def _conditional_root(mode: Optimum, rest: np.ndarray) -> np.ndarray:
    """The Cholesky root of the other parameters' covariance, given every ρ and σ."""
    return np.linalg.cholesky(positive_inverse(mode.elimination.schur[np.ix_(rest, rest)])[0])


def _walk(
    problem: Problem, start: Optimum, position: int, held: list[int], top: Optimum
) -> list[Optimum]:
    """Modes at values of one coordinate on both sides of `start`, until the posterior is low."""
    free = np.flatnonzero([k == position or k not in held for k in range(len(start.theta))])
    covariance = positive_inverse(start.elimination.schur[np.ix_(free, free)])[0]
    spread = math.sqrt(np.diag(covariance)[free == position].item())
    modes = []
    for sign in (-1, 1):
        here = start
        stride = _STRIDE * spread
        root = 0.0
        for _ in range(10):
            stride = min(stride, _LONGEST_STRIDE)
            values = here.theta[held] + sign * stride * (np.array(held) == position)
            there = None
            with suppress(InputError):  # the likelihood is not finite there
                there = move_to(problem, here, held, values, tolerance=0.3)
            if there is None or not there.converged:
                stride /= 2
                continue
            here = there
            modes.append(here)
            if top.value - here.value > _FAR_DROP:
                break
            before = root
            root = math.sqrt(2 * max(start.value - here.value, 0))
            stride *= np.clip(_STRIDE / max(root - before, 1e-9), 0.5, 1.7)
    return modes
