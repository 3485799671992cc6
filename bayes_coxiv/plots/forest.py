"""Hazard ratios from several fits of one model."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from bayes_coxiv._errors import InputError
from bayes_coxiv.analysis.comparison import (
    CONDITIONAL,
    LIKE_FOR_LIKE,
    TRIAL,
    compare,
    fullest,
    label_fits,
)
from bayes_coxiv.analysis.trial.hazard_ratio import MEANING
from bayes_coxiv.columns.options import interval_level
from bayes_coxiv.model.parameters import full_name, is_hazard
from bayes_coxiv.plots.drawing.colours import GREY, colour_of
from bayes_coxiv.plots.drawing.intervals import RATIO_COLUMNS, Line, draw_intervals, inches
from bayes_coxiv.plots.drawing.selection import left_out, select
from bayes_coxiv.plots.drawing.sheet import Panels, Sheet, is_single
from bayes_coxiv.plots.drawing.ticks import percent
from bayes_coxiv.results.fit import Fit
from bayes_coxiv.results.public import AnyFit
from bayes_coxiv.results.standalone import Standalone, standalone_fits

_MOST_TERMS = 12
_MARKS = {CONDITIONAL: "", TRIAL: "", LIKE_FOR_LIKE: " *"}
"""What follows a method's name, by the kind of its hazard ratio. A marked point is hollow."""
_ANOTHER_KIND = " †"
"""The mark of every kind of hazard ratio that is not listed above."""


def plot_forest(
    *fits: AnyFit | Standalone,
    terms: Sequence[str] | None = None,
    level: float = 0.95,
    scale: str = "conditional",
    ax: Panels = None,
) -> Figure:
    """Plot the hazard ratios of `compare` on a logarithmic axis.

    The ordinary Cox and control-function estimates stand beside them, as hollow points. The
    treatment and the covariates each have an axis of their own.

    Args:
        *fits: Posteriors and point fits of one model, or those of a crossover.
        terms: The hazard terms to show; by default the first 12, starting with the treatment's.
            A note names those that are left out.
        level: The intervals' probability.
        scale: "conditional" for ratios given the confounder U. "trial" shows the treatment's terms
            as `trial_hazard_ratio` gives them, and ordinary Cox is then like for like.
        ax: One Axes for all the terms, or two: for the treatment's, and for the covariates'.

    Examples:
        >>> import bayes_coxiv as civ
        >>> data = civ.simulate(n=300, random_seed=1)
        >>> model = civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", data)
        >>> figure = civ.plot_forest(model.fit_mle(), terms=["w"])
    """
    if own := standalone_fits(fits):
        if terms is not None or scale != "conditional":
            raise InputError("terms and scale are for fits of CoxIV. Leave them out.")
        figure: Figure = own[0]._own_forest(own, interval_level(level), ax)  # noqa: SLF001
        return figure
    labelled = label_fits(fits)
    table = compare(*labelled.values(), level=level, scale=scale)
    layout = fullest(labelled.values()).layout
    all_labels = table.index.droplevel("method").unique()
    labels = [(part, term) for part, term in all_labels if is_hazard(part)]
    of_treatment = [(part, term) for part, term in labels if term not in layout.covariates.names]
    of_covariates = [label for label in labels if label not in of_treatment]
    chosen, _ = select([*of_treatment, *of_covariates], terms, _MOST_TERMS)
    colours = {name: colour_of(fit) for name, fit in labelled.items()}
    panels: dict[str, list[Line]] = {}
    marks = set()
    for label in chosen:
        panel = "treatment" if label in of_treatment or is_single(ax) else "covariates"
        lines = panels.setdefault(panel, [])
        lines.append(Line(full_name(label)))
        for method, row in table.xs(label, level=["part", "term"]).iterrows():
            mark = _MARKS.get(row["kind"], _ANOTHER_KIND)
            marks.add(mark)
            ratios = row[RATIO_COLUMNS].tolist()
            colour = colours.get(method, GREY)
            lines.append(Line(method + mark, ratios, colour, hollow=mark != ""))
    heights = [inches(lines) for lines in panels.values()]
    height = sum(heights) + 0.35 * len(panels) + 0.3
    sheet = Sheet(ax, height, rows=len(panels), height_ratios=heights)
    for axes, lines in zip(sheet.grid[:, 0], panels.values(), strict=True):
        draw_intervals(axes, lines, level)
    ratio = "Trial hazard ratio" if scale == "trial" else "Hazard ratio"
    sheet.grid[-1, 0].set_xlabel(f"{ratio} ({percent(level)} interval)")
    return sheet.finish([*_notes(labelled, scale, marks), left_out(labels, chosen)])


def _notes(fits: dict[str, Fit], scale: str, marks: set[str]) -> list[str]:
    """The sentences that say how to read the points, and the marks beside their labels."""
    layout = fullest(fits.values()).layout
    if scale == "trial":
        notes = [MEANING]
        narrow = [name for name, fit in fits.items() if fit.derived_caution()]
        another_kind = "conditional on the first stage's residual."
    else:
        notes = ["Filled points are conditional on the confounder U."]
        narrow = [name for name, fit in fits.items() if fit.effect_caution()]
        another_kind = (
            "not conditional on U but averaged over it, which by itself draws a ratio towards 1."
        )
    if layout.family.unit and not layout.per_level:
        notes.append(f"Those of {layout.treatment.names[0]} are {layout.family.unit}.")
    if layout.modifiers.names:
        notes.append(
            "The treatment's own term is its effect where the interacting covariates are 0."
        )
    if narrow:
        notes.append(
            f"The data say little about ρ, so Wald intervals ({', '.join(narrow)}) are likely to "
            "be too narrow."
        )
    if _MARKS[LIKE_FOR_LIKE] in marks:
        notes.append("* Like for like, but not adjusted for unmeasured confounding.")
    if _ANOTHER_KIND in marks:
        notes.append(f"† A hazard ratio of another kind: {another_kind}")
    return notes
