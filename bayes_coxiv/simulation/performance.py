"""How well a method did over its replications, with Monte Carlo errors.

The formulas follow from the central limit theorem and the delta method, and assume nothing about
the estimates' distribution: with a weak instrument it is far from normal.
"""

import math

import numpy as np
import pandas as pd


def performance(fits: pd.DataFrame, *, hazard_ratio: bool) -> dict[str, float]:
    """One row of a study's summary, from the replications of one method in one setting."""
    failed, truth = fits["error"].ne("").to_numpy(), float(fits["truth"].iloc[0])
    estimate, lower, upper = (fits[name].to_numpy() for name in ("estimate", "lower", "upper"))
    # A missing interval compares as False: a failed fit neither covers nor detects.
    covers, detects = (lower <= truth) & (truth <= upper), (lower > 0) | (upper < 0)
    row = {
        "replications": len(fits),
        "failed": int(failed.sum()),
        "unconverged": int((~fits["converged"] & ~failed).sum()),
        "boundary": int(fits["boundary"].sum()),
        "warned": int(fits["warned"].sum()),
    }
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        if hazard_ratio:
            truth, estimate, lower, upper = math.exp(truth), *np.exp([estimate, lower, upper])
        has_interval = ~np.isnan(lower) & ~np.isnan(upper)
        rates = {"coverage": covers, "power": detects}
        if not has_interval.any() and not failed.all():  # the method gives no intervals
            rates = dict.fromkeys(rates, np.full(len(fits), np.nan))
        measures = {
            **_location_and_spread(estimate[~failed], truth),
            "coverage": proportion(rates["coverage"]),
            "width": _mean((upper - lower)[has_interval]),
            "power": proportion(rates["power"]),
        }
    kept = estimate[~failed] if not failed.all() else np.array([np.nan])
    values = {name: value for name, (value, _) in measures.items()}
    errors = {f"{name}_mcse": error for name, (_, error) in measures.items()}
    return {**row, "truth": truth, **values, "min": kept.min(), "max": kept.max(), **errors}


def proportion(happened: np.ndarray) -> tuple[float, float]:
    """A share, and its binomial standard error."""
    share = float(np.mean(happened))
    return share, math.sqrt(share * (1 - share) / len(happened))


def _mean(values: np.ndarray) -> tuple[float, float]:
    if len(values) < 2:
        return (values[0] if len(values) else np.nan), np.nan
    return values.mean(), values.std(ddof=1) / math.sqrt(len(values))


def _root_mean(squares: np.ndarray) -> tuple[float, float]:
    mean, error = _mean(squares)
    return np.sqrt(mean), error / (2 * np.sqrt(mean)) if mean else error


def _location_and_spread(estimate: np.ndarray, truth: float) -> dict[str, tuple[float, float]]:
    count, (mean, error) = len(estimate), _mean(estimate)
    sd, median = (np.nan, np.nan), (mean, np.nan)
    if count > 1:
        sd = _root_mean((estimate - mean) ** 2 * count / (count - 1))
        # The share below the true median has an SD of 1 / (2 √count); go two of those each way.
        reach = min(1 / math.sqrt(count), 0.5)
        low, middle, high = np.quantile(estimate, [0.5 - reach, 0.5, 0.5 + reach])
        median = middle, (high - low) / (4 * reach * math.sqrt(count))
    return {
        "mean": (mean, error),
        "sd": sd,
        "median": median,
        "bias": (mean - truth, error),
        "rmse": _root_mean((estimate - truth) ** 2),
    }
