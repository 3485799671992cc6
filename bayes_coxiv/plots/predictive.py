"""Kaplan–Meier curves of the data against those of the model's replicates."""

from matplotlib.figure import Figure

from bayes_coxiv.analysis.predictive import Predictive
from bayes_coxiv.plots.canvas import (
    BAND,
    BLUE,
    GREY,
    finish,
    new_figure,
    percent,
    survival_panels,
    wrap,
)
from bayes_coxiv.plots.selection import expect


def plot_predictive(result: Predictive, *, level: float = 0.95) -> Figure:
    """Plot the observed survival by instrument and treatment, inside the model's bands.

    Args:
        result: The result of `predictive`.
        level: The share of replicated curves that a band holds, at each time.
    """
    expect(result, Predictive, "predictive")
    table = result.summary(level)
    arms, doses = table.index.unique(0), table.index.unique(1)
    figure, grid = new_figure(0.8 + 2.2 * len(arms), len(arms), 2, sharex=True, sharey=True)
    for arm, row in zip(arms, grid, strict=True):
        for dose, axes in zip(doses, row, strict=True):
            curve = table.loc[(arm, dose)]
            band = f"its {percent(level)} band"
            axes.plot(curve["observed"], color="black", lw=1.2, label="Kaplan–Meier", zorder=3)
            axes.plot(curve["estimate"], color=BLUE, ls="--", label=f"{result.kind} predictive")
            axes.fill_between(
                curve.index, curve["lower"], curve["upper"], color=BLUE, label=band, **BAND
            )
            axes.set_title(wrap(f"{arm}, {dose}", 42), loc="left", size="medium")
            axes.margins(x=0)
            if curve["observed"].isna().all():
                where = axes.transAxes
                axes.text(0.5, 0.5, "Nobody in the data", transform=where, ha="center", color=GREY)
        row[0].set_ylabel("Survival")
    survival_panels(grid, result.time_name, 3)
    return finish(figure, " ".join(result.notes))
