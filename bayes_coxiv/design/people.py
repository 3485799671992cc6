"""The people of a study, and who among them is at risk of what, and when."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayes_coxiv.columns.quantiles import weighted_quantiles

TRANSITIONS = ("illness", "death", "death after illness")
ILLNESS, DEATH, DEATH_AFTER_ILLNESS = range(3)


def _arrays(record: Any) -> dict[str, np.ndarray]:
    """The fields of a dataclass that hold arrays, by name."""
    found = {item.name: getattr(record, item.name) for item in fields(record)}
    return {name: value for name, value in found.items() if isinstance(value, np.ndarray)}


@dataclass(frozen=True, eq=False)
class Spells:
    """Start-stop rows, in order of person and then of time. Everyone has at least one."""

    person: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    covariates: np.ndarray
    modifiers: np.ndarray
    hazard_offsets: np.ndarray | None = None
    """`People.hazard_offsets`, if they change from spell to spell."""

    @property
    def first(self) -> np.ndarray:
        """Which rows open a person's follow-up."""
        return np.diff(self.person, prepend=-1) > 0

    @property
    def last(self) -> np.ndarray:
        """Which rows close a person's follow-up."""
        return np.roll(self.first, -1)

    def positions(self, people: np.ndarray) -> np.ndarray:
        """Where the spells are of the people at these positions, in their order."""
        begins = np.append(np.flatnonzero(self.first), len(self.person))
        counts = np.diff(begins)[people]
        new_begins = np.cumsum(counts) - counts
        return np.arange(counts.sum()) + np.repeat(begins[people] - new_begins, counts)

    def take(self, people: np.ndarray) -> "Spells":
        """The spells of the people at these positions, who are numbered afresh from 0."""
        rows = self.positions(people)
        person = np.cumsum(self.first[rows]) - 1
        taken = {name: values.take(rows, axis=-1) for name, values in _arrays(self).items()}
        return Spells(**taken | {"person": person})


