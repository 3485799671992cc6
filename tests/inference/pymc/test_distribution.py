"""`IVSurvival` with delayed entry, interval censoring and strata."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from dense_integral import log_integral
from general_studies import study
from pymc_helpers import PYTHON
from scipy import stats

import bayes_coxiv as civ
from bayes_coxiv.likelihood.marginal import Likelihood

pytestmark = pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")


def terms_of(**arguments):
    with pm.Model() as model:
        civ.IVSurvival("outcome", **arguments)
    return model.logp(sum=False)[0].eval(mode=PYTHON)


def drawn(count=1, **arguments):
    with pm.Model():
        outcome = civ.IVSurvival("outcome", **arguments)
    return pm.draw(outcome, count, random_seed=1, mode=PYTHON)


@pytest.mark.parametrize("starts", ["before entry", "entry"])
@pytest.mark.parametrize(
    "case",
    [
        ("probit", "entry"),
        ("logit", "entry", "gaps", "strata"),
        ("continuous", "entry", "strata"),
        ("lognormal", "entry", "gaps"),
    ],
    ids="-".join,
)
def test_it_has_the_models_own_likelihood(case, starts):
    made = study("Surv", *case, n=150)
    times = made.data.columns.intersection(["entry", "time", "lower", "upper"])
    made.data[times] += 0.1 + 0.1 * made.data[["site"]].to_numpy()  # nobody enters at 0
    data, model = made.data, made.model(intervals=[0.6, 1.2], treatment_starts=starts)
    likelihood = Likelihood(model._spec.design)
    where = likelihood.parameters
    theta = np.random.default_rng(0).uniform(-0.5, 0.5, where.size)
    natural = where.to_natural(theta)
    beta, alpha, x = natural[where.beta], natural[where.alpha], data["x"].to_numpy()
    columns = np.array([np.ones(150), data["z"], x, data["site"]])[: len(alpha)]
    more = {"log_baseline": natural[where.baseline]}
    if "strata" in case:
        more = {"strata": data["site"], "log_baseline": natural[where.baseline].reshape(2, 3)}
    if "gaps" in case:
        more["upper"] = data["upper"]
    found = terms_of(
        effect=beta[0],
        hazard_predictor=beta[1] * x,
        treatment_predictor=alpha @ columns,
        cuts=[0.6, 1.2],
        rho=natural[where.rhos[0]],
        sigma=natural[where.sigmas[0]],
        tau=natural[where.tau] if where.layout.family.has_tau else None,
        treatment_model=case[0],
        observed=data[["lower" if "gaps" in case else "time", "status", "w"]],
        entry=data["entry"],
        treatment_starts=starts,
        **more,
    )
    np.testing.assert_allclose(found, likelihood.pointwise(theta), atol=1e-5)


def test_it_matches_a_dense_integral():
    """An exact event, one in an interval, and someone censored, in two strata."""
    time, upper, entry = np.array([[1.0, 0.5, 2.0], [np.nan, 1.5, np.nan], [0.0, 0.3, 0.8]])
    w, rate = np.array([[1.0, 0.0, 1.0], [0.5, 0.5, 2.0]])
    found = terms_of(
        effect=0.7,
        treatment_predictor=0.2,
        log_baseline=np.log([[2.0], [0.5]]),
        rho=0.5,
        sigma=1.2,
        observed=np.column_stack([time, [1, 1, 0], w]),
        entry=entry,
        upper=upper,
        strata=["south", "south", "north"],
    )
    origin, hazard = np.array([0, 0, 0.8]), rate * np.exp(0.7 * w)
    gap = hazard * np.nan_to_num(upper - time)
    expected = log_integral(hazard * (time - origin), [1, 0, 0], w, 0.2, 0.5, 1.2, gap=gap)
    expected[0] += np.log(hazard[0])
    by_arm = [
        log_integral(rate * np.exp(0.7 * arm) * (entry - origin), 0, arm, 0.2, 0.5, 1.2)
        for arm in (0, 1)
    ]
    np.testing.assert_allclose(found, expected - np.logaddexp(*by_arm), atol=1e-5)


@pytest.mark.parametrize("starts", ["before entry", "entry"])
def test_draws_are_of_those_who_lived_to_enter(starts):
    entry = np.append(0, np.ones(5000))
    observed = np.column_stack([np.full(5001, 1e4), np.zeros((5001, 2))])
    given = {"effect": 1.0, "treatment_predictor": 0.0, "log_baseline": -0.5, "rho": 0.6}
    time, _, w = drawn(**given, observed=observed, entry=entry, treatment_starts=starts)[1:].T
    rng = np.random.default_rng(2)
    v, u = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 50_000).T
    failure = rng.exponential(size=50_000) * np.exp(0.5 - (v > 0) - u) + (starts == "entry")
    assert time.min() > 1
    assert w.mean() == pytest.approx((v[failure > 1] > 0).mean(), abs=0.03)
    assert stats.ks_2samp(time, failure[failure > 1]).statistic < 0.035


def test_draws_take_each_stratums_baseline_and_can_be_observed():
    strata = pd.Series(pd.Categorical(["a", "b"] * 2000, categories=["b", "a"]))
    given = {"effect": 0.0, "treatment_predictor": 0.0, "log_baseline": [[0.0], [2.0]], "rho": 0.0}
    given |= {"strata": strata}
    start = {"observed": np.tile([1.0, 1.0, 0.0], (4000, 1)), "upper": np.full(4000, 1e4)}
    value = drawn(**given, **start)
    means = np.log(value[:, 0]).reshape(-1, 2).mean(axis=0)
    np.testing.assert_allclose(means, [-np.euler_gamma - 2, -np.euler_gamma], atol=0.15)
    with pm.Model() as model:
        civ.IVSurvival("outcome", **given, **start)
    found = pm.observe(model, {"outcome": value}).logp(sum=False)[0].eval(mode=PYTHON)
    np.testing.assert_allclose(found, terms_of(**given, observed=value[:, :3]), atol=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"entry": [0.5]}, "each of the 2 rows"),
        ({"entry": [0.5, np.nan]}, "missing or negative"),
        ({"entry": [1.0, 0.0]}, "not before the time"),
        ({"upper": [0.5, np.nan]}, "before the time"),
        ({"upper": [1.5, 3.0]}, "although the event is 0"),
        ({"upper": [np.inf, np.inf]}, "although the event is 1"),
        ({"strata": ["a", "b"]}, r"needs the shape \(2, 1\)"),
        ({"strata": ["a", None]}, "strata is missing"),
        ({"strata": "site"}, "a label for each"),
        ({"strata": pd.Categorical(["a", "a"], categories=["a", "b"])}, "nobody is in"),
        ({"treatment_starts": "later"}, "before entry"),
    ],
)
def test_bad_input_is_refused(change, message):
    given = {"effect": 0.0, "treatment_predictor": 0.0, "log_baseline": [0.0], "rho": 0.0}
    with pytest.raises(civ.InputError, match=message):
        terms_of(**given, observed=[[1.0, 1.0, 0.0], [2.0, 0.0, 1.0]], **change)
