"""A logarithmic axis of hazard ratios, with ticks that people can read."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from bayes_coxiv.plots.drawing.colours import REFERENCE
from bayes_coxiv.plots.drawing.ticks import log_ticks, plain, use_log_scale

_FARTHEST = math.log(1e8)
"""A log hazard ratio that is further from 0 than this is as good as infinite."""


def ratio_limits(ratios: Any) -> tuple[float, float]:
    """A range that holds 1 and these ratios, but for those that are as good as infinite."""
    with np.errstate(all="ignore"):
        logs = np.log(np.append(np.asarray(ratios, dtype=float), 1.0))
    logs = logs[np.abs(logs) < _FARTHEST]
    span = np.ptp(logs)
    if span == 0:  # only the 1 is left, so any range around it will do
        span = 10
    margin = 0.06 * span
    return math.exp(logs.min() - margin), math.exp(logs.max() + margin)


def set_ratio_axis(axes: Axes, side: str, limits: tuple[float, float]) -> None:
    """Make the "x" or "y" axis logarithmic, with a line at no effect."""
    if side == "x":
        use_log_scale(axes.xaxis, log_ticks)
        axes.set_xlim(limits)
        axes.axvline(1, **REFERENCE)
    else:
        use_log_scale(axes.yaxis, log_ticks)
        axes.set_ylim(limits)
        axes.axhline(1, **REFERENCE)


def ratio_texts(estimate: float, lower: float, upper: float) -> tuple[str, ...]:
    """A ratio and its two limits as text, with enough decimals to tell them apart."""
    decimals = _decimals_needed(estimate, lower, upper)
    return tuple(_ratio_text(value, decimals) for value in (estimate, lower, upper))


def _decimals_needed(estimate: float, lower: float, upper: float) -> int:
    """The decimals for a ratio and its limits: two, or more if the interval is narrow.

    An interval is narrow when the ratio is per unit of a large number, such as income.
    """
    width = upper - lower
    decimals = 2
    if 0 < width < 0.05:
        for_two_digits_of_width = 1 - math.floor(math.log10(width))
        decimals = min(for_two_digits_of_width, 12)
    rounded_limits = (round(lower, decimals), round(upper, decimals))
    if width > 0 and round(estimate, decimals) in rounded_limits:
        decimals += 1
    return decimals


def _ratio_text(value: float, decimals: int) -> str:
    """A ratio with these decimals, or to three significant digits if it is far from 1."""
    if not math.isfinite(value):
        return "∞" if value > 0 else "?"
    if 0.1 <= value < 100:
        return f"{value:.{decimals}f}"
    three_digits = f"{value:.3g}"
    if 100 <= value < 1e6:
        return plain(float(three_digits))  # with commas, and no exponent
    return three_digits
