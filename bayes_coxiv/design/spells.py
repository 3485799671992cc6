"""Join start-stop rows into people, and refuse rows that cannot be one person's follow-up."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError
from bayes_coxiv.columns.table import refuse_rows
from bayes_coxiv.design.outcomes.rounding import Times
from bayes_coxiv.design.people import People, Spells
from bayes_coxiv.design.rows import Rows
from bayes_coxiv.formula.expressions import Evaluator
from bayes_coxiv.formula.parts import Formula, label_of
from bayes_coxiv.formula.syntax import columns_in, columns_of, is_column

_ADVICE_IF_IT_CHANGES = {
    "The treatment": "This model needs a treatment that is fixed at the start. For a trial in "
    "which people switch, use bayes_coxiv.Crossover (the crossover command). Otherwise use the "
    "first row's treatment throughout, and read the effect as that of starting it.",
    "The instrument": "It must be fixed before follow-up: use the first row's value throughout.",
    "The stratum": "A person has one baseline: use the first row's value, or make it a covariate.",
    "The group": "A person belongs to one group: use the first row's value throughout.",
    "The weight or cluster": "It belongs to the person: use the first row's value throughout.",
}


class RowOrder(NamedTuple):
    """The positions that sort start-stop rows, and three facts about each row in that order."""

    order: np.ndarray
    person: np.ndarray
    same_person: np.ndarray
    """Whether it belongs to the same person as the row before."""
    continues: np.ndarray
    """Whether it also starts where that row stopped."""


class Joined(NamedTuple):
    """Rows in order of person and time, with those merged between which nothing changes."""

    rows: Rows
    times: Times
    person: np.ndarray


def check_outcome(parsed: Formula) -> None:
    """Refuse the outcomes that cannot be start-stop rows."""
    if parsed.illness or parsed.upper or parsed.rounding or not parsed.entry:
        if parsed.upper or parsed.rounding:
            kind = "Interval() or rounded="
        elif parsed.illness:
            kind = "IllnessDeath()"
        else:
            kind = "an outcome with no start time"
        raise InputError(
            f"id= cannot be combined with {kind}. It joins rows written as Surv(start, stop, "
            "event) or Competing(start, stop, status). For units that only share a group, use "
            "cluster=."
        )


def in_order(frame: pd.DataFrame, times: Times, name: str) -> RowOrder:
    """Sort the rows by the column `name` and by time, and refuse overlaps and rows after events."""
    person = pd.factorize(frame[name])[0]
    order = np.lexsort((times.entry, person))
    person = person[order]
    start = times.entry[order]
    previous_stop = np.roll(times.time[order], 1)
    previous_event = np.roll(times.event[order], 1)
    same_person = np.diff(person, prepend=-1) == 0
    continues = same_person & np.isclose(start, previous_stop, rtol=1e-9, atol=0)
    refuse_rows(
        frame.index[order],
        same_person & ~continues & (start < previous_stop),
        f"Follow-up overlaps an earlier row of the same {name!r}",
        "Each row must start where the last one stopped, or later. Remove any copies.",
    )
    refuse_rows(
        frame.index[order],
        same_person & (previous_event == 1),
        f"Follow-up of the same {name!r} goes on after an event",
        "The model is of the first event: mark it on the last row only, and drop later rows.",
    )
    return RowOrder(order, person, same_person, continues)


def join(parsed: Formula, rows: Rows, times: Times, name: str, *fixed: str | None) -> Joined:
    """Sort and check each person's rows, and merge those between which nothing changes.

    `name` is the column that identifies people, and `fixed` are those of weights and clusters.
    """
    order, person, same_person, continues = in_order(rows.frame, times, name)
    frame = rows.frame.iloc[order]
    covariates = columns_of([*parsed.covariates, *parsed.modifiers], leave_out=parsed.treatment)
    _check_fixed(parsed, frame, same_person, covariates, name, fixed)

    opens_spell = ~continues | _changes(frame, covariates, same_person)
    first = order[opens_spell]
    last = order[np.roll(opens_spell, -1)]
    entry = np.where(continues, np.roll(times.time[order], 1), times.entry[order])[opens_spell]
    merged = times._replace(
        entry=entry,
        origin=entry,
        time=times.time[last],
        upper=times.upper[last],
        event=times.event[last],
        cause=None if times.cause is None else times.cause[last],
    )
    kept = rows._replace(
        frame=rows.frame.iloc[first], position=rows.position[first], weight=rows.weight[first]
    )
    return Joined(kept, merged, person[opens_spell])


def _changes(frame: pd.DataFrame, columns: list[str], same_person: np.ndarray) -> np.ndarray:
    """Which rows differ in any of these columns from the same person's row before."""
    codes = [pd.factorize(frame[column])[0] for column in columns]
    return same_person & np.any([code != np.roll(code, 1) for code in codes], axis=0)


