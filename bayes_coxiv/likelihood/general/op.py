"""The general kernel as a PyTensor Op. Importing this module loads PyTensor."""

import hashlib
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key

from bayes_coxiv.hazard.parameters import Parameters
from bayes_coxiv.likelihood.compiling import compiled, source_digest
from bayes_coxiv.likelihood.general import rows as field
from bayes_coxiv.likelihood.general.person import people_terms
from bayes_coxiv.likelihood.general.rows import Segments
from bayes_coxiv.likelihood.general.work import Form
from bayes_coxiv.likelihood.kernel import QUADRATURE, Nodes
from bayes_coxiv.likelihood.op import PersonTerms
from bayes_coxiv.likelihood.workspace import BLOCK


@compiled
def _evaluate(form: Form, inputs: np.ndarray, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows of predictors and scalars, and rows of the response and the events."""
    count, none = len(inputs) - 1 - 2 * form.causes - max(form.levels - 2, 0), np.empty((0, 0))
    nodes = Nodes(np.int64(QUADRATURE), none, none, none)  # type: ignore[arg-type]
    people = inputs.shape[1]
    blocks = -(-people // BLOCK)
    given, padded = np.empty((blocks, count, BLOCK)), np.empty((len(data), blocks * BLOCK))
    for i in range(blocks * BLOCK):
        for k in range(count):
            given[i // BLOCK, k, i % BLOCK] = inputs[k, min(i, people - 1)]
        for k in range(len(data)):
            padded[k, i] = data[k, min(i, people - 1)]
    scalars = inputs[count:, 0].copy()
    terms = people_terms(form, given, scalars, padded[0], padded[1:], nodes, np.int64(0))
    results = np.empty((len(inputs) + 1, people))
    for k in range(len(results)):
        for i in range(people):
            results[k, i] = terms[i // BLOCK, k, i % BLOCK]
    return results[-1].copy(), results[:-1].copy()


class SegmentTerms(PersonTerms):
    """`PersonTerms` for a `Form`."""

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        outputs[0][0], outputs[1][0] = _evaluate(
            self.variant, *(np.array(x, order="C") for x in inputs)
        )


@register_funcify_and_cache_key(SegmentTerms)
def _for_numba(op: SegmentTerms, **_: Any) -> tuple[Any, str]:
    form = op.variant

    @numba.njit
    def terms(inputs: np.ndarray, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _evaluate(form, inputs.copy(), data.copy())

    return terms, f"bayes_coxiv_{source_digest()}_{hashlib.sha256(repr(form).encode()).hexdigest()}"


def predictors_of(
    rows: Segments, form: Form, where: Parameters, theta: Any, cumulative: Any
) -> list[Any]:
    """The twin in PyTensor of what `sweep_segments` does before the kernel."""
    count, predictors = len(rows.weight), []
    risk = [pt.dot(rows.covariates.T.copy(), theta[c.covariates]) for c in where.causes]
    modified = [pt.dot(rows.modifiers.T.copy(), theta[c.modifiers]) for c in where.causes]
    for k, (first, *_, last) in zip(rows.cause, rows.bounds, strict=True):
        links, sizes = rows.links[:, first:last].astype(np.int64), rows.sizes[:, first:last]
        begun, ended = (
            (1 - sizes[share]) * cumulative[links[knot]]
            + sizes[share] * cumulative[links[knot] + 1]
            for knot, share in ((field.FROM, field.FROM_SHARE), (field.TO, field.TO_SHARE))
        )
        linear = theta[where.causes[k].beta.start + links[field.TERM]] * sizes[field.DOSE]
        linear += risk[k][links[field.SPELL]]
        linear += modified[k][links[field.SPELL]] * sizes[field.MODIFIED]
        hazard = pt.exp(linear) * (ended - begun)
        predictors.append(pt.inc_subtensor(pt.zeros(count)[links[field.ROW]], hazard))
    for k, period in np.ndindex(0 if form.levels else form.entering, form.parts):
        predictors.append(theta[where.causes[k].beta.start + period] + modified[k][rows.opening])
    return [*predictors, pt.dot(rows.first_stage.T.copy(), theta[where.alpha]) + rows.offset]


def segment_terms(rows: Segments, form: Form, predictors: list[Any], scalars: list[Any]) -> Any:
    """Each person's log-likelihood, apart from their events' own log hazards."""
    inputs = pt.stack([*predictors, *(np.zeros(len(rows.weight)) + value for value in scalars)])
    return SegmentTerms(form)(inputs, np.vstack([rows.response, rows.event]))[0]
