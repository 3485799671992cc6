"""The posterior when the prior, or the likelihood, is raised to a power."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from bayes_coxiv.analysis.sensitivity.power_scaling import PowerScaling, draws_of, power_weights
from bayes_coxiv.columns.options import interval_level
from bayes_coxiv.inference.posterior.samplers.importance import resample
from bayes_coxiv.plots.drawing.collection import collection_on
from bayes_coxiv.plots.drawing.colours import AMBER, INK, METHOD_COLOURS
from bayes_coxiv.plots.drawing.selection import describe, expect, select
from bayes_coxiv.plots.drawing.sheet import Panels, Sheet, set_title
from bayes_coxiv.plots.drawing.ticks import percent, plain

_POWERS = {0.8: AMBER, 1.0: METHOD_COLOURS["posterior"], 1.25: INK}
"""The powers to which a component is raised, each with its colour."""
_COMPONENTS = ["prior", "likelihood"]
_MOST_TERMS = 3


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
    from arviz_plots import plot_dist

    expect(result, PowerScaling, "power_scaling")
    table = result.summary()
    level = interval_level(level)
    chosen, left_out_note = select(list(table.index), terms, _MOST_TERMS)
    height = 0.3 + 1.6 * len(chosen)
    sheet = Sheet(ax, height, rows=len(chosen), columns=2, share={"x": "row", "y": "row"})
    positions = _resampled(result)
    for row, label in zip(sheet.grid, chosen, strict=True):
        draws = draws_of(result, label)
        # ArviZ puts the intervals at fixed heights, which must follow the density's scale.
        spacing = 0.04 / float(draws.std())
        data = xarray.Dataset(
            {"value": (("component_group", "power", "sample"), draws.ravel()[positions])},
            {"component_group": _COMPONENTS, "power": list(_POWERS)},
        )
        collection = collection_on(
            row,
            {"component_group": _COMPONENTS},
            data,
            aes={"color": ["power"], "y": ["power"]},
            color=list(_POWERS.values()),
            y=[-spacing, -2 * spacing, -3 * spacing],
        )
        plot_dist(
            data,
            group=None,
            sample_dims=["sample"],
            kind="kde",
            point_estimate="mean",
            ci_kind="eti",
            ci_prob=level,
            plot_collection=collection,
            aes_by_visuals={"point_estimate": ["color", "y"], "credible_interval": ["color", "y"]},
            visuals={"title": False, "point_estimate": {"size": 12}, "point_estimate_text": False},
        )
        for axes, component in zip(row, _COMPONENTS, strict=True):
            sensitivity = plain(table.loc[label, component], 3)
            set_title(axes, f"Scaling the {component}: sensitivity {sensitivity}", "small")
            axes.set_xlabel(describe(label))
    handles = [
        Line2D([], [], color=colour, label=f"power {power:g}") for power, colour in _POWERS.items()
    ]
    note = f"Bars are means and {percent(level)} equal-tailed intervals."
    return sheet.finish([note, left_out_note], handles)


def _resampled(result: PowerScaling) -> np.ndarray:
    """The positions of the draws that stand for each scaled posterior, by component and power."""
    rng = np.random.default_rng(0)  # the same result always gives the same picture
    positions = []
    for component in _COMPONENTS:
        terms = result.idata[f"log_{component}"].to_dataset()
        log_density = np.sum([term.values for term in terms.values()], axis=0)
        for power in _POWERS:
            if power == 1:
                positions.append(np.arange(log_density.size))
            else:
                weights = power_weights(log_density, power).ravel()
                positions.append(resample(weights, len(weights), rng))
    return np.reshape(positions, (len(_COMPONENTS), len(_POWERS), -1))
