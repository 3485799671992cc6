"""The path of the stochastic EM."""

from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from bayes_coxiv._errors import InputError
from bayes_coxiv.mle.em import CONVERGED_WITHIN
from bayes_coxiv.plots.canvas import BLUE, GREY, ORANGE, finish, new_figure, wrap
from bayes_coxiv.plots.selection import describe
from bayes_coxiv.results.point import Point
from bayes_coxiv.results.public import unwrapped


def plot_em(fit: Any) -> Figure:
    """Plot the EM's estimates, log-likelihood and score at each iteration.

    Args:
        fit: The result of `CoxIV.fit_em`.
    """
    fit = unwrapped(fit)
    history = fit.history if isinstance(fit, Point) else None
    if history is None:
        raise InputError("plot_em needs the result of model.fit_em(): no other fit has a history.")
    where, titles = fit.parameters, {}
    for cause in where.causes:
        titles[f"effect{cause.suffix}"] = describe(where.labels[cause.effect.start])
    for k in (*where.rhos, *where.sigmas):
        titles |= {} if k in fit.fixed else {where.labels[k][1]: describe(where.labels[k])}
    titles |= {"log_likelihood": "Monte Carlo log-likelihood"}
    titles |= {"score": "Distance to the maximum, in SEs"}
    titles |= {"draws": "Draws per person"} if len(titles) % 2 else {}
    figure, grid = new_figure(0.3 + 1.05 * len(titles), len(titles) // 2, 2, sharex=True)
    style = {"marker": "o" if len(history) <= 40 else "", "markersize": 3.5}
    for axes, (column, title) in zip(grid.flat, titles.items(), strict=True):
        axes.plot(history[column], color=BLUE, label="score" if column == "score" else "", **style)
        axes.set_title(wrap(title, 42), loc="left", size="medium")
        axes.ticklabel_format(axis="y", useOffset=False)
        if column == "score":
            if history["mc_error"].notna().any():
                axes.plot(history["mc_error"], color=ORANGE, label="its Monte Carlo error", **style)
            axes.axhline(CONVERGED_WITHIN, color=GREY, ls="--", lw=0.8, label="converged below")
            axes.set_yscale("log")
            axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
            axes.yaxis.set_minor_locator(NullLocator())
            axes.legend(frameon=False, fontsize="x-small")
    for axes in grid[-1]:
        axes.set_xlabel("Iteration")
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    state = "converged" if fit.converged else "had NOT converged"
    return finish(figure, f"The EM {state} after {len(history) - 1} iterations.")
