"""Anchor each imputation's fit on the instrument's pooled test.

The test gives the effect and its interval, for all the imputations together. Each imputation's
model then only puts them on the hazard's scale, as it does for a single data set.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from bayes_coxiv._errors import InputError
from bayes_coxiv._notes import remark
from bayes_coxiv.inference.anchored.direct import anchoring_evidence
from bayes_coxiv.inference.anchored.fit import solution_doubts
from bayes_coxiv.inference.anchored.implied import implied_ratios
from bayes_coxiv.inference.anchored.path import TOLERANCE, Solution, solve_one
from bayes_coxiv.inference.anchored.surface import solve_several
from bayes_coxiv.inference.mle.newton import Problem, holding, maximise, tangent
from bayes_coxiv.inference.mle.problem import likelihood_problem, starting_point
from bayes_coxiv.inference.mle.uncertainty import Uncertainty
from bayes_coxiv.instrument.evidence import Evidence
from bayes_coxiv.instrument.pooled import PooledEquations, combined_p_value
from bayes_coxiv.likelihood.marginal import Likelihood
from bayes_coxiv.results.fit import Fit
from bayes_coxiv.results.point import Point

_Fit = TypeVar("_Fit", bound=Fit)
_OF_THE_SOLUTION = ("not_converged", "beyond_any_effect", "unbounded")
"""The codes of the doubts that a new solution replaces."""


def on_pooled_test(fits: Sequence[Fit]) -> list[Fit]:
    """The imputations' anchored fits or posteriors, each with the pooled test for its own."""
    if any(fit.spec.design.rows is None for fit in fits):
        raise InputError(
            "Anchored fits are pooled through the instrument's test, which needs their rows, and "
            "some were saved without them. Pool them first, and then save with rows=False."
        )
    if fits[0].layout.free_direct_effects:
        p_value = float(np.median([fit.findings["p_value"] for fit in fits]))
        said = remark("pooling", "With a prior on the direct effect, p is the imputations' median.")
        return [replace(_with_findings(f, p_value=p_value), notes=(*f.notes, *said)) for f in fits]
    evidence = [
        anchoring_evidence(fit.spec_for_point_fits, fit.settings.get("baseline", "piecewise"))
        for fit in fits
    ]
    each = [own.equations for own in evidence]
    points = [fit for fit in fits if isinstance(fit, Point)]
    if not _same_columns(fits, evidence):
        if points:
            raise InputError(
                "The instrument's equations for each level, or for several interactions with "
                "imputed columns, differ between imputations, so these anchored fits cannot be "
                "pooled. Pool the results of sample(anchored=True), or of fit_anchored() with "
                "overall=True."
            )
        return [_with_findings(fit, p_value=combined_p_value(each)) for fit in fits]
    pooled = PooledEquations.of(each)
    if not points:
        return [_with_findings(fit, p_value=pooled.p_value) for fit in fits]
    return [_anchored_on(fit, own, pooled) for fit, own in zip(points, evidence, strict=True)]


def _same_columns(fits: Sequence[Fit], evidence: Sequence[Evidence]) -> bool:
    """Whether each equation means the same in all. Some are rotated to suit their own data."""
    first = fits[0].spec.design
    if first.layout.per_level or len({own.equations.covariance.shape for own in evidence}) > 1:
        return False
    if len(first.layout.modifiers.names) < 2:
        return True
    modifiers = first.people.modifiers
    return all(np.array_equal(fit.spec.design.people.modifiers, modifiers) for fit in fits)


def _with_findings(fit: _Fit, **findings: Any) -> _Fit:
    return replace(fit, findings=fit.findings | findings)


def _anchored_on(fit: Point, own: Evidence, pooled: PooledEquations) -> Point:
    """One imputation's fit, solved again for the pooled equations."""
    likelihood = Likelihood(fit.spec.design, fit.settings["baseline"])
    parameters = likelihood.parameters
    problem = likelihood_problem(likelihood, fit.spec)
    held = parameters.treatment_terms
    start = starting_point(likelihood, fit.spec)
    implied = partial(implied_ratios, own, parameters)
    if len(held) == 1:
        origin = maximise(problem, start, hold=held, tolerance=TOLERANCE)
        solution = solve_one(problem, origin, held, implied, pooled)
    else:
        solution = solve_several(problem, start, parameters, replace(own, equations=pooled))
    best = solution.best
    units = np.diag(parameters.units.matrix)
    profiles = {
        k: profile * [units[k], 1, 1 / units[k]]
        for k, profile in zip(held, solution.profiles, strict=True)
    }
    doubts = solution_doubts(parameters, profiles, solution, pooled)
    ratios = implied(best.theta).reshape(pooled.no_effect.shape)
    solved = replace(
        fit,
        converged=bool(best.converged),
        notes=(*doubts, *fit.apart_from(*_OF_THE_SOLUTION)),
        log_likelihood=float(best.value),
        natural=parameters.to_natural(best.theta),
        covariance=_covariance(likelihood, problem, solution),
        profiles=profiles,
    )
    return _with_findings(
        solved,
        score=best.step.distance,
        p_value=pooled.p_value,
        equal_p_value=solution.equal_p_value,
        solved=solution.solved,
        missing_information=float(pooled.missing_information(ratios).max()),
    )


def _covariance(likelihood: Likelihood, problem: Problem, solution: Solution) -> np.ndarray:
    """The core's covariance at fixed effects, plus that of following the effects as they vary."""
    parameters = likelihood.parameters
    held = parameters.treatment_terms
    best = solution.best
    uncertainty = Uncertainty(likelihood, holding(problem, held), best.theta, best.elimination)
    moves = np.array([tangent(problem, best, k) for k in held])
    follow = moves[:, parameters.core].T @ solution.errors
    follow[uncertainty.at_bound] = 0.0
    jacobian = parameters.jacobian(best.theta)
    return jacobian @ (uncertainty.core() + follow @ follow.T) @ jacobian.T
