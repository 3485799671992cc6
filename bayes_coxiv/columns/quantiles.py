"""The normal quantile of a 95% interval, and quantiles of weighted data."""

from typing import Any

import numpy as np

Z_95 = 1.959963984540054
"""Φ⁻¹(0.975): a normal 95% interval reaches this many standard errors each way."""


def weighted_quantiles(values: np.ndarray, weight: np.ndarray, shares: Any) -> np.ndarray:
    """For each share, the least value at or below which that share of the weight lies.

    This is the inverse of the distribution function, type 1 of Hyndman and Fan (1996). A frequency
    weight moves it just as repeated rows would.
    """
    order = np.argsort(values)
    passed = np.cumsum(weight[order])
    return values[order][np.searchsorted(passed, np.asarray(shares) * passed[-1] * (1 - 1e-12))]
