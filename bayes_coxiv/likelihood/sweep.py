"""One compiled pass over some rows: θ to predictors, an integrator, and the slopes back to θ.

The first step is the compiled twin of `model.predictors`, and the last is the chain rule through
it. Both take plain matrices and offsets, and know nothing of what a column means.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_coxiv.compiling.addresses import FINISHED, SIGNATURE, AddressTable, call, read
from bayes_coxiv.compiling.decorators import CFunction, lean
from bayes_coxiv.compiling.vector_math import dot, exp
from bayes_coxiv.likelihood.batch import Batch
from bayes_coxiv.likelihood.workspace import BLOCK, clear
from bayes_coxiv.model.arrays import Matrix, Positions, Vector
from bayes_coxiv.model.segments import DesignMatrices, LinearTerm, Segments

_MOST_BLOCKS = 125
"""In one sweep."""
_ONE = np.uint64(1)  # a position that cannot be negative needs no check


class SweptRows(NamedTuple):
    """`DesignMatrices` as the sweep reads them, with each list as the addresses of its items."""

    weight: Vector
    first_spell: Positions
    first_scalar: int
    covariate_terms: Positions
    hazards: Positions
    linear_terms: Positions


def _chunk_size(count: int) -> int:
    """The rows in a sweep: all of a few, and otherwise so many that two cores get equal shares."""
    blocks = count // BLOCK
    if blocks <= _MOST_BLOCKS:
        return count
    chunks = 2 * math.ceil(blocks / (2 * _MOST_BLOCKS))
    # With a power of 2, the rows would compete for the same cache lines. So it is made odd.
    return (math.ceil(blocks / chunks) | 1) * BLOCK


class RowTables:
    """The address tables of some `DesignMatrices`. They last as long as this object does."""

    def __init__(self, rows: DesignMatrices) -> None:
        self._rows = rows
        lists = (rows.covariate_terms, rows.hazards, rows.linear_terms)
        self._items = [[AddressTable(item) for item in items] for items in lists]
        addresses = [np.array([table.address for table in tables]) for tables in self._items]
        swept = SweptRows(rows.weight, rows.first_spell, rows.first_scalar, *addresses)
        self._table = AddressTable(swept)
        self.address = self._table.address
        count = len(rows.weight)
        size = _chunk_size(count)
        self.chunks = [slice(i, min(i + size, count)) for i in range(0, count, size)]

        def most_in_a_chunk(first: np.ndarray) -> int:
            return max(int(first[chunk.stop] - first[chunk.start]) for chunk in self.chunks)

        spells = most_in_a_chunk(rows.first_spell)
        segments = max(most_in_a_chunk(hazard.first_segment) for hazard in rows.hazards)
        self.by_spell_shape = len(rows.covariate_terms), spells
        self.by_segment_shape = 2 * len(rows.hazards) + 2, max(segments, spells)

    def __reduce__(self) -> tuple:
        return RowTables, (self._rows,)  # a copy's arrays lie elsewhere


class Sweep(NamedTuple):
    """The sweep's arguments, and room for its results."""

    rows: int
    """The address of the `SweptRows`."""
    integrator: int
    """The address of its code."""
    core: Vector
    """θ without the baseline."""
    cumulative: Vector
    """The cumulative baseline hazard at the knots."""
    total: Vector
    """Receives one number: the weighted log-likelihood, without the events' own log hazards."""
    gradient: Vector
    """Unless this is empty, the slopes of that in `core` and then in `cumulative` are added."""
    by_spell: Matrix
    by_segment: Matrix
    """Like `by_spell`, room to work in, of the shape that `RowTables` gives."""
    batch: Batch
    """Says which rows to take. Its predictors are filled in."""


@lean
def _evaluate(term: LinearTerm, core: np.ndarray, first: int, values: np.ndarray) -> None:
    """Set `values` to the term's, from its value number `first` on."""
    offset = term.offset[first:]
    for i in range(len(values)):
        values[i] = offset[i]
    for j in range(len(term.positions)):
        coefficient = core[term.positions[j]]
        column = term.columns[j, first:]
        for i in range(len(values)):
            values[i] += coefficient * column[i]
    if len(term.site):
        site = term.site[first:]
        for i in range(len(values)):
            values[i] += core[site[i]]


@lean
def _pull_back(term: LinearTerm, slopes: np.ndarray, first: int, gradient: np.ndarray) -> None:
    """The reverse of `_evaluate`: from the slopes in its values, add to those in the core."""
    for j in range(len(term.positions)):
        gradient[term.positions[j]] += dot(term.columns[j, first:], slopes, len(slopes))
    if len(term.site):
        site = term.site[first:]
        for i in range(len(slopes)):
            gradient[site[i]] += slopes[i]


@lean
def _gather(source: np.ndarray, owner: np.ndarray, first: int, same: bool, out: np.ndarray) -> None:
    """Give each segment its owner's value. With `same`, each is its own owner."""
    if same:
        for s in range(len(out)):
            out[s] = source[s]
    else:
        for s in range(len(out)):
            out[s] = source[np.uint64(owner[s] - first)]


@lean
def _add_products(
    left: np.ndarray, right: np.ndarray, owner: np.ndarray, first: int, same: bool, sums: np.ndarray
) -> None:
    """Add each segment's `left` × `right` to its owner's sum."""
    if same:
        for s in range(len(left)):
            sums[s] += left[s] * right[s]
    else:
        for s in range(len(left)):
            sums[np.uint64(owner[s] - first)] += left[s] * right[s]


