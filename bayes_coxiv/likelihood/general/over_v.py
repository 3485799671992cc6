"""A Gaussian piece. Given V the causes are independent, and each is read from its table.

Between two edges the integrand is log-concave in V. Gauss–Legendre nodes cover the range that holds
its mass, and are as many as its width and its sharpest cause need.
"""

import math

import numpy as np
from scipy.special import roots_legendre

from bayes_coxiv.data.treatments import FAR
from bayes_coxiv.likelihood.compiling import inlined, lean
from bayes_coxiv.likelihood.general.tables import look_up
from bayes_coxiv.likelihood.general.work import LEAST_HAZARD
from bayes_coxiv.likelihood.vector_math import LOG_ROOT_TWO_PI, exp, log, one_minus_exp
from bayes_coxiv.likelihood.workspace import Record

_DROP = 15.0
_MOST_PAIRS = 20
_RULES = np.zeros((_MOST_PAIRS + 1, 2, 2 * _MOST_PAIRS))
for _pairs in range(1, _MOST_PAIRS + 1):
    _RULES[_pairs, :, : 2 * _pairs] = roots_legendre(2 * _pairs)


@inlined
def choose_rule(width: float, frequency: float) -> tuple[int, int]:
    """How many panels, and pairs of nodes in each, resolve that frequency over that width."""
    pairs = width * frequency / 8 if width * frequency < 2000 else 250.0
    panels = int(pairs / (_MOST_PAIRS - 3)) + 1
    return panels, int(pairs / panels + 2.4)


@inlined
def node(low: float, high: float, panels: int, pairs: int, panel: int, j: int) -> tuple:
    """One node of that rule, and its weight."""
    half = (high - low) / (2 * panels)
    return low + half * (2 * panel + 1 + _RULES[pairs, 0, j]), half * _RULES[pairs, 1, j]


@inlined
def _at(work: Record, tables: np.ndarray, v: float) -> tuple[float, float, float, float]:
    """The log integrand, its slope and curvature, and its slope in log(H + gap).

    Each cause's slope in log H is left in `slope`, and that in its variance in `spread`.
    """
    total, rise, curvature, wider = -0.5 * v * v - LOG_ROOT_TWO_PI, -v, 1.0, 0.0
    for k in range(work.causes):
        event, load, variance = work.event[k], work.load[k], work.variance[k]
        value, slope, bend = look_up(tables, k, work.log_hazard[k] + load * v + event * variance)
        spread = 0.5 * (bend + slope * slope) + event * (0.5 + slope)
        if work.gap > 0:
            later, later_slope, later_bend = look_up(tables, k, work.log_wider + load * v)
            within = one_minus_exp(value - later) + 1e-300
            odds = (1.0 - within) / within
            spread += odds * (spread - 0.5 * (later_bend + later_slope**2))
            wider = -odds * later_slope
            value, slope = value + log(within), slope / within + wider
        work.slope[k], work.spread[k] = slope, spread
        total += value + event * (load * v + 0.5 * variance)
        rise += load * (event + slope)
        curvature -= load * load * bend
    return total, rise, curvature, wider


@inlined
def _add(work: Record, v: float, share: float, wider: float) -> None:
    work.d_gap += share * wider
    for k in range(work.causes):
        work.d_hazard[k] += share * work.slope[k]
        work.d_rho[k] += share * v * (work.event[k] + work.slope[k])
        work.d_sigma[k] += share * work.spread[k]


@lean
def _height(work: Record, tables: np.ndarray, v: float) -> tuple[float, float, float, float]:
    return _at(work, tables, v)


@lean
def _between(work: Record, tables: np.ndarray, low: float, high: float) -> tuple[float, float]:
    """The logarithm of the integral, and the sum that the slopes are to be divided by."""
    v, peak, rise, curvature = min(max(0.0, low), high), 0.0, 0.0, 1.0
    for attempt in range(30):
        peak, rise, curvature, _ = _height(work, tables, v)
        goal = min(max(v + min(max(rise / curvature, -2.0), 2.0), low), high)
        if attempt == 29 or not (goal - v) ** 2 * curvature > 0.7:
            break
        v = goal
    first = last = v
    for sign in (-1.0, 1.0):
        # The curvature is at least 1, so this end is outside the range, and so is each next one.
        end = min(max(v + rise + sign * math.sqrt(rise**2 + 2 * _DROP), low), high)
        for _ in range(30 if curvature + work.sharpness > 1.8 and abs(end - v) > 1 else 0):
            value, slope, _, _ = _height(work, tables, end)
            if not peak - _DROP - value > 0:
                break
            end += (peak - _DROP - value) / slope
            if value > peak - 2 * _DROP:
                break
        first, last = min(first, end), max(last, end)
    panels, pairs = choose_rule(last - first, math.sqrt(26 * (curvature + work.sharpness)))
    total = 0.0
    for panel in range(panels):
        for j in range(2 * pairs):
            v, weight = node(first, last, panels, pairs, panel, j)
            value, _, _, wider = _at(work, tables, v)
            weight *= exp(value - peak)
            total += weight
            _add(work, v, weight, wider)
    work.d_low = -exp(_height(work, tables, low)[0] - peak) / total if low > -FAR else 0.0
    work.d_high = exp(_height(work, tables, high)[0] - peak) / total if high < FAR else 0.0
    return peak + log(total), total


@lean
def over_v(work: Record, tables: np.ndarray, low: float, high: float, point: bool) -> float:
    """See `PIECE`."""
    for k in range(work.causes):
        work.hazard[k] = max(work.hazard[k], LEAST_HAZARD)
        work.log_hazard[k] = log(work.hazard[k])
        work.d_hazard[k] = work.d_rho[k] = work.d_sigma[k] = 0.0
    work.log_wider, work.d_gap = log(work.hazard[0] + work.gap) if work.gap > 0 else 0.0, 0.0
    if point:
        value, work.d_high, _, wider = _at(work, tables, high)
        _add(work, high, 1.0, wider)
        total, work.d_low = 1.0, 0.0
    else:
        value, total = _between(work, tables, low, high)
    wider = work.d_gap / total
    work.d_gap = wider / (work.hazard[0] + work.gap)
    for k in range(work.causes):
        by_load, by_variance = work.d_rho[k] / total, 2 * work.variance[k] * work.d_sigma[k] / total
        work.d_hazard[k] = (work.d_hazard[k] / total - wider) / work.hazard[k] + work.d_gap
        work.d_rho[k] = by_load * work.variance[k] / work.sigma[k] - work.rho[k] * by_variance
        work.d_sigma[k] = by_load * work.load[k] + by_variance
    return value
