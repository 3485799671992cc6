"""The data's own curves by level of the instrument, with the numbers at risk."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from bayes_coxiv._errors import InputError
from bayes_coxiv.analysis.by_arm.arms import Arms, instrument_arms, without_coding
from bayes_coxiv.analysis.by_arm.kaplan_meier import Incidence, Outcome, observed_outcomes
from bayes_coxiv.analysis.inputs import read_times
from bayes_coxiv.analysis.pooling.tables import designs_of
from bayes_coxiv.columns.options import interval_level
from bayes_coxiv.coxiv import CoxIV
from bayes_coxiv.design.design import Layout
from bayes_coxiv.formula.parts import label_of
from bayes_coxiv.plots.drawing.colours import AMBER, BAND, DASHES, GREY, INK, SKY
from bayes_coxiv.plots.drawing.outcomes import (
    EventName,
    cause_names,
    curve_name,
    event_name,
    read_incidence,
    scale_shares,
)
from bayes_coxiv.plots.drawing.selection import wrap
from bayes_coxiv.plots.drawing.sheet import Panels, Sheet
from bayes_coxiv.plots.drawing.ticks import even_ticks, percent, plain
from bayes_coxiv.plots.drawing.words import capitalised
from bayes_coxiv.results.public import AnyFit

_COLOURS = (INK, AMBER, SKY, GREY, "#882255")
_MOST_STEPS = 3000
"""A curve with more steps than this is drawn without those that are too small to see."""
_MOST_TIMES = 12
_FEW_AT_RISK = 10
"""An early step that rests on fewer people than this gets a note."""
_LONGEST_BESIDE = 18
"""An arm's label with more letters than this goes above its numbers at risk, not beside them."""


def plot_kaplan_meier(
    model: CoxIV | AnyFit,
    times: Any = None,
    *,
    level: float = 0.95,
    incidence: bool = False,
    event: EventName = None,
    ax: Panels = None,
) -> Figure:
    """Plot Kaplan–Meier curves by level of the instrument, with the numbers at risk.

    This is the intention-to-treat picture, with no model and no adjustment. An instrument with
    more than five values, or the index of several, is cut into thirds. With several causes there
    is a panel for each one's Aalen–Johansen incidence. For illness and death there is one for
    illness, and one for death: with delayed entry, for death without illness.

    Args:
        model: A model, or a fit of one.
        times: Where to give the numbers at risk. The plot ends at the last of them.
        level: The bands' probability, at each time. Clusters and sampling weights get no bands.
        incidence: Whether to draw cumulative incidence, and not survival.
        event: The event's name, for the axis. With several, a dict such as `{1: "relapse"}`.
        ax: One Axes to draw in, or one for each panel.

    Examples:
        >>> import bayes_coxiv as civ
        >>> data = civ.simulate(n=300, random_seed=1)
        >>> model = civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", data)
        >>> figure = civ.plot_kaplan_meier(model, incidence=True, event="relapse")
    """
    design, *other_imputations = designs_of(model)
    layout = design.layout
    level = interval_level(level)
    incidence = read_incidence(incidence)
    code, labels, meaning = instrument_arms(design)
    arms = Arms(code, [without_coding(label) for label in labels], without_coding(meaning))
    outcomes = observed_outcomes(design, arms.code)
    if layout.causes:
        causes = [str(outcome.label) for outcome in outcomes]
        names: list[Any] = list(cause_names(event, causes).values())
    else:
        names = [event_name(event, layout if incidence else None)]
    start, end, ticks = time_axis(outcomes, times, usual_end(design.people.time))
    # Competing causes have the same people at risk, so one table, under the last, serves them all.
    last = outcomes[-1]
    has_tables = [outcome is last or not last.competing for outcome in outcomes]
    table_height = 0.2 * (len(arms.labels) + 2)
    height = 0.8 + 2.1 * len(outcomes) + table_height * has_tables.count(True)
    sheet = Sheet(ax, height, rows=len(outcomes))
    band_level = None if layout.sandwich else level
    panels = zip(sheet.grid[:, 0], outcomes, names, has_tables, strict=True)
    for axes, outcome, name, has_table in panels:
        as_incidence = incidence or outcome.competing
        lines = [
            draw_arm(axes, curve, arm, end, as_incidence, band_level)
            for arm, curve in enumerate(outcome.curves)
        ]
        ylabel = capitalised(curve_name(name, as_incidence))
        axes.set(xlim=(start, end), xticks=ticks, ylabel=ylabel)
        scale_shares(axes)
        if has_table:
            axes.set_xlabel(_time_name(layout, outcome))
            draw_numbers_at_risk(axes, outcome, arms, ticks)
    for line, label in zip(lines, arms.labels, strict=True):
        line.set_label(label)
    legend = lines if len(lines) > 1 else []
    notes = _notes(layout, arms, outcomes, level)
    if other_imputations:
        notes.append(
            f"These are the curves of the first of {1 + len(other_imputations)} imputations."
        )
    return sheet.finish(notes, legend)


def _time_name(layout: Layout, outcome: Outcome) -> str:
    """The name of the column that holds this outcome's times. Illness has a column of its own."""
    if outcome.competing and layout.parsed.illness:
        onset_time, _ = layout.parsed.illness
        return label_of(onset_time)
    return layout.time_name


def usual_end(time: np.ndarray) -> float:
    """The last time, or the 99th percentile if a few long times would squeeze the rest together."""
    percentile = np.quantile(time, 0.99, method="higher")
    if time.max() - time.min() <= 1.25 * (percentile - time.min()):
        return float(time.max())
    return float(percentile)


