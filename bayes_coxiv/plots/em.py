"""The path of the stochastic EM."""

from functools import partial
from typing import Any

from matplotlib.figure import Figure

from bayes_coxiv._errors import InputError
from bayes_coxiv.inference.em.fit import CONVERGED_WITHIN
from bayes_coxiv.plots.drawing.colours import GREY, INK, METHOD_COLOURS
from bayes_coxiv.plots.drawing.selection import describe
from bayes_coxiv.plots.drawing.sheet import Panels, Sheet, set_title
from bayes_coxiv.plots.drawing.ticks import RoomyLocator, even_ticks, log_ticks, use_log_scale
from bayes_coxiv.results.point import Point
from bayes_coxiv.results.pooling.fits import Pooled, one_data_set_only
from bayes_coxiv.results.public import AnyFit, unwrapped

_MOST_MARKED = 40
"""A longer history is drawn as a bare line, with no marker at each iteration."""


def plot_em(fit: AnyFit, *, ax: Panels = None) -> Figure:
    """Plot the EM's estimates, log-likelihood and score at each iteration.

    Args:
        fit: The result of `CoxIV.fit_em`.
        ax: One Axes to draw in, or one for each panel.

    Examples:
        >>> import bayes_coxiv as civ
        >>> data = civ.simulate(n=300, random_seed=1)
        >>> model = civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", data)
        >>> figure = civ.plot_em(model.fit_em(random_seed=1))
    """
    fit = unwrapped(fit)
    if isinstance(fit, Pooled):
        raise one_data_set_only("plot_em")
    if not isinstance(fit, Point) or fit.history is None:
        raise InputError("plot_em needs the result of model.fit_em(): no other fit has a history.")
    history = fit.history
    titles = _panel_titles(fit)
    height = 0.3 + 1.05 * len(titles)
    sheet = Sheet(ax, height, rows=len(titles) // 2, columns=2, share={"x": "all"})
    marker = "o" if len(history) <= _MOST_MARKED else ""
    style: dict[str, Any] = {"marker": marker, "markersize": 3.5}
    legend = []
    for axes, (column, title) in zip(sheet.grid.flat, titles.items(), strict=True):
        axes.plot(history[column], color=METHOD_COLOURS["em"], **style)
        set_title(axes, title)
        axes.xaxis.set_major_locator(RoomyLocator(partial(even_ticks, whole=True)))
        if column == "score":
            if history["mc_error"].notna().any():
                label = "the distance's Monte Carlo error"
                legend += axes.plot(history["mc_error"], color=INK, lw=1, label=label, **style)
            label = "converged below"
            legend.append(axes.axhline(CONVERGED_WITHIN, color=GREY, ls="--", lw=0.8, label=label))
            use_log_scale(axes.yaxis, log_ticks)
    for axes in sheet.grid[-1]:
        axes.set_xlabel("Iteration")
    state = "converged" if fit.converged else "had NOT converged"
    return sheet.finish([f"The EM {state} after {len(history) - 1} iterations."], legend)


def _panel_titles(fit: Point) -> dict[str, str]:
    """The title of each panel, by the column of the history that it shows."""
    parameters = fit.parameters
    titles = {}
    for cause in parameters.causes:
        titles[f"effect{cause.suffix}"] = describe(parameters.labels[cause.effect.start])
    for position in (*parameters.rhos, *parameters.sigmas):
        if position not in fit.fixed:
            label = parameters.labels[position]
            _, term = label
            titles[term] = describe(label)
    titles["log_likelihood"] = "Monte Carlo log-likelihood"
    titles["score"] = "Distance to the maximum, in SEs"
    if len(titles) % 2 == 1:  # fill the last row, which has two panels
        titles["draws"] = "Draws per person"
    return titles
