"""Kaplan–Meier curves of the data against those of the model's replicates."""

from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_coxiv.analysis.checks.predictive import Predictive
from bayes_coxiv.plots.drawing.colours import BAND, GREY, INK, METHOD_COLOURS, SKY
from bayes_coxiv.plots.drawing.outcomes import (
    curve_name,
    event_name,
    read_incidence,
    scale_shares,
)
from bayes_coxiv.plots.drawing.selection import expect
from bayes_coxiv.plots.drawing.sheet import Panels, Sheet, set_title
from bayes_coxiv.plots.drawing.ticks import percent
from bayes_coxiv.plots.drawing.words import capitalised


def plot_predictive(
    result: Predictive,
    *,
    level: float = 0.95,
    incidence: bool = False,
    event: str | None = None,
    ax: Panels = None,
) -> Figure:
    """Plot the observed survival by instrument and treatment, inside the model's bands.

    Args:
        result: The result of `predictive`.
        level: The share of replicated curves that a band holds, at each time.
        incidence: Whether to draw cumulative incidence, and not survival.
        event: The event's name, for the axis.
        ax: One Axes to draw in, or one for each panel.

    Examples:
        >>> import bayes_coxiv as civ
        >>> data = civ.simulate(n=300, random_seed=1)
        >>> model = civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", data)
        >>> check = civ.predictive(model.fit_mle(), draws=20, random_seed=1)
        >>> figure = civ.plot_predictive(check)
    """
    expect(result, Predictive, "predictive")
    table = result.summary(level)
    incidence = read_incidence(incidence)
    notes = list(result.notes)
    if incidence:
        table = 1 - table
        notes = [note.replace("of the share", "of the share no longer") for note in notes]
    meaning = curve_name(event_name(event), incidence)
    arms = table.index.unique(0)
    doses = table.index.unique(1)
    height = 0.6 + 2.2 * len(arms)
    sheet = Sheet(ax, height, rows=len(arms), columns=2, share={"x": "all", "y": "all"})
    for arm, row in zip(arms, sheet.grid, strict=True):
        for dose, axes in zip(doses, row, strict=True):
            legend = _draw_group(axes, table.loc[(arm, dose)], result.kind, level)
            set_title(axes, f"{arm}, {dose}")
        row[0].set_ylabel(capitalised(meaning))
    scale_shares(sheet.grid[0, 0])
    for axes in sheet.grid[-1]:
        axes.set_xlabel(result.time_name)
    return sheet.finish(notes, legend)


def _draw_group(axes: Axes, curve: pd.DataFrame, kind: str, level: float) -> list[Any]:
    """Draw one group's observed curve, replicated curve and band, and give them for the legend."""
    colour = METHOD_COLOURS["posterior"] if kind == "posterior" else SKY
    (observed,) = axes.plot(curve["observed"], color=INK, lw=1.2, label="Kaplan–Meier", zorder=3)
    (replicated,) = axes.plot(curve["estimate"], "--", color=colour, label=f"{kind} predictive")
    label = f"its {percent(level)} band"
    band = axes.fill_between(
        curve.index, curve["lower"], curve["upper"], color=colour, label=label, **BAND
    )
    axes.margins(x=0)
    if curve["observed"].isna().all():
        axes.text(0.5, 0.5, "Nobody in the data", transform=axes.transAxes, ha="center", color=GREY)
    return [observed, replicated, band]
