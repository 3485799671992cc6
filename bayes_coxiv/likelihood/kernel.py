"""The compiled twin of `integrand`: its sum over nodes, with all first derivatives, in one pass.

At a node the integrand is held as exp(EXPONENT) × FACTOR, so that nothing underflows far in a
tail. With z = (a + ρu) / √(1 − ρ²), SLOPE is the same with FACTOR's derivative in z.
"""

from typing import NamedTuple

import numpy as np

from bayes_coxiv.likelihood import workspace as at
from bayes_coxiv.likelihood.compiling import inlined, internal
from bayes_coxiv.likelihood.vector_math import (
    LOG_ROOT_TWO_PI,
    NORMAL_PEAK,
    exp,
    log,
    one_minus_exp,
    scaled_tail,
)
from bayes_coxiv.likelihood.workspace import BLOCK, copy, fill

QUADRATURE, DRAWS, EXPECTED = range(3)


class Nodes(NamedTuple):
    """Where to evaluate the integrand f, and how to sum it. Arrays are (draws, rows).

    QUADRATURE: log ∫ f(u) du on nodes of the kernel's choosing.
    DRAWS: log Σ exp(weight) f(u). Each term, up to a factor per row, is written to `share`.
    EXPECTED: Σ weight log f(u), the expected complete-data log-likelihood.
    """

    mode: int
    u: np.ndarray
    weight: np.ndarray
    share: np.ndarray


BY_QUADRATURE = Nodes(QUADRATURE, np.empty((0, 0)), np.empty((0, 0)), np.empty((0, 0)))


@inlined
def _z(work: np.ndarray, i: int, u: float) -> float:
    return (work[at.INDEX + i] + work[at.RHO + i] * u) * work[at.SHARPNESS + i]


@inlined
def _normal_cdf(z: float, bell: float) -> tuple[float, float, float]:
    """Φ(z) as its exponent, factor and slope, given bell = exp(−z²/2)."""
    tail = scaled_tail(abs(z))
    return (
        -0.5 * z * z if z < 0 else 0.0,
        tail if z < 0 else 1.0 - bell * tail,
        NORMAL_PEAK if z < 0 else NORMAL_PEAK * bell,
    )


@inlined
def _survival_exponent(work: np.ndarray, i: int, u: float, frailty: float) -> float:
    """−u²/2 + δσu − H e^{σu}."""
    return (work[at.EVENT + i] * work[at.SIGMA + i] - 0.5 * u) * u - work[at.HAZARD + i] * frailty


@inlined
def _add(work: np.ndarray, i: int, u: float, frailty: float, value: float, slope: float) -> None:
    """Add one node's derivatives to the running sums."""
    work[at.D_HAZARD + i] -= value * frailty
    work[at.D_INDEX + i] += slope
    work[at.D_RHO + i] += slope * u
    work[at.D_SIGMA + i] += u * value * (work[at.EVENT + i] - work[at.HAZARD + i] * frailty)


@internal
def _evaluate_node(work: np.ndarray, continuous: bool, gaps: bool) -> None:
    if continuous:
        for i in range(BLOCK):
            z = _z(work, i, work[at.NODE + i])
            work[at.EXPONENT + i] = -0.5 * z * z
            work[at.FACTOR + i], work[at.SLOPE + i] = NORMAL_PEAK, -z * NORMAL_PEAK
    else:
        for i in range(BLOCK):
            z = _z(work, i, work[at.NODE + i])
            parts = _normal_cdf(z, exp(-0.5 * z * z))
            work[at.EXPONENT + i], work[at.FACTOR + i], work[at.SLOPE + i] = parts
    for i in range(BLOCK):
        work[at.EXPONENT + i] += _survival_exponent(
            work, i, work[at.NODE + i], work[at.FRAILTY + i]
        )
    if gaps:
        for i in range(BLOCK):
            censored = work[at.GAP + i] > 0
            within = one_minus_exp(work[at.GAP + i] * work[at.FRAILTY + i])
            work[at.GAP_SLOPE + i] = work[at.FACTOR + i] * (1.0 - within) if censored else 0.0
            work[at.FACTOR + i] *= within if censored else 1.0
            work[at.SLOPE + i] *= within if censored else 1.0


@internal
def _add_node(work: np.ndarray, gaps: bool) -> None:
    """Add SHARE times the node's derivatives to the running sums."""
    for i in range(BLOCK):
        value, slope = (
            work[at.SHARE + i] * work[at.FACTOR + i],
            work[at.SHARE + i] * work[at.SLOPE + i],
        )
        _add(work, i, work[at.NODE + i], work[at.FRAILTY + i], value, slope)
    if gaps:
        for i in range(BLOCK):
            widening = work[at.SHARE + i] * work[at.GAP_SLOPE + i] * work[at.FRAILTY + i]
            work[at.D_GAP + i] += widening
            work[at.D_SIGMA + i] += widening * work[at.GAP + i] * work[at.NODE + i]


