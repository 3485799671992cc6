"""The joint chance of u and of where V lies: the compiled twin of `integrand.log_place`.

At one node that chance is exp(`exponent`) × `factor`. The slopes of its logarithm are `at_low` and
`at_high` in the edges, and `slope` in each atanh ρ or in a copula's θ.
"""

import math

import numpy as np

from bayes_coxiv.compiling.decorators import inlined, lean
from bayes_coxiv.compiling.vector_math import (
    LOG_ROOT_TWO_PI,
    at_least,
    at_most,
    exp,
    expm1,
    log,
    log_cdf,
    log_one_plus,
    one_minus_exp,
)
from bayes_coxiv.families.copulas import CLAYTON, FRANK, GUMBEL, LEAST_TAU, frank_series
from bayes_coxiv.families.treatments import FAR
from bayes_coxiv.likelihood.general.over_v import any_edge
from bayes_coxiv.likelihood.workspace import BLOCK, Record

_V, _B, _B_V, _B_THETA, _TURN, _TURN_THETA = range(6)
"""The rows of an `edge`: B(v), its slopes in v and θ, and those of log −B′(v)."""
_FRANK = frank_series()


@lean
def _parameter(copula: int, tau: float) -> float:
    """A copula's θ for Kendall's τ. Frank's has no closed form, and is a Chebyshev series."""
    if copula != FRANK:
        return 2 * tau / (1 - tau) if copula == CLAYTON else 1 / (1 - tau)
    x, nearer, further = 2 * tau - 1, 0.0, 0.0
    for k in range(len(_FRANK) - 1, 0, -1):
        nearer, further = _FRANK[k] + 2 * x * nearer - further, nearer
    return (_FRANK[0] + x * nearer - further) * tau / (1 - tau)


@lean
def set_parameter(work: Record, copula: int) -> None:
    """Set the copula's θ, and its slope in atanh ρ."""
    rho = work.rho[0]
    tau = 2 / math.pi * math.asin(abs(rho)) + LEAST_TAU
    step, turn = 1e-4 * (1 - tau), 2 / math.pi * math.sqrt(1 - rho * rho)
    rise = _parameter(copula, tau + step) - _parameter(copula, tau - step)
    work.theta = _parameter(copula, tau)
    work.theta_slope = rise / (2 * step) * (-turn if rho < 0 else turn)


@inlined
def margin(copula: int, u: float) -> tuple[float, float]:
    """A(u) / θ, and Gumbel's −log Φ(u)."""
    below = log_cdf(u)
    chance, inverse = exp(below), -log(-below)
    slope = chance if copula == FRANK else below if copula == CLAYTON else inverse
    return slope, -below if copula == GUMBEL else 0.0


@lean
def set_edge(
    work: Record, copula: int, side: int, edges: np.ndarray, sign: float, used: bool
) -> None:
    """Fill the lower or the upper `edge`, after reflecting it by `sign`."""
    theta, edge = work.theta, work.edge[side]
    for i in range(BLOCK):
        edge[_V, i] = sign * edges[i]
    if not used:
        return
    for i in range(BLOCK):
        v = work.v[i] = at_most(at_least(edge[_V, i], -35.0), 35.0)
        below = work.g0[i] = log_cdf(v)
        work.g1[i] = exp(-0.5 * v * v - LOG_ROOT_TWO_PI - below)
    if copula == GUMBEL:
        for i in range(BLOCK):
            below = work.g0[i]
            ratio = work.g1[i]
            work.w_theta[i] = log(-below)
            work.w_v[i] = theta * ratio / below
            work.w[i] = theta * work.w_theta[i]
            work.t[i] = -ratio - ratio / below
            work.grown[i] = 0.0
    elif copula == CLAYTON:
        for i in range(BLOCK):
            below = work.g0[i]
            ratio = work.g1[i]
            rest = one_minus_exp(-theta * below)
            odds = (1 - rest) / rest
            work.w[i] = log(rest) - theta * below
            work.w_v[i] = -theta * ratio / rest
            work.w_theta[i] = -below / rest
            work.t[i] = (odds * theta - 1) * ratio
            work.grown[i] = odds * below
    else:
        whole = one_minus_exp(theta)
        for i in range(BLOCK):
            low, high = exp(work.g0[i]), exp(log_cdf(-work.v[i]))
            steep = theta * low * work.g1[i]
            lower, upper = one_minus_exp(theta * low), one_minus_exp(theta * high)
            first, second = low * (1 - lower) / lower, high * (1 - upper) / upper
            work.w[i] = log(upper / lower) - theta * low
            work.w_v[i] = -steep * whole / (lower * upper)
            work.w_theta[i] = second - first - low
            work.t[i] = steep * (1 / upper - 1 / lower)
            work.grown[i] = (1 - whole) / whole - first - second
    for i in range(BLOCK):
        edge[_B, i], edge[_B_V, i], edge[_B_THETA, i] = work.w[i], work.w_v[i], work.w_theta[i]
        edge[_TURN, i], edge[_TURN_THETA, i] = work.t[i] - work.v[i], work.grown[i] + 1 / theta


