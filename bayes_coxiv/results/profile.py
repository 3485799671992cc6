"""A profile likelihood as a few exact points, from which intervals are read at any level."""

import numpy as np
from scipy.special import ndtri

from bayes_coxiv._errors import InputError

HIGHEST_LEVEL = 0.999


def fine_grid(knots: np.ndarray) -> np.ndarray:
    """Rising knots, with each gap between them cut into twenty equal steps."""
    return np.interp(np.arange(20 * len(knots) - 19) / 20, np.arange(len(knots)), knots)


def profile_points(values: np.ndarray, drop: np.ndarray) -> np.ndarray:
    """Rows of (value, drop, slope) on a fine grid, with the slope taken by differences."""
    return np.column_stack([values, drop, np.gradient(drop, values)])


def crossing(inner: np.ndarray, outer: np.ndarray, drop: float) -> float:
    """The value at which the profile falls by `drop`, between two points (value, drop, slope).

    Between them the profile is Hermite's cubic. At the share t of the way, that is the chord plus
    t (1 − t) ((1 − t) a + t b), where a and b say how far the slopes at the ends depart from the
    chord's. The crossing is found by bisection.
    """
    inner_value, inner_drop, inner_slope = inner
    outer_value, outer_drop, outer_slope = outer
    span = outer_value - inner_value
    rise = outer_drop - inner_drop
    a = inner_slope * span - rise
    b = rise - outer_slope * span
    low, high = 0.0, 1.0
    for _ in range(45):
        t = (low + high) / 2
        if inner_drop + t * rise + t * (1 - t) * ((1 - t) * a + t * b) >= drop:
            high = t
        else:
            low = t
    return float(inner_value + low * span)


def profile_curve(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The drop in log-likelihood at any values, by Hermite's cubics between the points."""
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
    _, drops, _ = points.T
    if drops.min() >= drop:  # the test accepts nothing: take what is least rejected
        drop += drops.min()
    first, last = np.flatnonzero(drops < drop)[[0, -1]]
    lower = crossing(points[first], points[first - 1], drop) if first else -np.inf
    upper = crossing(points[last], points[last + 1], drop) if last + 1 < len(points) else np.inf
    return lower, upper
