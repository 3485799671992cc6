"""One person's log-likelihood from their predictors (see `Predictors`), as a ratio of pieces.

Above is the piece in which the treatment puts V. Below, under delayed entry, is the chance of no
event by then: the sum of the pieces of every treatment that the person might have had.
"""

import math

import numpy as np

from bayes_coxiv.compiling.decorators import inlined, lean, pasted
from bayes_coxiv.compiling.vector_math import (
    at_least,
    at_most,
    exp,
    log,
    logit_to_probit,
    one_minus_exp,
)
from bayes_coxiv.families.copulas import GAUSSIAN
from bayes_coxiv.families.treatments import FAR, FLOORED
from bayes_coxiv.likelihood.batch import QUADRATURE, Form, Nodes
from bayes_coxiv.likelihood.general.given_u import set_parameter
from bayes_coxiv.likelihood.general.over_u import over_u
from bayes_coxiv.likelihood.general.over_v import choose_rule, node, over_v
from bayes_coxiv.likelihood.general.work import PIECE
from bayes_coxiv.likelihood.workspace import BLOCK, Record, copy, fill, rows

STATE = np.dtype(
    [("work", PIECE), *rows("link link_slope level share seen first last dose dose_slope v")]
)
STATE_SIZE = STATE.itemsize // 8


@lean
def _piece(
    form: Form, state: Record, tables: np.ndarray, point: bool, draws: Nodes, row: int
) -> None:
    """Find one piece (see `PIECE`): over V where tables serve, and otherwise over u."""
    if form.copula == GAUSSIAN and draws.mode == QUADRATURE:
        over_v(state.work, tables, point)
    else:
        over_u(state.work, form.copula, point, draws, row, state.share[:])


@lean
def _set_step(form: Form, state: Record) -> None:
    """Set the edges between which V lies, for each person's `level` of the treatment."""
    work = state.work
    for i in range(BLOCK):
        level = int(state.level[i])
        work.low[i] = work.steps[level - 1] - state.link[i] if level else -FAR
        work.high[i] = work.steps[level] - state.link[i] if level + 1 < form.levels else FAR


@lean
def _add_times(target: np.ndarray, share: np.ndarray, slope: np.ndarray) -> None:
    for i in range(BLOCK):
        target[i] += share[i] * slope[i]


@lean
def _add_scalars(form: Form, state: Record, slopes: np.ndarray) -> None:
    """Add `share` times the piece's slopes in ρ, σ and whatever moves a level's edges."""
    work, rho = state.work, len(slopes) - 2 - 2 * form.causes
    for k in range(work.causes):
        _add_times(slopes[rho + k], state.share[:], work.d_rho[k])
        _add_times(slopes[rho + form.causes + k], state.share[:], work.d_sigma[k])
    for k in range(form.levels - 1):  # the index, and then each width
        slope = slopes[rho - form.levels + 1 + k]
        size = work.steps[k] - work.steps[k - 1] if k else -1.0
        for i in range(BLOCK):
            upper = work.d_high[i] if state.level[i] >= k else 0.0
            lower = work.d_low[i] if state.level[i] > k else 0.0
            slope[i] += state.share[i] * size * (upper + lower)


@inlined
def _dose(form: Form, response: float) -> tuple[float, float]:
    """The standardised dose, and its slope in the standardised response."""
    linear = form.centre + form.scale * response
    curved = exp(at_most(linear, 100.0))
    dose, slope = (curved, curved) if form.exponential else (linear, 1.0)
    return dose / form.dose_scale + form.untreated, slope * (form.scale / form.dose_scale)


@pasted
def _entry_by_level(
    form: Form, state: Record, tables: np.ndarray, exact: Nodes, given: np.ndarray, sums: np.ndarray
) -> None:
    """Add up the chance of no event by entry as the last of `sums`, and its slopes before it."""
    work, first = state.work, form.causes + form.gaps
    for level in range(form.levels):
        for k in range(work.causes):
            copy(work.hazard[k], given[first + k * form.parts + level])
        fill(state.level, level)
        _set_step(form, state)
        _piece(form, state, tables, np.bool_(False), exact, np.int64(0))
        for i in range(BLOCK):
            state.share[i] = exp(work.value[i])
            sums[-1, i] += state.share[i]
        for k in range(work.causes):
            _add_times(sums[first + k * form.parts + level], state.share[:], work.d_hazard[k])
        _add_scalars(form, state, sums)


