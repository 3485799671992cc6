"""The conditional hazard ratio beside the population effect, as the assumed σ changes."""

from matplotlib.figure import Figure

from bayes_coxiv.analysis.sigma_sensitivity import SigmaSensitivity
from bayes_coxiv.plots.canvas import BLUE, GREEN, REFERENCE, finish, new_figure, percent, wrap
from bayes_coxiv.plots.intervals import RATIO_COLUMNS
from bayes_coxiv.plots.ratio_axis import ratio_limits, set_ratio_axis
from bayes_coxiv.plots.selection import expect


def plot_sigma_sensitivity(result: SigmaSensitivity) -> Figure:
    """Plot the hazard ratio given U, and the population's difference in survival, against σ.

    Args:
        result: The result of `sigma_sensitivity`.
    """
    expect(result, SigmaSensitivity, "sigma_sensitivity")
    table = result.summary().sort_index()
    figure, grid = new_figure(3.3, 1, 2, sharex=True)
    conditional, population = grid[0]
    limits = ratio_limits(table[RATIO_COLUMNS])
    table[RATIO_COLUMNS] = table[RATIO_COLUMNS].clip(*limits)
    kind = "incidence" if "incidence_difference" in table else "survival"
    panels = {"hazard_ratio": (conditional, BLUE), f"{kind}_difference": (population, GREEN)}
    for name, (axes, colour) in panels.items():
        axes.plot(table[name], "o-", color=colour, lw=0.8, ms=5)
        axes.vlines(table.index, table[f"{name}_lower"], table[f"{name}_upper"], color=colour)
        axes.set_xlabel("σ, the assumed SD of U")
    set_ratio_axis(conditional, "y", limits)
    conditional.set_title("Conditional on U", loc="left", size="medium")
    conditional.set_ylabel(wrap(f"Hazard ratio of {result.term}", 32))
    population.axhline(0, **REFERENCE)
    population.set_title("In the population", loc="left", size="medium")
    population.set_ylabel(f"Difference in {kind} at {result.time:.4g}")
    return finish(figure, f"Exact maximum likelihood, with {percent(result.level)} intervals.")
