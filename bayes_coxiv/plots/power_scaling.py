"""The posterior when the prior, or the likelihood, is raised to a power."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from bayes_coxiv.analysis.power_scaling import PowerScaling, draws_of
from bayes_coxiv.data.options import interval_level
from bayes_coxiv.plots.collection import collection_on
from bayes_coxiv.plots.colours import AMBER, INK, METHOD_COLOURS
from bayes_coxiv.plots.selection import describe, expect, select
from bayes_coxiv.plots.sheet import Panels, Sheet, set_title
from bayes_coxiv.plots.ticks import percent, plain

_POWERS = {0.8: AMBER, 1.0: METHOD_COLOURS["posterior"], 1.25: INK}
_COMPONENTS = ["prior", "likelihood"]


def plot_power_scaling(
    result: PowerScaling,
    *,
    terms: Sequence[Any] | None = None,
    level: float = 0.95,
    ax: Panels = None,
) -> Figure:
    """Plot each posterior density with the prior, and then the likelihood, weakened and sharpened.

    Args:
        result: The result of `power_scaling`.
        terms: Names, or (part, term) pairs of the summary. By default the first 3 hazard terms,
            and whichever of ρ, σ and τ are free.
        level: The probability of the equal-tailed intervals under the densities.
        ax: One Axes to draw in, or two for each term.

    Examples:
        >>> import bayes_coxiv as civ
        >>> data = civ.simulate(n=300, random_seed=1)
        >>> model = civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", data)
        >>> posterior = model.sample(draws=500, random_seed=1, progressbar=False)
        >>> figure = civ.plot_power_scaling(civ.power_scaling(posterior), terms=["w"])
    """
    from arviz_plots import plot_psense_dist

    expect(result, PowerScaling, "power_scaling")
    table, level = result.summary(), interval_level(level)
    chosen, cut = select(list(table.index), terms, 3)
    sheet = Sheet(ax, 0.3 + 1.6 * len(chosen), len(chosen), 2, share={"x": "row", "y": "row"})
    legends = list(sheet.figure.legends)
    for row, label in zip(sheet.grid, chosen, strict=True):
        draws = draws_of(result, label)
        # ArviZ puts the intervals at fixed heights, which must follow the density's scale.
        drop = 0.04 / float(draws.std())
        groups = {name: result.idata[name].to_dataset() for name in ("log_prior", "log_likelihood")}
        data = xarray.Dataset({"value": (("chain", "draw"), draws)})
        groups["posterior"] = data.assign(spare=data["value"])  # ArviZ fails on a lone variable
        groups = {
            name: group.assign_coords({d: np.arange(data.sizes[d]) for d in ("chain", "draw")})
            for name, group in groups.items()
        }
        collection = collection_on(
            row,
            {"component_group": _COMPONENTS},
            data.expand_dims(alpha=list(_POWERS), component_group=_COMPONENTS),
            aes={"color": ["alpha"], "y": ["alpha"]},
            color=list(_POWERS.values()),
            y=[-drop, -2 * drop, -3 * drop],
        )
        with warnings.catch_warnings(action="ignore", category=FutureWarning):  # xarray's, to ArviZ
            plot_psense_dist(
                xarray.DataTree.from_dict(groups),
                var_names=["value"],
                alphas=(min(_POWERS), max(_POWERS)),
                sample_dims=["chain", "draw"],
                kind="kde",
                point_estimate="mean",
                ci_kind="eti",
                ci_prob=level,
                plot_collection=collection,
                visuals={"title": False, "point_estimate": {"size": 12}},
            )
        for axes, component in zip(row, _COMPONENTS, strict=True):
            sensitivity = plain(table.loc[label, component], 3)
            set_title(axes, f"Scaling the {component}: sensitivity {sensitivity}", "small")
            axes.set_xlabel(describe(label))
    for legend in set(sheet.figure.legends) - set(legends):
        legend.remove()  # ArviZ 1 refuses its own option to draw none
    handles = [Line2D([], [], color=colour, label=f"power {a:g}") for a, colour in _POWERS.items()]
    note = f"Bars are means and {percent(level)} equal-tailed intervals."
    return sheet.finish([note, cut], handles)
