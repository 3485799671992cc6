"""The exact MLE: Newton's method on the marginal likelihood."""

from collections.abc import Callable
from functools import partial

import numpy as np

from bayes_coxiv._errors import InputError
from bayes_coxiv._progress import progress
from bayes_coxiv._threads import limit_cores
from bayes_coxiv.columns.options import choice
from bayes_coxiv.inference.mle.conclusion import conclude
from bayes_coxiv.inference.mle.newton import Problem
from bayes_coxiv.inference.mle.problem import starting_point
from bayes_coxiv.inference.mle.profiling import profiled
from bayes_coxiv.inference.mle.search import Search, carried_over, search
from bayes_coxiv.inference.mle.secants import sparing_problem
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
        problem = sparing_problem(likelihood, spec, bar.update)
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
    """The modes of a likelihood, which is posed as its `sparing_problem`."""
    start = starting_point(likelihood, spec)

    def pose(small: Likelihood) -> tuple[Problem, np.ndarray]:
        return sparing_problem(small, spec, tick), starting_point(small, spec)

    carry_over = partial(carried_over, likelihood, start)
    return search(likelihood, problem, start, pose, carry_over)
