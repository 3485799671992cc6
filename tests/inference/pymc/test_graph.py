"""`to_pymc()` is an honest graph: PyMC's own tools do to it what their documentation says."""

from dataclasses import replace

import design_simulators as simulators
import numpy as np
import pymc as pm
import pytest
from general_studies import study
from pymc_helpers import PYTHON, at, log_likelihood, point_for, trace_of
from scipy import stats

import bayes_coxiv as civ
from bayes_coxiv.inference.priors.joint import JointPrior
from bayes_coxiv.inference.trace import named
from bayes_coxiv.likelihood.marginal import Likelihood
from bayes_coxiv.model.generate import observed

pytestmark = [
    pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning"),
    pytest.mark.filterwarnings("ignore:The effect of Potentials"),
]
QUICKLY = {"compile_kwargs": {"mode": PYTHON}, "random_seed": 1}
FREE_SIGMA = {"intervals": 2, "sigma": "LogNormal(0, 0.3)"}


def off_centre(made):
    """With columns far from 0 and 1, the data's units are far from the standardised ones."""
    return replace(made, data=made.data.assign(x=3 + 2 * made.data["x"], z=made.data["z"] - 4))


MODELS = {
    "dose": lambda: off_centre(study("Surv", "continuous", n=80)).model(**FREE_SIGMA),
    "levels": lambda: off_centre(study("Surv", "ordinal", n=80)).model(intervals=2),
    "causes": lambda: off_centre(study("Competing", n=80)).model(rho={"2": 0.2}, **FREE_SIGMA),
    "sites": lambda: civ.CoxIV(
        "Surv(time, status) ~ x + (1 | clinic) + [w ~ z]",
        study("Surv", "continuous", n=200).data.eval("clinic = clinic % 8"),
        intervals=2,
    ),
}


def natural_at(prior, point):
    values = [np.atleast_1d(point[variable.name]) for variable in prior.variables]
    return prior.parameters.to_natural(prior.theta_of(values))


def positions(prior, name):
    if name in named(prior):
        return named(prior)[name][1]
    return next(k for k, block in prior.parameters.scalars.items() if block.key == name)


@pytest.mark.parametrize(
    ("design", "name"),
    [
        *(("dose", name) for name in ("beta", "alpha", "log_baseline", "rho", "sigma", "tau")),
        ("levels", "width_1"),
        *(("causes", name) for name in ("beta", "rho", "sigma_cause_2")),
        ("sites", "site_treatment"),
    ],
)
def test_do_sets_one_parameter_and_leaves_the_others(design, name):
    model = MODELS[design]()
    prior, built = JointPrior(model._spec), model.to_pymc()
    point = point_for(built)
    natural, where = natural_at(prior, point), positions(prior, name)
    likelihood = Likelihood(model._spec.design)
    before = likelihood.pointwise(prior.parameters.from_natural(natural))
    natural[where] += 0.15
    expected = likelihood.pointwise(prior.parameters.from_natural(natural))
    changed = pm.do(built, {name: natural[where]})
    np.testing.assert_allclose(log_likelihood(changed, point), expected, atol=1e-5)
    assert np.abs(expected - before).max() > 0.01
    for other, (_, own) in named(prior).items():
        np.testing.assert_allclose(at(changed, changed[other], point), natural[own], atol=1e-10)


@pytest.mark.slow
def test_the_anchor_follows_an_intervention(data):
    built = civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", data, intervals=2).to_pymc(anchored=True)
    point = point_for(built)
    moved = point | {"beta_scaled": point["beta_scaled"] + 0.2}
    changed = pm.do(built, {"beta": at(built, built["beta"], moved)})
    expected = at(built, built["anchor"], moved)
    assert at(changed, changed["anchor"], point) == pytest.approx(expected)
    assert abs(expected - at(built, built["anchor"], point)) > 1e-3


def test_each_named_variable_has_its_own_parents():
    from pymc.model_graph import ModelGraph

    parents = ModelGraph(MODELS["dose"]().to_pymc()).make_compute_graph()
    assert parents["outcome"] == {"beta", "alpha", "log_baseline", "rho", "sigma", "tau"}
    assert parents["beta"] == {"beta_scaled"}
    assert parents["alpha"] == {"alpha_scaled"}
    assert parents["log_baseline"] == {"beta_scaled", "baseline_level", "baseline_step"}


