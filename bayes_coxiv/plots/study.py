"""The performance of each method in a simulation study."""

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

_PANELS = {
    "bias": ("Bias", 0.0),
    "rmse": ("RMSE", 0.0),
    "coverage": ("Coverage", 0.95),
    "width": ("Interval width", 0.0),
    "power": ("Power", None),
}
_MARKERS = "osD^vP*X"
_OTHER_KINDS = ("ordinary", "two_stage", "control_function")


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
    height = len(scenarios) * (0.5 + len(methods) * (0.16 + 0.15 * len(sizes)))
    sheet = Sheet(ax, 0.5 + height, len(scenarios), len(_PANELS) + 1, width=12)
    colours = [METHOD_COLOURS.get(m, GREY if m in _OTHER_KINDS else INK) for m in methods]
    markers = [_MARKERS[k % len(_MARKERS)] for k in range(len(sizes))]
    labels = [wrap(f"{m} †" if m in _OTHER_KINDS else m, 18) for m in methods]
    for scenario, axes in zip(scenarios, sheet.grid, strict=True):
        for k, n in enumerate(sizes):
            heights = np.arange(len(methods)) + 0.8 * ((k + 0.5) / len(sizes) - 0.5)
            _draw(axes, summary.loc[(scenario, n)], heights, colours, markers[k])
        for panel, (name, (_, reference)) in zip(axes, _PANELS.items(), strict=False):
            _style(panel, reference, share=name in ("coverage", "power"))
        for panel in axes:
            panel.set(ylim=(len(methods) - 0.5, -0.5), yticks=range(len(methods)), yticklabels=[])
        axes[0].set_yticklabels(labels)
        axes[0].set_ylabel(f"Scenario {scenario}" if scenario.isdigit() else scenario)
        axes[-1].set_axis_off()
    titles = [*(title for title, _ in _PANELS.values()), "Failed / at boundary"]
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


def _draw(
    axes: np.ndarray, rows: pd.DataFrame, heights: np.ndarray, colours: list[str], marker: str
) -> None:
    for (_, row), height, colour in zip(rows.iterrows(), heights, colours, strict=True):
        style = {"color": colour, "va": "center", "size": "small"}
        for panel, name in zip(axes, _PANELS, strict=False):
            if np.isinf(row[name]):
                panel.text(
                    0.98, height, "∞", transform=panel.get_yaxis_transform(), ha="right", **style
                )
            elif not np.isnan(row[name]):
                error = 1.96 * row[f"{name}_mcse"]
                panel.errorbar([row[name]], [height], xerr=error, fmt=marker, ms=4, color=colour)
        axes[-1].text(0, height, f"{row['failed']:,.0f} / {row['boundary']:,.0f}", **style)


def _style(panel: Axes, reference: float | None, *, share: bool) -> None:
    if reference is not None:
        panel.axvline(reference, **REFERENCE)
    panel.xaxis.set_major_locator(RoomyLocator(most=4 if share else 5))
    if share:
        panel.set_xlim(-0.04, 1.04)
        panel.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
