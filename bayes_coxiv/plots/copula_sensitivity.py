"""The treatment effect under each copula, in front of the anchored interval."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from bayes_coxiv.analysis.sensitivity.copula import CopulaSensitivity
from bayes_coxiv.families.copulas import COPULAS
from bayes_coxiv.plots.drawing.colours import BAND, METHOD_COLOURS
from bayes_coxiv.plots.drawing.intervals import RATIO_COLUMNS, Line, draw_intervals, inches
from bayes_coxiv.plots.drawing.selection import expect
from bayes_coxiv.plots.drawing.sheet import Panels, Sheet
from bayes_coxiv.plots.drawing.ticks import percent


def plot_copula_sensitivity(result: CopulaSensitivity, *, ax: Panels = None) -> Figure:
    """Plot the hazard ratio under each copula, with its AIC above the best one's.

    Args:
        result: The result of `copula_sensitivity`.
        ax: The Axes to draw in.

    Examples:
        >>> import bayes_coxiv as civ
        >>> data = civ.simulate(n=300, random_seed=1)
        >>> model = civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", data)
        >>> figure = civ.plot_copula_sensitivity(civ.copula_sensitivity(model))
    """
    expect(result, CopulaSensitivity, "copula_sensitivity")
    table: Any = result.summary()
    lines = []
    for name, row in table.iterrows():
        above_best = row["aic"] - table["aic"].min()
        label = f"{COPULAS[name].title} (AIC +{above_best:.1f})"
        lines.append(Line(label, row[RATIO_COLUMNS].tolist(), METHOD_COLOURS["mle"]))
    notes = ["Exact maximum likelihood, conditional on U. A lower AIC is a better fit."]
    if result.anchored is not None:
        ratios = result.anchored[RATIO_COLUMNS].tolist()
        lines.append(Line("anchored", ratios, METHOD_COLOURS["anchored"]))
    sheet = Sheet(ax, 0.9 + 1.3 * inches(lines))
    axes = sheet.grid[0, 0]
    draw_intervals(axes, lines, result.level)
    if result.anchored is not None:
        _, lower, upper = np.clip(result.anchored[RATIO_COLUMNS].to_numpy(float), *axes.get_xlim())
        axes.axvspan(lower, upper, color=METHOD_COLOURS["anchored"], zorder=0, **BAND)
        notes.append("The band is the anchored interval, which comes from the instrument.")
    axes.set_xlabel(f"Hazard ratio of {result.term} ({percent(result.level)} interval)")
    return sheet.finish(notes)