@lean
def _baseline_rises(
    segments: Segments, cumulative: np.ndarray, begin: int, rise: np.ndarray
) -> None:
    """Set `rise` to Λ0(stop) − Λ0(start), for the segments from number `begin` on."""
    stop_knot, stop_share = segments.stop_knot[begin:], segments.stop_share[begin:]
    start_knot, start_share = segments.start_knot[begin:], segments.start_share[begin:]
    if segments.from_origin:
        for s in range(len(rise)):
            at_stop = cumulative[stop_knot[s]]
            rise[s] = at_stop + stop_share[s] * (cumulative[stop_knot[s] + _ONE] - at_stop)
    else:
        for s in range(len(rise)):
            at_stop = cumulative[stop_knot[s]]
            at_start = cumulative[start_knot[s]]
            past_stop = stop_share[s] * (cumulative[stop_knot[s] + _ONE] - at_stop)
            past_start = start_share[s] * (cumulative[start_knot[s] + _ONE] - at_start)
            rise[s] = at_stop - at_start + past_stop - past_start


@lean
def _pull_back_to_knots(
    knot: np.ndarray, share: np.ndarray, slopes: np.ndarray, sign: float, gradient: np.ndarray
) -> None:
    """From the slopes in Λ0 at one end of each segment, add to those at the knots.

    Neighbours mostly share their knots, so each run is summed before memory is touched.
    """
    s = 0
    while s < len(slopes):
        current = knot[s]
        whole = later = 0.0
        while s < len(slopes) and knot[s] == current:
            whole += slopes[s]
            later += slopes[s] * share[s]
            s += 1
        gradient[current] += sign * (whole - later)
        gradient[current + _ONE] += sign * later


@lean
def _multiply(left: np.ndarray, right: np.ndarray, product: np.ndarray) -> None:
    for i in range(len(product)):
        product[i] = left[i] * right[i]


def _sweep(address: int) -> int:
    job = read(address, Sweep)
    rows = read(job.rows, SweptRows)
    core, gradient = job.core, job.gradient
    predictors, terms = job.batch.predictors, job.batch.terms
    count = predictors.shape[1]
    start, stop = job.batch.first, job.batch.first + count
    causes, hazards = len(rows.covariate_terms), len(rows.hazards)
    first_spell = rows.first_spell[start]
    spells = rows.first_spell[stop] - first_spell
    by_spell = job.by_spell
    ratios = job.by_segment[:hazards]  # each segment's exp(x_t'β + offset)
    rises = job.by_segment[hazards : 2 * hazards]  # each segment's Λ0(stop) − Λ0(start)
    scratch = job.by_segment[2 * hazards :]

    # From θ to the predictors.
    for k in range(causes):
        _evaluate(
            read(rows.covariate_terms[k], LinearTerm), core, first_spell, by_spell[k, :spells]
        )
    for j in range(hazards):
        segments = read(rows.hazards[j], Segments)
        begin, same = segments.first_segment[start], segments.one_per_row
        size = segments.first_segment[stop] - begin
        ratio, rise, covariates = ratios[j, :size], rises[j, :size], scratch[0, :size]
        _evaluate(segments.dose_term, core, begin, ratio)
        _gather(by_spell[segments.cause], segments.spell[begin:], first_spell, same, covariates)
        for s in range(size):
            ratio[s] = exp(ratio[s] + covariates[s])
        _baseline_rises(segments, job.cumulative, begin, rise)
        clear(predictors[j])
        _add_products(ratio, rise, segments.row[begin:], start, same, predictors[j])
    for j in range(hazards, len(predictors)):
        _evaluate(read(rows.linear_terms[j - hazards], LinearTerm), core, start, predictors[j])

    if call(job.integrator, job.batch) != FINISHED:
        return 0
    weight = rows.weight[start:]
    job.total[0] = dot(weight, terms[-1], count)
    if len(gradient) == 0:
        return FINISHED

    # From the slopes in the predictors back to θ. `by_spell` now holds the slopes in itself.
    by_row, by_knot = scratch[0, :count], gradient[len(core) :]
    for k in range(causes):
        clear(by_spell[k, :spells])
    for j in range(hazards):
        segments = read(rows.hazards[j], Segments)
        begin, same = segments.first_segment[start], segments.one_per_row
        size = segments.first_segment[stop] - begin
        ratio, rise, by_hazard = ratios[j, :size], rises[j, :size], scratch[1, :size]
        _multiply(weight, terms[j], by_row)
        _gather(by_row, segments.row[begin:], start, same, by_hazard)
        by_rise, by_log_ratio = scratch[0, :size], scratch[1, :size]
        _multiply(by_hazard, ratio, by_rise)
        _multiply(by_rise, rise, by_log_ratio)
        _pull_back(segments.dose_term, by_log_ratio, begin, gradient)
        spell = segments.spell[begin:]
        _add_products(by_rise, rise, spell, first_spell, same, by_spell[segments.cause])
        knot, share = segments.stop_knot[begin:], segments.stop_share[begin:]
        _pull_back_to_knots(knot, share, by_rise, np.float64(1), by_knot)
        if not segments.from_origin:
            knot, share = segments.start_knot[begin:], segments.start_share[begin:]
            _pull_back_to_knots(knot, share, by_rise, np.float64(-1), by_knot)
    for k in range(causes):
        _pull_back(
            read(rows.covariate_terms[k], LinearTerm), by_spell[k, :spells], first_spell, gradient
        )
    for j in range(hazards, len(predictors)):
        _multiply(weight, terms[j], by_row)
        _pull_back(read(rows.linear_terms[j - hazards], LinearTerm), by_row, start, gradient)
    for j in range(len(job.batch.scalars)):
        gradient[rows.first_scalar + j] += dot(weight, terms[len(predictors) + j], count)
    return FINISHED


sweep = CFunction(_sweep, SIGNATURE, allocates=False)
"""Takes a `Sweep`."""
