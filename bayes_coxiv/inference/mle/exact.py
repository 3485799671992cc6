"""The exact MLE: Newton's method on the marginal likelihood."""

from collections.abc import Callable

import numpy as np

from bayes_coxiv._errors import InputError
from bayes_coxiv._progress import progress
from bayes_coxiv._threads import limit_cores
from bayes_coxiv.columns.options import choice
from bayes_coxiv.inference.mle.approach import approach
from bayes_coxiv.inference.mle.conclusion import conclude
from bayes_coxiv.inference.mle.newton import Optimum, Problem
from bayes_coxiv.inference.mle.problem import NO_HAZARD, likelihood_problem, starting_point
from bayes_coxiv.inference.mle.profiling import profiled
from bayes_coxiv.inference.mle.search import Search, search
from bayes_coxiv.likelihood.marginal import Likelihood
from bayes_coxiv.model.specification import Specification
from bayes_coxiv.results.point import Point

_MOST_PROFILED = 20_000


def fit_mle(
    spec: Specification,
    baseline: str = "piecewise",
    interval: str = "auto",
    progressbar: bool = False,
) -> Point:
    """Make the fit of `CoxIV.fit_mle`. Doubts are recorded in it, and not raised."""
    choice("baseline", baseline, ("piecewise", "breslow"))
    choice("interval", interval, ("auto", "profile", "wald"))
    spec.require_identified(posterior=False)
    layout = spec.layout
    if interval == "profile" and layout.sandwich:
        raise InputError(
            'interval="profile" cannot be combined with clusters or sampling weights, where the '
            'likelihood ratio is not chi-squared. Use interval="wald", which has sandwich SEs.'
        )
    with limit_cores(), progress("Maximising the likelihood", shown=progressbar) as bar:
        likelihood = Likelihood(spec.design, baseline)
        problem = likelihood_problem(likelihood, spec, bar.update)
        modes = search_likelihood(likelihood, problem, spec, bar.update).modes
        fit = conclude(
            spec,
            likelihood,
            problem,
            modes,
            method="mle",
            settings={"baseline": baseline, "interval": "wald"},
            failure=(
                "Newton's method has not converged, so these are not maximum-likelihood "
                "estimates. Look for terms that separate the events, or fix rho or sigma."
            ),
        )
        cheap = not layout.sandwich and layout.counts["people"] <= _MOST_PROFILED
        wanted = interval == "profile" or (interval == "auto" and (cheap or fit.is_curved))
        if wanted and fit.converged:
            return profiled(fit, likelihood, problem, modes)
        return fit


def search_likelihood(
    likelihood: Likelihood,
    problem: Problem,
    spec: Specification,
    tick: Callable[[], object] = lambda: None,
) -> Search:
    """The likelihood's modes."""
    start = starting_point(likelihood, spec)
    parameters = likelihood.parameters
    grid = likelihood.grid

    def pose(small: Likelihood) -> tuple[Problem, np.ndarray]:
        return likelihood_problem(small, spec, tick), starting_point(small, spec)

    def carry_over(small: Likelihood, small_start: np.ndarray, mode: Optimum) -> np.ndarray:
        """A start from the subsample's core, and its correction to the crude baseline."""
        theta = start.copy()
        coarse = small.grid.locate(grid.right, grid.stratum)[0]
        theta[parameters.core] = mode.theta[parameters.core]
        # A rare category may have had no event in the subsample.
        for cause in parameters.causes:
            estimable = np.diag(mode.step.covariance)[cause.covariates] < 25
            theta[cause.covariates] = np.where(estimable, theta[cause.covariates], 0.0)
        correction = (mode.theta - small_start)[small.parameters.baseline][coarse]
        theta[parameters.baseline] += np.where(
            theta[parameters.baseline] > NO_HAZARD, correction, 0
        )
        return approach(problem, likelihood.evaluate, theta)

    return search(likelihood, problem, start, pose, carry_over)
