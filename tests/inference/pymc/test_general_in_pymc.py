"""For the general designs, PyMC's model and the compiled density are the one likelihood."""

import numpy as np
import pytensor
import pytest
from general_studies import study
from scipy import special, stats

from bayes_coxiv.inference.posterior.callback import CompiledDensity
from bayes_coxiv.inference.posterior.mode import explore
from bayes_coxiv.inference.priors.joint import JointPrior
from bayes_coxiv.likelihood.batch import BY_QUADRATURE, EXPECTED
from bayes_coxiv.likelihood.marginal import Likelihood

CASES = [
    ("Competing", "continuous", "entry", "spells", "breaks", "modifier"),
    ("IllnessDeath", "probit"),
    ("Surv", "labels", "gaps", "clayton"),
    ("Surv", "tobit", "frank"),
]


def outcome_of(model, latent):
    """The outcome's total log density and its gradient, in the prior's coordinates."""
    prior, built = JointPrior(model._spec), model.to_pymc(latent=latent)
    for variable in built.free_RVs:
        built.rvs_to_transforms[variable] = None
    total, inputs = built.logp([built["outcome"]]), built.value_vars
    function = pytensor.function(
        inputs, [total, *pytensor.grad(total, inputs)], mode="FAST_COMPILE"
    )

    def at(y, *u):
        value, *slopes = function(
            *(y[v.span] if v.dimension else y[v.span][0] for v in prior.variables), *u
        )
        return value, np.hstack(slopes[: len(prior.variables)])

    return prior, at


@pytest.mark.parametrize("case", CASES, ids="-".join)
@pytest.mark.parametrize("latent", [False, True])
def test_pymc_has_the_same_likelihood(case, latent):
    model = study(*case, n=100).model(intervals=2)
    (prior, in_pymc), likelihood = outcome_of(model, latent), Likelihood(model._spec.design)
    rng, causes = np.random.default_rng(0), len(prior.parameters.causes)
    y, u = (
        prior.from_theta(rng.uniform(-0.5, 0.5, prior.parameters.size)),
        rng.normal(size=(100, causes)),
    )
    one = BY_QUADRATURE._replace(
        mode=EXPECTED, u=u[likelihood.source].T.copy(), weight=np.ones((1, 128))
    )

    def ours(at):
        value = likelihood.evaluate(
            prior.to_theta(at), nodes=one if latent else BY_QUADRATURE
        ).value
        return value - stats.norm.logpdf(u).sum() * latent

    value, gradient = in_pymc(y, *[u.squeeze()] * latent)
    assert value == pytest.approx(ours(y), abs=1e-3)
    numeric = [(ours(y + h) - ours(y - h)) / 2e-4 for h in 1e-4 * np.eye(len(y))]
    np.testing.assert_allclose(gradient, numeric, rtol=1e-3, atol=5e-3)


def test_the_compiled_density_with_several_rhos():
    prior = JointPrior(study("IllnessDeath").model(rho={"death": 0.2})._spec)
    prepared = explore(prior)
    likelihood = prepared.likelihood
    compiled = CompiledDensity(prior, likelihood, prepared.frame)
    x = special.erf(np.random.default_rng(0).normal(size=(3, prior.size)))
    y, log_prior = prepared.constrain(x)
    expected = log_prior + likelihood.values(prior.to_theta(y))
    assert np.ptp([compiled(row)[0] for row in x] - expected) < 1e-6
    numeric = [
        (compiled(x[0] + h)[0] - compiled(x[0] - h)[0]) / 2e-3 for h in 1e-3 * np.eye(prior.size)
    ]
    np.testing.assert_allclose(compiled(x[0])[1], numeric, atol=2e-3, rtol=1e-3)
