"""The log posterior at the sampler's x, from all the people or, where that is as good, from some.

With hundreds of thousands of people, what the others add to a subsample's log-likelihood is
quadratic over the whole posterior. That shortcut is taken only if it matches the whole likelihood,
at trial points, about as closely as the quadrature's own errors add up to.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_coxiv.inference.mle.search import subsample
from bayes_coxiv.inference.posterior.callback import CompiledDensity
from bayes_coxiv.inference.posterior.mode import PreparedPosterior, posterior_problem
from bayes_coxiv.likelihood.marginal import Likelihood

_LEAST_ROWS = 100_000
_TRIALS = 8
_MOST_ERROR = 0.02


class _Quadratic(NamedTuple):
    """A log density's gradient and information in z, at the centre of the frame."""

    gradient: np.ndarray
    information: np.ndarray


class LogPosterior:
    """The log posterior density of the sampler's x, up to a constant."""

    def __init__(self, prepared: PreparedPosterior) -> None:
        self.prepared = prepared
        self.likelihood = prepared.likelihood
        self._rest: _Quadratic | None = None
        if len(self.likelihood.source) > _LEAST_ROWS and len(prepared.modes) == 1:
            self._try_shortcut()

    @cached_property
    def _density(self) -> CompiledDensity:
        return CompiledDensity(self.prepared.prior, self.likelihood, self.prepared.frame)

    @property
    def subsampled(self) -> bool:
        """Whether the shortcut is taken."""
        return self._rest is not None

    def _quadratic(self, likelihood: Likelihood) -> _Quadratic:
        problem = posterior_problem(self.prepared.prior, likelihood, lambda: None)
        _, gradient, information = problem.evaluate(self.prepared.frame.centre, problem.free)
        assert information is not None
        return _Quadratic(gradient, information.core)

    def _try_shortcut(self) -> None:
        """Change to a subsample and a quadratic, and change back if trial points show an error."""
        whole = self.likelihood
        small = subsample(whole)
        assert small is not None
        x = 1.2 * np.random.default_rng(0).normal(size=(_TRIALS, self.prepared.prior.size))
        exact = self.values(x)
        of_whole, of_small = self._quadratic(whole), self._quadratic(small)
        self.likelihood = small
        self._rest = _Quadratic(
            of_whole.gradient - of_small.gradient, of_whole.information - of_small.information
        )
        if not np.std(self.values(x) - exact, ddof=1) < _MOST_ERROR:
            self.likelihood = whole
            self._rest = None

    @cached_property
    def _tangents(self) -> np.ndarray:
        return self.prepared.frame.tangents()

    def _others(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What the people outside the subsample add, and its slope in z."""
        assert self._rest is not None
        slope, curvature = self._rest
        frame = self.prepared.frame
        away = frame.to_unbounded(x) - frame.centre
        bent = away @ curvature
        return np.sum(away * (slope - bent / 2), axis=-1), slope - bent

    def values(self, x: np.ndarray) -> np.ndarray:
        """The log density at each row of x."""
        y, log_prior = self.prepared.constrain(x)
        with np.errstate(all="ignore"):
            values = log_prior + self.likelihood.values(self.prepared.prior.to_theta(y))
            return values + self._others(x)[0] if self.subsampled else values

    def value_and_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The log density at one x, and its gradient.

        The constant is not that of `values`. With the shortcut, the gradient is only rough.
        """
        value, gradient = self._density(x)
        if not self.subsampled:
            return value, gradient
        rest, slope = self._others(x)
        return value + float(rest), gradient + slope @ self._tangents
