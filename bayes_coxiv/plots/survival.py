"""Population survival curves with and without the treatment."""

import itertools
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
from bayes_coxiv.results.public import AnyFit, require_fit

_MOST_CUTS = 150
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
    share = {"x": "all"} | ({} if layout.causes else {"y": "col"})
    sheet, colour = Sheet(ax, height, len(panels), 2, share=share), colour_of(fit)
    name, pair = layout.treatment.names[0], table.attrs["arms"]
    arms = [f"untreated ({name} = 0)", f"treated ({name} = 1)"]
    if pair is not None:
        arms = [f"if {name} = {dose}" for dose in pair]
    for (group, outcome), (curves, difference) in zip(panels, sheet.grid, strict=True):
        rows, steps = table if by is None else table.loc[group], fit.grid.jumps
        without, within, gap = (
            outcome.of(rows, arm) for arm in ("untreated", "treated", "difference")
        )
        legend = [
            _draw(curves, without, steps, color=INK, label=arms[0], ls="--"),
            _draw(curves, within, steps, color=colour, label=arms[1]),
        ]
        _draw(difference, gap, steps, color=colour)
        difference.axhline(0, **REFERENCE)
        curves.set_ylabel(capitalised(outcome.meaning))
        difference.set_ylabel(f"Difference in {outcome.meaning}")
        if by is not None:
            set_title(curves, f"{by} = {group}")
    for curves in sheet.grid[:, 0]:
        scale_shares(curves)
    for axes in sheet.grid[-1]:
        axes.set_xlabel(layout.time_name)
    sign = "treated minus untreated" if pair is None else "the solid curve minus the dashed"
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
    return sheet.finish(notes, legend)


class _Outcome(NamedTuple):
    """A quantity of `effects`, with {} for its arm, which may be turned into its complement."""

    quantity: str
    meaning: str
    turned: bool = False

    def of(self, table: pd.DataFrame, arm: str) -> pd.DataFrame:
        rows = table.loc[self.quantity.replace("{}", arm, 1), ["estimate", "lower", "upper"]]
        if not self.turned:
            return rows
        turned = -rows if arm == "difference" else 1 - rows
        return turned.rename(columns={"lower": "upper", "upper": "lower"})


def _outcomes(layout: Layout, incidence: bool, event: EventName) -> list[_Outcome]:
    if not layout.causes:
        return [
            _Outcome(
                "survival_{}",
                curve_name(event_name(event, layout if incidence else None), incidence),
                incidence,
            )
        ]
    if not layout.has_illness:
        names = cause_names(event, layout.causes)
        return [_Outcome(f"incidence_{{}}: {k}", curve_name(n, True)) for k, n in names.items()]
    illness, death = cause_names(event, ("illness", "death")).values()
    if incidence:
        return [
            _Outcome("incidence_{}: illness", curve_name(illness, True)),
            _Outcome("state_{}: dead", curve_name(death, True)),
        ]
    states = {"well": "well", "ill": f"alive with {illness}", "dead": "dead"}
    return [_Outcome(f"state_{{}}: {state}", f"share {words}") for state, words in states.items()]


def _times(fit: Fit, given: Any) -> np.ndarray:
    edges, people = fit.layout.grid.edges, fit.spec.design.rows
    start, end = min(e[0] for e in edges), min(e[-1] for e in edges)
    asked = np.empty(0) if given is None else read_numbers("times", given, "[0.5, 1.0]")
    if given is not None:
        end = asked.max()
    elif people is not None:  # a few very long times would squeeze the rest into a corner
        end = min(end, np.quantile(people.upper, 0.99, method="higher"))
    if end <= start:
        raise InputError(f"times must reach past the start of follow-up, {start:g}.")
    cuts = np.unique(np.concatenate(fit.grid.edges))
    cuts = cuts[cuts <= end]
    cuts = cuts[:: max(-(-len(cuts) // _MOST_CUTS), 1)]
    breaks = [time for time in fit.layout.effect_breaks if time <= end]
    return np.unique(np.concatenate([np.linspace(start, end, 41), cuts, breaks, asked]))


def _draw(axes: Axes, rows: pd.DataFrame, steps: bool, **style: Any) -> Line2D:
    (line,) = axes.plot(rows["estimate"], drawstyle="steps-post" if steps else "default", **style)
    limits = rows["lower"], rows["upper"]
    axes.fill_between(
        rows.index, *limits, color=style["color"], step="post" if steps else None, **BAND
    )
    axes.margins(x=0)
    return line
