"""The compiled kernel as a PyTensor Op. Importing this module loads PyTensor."""

from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key

from bayes_coxiv.data.array_ops import Ops
from bayes_coxiv.likelihood import person
from bayes_coxiv.likelihood.compiling import compiled, source_digest
from bayes_coxiv.likelihood.kernel import QUADRATURE, Nodes
from bayes_coxiv.likelihood.person import PREDICTORS, Variant, person_terms
from bayes_coxiv.likelihood.workspace import BLOCK, record_in


def _log_ndtr(z: Any) -> Any:
    # Each branch sees only its own side, so that the other's overflow cannot reach the gradient.
    below, above = pt.switch(z < 0, z, -1.0), pt.switch(z < 0, 1.0, z)
    lower = pt.log(pt.erfcx(-below / np.sqrt(2)) / 2) - below**2 / 2
    return pt.switch(z < 0, lower, pt.log1p(-pt.erfc(above / np.sqrt(2)) / 2))


PYTENSOR = Ops(
    *(pt.exp, pt.expm1, pt.log, pt.switch, pt.clip, pt.arcsin, pt.softplus, _log_ndtr),
    lambda p: -np.sqrt(2) * pt.erfcinv(2 * p),
)


@compiled
def evaluate_people(inputs: np.ndarray, variant: Variant) -> np.ndarray:
    """Rows of predictors, response and event in; rows of slopes and the value out.

    atanh ρ, log σ and log τ are the same for everyone.
    """
    count, none = inputs.shape[1], np.empty((0, 0))
    outputs, memory = np.empty((PREDICTORS + 1, count)), np.zeros(person.STATE_SIZE)
    nodes = Nodes(np.int64(QUADRATURE), none, none, none)  # type: ignore[arg-type]
    for first in range(0, count, BLOCK):
        state = record_in(memory, person.STATE)
        for i in range(BLOCK):
            column = inputs[:, min(first + i, count - 1)]
            state.response[i], state.event[i] = column[PREDICTORS], column[PREDICTORS + 1]
            for k in range(PREDICTORS):
                state.predictors[k, i] = column[k]
        person_terms(state, variant, nodes, np.int64(0), np.int64(person.EVERYTHING))
        for i in range(min(BLOCK, count - first)):
            outputs[PREDICTORS, first + i] = state.value[i]
            for k in range(PREDICTORS):
                outputs[k, first + i] = state.slopes[k, i]
    return outputs


class PersonTerms(Op):
    """Each person's log-likelihood with U integrated out, and its slopes in the predictors."""

    __props__ = ("variant",)

    def __init__(self, variant: Any) -> None:
        self.variant = variant

    def make_node(self, predictors: Any, data: Any) -> Any:
        inputs = [pt.as_tensor_variable(x).astype("float64") for x in (predictors, data)]
        return Apply(self, inputs, [pt.dvector(), pt.dmatrix()])

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        stacked = np.ascontiguousarray(np.concatenate(inputs))
        result = evaluate_people(stacked, self.variant)
        outputs[0][0], outputs[1][0] = result[PREDICTORS].copy(), result[:PREDICTORS].copy()

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        data = grad_not_implemented(self, 1, inputs[1], "Treatment and event are data.")
        if not isinstance(cotangents[1].type, DisconnectedType):
            return [
                grad_not_implemented(self, 0, inputs[0], "There is no second derivative."),
                data,
            ]
        return [outputs[1] * cotangents[0][None, :], data]

    if not hasattr(Op, "pullback"):  # PyTensor 2's name for it
        L_op = pullback


@register_funcify_and_cache_key(PersonTerms)
def _for_numba(op: PersonTerms, **_: Any) -> tuple[Any, str]:
    region, logit, gaps, entry = op.variant

    @numba.njit
    def terms(predictors: np.ndarray, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        stacked = np.empty((PREDICTORS + 2, data.shape[1]))
        for k in range(PREDICTORS + 2):
            for i in range(data.shape[1]):
                stacked[k, i] = predictors[k, i] if k < PREDICTORS else data[k - PREDICTORS, i]
        variant = Variant(np.int64(region), np.bool_(logit), np.bool_(gaps), np.bool_(entry))  # type: ignore[arg-type]
        result = evaluate_people(stacked, variant)
        return result[PREDICTORS].copy(), result[:PREDICTORS].copy()

    return terms, f"bayes_coxiv_{source_digest()}_{region}_{logit}_{gaps}_{entry}"


def marginal_terms(variant: Variant, predictors: dict[int, Any], response: Any, event: Any) -> Any:
    """Each person's log-likelihood, apart from an event's own log hazard.

    `predictors` is keyed by the constants of `person`; one that is left out is 0.
    """
    zero = pt.zeros_like(pt.as_tensor_variable(event), dtype="float64")
    rows = [zero + predictors.get(k, 0.0) for k in range(PREDICTORS)]
    return PersonTerms(variant)(pt.stack(rows), pt.stack([zero + response, zero + event]))[0]