def _check_fixed(
    parsed: Formula,
    frame: pd.DataFrame,
    same_person: np.ndarray,
    covariates: list[str],
    name: str,
    fixed: tuple[str | None, ...],
) -> None:
    """Refuse a treatment, instrument, stratum, site, weight or cluster that changes."""
    sources_by_role = {
        "The treatment": [parsed.treatment],
        "The instrument": [source for term in parsed.instruments for source in term],
        "The stratum": list(parsed.strata),
        "The group": [parsed.site] if parsed.site else [],
        "The weight or cluster": [f"`{column}`" for column in fixed if column is not None],
    }
    for role, sources in sources_by_role.items():
        for source in sources:
            columns = columns_in(source)
            if role == "The instrument":  # it may interact with a covariate that changes
                columns = [column for column in columns if column not in covariates]
            changed = _changes(frame, columns, same_person)
            if changed.any() and not is_column(source):
                changed &= _differs_from_last(Evaluator(frame)(source))
            problem = f"{role} {label_of(source)!r} changes within one {name!r}"
            refuse_rows(frame.index, changed, problem, _ADVICE_IF_IT_CHANGES[role])


def _differs_from_last(factor: pd.Series | pd.DataFrame) -> np.ndarray:
    """Which rows differ from the one before, by more than the rounding in `age - start`."""
    differs = np.zeros(len(factor), dtype=bool)
    for _, column in pd.DataFrame(factor).items():
        if column.dtype.kind == "f":
            values = column.to_numpy()
            noise = 1e-12 * np.abs(values[np.isfinite(values)]).max(initial=0)
            differs |= ~np.isclose(values, np.roll(values, 1), rtol=0, atol=noise, equal_nan=True)
        else:
            codes = pd.factorize(column)[0]
            differs |= codes != np.roll(codes, 1)
    return differs


def gather(rows: People, person: np.ndarray) -> People:
    """Turn ordered rows into people: each has their first row's values and their last's outcome."""
    spells = Spells(person, rows.entry, rows.time, rows.covariates, rows.modifiers)
    first = np.flatnonzero(spells.first)
    last = spells.last
    return replace(
        rows.take(first),
        time=rows.time[last],
        upper=rows.upper[last],
        event=rows.event[last],
        cause=None if rows.cause is None else rows.cause[last],
        cluster=pd.factorize(rows.cluster[first])[0],
        spells=spells if len(first) < len(rows) else None,
    )


def shares(people: People) -> np.ndarray:
    """A weight for each spell: its share of its person's time, so that cutting changes no mean."""
    if (spells := people.spells) is None:
        return people.weight
    length = spells.stop - spells.start
    return length * (people.weight / np.bincount(spells.person, length))[spells.person]


def remarks(people: People, flat: list[str]) -> list[str]:
    """The notes that a fit of start-stop rows carries.

    `flat` names the covariates that are alike in all first rows.
    """
    if (spells := people.spells) is None:
        return []
    gaps = int(np.sum(~spells.first & (spells.start > np.roll(spells.stop, 1))))
    said = [
        "With id=, a covariate that the treatment itself affects biases the treatment's effect, so "
        "leave such a one out. The treatment's equation and the instrument's own tests use each "
        "person's first values."
    ]
    if gaps:
        said.append(f"There are {gaps:,} gaps between rows, which count as time not at risk.")
    if flat:
        said.append(
            f"The treatment's equation leaves out {', '.join(flat)}, alike in all first rows."
        )
    return said
