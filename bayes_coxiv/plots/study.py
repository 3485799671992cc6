"""The performance of each method in a simulation study."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import PercentFormatter

from bayes_coxiv.plots.drawing.colours import GREY, INK, METHOD_COLOURS, REFERENCE
from bayes_coxiv.plots.drawing.selection import expect, wrap
from bayes_coxiv.plots.drawing.sheet import Panels, Sheet, set_title
from bayes_coxiv.plots.drawing.ticks import RoomyLocator
from bayes_coxiv.simulation.result import Study


class _Measure(NamedTuple):
    """A measure of performance, which has a panel in each row of the plot."""

    column: str
    title: str
    reference: float | None
    """The ideal value, at which a line is drawn."""
    is_share: bool = False


_MEASURES = (
    _Measure("bias", "Bias", 0.0),
    _Measure("rmse", "RMSE", 0.0),
    _Measure("coverage", "Coverage", 0.95, is_share=True),
    _Measure("width", "Interval width", 0.0),
    _Measure("power", "Power", None, is_share=True),
)
_MARKERS = "osD^vP*X"
"""One marker for each sample size."""
_OTHER_KINDS = ("ordinary", "two_stage", "control_function")
"""The methods whose hazard ratio is not conditional on U."""


def plot_study(study: Study, *, ax: Panels = None) -> Figure:
    """Plot the bias, RMSE, coverage, interval width and power of each method.

    There is a row of panels for each scenario and a marker for each sample size. Bars reach 1.96
    Monte Carlo standard errors each way. The last column counts failed and boundary fits.

    Args:
        study: The result of `run_study`.
        ax: One Axes to draw in, or six for each scenario.

    Examples:
        >>> import bayes_coxiv as civ
        >>> study = civ.run_study(1, 200, replications=3, cores=1, random_seed=1)
        >>> figure = civ.plot_study(study)
    """
    expect(study, Study, "run_study")
    summary = study.summary()
    scenarios, sizes, methods = (summary.index.unique(level) for level in range(3))
    method_height = 0.16 + 0.15 * len(sizes)
    scenario_height = 0.5 + len(methods) * method_height
    height = 0.5 + len(scenarios) * scenario_height
    sheet = Sheet(ax, height, rows=len(scenarios), columns=len(_MEASURES) + 1, width=12)
    colours = [_colour(method) for method in methods]
    markers = [_MARKERS[k % len(_MARKERS)] for k in range(len(sizes))]
    labels = [wrap(f"{method} †" if method in _OTHER_KINDS else method, 18) for method in methods]
    for scenario, axes in zip(scenarios, sheet.grid, strict=True):
        for k, n in enumerate(sizes):
            # The sample sizes are spread evenly over 0.8 of each method's row.
            offset = 0.8 * ((k + 0.5) / len(sizes) - 0.5)
            heights = np.arange(len(methods)) + offset
            _draw_methods(axes, summary.loc[(scenario, n)], heights, colours, markers[k])
        for panel, measure in zip(axes[:-1], _MEASURES, strict=True):
            _set_x_axis(panel, measure)
        for panel in axes:
            panel.set(ylim=(len(methods) - 0.5, -0.5), yticks=range(len(methods)), yticklabels=[])
        axes[0].set_yticklabels(labels)
        axes[0].set_ylabel(f"Scenario {scenario}" if scenario.isdigit() else scenario)
        axes[-1].set_axis_off()
    titles = [*(measure.title for measure in _MEASURES), "Failed / at boundary"]
    for panel, title in zip(sheet.grid[0], titles, strict=True):
        set_title(panel, title)
    legend = [
        Line2D([], [], color=INK, ls="", marker=marker, ms=4, label=f"n = {n:,}")
        for n, marker in zip(sizes, markers, strict=True)
    ]
    count = summary["replications"].iloc[0]
    notes = [f"The log hazard ratio and its 95% interval, over {count:,} replications."]
    if set(methods) & set(_OTHER_KINDS):
        notes.append(
            "† A hazard ratio of another kind: it averages over U, so it differs from a truth "
            "that is conditional on U even with no confounding."
        )
    return sheet.finish(notes, legend, crowded=True)


def _colour(method: str) -> str:
    """An estimator's own colour, grey for a ratio of another kind, and ink for any other."""
    if method in METHOD_COLOURS:
        return METHOD_COLOURS[method]
    return GREY if method in _OTHER_KINDS else INK


def _draw_methods(
    axes: np.ndarray, rows: pd.DataFrame, heights: np.ndarray, colours: list[str], marker: str
) -> None:
    """Draw each method's performance at one sample size, across one scenario's panels."""
    *panels, counts = axes
    for (_, row), height, colour in zip(rows.iterrows(), heights, colours, strict=True):
        style = {"color": colour, "va": "center", "size": "small"}
        for panel, measure in zip(panels, _MEASURES, strict=True):
            value = row[measure.column]
            if np.isinf(value):
                panel.text(
                    0.98, height, "∞", transform=panel.get_yaxis_transform(), ha="right", **style
                )
            elif not np.isnan(value):
                error = 1.96 * row[f"{measure.column}_mcse"]
                panel.errorbar([value], [height], xerr=error, fmt=marker, ms=4, color=colour)
        counts.text(0, height, f"{row['failed']:,.0f} / {row['boundary']:,.0f}", **style)


def _set_x_axis(panel: Axes, measure: _Measure) -> None:
    """Give a panel its reference line and its ticks. A share runs from 0% to 100%."""
    if measure.reference is not None:
        panel.axvline(measure.reference, **REFERENCE)
    panel.xaxis.set_major_locator(RoomyLocator(most=4 if measure.is_share else 5))
    if measure.is_share:
        panel.set_xlim(-0.04, 1.04)
        panel.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
