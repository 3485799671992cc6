"""A piece as a sum over nodes of u: the EM's draws, or an even grid for a copula."""

import math

import numpy as np

from bayes_coxiv.data.copulas import FRANK, GAUSSIAN
from bayes_coxiv.likelihood.compiling import inlined, lean, reordered
from bayes_coxiv.likelihood.general.given_u import (
    MOST_NODES,
    by_copula,
    by_normal,
    set_margin,
    set_parameter,
)
from bayes_coxiv.likelihood.kernel import EXPECTED, Nodes
from bayes_coxiv.likelihood.vector_math import exp, log, one_minus_exp
from bayes_coxiv.likelihood.workspace import Record

_REACH = 12.0


@lean
def lay_grid(nodes: Record, work: Record, copula: int) -> None:
    """Nodes for everyone, close enough for the edges of both survival and the copula."""
    set_parameter(nodes, copula, work.rho[0])
    sharpness = (0.3 if copula == FRANK else 2.0) * nodes.theta
    nodes.step = 1 / math.sqrt(1 + 4.5 * work.sigma[0] ** 2 + sharpness**2)
    nodes.step = nodes.step if nodes.step > 2 * _REACH / MOST_NODES else 2 * _REACH / MOST_NODES
    count = int(2 * _REACH / nodes.step) + 8
    for j in range(count):
        nodes.u[0, j], nodes.weight[j] = j * nodes.step - _REACH, log(nodes.step)
        nodes.frailty[0, j] = exp(work.sigma[0] * nodes.u[0, j])
    set_margin(nodes, copula, count)


@reordered
def _mean(share: np.ndarray, values: np.ndarray, begin: int, end: int) -> float:
    total = 0.0
    for j in range(begin, end):
        total += share[j] * values[j]
    return total


@lean
def _total(nodes: Record, work: Record, expected: bool, begin: int, end: int) -> float:
    """Multiply by survival, and sum. Each node's share of the sum is left in `share`."""
    share, spare, widening = nodes.share[:], nodes.t[:], nodes.w[:]
    for k in range(work.causes):
        pull, hazard = work.event[k] * work.sigma[k], work.hazard[k]
        u, frailty = nodes.u[k], nodes.frailty[k]
        for j in range(begin, end):
            nodes.exponent[j] += pull * u[j] - hazard * frailty[j]
    if work.gap > 0:
        for j in range(begin, end):
            within = one_minus_exp(work.gap * nodes.frailty[0, j])
            nodes.factor[j] *= within
            widening[j] = nodes.frailty[0, j] * (1 - within) / within
    if expected:
        for j in range(begin, end):
            share[j], spare[j] = nodes.weight[j], nodes.exponent[j] + log(nodes.factor[j])
        value, total = _mean(share, spare, begin, end), 1.0
    else:
        peak = -np.inf
        for j in range(begin, end):
            peak = nodes.exponent[j] if nodes.exponent[j] > peak else peak
        for j in range(begin, end):
            share[j] = exp(nodes.exponent[j] + nodes.weight[j] - peak) * nodes.factor[j]
            spare[j] = 1.0
        total = _mean(share, spare, begin, end)
        value = peak + log(total)
    work.d_low = _mean(share, nodes.d_low[:], begin, end) / total
    work.d_high = _mean(share, nodes.d_high[:], begin, end) / total
    work.d_gap = _mean(share, widening, begin, end) / total if work.gap > 0 else 0.0
    for k in range(work.causes):
        event, hazard, u, frailty = work.event[k], work.hazard[k], nodes.u[k], nodes.frailty[k]
        for j in range(begin, end):
            wider = work.gap * widening[j] if work.gap > 0 else 0.0
            spare[j] = u[j] * (event - hazard * frailty[j] + wider)
        work.d_hazard[k] = -_mean(share, frailty, begin, end) / total
        work.d_sigma[k] = _mean(share, spare, begin, end) * work.sigma[k] / total
        work.d_rho[k] = _mean(share, nodes.d_rho[k], begin, end) / total
    return value


@inlined
def _reflected(work: Record, low: float, high: float, point: bool) -> tuple[float, float]:
    if work.rho[0] >= 0:
        return low, high
    return (low, -high) if point else (-high, -low)


@inlined
def _reflect_back(nodes: Record, work: Record, point: bool) -> None:
    work.d_rho[0] *= nodes.theta_slope
    if work.rho[0] < 0:
        work.d_low, work.d_high = (0.0, -work.d_high) if point else (-work.d_high, -work.d_low)


@lean
def over_grid(
    nodes: Record, work: Record, copula: int, low: float, high: float, point: bool
) -> float:
    """See `PIECE`. Only the part of the grid that can hold this person's mass is summed."""
    low, high = _reflected(work, low, high, point)
    least, sigma = high if point else low, work.sigma[0]
    wall = -log(work.hazard[0] + 1e-300) / sigma  # where survival falls away
    first = max(
        min(-5.8, high - 3.5, wall - 4 / (1 + sigma) if wall * sigma**2 < -1 else 0), -_REACH
    )
    last = max(min(5.5 + sigma, wall + 3.3 / sigma + 2.5 / sigma * (wall < 0)), -1.0)
    last = max(last, min(least + 3.5, wall + 6 / sigma))
    if not first < last:
        return math.nan
    begin = np.uint64((first + _REACH) / nodes.step)
    end = begin + np.uint64(4 * int((min(last, _REACH) - first) / nodes.step / 4 + 1.25))
    by_copula(nodes, copula, low, high, point, begin, end)
    value = _total(nodes, work, np.bool_(False), begin, end)
    _reflect_back(nodes, work, point)
    return value


@lean
def over_draws(
    nodes: Record,
    work: Record,
    copula: int,
    low: float,
    high: float,
    point: bool,
    draws: Nodes,
    row: int,
) -> float:
    """See `PIECE` and `Nodes`."""
    count, begin = len(draws.weight), np.uint64(0)
    for k in range(work.causes):
        u, frailty, sigma = nodes.u[k], nodes.frailty[k], work.sigma[k]
        for j in range(count):
            u[j], nodes.weight[j] = draws.u[k * count + j, row], draws.weight[j, row]
        for j in range(count):
            frailty[j] = exp(sigma * u[j])
    if copula == GAUSSIAN:
        by_normal(nodes, work, low, high, point, count)
    else:
        set_parameter(nodes, copula, work.rho[0])
        set_margin(nodes, copula, count)
        low, high = _reflected(work, low, high, point)
        by_copula(nodes, copula, low, high, point, begin, np.uint64(count))
    value = _total(nodes, work, draws.mode == EXPECTED, begin, np.uint64(count))
    if copula != GAUSSIAN:
        _reflect_back(nodes, work, point)
    for j in range(len(draws.share)):
        draws.share[j, row] = nodes.share[j]
    return value
