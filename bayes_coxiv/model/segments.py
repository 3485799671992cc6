"""Follow-up cut into segments, with the design matrices of every predictor.

A *row* is a person, or several identical people. A *spell* is a stretch of a row's follow-up over
which the covariates stay the same; without start-stop data each row is one spell. A *segment* is
the part of a spell that lies in one period of the treatment's effect. It adds

    exp(x_t'β + offset) × (Λ0(stop) − Λ0(start))

to one of the row's cumulative hazards. What reads these records need not know what a column means.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bayes_coxiv._threads import by_chunk
from bayes_coxiv.design.design import Layout
from bayes_coxiv.design.people import People, at_risk
from bayes_coxiv.families.treatments import NOWHERE
from bayes_coxiv.model import columns
from bayes_coxiv.model.arrays import Matrix, Positions, Unsigned, Vector
from bayes_coxiv.model.parameters import Parameters

_PEOPLE_AT_ONCE = 8_000
_CELLS_AT_ONCE = 500_000
_NO_SITES = np.empty(0, dtype=np.uint32)


class LinearTerm(NamedTuple):
    """θ[positions] @ columns + offset + θ[site]."""

    positions: Positions
    columns: Matrix
    offset: Vector
    site: Unsigned
    """For each value, the position in θ of its site's effect. It is empty if there are none."""

    def along(self, theta: np.ndarray, chosen: np.ndarray | slice) -> np.ndarray:
        """The chosen values without their offsets, at one θ or at one to a column."""
        values = self.columns[:, chosen].T @ theta[self.positions]
        if len(self.site):
            values += theta[self.site[chosen]]
        return values

    def pull_back(self, slopes: np.ndarray, chosen: np.ndarray | slice, size: int) -> np.ndarray:
        """The slopes in a θ of this size, from those in the chosen values."""
        gradient = np.zeros(size)
        gradient[self.positions] = self.columns[:, chosen] @ slopes
        if len(self.site):
            gradient += np.bincount(self.site[chosen], slopes, size)
        return gradient


class Segments(NamedTuple):
    """The segments of one cumulative hazard, in order of row and then of time.

    The cumulative baseline Λ0 is held at its knots (see `Grid`). Each end of a segment is given as
    the knot before it, and the share of the rise to the next knot that has passed.
    """

    cause: int
    first_segment: Positions
    """Where each row's segments start, and last their number."""
    row: Unsigned
    spell: Unsigned
    dose_term: LinearTerm
    """The part of each segment's log hazard that its spell's covariates do not give."""
    start_knot: Unsigned
    start_share: Vector
    stop_knot: Unsigned
    stop_share: Vector
    one_per_row: bool
    """Whether segments, spells and rows are all the same."""
    from_origin: bool
    """Whether every segment starts at time 0."""

    def knot_shares(self, span: slice) -> tuple[np.ndarray, np.ndarray]:
        """Two arrays of (terms, segments), with Λ0(stop) − Λ0(start) = Σ share × Λ0[knot]."""
        knots = [self.stop_knot[span], self.stop_knot[span] + 1]
        shares = [1 - self.stop_share[span], self.stop_share[span]]
        if not self.from_origin:
            knots += [self.start_knot[span], self.start_knot[span] + 1]
            shares += [self.start_share[span] - 1, -self.start_share[span]]
        return np.array(knots), np.array(shares)


class DesignMatrices(NamedTuple):
    """A study's rows, as the likelihood reads them. `Predictors` says what each one gives."""

    weight: np.ndarray
    response: np.ndarray
    """What the treatment equation models, standardised."""
    event: np.ndarray
    """(causes, rows): 1 where the event was seen at an exact time."""
    event_interval: np.ndarray
    """(causes, rows): the baseline's interval in which follow-up for that cause ended."""
    event_dose_terms: list[LinearTerm]
    """For each cause, the dose's part of each row's log hazard at that time."""
    first_spell: np.ndarray
    """Where each row's spells start, and last their number."""
    covariate_terms: list[LinearTerm]
    """For each cause, the part of each spell's log hazard that does not depend on the dose."""
    follow_up: list[Segments]
    gaps: list[Segments]
    before_entry: list[Segments]
    dose_slopes: list[LinearTerm]
    index_term: LinearTerm
    first_scalar: int
    """The position in θ of the first of `Predictors.scalars`, which the others follow."""

    @property
    def hazards(self) -> list[Segments]:
        """The predictors that are cumulative hazards, in order."""
        return [*self.follow_up, *self.gaps, *self.before_entry]

    @property
    def linear_terms(self) -> list[LinearTerm]:
        """The predictors that follow those."""
        return [*self.dose_slopes, self.index_term]


