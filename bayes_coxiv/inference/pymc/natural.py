"""From the free variables to the named ones in the data's units, and from those to θ.

The likelihood reads only the named variables, and none of them reads another. So `pm.do` on one
changes that parameter, and leaves the rest as they were.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_coxiv.inference.priors.joint import JointPrior, Variable
from bayes_coxiv.inference.trace import named
from bayes_coxiv.model.parameters import Parameters


def add_named(prior: JointPrior, free: dict[str, Any]) -> Any:
    """Add the named variables to the model that is open, and return the natural vector."""
    parameters = prior.parameters
    fixed = prior.spec.fixed(parameters)
    scalars = {}
    for position, block in parameters.scalars.items():
        if position in fixed:
            value = fixed[position] if block.used else np.exp(block.offset)
            scalars[position] = pt.constant(value, dtype="float64")
        else:
            scalars[position] = free[block.key]
    positions: list[int] = []
    parts = []
    for name, (dimensions, at) in named(prior).items():
        if at.flat[0] in scalars:
            values = pt.stack([scalars.pop(position) for position in at])
        else:
            values = _coefficients(prior, free, at.ravel()).reshape(at.shape)
        parts.append(pm.Deterministic(name, values, dims=dimensions).flatten())
        positions.extend(at.ravel())
    parts += [value[None] for value in scalars.values()]
    positions.extend(scalars)
    return pt.concatenate(parts)[np.argsort(positions)]


def _coefficients(prior: JointPrior, free: dict[str, Any], at: np.ndarray) -> Any:
    """Some entries of the natural vector that have no link, from the variables that move them."""
    matrix, offset = _to_units(prior.parameters)
    needed = matrix[at].any(axis=0)
    values = []
    for variable in prior.variables:
        if _moves(prior, variable)[needed].any():
            values.append(pt.atleast_1d(free[variable.name]))
        else:  # any value that it can have will do, and keeps it out of the graph
            values.append(pt.constant(np.full(variable.span.stop - variable.span.start, 0.5)))
    theta = prior.theta_of(values, pt)
    return pt.dot(matrix[np.ix_(at, needed)], theta[np.flatnonzero(needed)]) + offset[at]


def _moves(prior: JointPrior, variable: Variable) -> np.ndarray:
    """Which entries of θ depend on a free variable, by itself or through a hierarchy."""
    moved = prior.matrix[:, variable.span].any(axis=1)
    for other in prior.variables:
        if other.hierarchy is not None and variable.name in other.hierarchy:
            moved |= prior.matrix[:, other.span].any(axis=1)
    return moved


def _to_units(parameters: Parameters) -> tuple[np.ndarray, np.ndarray]:
    """The matrix and the offset that take θ to the natural vector, before tanh and exp."""
    core = parameters.core
    matrix = np.eye(parameters.size)
    offset = np.zeros(parameters.size)
    matrix[core, core], offset[core] = parameters.units
    matrix[parameters.baseline, core] = -parameters.reference_hazard[parameters.reference]
    return matrix, offset


def theta_from(parameters: Parameters, natural: Any) -> Any:
    """`Parameters.from_natural`, in PyTensor."""
    matrix, offset = parameters.units
    scale = np.diag(matrix)
    first, last = min(parameters.scalars), max(parameters.scalars)
    linked = [block.link(natural[k], pt)[None] for k, block in parameters.scalars.items()]
    core = pt.concatenate([natural[:first], *linked, natural[last + 1 : parameters.core.stop]])
    core = (core - offset) / scale
    # Only the coefficients are mixed, so that a σ of 0 spreads no NaN.
    mixed = slice(first)
    unmix = np.linalg.inv(matrix[mixed, mixed] / scale[mixed, None])
    coefficients = pt.dot(unmix, core[mixed])
    shift = pt.dot(parameters.reference_hazard[parameters.reference][:, mixed], coefficients)
    return pt.concatenate([coefficients, core[first:], natural[parameters.baseline] + shift])
