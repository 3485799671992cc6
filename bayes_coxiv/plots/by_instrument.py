"""The three usual pictures of Mendelian randomisation: scatter, forest and leave-one-out."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import ndtri

from bayes_coxiv.analysis.validity.by_instrument import METHOD_NAMES, ByInstrument, associations_of
from bayes_coxiv.columns.options import choice
from bayes_coxiv.instrument.summary_methods import ivw
from bayes_coxiv.plots.drawing.colours import AMBER, DASHES, GREY, INK, REFERENCE, SKY
from bayes_coxiv.plots.drawing.intervals import Line, draw_intervals, inches
from bayes_coxiv.plots.drawing.names import MOST_NAMED, name_points
from bayes_coxiv.plots.drawing.selection import expect
from bayes_coxiv.plots.drawing.sheet import Panels, Sheet
from bayes_coxiv.plots.drawing.ticks import percent

_LINES = {"ivw": INK, "egger": GREY, "weighted_median": SKY, "without_outliers": AMBER}
_MOST_ROWS = 40


def plot_by_instrument(result: ByInstrument, kind: str = "scatter", *, ax: Panels = None) -> Figure:
    """Plot what each instrument says of the effect. Outliers are amber, and hollow or named.

    Args:
        result: The result of `by_instrument`.
        kind: "scatter" sets each one's effect on the hazard against that on the treatment, with
            each method's line. "forest" has each one's own hazard ratio, and "leave_one_out" the
            IVW estimate without each. Those two show at most 40 instruments.
        ax: One Axes to draw in.

    Examples:
        >>> import bayes_coxiv as civ
        >>> data = civ.simulate(1, 2000, 1)
        >>> model = civ.CoxIV("Surv(time, event) ~ x + [w ~ z + I(z**2)]", data)
        >>> figure = civ.plot_by_instrument(civ.by_instrument(model), "forest")
    """
    expect(result, ByInstrument, "by_instrument")
    if isinstance(kind, str):
        kind = kind.replace("-", "_")
    if choice("kind", kind, ("scatter", "forest", "leave_one_out")) == "scatter":
        return _scatter(result, ax)
    return _forest(result, ax, leaving_out=kind == "leave_one_out")


def _scatter(result: ByInstrument, ax: Panels) -> Figure:
    table, found = result.summary(), associations_of(result)
    sheet = Sheet(ax, 4.4)
    axes = sheet.grid[0, 0]
    critical = ndtri(0.5 + result.level / 2)
    x, y = np.abs(found.uptake), np.where(found.uptake < 0, -1, 1) * found.outcome
    x_error, y_error = critical * np.sqrt([np.diag(found.of_uptake), np.diag(found.of_outcome)])
    axes.errorbar(x, y, y_error, x_error, "none", ecolor="0.82", elinewidth=0.8, zorder=1)
    axes.scatter(x, y, s=18, c=np.where(table["outlier"], AMBER, INK), zorder=3)
    ends = np.array([0, np.max(x + x_error)])
    estimates = result.methods["estimate"]
    legend = []
    for (name, colour), dashes in zip(_LINES.items(), DASHES, strict=False):
        if name in _shown_methods(result).index:
            start = estimates["egger_intercept"] if name == "egger" else 0.0
            style = {"color": colour, "ls": dashes, "lw": 1.4, "label": METHOD_NAMES[name]}
            legend += axes.plot(ends, start + estimates[name] * ends, **style)
    axes.axhline(0, **REFERENCE)
    axes.set_xlim(0, ends[1])
    named = np.argsort(table["p_value"].to_numpy())[: min(table["outlier"].sum(), MOST_NAMED)]
    name_points(axes, list(table.index[named]), x[named], y[named])
    axes.set(xlabel="Effect on the treatment", ylabel="Effect on the log hazard")
    note = (
        f"Each point is one unit of an instrument, coded to raise the treatment, with "
        f"{percent(result.level)} intervals. A line's slope is a log hazard ratio of {result.term}."
    )
    return sheet.finish([note, _on_outliers(table, "Amber")], legend)


def _forest(result: ByInstrument, ax: Panels, *, leaving_out: bool) -> Figure:
    whole = _without_each(result) if leaving_out else result.summary()
    table = whole.nsmallest(_MOST_ROWS, "p_value").sort_values("estimate")
    lines = [Line("Without this instrument" if leaving_out else "Each instrument")]
    for name, row in table.iterrows():
        apart = bool(row["outlier"])
        lines.append(Line(str(name), _ratios(row), AMBER if apart else GREY, hollow=apart))
    lines.append(Line("Together"))
    methods = _shown_methods(result)
    for name, row in (methods.iloc[:1] if leaving_out else methods).iterrows():
        lines.append(Line(METHOD_NAMES[str(name)], _ratios(row), INK))
    sheet = Sheet(ax, inches(lines) + 0.7)
    draw_intervals(sheet.grid[0, 0], lines, result.level)
    sheet.grid[0, 0].set_xlabel(f"Hazard ratio of {result.term} ({percent(result.level)} interval)")
    notes = ["The ratios are conditional on the confounder U.", _on_outliers(whole, "Hollow")]
    if len(table) < len(whole):
        notes.append(f"Of {len(whole):,} instruments, the {len(table)} that agree least are shown.")
    return sheet.finish(notes)


def _without_each(result: ByInstrument) -> pd.DataFrame:
    """The summary, with the IVW estimate and interval of the others in place of each one's own."""
    table, found = result.summary(), associations_of(result)
    everyone = np.arange(len(table))
    estimate, se = np.array([ivw(found.take(everyone != k)) for k in everyone]).T
    margin = ndtri(0.5 + result.level / 2) * se
    return table.assign(estimate=estimate, lower=estimate - margin, upper=estimate + margin)


def _shown_methods(result: ByInstrument) -> pd.DataFrame:
    """The estimates of the effect that there are. With no outlier, the last would repeat IVW."""
    hidden = ["egger_intercept"]
    if not result.summary()["outlier"].any():
        hidden.append("without_outliers")
    return result.methods.drop(index=hidden).dropna(subset="estimate")


def _ratios(row: pd.Series) -> list[float]:
    with np.errstate(over="ignore"):
        return np.exp(row[["estimate", "lower", "upper"]].to_numpy(float)).tolist()


def _on_outliers(table: pd.DataFrame, mark: str) -> str:
    return f"{mark} points are outliers." if table["outlier"].any() else ""
