"""One person's log-likelihood from their predictors (see `Form`), as a ratio of pieces.

Above is the piece in which the treatment puts V. Below, under delayed entry, is the chance of no
event by then: the sum of the pieces of every treatment that the person might have had.
"""

import math

import numpy as np

from bayes_coxiv.data.copulas import GAUSSIAN
from bayes_coxiv.data.treatments import FAR, FLOORED, NOWHERE
from bayes_coxiv.likelihood.compiling import compiled, inlined, lean
from bayes_coxiv.likelihood.general.given_u import NODES, NODES_SIZE
from bayes_coxiv.likelihood.general.over_u import lay_grid, over_draws, over_grid
from bayes_coxiv.likelihood.general.over_v import choose_rule, node, over_v
from bayes_coxiv.likelihood.general.tables import make_tables
from bayes_coxiv.likelihood.general.work import PIECE, PIECE_SIZE, Form
from bayes_coxiv.likelihood.kernel import QUADRATURE, Nodes
from bayes_coxiv.likelihood.vector_math import exp, log, logit_to_probit, one_minus_exp
from bayes_coxiv.likelihood.workspace import Record


@inlined
def _piece(
    form: Form, work: Record, grid: Record, tables: np.ndarray, low: float, high: float, point: bool
) -> float:
    if form.copula == GAUSSIAN:
        return over_v(work, tables, low, high, point)
    return over_grid(grid, work, form.copula, low, high, point)


@inlined
def _step(form: Form, work: Record, level: int, link: float) -> tuple[float, float]:
    low = work.edges[level - 1] - link if level else -FAR
    return low, work.edges[level] - link if level + 1 < form.levels else FAR


@inlined
def _add_step(work: Record, slopes: np.ndarray, index: int, level: int, share: float) -> None:
    """A level's edges move with the index, and with the widths of the levels below."""
    slopes[index] -= share * (work.d_low + work.d_high)
    for k in range(level - (work.d_high == 0)):
        moved = work.d_high + work.d_low * (k + 1 < level)
        slopes[index + 1 + k] += share * moved * (work.edges[k + 1] - work.edges[k])


@inlined
def _add_confounding(form: Form, work: Record, slopes: np.ndarray, share: float) -> None:
    rho = len(slopes) - 1 - 2 * form.causes
    for k in range(work.causes):
        slopes[rho + k] += share * work.d_rho[k]
        slopes[rho + form.causes + k] += share * work.d_sigma[k]


@inlined
def _dose(form: Form, response: float) -> tuple[float, float]:
    """The standardised dose, and its slope in the standardised response."""
    dose = form.centre + form.scale * response
    dose, slope = (exp(dose), exp(dose)) if form.exponential else (dose, 1.0)
    return dose / form.dose_scale + form.untreated, slope * form.scale / form.dose_scale


@lean
def _entry_by_level(
    form: Form,
    work: Record,
    grid: Record,
    tables: np.ndarray,
    given: np.ndarray,
    link: float,
    sums: np.ndarray,
) -> float:
    """The chance of no event by entry. Its slopes are added to `sums`."""
    first, total = form.causes + form.gaps, 0.0
    for level in range(form.levels):
        for k in range(work.causes):
            work.hazard[k] = given[first + k * form.parts + level]
        low, high = _step(form, work, level, link)
        share = exp(_piece(form, work, grid, tables, low, high, np.bool_(False)))
        total += share
        for k in range(work.causes):
            sums[first + k * form.parts + level] = share * work.d_hazard[k]
        _add_step(work, sums, len(given) - 1, level, share)
        _add_confounding(form, work, sums, share)
    return total


