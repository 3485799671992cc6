"""One person's log-likelihood from their predictors, for one cause and a normal (U, V).

It is the kernel's integral, divided under delayed entry by P(T > entry | x, z). Survival to entry
selects on U and on the treatment, so that probability is summed over a binary treatment, and
integrated over a continuous one.
"""

import math

import numpy as np

from bayes_coxiv.compiling.decorators import lean, pasted
from bayes_coxiv.compiling.vector_math import (
    LOG_ROOT_TWO_PI,
    at_least,
    exp,
    log,
    logit_to_probit,
    one_minus_exp,
)
from bayes_coxiv.families.treatments import NOWHERE, POINT
from bayes_coxiv.likelihood.batch import QUADRATURE, Nodes
from bayes_coxiv.likelihood.fast.kernel import integrate
from bayes_coxiv.likelihood.fast.nodes import place_nodes
from bayes_coxiv.likelihood.workspace import BLOCK, WORK, Record, copy, fill, rows

PREDICTORS = 8
HAZARD, GAP, ENTRY, ENTRY_OTHER, INDEX, ATANH_RHO, LOG_SIGMA, LOG_TAU = range(PREDICTORS)
"""HAZARD is H at the time, GAP its rise over an interval that holds the event, and INDEX is a.

With a binary treatment, ENTRY and ENTRY_OTHER are H at entry if untreated and if treated. With a
continuous one they are H at entry at the mean dose, and the log hazard ratio per unit of dose.
"""
EVERYTHING = -1

STATE = np.dtype(
    [(name, np.float64, (PREDICTORS, BLOCK)) for name in ("predictors", "slopes")]
    + rows("response event value link link_slope dose_ratio inverse_step")
    + [(name, WORK) for name in ("main", "first", "second")]
)
"""A block's data and results, and a workspace for each of up to three integrals."""
STATE_SIZE = STATE.itemsize // 8
SIZE_WITHOUT_ENTRY = (STATE.itemsize - 2 * WORK.itemsize) // 8


@lean
def person_terms(
    state: Record, region: int, logit: bool, gaps: bool, nodes: Nodes, first: int, moved: int
) -> None:
    """Fill `value` and `slopes` from the predictors.

    `moved` is EVERYTHING, or the one predictor that was nudged since that call. The nodes then
    stay where they are, and only the integrals that it enters are done again.
    """
    if region == NOWHERE:
        _without_confounder(state)
        return
    given, slopes, work = state.predictors, state.slopes, state.main
    rho, sigma = math.tanh(given[ATANH_RHO, 0]), math.exp(given[LOG_SIGMA, 0])
    tau, point = math.exp(given[LOG_TAU, 0]), region == POINT
    if logit:
        for i in range(BLOCK):
            state.link[i], state.link_slope[i] = logit_to_probit(given[INDEX, i])
    else:
        copy(state.link, given[INDEX])
        fill(state.link_slope, 1.0)
    for i in range(BLOCK):
        sign = 1.0 if point | (state.response[i] > 0) else -1.0
        residual = (given[INDEX, i] - state.response[i]) / tau
        work.hazard[i], work.gap[i], work.event[i] = given[HAZARD, i], given[GAP, i], state.event[i]
        work.index[i] = residual if point else sign * state.link[i]
        work.rho[i] = sign * rho
        work.sigma[i] = sigma
    if moved == EVERYTHING:
        place_nodes(work, point)
    if moved <= GAP or moved >= INDEX:
        integrate(work, point, gaps, nodes, first)
    log_tau = given[LOG_TAU, 0] if point else 0.0
    for i in range(BLOCK):
        sign = 1.0 if point | (state.response[i] > 0) else -1.0
        state.value[i] = work.value[i] - log_tau
        slopes[HAZARD, i], slopes[GAP, i] = work.d_hazard[i], work.d_gap[i]
        slopes[ENTRY, i] = slopes[ENTRY_OTHER, i] = 0.0
        slopes[INDEX, i] = work.d_index[i] * (1 / tau if point else sign * state.link_slope[i])
        slopes[ATANH_RHO, i] = sign * work.d_rho[i] * (1 - rho * rho)
        slopes[LOG_SIGMA, i] = work.d_sigma[i] * sigma
        slopes[LOG_TAU, i] = -work.d_index[i] * work.index[i] - 1.0 if point else 0.0


@pasted
def divide_by_entry(state: Record, point: bool, nodes: Nodes, moved: int) -> None:
    """Subtract log P(T > entry) from what `person_terms` found. It is never taken on draws."""
    rho = math.tanh(state.predictors[ATANH_RHO, 0])
    sigma = math.exp(state.predictors[LOG_SIGMA, 0])
    tau = math.exp(state.predictors[LOG_TAU, 0])
    exact = Nodes(np.int64(QUADRATURE), nodes.u, nodes.weight, nodes.share[:0])  # type: ignore[arg-type]
    if point:
        _divide_by_continuous_entry(state, rho, sigma, tau, exact, moved)
    else:
        _divide_by_binary_entry(state, rho, sigma, exact, moved)


