"""The checks of a fit at a glance."""

import math
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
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
_SMALLEST_P = 1e-4
"""A smaller p-value is drawn here, as an arrowhead."""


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
    sheet = Sheet(ax, 0.85 + 0.32 * len(table), rows=1, columns=2, width_ratios=[1, 4])
    verdicts, p_values = sheet.grid[0]
    for y, check in enumerate(table.itertuples()):
        _draw_check(verdicts, p_values, y, check)

    verdicts.set(xlim=(-0.1, 1), xticks=[])
    names = [wrap(CHECK_NAMES.get(name, name), 26) for name in table.index]
    verdicts.set_yticks(range(len(table)), names)
    verdicts.spines["bottom"].set_visible(False)

    # The checks' values stand between the panels, as the tick labels of the second.
    values = [number(float(value), 3).replace("-", "−") for value in table["value"]]
    p_values.set_yticks(range(len(table)), values)
    p_values.annotate(
        "Value",
        xy=(0, 1),
        xytext=(-6, 2),
        xycoords="axes fraction",
        textcoords="offset points",
        ha="right",
        size="small",
    )
    use_log_scale(p_values.xaxis, _p_ticks, most=5)
    p_values.set(xlim=(_SMALLEST_P / 2, 1.6), xlabel="p-value")
    p_values.axvline(SIGNIFICANCE, **REFERENCE)

    for axes in (verdicts, p_values):
        axes.set_ylim(len(table) - 0.5, -0.5)
        axes.spines["left"].set_visible(False)
        axes.tick_params(axis="y", length=0, pad=6)
    note = (
        "A small p-value is wanted of the instruments' strength, and in the reduced form and the "
        "instrument's support is evidence of an effect. Elsewhere it is a doubt. No check can "
        "show an instrument valid."
    )
    marks = f"The line is at {SIGNIFICANCE:g}, and an arrowhead means under {_SMALLEST_P:.4f}."
    return sheet.finish([marks, note])


def _draw_check(verdicts: Axes, p_values: Axes, y: int, check: Any) -> None:
    """Draw one row of the table at height `y`: its verdict, and its p-value if it has one."""
    verdict = "ok" if check.ok else "in doubt"
    weight = "normal" if check.ok else "bold"
    marker = "o" if check.ok else "X"
    style: dict[str, Any] = {"color": INK, "ms": 6} if check.ok else {"color": AMBER, "ms": 8}
    verdicts.plot(0, y, marker, clip_on=False, **style)
    verdicts.annotate(
        verdict,
        xy=(0, y),
        xytext=(8, 0),
        textcoords="offset points",
        va="center",
        size="small",
        weight=weight,
    )
    if math.isnan(check.p_value):
        return
    p_values.axhline(y, color="0.9", lw=0.8, zorder=0)
    if check.p_value < _SMALLEST_P:
        p_values.plot(_SMALLEST_P, y, "<", **style)
    else:
        p_values.plot(check.p_value, y, marker, **style)


def _p_ticks(low: float, high: float, most: int) -> list[float]:
    """The `most` ticks of the p-value's axis that matter most. Its limits are always the same."""
    by_importance = [SIGNIFICANCE, _SMALLEST_P, 1, 0.001, 0.01]
    return sorted(by_importance[:most])
