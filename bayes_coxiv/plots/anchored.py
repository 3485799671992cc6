"""The instrument's test of each effect, beside the likelihood's."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtri

from bayes_coxiv._errors import InputError
from bayes_coxiv.analysis.comparison import label_fits
from bayes_coxiv.data.options import interval_level
from bayes_coxiv.plots.canvas import COLOURS, GREY, finish, new_figure, percent, wrap
from bayes_coxiv.plots.intervals import RATIO_COLUMNS
from bayes_coxiv.plots.ratio_axis import ratio_texts, set_ratio_axis
from bayes_coxiv.results.fit import Fit
from bayes_coxiv.results.point import Point
from bayes_coxiv.results.profile import profile_curve
from bayes_coxiv.results.public import AnyFit, unwrapped

_HIGHEST = 11.0


def plot_anchored(anchored: Any, *fits: AnyFit, level: float = 0.95) -> Figure:
    """Plot the instrument's test statistic over the hazard ratio, beside other fits' profiles.

    Each fit's interval is where its curve lies under the line. A curve that is much narrower than
    the instrument's, or lies elsewhere, rests on the model's form.

    Args:
        anchored: The result of `CoxIV.fit_anchored`.
        *fits: Other fits of the same model. One with no profile is drawn as a dashed parabola.
        level: The intervals' probability.
    """
    anchored = unwrapped(anchored)
    if not isinstance(anchored, Point) or anchored.p_value is None:
        raise InputError(
            "plot_anchored takes the result of model.fit_anchored() first, and then any other "
            "fits, as in plot_anchored(anchored, mle)."
        )
    labelled, critical = label_fits([anchored, *fits]), ndtri(0.5 + interval_level(level) / 2) ** 2
    notes = [anchored.own_test()]
    if anchored.findings["overall"]:
        labelled = {name: fit for name, fit in labelled.items() if fit.method == "anchored"}
        notes.append("This is the overall effect, of which the other fits have no profile.")
    causes, layout = anchored.parameters.causes, anchored.layout
    figure, grid = new_figure((3.4 + 0.2 * len(labelled)) * len(causes) ** 0.75, len(causes))
    for axes, cause in zip(grid[:, 0], causes, strict=True):
        _draw(axes, labelled, cause.effect.start, level, critical)
        unit = f", {layout.family.unit}".rstrip(", ")
        name = layout.treatment.names[0] + cause.suffix
        axes.set_xlabel(wrap(f"Hazard ratio of {name}{unit}, given U", 80))
        axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    notes.append(f"Each {percent(level)} interval holds the ratios under the dotted line.")
    if any(line.get_linestyle() == "--" for line in axes.lines):
        notes.append("A dashed curve is a normal approximation, from an estimate and its SE.")
    return finish(figure, " ".join(notes))


def _draw(
    axes: Axes, labelled: dict[str, Fit], position: int, level: float, critical: float
) -> None:
    shown = [0.0]
    for k, (name, fit) in enumerate(labelled.items()):
        row = fit.summary(level).iloc[position]
        profiled = isinstance(fit, Point) and position in fit.profiles
        if isinstance(fit, Point) and profiled:
            effects = np.linspace(fit.profiles[position][0, 0], fit.profiles[position][-1, 0], 600)
            statistic = 2 * profile_curve(fit.profiles[position], effects)
        else:
            roots = np.linspace(-3.5, 3.5, 141)
            effects, statistic = row["estimate"] + row["se"] * roots, roots**2
        shown += effects[statistic < max(_HIGHEST, 2 * statistic.min())].tolist()
        axes.plot(
            np.exp(effects),
            statistic,
            "-" if profiled else "--",
            color=COLOURS[(k - 1) % len(COLOURS)] if k else "black",
            lw=1.4 if k else 2.2,
            label="{}: {} ({}, {})".format(name, *ratio_texts(*row[RATIO_COLUMNS])),
        )
    margin = 0.03 * np.ptp(shown)
    set_ratio_axis(axes, "x", (np.exp(min(shown) - margin), np.exp(max(shown) + margin)))
    axes.axhline(critical, color=GREY, ls=":", lw=1)
    axes.set(ylim=(0, max(_HIGHEST, 1.2 * critical)), ylabel="Test statistic (χ²)")
