"""Rows of hazard ratios with their intervals, drawn by ArviZ's forest plot."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray
from matplotlib.axes import Axes

from bayes_coxiv.plots.drawing.collection import collection_on
from bayes_coxiv.plots.drawing.ratio_axis import ratio_limits, ratio_texts, set_ratio_axis
from bayes_coxiv.plots.drawing.selection import wrap

RATIO_COLUMNS = ["hazard_ratio", "hazard_ratio_lower", "hazard_ratio_upper"]
_LABEL_WIDTH = 26
"""A label is wrapped at this many letters."""
_INCHES_PER_LINE = 0.21


class Line(NamedTuple):
    """A line of a forest plot. `ratios` are (estimate, lower, upper), and a heading has none."""

    label: str
    ratios: Sequence[float] = ()
    colour: str = "black"
    hollow: bool = False

    @property
    def is_heading(self) -> bool:
        """Whether the line has only a label."""
        return len(self.ratios) == 0


def _heights(lines: Sequence[Line]) -> np.ndarray:
    """Each line's height, where a plain line has 1. Wrapped labels and headings need more."""
    heights = []
    for line in lines:
        breaks = wrap(line.label, _LABEL_WIDTH).count("\n")
        height = 1 + 0.7 * breaks
        if line.is_heading:
            height += 0.3
        heights.append(height)
    return np.array(heights)


def inches(lines: Sequence[Line]) -> float:
    """The height in inches that these lines need."""
    return _INCHES_PER_LINE * float(_heights(lines).sum())


def draw_intervals(axes: Axes, lines: Sequence[Line], level: float) -> None:
    """Draw the lines as a forest plot, with labels on the left and numbers on the right.

    An arrowhead marks a limit that is off the scale.
    """
    heights = _heights(lines)
    centres = np.cumsum(heights) - heights / 2
    rows = [line for line in lines if not line.is_heading]
    y = centres[[not line.is_heading for line in lines]]
    ratios = np.array([row.ratios for row in rows], dtype=float)
    left, right = ratio_limits(ratios)
    shown = np.clip(ratios, left, right)
    _draw_points_and_bars(axes, rows, y, shown, level)
    for row, height, (_, lower, upper) in zip(rows, y, ratios, strict=True):
        # Written so that a limit that is NaN gets an arrowhead too.
        if not left <= lower <= right:
            axes.plot(left, height, "<", color=row.colour, ms=5, clip_on=False)
        if not left <= upper <= right:
            axes.plot(right, height, ">", color=row.colour, ms=5, clip_on=False)
    set_ratio_axis(axes, "x", (left, right))
    axes.set_ylim(heights.sum(), 0)
    axes.set_yticks(centres, [wrap(line.label, _LABEL_WIDTH) for line in lines])
    for label, line in zip(axes.get_yticklabels(), lines, strict=True):
        label.set_fontweight("bold" if line.is_heading else "normal")
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    for row, height in zip(rows, y, strict=True):
        axes.annotate(
            "{} ({}, {})".format(*ratio_texts(*row.ratios)),
            xy=(1, height),
            xytext=(6, 0),
            xycoords=axes.get_yaxis_transform(),
            textcoords="offset points",
            va="center",
            size="small",
            annotation_clip=False,
        )


def _draw_points_and_bars(
    axes: Axes, rows: Sequence[Line], y: np.ndarray, ratios: np.ndarray, level: float
) -> None:
    """Have ArviZ draw each row of `ratios`, which is (estimate, lower, upper), at its `y`."""
    from arviz_plots import plot_forest

    estimates, limits = ratios[:, 0], ratios[:, 1:]
    index = {"row": np.arange(len(rows))}
    points = xarray.Dataset({"ratio": ("row", estimates)}, index)
    bounds = xarray.Dataset(
        {"ratio": (("row", "ci_bound"), limits)}, {**index, "ci_bound": ["lower", "upper"]}
    )
    # ArviZ is given each fit's own limits, since a profile interval has no draws behind it.
    data = points.expand_dims(draw=1)
    collection = collection_on(
        np.array([axes, axes]),
        {"column": ["labels", "forest"]},
        data,
        aes={"y": ["row"], "color": ["row"], "facecolor": ["row"]},
        y=y.tolist(),
        color=[row.colour for row in rows],
        facecolor=["white" if row.hollow else row.colour for row in rows],
    )
    plot_forest(
        xarray.DataTree.from_dict({"posterior": data}),
        sample_dims=["draw"],
        combined=True,
        point_estimate="mean",
        ci_kind="eti",
        ci_probs=(level / 2, level),
        labels=[],
        plot_collection=collection,
        aes_by_visuals={"credible_interval": ["y", "color"]},
        stats={"twig": bounds, "point_estimate": points},
        visuals={
            "trunk": False,
            "twig": {"width": 1.6},
            "point_estimate": {"size": 28, "marker": "o", "zorder": 3},
            "ticklabels": False,
            "remove_axis": False,
        },
    )