@internal
def _sum_common_case(work: np.ndarray) -> bool:
    """Quadrature for a binary treatment and exact times, fused into one loop.

    On evenly spaced nodes exp(−z²/2) follows from two multiplications. Returns False, having
    summed nothing, if that recurrence would underflow.
    """
    count, remote = int(work[at.COUNT]), 0
    for i in range(BLOCK):
        z, stride = (
            _z(work, i, work[at.NODE + i]),
            work[at.RHO + i] * work[at.SHARPNESS + i] * work[at.STEP + i],
        )
        remote += (abs(z) > 34.0) | (abs(z + stride * count) > 34.0)
        work[at.FACTOR + i] = exp(-0.5 * z * z)
        work[at.SLOPE + i] = exp(-stride * (z + 0.5 * stride))
        work[at.SPARE + i] = exp(-stride * stride)
    if remote:
        return False
    for _ in range(count):
        for i in range(BLOCK):
            u = work[at.NODE + i] = work[at.NODE + i] + work[at.STEP + i]
            frailty = work[at.FRAILTY + i] = work[at.FRAILTY + i] * work[at.GROWTH + i]
            bell = work[at.FACTOR + i] = work[at.FACTOR + i] * work[at.SLOPE + i]
            work[at.SLOPE + i] *= work[at.SPARE + i]
            exponent, factor, slope = _normal_cdf(_z(work, i, u), bell)
            share = exp(exponent + _survival_exponent(work, i, u, frailty) - work[at.PEAK + i])
            work[at.VALUE + i] += share * factor
            _add(work, i, u, frailty, share * factor, share * slope)
    return True


@internal
def integrate(work: np.ndarray, continuous: bool, gaps: bool, nodes: Nodes, first: int) -> None:
    """Fill VALUE and its derivatives for one block, whose rows in `nodes` start at `first`.

    With `continuous`, Φ(z) gives way to the density φ(z) / √(1 − ρ²) of V = −a given u.
    """
    fill(work, at.VALUE, 6, 0.0)
    regular = nodes.mode == QUADRATURE
    for i in range(BLOCK):
        work[at.SHARPNESS + i] = 1.0 / np.sqrt(1.0 - work[at.RHO + i] ** 2)
        work[at.NODE + i] = work[at.LOW + i] - 0.5 * work[at.STEP + i]
        work[at.FRAILTY + i] = exp(work[at.SIGMA + i] * work[at.NODE + i])
        work[at.GROWTH + i] = exp(work[at.SIGMA + i] * work[at.STEP + i])
        work[at.WEIGHT + i] = 0.0
    done = regular and not (continuous or gaps) and _sum_common_case(work)
    for node in range(0 if done else int(work[at.COUNT]) if regular else len(nodes.u)):
        if regular:
            for i in range(BLOCK):
                work[at.NODE + i] += work[at.STEP + i]
                work[at.FRAILTY + i] *= work[at.GROWTH + i]
        else:
            copy(work[at.NODE :], nodes.u[node, first:], BLOCK)
            copy(work[at.WEIGHT :], nodes.weight[node, first:], BLOCK)
            for i in range(BLOCK):
                work[at.FRAILTY + i] = exp(work[at.SIGMA + i] * work[at.NODE + i])
        _evaluate_node(work, continuous, gaps)
        if nodes.mode == EXPECTED:
            for i in range(BLOCK):
                weight, factor = work[at.WEIGHT + i], work[at.FACTOR + i]
                work[at.VALUE + i] += weight * (work[at.EXPONENT + i] + log(factor))
                work[at.SHARE + i] = weight / factor
        else:
            for i in range(BLOCK):
                share = exp(work[at.EXPONENT + i] + work[at.WEIGHT + i] - work[at.PEAK + i])
                work[at.SHARE + i] = share
                work[at.SPARE + i] = share * work[at.FACTOR + i]
                work[at.VALUE + i] += work[at.SPARE + i]
            if len(nodes.share):
                copy(nodes.share[node, first:], work[at.SPARE :], BLOCK)
        _add_node(work, gaps)
    _finish(work, continuous, nodes.mode)


@internal
def _finish(work: np.ndarray, continuous: bool, mode: int) -> None:
    """Turn the sums into derivatives of the logarithm, in a and ρ in place of z."""
    for i in range(BLOCK):
        total, sharpness, rho = work[at.VALUE + i], work[at.SHARPNESS + i], work[at.RHO + i]
        width = work[at.STEP + i] if mode == QUADRATURE else 1.0
        summed = log(total * width) + work[at.PEAK + i]
        inverse = 1.0 if mode == EXPECTED else 1.0 / total
        value = (total if mode == EXPECTED else summed) - LOG_ROOT_TWO_PI
        d_rho = (work[at.D_RHO + i] + rho * work[at.INDEX + i] * work[at.D_INDEX + i]) * inverse
        work[at.VALUE + i] = value + (log(sharpness) if continuous else 0.0)
        work[at.D_RHO + i] = (d_rho * sharpness + (rho if continuous else 0.0)) * sharpness**2
        work[at.D_INDEX + i] *= inverse * sharpness
        work[at.D_HAZARD + i] *= inverse
        work[at.D_GAP + i] *= inverse
        work[at.D_SIGMA + i] *= inverse
