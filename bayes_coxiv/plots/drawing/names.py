"""Name some points of a scatter plot, so that no name covers another."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from bayes_coxiv.plots.drawing.colours import GREY

MOST_NAMED = 12
_LONGEST_NAME = 24
_GAP = 0.07
"""The least distance between two names, as a share of the axis's height."""


def name_points(axes: Axes, names: Sequence[object], x: np.ndarray, y: np.ndarray) -> None:
    """Give each name a height of its own, joined to its point. The axes' limits must be final."""
    left, right = axes.get_xlim()
    bottom, top = axes.get_ylim()
    gap = _GAP * (top - bottom)
    level = bottom - gap / 2
    for done, k in enumerate(np.argsort(y)):
        room_for_the_rest = top - gap * (len(y) - done - 0.5)
        level = min(max(y[k], level + gap), room_for_the_rest)
        on_the_right = x[k] < (left + right) / 2
        shift = 0.05 * (right - left)
        text = str(names[k])
        if len(text) > _LONGEST_NAME:
            text = text[: _LONGEST_NAME - 1] + "…"
        start = (0 if on_the_right else 1, 0.5)
        axes.annotate(
            text,
            xy=(x[k], y[k]),
            xytext=(x[k] + shift if on_the_right else x[k] - shift, level),
            ha="left" if on_the_right else "right",
            va="center",
            size="small",
            arrowprops={"arrowstyle": "-", "color": GREY, "lw": 0.5, "relpos": start},
        )