@lean
def _entry_by_dose(
    form: Form,
    work: Record,
    grid: Record,
    tables: np.ndarray,
    given: np.ndarray,
    tau: float,
    seen: float,
    sums: np.ndarray,
) -> float:
    """The same over a continuous dose. The range of V holds the value that was `seen`.

    At a floor the integrand is continuous, so that moving the floor adds nothing to the slopes.
    """
    first, count = form.causes + form.gaps, form.entering * form.parts
    index, low, high = given[-1], min(-5.8, seen - 2), max(5.8, seen + 2)
    floored, steepest = form.region == FLOORED and -index / tau > low, 0.0
    if floored:
        low = -index / tau
        high = max(high, low + 1)
    for at in range(count):
        slope = abs(given[first + count + at]) * _dose(form, index + 2 * tau)[1] * tau
        steepest = max(steepest, slope + abs(work.load[at // form.parts]))
    panels, pairs = choose_rule(high - low, math.sqrt(26 + 35 * min(steepest, 10.0) ** 2))
    total = 0.0
    for j in range(-floored, 2 * pairs * panels):
        v, share, dose, slope = low, 1.0, form.untreated, 0.0
        if j >= 0:
            v, share = node(low, high, panels, pairs, j // (2 * pairs), j % (2 * pairs))
            dose, slope = _dose(form, index + tau * v)
        for k in range(work.causes):
            work.hazard[k] = 0.0
            for at in range(first + k * form.parts, first + (k + 1) * form.parts):
                work.hazard[k] += given[at] * exp(min(given[at + count] * dose, 100.0))
        share *= exp(_piece(form, work, grid, tables, -FAR, v, j >= 0))
        total += share
        for k in range(work.causes):
            for at in range(first + k * form.parts, first + (k + 1) * form.parts):
                pull = share * work.d_hazard[k] * exp(min(given[at + count] * dose, 100.0))
                sums[at] += pull
                sums[at + count] += pull * given[at] * dose
                sums[len(given) - 1] += pull * given[at] * given[at + count] * slope
                sums[-1] += pull * given[at] * given[at + count] * slope * tau * v
        _add_confounding(form, work, sums, share)
    return total


@lean
def _set_scalars(form: Form, work: Record, scalars: np.ndarray, variances: np.ndarray) -> None:
    rho = len(scalars) - 1 - 2 * form.causes
    for k in range(rho):
        work.edges[k + 1] = work.edges[k] + math.exp(scalars[k])
    for k in range(form.causes):
        work.rho[k] = math.tanh(scalars[rho + k])
        work.sigma[k] = math.exp(scalars[rho + form.causes + k])
        work.load[k] = work.sigma[k] * work.rho[k]
        work.variance[k] = variances[k] = (work.sigma[k] / math.cosh(scalars[rho + k])) ** 2
        work.sharpness += 2.0 * work.load[k] ** 2 / (1 + 4 * variances[k])


@lean
def _everyone(
    form: Form,
    scratch: tuple,
    tables: np.ndarray,
    predictors: np.ndarray,
    tau: float,
    response: np.ndarray,
    event: np.ndarray,
    draws: Nodes,
    first: int,
    results: np.ndarray,
) -> None:
    work, grid, nodes, sums = scratch
    index, log_tau = predictors.shape[1] - 1, math.log(tau)
    for i in range(len(predictors)):
        given, slopes, own = predictors[i], results[i, :-1], response[first + i]
        work.causes, work.gap = form.causes, given[form.causes] if form.gaps else 0.0
        for k in range(form.causes):
            work.hazard[k], work.event[k] = given[k], event[k, first + i]
        link, link_slope = logit_to_probit(given[index]) if form.logit else (given[index], 1.0)
        point = not form.levels and (form.region != FLOORED or own > 0)
        low, high = _step(form, work, int(own), link) if form.levels else (-FAR, (own - link) / tau)
        if draws.mode == QUADRATURE:
            value = _piece(form, work, grid, tables, low, high, point)
        else:
            value = over_draws(nodes, work, form.copula, low, high, point, draws, first + i)
        for k in range(form.causes + form.gaps):
            slopes[k] = work.d_hazard[k] if k < form.causes else work.d_gap
        _add_confounding(form, work, slopes, 1.0)
        if form.levels:
            _add_step(work, slopes, index, int(own), 1.0)
        else:
            value -= log_tau * point
            slopes[index], slopes[-1] = -work.d_high / tau, -work.d_high * high - point
        if form.entering:
            work.causes, work.gap = form.entering, 0.0
            for k in range(len(sums)):
                sums[k] = work.event[min(k, form.causes - 1)] = 0.0
            if form.levels:
                total = _entry_by_level(form, work, grid, tables, given, link, sums)
            else:
                total = _entry_by_dose(form, work, grid, tables, given, tau, high, sums)
            value -= log(total)
            for k in range(len(sums)):
                slopes[k] -= sums[k] / total
        slopes[index] *= link_slope
        results[i, -1] = value


@lean
def _without_confounder(form: Form, predictors: np.ndarray, results: np.ndarray) -> None:
    for i in range(len(predictors)):
        for k in range(form.causes):
            results[i, k] = -1.0
            results[i, -1] -= predictors[i, k]
        if form.gaps and predictors[i, form.causes] > 0:
            within = one_minus_exp(predictors[i, form.causes])
            results[i, form.causes] = (1 - within) / within
            results[i, -1] += log(within)


@compiled
def people_terms(
    form: Form,
    predictors: np.ndarray,
    scalars: np.ndarray,
    response: np.ndarray,
    event: np.ndarray,
    draws: Nodes,
    first: int,
) -> np.ndarray:
    """For each row of predictors: the slopes in those, the slopes in the scalars, and the value.

    The rows of `response`, `event` and `draws` are read from `first`.
    """
    size = predictors.shape[1] + len(scalars)
    results = np.zeros((len(predictors), size + 1))
    if form.region == NOWHERE:
        _without_confounder(form, predictors, results)
        return results
    memory, room = np.zeros(PIECE_SIZE), np.empty(2 * NODES_SIZE)
    work, variances = memory.view(PIECE)[0], np.empty(form.causes)
    grid, nodes = room.view(NODES)[0], room.view(NODES)[1]
    _set_scalars(form, work, scalars, variances)
    if form.copula != GAUSSIAN:
        lay_grid(grid, work, form.copula)
    needed = form.copula == GAUSSIAN and (draws.mode == QUADRATURE or form.entering)
    tables, tau = make_tables(variances[: form.causes if needed else 0]), math.exp(scalars[-1])
    scratch = (work, grid, nodes, np.empty(size))
    _everyone(form, scratch, tables, predictors, tau, response, event, draws, first, results)
    keep(memory, room)  # a record does not keep its memory alive
    return results


@lean
def keep(first: np.ndarray, second: np.ndarray) -> None:
    """Name two arrays, so that they last until here."""
    first[0] = second[0] = 0.0
