"""The log posterior at the sampler's x, from all the people or, where that is as good, from some.

With hundreds of thousands of people, what the others add to a subsample's log-likelihood is
quadratic over the whole posterior. That shortcut is taken only if it matches the whole likelihood,
at trial points, about as closely as the quadrature's own errors add up to.
"""

from functools import cached_property

import numpy as np

from bayes_coxiv.bayes.callback import CompiledDensity
from bayes_coxiv.bayes.mode import Landscape, posterior_problem
from bayes_coxiv.mle.search import subsample

_LEAST_ROWS = 100_000
_TRIALS, _MOST_ERROR = 8, 0.02


class Heights:
    """Up to a constant."""

    def __init__(self, landscape: Landscape) -> None:
        self.landscape, self.likelihood = landscape, landscape.likelihood
        self._rest: tuple[np.ndarray, np.ndarray] | None = None
        if len(self.likelihood.source) > _LEAST_ROWS and len(landscape.modes) == 1:
            self._try_shortcut()

    @cached_property
    def _density(self) -> CompiledDensity:
        return CompiledDensity(self.landscape.prior, self.likelihood, self.landscape.frame)

    @property
    def subsampled(self) -> bool:
        """Whether the shortcut is taken."""
        return self._rest is not None

    def _try_shortcut(self) -> None:
        prior, whole, small = self.landscape.prior, self.likelihood, subsample(self.likelihood)
        assert small is not None
        x = 1.2 * np.random.default_rng(0).normal(size=(_TRIALS, prior.size))
        exact, shapes = self.of_many(x), []
        for likelihood in (whole, small):
            problem = posterior_problem(prior, likelihood, lambda: None)
            _, gradient, information = problem.evaluate(self.landscape.frame.centre, problem.free)
            assert information is not None
            shapes.append((gradient, information.core))
        self.likelihood = small
        self._rest = shapes[0][0] - shapes[1][0], shapes[0][1] - shapes[1][1]
        if not np.std(self.of_many(x) - exact, ddof=1) < _MOST_ERROR:
            self.likelihood, self._rest = whole, None

    @cached_property
    def _tangents(self) -> np.ndarray:
        return self.landscape.frame.tangents()

    def _others(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What the people outside the subsample add, and its slope in z."""
        assert self._rest is not None
        (slope, curvature), frame = self._rest, self.landscape.frame
        away = frame.to_unbounded(x) - frame.centre
        bent = away @ curvature
        return np.sum(away * (slope - bent / 2), axis=-1), slope - bent

    def of_many(self, x: np.ndarray) -> np.ndarray:
        """One draw to a row."""
        y, log_prior = self.landscape.constrain(x)
        with np.errstate(all="ignore"):
            values = log_prior + self.likelihood.values(self.landscape.prior.to_theta(y))
            return values + self._others(x)[0] if self.subsampled else values

    def of_one(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """With another constant, and with the gradient; that of any shortcut only roughly."""
        value, gradient = self._density(x)
        if not self.subsampled:
            return value, gradient
        rest, slope = self._others(x)
        return value + float(rest), gradient + slope @ self._tangents
