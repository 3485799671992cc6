"""Survival given V, with a cause's own part of U integrated out, as a table in one number.

Given V, U is normal with variance q = σ²(1 − ρ²). With x the log cumulative hazard at its mean,

    g(x) = log E exp(−e^{x + √q ε}).

An event shifts x by q, and the slope in q is (g″ + g′²) / 2, so that this one function serves all.
The table holds polynomials: g′ is Hermite's quintic through exact moments, and g its integral.
"""

import math

import numpy as np

from bayes_coxiv.compiling.decorators import inlined, internal, lean
from bayes_coxiv.compiling.vector_math import exp, log

_POINTS = 128
_SCALES = _POINTS
"""The row that holds the first x, and the inverse of the step."""


@lean
def _slopes(x: float, variance: float) -> tuple[float, float, float]:
    """g′, g″ and g‴, from the cumulants of the hazard among survivors."""
    spread, rough = math.sqrt(variance), log(1.0 + variance * exp(x))
    shift = rough * (1.0 - log(1.0 + rough) / (2.0 + rough))  # near Lambert's W
    risk, mode = exp(x - shift), -shift / spread
    step = 1.0 / math.sqrt(1.1 + variance * (4.5 + 1.2 * risk))
    total, first, second, third = 1.0, 0.0, 0.0, 0.0
    for stride in (step, -step):
        growth, ratio, t = exp(spread * stride), 1.0, 0.0
        for _ in range(500):
            t = t + stride
            ratio = ratio * growth
            rise = risk * (ratio - 1.0)
            weight = exp(-t * (mode + 0.5 * t) - rise)
            total = total + weight
            first = first + weight * rise
            second = second + weight * rise**2
            third = third + weight * rise**3
            if not weight * (1.0 + ratio) * (1.0 + abs(rise)) ** 2 > 1e-8:
                break
    first, second, third = first / total, second / total, third / total
    mean, scatter = risk + first, second - first**2
    return -mean, scatter - mean, 3 * scatter - mean - (third - first * (3 * second - 2 * first**2))


@lean
def _fill(table: np.ndarray, variance: float) -> None:
    low = -14.0 - 1.5 * variance
    step = (8.0 + 3.0 * variance - low) / (_POINTS - 1)
    table[_SCALES, 0], table[_SCALES, 1] = low, 1.0 / step
    slope, bend, twist = _slopes(low, variance)
    value = slope
    for j in range(_POINTS):
        row = table[j]
        a0 = slope * step
        a1 = bend * step**2
        a2 = twist * step**3 / 2
        row[0] = value
        row[1] = a0
        row[2] = a1 / 2
        if j + 1 < _POINTS:  # past the last point a parabola goes on
            slope, bend, twist = _slopes(low + (j + 1) * step, variance)
            miss = slope * step - a0 - a1 - a2
            first = bend * step**2 - a1 - 2 * a2
            second = twist * step**3 - 2 * a2
            row[3] = a2 / 3
            row[4] = (10 * miss - 4 * first + second / 2) / 4
            row[5] = (7 * first - 15 * miss - second) / 5
            row[6] = miss - first / 2 + second / 12
            value += row[1] + row[2] + row[3] + row[4] + row[5] + row[6]


@internal
def make_tables(variances: np.ndarray) -> np.ndarray:
    """One table of g for each cause's variance q."""
    tables = np.zeros((len(variances), _POINTS + 1, 8))
    for k in range(len(variances)):
        _fill(tables[k], variances[k] + 1e-14)
    return tables


@inlined
def look_up(tables: np.ndarray, k: int, x: float) -> tuple[float, float, float]:
    """g, g′ and g″ for one cause."""
    low, inverse = tables[k, _SCALES, 0], tables[k, _SCALES, 1]
    t = (x - low) * inverse
    if t < 0:
        value = tables[k, 0, 0] * exp(x - low)
        return value, value, value
    j = np.uint64(t) if t < _POINTS - 1 else np.uint64(_POINTS - 1)
    t -= j
    value, slope, bend = tables[k, j, 6] * t + tables[k, j, 5], tables[k, j, 6], 0.0
    for power in range(4, -1, -1):
        value, slope, bend = value * t + tables[k, j, power], slope * t + value, bend * t + slope
    return value, slope * inverse, 2 * bend * inverse**2
