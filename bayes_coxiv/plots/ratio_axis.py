"""A logarithmic axis of hazard ratios, with ticks that people can read."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator, FuncFormatter, MaxNLocator, NullLocator

from bayes_coxiv.plots.canvas import REFERENCE

_FARTHEST = math.log(1e8)
_STEPS = ((1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3), (1,))


def ratio_limits(ratios: Any) -> tuple[float, float]:
    """A range that holds 1 and these ratios, but for those that are as good as infinite."""
    with np.errstate(all="ignore"):
        logs = np.log(np.append(np.asarray(ratios, dtype=float), 1.0))
    logs = logs[np.abs(logs) < _FARTHEST]
    margin = 0.06 * (np.ptp(logs) or 10)
    return math.exp(logs.min() - margin), math.exp(logs.max() + margin)


def set_ratio_axis(axes: Axes, side: str, limits: tuple[float, float], most: int = 7) -> None:
    """Make the "x" or "y" axis logarithmic, with at most `most` ticks and a line at no effect."""
    axes.set(**{f"{side}scale": "log", f"{side}lim": limits})
    axis = axes.xaxis if side == "x" else axes.yaxis
    axis.set_major_locator(FixedLocator(_ticks(*limits, most)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.12g}"))
    axis.set_minor_locator(NullLocator())
    (axes.axvline if side == "x" else axes.axhline)(1, **REFERENCE)


def _ticks(low: float, high: float, most: int) -> list[float]:
    if high / low < 3.5:
        even = MaxNLocator(most - 1, steps=[1, 2, 5, 10]).tick_values(low, high)
        return [float(tick) for tick in even if low <= tick <= high]
    powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    for steps in _STEPS:
        ticks = [s * 10.0**p for p in powers for s in steps if low <= s * 10.0**p <= high]
        if len(ticks) <= most:
            return ticks
    stride = math.ceil(len(ticks) / (most - 2))
    return [tick for tick in ticks if round(math.log10(tick)) % stride == 0]


def ratio_texts(estimate: float, lower: float, upper: float) -> tuple[str, ...]:
    """Three ratios, with enough decimals to tell apart those per unit of a large number."""
    width = upper - lower
    decimals = min(max(2, 1 - math.floor(math.log10(width))), 12) if 0 < width < 1 else 2

    def text(value: float) -> str:
        if not math.isfinite(value):
            return "∞" if value > 0 else "?"
        return f"{value:.{decimals}f}" if 0.1 <= value < 100 else f"{value:.3g}"

    return tuple(map(text, (estimate, lower, upper)))