def test_predictive_draws_follow_an_intervention():
    built = simulators.plain(1500, 1).model(intervals=1).to_pymc()
    trace = trace_of(built, [point_for(built)] * 4)
    settings = {"beta": [1.5, 0], "alpha": [0.5, 0, 0], "log_baseline": [3.0], "rho": 0.0}
    changed = pm.do(built, {name: np.array(value) for name, value in settings.items()})
    after = pm.sample_posterior_predictive(trace, changed, progressbar=False, **QUICKLY)
    before = pm.sample_prior_predictive(4, changed, **QUICKLY)
    for drawn in (after["posterior_predictive"], before["prior_predictive"]):
        time, _, treated = drawn["outcome"].values.reshape(-1, 3).T
        assert treated.mean() == pytest.approx(stats.norm.cdf(0.5), abs=0.03)
        # log T = log E − log λ − βW − U, where E is exponential, and few are censored.
        assert np.log(time[treated == 1]).mean() == pytest.approx(-np.euler_gamma - 4.5, abs=0.12)
        assert np.log(time[treated == 0]).mean() == pytest.approx(-np.euler_gamma - 3, abs=0.2)


def test_a_latent_models_draws_use_its_u():
    built = simulators.plain(1500, 1).model(intervals=1).to_pymc(latent=True)
    u = np.resize([-1.0, 1.0], 1500)
    settings = {"beta": [0.0, 0], "alpha": [0.0, 0, 0], "log_baseline": [4.0], "rho": 0.6, "u": u}
    changed = pm.do(built, {name: np.array(value) for name, value in settings.items()})
    time, _, treated = np.moveaxis(pm.draw(changed["outcome"], 4, 1, mode=PYTHON), -1, 0)
    assert treated[:, u > 0].mean() == pytest.approx(stats.norm.cdf(0.6 / 0.8), abs=0.035)
    assert np.log(time[:, u > 0]).mean() == pytest.approx(-np.euler_gamma - 5, abs=0.1)
    assert np.log(time[:, u > 0]).std() == pytest.approx(np.pi / 6**0.5, abs=0.1)


@pytest.mark.parametrize(
    "case", [("Competing",), ("Surv", "probit", "entry"), ("Surv", "probit", "frank")], ids=str
)
def test_draws_given_u_are_refused_where_they_would_be_wrong(case):
    built = study(*case, n=80).model(intervals=1).to_pymc(latent=True)
    with pytest.raises(civ.InputError, match="latent=False"):
        pm.draw(built["outcome"], mode=PYTHON)


@pytest.mark.parametrize(
    "case",
    [
        ("Surv", "lognormal"),
        ("Competing", "probit", "entry", "weights"),
        ("IllnessDeath", "probit"),
    ],
    ids="-".join,
)
def test_observe_uses_the_outcomes_that_it_is_given(case):
    """Another study's outcomes give what a model of that study gives, in the data's units."""
    first, second = study(*case, n=90), study(*case, n=90, seed=1)
    kept = first.data[["x", "z", "entry"]]
    later = second.data["time"] - second.data["entry"] + kept["entry"]
    mixed = replace(second, data=second.data.assign(**kept, time=later))
    built, other = first.model(intervals=[0.7]).to_pymc(), mixed.model(intervals=[0.7])
    prior, point = JointPrior(first.model(intervals=[0.7])._spec), point_for(built)
    likelihood = Likelihood(other._spec.design)
    rows = np.repeat(np.arange(90), other._spec.design.people.weight.astype(int))
    expected = likelihood.pointwise(likelihood.parameters.from_natural(natural_at(prior, point)))
    value = np.column_stack(list(observed(other._spec.design.people).values()))[rows]
    found = log_likelihood(pm.observe(built, {"outcome": value}), point)
    np.testing.assert_allclose(found, expected[rows], atol=1e-4)


@pytest.mark.parametrize(
    ("case", "column", "value", "message"),
    [
        (("Surv",), 0, -1.0, "a time before entry"),
        (("Surv",), 0, np.nan, "finite numbers"),
        (("Surv",), 1, 2.0, "not 0 or 1"),
        (("Surv",), 2, 0.5, "not one of 0, 1"),
        (("Competing",), 3, 7.0, "a cause that is not 1 to 2"),
        (("Surv", "probit", "gaps"), 0, 9.0, "interval-censored"),
        (("Surv", "probit", "spells"), 0, 9.0, "start-stop rows"),
    ],
)
def test_observe_refuses_what_it_cannot_use(case, column, value, message):
    built = study(*case, n=80).model(intervals=1).to_pymc()
    outcomes = built.rvs_to_values[built["outcome"]].data.copy()
    outcomes[3, column] = value
    with pytest.raises(civ.InputError, match=message):
        pm.observe(built, {"outcome": outcomes}).logp()


def test_an_outcome_that_could_change_is_refused():
    built = MODELS["dose"]().to_pymc()
    with pytest.raises(civ.InputError, match="array of numbers"):
        pm.logp(built["outcome"], built["outcome"].type())


@pytest.mark.parametrize("design", MODELS)
def test_the_prior_predictive_runs(design):
    drawn = pm.sample_prior_predictive(5, MODELS[design]().to_pymc(), **QUICKLY)
    outcome = drawn["prior_predictive"]["outcome"]
    assert outcome.dims == ("chain", "draw", "person", "measure")
    assert np.isfinite(outcome).all()
    assert (outcome.sel(measure="treatment").std("draw") > 0).any()