class _Stretches(NamedTuple):
    """Stretches of time at risk, before they are cut at the breaks of the effect."""

    row: np.ndarray
    spell: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    dose: np.ndarray

    def take(self, kept: np.ndarray) -> "_Stretches":
        return _Stretches(*(values[kept] for values in self))


def causes_before_entry(layout: Layout) -> int:
    """How many causes chose who lived to enter. The likelihood is conditional on escaping them."""
    if not layout.selected_by_entry or layout.family.region == NOWHERE:
        return 0
    if layout.has_illness:
        return len(layout.suffixes) - 1  # everyone enters healthy
    return len(layout.suffixes)


def design_matrices(
    parameters: Parameters, people: People, source: np.ndarray, weight: np.ndarray
) -> DesignMatrices:
    """The matrices of the people at the positions `source`, with these weights."""
    layout = parameters.layout
    cutter = _Cutter(parameters, people, source)
    covariates, index = _both_equations(layout, people, source)
    site_by_spell = cutter.people.by_spell().site
    covariate_terms = [
        LinearTerm(
            _positions(cause.covariates, cause.offsets, cause.direct),
            *covariates,
            _site_positions(cause.sites, site_by_spell),
        )
        for cause in parameters.causes
    ]
    index_term = LinearTerm(
        _positions(parameters.alpha, parameters.treatment_offsets),
        *index,
        _site_positions(parameters.treatment_sites, cutter.people.site),
    )
    event, event_interval = cutter.events()
    return DesignMatrices(
        weight=weight,
        response=parameters.response(cutter.people.treatment),
        event=event,
        event_interval=event_interval,
        event_dose_terms=cutter.event_dose_terms(event_interval),
        first_spell=cutter.first_spell,
        covariate_terms=covariate_terms,
        follow_up=cutter.follow_up(),
        gaps=cutter.gaps(),
        before_entry=cutter.before_entry(),
        dose_slopes=cutter.dose_slopes(),
        index_term=index_term,
        first_scalar=parameters.alpha.stop,
    )


def _hazard_columns(layout: Layout, people: People) -> columns.DesignColumns:
    own = _followed_by(columns.covariate_columns(layout, people), people.hazard_offsets)
    return _followed_by(own, columns.direct_columns(layout, people))


def _index_columns(layout: Layout, people: People) -> columns.DesignColumns:
    if not layout.family.equation:
        return columns.DesignColumns(np.empty((0, len(people))), np.zeros(len(people)))
    return _followed_by(columns.index_columns(layout, people), people.treatment_offsets)


def _followed_by(own: columns.DesignColumns, added: np.ndarray | None) -> columns.DesignColumns:
    if added is None:
        return own
    return own._replace(matrix=np.vstack([own.matrix, added]))


def _site_positions(effects: slice, site: np.ndarray | None) -> np.ndarray:
    if site is None:
        return _NO_SITES
    return (effects.start + site).astype(np.uint32)


def _positions(*spans: slice) -> np.ndarray:
    return np.concatenate([np.arange(span.start, span.stop, dtype=np.int64) for span in spans])


def _both_equations(
    layout: Layout, people: People, source: np.ndarray
) -> tuple[columns.DesignColumns, columns.DesignColumns]:
    """The hazard's columns for each spell, and the treatment equation's for each row."""
    index = _columns_at(partial(_index_columns, layout), people, source)
    shared = columns.covariates_in_index(layout)
    if shared is None or people.spells is not None or layout.has_added_terms:
        spells = source if people.spells is None else people.spells.positions(source)
        return _columns_at(partial(_hazard_columns, layout), people.by_spell(), spells), index

    def offset_alone(some: People) -> columns.DesignColumns:
        matrix, offset = _hazard_columns(layout, some)
        return columns.DesignColumns(matrix[:0], offset)

    # A large study would otherwise hold its covariates twice.
    offset = _columns_at(offset_alone, people, source).offset
    return columns.DesignColumns(index.matrix[shared], offset), index


