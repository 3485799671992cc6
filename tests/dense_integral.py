"""The model's integrals by brute force, sharing no code with the package."""

import numpy as np
from scipy import special

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


def log_integral(hazard, event, treatment, index, rho, sigma, *, gap=0.0, tau=None):
    """log p(time, treatment) apart from an event's own hazard, for arrays of people.

    A `tau` makes the treatment continuous. The integrand is unimodal, so coarse grids can close in
    on its mass wherever that lies, and a fine one then sums it.
    """
    arguments = np.broadcast_arrays(hazard, event, treatment, index, rho, sigma, gap)
    hazard, event, treatment, index, rho, sigma, gap = (np.reshape(a, (-1, 1)) for a in arguments)
    spread = np.sqrt(1 - rho**2)

    def log_density(u):
        frailty = np.exp(sigma * u)
        total = -(u**2) / 2 - _LOG_ROOT_TWO_PI + event * sigma * u - hazard * frailty
        total += np.log(np.where(gap > 0, -np.expm1(-gap * frailty), 1.0))
        if tau is None:
            return total + special.log_ndtr((2 * treatment - 1) * (index + rho * u) / spread)
        z = (treatment - index - tau * rho * u) / (tau * spread)
        return total - z**2 / 2 - _LOG_ROOT_TWO_PI - np.log(tau * spread)

    low, high = np.full(hazard.shape, -120.0), np.full(hazard.shape, 120.0)
    for points in (121, 61, 601):
        step = (high - low) / (points - 1)
        u = low + step * np.arange(points)
        values = log_density(u)
        inside = values > values.max(axis=1, keepdims=True) - 40
        low = np.where(inside, u, np.inf).min(axis=1, keepdims=True) - step
        high = np.where(inside, u, -np.inf).max(axis=1, keepdims=True) + step
    return special.logsumexp(values, axis=1) + np.log(step[:, 0])