@inlined
def _linear_part(copula: int, theta: float) -> tuple[float, float]:
    """The multiple of t in w(t), and its slope in θ."""
    sign = 1.0 if copula == CLAYTON else -1.0 if copula == GUMBEL else 0.0
    return 1 + sign / theta, -sign / theta**2


@lean
def _rise(work: Record, copula: int, side: int) -> None:
    """Fill w and its slopes at one edge."""
    theta, edge = work.theta, work.edge[side]
    inverse, (linear, linear_slope) = 1 / theta, _linear_part(copula, theta)
    for i in range(BLOCK):
        work.a[i] = theta * work.a_theta[i] + edge[_B, i]
        work.grown[i] = exp(-abs(work.a[i]))
    for i in range(BLOCK):
        s = work.a[i]
        small = work.grown[i]
        work.t[i] = at_least(s, 0.0) + log_one_plus(small)
        work.logistic[i] = (1.0 if s > 0 else small) / (1 + small)
        work.grown[i] = 0.0
    if copula == GUMBEL:
        for i in range(BLOCK):
            work.grown[i] = work.x[i] * expm1(work.t[i] * inverse)
    for i in range(BLOCK):
        t = work.t[i]
        steep = (work.x[i] + work.grown[i]) * inverse
        pull = (linear + steep) * work.logistic[i]
        work.w[i], work.w_v[i] = linear * t + work.grown[i], pull * edge[_B_V, i]
        own = (linear_slope - steep * inverse) * t
        work.w_theta[i] = pull * (work.a_theta[i] + edge[_B_THETA, i]) + own


@lean
def _copula_density(work: Record, copula: int) -> None:
    """Set the density of V at the point `high`, given u, and its slopes."""
    _rise(work, copula, 1)
    inverse, (linear, linear_slope) = 1 / work.theta, _linear_part(copula, work.theta)
    for i in range(BLOCK):
        t = work.t[i]
        steep = (work.x[i] + work.grown[i]) * inverse
        b_v = work.edge[1, _B_V, i]
        share = 1 / (linear + steep)
        bend = steep * inverse * share
        along = 1 + work.logistic[i] * (bend - 1)
        own = linear_slope * share - bend * (1 + t * inverse) + work.edge[1, _TURN_THETA, i]
        work.exponent[i] = work.a[i] - t - work.w[i]
        work.factor[i] = -b_v * (linear + steep)
        work.at_high[i] = b_v * along + work.edge[1, _TURN, i] - work.w_v[i]
        own += (work.a_theta[i] + work.edge[1, _B_THETA, i]) * along
        work.at_low[i], work.slope[0, i] = 0.0, own - work.w_theta[i]


