"""Run a PyMC model's graph at a trace's draws, to find the parameters that its likelihood saw."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pytensor

from bayes_coxiv._errors import InputError
from bayes_coxiv.design.added import with_offset_columns
from bayes_coxiv.design.design import Design
from bayes_coxiv.inference.priors.joint import JointPrior
from bayes_coxiv.inference.pymc.basis import TOLERANCE, Basis
from bayes_coxiv.inference.pymc.offsets import IN_PYTHON
from bayes_coxiv.inference.pymc.outcome import SymbolicOutcome, with_coefficients
from bayes_coxiv.inference.pymc.table import merged_again
from bayes_coxiv.inference.pymc.trace import PASS_THE_MODEL, Trace
from bayes_coxiv.inference.trace import named
from bayes_coxiv.likelihood.marginal import Likelihood
from bayes_coxiv.model.parameters import Parameters

_CELLS_AT_ONCE = 1_000_000
_MOST_AT_ONCE = 32
_CHECKED_DRAWS = 3


class Evaluated(NamedTuple):
    """A design whose columns span any offsets, and each draw's natural vector for that design."""

    design: Design
    natural: np.ndarray

    @property
    def own_positions(self) -> np.ndarray:
        """The positions in a natural vector of all but the coefficients of those columns."""
        parameters = Parameters(self.design.layout)
        own = np.ones(parameters.size, dtype=bool)
        for span in (parameters.treatment_offsets, *(cause.offsets for cause in parameters.causes)):
            own[span] = False
        return np.flatnonzero(own)

    @property
    def own(self) -> np.ndarray:
        """Each draw's natural vector for the design without offsets."""
        return self.natural[:, self.own_positions]


