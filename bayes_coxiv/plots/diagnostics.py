"""The checks of a fit at a glance."""

import math

import pandas as pd
from matplotlib.figure import Figure

from bayes_coxiv._errors import InputError
from bayes_coxiv.analysis.diagnostics import diagnose
from bayes_coxiv.analysis.instrument_checks import SIGNIFICANCE
from bayes_coxiv.plots.canvas import BLUE, ORANGE, REFERENCE, finish, new_figure
from bayes_coxiv.results.display import number
from bayes_coxiv.results.public import AnyFit

CHECK_NAMES = {
    "instrument_agrees": "The instrument agrees",
    "instrument_supports": "The instrument supports it",
    "covariate_form": "Form of the covariates",
    "partial_f": "Instrument strength (partial F)",
    "reduced_form": "Reduced form",
    "overidentification": "Overidentification",
    "proportional_hazards": "Proportional hazards",
    "instrument_information": "Information from the instruments",
    "balance": "Covariate balance",
    "rho_boundary": "Boundary of ρ",
    "second_mode": "Second mode in ρ",
    "convergence": "Convergence",
}
_SMALLEST = 1e-4


def plot_diagnostics(checks: pd.DataFrame | AnyFit) -> Figure:
    """Plot each check's verdict, value and p-value.

    Args:
        checks: The result of `diagnose`, or a fit to diagnose.
    """
    table = diagnose(checks) if isinstance(checks, AnyFit) else checks
    if not isinstance(table, pd.DataFrame) or {"value", "p_value", "ok"} - set(table.columns):
        raise InputError(
            f"Expected a fit or the result of diagnose(), not {type(checks).__name__}."
        )
    figure, grid = new_figure(0.85 + 0.28 * len(table), 1, 2, sharey=True, width_ratios=[2, 3])
    words, tests = grid[0]
    for y, row in enumerate(table.itertuples()):
        colour, marker, verdict = (BLUE, "o", "ok") if row.ok else (ORANGE, "X", "in doubt")
        words.plot(0.06, y, marker, color=colour, ms=7)
        words.text(0.14, y, verdict, va="center", color=colour, size="small", weight="bold")
        words.text(0.92, y, number(float(row.value), 3), va="center", ha="right", size="small")
        if not math.isnan(row.p_value):
            tests.axhline(y, color="0.9", lw=0.8, zorder=0)
            marker = "<" if row.p_value < _SMALLEST else marker
            tests.plot(max(row.p_value, _SMALLEST), y, marker, color=colour, ms=7)
    words.set(xlim=(0, 1), ylim=(len(table) - 0.5, -0.5), xticks=[])
    words.set_yticks(range(len(table)), [CHECK_NAMES.get(name, name) for name in table.index])
    words.text(
        0.92, 1.01, "Value", transform=words.transAxes, ha="right", va="bottom", size="small"
    )
    words.spines["bottom"].set_visible(False)
    tests.set(xscale="log", xlim=(_SMALLEST / 1.6, 1.4), xlabel="p-value")
    tests.set_xticks(
        [_SMALLEST, 0.001, 0.01, SIGNIFICANCE, 1], ["≤0.0001", ".001", ".01", ".05", "1"]
    )
    tests.minorticks_off()
    tests.axvline(SIGNIFICANCE, **REFERENCE)
    for axes in grid[0]:
        axes.spines["left"].set_visible(False)
        axes.tick_params(axis="y", length=0)
    note = (
        "A small p-value is wanted of the instruments' strength, and in the reduced form and the "
        "instrument's support is evidence of an effect. Elsewhere it is a doubt. No check can "
        "show an instrument valid."
    )
    return finish(figure, note)
