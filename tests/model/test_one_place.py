"""A term that is added in `model/columns.py` alone reaches every fit, and what is made from one.

The term is an offset of `SHIFT` times the first covariate. The model with it, at θ, is therefore
the model without it at θ + `SHIFT` in that covariate's coefficient.
"""

from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytensor
import pytest
from general_studies import study

import bayes_coxiv as civ
from bayes_coxiv.inference.posterior.callback import CompiledDensity
from bayes_coxiv.inference.posterior.mode import explore
from bayes_coxiv.inference.priors.joint import JointPrior
from bayes_coxiv.likelihood.marginal import Likelihood
from bayes_coxiv.model import columns
from bayes_coxiv.model.generate import draw_outcomes

pytestmark = pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")
SHIFT = 0.7


@contextmanager
def with_the_term():
    original = columns.covariate_columns

    def covariate_columns(layout, people):
        matrix, offset = original(layout, people)
        return columns.DesignColumns(matrix, offset + SHIFT * matrix[0])

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(columns, "covariate_columns", covariate_columns)
        yield


def shift(parameters):
    vector = np.zeros(parameters.size)
    for cause in parameters.causes:
        vector[cause.covariates.start] = SHIFT
    return vector


@pytest.fixture(scope="module")
def small():
    return civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", civ.simulate(1, 300, 1), rho=0.4)


@pytest.mark.parametrize(
    "case",
    [("Surv", "probit", "entry"), ("Competing", "continuous", "entry", "spells", "breaks")],
    ids="-".join,
)
def test_the_likelihood_and_the_draws_follow_it(case):
    design = study(*case, n=100).model(intervals=2)._spec.design

    def everything(theta):
        likelihood = Likelihood(design)
        parameters = likelihood.parameters
        found = likelihood.evaluate(theta, np.ones(len(theta), dtype=bool))
        rng = np.random.default_rng(0)
        times = draw_outcomes(design, parameters, parameters.to_natural(theta), rng)["time"]
        information = found.information.dense()
        return found.value, found.gradient, information, likelihood.pointwise(theta), times

    parameters = Likelihood(design).parameters
    theta = np.random.default_rng(0).uniform(-0.4, 0.4, parameters.size)
    expected = everything(theta + shift(parameters))
    with with_the_term():
        for found, wanted in zip(everything(theta), expected, strict=True):
            np.testing.assert_allclose(found, wanted, rtol=1e-6, atol=1e-5)


@pytest.mark.parametrize(("method", "options"), [("fit_mle", {}), ("fit_em", {"random_seed": 0})])
def test_the_point_fits_and_their_effects_follow_it(small, method, options):
    def fit_and_effects():
        fit = getattr(small, method)(**options)
        return fit._inner.theta, civ.effects(fit, times=[0.5, 1.0])["estimate"]

    theta, effects = fit_and_effects()
    with with_the_term():
        moved, same_effects = fit_and_effects()
    parameters = Likelihood(small._spec.design).parameters
    np.testing.assert_allclose(moved + shift(parameters), theta, atol=5e-3)
    pd.testing.assert_series_equal(same_effects, effects, atol=2e-3)


def test_the_compiled_density_follows_it(small):
    prior, without = JointPrior(small._spec), Likelihood(small._spec.design)
    with with_the_term():
        prepared = explore(prior)
    density = CompiledDensity(prior, prepared.likelihood, prepared.frame)
    x = np.random.default_rng(0).normal(size=(4, prior.size))
    y, log_prior = prepared.constrain(x)
    expected = log_prior + without.values(prior.to_theta(y) + shift(prior.parameters))
    assert np.ptp([density(row)[0] for row in x] - expected) < 1e-6


def test_the_pymc_model_follows_it(small):
    prior, without = JointPrior(small._spec), Likelihood(small._spec.design)
    y = prior.from_theta(np.random.default_rng(0).uniform(-0.4, 0.4, prior.parameters.size))
    with with_the_term():
        built = small.to_pymc()
        for variable in built.free_RVs:
            built.rvs_to_transforms[variable] = None
        total = built.logp([built["outcome"]])
    logp = pytensor.function(built.value_vars, total, mode="FAST_COMPILE")
    found = logp(*(y[v.span] if v.dimension else y[v.span][0] for v in prior.variables))
    expected = without.evaluate(prior.to_theta(y) + shift(prior.parameters)).value
    assert found == pytest.approx(expected, abs=1e-4)
