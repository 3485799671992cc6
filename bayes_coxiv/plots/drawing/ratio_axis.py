"""A logarithmic axis of hazard ratios, with ticks that people can read."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from bayes_coxiv.plots.drawing.colours import REFERENCE
from bayes_coxiv.plots.drawing.ticks import log_ticks, plain, use_log_scale

_FARTHEST = math.log(1e8)


def ratio_limits(ratios: Any) -> tuple[float, float]:
    """A range that holds 1 and these ratios, but for those that are as good as infinite."""
    with np.errstate(all="ignore"):
        logs = np.log(np.append(np.asarray(ratios, dtype=float), 1.0))
    logs = logs[np.abs(logs) < _FARTHEST]
    margin = 0.06 * (np.ptp(logs) or 10)
    return math.exp(logs.min() - margin), math.exp(logs.max() + margin)


def set_ratio_axis(axes: Axes, side: str, limits: tuple[float, float]) -> None:
    """Make the "x" or "y" axis logarithmic, with a line at no effect."""
    use_log_scale(axes.xaxis if side == "x" else axes.yaxis, log_ticks)
    axes.set(**{f"{side}lim": limits})
    (axes.axvline if side == "x" else axes.axhline)(1, **REFERENCE)


def ratio_texts(estimate: float, lower: float, upper: float) -> tuple[str, ...]:
    """Three ratios, with enough decimals to tell apart those per unit of a large number."""
    width = upper - lower
    decimals = min(max(2, 1 - math.floor(math.log10(width))), 12) if 0 < width < 0.05 else 2
    decimals += (
        round(estimate, decimals) in (round(lower, decimals), round(upper, decimals)) and width > 0
    )

    def text(value: float) -> str:
        if not math.isfinite(value):
            return "∞" if value > 0 else "?"
        if 100 <= value < 1e6:
            return plain(float(f"{value:.3g}"))
        return f"{value:.{decimals}f}" if 0.1 <= value < 100 else f"{value:.3g}"

    return tuple(map(text, (estimate, lower, upper)))
