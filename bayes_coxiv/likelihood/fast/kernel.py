"""The compiled twin of `integrand`: its sum over nodes, with all first derivatives, in one pass.

At a node the integrand is held as exp(exponent) × factor, so that nothing underflows far in a
tail. With z = (a + ρu) / √(1 − ρ²), `slope` is the same with the factor's derivative in z.
"""

import numpy as np

from bayes_coxiv.compiling.decorators import inlined, lean
from bayes_coxiv.compiling.vector_math import (
    LOG_ROOT_TWO_PI,
    NORMAL_PEAK,
    exp,
    log,
    one_minus_exp,
    scaled_tail,
)
from bayes_coxiv.likelihood.batch import EXPECTED, QUADRATURE, Nodes
from bayes_coxiv.likelihood.workspace import BLOCK, Record, copy


@inlined
def _z(work: Record, i: int, u: float) -> float:
    return (work.index[i] + work.rho[i] * u) * work.sharpness[i]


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
def _survival_exponent(work: Record, i: int, u: float, frailty: float) -> float:
    """−u²/2 + δσu − H e^{σu}."""
    return (work.event[i] * work.sigma[i] - 0.5 * u) * u - work.hazard[i] * frailty


@inlined
def _add(work: Record, i: int, u: float, frailty: float, value: float, slope: float) -> None:
    """Add one node's derivatives to the running sums."""
    work.d_hazard[i] -= value * frailty
    work.d_index[i] += slope
    work.d_rho[i] += slope * u
    work.d_sigma[i] += u * value * (work.event[i] - work.hazard[i] * frailty)


@lean
def _evaluate_node(work: Record, point: bool, gaps: bool) -> None:
    """Set the integrand at each person's `node`, as `exponent` and `factor`, and its slopes."""
    if point:
        for i in range(BLOCK):
            z = _z(work, i, work.node[i])
            work.exponent[i] = -0.5 * z * z
            work.factor[i] = NORMAL_PEAK
            work.slope[i] = -z * NORMAL_PEAK
    else:
        for i in range(BLOCK):
            z = _z(work, i, work.node[i])
            parts = _normal_cdf(z, exp(-0.5 * z * z))
            work.exponent[i], work.factor[i], work.slope[i] = parts
    for i in range(BLOCK):
        work.exponent[i] += _survival_exponent(work, i, work.node[i], work.frailty[i])
    if gaps:
        for i in range(BLOCK):
            censored = work.gap[i] > 0
            within = one_minus_exp(work.gap[i] * work.frailty[i])
            work.gap_slope[i] = work.factor[i] * (1.0 - within) if censored else 0.0
            work.factor[i] *= within if censored else 1.0
            work.slope[i] *= within if censored else 1.0


@lean
def _add_node(work: Record, gaps: bool) -> None:
    """Add `share` times the node's derivatives to the running sums."""
    for i in range(BLOCK):
        value = work.share[i] * work.factor[i]
        slope = work.share[i] * work.slope[i]
        _add(work, i, work.node[i], work.frailty[i], value, slope)
    if gaps:
        for i in range(BLOCK):
            widening = work.share[i] * work.gap_slope[i] * work.frailty[i]
            work.d_gap[i] += widening
            work.d_sigma[i] += widening * work.gap[i] * work.node[i]


