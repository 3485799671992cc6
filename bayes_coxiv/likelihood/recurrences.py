"""Running sums and a tridiagonal solve over the baseline, for many columns at once.

Breslow's baseline has a row for each event time. NumPy and LAPACK would run down one column after
another, reading such a matrix from memory once per column.
"""

import numpy as np

from bayes_coxiv.compiling.decorators import compiled, inlined


@compiled
def sum_later_knots(by_knot: np.ndarray, right_knot: np.ndarray, sums: np.ndarray) -> None:
    """Fill `sums` with, for each interval, the sum over its stratum's knots from its right one."""
    for j in range(len(sums) - 1, -1, -1):
        row, own = sums[j], by_knot[right_knot[j]]
        for k in range(len(row)):
            row[k] = own[k]
        if j + 1 < len(sums) and right_knot[j + 1] == right_knot[j] + 1:
            later = sums[j + 1]
            for k in range(len(row)):
                row[k] += later[k]


@compiled
def solve_in_jumps(
    pivots: np.ndarray, below: np.ndarray, joined: np.ndarray, inverse: np.ndarray, rows: np.ndarray
) -> None:
    """Replace `rows` by M⁻¹ D (L P L')⁻¹ D' M⁻¹ `rows`.

    L P L' is a tridiagonal matrix as LAPACK factors it, M⁻¹ is `inverse`, and D takes differences
    of the neighbours that are `joined`, which are those in one stratum.
    """
    count, width = rows.shape
    for j in range(count):
        row = rows[j]
        for k in range(width):
            row[k] *= inverse[j]
        if j + 1 < count:
            _subtract(row, rows[j + 1], joined[j] * inverse[j + 1])
        if j:
            _subtract(row, rows[j - 1], below[j - 1])
    for j in range(count - 1, -1, -1):
        row = rows[j]
        for k in range(width):
            row[k] /= pivots[j]
        if j + 1 < count:
            after = rows[j + 1]
            _subtract(row, after, below[j])
            for k in range(width):
                after[k] = (after[k] - joined[j] * row[k]) * inverse[j + 1]
    for k in range(width):
        rows[0, k] *= inverse[0]


@inlined
def _subtract(row: np.ndarray, other: np.ndarray, times: float) -> None:
    for k in range(len(row)):
        row[k] -= times * other[k]
