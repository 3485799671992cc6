"""A profile likelihood as a few exact points, from which intervals are read at any level."""

import numpy as np
from scipy.special import ndtri

from bayes_coxiv._errors import InputError

HIGHEST_LEVEL = 0.999


def crossing(inner: np.ndarray, outer: np.ndarray, drop: float) -> float:
    """Where the cubic through two points (value, drop, its slope) reaches `drop`."""
    span, rise = outer[0] - inner[0], outer[1] - inner[1]
    first, second = inner[2] * span - rise, rise - outer[2] * span
    low, high = 0.0, 1.0
    for _ in range(45):
        t = (low + high) / 2
        reached = inner[1] + t * rise + t * (1 - t) * ((1 - t) * first + t * second) >= drop
        low, high = (low, t) if reached else (t, high)
    return float(inner[0] + low * span)


def profile_curve(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The drop at any values, along those same cubics."""
    from scipy.interpolate import CubicHermiteSpline

    distinct = points[np.append(True, np.diff(points[:, 0]) > 0)]
    return np.maximum(CubicHermiteSpline(*distinct.T)(values), 0)


def profile_limits(points: np.ndarray, level: float) -> tuple[float, float]:
    """The outermost values that the likelihood-ratio test accepts; infinite if it never rejects.

    `points` are sorted rows of (value, drop in log-likelihood from the maximum, its slope).
    """
    if level > HIGHEST_LEVEL:
        raise InputError(
            f"This fit's intervals are traced up to level {HIGHEST_LEVEL}. For a higher level use "
            'fit_mle(interval="wald").'
        )
    drop = float(ndtri(0.5 + level / 2)) ** 2 / 2
    if points[:, 1].min() >= drop:  # the test accepts nothing: take what is least rejected
        drop += points[:, 1].min()
    first, last = np.flatnonzero(points[:, 1] < drop)[[0, -1]]
    lower = crossing(points[first], points[first - 1], drop) if first else -np.inf
    upper = crossing(points[last], points[last + 1], drop) if last + 1 < len(points) else np.inf
    return lower, upper
