"""The compiled density as a C function, which nutpie's threads and ours call without the GIL."""

import ctypes
import math
from typing import Any

import numpy as np
from numba import carray, types

from bayes_coxiv.compiling.addresses import AddressTable, as_annotated, read
from bayes_coxiv.compiling.decorators import CFunction
from bayes_coxiv.inference.posterior.density import (
    CompiledLikelihood,
    Frame,
    Target,
    compiled_prior,
    log_posterior,
)
from bayes_coxiv.inference.posterior.unbounded import UnboundedPrior
from bayes_coxiv.inference.priors.joint import JointPrior
from bayes_coxiv.likelihood.marginal import Likelihood
from bayes_coxiv.likelihood.sweep import sweep

_RECOVERABLE = 4  # nutpie counts this as a divergence and carries on
_NUMBERS = types.CPointer(types.float64)
_FROM_PYTHON = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_uint64, *[ctypes.c_void_p] * 4)


def _log_density(size: int, x: Any, gradient: Any, value: Any, table: int) -> int:
    slopes = carray(gradient, np.int64(size))
    value[0] = log_posterior(read(table, Target), carray(x, np.int64(size)), slopes)
    total = value[0]
    for slope in slopes:
        total += slope
    return 0 if math.isfinite(total) else _RECOVERABLE


def _keep_draw(size: int, kept: int, x: Any, out: Any, table: int) -> int:
    for k in range(size):
        out[k] = x[k]
    return 0


# The signatures are those that nutpie calls. The last argument is the address of a `Target`.
log_density = CFunction(
    _log_density,
    types.int64(types.uint64, _NUMBERS, _NUMBERS, _NUMBERS, types.int64),
    allocates=True,
)
keep_draw = CFunction(
    _keep_draw,
    types.int64(types.uint64, types.uint64, _NUMBERS, _NUMBERS, types.int64),
    allocates=False,
)


class CompiledDensity:
    """One model's `log_posterior`. Its `table` is valid for as long as this object lives."""

    def __init__(self, prior: JointPrior, likelihood: Likelihood, frame: Frame) -> None:
        self.size = prior.size
        self._likelihood = likelihood  # which owns the rows that the template points to
        core = np.zeros(likelihood.parameters.core.stop)
        self._template = AddressTable(
            likelihood.prepare_sweep(likelihood.chunks[0], core, np.empty(0))
        )
        grid = likelihood.grid
        compiled_likelihood = CompiledLikelihood(
            sweep.address, self._template.address, likelihood.linear, grid.width, grid.right_knot
        )
        packed = compiled_prior(prior, UnboundedPrior(prior).hierarchies)
        target = Target(packed, prior.tilt, frame, compiled_likelihood)
        self.table = AddressTable(as_annotated(target))
        self._call = _FROM_PYTHON(log_density.address)

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The log posterior density at x, up to a constant, and its gradient."""
        size = self.size
        numbers = np.empty(2 * size + 1)  # x, the gradient and the value
        numbers[:size] = x
        start = numbers.ctypes.data
        self._call(size, start, start + 8 * size, start + 16 * size, self.table.address)
        return float(numbers[-1]), numbers[size:-1]
