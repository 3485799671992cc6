"""A Gaussian piece. Given V the causes are independent, and each is read from its table.

Between two edges the integrand is log-concave in V. Gauss–Legendre nodes cover the range that holds
its mass, and are as many as its width and its sharpest cause need.
"""

import math

import numpy as np
from scipy.special import roots_legendre

from bayes_coxiv.compiling.decorators import inlined, lean
from bayes_coxiv.compiling.vector_math import (
    LOG_ROOT_TWO_PI,
    at_least,
    at_most,
    exp,
    log,
    one_minus_exp,
)
from bayes_coxiv.families.treatments import FAR
from bayes_coxiv.likelihood.general.tables import look_up
from bayes_coxiv.likelihood.general.work import LEAST_HAZARD
from bayes_coxiv.likelihood.workspace import BLOCK, Record, copy

_DROP = 15.0
_WORTH_NARROWING = 90.0**2
_MOST_PAIRS = 20
_RULES = np.zeros((_MOST_PAIRS + 1, 2, 2 * _MOST_PAIRS))
for _pairs in range(1, _MOST_PAIRS + 1):
    _RULES[_pairs, :, : 2 * _pairs] = roots_legendre(2 * _pairs)


@inlined
def choose_rule(waves: float) -> tuple[int, int]:
    """How many panels, and pairs of nodes in each, resolve a width times a frequency."""
    pairs = waves / 8 if waves < 2000 else 250.0
    panels = int(pairs / (_MOST_PAIRS - 3)) + 1
    return panels, int(pairs / panels + 2.4)


@inlined
def node(panels: int, pairs: int, j: int) -> tuple[float, float]:
    """One node of that rule on (0, 1), and its weight."""
    panel, j = divmod(j, 2 * pairs)
    return (2 * panel + 1 + _RULES[pairs, 0, j]) / (2 * panels), _RULES[pairs, 1, j] / (2 * panels)


@lean
def _read(work: Record, tables: np.ndarray, k: int) -> None:
    """Look up one cause's g, g′ and g″ at each person's `x`."""
    for i in range(BLOCK):
        work.g0[i], work.g1[i], work.g2[i] = look_up(tables, k, work.x[i])


@lean
def _at(work: Record, tables: np.ndarray) -> None:
    """At `v`: the log integrand as `exponent`, its `rise` and `curvature`.

    `slope` is that in each cause's log H, `spread` that in its variance, and `wider` that in
    log(H + gap).
    """
    for i in range(BLOCK):
        work.exponent[i] = -0.5 * work.v[i] ** 2 - LOG_ROOT_TWO_PI
        work.rise[i] = -work.v[i]
        work.curvature[i] = 1.0
    for k in range(work.causes):
        load, variance, event = work.load[k], work.variance[k], work.event[k]
        log_hazard, slope, spread = work.log_hazard[k], work.slope[k], work.spread[k]
        for i in range(BLOCK):
            work.x[i] = log_hazard[i] + load * work.v[i] + event[i] * variance
        _read(work, tables, k)
        for i in range(BLOCK):
            slope[i] = work.g1[i]
            spread[i] = 0.5 * (work.g2[i] + work.g1[i] ** 2) + event[i] * (0.5 + work.g1[i])
        for i in range(BLOCK):
            work.exponent[i] += work.g0[i] + event[i] * (load * work.v[i] + 0.5 * variance)
            work.rise[i] += load * (event[i] + work.g1[i])
            work.curvature[i] -= load * load * work.g2[i]
    if work.gaps:
        load = work.load[0]
        for i in range(BLOCK):
            work.t[i], work.x[i] = work.g0[i], work.log_wider[i] + load * work.v[i]
        _read(work, tables, 0)
        for i in range(BLOCK):
            within = one_minus_exp(work.t[i] - work.g0[i]) + 1e-300 if work.gap[i] > 0 else 1.0
            odds = (1.0 - within) / within
            change = odds * (work.slope[0, i] - work.g1[i])
            work.wider[i] = -odds * work.g1[i]
            work.spread[0, i] += odds * (work.spread[0, i] - 0.5 * (work.g2[i] + work.g1[i] ** 2))
            work.slope[0, i] += change
            work.rise[i] += load * change
            work.exponent[i] += log(within)


@lean
def _add(work: Record) -> None:
    """Add `share` times the slopes at `v`."""
    for i in range(BLOCK):
        work.total[i] += work.share[i]
        work.d_gap[i] += work.share[i] * work.wider[i]
    for k in range(work.causes):
        for i in range(BLOCK):
            share = work.share[i]
            slope = work.slope[k, i]
            work.d_hazard[k, i] += share * slope
            work.d_rho[k, i] += share * work.v[i] * (work.event[k, i] + slope)
            work.d_sigma[k, i] += share * work.spread[k, i]


@inlined
def _inside(work: Record, i: int, v: float) -> float:
    return at_most(at_least(v, work.low[i]), work.high[i])


