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


class Line(NamedTuple):
    """A hazard ratio with its lower and upper limit; or without them, a heading."""

    label: str
    ratios: Sequence[float] = ()
    colour: str = "black"
    hollow: bool = False


def _heights(lines: Sequence[Line]) -> np.ndarray:
    breaks = np.array([wrap(line.label, _LABEL_WIDTH).count("\n") for line in lines])
    return 1 + 0.7 * breaks + 0.3 * np.array([not len(line.ratios) for line in lines])


def inches(lines: Sequence[Line]) -> float:
    """The height that these lines need."""
    return 0.21 * float(_heights(lines).sum())


def draw_intervals(axes: Axes, lines: Sequence[Line], level: float) -> None:
    """Labels on the left, numbers on the right, and an arrowhead where a limit is off the scale."""
    from arviz_plots import plot_forest

    heights = _heights(lines)
    centres = np.cumsum(heights) - heights / 2
    drawn = np.array([len(line.ratios) > 0 for line in lines])
    rows, y = [line for line in lines if len(line.ratios)], centres[drawn]
    ratios = np.array([row.ratios for row in rows], dtype=float)
    limits = ratio_limits(ratios)
    shown = np.clip(ratios, *limits)
    index = {"row": np.arange(len(rows))}
    points = xarray.Dataset({"ratio": ("row", shown[:, 0])}, index)
    bounds = xarray.Dataset(
        {"ratio": (("row", "ci_bound"), shown[:, 1:])}, {**index, "ci_bound": ["lower", "upper"]}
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
    for k, side in np.argwhere(shown[:, 1:] != ratios[:, 1:]):
        axes.plot(limits[side], y[k], "<>"[side], color=rows[k].colour, ms=5, clip_on=False)
    set_ratio_axis(axes, "x", limits)
    axes.set_ylim(heights.sum(), 0)
    axes.set_yticks(centres, [wrap(line.label, _LABEL_WIDTH) for line in lines])
    for label, is_row in zip(axes.get_yticklabels(), drawn, strict=True):
        label.set_fontweight("normal" if is_row else "bold")
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    for row, height in zip(rows, y, strict=True):
        text = "{} ({}, {})".format(*ratio_texts(*row.ratios))
        where = axes.get_yaxis_transform()
        axes.annotate(
            text,
            (1, height),
            (6, 0),
            where,
            "offset points",
            va="center",
            size="small",
            annotation_clip=False,
        )
