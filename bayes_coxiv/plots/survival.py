"""Population survival curves with and without the treatment."""

import itertools
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_coxiv._errors import InputError
from bayes_coxiv.analysis.effects import effects
from bayes_coxiv.analysis.inputs import read_numbers
from bayes_coxiv.plots.canvas import (
    BAND,
    BLUE,
    ORANGE,
    REFERENCE,
    finish,
    new_figure,
    percent,
    survival_panels,
    wrap,
)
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
    """
    fit = require_fit(fit)
    layout = fit.layout
    table = effects(
        fit, _times(fit, times), level=level, population=population, data=data, by=by, doses=doses
    )
    groups = [None] if by is None else list(table.index.unique(0))
    if len(groups) > _MOST_GROUPS:
        raise InputError(
            f"{by!r} has {len(groups)} groups, and a plot has room for {_MOST_GROUPS}. Pass some "
            "of them as data=, or use effects()."
        )
    outcomes = {"survival_{}": "survival"}
    if layout.causes:
        outcomes = {f"incidence_{{}}: {k}": f"incidence: {k}" for k in layout.causes}
    if layout.has_illness:
        outcomes = {f"state_{{}}: {state}": f"share {state}" for state in ("well", "ill", "dead")}
    panels = list(itertools.product(groups, outcomes.items()))
    height = 3.5 if by is None and len(panels) == 1 else 0.8 + 2.2 * len(panels)
    figure, grid = new_figure(
        height, len(panels), 2, sharex=True, sharey=not layout.causes and "col"
    )
    name, pair = layout.treatment.names[0], table.attrs["arms"]
    arms = [f"untreated ({name} = 0)", f"treated ({name} = 1)"]
    if pair is not None:
        arms = [f"if {name} = {dose}" for dose in pair]
    for (group, (quantity, meaning)), (curves, difference) in zip(panels, grid, strict=True):
        rows, steps = table if by is None else table.loc[group], fit.grid.jumps
        without, within, gap = (
            rows.loc[quantity.replace("{}", arm, 1)]
            for arm in ("untreated", "treated", "difference")
        )
        _draw(curves, without, steps, ORANGE, wrap(arms[0], 40), "--")
        _draw(curves, within, steps, BLUE, wrap(arms[1], 40))
        _draw(difference, gap, steps, "#333333", "difference")
        difference.axhline(0, **REFERENCE)
        curves.set_ylabel(wrap(meaning[0].upper() + meaning[1:], 26))
        difference.set_ylabel(wrap(f"Difference in {meaning}", 26))
        if by is not None:
            curves.set_title(wrap(f"{by} = {group}", 42), loc="left", size="medium")
    survival_panels(grid, layout.time_name, 2)
    sign = "treated minus untreated" if pair is None else f"{pair[1]} against {pair[0]}"
    notes = [
        table.attrs["notes"][0],
        f"The difference is {sign}. Bands are pointwise {percent(level)} intervals.",
        *["They are likely to be too narrow: the data say little about ρ."]
        * bool(fit.derived_caution()),
        *["Survival counts from the first entry."] * layout.delayed_entry,
    ]
    return finish(figure, " ".join(notes))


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


def _draw(
    axes: Axes, rows: pd.DataFrame, steps: bool, colour: str, label: str, dashes: str = "-"
) -> None:
    drawstyle = "steps-post" if steps else "default"
    axes.plot(rows["estimate"], color=colour, label=label, ls=dashes, drawstyle=drawstyle)
    axes.fill_between(
        rows.index,
        rows["lower"],
        rows["upper"],
        color=colour,
        step="post" if steps else None,
        **BAND,
    )
    axes.margins(x=0)
