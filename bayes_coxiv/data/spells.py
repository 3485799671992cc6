"""Join start-stop rows into people, and refuse rows that cannot be one person's follow-up."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError
from bayes_coxiv.data.expressions import Evaluator
from bayes_coxiv.data.formula import Formula, label_of
from bayes_coxiv.data.people import People, Spells
from bayes_coxiv.data.rounding import Times
from bayes_coxiv.data.rows import Rows
from bayes_coxiv.data.syntax import columns_in, columns_of, is_column
from bayes_coxiv.data.table import refuse_rows

_FIXED = {
    "The treatment": "The model needs a treatment that is fixed at the start. Who switches, and "
    "when, depends on how they are faring, and an instrument given at the start cannot undo that. "
    "Use the first row's treatment throughout, and read the effect as that of starting it.",
    "The instrument": "It must be fixed before follow-up: use the first row's value throughout.",
    "The stratum": "A person has one baseline: use the first row's value, or make it a covariate.",
    "The weight or cluster": "It belongs to the person: use the first row's value throughout.",
}


class Joined(NamedTuple):
    """Rows in order of person and time, with those merged between which nothing changes."""

    rows: Rows
    times: Times
    person: np.ndarray


def check_outcome(parsed: Formula) -> None:
    """Refuse the outcomes that cannot be start-stop rows."""
    if parsed.illness or parsed.upper or parsed.rounding or not parsed.entry:
        kind = "IllnessDeath()" if parsed.illness else "an outcome with no start time"
        kind = "Interval() or rounded=" if parsed.upper or parsed.rounding else kind
        raise InputError(
            f"id= cannot be combined with {kind}. It joins rows written as Surv(start, stop, "
            "event) or Competing(start, stop, status). For units that only share a group, use "
            "cluster=."
        )


def join(parsed: Formula, rows: Rows, times: Times, name: str, *fixed: str | None) -> Joined:
    """`name` is the column of people, and `fixed` are those of weights and clusters."""
    person = pd.factorize(rows.frame[name])[0]
    order = np.lexsort((times.entry, person))
    frame, person = rows.frame.iloc[order], person[order]
    start, stop, event = times.entry[order], times.time[order], times.event[order]
    later = np.diff(person, prepend=-1) == 0

    def changes(columns: Any) -> np.ndarray:
        codes = [pd.factorize(frame[column])[0] for column in columns]
        return later & np.any([code != np.roll(code, 1) for code in codes], axis=0)

    before = np.roll(stop, 1)
    joins = later & np.isclose(start, before, 1e-9, 0)
    refuse_rows(
        frame.index,
        later & ~joins & (start < before),
        f"Follow-up overlaps an earlier row of the same {name!r}",
        "Each row must start where the last one stopped, or later. Remove any copies.",
    )
    refuse_rows(
        frame.index,
        later & (np.roll(event, 1) == 1),
        f"Follow-up of the same {name!r} goes on after an event",
        "The model is of the first event: mark it on the last row only, and drop later rows.",
    )
    hazard = columns_of([*parsed.covariates, *parsed.modifiers], leave_out=parsed.treatment)
    roles = (
        [parsed.treatment],
        [source for term in parsed.instruments for source in term],
        parsed.strata,
        [f"`{column}`" for column in fixed if column is not None],
    )
    for (role, way_out), sources in zip(_FIXED.items(), roles, strict=True):
        for source in sources:
            columns = columns_in(source)
            if role == "The instrument":  # it may interact with a covariate that changes
                columns = [column for column in columns if column not in hazard]
            changed = changes(columns)
            if changed.any() and not is_column(source):
                changed &= _differs_from_last(Evaluator(frame)(source))
            problem = f"{role} {label_of(source)!r} changes within one {name!r}"
            refuse_rows(frame.index, changed, problem, way_out)

    opens = ~joins | changes(hazard)
    first, last = order[opens], order[np.roll(opens, -1)]
    entry = np.where(joins, before, start)[opens]
    merged = times._replace(
        entry=entry,
        origin=entry,
        cause=None if times.cause is None else times.cause[last],
        **{role: getattr(times, role)[last] for role in ("time", "upper", "event")},
    )
    kept = rows._replace(
        frame=rows.frame.iloc[first], position=rows.position[first], weight=rows.weight[first]
    )
    return Joined(kept, merged, person[opens])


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
    """One entry for each person, from ordered rows."""
    spells = Spells(person, rows.entry, rows.time, rows.covariates, rows.modifiers)
    first, last = np.flatnonzero(spells.first), spells.last
    ends = {role: getattr(rows, role)[last] for role in ("time", "upper", "event")}
    return replace(
        rows.take(first),
        **ends,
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
    """What to know of such rows. `flat` are the covariates that are alike in all first rows."""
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
