"""`person_terms` as code of its own, so that it and the sweep can be compiled side by side."""

from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic

from bayes_coxiv.likelihood.addresses import address_of, call_at
from bayes_coxiv.likelihood.ahead import Ahead
from bayes_coxiv.likelihood.compiling import addressed, internal
from bayes_coxiv.likelihood.kernel import BY_QUADRATURE, Nodes
from bayes_coxiv.likelihood.person import (
    ENTRY_OTHER,
    GAP,
    SIZE_WITHOUT_ENTRY,
    STATE,
    STATE_SIZE,
    FromTheStart,
    Variant,
    person_terms,
)
from bayes_coxiv.likelihood.workspace import BLOCK, record_in

_terms = addressed(person_terms.py_func)


def _kinds(variant: type[Variant]) -> list[Any]:
    form = numba.typeof(variant(0, False, False, False))
    return [numba.from_dtype(STATE), form, numba.typeof(BY_QUADRATURE), types.int64, types.int64]


@Ahead
def terms_address(entry: bool) -> int:
    """Where the code lies, for a design with delayed entry or without."""
    return address_of(_terms, _kinds(Variant if entry else FromTheStart))


@intrinsic
def terms_at(
    typing_context: Any, address: Any, state: Any, variant: Any, nodes: Any, first: Any, moved: Any
) -> Any:
    """Call `person_terms`."""
    kinds = _kinds(Variant)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return call_at(context, builder, arguments[0], types.none, kinds, arguments[1:])

    return types.none(types.int64, *kinds), generate


@internal
def second_derivatives(
    terms: int,
    memory: np.ndarray,
    variant: Variant,
    nodes: Nodes,
    first: int,
    varied: np.ndarray,
    curvature: np.ndarray,
    column: int,
) -> None:
    """Difference the exact slopes on unmoved nodes, after `person_terms` on the state in `memory`.

    A slope is a weighted mean of the complete-data score, so its derivative on the same nodes is
    Louis's identity: the mean complete-data Hessian plus the variance of that score.
    """
    saved, step = memory.copy(), np.empty(BLOCK)
    state, before = record_in(memory, STATE), record_in(saved, STATE)
    for k, moved in enumerate(varied):
        predictor = state.predictors[moved]
        floor = 0.0 if moved == GAP else 0.01 if moved <= ENTRY_OTHER else 1.0
        for i in range(BLOCK):
            step[i] = 2.0**-23 * (abs(predictor[i]) + floor)
            predictor[i] += step[i]
            step[i] = 1.0 / step[i] if step[i] > 0 else 0.0
        terms_at(terms, state, variant, nodes, first, moved)
        for j, other in enumerate(varied):
            target = curvature[k, j, column:]
            for i in range(BLOCK):
                target[i] = (state.slopes[other, i] - before.slopes[other, i]) * step[i]
        for i in range(STATE_SIZE if variant.entry else SIZE_WITHOUT_ENTRY):
            memory[i] = saved[i]
