"""Quantiles that a frequency weight moves just as repeated rows would."""

from typing import Any

import numpy as np


def weighted_quantiles(values: np.ndarray, weight: np.ndarray, shares: Any) -> np.ndarray:
    """For each share, the least value at or below which that share of the weight lies.

    This is the inverse of the distribution function, type 1 of Hyndman and Fan (1996).
    """
    order = np.argsort(values)
    passed = np.cumsum(weight[order])
    return values[order][np.searchsorted(passed, np.asarray(shares) * passed[-1] * (1 - 1e-12))]
