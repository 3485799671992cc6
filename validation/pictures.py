"""The pictures in docs/validation.md."""

import math

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter
from scipy.stats import binom

OURS, THEIRS = "#2a6f97", "#c4501b"


def plot_against_paper(table: pd.DataFrame, labels: dict[str, str]) -> Figure:
    """The median and the range of the hazard ratio at n = 500, which the paper also prints."""
    figure = Figure(figsize=(12, 4.4), layout="constrained")
    cells = table[table["n"] == 500].groupby("scenario")
    for panel, (scenario, rows) in zip(figure.subplots(1, 7, sharey=True), cells, strict=True):
        colours = [THEIRS if name.startswith("printed") else OURS for name in rows["method"]]
        heights = np.arange(len(rows))
        panel.hlines(heights, rows["min"].clip(lower=1e-3), rows["max"].clip(upper=1e3), colours)
        panel.scatter(rows["median"], heights, c=colours, s=22, zorder=3)
        panel.axvline(math.exp(0.5), color="0.6", linewidth=0.8, zorder=0)
        panel.set(xscale="log", xlim=(0.1, 30), ylim=(len(rows) - 0.5, -0.5))
        panel.set_title(f"Scenario {scenario}", fontsize="medium")
        panel.set_xticks([0.2, 1, 5, 20], ["0.2", "1", "5", "20"])
        panel.xaxis.set_minor_formatter(NullFormatter())
        panel.set_yticks(heights, [labels[name].strip("*") for name in rows["method"]])
        panel.spines[["top", "right"]].set_visible(False)
    figure.supxlabel(
        "Median and range of the estimated hazard ratio at n = 500; the grey line is the truth",
        fontsize="medium",
    )
    return figure


def plot_ranks(counts: pd.DataFrame) -> Figure:
    """Rank histograms from a frame of bin counts, indexed by (treatment, quantity)."""
    treatments, columns = counts.index.unique(0), 5
    figure = Figure(figsize=(11, 4 * len(treatments)), layout="constrained")
    parts = figure.subfigures(len(treatments), squeeze=False)[:, 0]
    for part, treatment in zip(parts, treatments, strict=True):
        rows = counts.loc[treatment]
        panels = part.subplots(-(-len(rows) // columns), columns, sharey=True).ravel()
        for panel, (quantity, bins) in zip(panels, rows.iterrows(), strict=False):
            panel.axhspan(*binom.interval(0.99, bins.sum(), 1 / len(bins)), color="0.87")
            panel.bar(range(len(bins)), bins, width=0.85, color=OURS)
            panel.set_title(str(quantity), fontsize="medium")
            panel.set_xticks([])
            panel.spines[["top", "right"]].set_visible(False)
        for panel in panels[len(rows) :]:
            panel.set_axis_off()
        part.suptitle(f"{treatment.capitalize()} treatment", fontweight="bold")
    figure.supxlabel(
        "Rank of the truth among posterior draws, low to high; 99% of bars should end in the band",
        fontsize="medium",
    )
    return figure
