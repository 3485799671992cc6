"""The differences between Python 3.11's stack (PyMC 5, ArviZ 0.23) and later ones."""

from typing import Any

import numpy as np


def as_tree(trace: Any) -> Any:
    """ArviZ 0.23's InferenceData as a DataTree."""
    return trace.to_datatree() if hasattr(trace, "to_datatree") else trace


def pareto_smooth(log_ratios: np.ndarray) -> tuple[np.ndarray, float]:
    """ArviZ's smoothed log weights and Pareto k."""
    from arviz_stats.base import array_stats

    with np.errstate(all="ignore"):
        try:
            # It is written for leave-one-out, and so negates its argument.
            log_weights, k = array_stats.psislw(-log_ratios)
        except ValueError:  # the largest ratios are all equal: bounded, and with no tail
            return log_ratios, 0.0
    return np.asarray(log_weights), float(k)
