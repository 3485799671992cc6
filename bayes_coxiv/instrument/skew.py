"""A test of Σ z̃ Ỹ that keeps its level when a few events among a few people make up the sum.

With rare carriers of an allele, the sandwich variance comes from the carriers' events. Where by
chance they have none, it collapses, and the sum seems many standard errors from 0. So the sum is
treated as a Poisson count times a step g, and tested by the signed root of its deviance, which is
the leading term of a saddlepoint approximation.
"""

import numpy as np

from bayes_coxiv.design.design import Design

_ADDED_EVENTS = 0.75
"""Added to the count behind the variance, so that it is positive where there are no events."""
_LEAST_EXCESS = -0.95
_NEGLIGIBLE_SKEWNESS = 0.025


def skews(design: Design, instruments: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
    """(instruments, outcomes): g, the third cumulant of Σ z̃ Ỹ over its variance.

    The columns have mean 0, and z̃ and Ỹ are taken as independent. Their moments are pooled over
    everyone, so g does not depend on how many events the carriers happened to have. It fades to 0
    where the sum is as good as normal, and the test is then exactly Anderson and Rubin's.
    """
    weight = design.people.weight
    repeats = weight
    if design.layout.weight_type == "sampling":
        repeats = np.ones(len(weight))
        outcomes = outcomes * weight
    instrument_squares, instrument_cubes = _sums_of_powers(instruments, weight)
    outcome_squares, outcome_cubes = _sums_of_powers(outcomes, repeats)
    squares = np.outer(instrument_squares, outcome_squares)
    squares[squares == 0] = np.inf
    step = np.outer(instrument_cubes, outcome_cubes) / squares
    skewness = np.abs(step) / np.sqrt(squares / weight.sum())
    return step * np.clip(skewness / _NEGLIGIBLE_SKEWNESS - 1, 0, 1)


def _sums_of_powers(columns: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Two rows: each column's weighted sum of squares, and of cubes."""
    sums = np.empty((2, len(columns)))
    for k, column in enumerate(columns):
        squares = column**2
        squares *= weight
        sums[:, k] = squares.sum(), squares @ column
    return sums


def padded_variance(variance: np.ndarray | float, skew: np.ndarray | float) -> np.ndarray:
    """The sandwich variance with a fraction of one more event, which keeps it from collapsing."""
    return np.maximum(variance + _ADDED_EVENTS * np.square(skew), 1e-200)


def signed_root(
    gap: np.ndarray | float, variance: np.ndarray | float, skew: np.ndarray | float
) -> np.ndarray:
    """A standard normal statistic for a sum that lies `gap` from its mean.

    The count seen is N = V / g², and the count expected is N (1 + t) with t = −g × gap / V. The
    deviance is 2 N (t − log(1 + t)). With g = 0 its signed root is gap / √V.
    """
    variance = padded_variance(variance, skew)
    excess = np.maximum(-skew * gap / variance, _LEAST_EXCESS)
    tiny = np.abs(excess) < 1e-5
    safe = np.where(tiny, 1.0, excess)
    factor = np.where(tiny, 1 - excess / 3, np.sqrt(2 * (safe - np.log1p(safe))) / np.abs(safe))
    return gap / np.sqrt(variance) * factor
