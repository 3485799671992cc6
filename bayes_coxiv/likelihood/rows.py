"""Pack the people for the kernel: sorted, identical rows collapsed into counts, standardised."""

from typing import Annotated, Any, NamedTuple

import numpy as np

from bayes_coxiv._errors import InputError
from bayes_coxiv.data.design import Design, Layout, first_stage_columns
from bayes_coxiv.data.intervals import Grid, rows_by_group
from bayes_coxiv.data.people import People, at_risk
from bayes_coxiv.data.treatments import MOST_LEVELS
from bayes_coxiv.hazard.parameters import Parameters
from bayes_coxiv.likelihood.person import TO_TIME, Variant
from bayes_coxiv.likelihood.workspace import BLOCK, Matrix, Positions, Vector

_CHUNK = 16_384


class Rows(NamedTuple):
    """What the compiled sweep reads. The last axis runs over rows, padded to whole blocks."""

    covariates: Matrix
    modifiers: Matrix
    first_stage: Matrix
    treatment: Vector
    response: Vector
    event: Vector
    weight: Vector
    knot: Annotated[np.ndarray, np.uint32, 4]
    share: Annotated[np.ndarray, np.float64, 4]
    """With `knot`, (stretch, period, term, row): the baseline hazard over each stretch of time
    and period, as a sum of shares of its cumulative values at the knots."""
    stretch: Positions
    dose: Vector
    """With `stretch`, `Variant.hazard_predictors`."""
    untreated: float
    offset: float
    """Of the treatment equation."""


def variant_of(layout: Layout) -> Variant:
    """The form of the likelihood that a design needs."""
    return Variant.of(layout.family, layout.interval_censored, layout.delayed_entry)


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


def collapse(people: People, kind: Any = 0) -> tuple[np.ndarray, np.ndarray]:
    """One position per distinct row, and each person's number among those rows.

    The order depends on the values alone, so the input's order cannot change a seeded result.
    Neighbours have like hazards, which lets a block share its count of nodes. People of one
    `kind`, a small whole number, are kept together.
    """
    columns = [people.entry, people.upper, people.treatment]
    columns += [*people.covariates, *people.modifiers, *people.instruments]
    columns += [1.0 * column for column in (people.cause, people.illness) if column is not None]
    columns += [1.0 * np.arange(len(people))] if people.spells else []  # each history is its own
    digest = np.zeros(len(people), dtype=np.uint64)
    for column in columns:
        digest ^= (column + 0.0).view(np.uint64)
        digest *= np.uint64(0x9E3779B97F4A7C15)
        digest ^= digest >> np.uint64(29)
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


def pad(positions: np.ndarray) -> np.ndarray:
    """Repeat the last position up to a whole number of blocks."""
    return np.pad(positions, (0, -len(positions) % BLOCK), mode="edge")


def pack(design: Design, parameters: Parameters, source: np.ndarray, weight: np.ndarray) -> Rows:
    """The rows at the positions `source`."""
    layout, people = design.layout, design.people
    stage = np.empty((parameters.alpha.stop - parameters.alpha.start, len(source)))
    covariates = np.empty((len(people.covariates), len(source)))
    for start in range(0, len(source), _CHUNK):
        rows = slice(start, start + _CHUNK)
        part = people.take(source[rows])
        covariates[:, rows] = layout.covariates.standardise(part.covariates)
        if len(stage):
            stage[:, rows] = layout.first_stage.standardise(first_stage_columns(layout, part))
    return Rows(
        covariates,
        people.modifiers.take(source, axis=1) / layout.modifiers.scale[:, None],
        stage,
        people.treatment[source] / parameters.dose_scale + parameters.untreated,
        parameters.response(people.treatment[source]),
        people.event[source],
        weight,
        *exposures(design, parameters.grid, source),
        *variant_of(layout).hazard_predictors(parameters.untreated),
        parameters.untreated,
        parameters.index_offset,
    )


def exposures(design: Design, grid: Grid, source: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`Rows.knot` and `Rows.share`."""
    layout, people = design.layout, design.people
    stratum, time, zero = people.stratum[source], people.time[source], np.zeros(len(source))
    stretches = [(zero, time), (time, people.upper[source]), (zero, people.entry[source])]
    stretches = stretches[: 3 if layout.delayed_entry else 2 if layout.interval_censored else 1]
    bounds = [0.0, *layout.effect_breaks, np.inf]
    terms = 4 if layout.interval_censored or layout.effect_breaks else 2
    shape = (len(stretches), len(bounds) - 1, terms, len(source))
    knot, share = np.zeros(shape, dtype=np.uint32), np.zeros(shape)
    for stretch, (start, stop) in enumerate(stretches):
        for period in range(shape[1]):
            ends = [np.clip(end, bounds[period], bounds[period + 1]) for end in (stop, start)]
            # A jump at time 0 is felt by all who are followed, and by nobody before entry.
            some = (ends[0] > ends[1]) | (grid.jumps and stretch == TO_TIME)
            for term, sign in list(enumerate((1.0, -1.0)))[: terms // 2]:
                interval, passed = grid.locate(ends[term], stratum)
                pair = (stretch, period, slice(2 * term, 2 * term + 2))
                knot[pair] = grid.right_knot[interval] - np.array([[1], [0]])
                share[pair] = np.array([1 - passed, passed]) * (sign * some)
    return knot, share
