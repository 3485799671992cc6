"""One person's log-likelihood as a function of a few *predictors*, under every study design.

It is the kernel's integral, divided under delayed entry by P(T > entry | x, z). Survival to entry
selects on U and on the treatment, so that probability is summed over a binary treatment, and
integrated over a continuous one.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_coxiv.likelihood import workspace as at
from bayes_coxiv.likelihood.compiling import internal
from bayes_coxiv.likelihood.kernel import QUADRATURE, Nodes, integrate
from bayes_coxiv.likelihood.nodes import place_nodes
from bayes_coxiv.likelihood.vector_math import (
    LOG_ROOT_TWO_PI,
    at_least,
    exp,
    log,
    logit_to_probit,
    one_minus_exp,
)
from bayes_coxiv.likelihood.workspace import BLOCK, WORK_SIZE, copy, fill

MODELS = ("probit", "logit", "continuous", "none")
PROBIT, LOGIT, CONTINUOUS, ORDINARY = range(4)

PREDICTORS = 8
HAZARD, GAP, ENTRY, ENTRY_OTHER, INDEX, ATANH_RHO, LOG_SIGMA, LOG_TAU = range(PREDICTORS)
"""HAZARD is H at the time, GAP its rise over an interval that holds the event, and INDEX is a.

With a binary treatment, ENTRY and ENTRY_OTHER are H at entry if untreated and if treated. With a
continuous one they are H at entry at dose 0, and the log hazard ratio per unit of dose.
"""

# A block's state is one flat array: the predictors, the data, the results, the logit link, and a
# kernel workspace for each of up to three integrals.
(
    _HAZARD, _GAP, _ENTRY, _OTHER, _INDEX, _ATANH_RHO, _LOG_SIGMA, _LOG_TAU,
    TREATMENT, EVENT,
    SLOPES, _D_GAP, _D_ENTRY, _D_OTHER, _D_INDEX, _D_RHO, _D_SIGMA, _D_TAU,
    VALUE, _LINK, _LINK_SLOPE, MAIN,
) = range(0, 22 * BLOCK, BLOCK)  # fmt: skip
_FIRST, _SECOND = MAIN + WORK_SIZE, MAIN + 2 * WORK_SIZE
STATE_SIZE = MAIN + 3 * WORK_SIZE
EVERYTHING = -1


class Variant(NamedTuple):
    """Which form of the likelihood applies."""

    model: int
    gaps: bool
    entry: bool


@internal
def person_terms(state: np.ndarray, variant: Variant, nodes: Nodes, first: int, moved: int) -> None:
    """Fill VALUE and SLOPES from the predictors.

    `moved` is EVERYTHING, or the one predictor that was nudged since that call. The nodes then
    stay where they are, and only the integrals that it enters are done again.
    """
    if variant.model == ORDINARY:
        _without_confounder(state)
        return
    rho, sigma = math.tanh(state[_ATANH_RHO]), math.exp(state[_LOG_SIGMA])
    tau, continuous = math.exp(state[_LOG_TAU]), variant.model == CONTINUOUS
    fresh, shared = moved == EVERYTHING, moved == EVERYTHING or moved >= INDEX
    _link(state, variant.model)
    for i in range(BLOCK):
        sign = 1.0 if continuous | (state[TREATMENT + i] > 0) else -1.0
        residual = (state[_INDEX + i] - state[TREATMENT + i]) / tau
        state[MAIN + at.HAZARD + i] = state[_HAZARD + i]
        state[MAIN + at.GAP + i] = state[_GAP + i]
        state[MAIN + at.EVENT + i] = state[EVENT + i]
        state[MAIN + at.INDEX + i] = residual if continuous else sign * state[_LINK + i]
        state[MAIN + at.RHO + i] = sign * rho
        state[MAIN + at.SIGMA + i] = sigma
    if fresh:
        place_nodes(state[MAIN:], continuous)
    if shared or moved <= GAP:
        integrate(state[MAIN:], continuous, variant.gaps, nodes, first)
    log_tau = state[_LOG_TAU] if continuous else 0.0
    for i in range(BLOCK):
        sign = 1.0 if continuous | (state[TREATMENT + i] > 0) else -1.0
        d_index = state[MAIN + at.D_INDEX + i]
        state[VALUE + i] = state[MAIN + at.VALUE + i] - log_tau
        state[SLOPES + i] = state[MAIN + at.D_HAZARD + i]
        state[_D_GAP + i] = state[MAIN + at.D_GAP + i]
        state[_D_ENTRY + i] = state[_D_OTHER + i] = 0.0
        state[_D_INDEX + i] = d_index * (1 / tau if continuous else sign * state[_LINK_SLOPE + i])
        state[_D_RHO + i] = sign * state[MAIN + at.D_RHO + i] * (1 - rho * rho)
        state[_D_SIGMA + i] = state[MAIN + at.D_SIGMA + i] * sigma
        state[_D_TAU + i] = -d_index * state[MAIN + at.INDEX + i] - 1.0 if continuous else 0.0
    if variant.entry:
        exact = Nodes(QUADRATURE, nodes.u, nodes.weight, nodes.share[:0])
        if continuous:
            _divide_by_continuous_entry(state, rho, sigma, tau, exact, moved)
        else:
            _divide_by_binary_entry(state, rho, sigma, exact, moved)


@internal
def _link(state: np.ndarray, model: int) -> None:
    if model == LOGIT:
        for i in range(BLOCK):
            state[_LINK + i], state[_LINK_SLOPE + i] = logit_to_probit(state[_INDEX + i])
    else:
        copy(state[_LINK:], state[_INDEX:], BLOCK)
        fill(state, _LINK_SLOPE, 1, 1.0)


@internal
def _divide_by_binary_entry(
    state: np.ndarray, rho: float, sigma: float, nodes: Nodes, moved: int
) -> None:
    """P(T > entry) = P(T > entry, W = 0) + P(T > entry, W = 1)."""
    for arm in range(2):
        work, sign = state[_FIRST + arm * WORK_SIZE :], 2.0 * arm - 1.0
        copy(work[at.HAZARD :], state[_ENTRY + arm * BLOCK :], BLOCK)
        copy(work[at.INDEX :], state[_LINK:], BLOCK)
        for i in range(BLOCK):
            work[at.GAP + i] = work[at.EVENT + i] = 0.0
            work[at.INDEX + i] *= sign
            work[at.RHO + i], work[at.SIGMA + i] = sign * rho, sigma
        _entry_integral(work, np.bool_(False), nodes, moved, ENTRY + arm)
    for i in range(BLOCK):
        untreated, treated = state[_FIRST + at.VALUE + i], state[_SECOND + at.VALUE + i]
        larger = at_least(untreated, treated)
        share0, share1 = exp(untreated - larger), exp(treated - larger)
        total = share0 + share1
        share0, share1 = share0 / total, share1 / total
        state[VALUE + i] -= larger + log(total)
        state[_D_ENTRY + i] = -share0 * state[_FIRST + at.D_HAZARD + i]
        state[_D_OTHER + i] = -share1 * state[_SECOND + at.D_HAZARD + i]
        state[_D_INDEX + i] -= state[_LINK_SLOPE + i] * (
            share1 * state[_SECOND + at.D_INDEX + i] - share0 * state[_FIRST + at.D_INDEX + i]
        )
        state[_D_RHO + i] -= (1 - rho * rho) * (
            share1 * state[_SECOND + at.D_RHO + i] - share0 * state[_FIRST + at.D_RHO + i]
        )
        state[_D_SIGMA + i] -= sigma * (
            share1 * state[_SECOND + at.D_SIGMA + i] + share0 * state[_FIRST + at.D_SIGMA + i]
        )


@internal
def _divide_by_continuous_entry(
    state: np.ndarray, rho: float, sigma: float, tau: float, nodes: Nodes, moved: int
) -> None:
    """With slope b, bW + U is normal with mean ba and variance σ² + 2ρσbτ + (bτ)²."""
    for i in range(BLOCK):
        spread = state[_OTHER + i] * tau
        state[_FIRST + at.SPARE_TOO + i] = exp(state[_OTHER + i] * state[_INDEX + i])
        state[_FIRST + at.HAZARD + i] = state[_ENTRY + i] * state[_FIRST + at.SPARE_TOO + i]
        state[_FIRST + at.SIGMA + i] = math.sqrt(sigma**2 + 2 * rho * sigma * spread + spread**2)
        state[_FIRST + at.GAP + i] = state[_FIRST + at.EVENT + i] = 0.0
        # At a = ρ = 0 the kernel's treatment factor is the constant φ(0).
        state[_FIRST + at.INDEX + i] = state[_FIRST + at.RHO + i] = 0.0
    _entry_integral(state[_FIRST:], np.bool_(True), nodes, moved, max(moved, ENTRY))
    for i in range(BLOCK):
        spread = state[_OTHER + i] * tau
        d_mean = state[_FIRST + at.D_HAZARD + i] * state[_FIRST + at.HAZARD + i]
        d_variance = state[_FIRST + at.D_SIGMA + i] / state[_FIRST + at.SIGMA + i]  # twice it
        state[VALUE + i] -= state[_FIRST + at.VALUE + i] + LOG_ROOT_TWO_PI
        state[_D_ENTRY + i] = -state[_FIRST + at.D_HAZARD + i] * state[_FIRST + at.SPARE_TOO + i]
        state[_D_OTHER + i] = (
            -d_mean * state[_INDEX + i] - d_variance * (rho * sigma + spread) * tau
        )
        state[_D_INDEX + i] -= d_mean * state[_OTHER + i]
        state[_D_RHO + i] -= d_variance * sigma * spread * (1 - rho * rho)
        state[_D_SIGMA + i] -= d_variance * (sigma + rho * spread) * sigma
        state[_D_TAU + i] -= d_variance * (rho * sigma + spread) * spread


@internal
def _entry_integral(work: np.ndarray, continuous: bool, nodes: Nodes, moved: int, own: int) -> None:
    if moved == EVERYTHING:
        place_nodes(work, continuous)
    if moved in (EVERYTHING, own) or moved >= INDEX:
        integrate(work, continuous, np.bool_(False), nodes, np.int64(0))


@internal
def _without_confounder(state: np.ndarray) -> None:
    """The ordinary Cox model, where σ = 0 and ENTRY is H at entry under the actual treatment."""
    fill(state, SLOPES, PREDICTORS, 0.0)
    for i in range(BLOCK):
        censored = state[_GAP + i] > 0
        within = one_minus_exp(state[_GAP + i]) if censored else 1.0
        state[VALUE + i] = state[_ENTRY + i] - state[_HAZARD + i] + log(within)
        state[SLOPES + i], state[_D_ENTRY + i] = -1.0, 1.0
        state[_D_GAP + i] = (1.0 - within) / within


@internal
def second_derivatives(
    state: np.ndarray,
    variant: Variant,
    nodes: Nodes,
    first: int,
    varied: np.ndarray,
    curvature: np.ndarray,
    column: int,
) -> None:
    """Difference the exact slopes on unmoved nodes; call it after `person_terms`.

    A slope is a weighted mean of the complete-data score, so its derivative on the same nodes is
    Louis's identity: the mean complete-data Hessian plus the variance of that score.
    """
    saved, step = state.copy(), np.empty(BLOCK)
    for k, moved in enumerate(varied):
        predictor = state[moved * BLOCK :]
        floor = 0.0 if moved == GAP else 0.01 if moved <= ENTRY_OTHER else 1.0
        for i in range(BLOCK):
            step[i] = 2.0**-23 * (abs(predictor[i]) + floor)
            predictor[i] += step[i]
            step[i] = 1.0 / step[i] if step[i] > 0 else 0.0
        person_terms(state, variant, nodes, first, moved)
        for j, other in enumerate(varied):
            after, before = state[SLOPES + other * BLOCK :], saved[SLOPES + other * BLOCK :]
            target = curvature[k, j, column:]
            for i in range(BLOCK):
                target[i] = (after[i] - before[i]) * step[i]
        copy(state, saved, STATE_SIZE if variant.entry else _FIRST)
