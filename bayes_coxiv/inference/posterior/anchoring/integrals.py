"""Integrate a Gaussian factor against independent priors of any shape.

Each prior is held as a mixture of normals. The integral is found by expectation propagation, which
is exact for one variable, for normal priors, and where the factor is a product over the variables.
The direct effects of instruments are close to the last of those.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from bayes_coxiv.inference.priors.families import MIXTURE_SDS, MIXTURE_SHARES
from bayes_coxiv.inference.priors.reading import Prior

_EDGES = ndtr(np.linspace(-5, 5, 201))
"""The quantiles between which a prior of any other shape gets one normal each."""
_OVERLAP = 0.6
"""Each of those has an SD of this times its width, which leaves a ripple of 0.2%."""
_ROUNDS = 40
_DAMPING = 0.7


class Mixtures(NamedTuple):
    """Each array is (variables, components)."""

    log_shares: np.ndarray
    means: np.ndarray
    variances: np.ndarray

    @classmethod
    def of(cls, priors: Sequence[Prior]) -> "Mixtures":
        """The mixtures that stand for some proper priors."""
        components = {prior: _components(prior) for prior in dict.fromkeys(priors)}
        most = max(own.shape[1] for own in components.values())
        table = np.zeros((3, len(priors), most))
        table[0] = -np.inf
        for k, prior in enumerate(priors):
            shares, means, sds = components[prior]
            table[:, k, : len(shares)] = np.log(shares), means, sds**2
        return cls(*table)

    def rescaled(self, centres: np.ndarray, scales: np.ndarray) -> "Mixtures":
        """Those of (variable − centre) / scale."""
        means = (self.means - centres[:, None]) / scales[:, None]
        return self._replace(means=means, variances=self.variances / scales[:, None] ** 2)

    def tilted(self, linear: np.ndarray, precision: np.ndarray) -> tuple[np.ndarray, ...]:
        """The log mass, mean and variance of each prior times exp(linear x − precision x² / 2)."""
        h, p = linear[:, None], precision[:, None]
        shrink = 1 / (1 + p * self.variances)
        exponent = h**2 * self.variances + 2 * h * self.means - p * self.means**2
        log_masses = self.log_shares + (exponent * shrink + np.log(shrink)) / 2
        highest = log_masses.max(axis=1)
        shares = np.exp(log_masses - highest[:, None])
        total = shares.sum(axis=1)
        shares /= total[:, None]
        means = (self.means + h * self.variances) * shrink
        mean = np.sum(shares * means, axis=1)
        spreads = self.variances * shrink + (means - mean[:, None]) ** 2
        return highest + np.log(total), mean, np.sum(shares * spreads, axis=1)


def _components(prior: Prior) -> np.ndarray:
    """(3, components): their shares, means and SDs."""
    form = prior.form
    if prior.name == "Normal":
        return np.array([[1.0], [form.loc], [form.scale]])
    if prior.name == "SpikeAndSlab":
        sds = form.scale * np.array(MIXTURE_SDS)
        return np.array([MIXTURE_SHARES, np.zeros(len(sds)), sds])
    edges = prior.quantile(_EDGES)
    widths = np.maximum(np.diff(edges), 1e-9 * np.ptp(edges[[50, -50]]))
    return np.array([np.diff(_EDGES), (edges[:-1] + edges[1:]) / 2, _OVERLAP * widths])


def log_integral(mixtures: Mixtures, linear: np.ndarray, precision: np.ndarray) -> float:
    """log ∫ exp(linear'x − x' precision x / 2) dP(x), where P is the product of the mixtures.

    Each prior is stood in for by a normal *site*. The *cavity* of a variable is what the factor and
    the other sites say of it. Its site is then set to give the mean and variance that the true
    prior would give with that cavity.
    """
    nothing = np.zeros(len(linear))
    _, mean, variance = mixtures.tilted(nothing, nothing)
    site_linear, site_precision = mean / variance, 1 / variance
    least = 1e-3 * site_precision
    value = np.inf
    for _ in range(_ROUNDS):
        covariance = np.linalg.inv(precision + np.diag(site_precision))
        centre = covariance @ (linear + site_linear)
        spread = np.diag(covariance)
        cavity_precision = np.maximum(1 / spread - site_precision, 0)
        cavity_linear = centre / spread - site_linear
        log_masses, mean, variance = mixtures.tilted(cavity_linear, cavity_precision)

        before = value
        value = (centre @ (linear + site_linear) + np.linalg.slogdet(covariance)[1]) / 2
        value += np.sum(log_masses - (centre**2 / spread + np.log(spread)) / 2)
        if abs(value - before) < 1e-9:
            break
        # A site that widened its cavity could leave the whole with no finite mass.
        wanted = np.maximum(1 / variance - cavity_precision, least)
        site_precision += _DAMPING * (wanted - site_precision)
        site_linear += _DAMPING * (mean * (cavity_precision + wanted) - cavity_linear - site_linear)
    return float(value)