@lean
def _sum_common_case(work: Record) -> bool:
    """Quadrature for a binary treatment and exact times, fused into one loop.

    On evenly spaced nodes exp(−z²/2) follows from two multiplications. Returns False, having
    summed nothing, if that recurrence would underflow.
    """
    count, remote = int(work.count[0]), 0
    for i in range(BLOCK):
        z = _z(work, i, work.node[i])
        stride = work.rho[i] * work.sharpness[i] * work.step[i]
        remote += (abs(z) > 34.0) | (abs(z + stride * count) > 34.0)
        work.factor[i] = exp(-0.5 * z * z)
        work.slope[i] = exp(-stride * (z + 0.5 * stride))
        work.spare[i] = exp(-stride * stride)
    if remote:
        return False
    for _ in range(count):
        for i in range(BLOCK):
            u = work.node[i] = work.node[i] + work.step[i]
            frailty = work.frailty[i] = work.frailty[i] * work.growth[i]
            bell = work.factor[i] = work.factor[i] * work.slope[i]
            work.slope[i] *= work.spare[i]
            exponent, factor, slope = _normal_cdf(_z(work, i, u), bell)
            share = exp(exponent + _survival_exponent(work, i, u, frailty) - work.peak[i])
            work.value[i] += share * factor
            _add(work, i, u, frailty, share * factor, share * slope)
    return True


@lean
def integrate(work: Record, point: bool, gaps: bool, nodes: Nodes, first: int) -> None:
    """Fill `value` and its derivatives for one block, whose rows in `nodes` start at `first`.

    With `point`, Φ(z) gives way to the density φ(z) / √(1 − ρ²) of V = −a given u.
    """
    regular = nodes.mode == QUADRATURE
    for i in range(BLOCK):
        work.sharpness[i] = 1.0 / np.sqrt(1.0 - work.rho[i] ** 2)
        work.node[i] = work.low[i] - 0.5 * work.step[i]
        work.frailty[i] = exp(work.sigma[i] * work.node[i])
        work.growth[i] = exp(work.sigma[i] * work.step[i])
        work.weight[i] = work.value[i] = work.d_hazard[i] = work.d_gap[i] = 0.0
        work.d_index[i] = work.d_rho[i] = work.d_sigma[i] = 0.0
    count = int(work.count[0]) if regular else len(nodes.u)
    if regular and not (point or gaps) and _sum_common_case(work):
        count = 0
    for node in range(count):
        if regular:
            for i in range(BLOCK):
                work.node[i] += work.step[i]
                work.frailty[i] *= work.growth[i]
        else:
            copy(work.node, nodes.u[node, first:])
            copy(work.weight, nodes.weight[node, first:])
            for i in range(BLOCK):
                work.frailty[i] = exp(work.sigma[i] * work.node[i])
        _evaluate_node(work, point, gaps)
        if nodes.mode == EXPECTED:
            for i in range(BLOCK):
                weight = work.weight[i]
                factor = work.factor[i]
                work.value[i] += weight * (work.exponent[i] + log(factor))
                work.share[i] = weight / factor
        else:
            for i in range(BLOCK):
                share = exp(work.exponent[i] + work.weight[i] - work.peak[i])
                work.share[i] = share
                work.spare[i] = share * work.factor[i]
                work.value[i] += work.spare[i]
            if len(nodes.share):
                copy(nodes.share[node, first:], work.spare)
        _add_node(work, gaps)
    _finish(work, point, nodes.mode)


@lean
def _finish(work: Record, point: bool, mode: int) -> None:
    """Turn the sums into derivatives of the logarithm, in a and ρ in place of z."""
    for i in range(BLOCK):
        total = work.value[i]
        sharpness = work.sharpness[i]
        rho = work.rho[i]
        width = work.step[i] if mode == QUADRATURE else 1.0
        summed = log(total * width) + work.peak[i]
        inverse = 1.0 if mode == EXPECTED else 1.0 / total
        value = (total if mode == EXPECTED else summed) - LOG_ROOT_TWO_PI
        d_rho = (work.d_rho[i] + rho * work.index[i] * work.d_index[i]) * inverse
        work.value[i] = value + (log(sharpness) if point else 0.0)
        work.d_rho[i] = (d_rho * sharpness + (rho if point else 0.0)) * sharpness**2
        work.d_index[i] *= inverse * sharpness
        work.d_hazard[i] *= inverse
        work.d_gap[i] *= inverse
        work.d_sigma[i] *= inverse
