"""A scan's results with the hits named, and its p-values against those of chance."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from bayes_coxiv._errors import InputError
from bayes_coxiv.columns.options import choice
from bayes_coxiv.plots.drawing.colours import AMBER, BAND, GREY, INK, REFERENCE, SKY
from bayes_coxiv.plots.drawing.names import MOST_NAMED, name_points
from bayes_coxiv.plots.drawing.selection import expect
from bayes_coxiv.plots.drawing.sheet import Panels, Sheet
from bayes_coxiv.plots.drawing.ticks import percent
from bayes_coxiv.scanning.result import Scan

_HEIGHT = "−log₁₀ p"


def plot_scan(result: Scan, kind: str | None = None, *, ax: Panels = None) -> Figure:
    """Plot each outcome's p-value with the hits named, beside a QQ plot.

    Args:
        result: The result of `scan`.
        kind: One panel alone: "results" or "qq".
        ax: One Axes to draw in, or one for each panel.

    Examples:
        >>> import bayes_coxiv as civ
        >>> data = civ.simulate(1, 2000, 1).rename(columns={"time": "gout_years", "event": "gout"})
        >>> result = civ.scan("Surv(`{outcome}_years`, `{outcome}`) ~ x + [w ~ z]", data)
        >>> figure = civ.plot_scan(result)
    """
    expect(result, Scan, "scan")
    widths = {"results": 3, "qq": 2}
    kinds = list(widths) if kind is None else [choice("kind", kind, list(widths))]
    table = result.summary()
    table["place"] = np.arange(1, len(table) + 1)
    table = table.dropna(subset="p_value")
    if table.empty:
        raise InputError("No outcome has a result. See the summary's error column.")
    table["height"] = -np.log10(table["p_value"].clip(lower=1e-300))
    sheet = Sheet(ax, 3.6, columns=len(kinds), width_ratios=[widths[name] for name in kinds])
    panels = dict(zip(kinds, sheet.grid[0], strict=True))
    notes = []
    legend = []
    if "results" in panels:
        hits = table[table["q_value"] <= result.fdr].sort_values("height", ascending=False)
        legend = _draw_results(panels["results"], table, hits)
        notes.append(f"Hits have a false-discovery rate of at most {percent(result.fdr)}.")
        if len(hits) > MOST_NAMED:
            notes.append(f"The first {MOST_NAMED} of the {len(hits):,} are named.")
    if "qq" in panels:
        _draw_quantiles(panels["qq"], table["height"].to_numpy())
        notes.append(
            "The band holds each p-value 95% of the time, if the outcomes are independent and "
            "there is no effect. Points that leave it from the start suggest an invalid instrument."
        )
    return sheet.finish(notes, legend)


def _draw_results(axes: Axes, table: pd.DataFrame, hits: pd.DataFrame) -> list[Line2D]:
    """Draw the outcomes in their order, and return the lines for a legend."""
    others = table.drop(hits.index)
    axes.plot(others["place"], others["height"], ".", color=GREY, ms=4)
    legend = []
    raises = hits["estimate"] > 0
    for rows, marker, colour, label in (
        (hits[raises], "^", AMBER, "A hit that raises the hazard"),
        (hits[~raises], "v", SKY, "A hit that lowers it"),
    ):
        if len(rows):
            legend += axes.plot(rows["place"], rows["height"], marker, color=colour, label=label)
    top = 1.12 * max(table["height"].max(), 2)
    axes.set(xlim=(0, table["place"].max() + 1), ylim=(0, top), ylabel=_HEIGHT)
    axes.set_xlabel("Outcome, in the order given")
    named = hits.head(MOST_NAMED)
    name_points(axes, list(named.index), named["place"].to_numpy(), named["height"].to_numpy())
    return legend


def _draw_quantiles(axes: Axes, heights: np.ndarray) -> None:
    """The k-th smallest of n uniform p-values is Beta(k, n + 1 − k)."""
    from scipy.stats import beta

    rank = np.arange(1, len(heights) + 1)
    quantiles = beta.ppf([[0.975], [0.5], [0.025]], rank, len(heights) + 1 - rank)
    lower, expected, upper = -np.log10(quantiles)
    axes.fill_between(expected, lower, upper, color=GREY, **BAND)
    axes.plot([0, expected[0]], [0, expected[0]], **REFERENCE)
    axes.plot(expected, np.sort(heights)[::-1], ".", color=INK, ms=4)
    axes.set(xlabel=f"{_HEIGHT} expected by chance", ylabel=_HEIGHT)
    axes.set_ylim(bottom=0)
