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
from bayes_coxiv.columns.options import interval_level
from bayes_coxiv.coxiv import CoxIV, specification_of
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
_MOST_TIMES = 12
_FEW = 10
_LONGEST_BESIDE = 18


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
    design, level = specification_of(model).design, interval_level(level)
    layout, incidence = design.layout, read_incidence(incidence)
    code, labels, meaning = instrument_arms(design)
    arms = Arms(code, [without_coding(label) for label in labels], without_coding(meaning))
    outcomes = observed_outcomes(design, arms.code)
    if layout.causes:
        names: list[Any] = list(cause_names(event, [str(o.label) for o in outcomes]).values())
    else:
        names = [event_name(event, layout if incidence else None)]
    start, end, marks = _span(outcomes, times, float(_late(design.people.time)))
    # Competing causes have the same people at risk, so one table serves them all.
    tabled = [o is outcomes[-1] or not outcomes[-1].competing for o in outcomes]
    height = 0.8 + 2.1 * len(outcomes) + 0.2 * (len(arms.labels) + 2) * sum(tabled)
    sheet = Sheet(ax, height, len(outcomes))
    for axes, outcome, name, table in zip(sheet.grid[:, 0], outcomes, names, tabled, strict=True):
        rising = incidence or outcome.competing
        lines = [
            _draw(axes, curve, k, end, rising, None if layout.sandwich else level)
            for k, curve in enumerate(outcome.curves)
        ]
        axes.set(xlim=(start, end), xticks=marks, ylabel=capitalised(curve_name(name, rising)))
        scale_shares(axes)
        if table:
            onset = layout.parsed.illness if outcome.competing else None
            axes.set_xlabel(label_of(onset[0]) if onset else layout.time_name)
            _draw_numbers(axes, outcome, arms, marks)
    for line, label in zip(lines, arms.labels, strict=True):
        line.set_label(label)
    return sheet.finish(_notes(layout, arms, outcomes, level), lines if len(lines) > 1 else [])


def _late(time: np.ndarray) -> Any:
    """A few very long times would squeeze the rest into a corner."""
    most = np.quantile(time, 0.99, method="higher")
    return time.max() if time.max() - time.min() <= 1.25 * (most - time.min()) else most


def _span(outcomes: list[Outcome], times: Any, late: float) -> tuple[float, float, np.ndarray]:
    """The ends of the time axis, and where the numbers at risk go."""
    start = min(curve.time[0] for curve in outcomes[0].curves)
    if times is None:
        end = late if late > start else max(curve.time[-1] for curve in outcomes[-1].curves)
        # As many as stay apart in a journal's column.
        crowd = max(curve.rows.weight.sum() for curve in outcomes[0].curves)
        return start, end, np.array(even_ticks(start, end, 7 if crowd < 10_000 else 5))
    marks = np.sort(read_times(times))
    if marks[-1] <= start or len(marks) > _MOST_TIMES:
        raise InputError(
            f"times must be at most {_MOST_TIMES} times for the numbers at risk, which reach past "
            f"the start of follow-up, {start:g}."
        )
    return min(start, marks[0]), marks[-1], marks


def _draw(
    axes: Axes, curve: Incidence, k: int, end: float, rising: bool, level: float | None
) -> Line2D:
    steps = np.flatnonzero(curve.time <= end)
    if len(steps) > _MOST_STEPS:  # leave out those too small to see
        rise = curve.estimate[steps] / max(curve.estimate[steps[-1]], 1e-300)
        steps = steps[np.diff(np.floor(_MOST_STEPS * rise), prepend=-1) > 0]
    time = curve.time[steps]
    if len(steps):
        time = np.append(time, min(end, curve.time[-1]))
    steps = np.append(steps, np.flatnonzero(curve.time <= end)[-1:])

    def shown(values: np.ndarray) -> np.ndarray:
        return values[..., steps] if rising else 1 - values[..., steps]

    if level is not None:
        lower, upper = shown(curve.limits(level))
        axes.fill_between(time, lower, upper, step="post", color=_COLOURS[k], **BAND)
    return axes.step(time, shown(curve.estimate), where="post", color=_COLOURS[k], ls=DASHES[k])[0]


def _draw_numbers(axes: Axes, outcome: Outcome, arms: Arms, marks: np.ndarray) -> None:
    """A row for each arm under the axis. A long label goes above its row, and not beside it."""
    counts = [[plain(count, 0) for count in curve.at_risk(marks)] for curve in outcome.curves]
    indent = 0.35 * max(len(row[0]) for row in counts)

    def write(words: str, time: float | None, shift: float, line: float, **style: Any) -> None:
        axes.annotate(
            words,
            (time or 0, 0),
            (shift, -3.9 - 1.3 * line),
            xycoords="axes fraction" if time is None else ("data", "axes fraction"),
            textcoords="offset fontsize",
            size="small",
            va="top",
            **style,
        )

    write("Number at risk", None, -indent, line := 0, weight="bold")
    beside = max(map(len, arms.labels)) <= _LONGEST_BESIDE
    for label, row in zip(arms.labels, counts, strict=True):
        line += 1
        if beside:
            write(label, None, -indent - 0.8, line, ha="right")
        else:
            write(label := wrap(label, 40), None, -indent, line)
            line += 1 + label.count("\n")
        for time, count in zip(marks, row, strict=True):
            write(count, time, 0, line, ha="center", gid="at risk", annotation_clip=True)


def _notes(layout: Layout, arms: Arms, outcomes: list[Outcome], level: float) -> list[str]:
    kinds = dict.fromkeys("Aalen–Johansen" if o.competing else "Kaplan–Meier" for o in outcomes)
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
    if (fewest := min(c.thinnest for o in outcomes for c in o.curves)) < _FEW:
        notes.append(
            f"An early step rests on only {fewest:.0f} at risk, and all of that curve after it "
            "is unreliable."
        )
    return notes
