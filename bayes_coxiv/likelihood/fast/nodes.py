"""Place each person's quadrature nodes where their integrand is.

The integrand is log-concave in u. A trapezoid rule converges geometrically on it, provided that
the range holds all its mass and the step resolves both its width and its two edges: that of
Φ(z), of width √(1 − ρ²), and that of exp(−H e^{σu}), of width 1/σ. Fixed Gauss–Hermite nodes do
neither at high |ρ|, and fail without a sign.

Placement needs only the integrand's rough shape, so log Φ(z) stands as −min(z − 0.5, 0)² / 2.
"""

import math

import numpy as np

from bayes_coxiv.compiling.decorators import inlined, lean
from bayes_coxiv.compiling.vector_math import at_least, at_most, exp, log
from bayes_coxiv.likelihood.workspace import BLOCK, Record, copy

_DROP = 17.0  # the range ends where the integrand has fallen by e^17
_KNEE = 0.5
_MOST_NODES = 2000


@lean
def _to_modes(work: Record) -> None:
    """Move `mode` from the mean to the mode of Normal(mean, `spare`) × exp(−H e^{σu}).

    This is Winitzki's form of Lambert's W. In one loop, each step would wait for the one before.
    """
    for i in range(BLOCK):
        sigma = work.sigma[i]
        work.spare[i] *= sigma * sigma * work.hazard[i] * exp(sigma * work.mode[i])
    for i in range(BLOCK):
        work.spare[i] = log(1.0 + at_most(work.spare[i], 1e300))
    for i in range(BLOCK):
        work.share[i] = log(1.0 + work.spare[i])
    for i in range(BLOCK):
        rough = work.spare[i]
        work.mode[i] -= rough * (1.0 - work.share[i] / (2.0 + rough)) / work.sigma[i]


@lean
def _move_to(work: Record, u: np.ndarray) -> None:
    copy(work.node, u)
    for i in range(BLOCK):
        work.frailty[i] = exp(work.sigma[i] * work.node[i])


@inlined
def _shape(work: Record, i: int, point: bool) -> tuple[float, float, float]:
    """The rough log integrand at the node, its slope and its curvature."""
    sigma, rho, sharpness = work.sigma[i], work.rho[i], work.sharpness[i]
    pull = sigma if (work.event[i] > 0) | (work.gap[i] > 0) else 0.0
    u, risk = work.node[i], work.hazard[i] * work.frailty[i]
    z = (work.index[i] + rho * u) * sharpness
    short = z if point else at_most(z - _KNEE, 0.0)
    tilt = rho * sharpness if short != 0.0 else 0.0
    return (
        (pull - 0.5 * u) * u - risk - 0.5 * short * short,
        pull - u - sigma * risk - tilt * short,
        1.0 + sigma * sigma * risk + tilt * tilt,
    )


@lean
def _find_modes(work: Record, point: bool) -> None:
    """The mode is that without Φ(z) if Φ(z) is flat there, and otherwise that with its tail."""
    knee = 0.0 if point else _KNEE
    for i in range(BLOCK):
        pull = work.sigma[i] if (work.event[i] > 0) | (work.gap[i] > 0) else 0.0
        variance = 1.0 - work.rho[i] * work.rho[i]
        work.low[i] = work.index[i] - knee * math.sqrt(variance)
        work.sharpness[i] = 1.0 / math.sqrt(variance)
        work.mode[i] = variance * pull - work.rho[i] * work.low[i]
        work.spare[i] = variance
    _to_modes(work)
    if not point:
        for i in range(BLOCK):
            work.high[i] = work.mode[i]
            work.spare[i] = 1.0
            work.mode[i] = work.sigma[i] if (work.event[i] > 0) | (work.gap[i] > 0) else 0.0
        _to_modes(work)
        for i in range(BLOCK):
            in_tail = work.low[i] + work.rho[i] * work.mode[i] < 0.0
            work.mode[i] = work.high[i] if in_tail else work.mode[i]
    _move_to(work, work.mode[:])
    for i in range(BLOCK):
        _, slope, curvature = _shape(work, i, point)
        work.mode[i] += slope / curvature


@lean
def _draw_in(work: Record, end: np.ndarray, point: bool) -> None:
    """Take two of Newton's steps from an end of the range towards where the drop is reached."""
    for _ in range(2):
        _move_to(work, end)
        for i in range(BLOCK):
            value, slope, _ = _shape(work, i, point)
            work.node[i] += (work.peak[i] - _DROP - value) / slope
        copy(end, work.node)


@lean
def place_nodes(work: Record, point: bool) -> None:
    """Set the range, step and count of the nodes for a block of people."""
    _find_modes(work, point)
    _move_to(work, work.mode[:])
    for i in range(BLOCK):
        mode = work.mode[i]
        sigma = work.sigma[i]
        sharpness = work.sharpness[i]
        risk = work.hazard[i] * work.frailty[i]
        work.peak[i] = _shape(work, i, point)[0]
        # Both ends start outside the range, from bounds on the curvature.
        least = sharpness * sharpness if point else 1.0
        reach = _DROP / at_least(risk, 1e-100)
        work.low[i] = mode - math.sqrt(2 * _DROP / least)
        work.high[i] = mode + at_most(
            math.sqrt(2 * _DROP / (least + sigma * sigma * risk)),
            log(1.0 + reach + math.sqrt(2 * reach)) / sigma,
        )
        # The event's interval has an edge of its own, which may lie anywhere in the range.
        edges = 4.0 if work.gap[i] > 0 else 3.0
        work.step[i] = 1.0 / math.sqrt(
            0.92 * sharpness * sharpness + sigma * sigma * (edges + 1.05 * risk)
        )
    _draw_in(work, work.low[:], point)
    _draw_in(work, work.high[:], point)
    for i in range(BLOCK):
        # An interval-censored integrand lies between an event's and a censored one's.
        work.low[i] -= work.sigma[i] if work.gap[i] > 0 else 0.0
        work.spare[i] = (work.high[i] - work.low[i]) / work.step[i]
    most = 2.0
    for i in range(BLOCK):
        most = work.spare[i] if work.spare[i] > most else most
    count = math.ceil(at_most(most, float(_MOST_NODES)))
    for i in range(BLOCK):
        work.step[i] = (work.high[i] - work.low[i]) / count
    work.count[0] = count
