"""Sort the people, collapse identical ones into one row, and make Breslow's grid."""

from functools import partial

import numpy as np

from bayes_coxiv._errors import InputError
from bayes_coxiv._threads import by_chunk
from bayes_coxiv.design.design import Design
from bayes_coxiv.design.intervals import Grid, rows_by_group
from bayes_coxiv.design.people import People, at_risk
from bayes_coxiv.families.treatments import MOST_LEVELS
from bayes_coxiv.likelihood.workspace import BLOCK

_PEOPLE_AT_ONCE = 32_000


def breslow_grid(design: Design) -> Grid:
    """A baseline that jumps at each distinct event time."""
    layout, people = design.layout, design.people
    if layout.interval_censored or layout.effect_breaks:
        design_name = "effect_breaks" if layout.effect_breaks else "interval-censored times"
        raise InputError(
            f'baseline="breslow" cannot be combined with {design_name}. Use '
            'baseline="piecewise", with more intervals if you want it finer.'
        )
    edges: list[np.ndarray] = []
    for own, _, _ in at_risk(people, len(layout.suffixes), whole=True):
        for rows in rows_by_group(own.stratum, len(layout.strata)):
            origin, end = layout.grid.edges[len(edges)][[0, -1]]
            times = np.unique(own.time[rows][own.event[rows] == 1])
            edges.append(np.concatenate([[origin], times if len(times) else [end]]))
    return Grid(tuple(edges), jumps=True)


def collapse(people: People, kind: np.ndarray | int = 0) -> tuple[np.ndarray, np.ndarray]:
    """One position per distinct row, and each person's number among those rows.

    The order depends on the values alone, so the input's order cannot change a seeded result.
    Neighbours have like hazards, which lets a block share its count of nodes. People of one
    `kind`, a small whole number, are kept together.
    """
    columns = [people.entry, people.upper, people.treatment]
    columns += [*people.covariates, *people.modifiers, *people.instruments]
    for column in (people.cause, people.illness, people.site):
        if column is not None:
            columns.append(1.0 * column)
    for block in (people.hazard_offsets, people.treatment_offsets, people.variants):
        if block is not None:
            columns += list(block)
    if people.spells is not None:
        columns.append(1.0 * np.arange(len(people)))  # each history is its own
    digest = np.concatenate(by_chunk(partial(_digest, columns), len(people), _PEOPLE_AT_ONCE))
    order = np.argsort(people.time)
    if np.any(np.diff(people.time[order]) == 0):
        order = np.argsort(digest)
        order = order[np.argsort(people.time[order], kind="stable")]
    group = ((2 * people.stratum + people.failed) * MOST_LEVELS + kind).astype(np.int16)
    order = order[np.argsort(group[order], kind="stable")]
    repeats = np.flatnonzero(np.diff(digest[order]) == 0)
    for column in (people.time, people.event, people.stratum, *columns):
        repeats = repeats[column[order[repeats]] == column[order[repeats + 1]]]
    new = np.ones(len(people), dtype=bool)
    new[repeats + 1] = False
    row_of = np.empty(len(people), dtype=np.int64)
    row_of[order] = np.cumsum(new) - 1
    return order[new], row_of


def _digest(columns: list[np.ndarray], rows: slice) -> np.ndarray:
    """A hash of each of these people's values. Adding 0 turns −0 into 0."""
    digest = np.zeros(len(columns[0][rows]), dtype=np.uint64)
    for column in columns:
        digest ^= (column[rows] + 0.0).view(np.uint64)
        digest *= np.uint64(0x9E3779B97F4A7C15)
        digest ^= digest >> np.uint64(29)
    return digest


def pad(positions: np.ndarray) -> np.ndarray:
    """Repeat the last position up to a whole number of blocks."""
    return np.pad(positions, (0, -len(positions) % BLOCK), mode="edge")
