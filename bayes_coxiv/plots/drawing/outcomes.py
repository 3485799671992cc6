"""What plots of curves over time share: the event's name, and the axes."""

from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.axes import Axes

from bayes_coxiv._errors import InputError
from bayes_coxiv.design.design import Layout
from bayes_coxiv.formula.parts import label_of

EventName = str | Mapping[Any, str] | None
"""What `event=` takes."""
_NO_NAMES = {"event", "events", "status", "delta", "d", "e", "died", "dead", "failed", "observed"}


def read_incidence(incidence: Any) -> bool:
    """The argument of that name."""
    if incidence not in (True, False):
        raise InputError(
            f"incidence must be True or False; got {incidence!r}. Name the event with event=."
        )
    return bool(incidence)


def event_name(event: EventName, layout: Layout | None = None) -> str | None:
    """Of a study's only event: the user's word, or else its column's if that says anything."""
    if event is not None and not isinstance(event, str):
        raise InputError(f'event must be the name of the event, such as "relapse"; got {event!r}.')
    if event is not None or layout is None or layout.parsed.event is None:
        return event
    column = label_of(layout.parsed.event)
    return column if column.isidentifier() and column.lower() not in _NO_NAMES else None


def cause_names(event: EventName, labels: Sequence[str]) -> dict[str, str]:
    """What to call each of several kinds of event."""
    given = {} if event is None else event
    if not isinstance(given, Mapping) or not set(map(str, given)) <= set(labels):
        raise InputError(
            f"This plot has the events {list(labels)}, so event must be a dict that renames some "
            f'of them, such as {{{labels[0]!r}: "relapse"}}; got {event!r}.'
        )
    names = {label: label if any(map(str.isalpha, label)) else f"cause {label}" for label in labels}
    return names | {str(label): str(name) for label, name in given.items()}


def curve_name(name: str | None, incidence: bool) -> str:
    """As in "cumulative incidence of relapse"."""
    if incidence:
        return f"cumulative incidence of {name}" if name else "cumulative incidence"
    return f"survival free of {name}" if name and name.lower() != "death" else "survival"


def scale_shares(axes: Axes) -> None:
    """Keep a probability's axis within 0 and 1, and start it at 0 if it comes near."""
    low, high = axes.get_ylim()
    axes.set_ylim(0 if low < 0.25 else low, min(high, 1.02))
