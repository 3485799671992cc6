"""The joint chance of u and of where V lies, at many nodes: the compiled twin of `copulas`.

At each node that chance is exp(`exponent`) × `factor`, and the rows that start with d hold the
slopes of its logarithm. Loops run over the nodes, with no branches, so that they vectorise.
"""

import math

import numpy as np

from bayes_coxiv.data.causes import MOST_CAUSES
from bayes_coxiv.data.copulas import CLAYTON, FRANK, GUMBEL, LEAST_TAU, frank_series
from bayes_coxiv.data.treatments import FAR
from bayes_coxiv.likelihood.compiling import inlined, lean
from bayes_coxiv.likelihood.vector_math import (
    LOG_ROOT_TWO_PI,
    at_least,
    exp,
    expm1,
    log,
    log_cdf,
    log_one_plus,
    one_minus_exp,
)
from bayes_coxiv.likelihood.workspace import Record

MOST_NODES = 2048
_ROOM = MOST_NODES + 24  # not a power of 2, whose rows would compete for the same cache lines
_ROWS = "weight exponent factor d_low d_high share a a_theta x t logistic grown w w_v w_theta"
NODES = np.dtype(
    [(name, np.float64, (MOST_CAUSES, _ROOM)) for name in ("u", "frailty", "d_rho")]
    + [(name, np.float64, _ROOM) for name in _ROWS.split()]
    + [(name, np.float64) for name in ("theta", "theta_slope", "step")]
)
NODES_SIZE = NODES.itemsize // 8
_FRANK = frank_series()


@lean
def _parameter(copula: int, tau: float) -> float:
    if copula != FRANK:
        return 2 * tau / (1 - tau) if copula == CLAYTON else 1 / (1 - tau)
    x, nearer, further = 2 * tau - 1, 0.0, 0.0
    for k in range(len(_FRANK) - 1, 0, -1):
        nearer, further = _FRANK[k] + 2 * x * nearer - further, nearer
    return (_FRANK[0] + x * nearer - further) * tau / (1 - tau)


@lean
def set_parameter(nodes: Record, copula: int, rho: float) -> None:
    """θ, and its slope in atanh ρ."""
    tau = 2 / math.pi * math.asin(abs(rho)) + LEAST_TAU
    step, turn = 1e-4 * (1 - tau), 2 / math.pi * math.sqrt(1 - rho * rho)
    rise = _parameter(copula, tau + step) - _parameter(copula, tau - step)
    nodes.theta = _parameter(copula, tau)
    nodes.theta_slope = rise / (2 * step) * (-turn if rho < 0 else turn)


@lean
def set_margin(nodes: Record, copula: int, count: int) -> None:
    """A(u), its slope in θ, and Gumbel's −log Φ(u)."""
    for j in range(count):
        below = log_cdf(nodes.u[0, j])
        slope = exp(below) if copula == FRANK else below if copula == CLAYTON else -log(-below)
        nodes.a[j], nodes.a_theta[j] = nodes.theta * slope, slope
        nodes.x[j] = -below if copula == GUMBEL else 0.0


@lean
def _edge(copula: int, v: float, theta: float) -> tuple[float, float, float, float, float]:
    """B(v), its slopes in v and θ, and those of log −B′(v)."""
    v = min(max(v, -35.0), 35.0)
    below, bell = log_cdf(v), -0.5 * v * v - LOG_ROOT_TWO_PI
    ratio = exp(bell - below)
    if copula == GUMBEL:
        b_v = theta * ratio / below
        return theta * log(-below), b_v, log(-below), -v - ratio - ratio / below, 1 / theta
    if copula == CLAYTON:
        rest = one_minus_exp(-theta * below)
        odds, b = (1 - rest) / rest, log(rest) - theta * below
        turn = odds * theta * ratio - v - ratio
        return b, -theta * ratio / rest, -below / rest, turn, 1 / theta + odds * below
    low, high, steep = exp(below), exp(log_cdf(-v)), theta * exp(bell)
    lower, upper = one_minus_exp(theta * low), one_minus_exp(theta * high)
    whole = one_minus_exp(theta)
    b, b_v = log(upper / lower) - theta * low, -steep * whole / (lower * upper)
    first, second = low * (1 - lower) / lower, high * (1 - upper) / upper
    turn = steep * (1 / upper - 1 / lower) - v
    return b, b_v, second - first - low, turn, 1 / theta + (1 - whole) / whole - first - second


@inlined
def _linear_part(copula: int, theta: float) -> tuple[float, float]:
    """The multiple of t in w(t), and its slope in θ."""
    sign = 1.0 if copula == CLAYTON else -1.0 if copula == GUMBEL else 0.0
    return 1 + sign / theta, -sign / theta**2


@lean
def _rise(nodes: Record, copula: int, v: float, begin: int, end: int) -> tuple:
    """Fill w and its slopes at one edge."""
    edge = b, b_v, b_theta, _, _ = _edge(copula, v, nodes.theta)
    inverse, (linear, linear_slope) = 1 / nodes.theta, _linear_part(copula, nodes.theta)
    for j in range(begin, end):
        s = nodes.a[j] + b
        small = exp(-abs(s))
        nodes.t[j] = at_least(s, 0.0) + log_one_plus(small)
        nodes.logistic[j], nodes.grown[j] = (1.0 if s > 0 else small) / (1 + small), 0.0
    if copula == GUMBEL:
        for j in range(begin, end):
            nodes.grown[j] = nodes.x[j] * expm1(nodes.t[j] * inverse)
    for j in range(begin, end):
        t, steep = nodes.t[j], (nodes.x[j] + nodes.grown[j]) * inverse
        pull = (linear + steep) * nodes.logistic[j]
        nodes.w[j], nodes.w_v[j] = linear * t + nodes.grown[j], pull * b_v
        nodes.w_theta[j] = (
            pull * (nodes.a_theta[j] + b_theta) + (linear_slope - steep * inverse) * t
        )
    return edge