@pasted
def _divide_by_binary_entry(
    state: Record, rho: float, sigma: float, nodes: Nodes, moved: int
) -> None:
    """P(T > entry) = P(T > entry, W = 0) + P(T > entry, W = 1)."""
    slopes, untreated, treated = state.slopes, state.first, state.second
    for arm in range(2):
        work, sign = treated if arm else untreated, 2.0 * arm - 1.0
        copy(work.hazard, state.predictors[ENTRY + arm])
        copy(work.index, state.link)
        for i in range(BLOCK):
            work.gap[i] = work.event[i] = 0.0
            work.index[i] *= sign
            work.rho[i] = sign * rho
            work.sigma[i] = sigma
        _entry_integral(work, np.bool_(False), nodes, moved, ENTRY + arm)
    for i in range(BLOCK):
        larger = at_least(untreated.value[i], treated.value[i])
        without = exp(untreated.value[i] - larger)
        within = exp(treated.value[i] - larger)
        total = without + within
        without = without / total
        within = within / total
        d_index = within * treated.d_index[i] - without * untreated.d_index[i]
        d_rho = within * treated.d_rho[i] - without * untreated.d_rho[i]
        d_sigma = within * treated.d_sigma[i] + without * untreated.d_sigma[i]
        state.value[i] -= larger + log(total)
        slopes[ENTRY, i] = -without * untreated.d_hazard[i]
        slopes[ENTRY_OTHER, i] = -within * treated.d_hazard[i]
        slopes[INDEX, i] -= state.link_slope[i] * d_index
        slopes[ATANH_RHO, i] -= (1 - rho * rho) * d_rho
        slopes[LOG_SIGMA, i] -= sigma * d_sigma


@pasted
def _divide_by_continuous_entry(
    state: Record, rho: float, sigma: float, tau: float, nodes: Nodes, moved: int
) -> None:
    """With slope b, bW + U is normal with mean ba and variance σ² + 2ρσbτ + (bτ)²."""
    given, slopes, work = state.predictors, state.slopes, state.first
    for i in range(BLOCK):
        spread = given[ENTRY_OTHER, i] * tau
        state.dose_ratio[i] = exp(given[ENTRY_OTHER, i] * given[INDEX, i])
        work.hazard[i] = given[ENTRY, i] * state.dose_ratio[i]
        work.sigma[i] = math.sqrt(sigma**2 + 2 * rho * sigma * spread + spread**2)
        # At a = ρ = 0 the kernel's treatment factor is the constant φ(0).
        work.gap[i] = work.event[i] = work.index[i] = work.rho[i] = 0.0
    _entry_integral(work, np.bool_(True), nodes, moved, max(moved, ENTRY))
    for i in range(BLOCK):
        spread = given[ENTRY_OTHER, i] * tau
        d_mean = work.d_hazard[i] * work.hazard[i]
        d_variance = work.d_sigma[i] / work.sigma[i]  # twice it
        d_spread = d_variance * (rho * sigma + spread)
        state.value[i] -= work.value[i] + LOG_ROOT_TWO_PI
        slopes[ENTRY, i] = -work.d_hazard[i] * state.dose_ratio[i]
        slopes[ENTRY_OTHER, i] = -d_mean * given[INDEX, i] - d_spread * tau
        slopes[INDEX, i] -= d_mean * given[ENTRY_OTHER, i]
        slopes[ATANH_RHO, i] -= d_variance * sigma * spread * (1 - rho * rho)
        slopes[LOG_SIGMA, i] -= d_variance * (sigma + rho * spread) * sigma
        slopes[LOG_TAU, i] -= d_spread * spread


@pasted
def _entry_integral(work: Record, point: bool, nodes: Nodes, moved: int, own: int) -> None:
    if moved == EVERYTHING:
        place_nodes(work, point)
    if moved in (EVERYTHING, own) or moved >= INDEX:
        integrate(work, point, np.bool_(False), nodes, np.int64(0))


@lean
def _without_confounder(state: Record) -> None:
    """The ordinary Cox model, in which σ = 0."""
    given, slopes = state.predictors, state.slopes
    for k in range(PREDICTORS):
        fill(slopes[k], 0.0)
    for i in range(BLOCK):
        within = one_minus_exp(given[GAP, i]) if given[GAP, i] > 0 else 1.0
        state.value[i] = log(within) - given[HAZARD, i]
        slopes[HAZARD, i] = -1.0
        slopes[GAP, i] = (1.0 - within) / within
