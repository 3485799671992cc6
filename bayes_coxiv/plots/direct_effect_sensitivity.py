"""The anchored interval as the instrument's direct effect changes."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_coxiv.analysis.validity.direct_effect import DirectEffectSensitivity
from bayes_coxiv.plots.drawing.colours import AMBER, BAND, GREY, METHOD_COLOURS, REFERENCE
from bayes_coxiv.plots.drawing.intervals import RATIO_COLUMNS
from bayes_coxiv.plots.drawing.ratio_axis import ratio_limits, set_ratio_axis
from bayes_coxiv.plots.drawing.selection import expect, wrap
from bayes_coxiv.plots.drawing.sheet import Panels, Sheet, set_title
from bayes_coxiv.plots.drawing.ticks import percent, plain

_MOST_COVARIATES = 7


def plot_direct_effect_sensitivity(result: DirectEffectSensitivity, *, ax: Panels = None) -> Figure:
    """Plot the hazard ratio against the direct effect, and the tipping point beside the covariates.

    Args:
        result: The result of `direct_effect_sensitivity`.
        ax: One Axes to draw in, or two for its two panels. With no covariates there is one.

    Examples:
        >>> import bayes_coxiv as civ
        >>> model = civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", civ.simulate(1, 2000, 1))
        >>> found = civ.direct_effect_sensitivity(model, [-0.1, 0, 0.1], progressbar=False)
        >>> figure = civ.plot_direct_effect_sensitivity(found)
    """
    expect(result, DirectEffectSensitivity, "direct_effect_sensitivity")
    table = result.summary().sort_index()
    widths = [3] if result.covariates.empty else [3, 2]
    sheet = Sheet(ax, 3.4, columns=len(widths), width_ratios=widths)
    effect = sheet.grid[0, 0]
    colour = METHOD_COLOURS["anchored"]
    limits = ratio_limits(table[RATIO_COLUMNS])
    ratio, lower, upper = (table[name].clip(*limits) for name in RATIO_COLUMNS)
    effect.plot(ratio, "o-", color=colour, ms=3)
    effect.fill_between(table.index, lower, upper, color=colour, **BAND)
    effect.axvline(0, **REFERENCE)
    set_ratio_axis(effect, "y", limits)
    effect.set(xlabel="Direct effect (log hazard ratio)", ylabel=f"Hazard ratio of {result.term}")
    legend = []
    if result.tipping_point:
        label = f"tipping point: {plain(float(f'{result.tipping_point:.2g}'))}"
        legend.append(effect.axvline(result.tipping_point, color=AMBER, ls="--", label=label))
    notes = [
        f"The band is the anchored fit's {percent(result.level)} interval, conditional on U. The "
        f"direct effect is for {result.unit}."
    ]
    if len(widths) > 1:
        _draw_scale(sheet.grid[0, 1], result)
        notes.append("A covariate's bar is the direct effect that would be as strong as its own.")
    if not result.tipping_point:
        notes.append(result.notes[0])
    return sheet.finish(notes, legend)


def _draw_scale(axes: Axes, result: DirectEffectSensitivity) -> None:
    """Draw the size of the tipping point above those of the strongest covariates."""
    bars = [(str(name), size, GREY) for name, size in result.covariates.items()][:_MOST_COVARIATES]
    if result.tipping_point:
        bars.insert(0, ("Tipping point", abs(result.tipping_point), AMBER))
    names, sizes, colours = zip(*bars, strict=True)
    axes.barh(range(len(bars)), sizes, height=0.6, color=colours)
    axes.set_yticks(range(len(bars)), [wrap(name, 18) for name in names])
    axes.set(ylim=(max(len(bars), 4) - 0.5, -0.5), xlabel="Size, as a direct effect")
    axes.tick_params(axis="y", length=0)
    set_title(axes, "For scale")
