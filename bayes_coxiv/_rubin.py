"""Rubin's rules, which combine the results of m imputed data sets (Rubin, 1987).

The estimate is the mean of the m estimates. Its variance is T = W + (1 + 1/m) B, where W is the
mean of their variances and B is the variance between them. The fraction of missing information is
λ = (1 + 1/m) B / T. In every array here, the first axis runs over the imputations.
"""

import math

import numpy as np
from scipy.special import ndtri, stdtr, stdtrit


def added_variance(estimates: np.ndarray) -> np.ndarray:
    """(1 + 1/m) B: what the gaps add to the variance of each estimate."""
    return (1 + 1 / len(estimates)) * np.var(estimates - estimates[0], axis=0, ddof=1)


def added_covariance(estimates: np.ndarray) -> np.ndarray:
    """The same as a matrix, from one vector of estimates to a row."""
    return (1 + 1 / len(estimates)) * np.atleast_2d(np.cov(estimates - estimates[0], rowvar=False))


def missing_information(added: np.ndarray, total: np.ndarray) -> np.ndarray:
    """λ, from what the gaps add to a variance and its total. It is 0 for a known quantity."""
    return np.clip(added / np.maximum(total, 1e-300), 0, 1)


def degrees_of_freedom(missing: np.ndarray, count: int, complete: float = math.inf) -> np.ndarray:
    """The degrees of freedom of Barnard and Rubin (1999), and at least 1.

    They are ν, where 1/ν = λ² / (m − 1) + 1/ν_obs. With no gaps there would be c, the `complete`
    degrees of freedom, and ν_obs = (1 − λ) c (c + 1) / (c + 3).
    """
    inverse = np.square(missing) / (count - 1)
    if math.isfinite(complete):
        observed = (1 - missing) * complete * (complete + 1) / (complete + 3)
        inverse = inverse + 1 / np.maximum(observed, 1e-12)
    return 1 / np.clip(inverse, 1e-12, 1)


def widening(freedom: np.ndarray, level: float) -> np.ndarray:
    """How many times wider Student's interval is than the normal one."""
    return stdtrit(freedom, 0.5 + level / 2) / ndtri(0.5 + level / 2)


def as_normal(statistic: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """The normal deviate that has the same p-value as a t statistic."""
    tail = np.maximum(stdtr(freedom, -np.abs(statistic)), 1e-300)
    return -np.sign(statistic) * ndtri(tail)
