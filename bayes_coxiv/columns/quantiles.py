"""The normal quantile of a 95% interval, quantiles of weighted data, and places among cuts."""

from typing import Any

import numpy as np

Z_95 = 1.959963984540054
"""Φ⁻¹(0.975): a normal 95% interval reaches this many standard errors each way."""
_BINS = 4096
_FEW_CUTS = 16


def weighted_quantiles(values: np.ndarray, weight: np.ndarray, shares: Any) -> np.ndarray:
    """For each share, the least value at or below which that share of the weight lies.

    This is the inverse of the distribution function, type 1 of Hyndman and Fan (1996). A frequency
    weight moves it just as repeated rows would.
    """
    order = np.argsort(values)
    passed = np.cumsum(weight[order])
    return values[order][np.searchsorted(passed, np.asarray(shares) * passed[-1] * (1 - 1e-12))]


def cuts_below(cuts: np.ndarray, values: np.ndarray) -> np.ndarray:
    """How many of the rising, finite cuts lie below each value, as `np.searchsorted` gives it.

    A search costs a misjudged branch at each step. So many values are compared with each of a
    few cuts. Among more cuts they are first put into even bins, and only those that share a bin
    with a cut are searched for.
    """
    if len(values) < 4 * _BINS or len(cuts) >= _BINS / 8:
        return np.searchsorted(cuts, values)
    if len(cuts) <= _FEW_CUTS or cuts[0] == cuts[-1]:
        passed = np.zeros(len(values), dtype=np.int16)
        for cut in cuts:
            passed += values > cut
        return passed.astype(np.int64)

    def bins(x: np.ndarray) -> np.ndarray:
        position = (np.clip(x, cuts[0], cuts[-1]) - cuts[0]) / (cuts[-1] - cuts[0])
        return (position * _BINS).astype(np.int64)

    in_bin = np.bincount(bins(cuts))
    below_bin = np.where(in_bin > 0, -1, np.cumsum(in_bin))
    counts = below_bin[bins(values)]
    unsure = np.flatnonzero(counts < 0)
    counts[unsure] = np.searchsorted(cuts, values[unsure])
    return counts
