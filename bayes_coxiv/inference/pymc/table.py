"""The place in the design of each row of the user's table, for the terms that they add in PyMC."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError
from bayes_coxiv.design.design import Design
from bayes_coxiv.design.outcomes.roles import read_times
from bayes_coxiv.design.people import People, Spells
from bayes_coxiv.design.rows import rows_in_use
from bayes_coxiv.formula.expressions import Evaluator


class TableRows(NamedTuple):
    """The table's rows that are in use, each of which is one spell of `design`."""

    table: Any
    position: np.ndarray
    """Their positions in the table, in its order."""
    design: Design
    by_spell: np.ndarray
    """Which of those rows each spell is."""
    by_person: np.ndarray
    """Which of those rows is each person's first."""

    def cut(self) -> Any:
        """A new table of the same type, with only these rows."""
        if isinstance(self.table, pd.DataFrame):
            return self.table.iloc[self.position].copy()
        if hasattr(self.table, "column_names"):  # Arrow
            return self.table.take(self.position)
        return self.table[self.position]


def table_rows(design: Design) -> TableRows:
    """Find the design's people in the table that it was made from."""
    table = design.source.table
    if table is None:
        raise InputError(
            "An offset is given the table of data, and a model that was pickled or copied does "
            "not hold it. Make the model again, with CoxIV(formula, data)."
        )
    layout = design.layout
    people = design.people
    options = (layout.weights, layout.weight_type, layout.cluster, layout.id)
    rows = rows_in_use(layout.as_written, table, layout.missing, *options)
    repeats = rows.weight if layout.weight_type == "frequency" else None
    times = read_times(layout.parsed, Evaluator(rows.frame, repeats=repeats))
    person = np.arange(len(rows.position))
    if layout.id is not None:
        person = pd.factorize(rows.frame[layout.id])[0]
    order = np.lexsort((times.entry, person))
    person = person[order]
    first = np.diff(person, prepend=-1) > 0
    last = np.roll(first, -1)
    same_rows = np.array_equal(rows.position[order[first]], people.position)
    if not (same_rows and np.array_equal(times.time[order[last]], people.time)):
        raise InputError(
            "The table has been changed in place since the model was made, so its rows no longer "
            "match the model's. Make the model again."
        )
    if len(person) > len(people):
        spells = _split(people, person, times.entry[order], times.time[order])
        design = _with_spells(design, spells)
    return TableRows(table, rows.position, design, order, order[first])


def _split(people: People, person: np.ndarray, start: np.ndarray, stop: np.ndarray) -> Spells:
    """A spell for each row. The design merges those between which none of its columns change."""
    merged = people.by_spell()
    whose = np.arange(len(people)) if people.spells is None else people.spells.person
    closing = pd.MultiIndex.from_arrays([person, stop]).isin(
        pd.MultiIndex.from_arrays([whose, merged.time])
    )
    opening = np.roll(closing, 1)
    spell = np.cumsum(opening) - 1
    start = np.where(opening, merged.entry[spell], np.roll(stop, 1))
    return Spells(person, start, stop, merged.covariates[:, spell], merged.modifiers[:, spell])


def merged_again(design: Design, changes: np.ndarray) -> tuple[Design, np.ndarray]:
    """The design without needless cuts, and which of its spells each of the new ones starts with.

    `changes` says in which spells an offset differs from that of the spell before.
    """
    spells = design.people.spells
    if spells is None:
        return design, np.arange(len(design.people))
    columns = np.vstack([spells.covariates, spells.modifiers])
    opening = changes | spells.first | (spells.start != np.roll(spells.stop, 1))
    opening |= np.any(columns != np.roll(columns, 1, axis=1), axis=0)
    kept = np.flatnonzero(opening)
    merged = Spells(
        person=spells.person[kept],
        start=spells.start[kept],
        stop=spells.stop[np.roll(opening, -1)],
        covariates=spells.covariates[:, kept],
        modifiers=spells.modifiers[:, kept],
    )
    return _with_spells(design, merged if len(kept) > len(design.people) else None), kept


def _with_spells(design: Design, spells: Spells | None) -> Design:
    counts = {name: count for name, count in design.layout.counts.items() if name != "spells"}
    if spells is not None:
        counts["spells"] = float(len(spells.person))
    return replace(design.with_layout(counts=counts), rows=replace(design.people, spells=spells))
