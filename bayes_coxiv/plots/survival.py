"""Population survival curves with and without the treatment."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from bayes_coxiv._errors import InputError
from bayes_coxiv._estimators import estimator_of
from bayes_coxiv.analysis.effects.population_effects import effects
from bayes_coxiv.analysis.inputs import read_numbers
from bayes_coxiv.design.design import Layout
from bayes_coxiv.plots.drawing.colours import BAND, INK, REFERENCE, colour_of
from bayes_coxiv.plots.drawing.outcomes import (
    EventName,
    cause_names,
    curve_name,
    event_name,
    read_incidence,
    scale_shares,
)
from bayes_coxiv.plots.drawing.sheet import Panels, Sheet, set_title
from bayes_coxiv.plots.drawing.ticks import percent
from bayes_coxiv.plots.drawing.words import capitalised
from bayes_coxiv.results.fit import Fit
from bayes_coxiv.results.pooling.fits import pooling_notes
from bayes_coxiv.results.public import AnyFit, require_fit

_MOST_CUTS = 150
"""The curves are computed at no more of the baseline's cuts than this."""
_EVEN_TIMES = 41
"""They are also computed at this many evenly spaced times, so that they look smooth."""
_MOST_GROUPS = 12


def plot_survival(
    fit: AnyFit,
    times: Any = None,
    *,
    level: float = 0.95,
    population: str = "all",
    data: Any = None,
    by: str | None = None,
    doses: tuple[float, float] | None = None,
    incidence: bool = False,
    event: EventName = None,
    ax: Panels = None,
) -> Figure:
    """Plot survival if everyone were treated and if nobody were, and the difference, with bands.

    With several causes there is a row for each one's cumulative incidence, and for illness and
    death one for each state.

    Args:
        fit: Any fit.
        times: The curves run from the start of follow-up to the last of these, and are exact at
            each of them and at the baseline's cuts. By default they end with the follow-up, or
            when only 1% of people are still followed.
        level: The bands' probability, at each time.
        population: As for `effects`.
        data: As for `effects`.
        by: As for `effects`. Each subgroup has a row of panels.
        doses: As for `effects`.
        incidence: Whether to draw cumulative incidence, and not survival. For illness and death,
            that of illness and that of death take the place of the states.
        event: The event's name, for the axis. With several, a dict such as `{1: "relapse"}`.
        ax: One Axes to draw in, or two for each row: for the curves, and for their difference.

    Examples:
        >>> import bayes_coxiv as civ
        >>> data = civ.simulate(n=300, random_seed=1)
        >>> model = civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", data)
        >>> figure = civ.plot_survival(model.fit_mle(), incidence=True, event="relapse")
    """
    fit = require_fit(fit)
    layout = fit.layout
    outcomes = _outcomes(layout, read_incidence(incidence), event)
    table = effects(
        fit, _times(fit, times), level=level, population=population, data=data, by=by, doses=doses
    )
    groups = [None] if by is None else list(table.index.unique(0))
    if len(groups) > _MOST_GROUPS:
        raise InputError(
            f"{by!r} has {len(groups)} groups, and a plot has room for {_MOST_GROUPS}. Pass some "
            "of them as data=, or use effects()."
        )
    panels = list(itertools.product(groups, outcomes))
    height = 3.3 if by is None and len(panels) == 1 else 0.6 + 2.2 * len(panels)
    share = {"x": "all"}
    if not layout.causes:
        share["y"] = "col"
    sheet = Sheet(ax, height, rows=len(panels), columns=2, share=share)
    colour = colour_of(fit)
    as_steps = fit.grid.jumps
    compared_doses = table.attrs["arms"]
    untreated_label, treated_label = _arm_labels(layout, compared_doses)
    for (group, outcome), (curves, difference) in zip(panels, sheet.grid, strict=True):
        rows = table if by is None else table.loc[group]
        untreated = outcome.curve(rows, "untreated")
        treated = outcome.curve(rows, "treated")
        legend = [
            _draw_curve(curves, untreated, as_steps, color=INK, label=untreated_label, ls="--"),
            _draw_curve(curves, treated, as_steps, color=colour, label=treated_label),
        ]
        _draw_curve(difference, outcome.curve(rows, "difference"), as_steps, color=colour)
        difference.axhline(0, **REFERENCE)
        curves.set_ylabel(capitalised(outcome.meaning))
        difference.set_ylabel(f"Difference in {outcome.meaning}")
        if by is not None:
            set_title(curves, f"{by} = {group}")
    for curves in sheet.grid[:, 0]:
        scale_shares(curves)
    for axes in sheet.grid[-1]:
        axes.set_xlabel(layout.time_name)
    sign = (
        "treated minus untreated" if compared_doses is None else "the solid curve minus the dashed"
    )
    notes = [
        f"From the {estimator_of(fit).label} fit.",
        table.attrs["notes"][0],
        f"The difference is {sign}. Bands are pointwise {percent(level)} intervals.",
    ]
    if fit.derived_caution():
        notes.append("They are likely to be too narrow: the data say little about ρ.")
    if layout.delayed_entry:
        notes.append("The curves count from the first entry.")
    if fit.saying("effect_over_time"):
        notes.append("The effect changes with time in a way that these curves do not show.")
    return sheet.finish([*notes, *pooling_notes(fit)], legend)


