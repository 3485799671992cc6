"""The instrument's test of each effect, beside the likelihood's."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtri

from bayes_coxiv._errors import InputError
from bayes_coxiv.analysis.comparison import label_fits, labels_of
from bayes_coxiv.columns.options import interval_level
from bayes_coxiv.model.parameters import full_name
from bayes_coxiv.plots.drawing.colours import GREY, colour_of
from bayes_coxiv.plots.drawing.intervals import RATIO_COLUMNS
from bayes_coxiv.plots.drawing.outcomes import cause_names
from bayes_coxiv.plots.drawing.ratio_axis import ratio_texts, set_ratio_axis
from bayes_coxiv.plots.drawing.sheet import Panels, Sheet
from bayes_coxiv.plots.drawing.ticks import percent
from bayes_coxiv.results.fit import Fit
from bayes_coxiv.results.point import Point
from bayes_coxiv.results.profile import profile_curve
from bayes_coxiv.results.public import AnyFit, unwrapped

_HIGHEST = 11.0
"""The top of the statistic's axis, just above χ²(1)'s critical value at 0.999, which is 10.83."""
_MOST_EFFECTS = 6
_MARKERS = ("", "o", "s", "^")
"""These tell apart fits by the same method, which have the same colour."""


def plot_anchored(
    anchored: AnyFit, *fits: AnyFit, level: float = 0.95, ax: Panels = None
) -> Figure:
    """Plot the instrument's test statistic over the hazard ratio, beside other fits' profiles.

    Each fit's interval is where its curve lies under the line. A curve that is much narrower than
    the instrument's, or lies elsewhere, rests on the model's form.

    Args:
        anchored: The result of `CoxIV.fit_anchored`.
        *fits: Other fits of the same model. One with no profile is drawn as a dashed parabola.
        level: The intervals' probability.
        ax: One Axes to draw in, or one for each effect: each cause, level, period and interaction.

    Examples:
        >>> import bayes_coxiv as civ
        >>> data = civ.simulate(n=300, random_seed=1)
        >>> model = civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", data)
        >>> figure = civ.plot_anchored(model.fit_anchored(), model.fit_mle())
    """
    anchored = unwrapped(anchored)
    if not isinstance(anchored, Point) or anchored.p_value is None:
        raise InputError(
            "plot_anchored takes the result of model.fit_anchored() first, and then any other "
            "fits, as in plot_anchored(anchored, mle)."
        )
    labelled = label_fits([anchored, *fits])
    critical = ndtri(0.5 + interval_level(level) / 2) ** 2  # χ²(1)'s quantile at the level
    notes = [anchored.own_test()]
    own_terms = labels_of(anchored)
    alike = {name: fit for name, fit in labelled.items() if labels_of(fit) == own_terms}
    if anchored.findings["overall"]:
        notes.append("This is the overall effect. Fits with several effects are left out.")
    elif len(alike) < len(labelled):
        notes.append("Fits with only an overall effect are left out.")
    positions = anchored.parameters.treatment_terms
    if len(positions) > _MOST_EFFECTS:
        notes.append(f"These are the first {_MOST_EFFECTS} of {len(positions)} effects.")
        positions = positions[:_MOST_EFFECTS]
    height = 3.2 * len(positions) ** 0.75  # the more panels, the lower each
    sheet = Sheet(ax, height, rows=len(positions))
    legend = []
    for axes, position in zip(sheet.grid[:, 0], positions, strict=True):
        _draw_statistics(axes, alike, position, level, critical, _legend_suffix(anchored, position))
        legend += axes.lines[: len(alike)]
        axes.set_xlabel(_axis_label(anchored, position))
    notes.append(f"Each {percent(level)} interval holds the ratios under the dotted line.")
    if any(line.get_linestyle() == "--" for line in legend):
        notes.append("A dashed curve is a normal approximation, from an estimate and its SE.")
    return sheet.finish(notes, legend)


def _legend_suffix(fit: Fit, position: int) -> str:
    """The effect or the cause in brackets, which tells the panels' lines apart in the legend."""
    if fit.layout.effect_varies:
        return f" ({full_name(fit.parameters.labels[position])})"
    if fit.layout.causes:
        label = fit.parameters.cause_of(position).suffix.removeprefix(": ")
        return f" ({cause_names(None, fit.layout.causes)[label]})"
    return ""


def _axis_label(fit: Fit, position: int) -> str:
    """The label of a panel's x axis, such as "Hazard ratio of w, given U"."""
    layout = fit.layout
    words = [f"Hazard ratio of {full_name(fit.parameters.labels[position])}"]
    if layout.family.unit and not layout.per_level:
        words.append(layout.family.unit)
    return ", ".join([*words, "given U"])


def _draw_statistics(
    axes: Axes, labelled: dict[str, Fit], position: int, level: float, critical: float, suffix: str
) -> None:
    """Draw each fit's test statistic for the effect at `position`, and the critical value."""
    colours = [colour_of(fit) for fit in labelled.values()]
    in_view = [0.0]  # the log hazard ratios that the x axis must hold
    for k, (name, fit) in enumerate(labelled.items()):
        row = fit.summary(level).iloc[position]
        if isinstance(fit, Point) and position in fit.profiles:
            effects, statistic = _profile_statistic(fit.profiles[position])
            dashes = "-"
        else:
            effects, statistic = _wald_statistic(row["estimate"], row["se"])
            dashes = "--"
        ceiling = max(_HIGHEST, 2 * statistic.min())
        in_view += effects[statistic < ceiling].tolist()
        earlier_in_this_colour = colours[:k].count(colours[k])
        ratio, lower, upper = ratio_texts(*row[RATIO_COLUMNS])
        axes.plot(
            np.exp(effects),
            statistic,
            dashes,
            color=colours[k],
            marker=_MARKERS[earlier_in_this_colour % len(_MARKERS)],
            markevery=0.1,
            ms=3.5,
            lw=2.2 if k == 0 else 1.4,  # the anchored fit comes first
            label=f"{name}{suffix}: {ratio} ({lower}, {upper})",
        )
    margin = 0.03 * np.ptp(in_view)
    set_ratio_axis(axes, "x", (np.exp(min(in_view) - margin), np.exp(max(in_view) + margin)))
    axes.axhline(critical, color=GREY, ls=":", lw=1)
    axes.set(ylim=(0, max(_HIGHEST, 1.2 * critical)), ylabel="Test statistic (χ²)")


def _profile_statistic(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Log hazard ratios that span a profile's points, and twice the profile's drop at each."""
    values, _, _ = points.T
    effects = np.linspace(values[0], values[-1], 600)
    return effects, 2 * profile_curve(points, effects)


def _wald_statistic(estimate: float, se: float) -> tuple[np.ndarray, np.ndarray]:
    """Log hazard ratios β around the estimate, and ((β − estimate) / se)² at each."""
    z = np.linspace(-3.5, 3.5, 141)  # far enough that z² leaves the top of the axis
    return estimate + se * z, z**2