def time_axis(
    outcomes: list[Outcome], times: Any, default_end: float
) -> tuple[float, float, np.ndarray]:
    """The start and the end of the time axis, and its ticks, where the numbers at risk go."""
    start = min(curve.time[0] for curve in outcomes[0].curves)
    if times is None:
        end = default_end
        if end <= start:
            end = max(curve.time[-1] for curve in outcomes[-1].curves)
        # Fewer long numbers than short ones stay apart in a journal's column.
        largest_arm = max(curve.rows.weight.sum() for curve in outcomes[0].curves)
        most_ticks = 7 if largest_arm < 10_000 else 5
        return start, end, np.array(even_ticks(start, end, most_ticks))
    ticks = np.sort(read_times(times))
    if ticks[-1] <= start or len(ticks) > _MOST_TIMES:
        raise InputError(
            f"times must be at most {_MOST_TIMES} times for the numbers at risk, which reach past "
            f"the start of follow-up, {start:g}."
        )
    return min(start, ticks[0]), ticks[-1], ticks


def _visible_steps(curve: Incidence, end: float) -> tuple[np.ndarray, np.ndarray]:
    """The times at which to draw a curve up to `end`, and the positions of its values at them."""
    steps = np.flatnonzero(curve.time <= end)
    if len(steps) == 0:  # nobody in this arm has entered yet
        return curve.time[steps], steps
    last = steps[-1]
    if len(steps) > _MOST_STEPS:
        # Cut the curve's whole rise into equal slices, and keep the first step in each.
        share_of_rise = curve.estimate[steps] / max(curve.estimate[last], 1e-300)
        slices = np.floor(_MOST_STEPS * share_of_rise)
        steps = steps[np.diff(slices, prepend=-1) > 0]
    # The last value holds until the end of the axis, or of this arm's follow-up.
    time = np.append(curve.time[steps], min(end, curve.time[-1]))
    return time, np.append(steps, last)


def draw_arm(
    axes: Axes, curve: Incidence, arm: int, end: float, as_incidence: bool, level: float | None
) -> Line2D:
    """Draw one arm's incidence or survival, with a band unless `level` is None."""
    time, steps = _visible_steps(curve, end)

    def shown(incidence: np.ndarray) -> np.ndarray:
        return incidence[..., steps] if as_incidence else 1 - incidence[..., steps]

    colour = _COLOURS[arm]
    if level is not None:
        lower, upper = shown(curve.limits(level))
        axes.fill_between(time, lower, upper, step="post", color=colour, **BAND)
    (line,) = axes.step(time, shown(curve.estimate), where="post", color=colour, ls=DASHES[arm])
    return line


def draw_numbers_at_risk(axes: Axes, outcome: Outcome, arms: Arms, times: np.ndarray) -> None:
    """Write a row of numbers at risk for each arm, under the time axis."""
    counts = [[plain(count, 0) for count in curve.at_risk(times)] for curve in outcome.curves]
    # The first numbers are centred on the left edge, and overhang it by this many font sizes.
    overhang = 0.35 * max(len(row[0]) for row in counts)

    def write(words: str, line: int, time: float | None, shift: float, **style: Any) -> None:
        """Write on a line of the table, `shift` font sizes right of a time or of the left edge."""
        below_axis = 3.9 + 1.3 * line  # in font sizes, clear of the ticks and the axis's label
        axes.annotate(
            words,
            xy=(0 if time is None else time, 0),
            xytext=(shift, -below_axis),
            xycoords="axes fraction" if time is None else ("data", "axes fraction"),
            textcoords="offset fontsize",
            size="small",
            va="top",
            **style,
        )

    line = 0
    write("Number at risk", line, time=None, shift=-overhang, weight="bold")
    labels_beside = max(map(len, arms.labels)) <= _LONGEST_BESIDE
    for label, row in zip(arms.labels, counts, strict=True):
        line += 1
        if labels_beside:
            write(label, line, time=None, shift=-overhang - 0.8, ha="right")
        else:
            wrapped = wrap(label, 40)
            write(wrapped, line, time=None, shift=-overhang)
            line += 1 + wrapped.count("\n")
        for time, count in zip(times, row, strict=True):
            write(count, line, time=time, shift=0, ha="center", gid="at risk", annotation_clip=True)


def _notes(layout: Layout, arms: Arms, outcomes: list[Outcome], level: float) -> list[str]:
    """The sentences under the plot, on what its curves and bands are."""
    kinds = dict.fromkeys(
        "Aalen–Johansen" if outcome.competing else "Kaplan–Meier" for outcome in outcomes
    )
    by = f" by {arms.meaning}, whatever treatment was taken" if len(arms.labels) > 1 else ""
    notes = [f"Unadjusted {' and '.join(kinds)} estimates{by}."]
    if layout.weight_type == "sampling":
        notes.append("The curves are weighted, and the numbers at risk are not.")
    if layout.sandwich:
        design = "clusters" if layout.cluster is not None else "weights"
        notes.append(f"There are no bands, since the usual ones would ignore the {design}.")
    else:
        notes.append(f"Bands are pointwise {percent(level)} intervals.")
    if layout.interval_censored:
        notes.append("Events stand at the middle of their intervals, so the steps are approximate.")
    if layout.delayed_entry:
        notes.append("People are at risk only after entry, and each curve counts from its first.")
    fewest = min(curve.thinnest for outcome in outcomes for curve in outcome.curves)
    if fewest < _FEW_AT_RISK:
        notes.append(
            f"An early step rests on only {fewest:.0f} at risk, and all of that curve after it "
            "is unreliable."
        )
    return notes