@lean
def by_copula(work: Record, copula: int, point: bool, lower: bool, upper: bool) -> None:
    """Set the chance of where V lies given u, for a copula with a positive ρ.

    `lower` and `upper` say whether anyone in the block has that edge.
    """
    if point:
        _copula_density(work, copula)
        return
    if upper:
        _rise(work, copula, 1)
    for i in range(BLOCK):
        there = upper & (work.edge[1, _V, i] < FAR)
        work.exponent[i] = -work.w[i] if there else 0.0
        work.factor[i] = 1.0
        work.at_low[i], work.at_high[i] = 0.0, -work.w_v[i] if there else 0.0
        work.slope[0, i] = -work.w_theta[i] if there else 0.0
    if lower:
        _rise(work, copula, 0)
        for i in range(BLOCK):
            within = at_least(one_minus_exp(work.w[i] + work.exponent[i]), 1e-250)
            within = work.factor[i] = within if work.edge[0, _V, i] > -FAR else 1.0
            odds = (1 - within) / within
            work.at_low[i], work.at_high[i] = odds * work.w_v[i], work.at_high[i] * (1 + odds)
            work.slope[0, i] += odds * (work.w_theta[i] + work.slope[0, i])


@lean
def by_normal(work: Record, point: bool) -> None:
    """Set that chance for the Gaussian copula and any number of causes, without each φ(u).

    Given all of u, V is normal.
    """
    precision, constant = 1.0, -LOG_ROOT_TWO_PI
    for i in range(BLOCK):
        work.v[i] = 0.0
        work.exponent[i] = 0.0
        work.factor[i] = 1.0
    for k in range(work.causes):
        rho, sharp = work.rho[k], 1 / (1 - work.rho[k] ** 2)
        precision, constant = precision + rho**2 * sharp, constant + log(sharp) / 2
        for i in range(BLOCK):
            work.v[i] += rho * sharp * work.u[k, i]
            work.exponent[i] -= 0.5 * (sharp - 1) * work.u[k, i] ** 2
    # `v` becomes the mean of V given u and the treatment, and `w` that of its square.
    if point:
        for i in range(BLOCK):
            v = work.high[i]
            work.exponent[i] += constant + v * (work.v[i] - 0.5 * precision * v)
            work.at_low[i], work.at_high[i] = 0.0, work.v[i] - precision * v
            work.v[i] = v
            work.w[i] = v * v
    else:
        root = math.sqrt(precision)
        constant += LOG_ROOT_TWO_PI - log(root)
        for i in range(BLOCK):
            centre = work.v[i] = work.v[i] / root
            a = work.low[i] * root - centre
            b = work.high[i] * root - centre
            work.g0[i] = log_cdf(-a if a + b > 0 else b)
            work.g1[i] = -b if a + b > 0 else a
        if any_edge(work.low) and any_edge(work.high):
            for i in range(BLOCK):
                work.g0[i] += log(one_minus_exp(work.g0[i] - log_cdf(work.g1[i])))
        for i in range(BLOCK):
            centre = work.v[i]
            chance = work.g0[i]
            a = work.low[i] * root - centre
            b = work.high[i] * root - centre
            at_low = exp(at_least(-0.5 * a * a - LOG_ROOT_TWO_PI - chance, -200.0))
            at_high = exp(at_least(-0.5 * b * b - LOG_ROOT_TWO_PI - chance, -200.0))
            work.exponent[i] += constant + 0.5 * centre**2 + chance
            work.at_low[i] = -at_low * root
            work.at_high[i] = at_high * root
            shift = at_low - at_high
            scatter = 1 + a * at_low - b * at_high
            work.v[i] = (centre + shift) / root
            work.w[i] = (centre * (centre + 2 * shift) + scatter) / precision
    for k in range(work.causes):
        rho, sharp = work.rho[k], 1 / (1 - work.rho[k] ** 2)
        for i in range(BLOCK):
            u = work.u[k, i]
            product = u * work.v[i] - rho * work.w[i]
            work.slope[k, i] = (
                product + rho - rho * sharp * (u * (u - rho * work.v[i]) - rho * product)
            )
