"""Place each person's quadrature nodes where their integrand is.

The integrand is log-concave in u. A trapezoid rule converges geometrically on it, provided that
the range holds all its mass and the step resolves both its width and its two edges: that of
Φ(z), of width √(1 − ρ²), and that of exp(−H e^{σu}), of width 1/σ. Fixed Gauss–Hermite nodes do
neither at high |ρ|, and fail without a sign.

Placement needs only the integrand's rough shape, so log Φ(z) stands as −min(z − 0.5, 0)² / 2.
"""

import math

from bayes_coxiv.likelihood.compiling import inlined, lean
from bayes_coxiv.likelihood.vector_math import at_least, at_most, exp, log
from bayes_coxiv.likelihood.workspace import BLOCK, Record

_DROP = 17.0  # the range ends where the integrand has fallen by e^17
_KNEE = 0.5
_MOST_NODES = 2000


@inlined
def _mode_of(mean: float, variance: float, hazard: float, sigma: float) -> float:
    """The mode of Normal(mean, variance) × exp(−H e^{σu}), by Winitzki's form of Lambert's W."""
    rough = log(1.0 + at_most(sigma * sigma * variance * hazard * exp(sigma * mean), 1e300))
    return mean - rough * (1.0 - log(1.0 + rough) / (2.0 + rough)) / sigma


@inlined
def _shape(work: Record, i: int, u: float, point: bool) -> tuple[float, float, float]:
    """The rough log integrand at u, its slope and its curvature."""
    sigma, rho, sharpness = work.sigma[i], work.rho[i], work.sharpness[i]
    pull = sigma if (work.event[i] > 0) | (work.gap[i] > 0) else 0.0
    risk = work.hazard[i] * exp(sigma * u)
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
    knee = 0.0 if point else _KNEE
    for i in range(BLOCK):
        hazard, sigma = work.hazard[i], work.sigma[i]
        index, rho = work.index[i], work.rho[i]
        pull = sigma if (work.event[i] > 0) | (work.gap[i] > 0) else 0.0
        variance = 1.0 - rho * rho
        offset = index - knee * math.sqrt(variance)
        work.sharpness[i] = 1.0 / math.sqrt(variance)
        free = _mode_of(pull, 1.0, hazard, sigma)
        held = _mode_of(variance * pull - rho * offset, variance, hazard, sigma)
        work.mode[i] = held if point | (offset + rho * free < 0.0) else free
    for i in range(BLOCK):
        _, slope, curvature = _shape(work, i, work.mode[i], point)
        work.mode[i] += slope / curvature


@lean
def place_nodes(work: Record, point: bool) -> None:
    """Set the range, step and count of the nodes for a block of people."""
    _find_modes(work, point)
    for i in range(BLOCK):
        mode, sigma, sharpness = work.mode[i], work.sigma[i], work.sharpness[i]
        risk = work.hazard[i] * exp(sigma * mode)
        work.peak[i] = _shape(work, i, mode, point)[0]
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
    for _ in range(2):
        for i in range(BLOCK):
            floor = work.peak[i] - _DROP
            value, slope, _ = _shape(work, i, work.low[i], point)
            work.low[i] += (floor - value) / slope
            value, slope, _ = _shape(work, i, work.high[i], point)
            work.high[i] += (floor - value) / slope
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
