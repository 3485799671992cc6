"""The likelihood of some `Predictors` as a PyTensor Op. Importing this module loads PyTensor."""

import hashlib
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from llvmlite import binding
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key

from bayes_coxiv.compiling.addresses import FINISHED, AddressTable, caller_of
from bayes_coxiv.compiling.decorators import internal, source_digest
from bayes_coxiv.families.array_ops import Ops
from bayes_coxiv.likelihood.batch import QUADRATURE, Batch, Form, Nodes
from bayes_coxiv.likelihood.integrators import integrator_for
from bayes_coxiv.likelihood.workspace import BLOCK
from bayes_coxiv.model.predictors import Predictors


def _log_ndtr(z: Any) -> Any:
    # Each branch sees only its own side, so that the other's overflow cannot reach the gradient.
    below = pt.switch(z < 0, z, -1.0)
    above = pt.switch(z < 0, 1.0, z)
    lower = pt.log(pt.erfcx(-below / np.sqrt(2)) / 2) - below**2 / 2
    return pt.switch(z < 0, lower, pt.log1p(-pt.erfc(above / np.sqrt(2)) / 2))


def _ndtri(p: Any) -> Any:
    return -np.sqrt(2) * pt.erfcinv(2 * p)


def _sum_by(group: np.ndarray, values: Any, count: int) -> Any:
    return pt.inc_subtensor(pt.zeros(count)[group], values)


PYTENSOR = Ops(
    exp=pt.exp,
    expm1=pt.expm1,
    log=pt.log,
    where=pt.switch,
    clip=pt.clip,
    arcsin=pt.arcsin,
    softplus=pt.softplus,
    log_ndtr=_log_ndtr,
    ndtri=_ndtri,
    sum_by=_sum_by,
)


def log_likelihood(form: Form, predictors: Predictors, response: Any, event: Any) -> Any:
    """Each person's log density of their times and their response, with U integrated out.

    `event` is (causes, people).
    """
    zero = pt.zeros_like(pt.as_tensor_variable(response), dtype="float64")
    by_row = pt.stack([zero + predictor for predictor in predictors.by_row()])
    outcomes = pt.concatenate([(zero + response)[None], zero + event])
    integrated, _ = Integrate(form)(by_row, pt.stack(list(predictors.scalars)), outcomes)
    return predictors.event_log_hazard + integrated


class Integrate(Op):
    """An integrator. It gives each person's term, and its slopes in the predictors and scalars.

    It takes the predictors, the scalars, and the outcomes: the response, and each cause's events.
    """

    __props__ = ("form",)

    def __init__(self, form: Form) -> None:
        self.form = form

    def make_node(self, predictors: Any, scalars: Any, outcomes: Any) -> Any:
        given = (predictors, scalars, outcomes)
        inputs = [pt.as_tensor_variable(value).astype("float64") for value in given]
        return Apply(self, inputs, [pt.dvector(), pt.dmatrix()])

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        outputs[0][0], outputs[1][0] = integrate(self.form, *inputs)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        predictors, scalars, outcomes = inputs
        by_outcomes = grad_not_implemented(self, 2, outcomes, "Treatment and event are data.")
        if not isinstance(cotangents[1].type, DisconnectedType):
            reason = "There is no second derivative."
            by_predictors = grad_not_implemented(self, 0, predictors, reason)
            return [by_predictors, grad_not_implemented(self, 1, scalars, reason), by_outcomes]
        slopes = outputs[1] * cotangents[0][None, :]
        count = scalars.shape[0]
        return [slopes[:-count], slopes[-count:].sum(axis=1), by_outcomes]

    if not hasattr(Op, "pullback"):  # PyTensor 2's name for it
        L_op = pullback


def integrate(
    form: Form, predictors: np.ndarray, scalars: np.ndarray, outcomes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What `Integrate` gives, for NumPy arrays."""
    integrator = integrator_for(form)
    people = predictors.shape[1]
    padded = [
        np.ascontiguousarray(np.pad(matrix, ((0, 0), (0, -people % BLOCK)), mode="edge"))
        for matrix in (predictors, outcomes)
    ]
    batch = _batch_of(form, padded[0], scalars, padded[1], integrator.scratch)
    AddressTable(batch).pass_to(integrator.code.address)
    return batch.terms[-1, :people].copy(), batch.terms[:-1, :people].copy()


@internal
def _padded(matrix: np.ndarray) -> np.ndarray:
    """A copy with the last person repeated up to whole blocks. numba has no `np.pad`."""
    people = matrix.shape[1]
    padded = np.empty((len(matrix), people + -people % BLOCK))
    for k in range(len(matrix)):
        for i in range(padded.shape[1]):
            padded[k, i] = matrix[k, min(i, people - 1)]
    return padded


def _batch_of(
    form: Form, predictors: np.ndarray, scalars: np.ndarray, outcomes: np.ndarray, scratch: int
) -> Batch:
    """The batch for some whole blocks of people. numba compiles this too."""
    rows = predictors.shape[1]
    nothing = np.empty((0, 0))
    return Batch(
        form=form,
        first=0,
        response=outcomes[0],
        event=outcomes[1:],
        nodes=Nodes(QUADRATURE, nothing, nothing, nothing),
        predictors=predictors,
        scalars=scalars.copy(),
        terms=np.empty((len(predictors) + len(scalars) + 1, rows)),
        varied=np.empty(0, dtype=np.int64),
        second=np.empty((0, 0, 0)),
        extent=nothing,
        scratch=np.empty(scratch),
    )


_compiled_batch = internal(_batch_of)


@register_funcify_and_cache_key(Integrate)
def _for_numba(op: Integrate, **_: Any) -> tuple[Any, str]:
    """PyTensor caches this code, so it calls the integrator by a name and not by an address."""
    form = op.form
    key = f"bayes_coxiv_{source_digest()}_{hashlib.sha256(repr(form).encode()).hexdigest()[:16]}"
    binding.add_symbol(key, integrator_for(form).code.address)
    scratch = integrator_for(form).scratch
    call_integrator = caller_of(key)

    @numba.njit
    def terms(predictors: Any, scalars: Any, outcomes: Any) -> tuple[np.ndarray, np.ndarray]:
        batch = _compiled_batch(form, _padded(predictors), scalars, _padded(outcomes), scratch)
        if call_integrator(batch) != FINISHED:
            raise MemoryError("The compiled likelihood could not allocate its working arrays.")
        people = predictors.shape[1]
        return batch.terms[-1, :people].copy(), batch.terms[:-1, :people].copy()

    return terms, key