@lean
def _doses_to_try(form: Form, state: Record, given: np.ndarray, tau: float) -> tuple[int, int]:
    """Set a range of V that holds the value that was `seen`, and choose a rule for it."""
    count, waves = form.entering * form.parts, 0.0
    slopes = given[form.causes + form.gaps + count :]
    for i in range(BLOCK):
        low, high = at_most(state.seen[i] - 2, -5.6), at_least(state.seen[i] + 2, 5.6)
        low = at_least(-state.link[i] / tau, low - 10) if form.region == FLOORED else low
        state.first[i], state.last[i], steepest = low, at_least(high, low + 1), 0.0
        turn = _dose(form, state.link[i] + 2 * tau)[1] * tau
        for at in range(count):
            slope = abs(slopes[at, i]) * turn + abs(state.work.load[at // form.parts])
            steepest = at_least(at_most(slope, 10.0), steepest)
        waves = at_least((state.last[i] - low) ** 2 * (26 + 30 * steepest**2), waves)
    return choose_rule(math.sqrt(waves))


@pasted
def _entry_by_dose(
    form: Form,
    state: Record,
    tables: np.ndarray,
    exact: Nodes,
    given: np.ndarray,
    tau: float,
    sums: np.ndarray,
) -> None:
    """What `_entry_by_level` does, as an integral over a continuous dose.

    At a floor the integrand is continuous, so that moving the floor adds nothing to the slopes.
    """
    work, first, count = state.work, form.causes + form.gaps, form.entering * form.parts
    panels, pairs = _doses_to_try(form, state, given, tau)
    fill(work.low, -FAR)
    first_node = -1 if form.region == FLOORED else 0  # node −1 is the pile at the floor
    for j in range(first_node, 2 * pairs * panels):
        place, weight = node(panels, pairs, j) if j >= 0 else (0.0, 0.0)
        for i in range(BLOCK):
            width = state.last[i] - state.first[i]
            work.high[i] = state.first[i] + place * width
            dose, slope = _dose(form, state.link[i] + tau * work.high[i])
            state.dose[i], state.dose_slope[i] = (dose, slope) if j >= 0 else (form.untreated, 0.0)
            state.share[i] = weight * width if j >= 0 else 1.0
        for k in range(work.causes):
            fill(work.hazard[k], 0.0)
            for at in range(first + k * form.parts, first + (k + 1) * form.parts):
                for i in range(BLOCK):
                    state.v[i] = exp(at_most(given[at + count, i] * state.dose[i], 100.0))
                _add_times(work.hazard[k], given[at], state.v[:])
        _piece(form, state, tables, j >= 0, exact, np.int64(0))
        for i in range(BLOCK):
            state.share[i] *= exp(work.value[i])
            sums[-1, i] += state.share[i]
        for at in range(first, first + count):
            hazard, slope = given[at], given[at + count]
            pull = work.d_hazard[(at - first) // form.parts]
            for i in range(BLOCK):
                state.v[i] = (
                    state.share[i] * pull[i] * exp(at_most(slope[i] * state.dose[i], 100.0))
                )
            for i in range(BLOCK):
                sums[at, i] += state.v[i]
                state.v[i] *= hazard[i]
            _add_times(sums[at + count], state.v[:], state.dose[:])
            for i in range(BLOCK):
                state.v[i] *= slope[i] * state.dose_slope[i]
                sums[len(given) - 1, i] += state.v[i]
                sums[-2, i] += state.v[i] * tau * work.high[i]
        _add_scalars(form, state, sums)


@pasted
def _own(
    form: Form,
    state: Record,
    tables: np.ndarray,
    draws: Nodes,
    row: int,
    tau: float,
    index: int,
    terms: np.ndarray,
) -> None:
    """Add the piece of the treatment that was seen, whose response is in `level`."""
    work, log_tau = state.work, math.log(tau)
    if form.levels:
        _set_step(form, state)
    else:
        for i in range(BLOCK):
            state.seen[i] = (state.level[i] - state.link[i]) / tau
            work.low[i], work.high[i] = -FAR, state.seen[i]
    for point in range(2):
        count = 0
        for i in range(BLOCK):
            exactly = (form.levels == 0) & ((form.region != FLOORED) | (state.level[i] > 0))
            state.share[i] = 1.0 if exactly == point else 0.0
            count += exactly == point
        if not count:
            continue
        _piece(form, state, tables, point == 1, draws, row)
        _add_times(terms[-1], state.share[:], work.value[:])
        for k in range(form.causes + form.gaps):
            _add_times(
                terms[k], state.share[:], work.d_hazard[k] if k < form.causes else work.d_gap[:]
            )
        _add_scalars(form, state, terms)
        if not form.levels:
            for i in range(BLOCK):
                terms[index, i] -= state.share[i] * work.d_high[i] / tau
                terms[-2, i] -= state.share[i] * work.d_high[i] * state.seen[i]
        if point:  # a density of V, which is τ times that of the response
            for i in range(BLOCK):
                terms[-2, i] -= state.share[i]
                terms[-1, i] -= state.share[i] * log_tau


@pasted
def person_terms(
    form: Form,
    state: Record,
    tables: np.ndarray,
    draws: Nodes,
    row: int,
    tau: float,
    given: np.ndarray,
    terms: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add one block's slopes and value to `terms`, from its predictors in `given`.

    `sums` is scratch space of the same shape as `terms`.
    """
    work, index = state.work, len(given) - 1
    work.causes, work.gaps = form.causes, form.gaps
    for k in range(form.causes + form.gaps):
        copy(work.hazard[k] if k < form.causes else work.gap[:], given[k])
    copy(state.link, given[index])
    if form.logit:
        for i in range(BLOCK):
            state.link[i], state.link_slope[i] = logit_to_probit(state.link[i])
    _own(form, state, tables, draws, row, tau, index, terms)
    if form.entering:
        work.causes, work.gaps = form.entering, 0
        exact = Nodes(np.int64(QUADRATURE), draws.u, draws.weight, draws.share[:0])  # type: ignore[arg-type]
        fill(work.gap, 0.0)
        for k in range(len(sums)):
            fill(sums[k], 0.0)
            fill(work.event[min(k, form.causes - 1)], 0.0)
        if form.levels:
            _entry_by_level(form, state, tables, exact, given, sums)
        else:
            _entry_by_dose(form, state, tables, exact, given, tau, sums)
        for i in range(BLOCK):
            terms[-1, i] -= log(sums[-1, i])
            state.share[i] = -1 / sums[-1, i]
        for k in range(len(sums) - 1):
            _add_times(terms[k], state.share[:], sums[k])
    if form.logit:
        for i in range(BLOCK):
            terms[index, i] *= state.link_slope[i]


@lean
def set_scalars(form: Form, work: Record, scalars: np.ndarray, variances: np.ndarray) -> None:
    """Put the scalars on their natural scales, and set each cause's variance of U given V."""
    rho = len(scalars) - 1 - 2 * form.causes
    for k in range(rho):
        work.steps[k + 1] = work.steps[k] + math.exp(scalars[k])
    for k in range(form.causes):
        work.rho[k] = math.tanh(scalars[rho + k])
        work.sigma[k] = math.exp(scalars[rho + form.causes + k])
        work.load[k] = work.sigma[k] * work.rho[k]
        work.variance[k] = variances[k] = (work.sigma[k] / math.cosh(scalars[rho + k])) ** 2
        work.sharpness += 2.0 * work.load[k] ** 2 / (1 + 4 * variances[k])
    if form.copula != GAUSSIAN:
        set_parameter(work, form.copula)


@lean
def without_confounder(form: Form, given: np.ndarray, terms: np.ndarray) -> None:
    """`person_terms` for the ordinary Cox model, in which σ = 0."""
    for k in range(form.causes):
        for i in range(BLOCK):
            terms[k, i] = -1.0
            terms[-1, i] -= given[k, i]
    if form.gaps:
        for i in range(BLOCK):
            within = one_minus_exp(given[form.causes, i]) if given[form.causes, i] > 0 else 1.0
            terms[form.causes, i] = (1 - within) / within
            terms[-1, i] += log(within)