def evaluate(model: Any, outcome: SymbolicOutcome, free: list[np.ndarray]) -> Evaluated:
    """Read the outcome's inputs at each draw of the free variables, a few draws at a time."""
    inputs = _inputs(model, outcome)
    inputs.pop("u", None)
    at_draw = _function(model.free_RVs, list(inputs.values()))
    people = outcome.design.people
    lengths = {"hazard": len(people.by_spell()), "treatment": len(people)}
    bases = {name: Basis(f"{name}_offset", lengths[name]) for name in lengths if name in inputs}
    step = int(np.clip(_CELLS_AT_ONCE // lengths["hazard"], 1, _MOST_AT_ONCE))
    count = len(free[0])
    natural = np.empty((count, outcome.prior.parameters.size))
    for start in range(0, count, step):
        draws = range(start, min(start + step, count))
        with np.errstate(all="ignore"):
            results = [at_draw(*(values[k, ...] for values in free)) for k in draws]
        by_name = dict(zip(inputs, zip(*results, strict=True), strict=True))
        natural[draws] = by_name["natural"]
        for name, basis in bases.items():
            basis.add(np.vstack(by_name[name]))
    _check_range(outcome.prior.parameters, natural)
    if not bases:
        return Evaluated(outcome.design, natural)
    return _with_offsets(outcome, natural, bases)


def _inputs(model: Any, outcome: SymbolicOutcome) -> dict[str, Any]:
    node = model["outcome"].owner
    return outcome.by_name(node.op.dist_params(node))


def _function(inputs: list[Any], outputs: list[Any]) -> Any:
    return pytensor.function(inputs, outputs, mode=IN_PYTHON, on_unused_input="ignore")


def _check_range(parameters: Parameters, natural: np.ndarray) -> None:
    with np.errstate(all="ignore"):
        finite = np.isfinite(parameters.from_natural(natural)).all()
    if not finite:
        raise InputError(
            "At some of these draws a parameter is infinite or out of its range. rho must lie "
            f"strictly between -1 and 1, and sigma and tau above 0. {PASS_THE_MODEL}"
        )


def _with_offsets(
    outcome: SymbolicOutcome, natural: np.ndarray, bases: dict[str, Basis]
) -> Evaluated:
    """Put the bases' columns into the design, and their coefficients into the natural vectors."""
    hazard = treatment = np.empty((0, 0))
    coefficients = []
    changes = np.zeros(len(outcome.design.people.by_spell()), dtype=bool)
    if "hazard" in bases:
        by_cause, hazard = bases["hazard"].factors()
        coefficients.append(by_cause.reshape(len(natural), -1))
        steps = np.abs(hazard - np.roll(hazard, 1, axis=1))
        changes = np.abs(by_cause).max(axis=0) @ steps > TOLERANCE
    if "treatment" in bases:
        own, treatment = bases["treatment"].factors()
        coefficients.append(own)
    design, kept = merged_again(outcome.design, changes)
    if len(hazard):
        hazard = np.ascontiguousarray(hazard[:, kept])
    design = with_offset_columns(design, hazard, treatment)
    return Evaluated(design, with_coefficients(outcome.prior.parameters, natural, coefficients))


def verify(
    model: Any, outcome: SymbolicOutcome, trace: Trace, free: list[np.ndarray], evaluated: Evaluated
) -> None:
    """Check at a few draws that the trace is this model's, and that its likelihood is ours."""
    _check_named(trace, outcome.prior, evaluated.own)
    chosen = np.linspace(0, len(evaluated.natural) - 1, _CHECKED_DRAWS).astype(int)
    transformed = []
    for variable in model.free_RVs:
        transform = model.rvs_to_transforms[variable]
        if transform is None:
            transformed.append(variable.copy())
        else:
            transformed.append(transform.forward(variable, *variable.owner.inputs))
    to_values = _function(model.free_RVs, transformed)
    values = [model.rvs_to_values[variable] for variable in model.free_RVs]
    densities = model.compile_fn(
        [model.logp(), model.logp([model["outcome"]])],
        inputs=values,
        point_fn=False,
        on_unused_input="ignore",
        mode=IN_PYTHON,
    )
    with np.errstate(all="ignore"):
        found = [densities(*to_values(*(draws[k, ...] for draws in free))) for k in chosen]
    joint, of_outcome = np.array(found, dtype=float).T
    recorded = trace.log_density
    if recorded is not None and not _close(recorded.ravel()[chosen], joint).any():
        raise InputError(
            f"These draws are not from this model: the sampler found a log density of "
            f"{recorded.flat[0]:,.3f} at the first, and the model gives {joint[0]:,.3f}. Its data, "
            f"priors, added terms or anchoring must differ. {PASS_THE_MODEL}"
        )
    if "u" in outcome.inputs:  # ours has U integrated out, so compare it with the same
        of_outcome = _marginal(model, outcome, free, chosen)
    likelihood = Likelihood(evaluated.design)
    ours = likelihood.values(likelihood.parameters.from_natural(evaluated.natural[chosen]))
    if not _close(ours, of_outcome).all():
        raise InputError(
            f"The PyMC model's log-likelihood ({of_outcome[0]:,.3f}) is not that of this CoxIV's "
            f"data ({ours[0]:,.3f}). If you gave it other outcomes with pm.observe, make a new "
            "CoxIV of those, and sample its to_pymc()."
        )


def _check_named(trace: Trace, prior: JointPrior, natural: np.ndarray) -> None:
    """Refuse draws whose values in the data's units are not those that the model gives them."""
    for name, (_, at) in named(prior).items():
        if name not in trace.posterior:
            continue
        stored = trace.posterior[name].values.reshape(len(natural), -1)
        found = natural[:, at.ravel()]
        if stored.shape != found.shape or not agree(stored, found).all():
            raise InputError(
                f"The draws of {name!r} are not those that this model computes from the free "
                f"variables, so they come from other data or priors. {PASS_THE_MODEL}"
            )


def agree(draws: np.ndarray, others: np.ndarray) -> np.ndarray:
    """For each column, whether two sets of its draws are the same but for rounding."""
    return np.abs(draws - others).max(axis=0) <= 1e-6 * np.abs(others).max(axis=0)


def _marginal(
    model: Any, outcome: SymbolicOutcome, free: list[np.ndarray], chosen: np.ndarray
) -> Any:
    """A latent model's log-likelihood at some draws, with U integrated out."""
    inputs = _inputs(model, outcome)
    del inputs["u"]
    marginal = replace(outcome, inputs=tuple(inputs))
    terms = marginal.log_density(model.rvs_to_values[model["outcome"]], *inputs.values())
    at_draw = _function(model.free_RVs, [terms.sum()])
    return np.ravel([at_draw(*(draws[k, ...] for draws in free)) for k in chosen])


def _close(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.isclose(one, other, rtol=1e-7, atol=1e-3)
