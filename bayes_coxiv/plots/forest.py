"""Hazard ratios from several fits of one model."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from bayes_coxiv.analysis.comparison import CONDITIONAL, compare, fullest, label_fits
from bayes_coxiv.hazard.parameters import full_name, is_hazard
from bayes_coxiv.plots.colours import GREY, colour_of
from bayes_coxiv.plots.intervals import RATIO_COLUMNS, Line, draw_intervals, inches
from bayes_coxiv.plots.selection import left_out, select
from bayes_coxiv.plots.sheet import Panels, Sheet, is_single
from bayes_coxiv.plots.ticks import percent
from bayes_coxiv.results.public import AnyFit


def plot_forest(
    *fits: AnyFit, terms: Sequence[str] | None = None, level: float = 0.95, ax: Panels = None
) -> Figure:
    """Plot the hazard ratios of `compare` on a logarithmic axis.

    The ordinary Cox and control-function estimates stand beside them, as ratios of another kind.
    The treatment and the covariates each have an axis of their own.

    Args:
        *fits: Posteriors and point fits of one model.
        terms: The hazard terms to show; by default the first 12, starting with the treatment's.
            A note names those that are left out.
        level: The intervals' probability.
        ax: One Axes for all the terms, or two: for the treatment's, and for the covariates'.

    Examples:
        >>> import bayes_coxiv as civ
        >>> data = civ.simulate(n=300, random_seed=1)
        >>> model = civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", data)
        >>> figure = civ.plot_forest(model.fit_mle(), terms=["w"])
    """
    labelled = label_fits(fits)
    table, layout = compare(*labelled.values(), level=level), fullest(labelled.values()).layout
    labels = [label for label in table.index.droplevel("method").unique() if is_hazard(label[0])]
    own = [label for label in labels if label[1] not in layout.covariates.names]
    chosen, _ = select(list(dict.fromkeys([*own, *labels])), terms, 12)
    colours = {name: colour_of(fit.method) for name, fit in labelled.items()}
    panels: dict[bool, list[Line]] = {}
    for label in chosen:
        lines = panels.setdefault(label in own or is_single(ax), [])
        lines.append(Line(full_name(label)))
        for method, row in table.xs(label, level=["part", "term"]).iterrows():
            other = row["kind"] != CONDITIONAL
            ratios = row[RATIO_COLUMNS].tolist()
            lines.append(Line(method + " †" * other, ratios, colours.get(method, GREY), other))
    heights = [inches(lines) for lines in panels.values()]
    sheet = Sheet(ax, sum(heights) + 0.35 * len(panels) + 0.3, len(panels), height_ratios=heights)
    for axes, lines in zip(sheet.grid[:, 0], panels.values(), strict=True):
        draw_intervals(axes, lines, level)
    sheet.grid[-1, 0].set_xlabel(f"Hazard ratio ({percent(level)} interval)")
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
        notes.append(
            "† A hazard ratio of another kind: not conditional on U but averaged over it, which "
            "by itself draws a ratio towards 1."
        )
    return sheet.finish([*notes, left_out(labels, chosen)])
