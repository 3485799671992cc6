"""Cut each person's follow-up into segments, each of which adds to one cumulative hazard.

Compiled code holds this file's constants.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np

from bayes_coxiv.data.copulas import COPULAS
from bayes_coxiv.data.design import Layout, first_stage_columns
from bayes_coxiv.data.people import People, at_risk
from bayes_coxiv.data.treatments import NOWHERE
from bayes_coxiv.hazard.parameters import Parameters
from bayes_coxiv.likelihood.general.work import Form
from bayes_coxiv.likelihood.workspace import Matrix, Positions, Vector

ROW, SPELL, TERM, FROM, TO = range(5)
DOSE, MODIFIED, FROM_SHARE, TO_SHARE = range(4)
_CHUNK = 16_384


class Segments(NamedTuple):
    """What the compiled sweep reads. A segment adds exp(x_t'β) × the baseline's rise over it."""

    covariates: Matrix
    modifiers: Matrix
    """With `covariates`, by spell; or by row, if there are no spells."""
    first_stage: Matrix
    response: Vector
    event: Matrix
    """(causes, rows)."""
    weight: Vector
    opening: Positions
    """Each row's first spell."""
    cause: Positions
    """Of each cumulative hazard among the predictors."""
    bounds: Annotated[np.ndarray, np.int64, 2]
    """(cumulative hazards, rows + 1): where each row's segments start."""
    links: Annotated[np.ndarray, np.uint32, 2]
    """For each segment: its row and spell, the treatment's term, and the knots before its ends."""
    sizes: Matrix
    """That term's column, what multiplies the modifiers, and how far past those knots it ends."""
    offset: float


class Stretches(NamedTuple):
    """Of time, before they are cut at the effect's breaks."""

    row: np.ndarray
    spell: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    dose: np.ndarray

    def take(self, kept: np.ndarray) -> "Stretches":
        """Some of them."""
        return Stretches(*(values[kept] for values in self))


def form_of(where: Parameters) -> Form:
    """The likelihood that a design needs."""
    layout, family = where.layout, where.layout.family
    causes, levels = len(where.causes), len(family.levels)
    entering = (causes - layout.has_illness) * layout.selected_by_entry * (family.region != NOWHERE)
    return Form(
        *(family.region, family.logit, family.exponential, COPULAS[layout.copula].code),
        *(causes, int(layout.interval_censored), entering, levels or len(layout.periods), levels),
        *map(float, (*family.units(layout), where.dose_scale, where.untreated)),
    )


def pack(where: Parameters, people: People, weight: np.ndarray) -> Segments:
    """The people, in their order."""
    layout, form, everyone = where.layout, form_of(where), np.arange(len(people))
    spells: Any = people.spells or people
    opening = everyone if people.spells is None else np.flatnonzero(spells.first)
    event, periods = np.zeros((form.causes, len(people))), range(len(layout.periods))
    lists: list[tuple[int, Stretches, Any]] = []
    for k, (rows, row, healthy) in enumerate(at_risk(people, form.causes)):
        spell, start = row if people.spells is None else np.arange(len(row)), rows.entry.copy()
        if healthy and form.entering:  # the hazard before entry is divided out again
            start[opening] = 0.0
        lists.append((k, Stretches(row, spell, start, rows.time, rows.treatment), periods))
        event[k] = np.bincount(row, rows.event, len(people))
    if form.gaps:
        gaps = Stretches(everyone, opening, people.time, people.upper, people.treatment)
        lists.append((0, gaps.take(people.upper > people.time), periods))
    for k, part in np.ndindex(form.entering, form.parts):
        dose = layout.family.levels[part] if form.levels else layout.treatment.centre[0]
        before = Stretches(everyone, opening, 0.0 * everyone, people.entry, dose + 0.0 * everyone)
        lists.append((k, before.take(people.entry > 0), periods if form.levels else [part]))
    links, sizes = zip(*(_cut(where, people, *each) for each in lists), strict=True)
    starts = np.cumsum([0, *(part.shape[1] for part in links)])
    marks = np.arange(len(people) + 1)
    bounds = [
        at + np.searchsorted(part[ROW], marks) for at, part in zip(starts, links, strict=False)
    ]
    return Segments(
        layout.covariates.standardise(spells.covariates),
        spells.modifiers / layout.modifiers.scale[:, None],
        _first_stage(layout, people, where.alpha.stop - where.alpha.start),
        where.response(people.treatment),
        event,
        weight,
        opening,
        np.array([k for k, _, _ in lists]),
        np.array(bounds),
        np.ascontiguousarray(np.concatenate(links, axis=1)),
        np.ascontiguousarray(np.concatenate(sizes, axis=1)),
        where.index_offset,
    )


def _first_stage(layout: Layout, people: People, count: int) -> np.ndarray:
    stage = np.empty((count, len(people)))
    for start in range(0, len(people) * bool(count), _CHUNK):
        rows = np.arange(start, min(start + _CHUNK, len(people)))
        columns = first_stage_columns(layout, people.take(rows))
        stage[:, rows] = layout.first_stage.standardise(columns)
    return stage


def _cut(
    where: Parameters, people: People, cause: int, whole: Stretches, periods: Any
) -> tuple[np.ndarray, np.ndarray]:
    """`links` and `sizes`, in order of row and then of time."""
    grid, bounds = where.grid, np.array([0.0, *where.layout.effect_breaks, np.inf])
    opens, closes = bounds[list(periods)], bounds[1:][list(periods)]
    # An event at time 0 keeps its segment, for Breslow's jump there.
    some = (whole.start[:, None] < closes) & ((whole.stop[:, None] > opens) | (opens == 0))
    which, period = np.nonzero(some)
    part, period = whole.take(which), np.array(periods)[period]
    stratum = people.stratum[part.row] + where.causes[cause].strata.start
    start, stop = np.maximum(part.start, bounds[period]), np.minimum(part.stop, bounds[period + 1])
    (first, begun), (last, ended) = grid.locate(start, stratum), grid.locate(stop, stratum)
    columns = where.dose_columns(part.dose)
    term = period * columns.shape[1] + np.argmax(np.abs(columns), axis=1)
    links = [part.row, part.spell, term, grid.right_knot[first] - 1, grid.right_knot[last] - 1]
    sizes = [columns.sum(axis=1), part.dose / where.dose_scale, begun * (start > 0), ended]
    return np.array(links, dtype=np.uint32), np.array(sizes)
