"""The checks of a fit at a glance."""

import math
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from bayes_coxiv._errors import InputError
from bayes_coxiv.analysis.checks.diagnostics import diagnose
from bayes_coxiv.analysis.checks.instrument_checks import SIGNIFICANCE
from bayes_coxiv.plots.drawing.colours import AMBER, INK, REFERENCE
from bayes_coxiv.plots.drawing.selection import wrap
from bayes_coxiv.plots.drawing.sheet import Panels, Sheet
from bayes_coxiv.plots.drawing.ticks import use_log_scale
from bayes_coxiv.results.display import number
from bayes_coxiv.results.public import AnyFit

CHECK_NAMES = {
    "instrument_agrees": "Agreement with the instrument",
    "instrument_supports": "The instrument supports it",
    "covariate_form": "Form of the covariates",
    "dose_shape": "Shape of the dose's effect",
    "effect_over_time": "The effect over time",
    "partial_f": "Instrument strength (partial F)",
    "reduced_form": "Reduced form",
    "overidentification": "Overidentification",
    "proportional_hazards": "Proportional hazards",
    "instrument_information": "The model's use of the instruments",
    "balance": "Covariate balance",
    "rho_boundary": "Boundary of ρ",
    "second_mode": "Second mode in ρ",
    "convergence": "Convergence",
}
_SMALLEST = 1e-4


def plot_diagnostics(checks: pd.DataFrame | AnyFit, *, ax: Panels = None) -> Figure:
    """Plot each check's verdict, value and p-value.

    Args:
        checks: The result of `diagnose`, or a fit to diagnose.
        ax: One Axes to draw in, or two for its two panels.

    Examples:
        >>> import bayes_coxiv as civ
        >>> data = civ.simulate(n=300, random_seed=1)
        >>> model = civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", data)
        >>> figure = civ.plot_diagnostics(model.fit_mle())
    """
    table = diagnose(checks) if isinstance(checks, AnyFit) else checks
    if not isinstance(table, pd.DataFrame) or {"value", "p_value", "ok"} - set(table.columns):
        raise InputError(
            f"Expected a fit or the result of diagnose(), not {type(checks).__name__}."
        )
    sheet = Sheet(ax, 0.85 + 0.32 * len(table), 1, 2, width_ratios=[1, 4])
    words, tests = sheet.grid[0]
    for y, row in enumerate(table.itertuples()):
        colour, marker, verdict = (INK, "o", "ok") if row.ok else (AMBER, "X", "in doubt")
        style: dict[str, Any] = {"size": "small", "weight": "normal" if row.ok else "bold"}
        words.plot(0, y, marker, color=colour, ms=6 if row.ok else 8, clip_on=False)
        words.annotate(verdict, (0, y), (8, 0), textcoords="offset points", va="center", **style)
        if not math.isnan(row.p_value):
            tests.axhline(y, color="0.9", lw=0.8, zorder=0)
            marker = "<" if row.p_value < _SMALLEST else marker
            tests.plot(max(row.p_value, _SMALLEST), y, marker, color=colour, ms=6 if row.ok else 8)
    words.set(xlim=(-0.1, 1), xticks=[])
    names = [wrap(CHECK_NAMES.get(name, name), 26) for name in table.index]
    words.set_yticks(range(len(table)), names)
    values = [number(float(value), 3).replace("-", "−") for value in table["value"]]
    tests.set_yticks(range(len(table)), values)
    tests.annotate(
        "Value", (0, 1), (-6, 2), "axes fraction", "offset points", ha="right", size="small"
    )
    words.spines["bottom"].set_visible(False)
    use_log_scale(tests.xaxis, _p_ticks, 5)
    tests.set(xlim=(_SMALLEST / 2, 1.6), xlabel="p-value")
    tests.axvline(SIGNIFICANCE, **REFERENCE)
    for axes in (words, tests):
        axes.set_ylim(len(table) - 0.5, -0.5)
        axes.spines["left"].set_visible(False)
        axes.tick_params(axis="y", length=0, pad=6)
    note = (
        "A small p-value is wanted of the instruments' strength, and in the reduced form and the "
        "instrument's support is evidence of an effect. Elsewhere it is a doubt. No check can "
        "show an instrument valid."
    )
    marks = f"The line is at {SIGNIFICANCE:g}, and an arrowhead means under {_SMALLEST:.4f}."
    return sheet.finish([marks, note])


def _p_ticks(low: float, high: float, most: int) -> list[float]:
    return sorted([SIGNIFICANCE, _SMALLEST, 1, 0.001, 0.01][:most])