@dataclass(frozen=True, eq=False)
class People:
    """The rows, in the input's order and units. The last axis of each array runs over rows."""

    entry: np.ndarray
    time: np.ndarray
    """The time of the event or of censoring, or the lower end of an interval."""
    upper: np.ndarray
    """The upper end of an interval that holds the event; elsewhere equal to `time`."""
    event: np.ndarray
    """1 where the event that ends follow-up was seen at exactly `time`."""
    treatment: np.ndarray
    covariates: np.ndarray
    modifiers: np.ndarray
    instruments: np.ndarray
    stratum: np.ndarray
    weight: np.ndarray
    cluster: np.ndarray
    position: np.ndarray
    """The row's position in the input, counting dropped rows."""
    groups: np.ndarray
    """Codes of the formula's columns with few values; `Design.groups` has their labels."""
    cause: np.ndarray | None = None
    """With several causes or transitions, which of them ended follow-up."""
    illness: np.ndarray | None = None
    """For illness and death, when each fell ill; infinite for those who did not."""
    spells: Spells | None = None
    """Where covariates change or follow-up has gaps. `covariates` then has the first values."""
    site: np.ndarray | None = None
    """With `(1 | site)`, each person's position in `Layout.sites`."""
    hazard_offsets: np.ndarray | None = None
    treatment_offsets: np.ndarray | None = None
    """Like `hazard_offsets`, the columns that span a user's own terms in that equation."""
    variants: np.ndarray | None = None
    """With `instrument_weights`, the columns whose weighted sum is the instrument."""

    def __post_init__(self) -> None:
        for values in _arrays(self).values():
            values.flags.writeable = False

    def __len__(self) -> int:
        return len(self.time)

    @property
    def candidates(self) -> np.ndarray:
        """The columns of `Layout.candidates`."""
        if self.variants is None:
            return self.instruments
        return np.vstack([self.instruments, self.variants])

    @cached_property
    def failed(self) -> np.ndarray:
        """Who had the event, at a known time or within an interval."""
        failed = (self.event == 1) | (self.upper > self.time)
        failed.flags.writeable = False
        return failed

    @property
    def outcome_code(self) -> np.ndarray:
        """A small code for what happened to each person, which is 0 if nothing did."""
        fate = self.failed * (1 if self.cause is None else 1 + self.cause)
        return fate if self.illness is None else np.maximum(fate, np.isfinite(self.illness))

    def event_quantiles(self, shares: Any) -> np.ndarray:
        """Weighted quantiles of the event times, with an interval counted at its upper end."""
        return weighted_quantiles(self.upper[self.failed], self.weight[self.failed], shares)

    def take(self, rows: np.ndarray) -> "People":
        """The rows at these positions."""
        taken = {name: values.take(rows, axis=-1) for name, values in _arrays(self).items()}
        spells = None if self.spells is None else self.spells.take(rows)
        return People(**taken, spells=spells)

    def span(self, rows: slice) -> "People":
        """A run of the people, without their spells. Nothing is copied."""
        views = {name: values[..., rows] for name, values in _arrays(self).items()}
        return People(**views, spells=None)

    def with_columns(self, name: str, change: Callable[[np.ndarray, Any], np.ndarray]) -> "People":
        """A copy with other `covariates` or `modifiers`, as `name` says.

        `change` takes the columns and an index of whose each row is, and returns the new columns.
        """
        if self.spells is None:
            return replace(self, **{name: change(getattr(self, name), slice(None))})  # type: ignore[arg-type]
        values: Any = change(getattr(self.spells, name), self.spells.person)
        spells = replace(self.spells, **{name: values})
        return replace(self, **{name: values[:, spells.first]}, spells=spells)

    def by_spell(self) -> "People":
        """Each start-stop row as if it were a person. With no such rows, the people themselves."""
        if (spells := self.spells) is None:
            return self
        rows = replace(self, spells=None).take(spells.person)
        if spells.hazard_offsets is not None:
            rows = replace(rows, hazard_offsets=spells.hazard_offsets)
        return replace(
            rows,
            entry=spells.start,
            time=spells.stop,
            upper=spells.stop,
            event=np.where(spells.last, rows.event, 0),
            covariates=spells.covariates,
            modifiers=spells.modifiers,
        )


class AtRisk(NamedTuple):
    """The stretches of follow-up in which one cause could strike, as a study of that cause."""

    rows: People
    person: np.ndarray
    healthy: bool
    """Whether this is a first event, of which everyone is at risk from the start."""


def at_risk(people: People, causes: int, *, whole: bool = False) -> list[AtRisk]:
    """The follow-up in which each cause could strike, in the order of the causes.

    With `whole`, a person is one stretch however many rows they have.
    """
    if whole or people.spells is None:
        rows = replace(people, spells=None)
        person = np.arange(len(people))
    else:
        rows = people.by_spell()
        person = people.spells.person
    if rows.cause is None:
        return [AtRisk(rows, person, healthy=True)]
    events = [np.where(rows.cause == k, rows.event, 0) for k in range(causes)]
    illness = rows.illness
    rows = replace(rows, cause=None, illness=None)
    if illness is None:
        return [AtRisk(replace(rows, event=event), person, healthy=True) for event in events]
    ill = np.isfinite(illness)
    end_of_health = np.minimum(illness, rows.time)
    well = replace(rows, time=end_of_health, upper=end_of_health)
    # Whoever falls ill and dies at one time was ill for an instant, and so at risk of that death.
    onset = np.where((illness == rows.time) & (rows.event == 1), just_before(illness), illness)
    sick = np.flatnonzero(ill)
    return [
        AtRisk(replace(well, event=ill.astype(float)), person, healthy=True),
        AtRisk(replace(well, event=events[DEATH]), person, healthy=True),
        AtRisk(replace(rows, entry=onset).take(sick), sick, healthy=False),
    ]


def just_before(time: np.ndarray) -> np.ndarray:
    """A time that is earlier, by less than any two recorded times differ."""
    return time * (1 - 1e-13)
