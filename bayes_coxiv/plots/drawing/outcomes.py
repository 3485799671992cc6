"""What plots of curves over time share: the event's name, and the axes."""

from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.axes import Axes

from bayes_coxiv._errors import InputError
from bayes_coxiv.design.design import Layout
from bayes_coxiv.formula.parts import label_of

EventName = str | Mapping[Any, str] | None
"""What `event=` takes."""
_GENERIC_NAMES = {
    "event",
    "events",
    "status",
    "delta",
    "d",
    "e",
    "died",
    "dead",
    "failed",
    "observed",
}
"""Names of an event column that are not worth putting on an axis."""


def read_incidence(incidence: Any) -> bool:
    """Check that the argument `incidence` is True or False."""
    if incidence not in (True, False):
        raise InputError(
            f"incidence must be True or False; got {incidence!r}. Name the event with event=."
        )
    return bool(incidence)


def event_name(event: EventName, layout: Layout | None = None) -> str | None:
    """The name of a study's only event: the user's, or else its column's if that is telling."""
    if event is not None and not isinstance(event, str):
        raise InputError(f'event must be the name of the event, such as "relapse"; got {event!r}.')
    if event is not None or layout is None or layout.parsed.event is None:
        return event
    column = label_of(layout.parsed.event)
    if column.isidentifier() and column.lower() not in _GENERIC_NAMES:
        return column
    return None


def cause_names(event: EventName, labels: Sequence[str]) -> dict[str, str]:
    """What to call each of several kinds of event."""
    given = {} if event is None else event
    if not isinstance(given, Mapping) or not set(map(str, given)) <= set(labels):
        raise InputError(
            f"This plot has the events {list(labels)}, so event must be a dict that renames some "
            f'of them, such as {{{labels[0]!r}: "relapse"}}; got {event!r}.'
        )
    names = {}
    for label in labels:
        has_letters = any(map(str.isalpha, label))
        names[label] = label if has_letters else f"cause {label}"
    for label, name in given.items():
        names[str(label)] = str(name)
    return names


def curve_name(name: str | None, incidence: bool) -> str:
    """What a curve shows, such as "cumulative incidence of relapse"."""
    if incidence:
        return f"cumulative incidence of {name}" if name else "cumulative incidence"
    return f"survival free of {name}" if name and name.lower() != "death" else "survival"


def scale_shares(axes: Axes) -> None:
    """Keep a probability's axis within 0 and 1, and start it at 0 if it comes near."""
    low, high = axes.get_ylim()
    if low < 0.25:
        low = 0
    axes.set_ylim(low, min(high, 1.02))  # a little over 1, so that a curve at 1 is not cut