@lean
def _find_range(work: Record, tables: np.ndarray) -> float:
    """Set `peak`, `first` and `last`; and return the largest width times frequency."""
    for i in range(BLOCK):
        work.weight[i] = _inside(work, i, 0.0)
    for _ in range(30):
        copy(work.v, work.weight)
        _at(work, tables)
        moving = 0
        for i in range(BLOCK):
            step = at_most(at_least(work.rise[i] / work.curvature[i], -2.0), 2.0)
            work.weight[i] = _inside(work, i, work.v[i] + step)
            moving += (work.weight[i] - work.v[i]) ** 2 * work.curvature[i] > 1.0
        if not moving:
            break
    wasteful, sharpness = 0, work.sharpness
    for i in range(BLOCK):
        # The curvature is at least 1, so these ends are outside the range, as are the next ones.
        middle = work.v[i] + work.rise[i]
        reach = math.sqrt(work.rise[i] ** 2 + 2 * _DROP)
        work.first[i] = _inside(work, i, middle - reach)
        work.last[i] = _inside(work, i, middle + reach)
        work.peak[i], work.factor[i] = work.exponent[i], 26 * (work.curvature[i] + sharpness)
        wasteful += (work.last[i] - work.first[i]) ** 2 * work.factor[i] > _WORTH_NARROWING
    if wasteful:
        for side in range(2):
            end = work.last[:] if side else work.first[:]
            for _ in range(30):
                copy(work.v, end)
                _at(work, tables)
                far = 0
                for i in range(BLOCK):
                    excess = work.peak[i] - _DROP - work.exponent[i]
                    end[i] += excess / work.rise[i] if excess > 0 else 0.0
                    far += excess > 2 * _DROP
                if not far:
                    break
    most = 0.0
    for i in range(BLOCK):
        most = at_least((work.last[i] - work.first[i]) ** 2 * work.factor[i], most)
    return math.sqrt(most)


@lean
def _between(work: Record, tables: np.ndarray) -> None:
    """Integrate over V from `low` to `high`, and find the slopes in those edges."""
    panels, pairs = choose_rule(_find_range(work, tables))
    for j in range(2 * pairs * panels):
        place, weight = node(panels, pairs, j)
        for i in range(BLOCK):
            work.v[i] = work.first[i] + place * (work.last[i] - work.first[i])
        _at(work, tables)
        for i in range(BLOCK):
            width = weight * (work.last[i] - work.first[i])
            work.share[i] = width * exp(work.exponent[i] - work.peak[i])
        _add(work)
    for side in range(2):
        edge, slope = (work.high[:], work.d_high[:]) if side else (work.low[:], work.d_low[:])
        if any_edge(edge):
            copy(work.v, edge)
            _at(work, tables)
            for i in range(BLOCK):
                density = exp(work.exponent[i] - work.peak[i]) / work.total[i]
                slope[i] = (2 * side - 1) * density if abs(work.v[i]) < FAR else 0.0
    for i in range(BLOCK):
        work.value[i] = work.peak[i] + log(work.total[i])


@inlined
def any_edge(edges: np.ndarray) -> bool:
    """Whether anyone in the block has an edge that is not at infinity."""
    count = 0
    for i in range(BLOCK):
        count += abs(edges[i]) < FAR
    return count > 0


@lean
def clear(work: Record) -> None:
    """Set the sums to 0."""
    for i in range(BLOCK):
        work.total[i] = work.d_gap[i] = work.d_low[i] = work.d_high[i] = work.wider[i] = 0.0
    for k in range(work.causes):
        for i in range(BLOCK):
            work.d_hazard[k, i] = work.d_rho[k, i] = work.d_sigma[k, i] = 0.0


@lean
def over_v(work: Record, tables: np.ndarray, point: bool) -> None:
    """Find a piece (see `PIECE`) for the Gaussian copula, by quadrature over V."""
    clear(work)
    for k in range(work.causes):
        for i in range(BLOCK):
            work.hazard[k, i] = at_least(work.hazard[k, i], LEAST_HAZARD)
            work.log_hazard[k, i] = log(work.hazard[k, i])
    if work.gaps:
        for i in range(BLOCK):
            work.log_wider[i] = log(work.hazard[0, i] + work.gap[i])
    if point:
        copy(work.v, work.high)
        _at(work, tables)
        for i in range(BLOCK):
            work.value[i], work.d_high[i], work.share[i] = work.exponent[i], work.rise[i], 1.0
        _add(work)
    else:
        _between(work, tables)
    for i in range(BLOCK):
        work.total[i] = 1.0 / work.total[i]
        work.wider[i] = work.d_gap[i] * work.total[i]
        work.d_gap[i] = work.wider[i] / (work.hazard[0, i] + work.gap[i])
    for k in range(work.causes):
        rho, load, variance, sigma = work.rho[k], work.load[k], work.variance[k], work.sigma[k]
        for i in range(BLOCK):
            inverse = work.total[i]
            by_load = work.d_rho[k, i] * inverse
            by_variance = 2 * variance * work.d_sigma[k, i] * inverse
            by_log = work.d_hazard[k, i] * inverse - work.wider[i]
            work.d_hazard[k, i] = by_log / work.hazard[k, i] + work.d_gap[i]
            work.d_rho[k, i] = by_load * (variance / sigma) - rho * by_variance
            work.d_sigma[k, i] = by_load * load + by_variance
