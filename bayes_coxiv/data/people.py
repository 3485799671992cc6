"""The people of a study, and who among them is at risk of what, and when."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from bayes_coxiv.data.quantiles import weighted_quantiles

TRANSITIONS = ("illness", "death", "death after illness")
ILLNESS, DEATH, DEATH_AFTER_ILLNESS = range(3)


def _arrays(record: Any) -> dict[str, np.ndarray]:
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

    @property
    def first(self) -> np.ndarray:
        """Which rows open a person's follow-up."""
        return np.diff(self.person, prepend=-1) > 0

    @property
    def last(self) -> np.ndarray:
        """Which rows close it."""
        return np.roll(self.first, -1)

    def take(self, people: np.ndarray) -> "Spells":
        """Those of the people at these positions."""
        begins = np.append(np.flatnonzero(self.first), len(self.person))
        counts = np.diff(begins)[people]
        person = np.repeat(np.arange(len(people)), counts)
        rows = (begins[people] - np.cumsum(counts) + counts)[person] + np.arange(len(person))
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
    """With several causes or transitions, which of them that event was."""
    illness: np.ndarray | None = None
    """For illness and death, when each fell ill; infinite for those who did not."""
    spells: Spells | None = None
    """Where covariates change or follow-up has gaps. `covariates` then has the first values."""

    def __post_init__(self) -> None:
        for values in _arrays(self).values():
            values.flags.writeable = False

    def __len__(self) -> int:
        return len(self.time)

    @property
    def failed(self) -> np.ndarray:
        """Who had the event, at a known time or within an interval."""
        return (self.event == 1) | (self.upper > self.time)

    @property
    def fate(self) -> np.ndarray:
        """A small code for what happened to each person, which is 0 if nothing did."""
        fate = self.failed * (1 if self.cause is None else 1 + self.cause)
        return fate if self.illness is None else np.maximum(fate, np.isfinite(self.illness))

    def event_quantiles(self, shares: Any) -> np.ndarray:
        """Of the event times; for an interval, its upper end."""
        return weighted_quantiles(self.upper[self.failed], self.weight[self.failed], shares)

    def take(self, rows: np.ndarray) -> "People":
        """The rows at these positions."""
        taken = {name: values.take(rows, axis=-1) for name, values in _arrays(self).items()}
        return People(**taken, spells=self.spells and self.spells.take(rows))

    def changing(self, name: str, change: Callable[[np.ndarray, Any], np.ndarray]) -> "People":
        """With other `covariates` or `modifiers`: `change(columns, whose rows those are)`."""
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
        times = {"entry": spells.start, "time": spells.stop, "upper": spells.stop}
        columns = {"covariates": spells.covariates, "modifiers": spells.modifiers}
        return replace(rows, **times, **columns, event=rows.event * spells.last)  # type: ignore[arg-type]


class AtRisk(NamedTuple):
    """The stretches of follow-up in which one cause could strike, as a study of that cause."""

    rows: People
    person: np.ndarray
    healthy: bool
    """Whether this is a first event, of which everyone is at risk from the start."""


def at_risk(people: People, causes: int, *, whole: bool = False) -> list[AtRisk]:
    """For each cause. With `whole`, a person is one stretch however many rows they have."""
    spells = None if whole else people.spells
    rows = replace(people, spells=None) if spells is None else people.by_spell()
    person = np.arange(len(people)) if spells is None else spells.person
    if rows.cause is None:
        return [AtRisk(rows, person, True)]
    own = [rows.event * (rows.cause == k) for k in range(causes)]
    illness, rows = rows.illness, replace(rows, cause=None, illness=None)
    if illness is None:
        return [AtRisk(replace(rows, event=event), person, True) for event in own]
    ill, leaving = np.isfinite(illness), np.minimum(illness, rows.time)
    healthy = replace(rows, time=leaving, upper=leaving)
    # Whoever falls ill and dies at one time was ill for an instant, and so at risk of that death.
    onset = np.where((illness == rows.time) & (rows.event == 1), just_before(illness), illness)
    sick = np.flatnonzero(ill)
    return [
        AtRisk(replace(healthy, event=ill * 1.0), person, True),
        AtRisk(replace(healthy, event=own[DEATH]), person, True),
        AtRisk(replace(rows, entry=onset).take(sick), sick, False),
    ]


def just_before(time: np.ndarray) -> np.ndarray:
    """Earlier, by less than any two recorded times differ."""
    return time * (1 - 1e-13)
