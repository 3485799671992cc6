"""The treatment effect under each copula, in front of the anchored interval."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from bayes_coxiv.analysis.copula_sensitivity import CopulaSensitivity
from bayes_coxiv.data.copulas import COPULAS
from bayes_coxiv.plots.canvas import BLUE, finish, new_figure, percent, wrap
from bayes_coxiv.plots.intervals import RATIO_COLUMNS, Line, draw_intervals, inches
from bayes_coxiv.plots.selection import expect


def plot_copula_sensitivity(result: CopulaSensitivity) -> Figure:
    """Plot the hazard ratio under each copula, with its AIC above the best one's.

    Args:
        result: The result of `copula_sensitivity`.
    """
    expect(result, CopulaSensitivity, "copula_sensitivity")
    table: Any = result.summary()
    lines = [
        Line(
            f"{COPULAS[name].title} (AIC +{row['aic'] - table['aic'].min():.1f})",
            row[RATIO_COLUMNS].tolist(),
            BLUE,
        )
        for name, row in table.iterrows()
    ]
    notes = ["Exact maximum likelihood, conditional on U. A lower AIC is a better fit."]
    if result.anchored is not None:
        lines.append(Line("anchored", result.anchored[RATIO_COLUMNS].tolist()))
    figure, grid = new_figure(0.9 + 1.3 * inches(lines))
    draw_intervals(figure, axes := grid[0, 0], lines, result.level)
    if result.anchored is not None:
        limits = np.clip(result.anchored[RATIO_COLUMNS[1:]].to_numpy(float), *axes.get_xlim())
        axes.axvspan(limits[0], limits[1], color="0.9", zorder=0)
        notes.append("The band is the anchored interval, which comes from the instrument.")
    axes.set_xlabel(wrap(f"Hazard ratio of {result.term} ({percent(result.level)} interval)", 60))
    return finish(figure, " ".join(notes))
