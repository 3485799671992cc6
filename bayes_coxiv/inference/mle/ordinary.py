"""Cox models with no confounder, for comparison and for checks. Ties follow Breslow."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayes_coxiv._threads import limit_cores
from bayes_coxiv.design.added import with_covariates, without_added_terms
from bayes_coxiv.design.checks.strength import linear_first_stage
from bayes_coxiv.design.design import Design, Layout
from bayes_coxiv.design.people import People, at_risk
from bayes_coxiv.families.copulas import COPULAS
from bayes_coxiv.families.treatments import UNMODELLED
from bayes_coxiv.inference.mle.newton import maximise
from bayes_coxiv.inference.mle.problem import likelihood_problem, starting_point
from bayes_coxiv.inference.mle.uncertainty import Uncertainty
from bayes_coxiv.likelihood.marginal import Likelihood
from bayes_coxiv.model.specification import Specification


class CoxFit(NamedTuple):
    """Log hazard ratios in the data's units, in the order of β."""

    estimate: np.ndarray
    covariance: np.ndarray
    converged: bool


def ordinary_cox(design: Design, *, with_treatment: bool = True) -> CoxFit:
    """The partial-likelihood fit; piecewise-exponential where Breslow's baseline cannot be had."""
    formula_terms = design.layout.hazard_terms
    design = without_added_terms(design)
    design = design.with_layout(treatment_model=UNMODELLED.name, copula=next(iter(COPULAS)))
    if not with_treatment:
        design = design.with_layout(effect_breaks=(), per_level=False)
    piecewise = design.layout.interval_censored or design.layout.effect_breaks
    spec = Specification(design, 0.0, 1.0, {})
    with limit_cores():
        likelihood = Likelihood(design, "piecewise" if piecewise else "breslow")
        parameters = likelihood.parameters
        problem = likelihood_problem(likelihood, spec)
        if not with_treatment:
            free = problem.free.copy()
            for cause in parameters.causes:
                free[cause.effect] = free[cause.modifiers] = False
            problem = replace(problem, free=free)
        best = maximise(problem, starting_point(likelihood, spec))
        covariance = Uncertainty(likelihood, problem, best.theta, best.elimination).core()
    to_units = parameters.units.matrix[parameters.beta]
    fit = CoxFit(
        to_units @ best.theta[parameters.core], to_units @ covariance @ to_units.T, best.converged
    )
    added = set(design.layout.covariates.names) - set(formula_terms)
    return _without(fit, design.layout, added)


def _without(fit: CoxFit, layout: Layout, terms: set[str]) -> CoxFit:
    """The fit of this layout, with some terms left out of every cause's estimates."""
    kept = np.tile([term not in terms for term in layout.hazard_terms], len(layout.suffixes))
    return CoxFit(fit.estimate[kept], fit.covariance[np.ix_(kept, kept)], fit.converged)


def control_function(design: Design) -> CoxFit | None:
    """Two-stage residual inclusion (2SRI), with a linear first stage.

    The covariance allows for the first stage being estimated: an error d in its coefficients
    changes the residual by −x_w'd, which the second stage answers as it would an offset.
    None where there is no instrument, or it predicts the treatment exactly.
    """
    formula_terms = design.layout.hazard_terms
    design = without_added_terms(design)
    people = design.people
    layout = design.layout
    if not layout.instruments.names:
        return None
    stage = linear_first_stage(design)
    columns = stage.columns(people)
    residual = (
        layout.treatment.standardise(people.treatment[None])[0] - stage.coefficients @ columns
    )
    if residual.std() < 1e-6:
        return None
    extended = with_covariates(design, ["first-stage residual"], residual[None])
    fit = ordinary_cox(extended)
    own = len(layout.effect_terms) + len(layout.covariates.names)
    residuals = own + len(extended.layout.hazard_terms) * np.arange(len(layout.suffixes))
    by_cause = []
    risk_sets = at_risk(extended.people, len(residuals))
    for k, (rows, person, _) in zip(residuals, risk_sets, strict=True):
        per_unit = _offset_response(extended.layout, rows, columns[:, person])
        by_cause.append(per_unit * fit.estimate[k])
    response = np.concatenate(by_cause)
    covariance = fit.covariance + response @ stage.covariance @ response.T
    added = set(extended.layout.covariates.names) - set(formula_terms)
    return _without(fit._replace(covariance=covariance), extended.layout, added)


def _offset_response(layout: Layout, people: People, offsets: np.ndarray) -> np.ndarray:
    """Regress each offset on the hazard's terms, among the events that carry the information.

    Each first-stage column but the instruments is one of those terms, and with one instrument
    that is a combination of them too, so this is then exact.
    """
    failed = people.failed
    period = np.searchsorted(layout.effect_breaks, people.upper[failed])
    # In the data's units, which are those of the estimates.
    dose = people.treatment[failed]
    own = layout.dose_columns(dose).T
    by_period = [np.where(period == k, own, 0.0) for k in range(len(layout.periods))]
    terms = np.concatenate(
        [*by_period, people.covariates[:, failed], people.modifiers[:, failed] * dose]
    )
    cell = np.unique(people.stratum[failed] * 100 + period, return_inverse=True)[1]
    weight = people.weight[failed]

    def within(rows: np.ndarray) -> np.ndarray:
        """Centre some rows within each stratum and period, and weight them for least squares."""
        totals = np.array([np.bincount(cell, row * weight) for row in rows])
        means = totals / np.bincount(cell, weight)
        return ((rows - means[:, cell]) * np.sqrt(weight)).T

    left = within(terms)
    size = np.maximum(np.linalg.norm(left, axis=0), 1e-300)
    return np.linalg.lstsq(left / size, within(offsets[:, failed]))[0] / size[:, None]
