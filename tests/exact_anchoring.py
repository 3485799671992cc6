"""The instrument's test at an anchored fit's limits, by exact fits and no interpolation."""

from bayes_coxiv.inference.anchored.implied import implied_ratios
from bayes_coxiv.inference.mle.newton import maximise
from bayes_coxiv.inference.mle.problem import likelihood_problem
from bayes_coxiv.instrument.evidence import evidence_of
from bayes_coxiv.likelihood.marginal import Likelihood


def exact_statistics(model, fit, level, baseline="piecewise"):
    """The test's z at the lower limit, at the estimate and at the upper limit."""
    likelihood = Likelihood(model._spec.design, baseline)
    evidence = evidence_of(model._spec.design)
    problem = likelihood_problem(likelihood, model._spec)
    statistics = []
    for effect in fit.summary(level).iloc[0][["lower", "estimate", "upper"]]:
        theta = fit._inner.theta.copy()
        theta[0] = effect * likelihood.parameters.dose_scale
        exact = maximise(problem, theta, hold=[0], tolerance=1e-8).theta
        ratio = implied_ratios(evidence, likelihood.parameters, exact).item()
        statistics.append(evidence.equations.along(ratio))
    return statistics
