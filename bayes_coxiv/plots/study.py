"""The performance of each method in a simulation study."""

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from bayes_coxiv.plots.canvas import REFERENCE, Canvas, finish
from bayes_coxiv.plots.selection import expect
from bayes_coxiv.simulation.result import Study

_PANELS = {
    "bias": ("Bias", 0.0),
    "rmse": ("RMSE", 0.0),
    "coverage": ("Coverage", 0.95),
    "width": ("Interval width", 0.0),
    "power": ("Power", None),
}


def plot_study(study: Study) -> Figure:
    """Plot the bias, RMSE, coverage, interval width and power of each method.

    There is a row of panels for each scenario and a colour for each sample size. Bars reach 1.96
    Monte Carlo standard errors each way. The last column counts failed and boundary fits.

    Args:
        study: The result of `run_study`.
    """
    expect(study, Study, "run_study")
    summary = study.summary()
    scenarios, sizes, methods = (summary.index.unique(level) for level in range(3))
    height = len(scenarios) * (0.5 + len(methods) * (0.16 + 0.15 * len(sizes)))
    figure = Canvas(figsize=(12, 1.2 + height), layout="constrained")
    grid = figure.subplots(len(scenarios), len(_PANELS) + 1, sharey=True, squeeze=False)
    colours = colormaps["viridis"](np.linspace(0.1, 0.75, len(sizes)))
    for scenario, axes in zip(scenarios, grid, strict=True):
        for k, n in enumerate(sizes):
            heights = np.arange(len(methods)) + 0.8 * ((k + 0.5) / len(sizes) - 0.5)
            _draw(axes, summary.loc[(scenario, n)], heights, colours[k], f"n = {n:,}")
        for panel, (name, (_, reference)) in zip(axes, _PANELS.items(), strict=False):
            _style(panel, reference, share=name in ("coverage", "power"))
        axes[0].set_ylabel(f"Scenario {scenario}" if scenario.isdigit() else scenario)
        axes[-1].set_axis_off()
    titles = [*(title for title, _ in _PANELS.values()), "Failed / at boundary"]
    for panel, title in zip(grid[0], titles, strict=True):
        panel.set_title(title, fontsize="medium")
    grid[0, 0].set_yticks(range(len(methods)), list(methods))
    grid[0, 0].set_ylim(len(methods) - 0.5, -0.5)
    figure.legend(
        *grid[0, 0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=min(len(sizes), 8),
        frameon=False,
    )
    count = summary["replications"].iloc[0]
    figure.suptitle(f"The log hazard ratio and its 95% interval, over {count:,} replications")
    return finish(figure)


def _draw(
    axes: np.ndarray, rows: pd.DataFrame, heights: np.ndarray, colour: np.ndarray, label: str
) -> None:
    for panel, name in zip(axes, _PANELS, strict=False):
        values, errors = rows[name].to_numpy(), 1.96 * rows[f"{name}_mcse"].to_numpy()
        shown = np.where(np.isfinite(values), values, np.nan)
        panel.errorbar(shown, heights, xerr=errors, fmt="o", ms=4, color=colour, label=label)
        for height in heights[np.isinf(values)]:
            where = panel.get_yaxis_transform()
            panel.text(0.98, height, "∞", transform=where, ha="right", va="center", color=colour)
    for height, failed, boundary in zip(heights, rows["failed"], rows["boundary"], strict=True):
        text = f"{failed:,} / {boundary:,}"
        axes[-1].text(0.5, height, text, ha="center", va="center", color=colour, size="small")


def _style(panel: Axes, reference: float | None, *, share: bool) -> None:
    if reference is not None:
        panel.axvline(reference, **REFERENCE)
    panel.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 2.5, 5, 10]))
    if share:
        panel.set_xlim(-0.04, 1.04)
        panel.xaxis.set_major_locator(MaxNLocator(3, steps=[5]))
        panel.xaxis.set_major_formatter(PercentFormatter(1))
    panel.spines[["top", "right"]].set_visible(False)
