"""Stretch the fitted normal along each ρ, where the posterior's tails are heavier than its own.

A proposal with lighter tails than its target seldom goes there and then stays long, which leaves
interval limits short in most runs. Any rising map keeps the sampler exact, given its Jacobian.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

LogDensity = Callable[[np.ndarray], tuple[float, np.ndarray]]
"""Gives the log density at a point, and its gradient."""

_PROBES = np.linspace(-9, 9, 37)
"""Where on the line the posterior is evaluated."""
_FINE = np.linspace(-9, 9, 1801)
"""The grid on which its density is interpolated and summed."""
_INNER = np.linspace(-4.5, 4.5, 37)
_FAR = 1000.0
_KNOTS = np.concatenate([[-_FAR], _INNER, [_FAR]])
"""The standard normal quantiles at which the broken line bends."""
_LEAST_DROP = 10.0


class Stretch(NamedTuple):
    """Along a unit vector, a broken line from standard normal quantiles to the posterior's."""

    direction: np.ndarray
    quantiles: np.ndarray

    def apply(self, u: np.ndarray) -> np.ndarray:
        """Stretch one point, or one to a row."""
        along = u @ self.direction
        return u + (np.interp(along, _KNOTS, self.quantiles) - along)[..., None] * self.direction

    def pull_back(self, log_density: LogDensity) -> LogDensity:
        """The log density, with its gradient, of the point that is yet to be stretched."""
        slopes = np.diff(self.quantiles) / np.diff(_KNOTS)
        log_jacobians = np.log(slopes)

        def unstretched(u: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = log_density(self.apply(u))
            piece = _INNER.searchsorted(u @ self.direction)
            extra_slope = (slopes[piece] - 1) * (gradient @ self.direction)
            return value + log_jacobians[piece], gradient + extra_slope * self.direction

        return unstretched


def stretch_along(log_density: LogDensity, direction: np.ndarray) -> Stretch | None:
    """The stretch that matches the posterior's quantiles on one line through 0.

    It is None if the density does not fall away at both ends of the line.
    """
    values = np.array([log_density(step * direction)[0] for step in _PROBES])
    values = np.fmax(values - np.nanmax(values), -100.0)
    if values[[0, -1]].max() > -_LEAST_DROP:
        return None
    log_ratio_to_normal = np.interp(_FINE, _PROBES, values + _PROBES**2 / 2)
    density = np.exp(log_ratio_to_normal - _FINE**2 / 2)
    cdf = (np.cumsum(density) - density / 2) / density.sum()
    inner = np.interp(ndtr(_INNER), cdf, _FINE) + 1e-3 * _INNER  # so that it always rises
    beyond = _FAR - _INNER[-1]
    return Stretch(direction, np.concatenate([[inner[0] - beyond], inner, [inner[-1] + beyond]]))
