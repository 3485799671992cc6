"""Hazard ratios from several fits of one model."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from bayes_coxiv.analysis.comparison import CONDITIONAL, compare, fullest, label_fits
from bayes_coxiv.likelihood.parameters import full_name, is_hazard
from bayes_coxiv.plots.canvas import COLOURS, GREY, finish, new_figure, percent
from bayes_coxiv.plots.intervals import RATIO_COLUMNS, Line, draw_intervals, inches
from bayes_coxiv.plots.selection import select
from bayes_coxiv.results.public import AnyFit


def plot_forest(*fits: AnyFit, terms: Sequence[str] | None = None, level: float = 0.95) -> Figure:
    """Plot the hazard ratios of `compare` on a logarithmic axis.

    The ordinary Cox and control-function estimates stand beside them, as ratios of another kind.
    The treatment and the covariates each have an axis of their own.

    Args:
        *fits: Posteriors and point fits of one model.
        terms: The hazard terms to show; by default the first 12, starting with the treatment's.
        level: The intervals' probability.
    """
    labelled = label_fits(fits)
    table, layout = compare(*labelled.values(), level=level), fullest(labelled.values()).layout
    labels = [label for label in table.index.droplevel("method").unique() if is_hazard(label[0])]
    own = [label for label in labels if label[1] not in layout.covariates.names]
    chosen, cut = select(list(dict.fromkeys([*own, *labels])), terms, 12)
    colours = {name: COLOURS[k % len(COLOURS)] for k, name in enumerate(labelled)}
    panels: dict[bool, list[Line]] = {}
    for label in chosen:
        lines = panels.setdefault(label in own, [])
        lines.append(Line(full_name(label)))
        for method, row in table.xs(label, level=["part", "term"]).iterrows():
            other = row["kind"] != CONDITIONAL
            ratios = row[RATIO_COLUMNS].tolist()
            lines.append(Line(method + " †" * other, ratios, colours.get(method, GREY), other))
    heights = [inches(lines) for lines in panels.values()]
    figure, grid = new_figure(
        sum(heights) + 0.35 * len(panels) + 0.3, len(panels), height_ratios=heights
    )
    for axes, lines in zip(grid[:, 0], panels.values(), strict=True):
        draw_intervals(figure, axes, lines, level)
    grid[-1, 0].set_xlabel(f"Hazard ratio ({percent(level)} interval)")
    notes = ["Filled points are conditional on the confounder U."]
    if (unit := layout.family.unit) and not layout.per_level:
        notes.append(f"Those of {layout.treatment.names[0]} are {unit}.")
    notes += ["The treatment's own term is its effect where the interacting covariates are 0."] * (
        bool(layout.modifiers.names)
    )
    if narrow := [name for name, fit in labelled.items() if fit.effect_caution()]:
        notes.append(
            f"The data say little about ρ, so Wald intervals ({', '.join(narrow)}) are likely to "
            "be too narrow."
        )
    if any(line.hollow for lines in panels.values() for line in lines):
        notes.append("† A hazard ratio of another kind: not conditional on U.")
    return finish(figure, " ".join([*notes, cut]))
