"""Offer the compiled density to nutpie as C functions, which its threads call without the GIL."""

import math
from functools import cache
from typing import Any

import numpy as np
from numba import carray, types
from numba.extending import intrinsic

from bayes_coxiv.bayes.density import Frame, Target, log_posterior
from bayes_coxiv.likelihood.compiling import c_callback
from bayes_coxiv.likelihood.person import Variant
from bayes_coxiv.likelihood.rows import Rows

_RECOVERABLE = 4  # nutpie counts this as a divergence and carries on


def address_table(arrays: list[np.ndarray], variant: Variant) -> np.ndarray:
    """A row of address and shape for each array of `Rows`, `Target` and `Frame`; then the variant.

    The caller must keep the arrays alive.
    """
    table = np.zeros((len(arrays) + 1, 5), dtype=np.int64)
    for row, array in zip(table, arrays, strict=False):
        if not array.flags.c_contiguous:
            raise RuntimeError("The compiled density needs C-contiguous arrays.")
        row[: 1 + array.ndim] = array.ctypes.data, *array.shape
    table[-1, :3] = variant
    return table


@intrinsic
def _pointer(typing_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(types.voidptr))

    return types.voidptr(types.int64), generate


def _log_density(size: int, x: Any, gradient: Any, value: Any, data: Any) -> int:
    t = carray(data, (21, 5), np.int64)
    rows = Rows(
        carray(_pointer(t[0, 0]), (t[0, 1], t[0, 2]), np.float64),
        carray(_pointer(t[1, 0]), (t[1, 1], t[1, 2]), np.float64),
        carray(_pointer(t[2, 0]), (t[2, 1], t[2, 2]), np.float64),
        carray(_pointer(t[3, 0]), t[3, 1], np.float64),
        carray(_pointer(t[4, 0]), t[4, 1], np.float64),
        carray(_pointer(t[5, 0]), t[5, 1], np.float64),
        carray(_pointer(t[6, 0]), (t[6, 1], t[6, 2], t[6, 3], t[6, 4]), np.uint32),
        carray(_pointer(t[7, 0]), (t[7, 1], t[7, 2], t[7, 3], t[7, 4]), np.float64),
        carray(_pointer(t[8, 0]), t[8, 1], np.float64),
    )
    target = Target(
        carray(_pointer(t[9, 0]), (t[9, 1], t[9, 2]), np.float64),
        carray(_pointer(t[10, 0]), (t[10, 1], t[10, 2]), np.int64),
        carray(_pointer(t[11, 0]), t[11, 1], np.float64),
        carray(_pointer(t[12, 0]), t[12, 1], np.float64),
        carray(_pointer(t[13, 0]), t[13, 1], np.float64),
        carray(_pointer(t[14, 0]), t[14, 1], np.float64),
        carray(_pointer(t[15, 0]), t[15, 1], np.int64),
    )
    frame = Frame(
        carray(_pointer(t[16, 0]), t[16, 1], np.float64),
        carray(_pointer(t[17, 0]), (t[17, 1], t[17, 2]), np.float64),
        carray(_pointer(t[18, 0]), (t[18, 1], t[18, 2]), np.float64),
        carray(_pointer(t[19, 0]), t[19, 1], np.int64),
    )
    variant, slopes = Variant(t[20, 0], t[20, 1] != 0, t[20, 2] != 0), carray(gradient, t[16, 1])
    total = value[0] = log_posterior(rows, variant, target, frame, carray(x, t[16, 1]), slopes)
    for slope in slopes:
        total += slope
    return 0 if math.isfinite(total) else _RECOVERABLE


def _keep_draw(size: int, kept: int, x: Any, out: Any, data: Any) -> int:
    for k in range(size):
        out[k] = x[k]
    return 0


@cache
def callbacks() -> tuple[Any, Any]:
    """The log density with its gradient, and the function that stores a draw."""
    vector, size = types.CPointer(types.float64), types.uint64
    return (
        c_callback(types.int64(size, vector, vector, vector, types.voidptr), _log_density),
        c_callback(types.int64(size, size, vector, vector, types.voidptr), _keep_draw),
    )