def _columns_at(
    columns_of: Callable[[People], columns.DesignColumns], people: People, source: np.ndarray
) -> columns.DesignColumns:
    """The columns of the people at the positions `source`.

    They are made piece by piece, so that a large study needs no second copy in memory. That is
    done in the people's own order, since it is far quicker to reorder one column at a time.
    """
    is_used = np.zeros(len(people), dtype=bool)
    is_used[source] = True
    used = np.flatnonzero(is_used)
    place = (np.cumsum(is_used) - 1)[source]
    terms = len(columns_of(people.span(slice(1))).matrix)
    values = np.empty((terms + 1, len(source)))  # the offset comes last

    def fill(rows: slice) -> None:
        some = people.span(rows) if len(used) == len(people) else people.take(used[rows])
        filled = values[:, rows][:, : len(some)]
        filled[:-1], filled[-1] = columns_of(some)

    def reorder(some: slice) -> None:
        ordered = np.empty(len(source))
        for column in values[some]:
            column.take(place, out=ordered, mode="clip")  # the default would make another copy
            column[:] = ordered

    by_chunk(fill, len(used), _PEOPLE_AT_ONCE)
    by_chunk(reorder, len(values), max(_CELLS_AT_ONCE // len(source), 1))
    return columns.DesignColumns(values[:-1], values[-1])


class _Cutter:
    """Cuts the follow-up of the people at the positions `source` into segments."""

    def __init__(self, parameters: Parameters, people: People, source: np.ndarray) -> None:
        self.parameters = parameters
        self.layout = parameters.layout
        self.rows = np.arange(len(source))
        self.all_periods = range(len(self.layout.periods))
        narrow = people.with_columns("covariates", lambda covariates, _: covariates[:0])
        narrow = replace(narrow, hazard_offsets=None, treatment_offsets=None, variants=None)
        narrow = replace(narrow, instruments=people.instruments[:0], groups=people.groups[:0])
        self.people = narrow.take(source)
        """Without the covariates, offsets, instruments and subgroups, which may be many."""
        self.modifiers = columns.modifier_columns(self.layout, self.people.by_spell())
        if self.people.spells is None:
            self.first_spell = np.arange(len(source) + 1)
        else:
            self.first_spell = np.flatnonzero(np.append(self.people.spells.first, True))

    def events(self) -> tuple[np.ndarray, np.ndarray]:
        """`DesignMatrices.event` and `DesignMatrices.event_interval`."""
        causes = self.parameters.causes
        event = np.zeros((len(causes), len(self.rows)))
        interval = np.zeros(event.shape, dtype=np.int64)
        for k, (own, row, _) in enumerate(at_risk(self.people, len(causes), whole=True)):
            stratum = own.stratum + causes[k].strata.start
            event[k, row] = own.event
            interval[k, row] = self.parameters.grid.locate(own.time, stratum)[0]
        return event, interval

    def event_dose_terms(self, event_interval: np.ndarray) -> list[LinearTerm]:
        last_spell = self.first_spell[1:] - 1
        return [
            self._dose_term(k, last_spell, self.people.treatment, self.parameters.period[interval])
            for k, interval in enumerate(event_interval)
        ]

    def follow_up(self) -> list[Segments]:
        """For each cause, the time at risk of it."""
        segments = []
        for k, (own, row, healthy) in enumerate(at_risk(self.people, len(self.parameters.causes))):
            spell = row if self.people.spells is None else np.arange(len(row))
            start = own.entry.copy()
            if healthy and causes_before_entry(self.layout):
                start[self.first_spell[:-1]] = 0.0  # survival to entry is divided out again
            stretches = _Stretches(row, spell, start, own.time, own.treatment)
            segments.append(self._cut(k, stretches, self.all_periods))
        return segments

    def gaps(self) -> list[Segments]:
        """The intervals that hold an event, if times are interval-censored."""
        if not self.layout.interval_censored:
            return []
        people = self.people
        gaps = _Stretches(
            self.rows, self.first_spell[:-1], people.time, people.upper, people.treatment
        )
        return [self._cut(0, gaps.take(people.upper > people.time), self.all_periods)]

    def before_entry(self) -> list[Segments]:
        """The time before entry: under each level of the treatment, or else in each period."""
        segments = []
        for k in range(causes_before_entry(self.layout)):
            if self.layout.family.levels:
                for level in self.layout.family.levels:
                    segments.append(self._cut(k, self._until_entry(level), self.all_periods))
            else:
                at_mean_dose = self._until_entry(self.layout.treatment.centre[0])
                for period in self.all_periods:
                    segments.append(self._cut(k, at_mean_dose, [period]))
        return segments

    def dose_slopes(self) -> list[LinearTerm]:
        """What one standardised unit of a continuous dose adds to the log hazard before entry."""
        if self.layout.family.levels:
            return []
        spell = self.first_spell[:-1]
        slopes = []
        for k, period in np.ndindex(causes_before_entry(self.layout), len(self.all_periods)):
            one_unit = np.full(len(spell), columns.dose_scale(self.layout))
            treated = self._dose_term(k, spell, one_unit, period)
            untreated = self._dose_term(k, spell, np.zeros(len(spell)), period)
            slopes.append(treated._replace(columns=treated.columns - untreated.columns))
        return slopes

    def _until_entry(self, dose: float) -> _Stretches:
        entry = self.people.entry
        stretches = _Stretches(
            self.rows, self.first_spell[:-1], np.zeros(len(entry)), entry, np.full(len(entry), dose)
        )
        return stretches.take(entry > 0)

    def _dose_term(
        self, cause: int, spell: np.ndarray, dose: np.ndarray, period: np.ndarray | int
    ) -> LinearTerm:
        own = self.parameters.causes[cause]
        matrix = columns.dose_columns(self.layout, self.modifiers[:, spell], dose, period)
        positions = _positions(own.effect, own.modifiers)
        return LinearTerm(positions, np.ascontiguousarray(matrix), np.zeros(len(spell)), _NO_SITES)

    def _parts(
        self, stretches: _Stretches, periods: Sequence[int]
    ) -> tuple[_Stretches, np.ndarray | int]:
        """The parts of the stretches that lie in these periods, and the period of each."""
        if not self.layout.effect_breaks:
            return stretches, 0
        breaks = np.array([0.0, *self.layout.effect_breaks, np.inf])
        opens = breaks[:-1][list(periods)]
        closes = breaks[1:][list(periods)]
        # An event at time 0 keeps its segment, for Breslow's jump there.
        reached = (stretches.stop[:, None] > opens) | (opens == 0)
        stretch, place = np.nonzero(reached & (stretches.start[:, None] < closes))
        parts = stretches.take(stretch)
        start = np.maximum(parts.start, opens[place])
        stop = np.minimum(parts.stop, closes[place])
        return parts._replace(start=start, stop=stop), np.array(periods)[place]

    def _knots(self, time: np.ndarray, stratum: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The last knot before each time, and the share of the next interval's hazard by then."""
        grid = self.parameters.grid
        interval, share = grid.locate(time, stratum)
        left_knot = (grid.right_knot - 1).astype(np.uint32)
        return left_knot[interval], share

    def _cut(self, cause: int, stretches: _Stretches, periods: Sequence[int]) -> Segments:
        """The segments of one cause's stretches, within these periods."""
        parts, period = self._parts(stretches, periods)
        stratum = self.people.stratum[parts.row] + self.parameters.causes[cause].strata.start
        start_knot, start_share = self._knots(parts.start, stratum)
        start_share[parts.start == 0] = 0.0  # not even Breslow's jump at time 0 has passed
        stop_knot, stop_share = self._knots(parts.stop, stratum)
        counts = np.bincount(parts.row, minlength=len(self.rows))
        return Segments(
            cause=cause,
            first_segment=np.append(0, np.cumsum(counts)),
            row=parts.row.astype(np.uint32),
            spell=parts.spell.astype(np.uint32),
            dose_term=self._dose_term(cause, parts.spell, parts.dose, period),
            start_knot=start_knot,
            start_share=start_share,
            stop_knot=stop_knot,
            stop_share=stop_share,
            one_per_row=self.people.spells is None and bool(np.all(counts == 1)),
            from_origin=not np.any(parts.start > 0),
        )
