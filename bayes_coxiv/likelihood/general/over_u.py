"""A piece as a sum over nodes of u: the EM's draws, or an even grid for a copula."""

import math

import numpy as np

from bayes_coxiv.compiling.decorators import lean
from bayes_coxiv.compiling.vector_math import (
    LOG_ROOT_TWO_PI,
    at_least,
    at_most,
    exp,
    log,
    one_minus_exp,
)
from bayes_coxiv.families.copulas import FRANK, GAUSSIAN
from bayes_coxiv.likelihood.batch import EXPECTED, QUADRATURE, Nodes
from bayes_coxiv.likelihood.general.given_u import by_copula, by_normal, margin, set_edge
from bayes_coxiv.likelihood.general.over_v import any_edge, clear
from bayes_coxiv.likelihood.workspace import BLOCK, Record, copy

_REACH = 14.0
_LEAST_STEP = 0.01


@lean
def _grid(work: Record, copula: int, point: bool) -> tuple[float, float, int]:
    """The first node, the step and the count that hold the mass of everyone in the block."""
    sigma, first, last, outermost = work.sigma[0], -5.4, -1.0, 0.0
    for i in range(BLOCK):
        high = work.edge[1, 0, i]
        wall = -log(work.hazard[0, i] + 1e-300) / sigma
        low = high if point else work.edge[0, 0, i]
        # Past `wall` survival falls away, and a large hazard pushes the mass down toward it.
        pushed = -log(1 + sigma**2 * work.hazard[0, i]) / sigma
        work.first[i] = at_most(high - 3.5, pushed - 4.6)
        usual = at_most(5.2 + sigma, at_least(wall, 0.0) + 3.0 / sigma)
        work.last[i] = at_least(usual, at_most(low + 3.5, wall + 6 / sigma))
        work.v[i] = at_most(abs(low), abs(high))
    for i in range(BLOCK):
        first, last = at_most(work.first[i], first), at_least(work.last[i], last)
        outermost = at_least(work.v[i], outermost)
    sharpness = work.theta * (0.3 if copula == FRANK else 0.6 * at_most(outermost + 0.8, 5.0))
    step = at_least(1 / math.sqrt(1 + 4.0 * sigma**2 + sharpness**2), _LEAST_STEP)
    first, span = at_least(first, -_REACH), at_most(last, _REACH) - at_least(first, -_REACH)
    return first, step, int(span / step) + 1 if span / step < 1e4 else 1


@lean
def _survive(work: Record) -> None:
    """Multiply the node's integrand by φ(u) and by survival."""
    for k in range(work.causes):
        sigma = work.sigma[k]
        for i in range(BLOCK):
            u = work.u[k, i]
            risk = work.hazard[k, i] * work.frailty[k, i]
            work.exponent[i] += u * (work.event[k, i] * sigma - 0.5 * u) - risk - LOG_ROOT_TWO_PI
    if work.gaps:
        for i in range(BLOCK):
            within = one_minus_exp(work.gap[i] * work.frailty[0, i]) if work.gap[i] > 0 else 1.0
            work.factor[i] *= within
            work.wider[i] = work.frailty[0, i] * (1 - within) / within


@lean
def _add(work: Record, expected: bool) -> None:
    """Add the node. The sums are kept relative to `peak`, the highest exponent so far."""
    if expected:
        for i in range(BLOCK):
            work.share[i] = work.weight[i]
            work.rise[i] = 1.0
            work.value[i] += work.weight[i] * (work.exponent[i] + log(work.factor[i]))
    else:
        for i in range(BLOCK):
            height = work.exponent[i] + work.weight[i]
            higher = height > work.peak[i]
            ratio = exp(at_least(-abs(height - work.peak[i]), -300.0))
            work.share[i] = work.factor[i] * (1.0 if higher else ratio)
            work.rise[i] = ratio if higher else 1.0
            work.peak[i] = height if higher else work.peak[i]
    for i in range(BLOCK):
        share = work.share[i]
        kept = work.rise[i]
        work.total[i] = kept * work.total[i] + share
        work.d_low[i] = kept * work.d_low[i] + share * work.at_low[i]
        work.d_high[i] = kept * work.d_high[i] + share * work.at_high[i]
        work.d_gap[i] = kept * work.d_gap[i] + share * work.wider[i]
    for k in range(work.causes):
        for i in range(BLOCK):
            share = work.share[i]
            kept = work.rise[i]
            frailty = work.frailty[k, i]
            pull = work.event[k, i] - work.hazard[k, i] * frailty + work.gap[i] * work.wider[i]
            work.d_hazard[k, i] = kept * work.d_hazard[k, i] - share * frailty
            work.d_sigma[k, i] = kept * work.d_sigma[k, i] + share * work.u[k, i] * pull
            work.d_rho[k, i] = kept * work.d_rho[k, i] + share * work.slope[k, i]


