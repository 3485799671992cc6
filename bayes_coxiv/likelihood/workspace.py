"""The scratch record of the compiled kernel: named rows, each with one value per person.

People are taken in blocks, and every inner loop runs over one block. A record's rows lie at
constant offsets, so LLVM can see that they do not overlap and vectorises those loops.
"""

from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from bayes_coxiv.compiling.decorators import inlined, lean

BLOCK = 64
Record = Any


def rows(names: str) -> list[Any]:
    """The fields of a record, with one value for each person of a block."""
    return [(name, np.float64, BLOCK) for name in names.split()]


WORK = np.dtype(
    # The integral's arguments, with the treatment's sign folded into index and rho.
    rows("hazard gap event index rho sigma")
    # Its logarithm, and the derivatives of that.
    + rows("value d_hazard d_gap d_index d_rho d_sigma")
    # Where its nodes lie. peak is near the largest log of the integrand, and count is one number.
    + rows("low high mode step peak count")
    # One node: u, e^{σu} and the weight; the integrand as exp(exponent) × factor; its slopes.
    + rows("node frailty weight exponent factor slope gap_slope")
    # 1 / √(1 − ρ²), e^{σ step}, the node's share of the sum, and a spare row.
    + rows("sharpness growth share spare")
)


@intrinsic
def record_in(typing_context: Any, memory: Any, kind: Any) -> Any:
    """`memory.view(kind)[0]`, which is far slower to compile.

    The record does not keep `memory` alive, so that must belong to a caller.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(memory)(context, builder, arguments[0])
        return builder.bitcast(array.data, context.get_value_type(kind.dtype))

    return kind.dtype(memory, kind), generate


@lean
def clear(values: np.ndarray) -> None:
    """Set an array of any length to 0."""
    for i in range(len(values)):
        values[i] = 0.0


@inlined
def fill(row: np.ndarray, value: float) -> None:
    """Set a row to one value."""
    for i in range(BLOCK):
        row[i] = value


@intrinsic
def copy(typing_context: Any, target: Any, source: Any) -> Any:
    """Copy one block's values. A loop would be unrolled into 64 moves, in case the two overlap."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(signature.args, arguments, strict=True)
        to, out_of = (context.make_array(kind)(context, builder, row).data for kind, row in pairs)
        cgutils.raw_memmove(builder, to, out_of, context.get_constant(types.intp, BLOCK), 8)
        return context.get_dummy_value()

    rows_of_floats = all(a.dtype == types.float64 and a.layout == "C" for a in (target, source))
    return (types.none(target, source), generate) if rows_of_floats else None
