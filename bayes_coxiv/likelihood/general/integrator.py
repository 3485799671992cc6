"""The general integrator's way in, its second derivatives, and its proposal for the EM."""

import math

import numpy as np

from bayes_coxiv.compiling.addresses import FINISHED, SIGNATURE, AddressTable, read
from bayes_coxiv.compiling.decorators import CFunction
from bayes_coxiv.families.array_ops import NUMPY
from bayes_coxiv.families.copulas import GAUSSIAN, log_normal
from bayes_coxiv.families.treatments import NOWHERE, Family
from bayes_coxiv.likelihood.batch import BY_QUADRATURE, QUADRATURE, Batch
from bayes_coxiv.likelihood.general.person import (
    STATE,
    STATE_SIZE,
    person_terms,
    set_scalars,
    without_confounder,
)
from bayes_coxiv.likelihood.general.tables import make_tables
from bayes_coxiv.likelihood.workspace import BLOCK, clear, copy, fill, record_in
from bayes_coxiv.model.integrand import log_between

SCRATCH = STATE_SIZE
_NUDGE = 2.0**-19
_MOST_NEWTON_STEPS = 12


def _integrate(address: int) -> int:
    batch = read(address, Batch)
    form = batch.form
    clear(batch.scratch)
    state = record_in(batch.scratch, STATE)
    variances = np.empty(form.causes)
    set_scalars(form, state.work, batch.scalars, variances)
    by_quadrature = batch.nodes.mode == QUADRATURE or form.entering > 0
    if not (form.copula == GAUSSIAN and form.region != NOWHERE and by_quadrature):
        variances = variances[:0]  # no table will be read
    tables = make_tables(variances)
    tau = math.exp(batch.scalars[-1])
    given = np.empty((len(batch.predictors), BLOCK))
    terms = np.empty((len(batch.terms), BLOCK))
    sums = np.empty((len(batch.terms), BLOCK))
    for column in range(0, batch.predictors.shape[1], BLOCK):
        row = batch.first + column
        copy(state.level, batch.response[row:])
        for k in range(form.causes):
            copy(state.work.event[k], batch.event[k, row:])
        for k in range(len(given)):
            copy(given[k], batch.predictors[k, column:])
        for k in range(len(terms)):
            fill(terms[k], 0.0)
        if form.region == NOWHERE:
            without_confounder(form, given, terms)
        else:
            person_terms(form, state, tables, batch.nodes, row, tau, given, terms, sums)
        for k in range(len(terms)):
            copy(batch.terms[k, column:], terms[k])
    return FINISHED


code = CFunction(_integrate, SIGNATURE, allocates=True)


def second_derivatives(batch: Batch) -> np.ndarray:
    """Forward differences of the exact slopes. On draws, that is Louis's (1982) identity."""
    form, varied = batch.form, batch.varied
    nudged = batch._replace(
        nodes=batch.nodes._replace(share=BY_QUADRATURE.share),
        predictors=batch.predictors.copy(),
        scalars=batch.scalars.copy(),
        terms=np.empty_like(batch.terms),
    )
    table = AddressTable(nudged)
    hazards = form.causes + form.gaps + form.entering * form.parts
    for place, k in enumerate(varied.tolist()):
        if k >= len(batch.predictors):
            target, at = nudged.scalars, k - len(batch.predictors)
            # Away from 0, where a reflected copula has its corner.
            step = -_NUDGE if target[at] < 0 else _NUDGE
        else:
            target, at = nudged.predictors, k
            if form.gaps and k == form.causes:
                floor = 0.0  # a gap of 0 means that there is none
            elif k < hazards:
                floor = 0.01
            else:
                floor = 1.0
            step = _NUDGE * (np.abs(target[at]) + floor)
        before = target[at].copy()
        target[at] += step
        table.pass_to(code.address)
        target[at] = before
        change = nudged.terms[varied] - batch.terms[varied]
        batch.second[place] = change / np.where(step == 0, np.inf, step)
    return batch.second


def proposal(batch: Batch, family: Family) -> tuple[np.ndarray, np.ndarray]:
    """Laplace's approximation to each row's u, with V taken as normal where the treatment puts it.

    With V ~ Normal(m, s²), u has the prior Normal(ρm, s²ρρ' + diag(1 − ρ²)). Newton's method finds
    the mode of that times each cause's exp(δσu − H e^{σu}).
    """
    causes = batch.form.causes
    rows = slice(batch.first, batch.first + batch.predictors.shape[1])
    log_widths, atanh_rho, log_sigma, log_tau = np.split(
        batch.scalars, [-2 * causes - 1, -causes - 1, -1]
    )
    rho, sigma = np.tanh(atanh_rho), np.exp(log_sigma)
    place = family.place(
        batch.response[rows], batch.predictors[-1], np.exp(log_tau[0]), np.exp(log_widths), NUMPY
    )
    mean, variance = _moments_of_v(*place)
    covariance = variance[:, None, None] * np.outer(rho, rho) + np.diag(1 - rho**2)
    prior_precision = np.linalg.inv(covariance)
    centre = np.outer(mean, rho)

    hazard, event = batch.predictors[:causes].T, batch.event[:, rows].T
    if batch.form.gaps:  # take the event to be in the middle of its interval
        gap = batch.predictors[causes, :, None]
        hazard = hazard + gap / 2
        event = event + (gap > 0)
    mode = centre.copy()
    for _ in range(_MOST_NEWTON_STEPS):
        risk = hazard * np.exp(sigma * mode)
        precision = prior_precision + (sigma**2 * risk)[:, None] * np.eye(causes)
        slope = (sigma * (event - risk))[..., None] - prior_precision @ (mode - centre)[..., None]
        step = np.linalg.solve(precision, slope)[..., 0]
        mode += step / np.maximum(np.abs(step * sigma).max(axis=1, keepdims=True), 1)
        if np.abs(step).max() < 0.1:
            break
    root = np.linalg.cholesky(np.linalg.inv(precision))
    return mode.T, root.transpose(1, 2, 0)


def _moments_of_v(
    low: np.ndarray, high: np.ndarray, point: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of a standard normal between two edges, or at the point `high`."""
    with np.errstate(all="ignore"):
        log_chance = log_between(low, high, NUMPY)
        at_low = np.exp(log_normal(low) - log_chance)
        at_high = np.exp(log_normal(high) - log_chance)
        mean = np.where(point, high, at_low - at_high)
        variance = np.where(point, 0, 1 + low * at_low - high * at_high - mean**2)
    return mean, np.maximum(variance, 0)
