"""The scratch array of the compiled kernel: named rows, each with one value per person.

People are taken in blocks, and every inner loop runs over one block. With rows at constant
offsets in one flat array, LLVM can see that they do not overlap and vectorises those loops.
"""

import numpy as np

from bayes_coxiv.likelihood.compiling import typed

BLOCK = 64
_ROWS = 30
WORK_SIZE = _ROWS * BLOCK

(
    # The integral's arguments, with the treatment's sign folded into INDEX and RHO.
    HAZARD, GAP, EVENT, INDEX, RHO, SIGMA,
    # Its logarithm, and the derivatives of that.
    VALUE, D_HAZARD, D_GAP, D_INDEX, D_RHO, D_SIGMA,
    # Where its nodes lie. PEAK is near the largest log of the integrand, and COUNT is one number.
    LOW, HIGH, MODE, STEP, PEAK, COUNT,
    # One node: u, e^{σu} and the weight; the integrand as exp(EXPONENT) * FACTOR; its slopes.
    NODE, FRAILTY, WEIGHT, EXPONENT, FACTOR, SLOPE, GAP_SLOPE,
    # 1 / √(1 − ρ²), e^{σ step}, the node's share of the sum, and two spare rows.
    SHARPNESS, GROWTH, SHARE, SPARE, SPARE_TOO,
) = range(0, WORK_SIZE, BLOCK)  # fmt: skip


@typed("void(f8[::1], i8, i8, f8)")
def fill(work: np.ndarray, start: int, rows: int, value: float) -> None:
    """Set whole rows to one value."""
    part = work[start:]
    for i in range(rows * BLOCK):
        part[i] = value


@typed("void(f8[::1], f8[::1], i8)")
def copy(target: np.ndarray, source: np.ndarray, count: int) -> None:
    """Copy the first `count` values, without the overlap checks of a slice assignment."""
    for i in range(count):
        target[i] = source[i]
