"""Stretch the fitted normal along each ρ, where the posterior's tails are heavier than its own.

A proposal with lighter tails than its target seldom goes there and then stays long, which leaves
interval limits short in most runs. Any rising map keeps the sampler exact, given its Jacobian.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

Height = Callable[[np.ndarray], tuple[float, np.ndarray]]

_PROBES, _FINE = np.linspace(-9, 9, 37), np.linspace(-9, 9, 1801)
_INNER, _FAR = np.linspace(-4.5, 4.5, 37), 1000.0
_KNOTS = np.concatenate([[-_FAR], _INNER, [_FAR]])
_LEAST_DROP = 10.0


class Stretch(NamedTuple):
    """Along a unit vector, a broken line from standard normal quantiles to the posterior's."""

    direction: np.ndarray
    quantiles: np.ndarray

    def of(self, u: np.ndarray) -> np.ndarray:
        """One point, or one to a row."""
        along = u @ self.direction
        return u + (np.interp(along, _KNOTS, self.quantiles) - along)[..., None] * self.direction

    def before(self, height: Height) -> Height:
        """The log density, with its gradient, of the point that is yet to be stretched."""
        slopes = np.diff(self.quantiles) / np.diff(_KNOTS)
        logs = np.log(slopes)

        def unstretched(u: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = height(self.of(u))
            piece = _INNER.searchsorted(u @ self.direction)
            more = (slopes[piece] - 1) * (gradient @ self.direction)
            return value + logs[piece], gradient + more * self.direction

        return unstretched


def stretch_along(height: Height, direction: np.ndarray) -> Stretch | None:
    """From the heights on one line through 0; or None if they do not fall away at both ends."""
    values = np.array([height(step * direction)[0] for step in _PROBES])
    values = np.fmax(values - np.nanmax(values), -100.0)
    if values[[0, -1]].max() > -_LEAST_DROP:
        return None
    density = np.exp(np.interp(_FINE, _PROBES, values + _PROBES**2 / 2) - _FINE**2 / 2)
    below = (np.cumsum(density) - density / 2) / density.sum()
    inner = np.interp(ndtr(_INNER), below, _FINE) + 1e-3 * _INNER  # so that it always rises
    beyond = _FAR - _INNER[-1]
    return Stretch(direction, np.concatenate([[inner[0] - beyond], inner, [inner[-1] + beyond]]))