@lean
def _set_draw(work: Record, copula: int, draws: Nodes, j: int, row: int) -> None:
    """Make each person's draw number `j` the node."""
    copy(work.weight, draws.weight[j, row:])
    for k in range(work.causes):
        sigma = work.sigma[k]
        copy(work.u[k], draws.u[k * len(draws.weight) + j, row:])
        for i in range(BLOCK):
            work.frailty[k, i] = exp(sigma * work.u[k, i])
    if copula != GAUSSIAN:
        for i in range(BLOCK):
            work.a_theta[i], work.x[i] = margin(copula, work.u[0, i])


@lean
def over_u(work: Record, copula: int, point: bool, draws: Nodes, row: int, own: np.ndarray) -> None:
    """Find a piece (see `PIECE`) on these `Nodes`, writing shares for those whose `own` is 1."""
    clear(work)
    reflected, regular = copula != GAUSSIAN and work.rho[0] < 0, draws.mode == QUADRATURE
    swapped, lower, upper = reflected and not point, False, True
    if copula != GAUSSIAN:
        low, high = (work.high[:], work.low[:]) if swapped else (work.low[:], work.high[:])
        sign = -1.0 if reflected else 1.0
        lower, upper = any_edge(low), any_edge(high)
        set_edge(work, copula, 0, low, sign, lower and not point)
        set_edge(work, copula, 1, high, sign, upper or point)
    first, step, count = _grid(work, copula, point) if regular else (0.0, 1.0, len(draws.weight))
    for i in range(BLOCK):
        work.value[i] = 0.0
        work.peak[i] = -1e300
        work.weight[i] = log(step)
    for j in range(count):
        if regular:
            u = first + j * step
            frailty, (slope, x) = exp(work.sigma[0] * u), margin(copula, u)
            for i in range(BLOCK):
                work.u[0, i] = u
                work.frailty[0, i] = frailty
                work.a_theta[i] = slope
                work.x[i] = x
        else:
            _set_draw(work, copula, draws, j, row)
        if copula == GAUSSIAN:
            by_normal(work, point)
        else:
            by_copula(work, copula, point, lower, upper)
        _survive(work)
        _add(work, draws.mode == EXPECTED)
        if len(draws.share):
            for i in range(BLOCK):
                if own[i]:
                    draws.share[j, row + i] = (
                        work.exponent[i] + work.weight[i] + log(work.factor[i])
                    )
    for j in range(len(draws.share)):
        for i in range(BLOCK):
            if own[i]:
                draws.share[j, row + i] = exp(draws.share[j, row + i] - work.peak[i])
    for i in range(BLOCK):
        total = work.total[i]
        work.value[i] = work.value[i] if draws.mode == EXPECTED else work.peak[i] + log(total)
        work.total[i] = inverse = 1 / total
        low_slope = work.d_low[i] * inverse
        high_slope = work.d_high[i] * inverse
        work.d_low[i] = -high_slope if swapped else low_slope
        work.d_high[i] = -low_slope if swapped else -high_slope if reflected else high_slope
        work.d_gap[i] *= inverse
    for k in range(work.causes):
        sigma, turn = work.sigma[k], 1.0 if copula == GAUSSIAN else work.theta_slope
        for i in range(BLOCK):
            work.d_hazard[k, i] *= work.total[i]
            work.d_sigma[k, i] *= work.total[i] * sigma
            work.d_rho[k, i] *= work.total[i] * turn
