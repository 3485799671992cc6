"""Quantiles that a frequency weight moves just as repeated rows would."""

from typing import Any

import numpy as np


def weighted_quantiles(values: np.ndarray, weight: np.ndarray, shares: Any) -> np.ndarray:
    """Values of the data, as the inverse of their distribution function gives them."""
    order = np.argsort(values)
    passed = np.cumsum(weight[order])
    return values[order][np.searchsorted(passed, np.asarray(shares) * passed[-1] * (1 - 1e-12))]