def _arm_labels(layout: Layout, doses: tuple[float, float] | None) -> list[str]:
    """The legend's words for the untreated and the treated curve, or for those at two doses."""
    name = layout.treatment.names[0]
    if doses is None:
        return [f"untreated ({name} = 0)", f"treated ({name} = 1)"]
    return [f"if {name} = {dose}" for dose in doses]


class _Outcome(NamedTuple):
    """What one row of panels shows."""

    quantity: str
    """The name of its rows in the table of `effects`, with {} in place of the arm."""
    meaning: str
    """Its name on the axis."""
    complement: bool = False
    """Whether 1 minus the quantity is drawn."""

    def curve(self, table: pd.DataFrame, arm: str) -> pd.DataFrame:
        """The estimate and its limits over time, for "untreated", "treated" or "difference"."""
        rows = table.loc[self.quantity.replace("{}", arm, 1), ["estimate", "lower", "upper"]]
        if not self.complement:
            return rows
        flipped = -rows if arm == "difference" else 1 - rows
        return flipped.rename(columns={"lower": "upper", "upper": "lower"})


def _outcomes(layout: Layout, incidence: bool, event: EventName) -> list[_Outcome]:
    """What to draw: the only event, each competing cause, or each state of illness and death."""
    if not layout.causes:
        name = event_name(event, layout if incidence else None)
        return [_Outcome("survival_{}", curve_name(name, incidence), complement=incidence)]
    if not layout.has_illness:
        return [
            _Outcome(f"incidence_{{}}: {cause}", curve_name(name, incidence=True))
            for cause, name in cause_names(event, layout.causes).items()
        ]
    illness, death = cause_names(event, ("illness", "death")).values()
    if incidence:
        return [
            _Outcome("incidence_{}: illness", curve_name(illness, incidence=True)),
            _Outcome("state_{}: dead", curve_name(death, incidence=True)),
        ]
    return [
        _Outcome("state_{}: well", "share well"),
        _Outcome("state_{}: ill", f"share alive with {illness}"),
        _Outcome("state_{}: dead", "share dead"),
    ]


def _times(fit: Fit, given: Any) -> np.ndarray:
    """The times at which to compute the curves: an even grid, their kinks, and those given."""
    edges_by_cause = fit.layout.grid.edges
    start = min(edges[0] for edges in edges_by_cause)
    if given is not None:
        asked = read_numbers("times", given, "[0.5, 1.0]")
        end = asked.max()
    else:
        asked = np.empty(0)
        end = min(edges[-1] for edges in edges_by_cause)
        people = fit.spec.design.rows
        if people is not None:  # a few very long times would squeeze the rest into a corner
            end = min(end, np.quantile(people.upper, 0.99, method="higher"))
    if end <= start:
        raise InputError(f"times must reach past the start of follow-up, {start:g}.")
    cuts = np.unique(np.concatenate(fit.grid.edges))
    cuts = cuts[cuts <= end]
    if len(cuts) > _MOST_CUTS:
        stride = math.ceil(len(cuts) / _MOST_CUTS)
        cuts = cuts[::stride]
    breaks = [time for time in fit.layout.effect_breaks if time <= end]
    evenly_spaced = np.linspace(start, end, _EVEN_TIMES)
    return np.unique(np.concatenate([evenly_spaced, cuts, breaks, asked]))


def _draw_curve(axes: Axes, rows: pd.DataFrame, as_steps: bool, **style: Any) -> Line2D:
    """Draw an estimate over time in its band, as steps if the baseline hazard has jumps."""
    drawstyle = "steps-post" if as_steps else "default"
    (line,) = axes.plot(rows["estimate"], drawstyle=drawstyle, **style)
    step: Any = "post" if as_steps else None
    axes.fill_between(
        rows.index, rows["lower"], rows["upper"], color=style["color"], step=step, **BAND
    )
    axes.margins(x=0)
    return line
