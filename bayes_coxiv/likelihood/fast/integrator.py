"""The fast integrator's way in: it takes a `Batch` through `person`, one block at a time."""

import numpy as np

from bayes_coxiv.compiling.addresses import FINISHED, SIGNATURE, read
from bayes_coxiv.compiling.decorators import CFunction, lean, pasted
from bayes_coxiv.families.treatments import POINT, Family
from bayes_coxiv.likelihood.batch import Batch, Nodes
from bayes_coxiv.likelihood.fast.person import (
    ENTRY,
    ENTRY_OTHER,
    EVERYTHING,
    GAP,
    SIZE_WITHOUT_ENTRY,
    STATE,
    STATE_SIZE,
    divide_by_entry,
    person_terms,
)
from bayes_coxiv.likelihood.workspace import BLOCK, Record, clear, copy, fill, record_in

SCRATCH = 2 * STATE_SIZE
_NUDGE = 2.0**-23
_SPREAD_PER_WIDTH = 0.085  # the integrand's range is 12 SDs


@lean
def _slot(number: int, gaps: int, entering: int) -> int:
    """Where `STATE` keeps one of a batch's inputs. It has room for those that the form lacks."""
    slot = number
    if slot >= GAP and not gaps:
        slot += 1
    if slot >= ENTRY and not entering:
        slot += 2
    return slot


@lean
def _nudge(state: Record, moved: int) -> None:
    """Raise one predictor a little, and keep the inverse of each person's step."""
    floor = 1.0
    if moved == GAP:
        floor = 0.0  # a gap of 0 means that there is none
    elif moved <= ENTRY_OTHER:
        floor = 0.01
    for i in range(BLOCK):
        step = _NUDGE * (abs(state.predictors[moved, i]) + floor)
        state.predictors[moved, i] += step
        state.inverse_step[i] = 1.0 / step if step > 0 else 0.0


@lean
def _difference(state: Record, before: Record, slot: int, second: np.ndarray) -> None:
    for i in range(BLOCK):
        second[i] = (state.slopes[slot, i] - before.slopes[slot, i]) * state.inverse_step[i]


@lean
def _copy_memory(target: np.ndarray, source: np.ndarray) -> None:
    for i in range(len(target)):
        target[i] = source[i]


@pasted
def _integrate(address: int, delayed_entry: bool) -> int:
    """Fill a batch's results. Each block is done once, and again for each input that is varied.

    Second derivatives are differences of the exact slopes on unmoved nodes. A slope is a weighted
    mean of the complete-data score, so its derivative on the same nodes is Louis's (1982) identity:
    the mean complete-data Hessian plus the variance of that score.
    """
    batch = read(address, Batch)
    form, predictors, terms, varied = batch.form, batch.predictors, batch.terms, batch.varied
    size = STATE_SIZE if delayed_entry else SIZE_WITHOUT_ENTRY
    memory, saved = batch.scratch[:size], batch.scratch[STATE_SIZE : STATE_SIZE + size]
    clear(memory)
    state, before = record_in(memory, STATE), record_in(saved, STATE)
    for column in range(0, predictors.shape[1], BLOCK):
        row = batch.first + column
        copy(state.response, batch.response[row:])
        copy(state.event, batch.event[0, row:])
        for k in range(len(terms) - 1):
            slot = _slot(k, form.gaps, form.entering)
            if k < len(predictors):
                copy(state.predictors[slot], predictors[k, column:])
            else:
                fill(state.predictors[slot], batch.scalars[k - len(predictors)])

        for turn in range(1 + len(varied)):
            moved, shares = np.int64(EVERYTHING), batch.nodes.share
            if turn > 0:
                moved, shares = _slot(varied[turn - 1], form.gaps, form.entering), shares[:0]
                _nudge(state, moved)
            nodes = Nodes(batch.nodes.mode, batch.nodes.u, batch.nodes.weight, shares)
            person_terms(state, form.region, form.logit, form.gaps > 0, nodes, row, moved)
            if delayed_entry:
                divide_by_entry(state, form.region == POINT, nodes, moved)
            if turn > 0:
                for j in range(len(varied)):
                    slot = _slot(varied[j], form.gaps, form.entering)
                    second = batch.second[turn - 1, j, column:]
                    _difference(state, before, slot, second)
                _copy_memory(memory, saved)
            elif len(varied):
                _copy_memory(saved, memory)

        for k in range(len(terms) - 1):
            copy(terms[k, column:], state.slopes[_slot(k, form.gaps, form.entering)])
        copy(terms[-1, column:], state.value)
        if len(batch.extent):
            copy(batch.extent[0, column:], state.main.mode)
            for i in range(BLOCK):
                batch.extent[1, column + i] = state.main.high[i] - state.main.low[i]
    return FINISHED


def _without_entry(address: int) -> int:
    return _integrate(address, False)


def _with_entry(address: int) -> int:
    return _integrate(address, True)


without_entry = CFunction(_without_entry, SIGNATURE, allocates=False)
"""The code for most designs. It leaves out delayed entry, and so compiles sooner."""
with_entry = CFunction(_with_entry, SIGNATURE, allocates=False)


def second_derivatives(batch: Batch) -> np.ndarray:
    """The second derivatives that the compiled code found as it went."""
    return batch.second


def proposal(batch: Batch, family: Family) -> tuple[np.ndarray, np.ndarray]:
    """The mode and the spread of each row's integrand, as found when its nodes were placed."""
    mode, width = batch.extent
    return mode[None], _SPREAD_PER_WIDTH * width[None, None]
