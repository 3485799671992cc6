"""A crossover's pictures: the test, the curves, the untreated times, the share, and the forest."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_coxiv.analysis.by_arm.arms import Arms
from bayes_coxiv.analysis.by_arm.kaplan_meier import Incidence, Outcome
from bayes_coxiv.crossover.curves import curves_by_arm, effect_of, unswitched
from bayes_coxiv.crossover.estimate import (
    CRITICAL,
    HAZARD_RATIO,
    ITT,
    SHARES,
    TIME_RATIO,
    TimeRatioFit,
)
from bayes_coxiv.crossover.posterior import TimeRatioPosterior
from bayes_coxiv.crossover.statistic import z_at
from bayes_coxiv.crossover.wording import MEANING, AnyTimeRatio, headings
from bayes_coxiv.plots.drawing.colours import BAND, GREY, INK, METHOD_COLOURS, REFERENCE
from bayes_coxiv.plots.drawing.intervals import Line, draw_intervals, inches
from bayes_coxiv.plots.drawing.outcomes import scale_shares
from bayes_coxiv.plots.drawing.ratio_axis import ratio_limits, set_ratio_axis
from bayes_coxiv.plots.drawing.sheet import Panels, Sheet, set_title
from bayes_coxiv.plots.drawing.ticks import percent
from bayes_coxiv.plots.kaplan_meier import draw_arm, draw_numbers_at_risk, time_axis, usual_end

_COLOUR = METHOD_COLOURS["anchored"]
_ARM_LABELS = ["Control", "Drug"]
_LIMITS = ["estimate", "lower", "upper"]
_WIDEST = 3.0
"""An interval with no limit is drawn this far past its estimate, in log time."""


def _draw_test(axes: Axes, fit: TimeRatioFit) -> str:
    curve = fit.adjustment.curve
    centre = np.nan_to_num(fit.adjustment.log_time_ratio)
    lower, upper = curve.interval(CRITICAL)
    if not math.isfinite(lower):
        lower = centre - _WIDEST
    if not math.isfinite(upper):
        upper = centre + _WIDEST
    margin = 0.4 * (upper - lower) + 0.02
    left, right = min(lower, 0) - margin, max(upper, 0) + margin
    effect, z = curve
    if fit.data.patients is not None:
        more = np.linspace(left, right, 150)
        statistic = partial(z_at, fit.patients, fit.switchers)
        effect, first = np.unique(np.append(effect, more), return_index=True)
        z = np.append(z, [statistic(value) for value in more])[first]
    shown = (effect >= left) & (effect <= right)
    axes.plot(np.exp(effect[shown]), z[shown], color=INK, lw=1)
    for start, end in curve.accepted(CRITICAL):
        axes.axvspan(*np.exp(np.clip([start, end], left, right)), color=_COLOUR, **BAND)
    for level in (-CRITICAL, 0, CRITICAL):
        axes.axhline(level, ls=":" if level else "-", **REFERENCE)
    axes.plot(np.exp(fit.adjustment.log_time_ratio), 0, "o", color=_COLOUR)
    set_ratio_axis(axes, "x", (math.exp(left), math.exp(right)))
    axes.set(xlabel="Time ratio", ylabel="Z between the arms")
    set_title(axes, "The test of each time ratio")
    return "The test accepts the shaded time ratios, at the 5% level."


def _draw_arms(axes: Axes, fit: TimeRatioFit, curves: list[Incidence], end: float) -> None:
    outcome = Outcome(None, competing=False, curves=curves)
    start, end, ticks = time_axis([outcome], None, end)
    for arm, curve in enumerate(curves):
        line = draw_arm(axes, curve, arm, end, as_incidence=False, level=None)
        line.set_label(f"{_ARM_LABELS[arm]} ({fit.data.arm_names[arm]})")
    axes.set(xlim=(start, end), xticks=ticks, xlabel=fit.data.time_name, ylabel="Survival")
    scale_shares(axes)
    draw_numbers_at_risk(axes, outcome, Arms(np.empty(0), _ARM_LABELS, ""), ticks)


def _draw_survival(axes: Axes, fit: TimeRatioFit) -> str:
    patients = fit.patients
    adjusted = unswitched(fit)
    end = usual_end(patients.time)
    for arm, curve in enumerate(curves_by_arm(patients, patients.observed)):
        if fit.data.counts["switchers"][arm]:
            line = draw_arm(axes, curve, arm, end, as_incidence=False, level=None)
            line.set(lw=0.8, alpha=0.45, ls="-", label=f"{_ARM_LABELS[arm]}, as observed")
    _draw_arms(axes, fit, curves_by_arm(patients, adjusted), end)
    set_title(axes, "Had nobody switched")
    return "The curves have no bands, since the usual ones would take the time ratio as known."


def _draw_untreated(axes: Axes, fit: TimeRatioFit) -> str:
    untreated = fit.patients.untreated(effect_of(fit), fit.switchers)
    _draw_arms(axes, fit, curves_by_arm(fit.patients, untreated), usual_end(untreated.time))
    set_title(axes, "Had nobody taken the drug")
    return (
        "The estimate makes the untreated curves agree on average. If they part and cross, one "
        "time ratio does not fit."
    )


def _draw_switchers(axes: Axes, fit: TimeRatioFit) -> str:
    shares = np.union1d(SHARES, fit.switchers)
    table = np.exp(fit.by_switchers(shares).xs(TIME_RATIO, level="quantity")[_LIMITS])
    limits = ratio_limits(table)
    ratio, lower, upper = (table[name].clip(*limits) for name in _LIMITS)
    axes.plot(table["estimate"], "o-", color=_COLOUR, ms=3)
    axes.plot(fit.switchers, ratio[fit.switchers], "o", color=_COLOUR, ms=7)
    axes.fill_between(shares, lower, upper, color=_COLOUR, **BAND)
    set_ratio_axis(axes, "y", limits)
    axes.set(xlabel="Switchers' share of the effect", ylabel="Time ratio")
    set_title(axes, "If switchers gain less, or more")
    return "The large point is at this fit's share, and the band is the 95% interval."


PANELS: dict[str, Callable[[Axes, TimeRatioFit], str]] = {
    "test": _draw_test,
    "switchers": _draw_switchers,
    "survival": _draw_survival,
    "untreated": _draw_untreated,
}
"""Each draws one panel, and returns its note."""


def possible_panels(fit: TimeRatioFit) -> list[str]:
    """Those that can be drawn: all need the rows but the test, and the curves need an estimate."""
    if fit.data.patients is None:
        return ["test"]
    if math.isnan(fit.adjustment.log_time_ratio):
        return ["test", "switchers"]
    return list(PANELS)


def draw_panels(fit: TimeRatioFit, kinds: list[str], ax: Panels) -> Figure:
    """One, two or four panels."""
    rows = math.ceil(len(kinds) / 2)
    has_curves = not {"survival", "untreated"}.isdisjoint(kinds)
    height = 2.9 * rows + (0.9 if has_curves else 0.3)
    sheet = Sheet(ax, height, rows=rows, columns=len(kinds) // rows)
    notes = [PANELS[kind](axes, fit) for kind, axes in zip(kinds, sheet.grid.flat, strict=True)]
    lines = {line.get_label(): line for axes in sheet.grid.flat for line in axes.get_lines()}
    legend = [line for label, line in lines.items() if not str(label).startswith("_")]
    return sheet.finish(notes, legend)


def draw_forest(fits: list[AnyTimeRatio], level: float, ax: Panels) -> Figure:
    """The time ratios, and beneath them the hazard ratios beside the intention to treat."""
    times = [Line("Time ratio")]
    hazards = [Line("Hazard ratio")]
    by_arm = []
    for name, fit in zip(headings(fits), fits, strict=True):
        with np.errstate(over="ignore"):
            ratios = np.exp(fit.summary(level)[_LIMITS])
        colour = METHOD_COLOURS["anchored_posterior"]
        if not isinstance(fit, TimeRatioPosterior):
            colour = _COLOUR
        times.append(Line(name, ratios.loc[TIME_RATIO].tolist(), colour))
        if ratios.loc[HAZARD_RATIO].notna().any():
            hazards.append(Line(name, ratios.loc[HAZARD_RATIO].tolist(), colour))
        by_arm.append(Line("Intention to treat", ratios.loc[ITT].tolist(), GREY, hollow=True))
    if any(line != by_arm[0] for line in by_arm):
        named = zip(headings(fits), by_arm, strict=True)
        hazards += [line._replace(label=f"{line.label}: {name}") for name, line in named]
    else:
        hazards.append(by_arm[0])
    heights = [inches(times), inches(hazards)]
    sheet = Sheet(ax, sum(heights) + 1.0, rows=2, height_ratios=heights)
    for axes, lines in zip(sheet.grid[:, 0], (times, hazards), strict=True):
        draw_intervals(axes, lines, level)
    sheet.grid[-1, 0].set_xlabel(f"Ratio ({percent(level)} interval)")
    return sheet.finish([MEANING])