@lean
def _copula_density(nodes: Record, copula: int, v: float, begin: int, end: int) -> None:
    b, b_v, b_theta, turn, turn_theta = _rise(nodes, copula, v, begin, end)
    inverse, (linear, linear_slope) = 1 / nodes.theta, _linear_part(copula, nodes.theta)
    level = log(-b_v) + b
    for j in range(begin, end):
        t, steep = nodes.t[j], (nodes.x[j] + nodes.grown[j]) * inverse
        bend = steep * inverse / (linear + steep)
        along = 1 + nodes.logistic[j] * (bend - 1)
        own = linear_slope / (linear + steep) - bend * (1 + t * inverse) + turn_theta
        nodes.exponent[j], nodes.factor[j] = nodes.a[j] + level - t - nodes.w[j], linear + steep
        nodes.d_low[j], nodes.d_high[j] = 0.0, b_v * along + turn - nodes.w_v[j]
        nodes.d_rho[0, j] = (nodes.a_theta[j] + b_theta) * along + own - nodes.w_theta[j]


@lean
def by_copula(
    nodes: Record, copula: int, low: float, high: float, point: bool, begin: int, end: int
) -> None:
    """For a positive ρ. `d_rho` gets the slope in θ."""
    if point:
        _copula_density(nodes, copula, high, begin, end)
    elif high < FAR:
        _rise(nodes, copula, high, begin, end)
        for j in range(begin, end):
            nodes.exponent[j], nodes.factor[j], nodes.d_low[j] = -nodes.w[j], 1.0, 0.0
            nodes.d_high[j], nodes.d_rho[0, j] = -nodes.w_v[j], -nodes.w_theta[j]
    else:
        for j in range(begin, end):
            nodes.exponent[j] = nodes.d_high[j] = nodes.d_rho[0, j] = 0.0
    if not point and low > -FAR:
        _rise(nodes, copula, low, begin, end)
        for j in range(begin, end):
            within = nodes.factor[j] = at_least(
                one_minus_exp(nodes.w[j] + nodes.exponent[j]), 1e-250
            )
            odds = (1 - within) / within
            nodes.d_low[j], nodes.d_high[j] = odds * nodes.w_v[j], nodes.d_high[j] * (1 + odds)
            nodes.d_rho[0, j] += odds * (nodes.w_theta[j] + nodes.d_rho[0, j])
    for j in range(begin, end):
        nodes.exponent[j] -= 0.5 * nodes.u[0, j] ** 2 + LOG_ROOT_TWO_PI


@lean
def by_normal(
    nodes: Record, work: Record, low: float, high: float, point: bool, count: int
) -> None:
    """For any number of causes. Given all of u, V is normal."""
    mean, square, precision, constant = nodes.t, nodes.w, 1.0, -LOG_ROOT_TWO_PI
    for j in range(count):
        mean[j], nodes.exponent[j], nodes.factor[j] = 0.0, 0.0, 1.0
    for k in range(work.causes):
        rho, sharp, u = work.rho[k], 1 / (1 - work.rho[k] ** 2), nodes.u[k]
        precision, constant = (
            precision + rho**2 * sharp,
            constant + log(sharp) / 2 - LOG_ROOT_TWO_PI,
        )
        for j in range(count):
            mean[j] += rho * sharp * u[j]
            nodes.exponent[j] -= 0.5 * sharp * u[j] ** 2
    root = math.sqrt(precision)
    if point:
        for j in range(count):
            nodes.exponent[j] += constant + high * (mean[j] - 0.5 * precision * high)
            nodes.d_low[j], nodes.d_high[j] = 0.0, mean[j] - precision * high
            mean[j], square[j] = high, high * high
    else:
        constant += LOG_ROOT_TWO_PI - log(root)
        for j in range(count):
            centre = mean[j] / root
            a, b = low * root - centre, high * root - centre
            outer, inner = log_cdf(-a if a + b > 0 else b), log_cdf(-b if a + b > 0 else a)
            chance = outer + log(one_minus_exp(outer - inner))
            at_low = exp(-0.5 * a * a - LOG_ROOT_TWO_PI - chance)
            at_high = exp(-0.5 * b * b - LOG_ROOT_TWO_PI - chance)
            nodes.exponent[j] += constant + 0.5 * centre**2 + chance
            nodes.d_low[j], nodes.d_high[j] = -at_low * root, at_high * root
            shift, scatter = at_low - at_high, 1 + a * at_low - b * at_high
            mean[j] = (centre + shift) / root
            square[j] = (centre * (centre + 2 * shift) + scatter) / precision
    for k in range(work.causes):
        rho, sharp, u, slope = work.rho[k], 1 / (1 - work.rho[k] ** 2), nodes.u[k], nodes.d_rho[k]
        for j in range(count):
            product = u[j] * mean[j] - rho * square[j]
            slope[j] = product + rho - rho * sharp * (u[j] * (u[j] - rho * mean[j]) - rho * product)
