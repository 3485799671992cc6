"""Gradients, scores and information against finite differences, and against Louis's formula."""

import numpy as np
import pytest
from combined_designs import RICHEST, RICHEST_WITH_BRESLOW, combinations, combined, name_of
from design_simulators import plain
from scipy import special

from bayes_coxiv.families.treatments import FAMILIES
from bayes_coxiv.inference.em.steps import own_draws
from bayes_coxiv.inference.mle.problem import likelihood_problem, starting_point
from bayes_coxiv.likelihood.marginal import Likelihood
from bayes_coxiv.model.integrand import log_integrand

PIECEWISE = [*combinations([0, 1]), *RICHEST]


def somewhere(study, baseline="piecewise"):
    """A likelihood, a θ that is no maximum, and the mask of what is free."""
    spec = study.model(sigma="HalfNormal(1)", intervals=3)._spec
    likelihood = Likelihood(spec.design, baseline)
    theta = starting_point(likelihood, spec)
    theta += np.random.default_rng(0).uniform(-0.4, 0.4, len(theta))
    return likelihood, theta, likelihood_problem(likelihood, spec).free


def differences(function, theta, step=1e-4):
    moves = step * np.eye(len(theta))
    return np.array([function(theta + move) - function(theta - move) for move in moves]) / step / 2


@pytest.mark.parametrize(("link", "features"), PIECEWISE, ids=name_of)
def test_piecewise_derivatives(link, features):
    likelihood, theta, free = somewhere(combined(link, features))
    found = likelihood.evaluate(theta, free)
    slopes = differences(lambda at: likelihood.evaluate(at).value, theta)
    np.testing.assert_allclose(found.gradient, slopes, rtol=1e-5, atol=1e-3)
    curvature = differences(lambda at: likelihood.evaluate(at).gradient, theta)
    block = np.ix_(free, free)
    np.testing.assert_allclose(
        found.information.dense()[block], -curvature[block], rtol=1e-4, atol=5e-3
    )


@pytest.mark.parametrize(
    ("link", "features"), [*combinations([0]), *RICHEST_WITH_BRESLOW], ids=name_of
)
@pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")
def test_breslow_covariance_is_the_inverse_of_the_whole_hessian(link, features):
    model = combined(link, features, n=120).model(rho=0.4)
    fit = model.fit_mle(baseline="breslow", interval="wald")
    likelihood = Likelihood(model._spec.design, "breslow")
    where, free = likelihood.parameters, likelihood_problem(likelihood, model._spec).free
    theta = where.from_natural(fit._inner.natural)
    assert np.abs(differences(lambda at: likelihood.evaluate(at).value, theta)[free]).max() < 1e-3
    curvature = differences(lambda at: likelihood.evaluate(at).gradient, theta)
    covariance = np.zeros_like(curvature)
    covariance[np.ix_(free, free)] = np.linalg.inv(-curvature[np.ix_(free, free)])
    jacobian = differences(where.to_natural, theta).T[: len(fit.cov)]
    np.testing.assert_allclose(fit.cov, jacobian @ covariance @ jacobian.T, rtol=5e-3, atol=1e-5)


@pytest.mark.parametrize(
    ("link", "features", "baseline"),
    [(*case, "piecewise") for case in RICHEST]
    + [(*case, "breslow") for case in RICHEST_WITH_BRESLOW],
    ids=name_of,
)
def test_people_add_up_to_the_whole(link, features, baseline):
    likelihood, theta, _ = somewhere(combined(link, features, n=100), baseline)
    total = likelihood.evaluate(theta).value
    assert likelihood.pointwise(theta) @ likelihood.design.people.weight == pytest.approx(total)
    assert likelihood.values(theta[None])[0] == pytest.approx(total)
    scores = np.concatenate(list(likelihood.scores(theta, np.eye(len(theta)))))
    expected = differences(likelihood.pointwise, theta).T
    np.testing.assert_allclose(scores[likelihood.row_of], expected, atol=1e-4)


def test_information_on_draws_is_louis_formula():
    study = plain(64, 0)
    likelihood, theta, free = somewhere(study)
    where, edges = likelihood.parameters, likelihood.grid.edges[0]
    draws = own_draws(likelihood.proposal(theta), 12, np.random.default_rng(0))
    time, event, w, x, z = (
        study.data[name].to_numpy()[likelihood.source] for name in ("time", "event", "w", "x", "z")
    )
    exposure = np.clip(time[:, None] - edges[:-1], 0, np.diff(edges))

    def complete(at):
        beta_w, beta_x, intercept, alpha_z, alpha_x, rho, sigma, _, *baseline = where.to_natural(at)
        risk = beta_w * w + beta_x * x
        own = event * (np.array(baseline)[np.searchsorted(edges[1:-1], time)] + risk)
        return own + log_integrand(
            draws.u,
            cumulative_hazard=exposure @ np.exp(baseline) * np.exp(risk),
            gap=0.0,
            event=event,
            response=w,
            index=intercept + alpha_z * z + alpha_x * x,
            rho=rho,
            sigma=sigma,
            family=FAMILIES["probit"],
        )

    share = special.softmax(complete(theta) - draws.u**2 / 2 + draws.weight, axis=0)
    score = differences(complete, theta)
    hessian = differences(lambda at: differences(complete, at), theta)
    mean = np.einsum("jbi,bi->ji", score, share)
    missing = np.einsum("jbi,kbi,bi->jk", score, score, share) - mean @ mean.T
    louis = -np.einsum("jkbi,bi->jk", hessian, share) - missing
    found, block = likelihood.evaluate(theta, free, draws), np.ix_(free, free)
    np.testing.assert_allclose(found.gradient, mean.sum(axis=1), atol=1e-5)
    np.testing.assert_allclose(found.information.dense()[block], louis[block], atol=1e-3)
