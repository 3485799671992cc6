"""The conditional hazard ratio beside the population effect, as the assumed σ changes."""

from matplotlib.figure import Figure

from bayes_coxiv.analysis.sensitivity.sigma import SigmaSensitivity
from bayes_coxiv.plots.drawing.colours import METHOD_COLOURS, REFERENCE
from bayes_coxiv.plots.drawing.intervals import RATIO_COLUMNS
from bayes_coxiv.plots.drawing.ratio_axis import ratio_limits, set_ratio_axis
from bayes_coxiv.plots.drawing.selection import expect
from bayes_coxiv.plots.drawing.sheet import Panels, Sheet, set_title
from bayes_coxiv.plots.drawing.ticks import percent, plain


def plot_sigma_sensitivity(result: SigmaSensitivity, *, ax: Panels = None) -> Figure:
    """Plot the hazard ratio given U, and the population's difference in survival, against σ.

    Args:
        result: The result of `sigma_sensitivity`.
        ax: One Axes to draw in, or two for its two panels.

    Examples:
        >>> import bayes_coxiv as civ
        >>> data = civ.simulate(n=300, random_seed=1)
        >>> model = civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", data)
        >>> figure = civ.plot_sigma_sensitivity(civ.sigma_sensitivity(model, [0.5, 1]))
    """
    expect(result, SigmaSensitivity, "sigma_sensitivity")
    table = result.summary().sort_index()
    sheet = Sheet(ax, 3.3, rows=1, columns=2, share={"x": "all"})
    conditional, population = sheet.grid[0]
    colour = METHOD_COLOURS["mle"]
    limits = ratio_limits(table[RATIO_COLUMNS])
    table[RATIO_COLUMNS] = table[RATIO_COLUMNS].clip(*limits)
    kind = "incidence" if "incidence_difference" in table else "survival"
    panels = {"hazard_ratio": conditional, f"{kind}_difference": population}
    for name, axes in panels.items():
        axes.plot(table[name], "o-", color=colour, lw=0.8, ms=5)
        axes.vlines(table.index, table[f"{name}_lower"], table[f"{name}_upper"], color=colour)
        axes.set_xlabel("σ, the assumed SD of U")
    set_ratio_axis(conditional, "y", limits)
    set_title(conditional, "Conditional on U")
    conditional.set_ylabel(f"Hazard ratio of {result.term}")
    population.axhline(0, **REFERENCE)
    set_title(population, "In the population")
    rounded_time = float(f"{result.time:.4g}")
    population.set_ylabel(f"Difference in {kind} at {plain(rounded_time)}")
    return sheet.finish([f"Exact maximum likelihood, with {percent(result.level)} intervals."])
