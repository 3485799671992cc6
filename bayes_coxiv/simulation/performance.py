"""How well a method did over its replications, with Monte Carlo errors.

The formulas follow from the central limit theorem and the delta method, and assume nothing about
the estimates' distribution: with a weak instrument it is far from normal.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd


class Measure(NamedTuple):
    """A measure of performance, with its Monte Carlo standard error."""

    value: float
    mcse: float


_UNKNOWN = Measure(np.nan, np.nan)


def performance(fits: pd.DataFrame, *, hazard_ratio: bool) -> dict[str, float]:
    """One row of a study's summary, from the replications of one method in one setting."""
    failed = fits["error"].ne("").to_numpy()
    truth = float(fits["truth"].iloc[0])
    estimate = fits["estimate"].to_numpy()
    lower = fits["lower"].to_numpy()
    upper = fits["upper"].to_numpy()

    # A missing interval compares as False: a failed fit neither covers nor detects.
    coverage = proportion((lower <= truth) & (truth <= upper))
    power = proportion((lower > 0) | (upper < 0))
    has_interval = ~np.isnan(lower) & ~np.isnan(upper)
    if not has_interval.any() and not failed.all():  # the method gives no intervals
        coverage = _UNKNOWN
        power = _UNKNOWN

    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        if hazard_ratio:
            truth = math.exp(truth)
            estimate, lower, upper = np.exp([estimate, lower, upper])
        kept = estimate[~failed]
        mean = _mean(kept)
        measures = {
            "mean": mean,
            "sd": _sd(kept),
            "median": _median(kept),
            "bias": Measure(mean.value - truth, mean.mcse),
            "rmse": _root_mean((kept - truth) ** 2),
            "coverage": coverage,
            "width": _mean((upper - lower)[has_interval]),
            "power": power,
        }
    return {
        "replications": len(fits),
        "failed": int(failed.sum()),
        "unconverged": int((~fits["converged"] & ~failed).sum()),
        "boundary": int(fits["boundary"].sum()),
        "warned": int(fits["warned"].sum()),
        "truth": truth,
        **{name: measure.value for name, measure in measures.items()},
        "min": kept.min() if len(kept) else np.nan,
        "max": kept.max() if len(kept) else np.nan,
        **{f"{name}_mcse": measure.mcse for name, measure in measures.items()},
    }


def proportion(happened: np.ndarray) -> Measure:
    """The share p of n replications, with the binomial standard error √(p (1 − p) / n)."""
    share = float(np.mean(happened))
    return Measure(share, math.sqrt(share * (1 - share) / len(happened)))


def _mean(values: np.ndarray) -> Measure:
    """The mean of n values, with the standard error SD / √n."""
    if len(values) == 0:
        return _UNKNOWN
    if len(values) == 1:
        return Measure(values[0], np.nan)
    return Measure(values.mean(), values.std(ddof=1) / math.sqrt(len(values)))


def _root_mean(squares: np.ndarray) -> Measure:
    """The root of a mean m. By the delta method, its standard error is se(m) / (2 √m)."""
    mean = _mean(squares)
    root = np.sqrt(mean.value)
    if root == 0:
        return Measure(root, mean.mcse)
    return Measure(root, mean.mcse / (2 * root))


def _sd(values: np.ndarray) -> Measure:
    """The sample SD, as the root of the mean of the squared deviations times n / (n − 1)."""
    count = len(values)
    if count < 2:
        return _UNKNOWN
    return _root_mean((values - values.mean()) ** 2 * count / (count - 1))


def _median(values: np.ndarray) -> Measure:
    """The median of n values, with its large-sample standard error 1 / (2 f √n).

    The density f at the median is estimated from the quantiles at ½ ± h, as 2h over their distance.
    The share below the true median has an SD of 1 / (2 √n), and h is two of those.
    """
    count = len(values)
    if count < 2:
        return _mean(values)
    h = min(1 / math.sqrt(count), 0.5)
    low, median, high = np.quantile(values, [0.5 - h, 0.5, 0.5 + h])
    return Measure(median, (high - low) / (4 * h * math.sqrt(count)))
