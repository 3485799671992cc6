"""Kaplan–Meier curves of the data against those of the model's replicates."""

from matplotlib.figure import Figure

from bayes_coxiv._errors import InputError
from bayes_coxiv.analysis.predictive import Predictive
from bayes_coxiv.plots.canvas import BAND, BLUE, GREY, finish, new_figure, percent, wrap


def plot_predictive(result: Predictive, *, level: float = 0.95) -> Figure:
    """Plot the observed survival by instrument and treatment, inside the model's bands.

    Args:
        result: The result of `predictive`.
        level: The share of replicated curves that a band holds, at each time.
    """
    if not isinstance(result, Predictive):
        raise InputError(f"Expected the result of predictive(), not a {type(result).__name__}.")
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
    low, high = grid[0, 0].get_ylim()
    grid[0, 0].set_ylim(0 if low < 0.25 else low, min(high, 1.02))
    for axes in grid[-1]:
        axes.set_xlabel(wrap(result.time_name, 42))
    figure.legend(
        *grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
    )
    return finish(figure, " ".join(result.notes))
