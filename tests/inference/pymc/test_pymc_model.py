"""The PyMC model, the compiled density and the readable integrand are one model."""

import design_simulators as simulators
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy.special import logsumexp

import bayes_coxiv as civ
from bayes_coxiv.families.treatments import FAMILIES
from bayes_coxiv.inference.posterior import density
from bayes_coxiv.inference.posterior.callback import CompiledDensity
from bayes_coxiv.inference.posterior.mode import explore
from bayes_coxiv.inference.priors.joint import JointPrior
from bayes_coxiv.likelihood.integrators import simplest_form
from bayes_coxiv.likelihood.op import Integrate
from models import textbook

pytestmark = pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")
PYTHON = "FAST_COMPILE"
OWN_PRIORS = {
    "rho": "Normal(0.3, 0.4)",
    "sigma": "LogNormal(0, 0.3)",
    "priors": {("hazard", "w"): "HalfNormal(1)", "treatment": "StudentT(4, 0, 2)"},
}
MODELS = {
    **{
        name: lambda name=name: simulators.DESIGNS[name](200, 1).model(intervals=3)
        for name in (
            "plain",
            "continuous",
            "logit",
            "delayed_entry",
            "strata",
            "interval_censored",
            "frequency_weights",
            "effect_break",
        )
    },
    "own priors": lambda: simulators.plain(80, 1).model(intervals=3, **OWN_PRIORS),
    "fixed rho": lambda: simulators.continuous(80, 1).model(intervals=1, rho=-0.3),
    "dose, entry and interaction": lambda: civ.CoxIV(
        "Surv(entry, time, event) ~ x * [w ~ 0 + z]",
        simulators.delayed_entry(80, 1, link="continuous").data,
        intervals=2,
    ),
}


def as_function(pymc_model, expression, **more):
    """An expression as a function of the free variables themselves, not of their transforms."""
    return pytensor.function(
        [pymc_model.rvs_to_values[rv] for rv in pymc_model.free_RVs],
        expression,
        mode=PYTHON,
        on_unused_input="ignore",
        **more,
    )


def untransformed(pymc_model):
    for rv in pymc_model.free_RVs:
        pymc_model.rvs_to_transforms[rv] = None
    return pymc_model


def values_of(prior, y):
    return [y[v.span] if v.dimension else y[v.span][0] for v in prior.variables]


@pytest.mark.parametrize("name", MODELS)
def test_the_compiled_density_is_the_pymc_models(name):
    model = MODELS[name]()
    prior = JointPrior(model._spec)
    prepared, pymc_model = explore(prior), untransformed(model.to_pymc())
    names = ["beta", "alpha", "log_baseline"]
    outputs = [pymc_model.logp(), *pymc_model.replace_rvs_by_values([pymc_model[n] for n in names])]
    in_pymc = as_function(pymc_model, outputs)
    likelihood, frame, where = prepared.likelihood, prepared.frame, prior.parameters
    table = density.prior_table(prior)
    compiled = CompiledDensity(prior, likelihood, frame)

    gaps = []
    for x in np.random.default_rng(0).normal(size=(3, prior.size)) * 0.7:
        z = frame.to_unbounded(x)
        y = density.prior_terms(table, z)[density.Y]
        stretch = (density.prior_terms(table, z + 1e-6)[density.Y] - y) / 1e-6
        log_density, *named = in_pymc(*values_of(prior, y))
        gaps.append(compiled(x)[0] - log_density - np.log(np.abs(stretch)).sum())
        natural = where.to_natural(prior.to_theta(y))
        expected = np.concatenate([natural[s] for s in (where.beta, where.alpha, where.baseline)])
        np.testing.assert_allclose(np.concatenate(named), expected, atol=1e-9)
    assert np.ptp(gaps) < 1e-4
    numeric = [(compiled(x + h)[0] - compiled(x - h)[0]) / 2e-3 for h in np.eye(len(x)) * 1e-3]
    np.testing.assert_allclose(compiled(x)[1], numeric, atol=2e-3, rtol=1e-3)


@pytest.mark.parametrize(
    "name", ["plain", "continuous", "logit", "delayed_entry", "interval_censored"]
)
def test_integrating_the_latent_model_gives_the_marginal_one(name):
    model = MODELS[name]()
    prior = JointPrior(model._spec)
    values = values_of(prior, explore(prior).constrain(np.full((1, prior.size), 0.3))[0][0])
    marginal, latent = (untransformed(model.to_pymc(latent=flag)) for flag in (False, True))
    expected = as_function(marginal, marginal.logp(marginal["outcome"], sum=False))(*values)[0]
    joint = as_function(latent, sum(latent.logp([latent["outcome"], latent["u"]], sum=False)))
    nodes = np.arange(-8, 8, 0.2)
    terms = [joint(*values, np.full(len(expected), u)) for u in nodes]
    np.testing.assert_allclose(logsumexp(terms, axis=0) + np.log(0.2), expected, atol=1e-6)
    assert latent.named_vars_to_dims["u"] == ("person",)
    assert list(marginal.coords["hazard_term"]) == ["w", "x"]


def test_the_gradient_through_the_op_matches_finite_differences():
    pymc_model = MODELS["delayed_entry"]().to_pymc()
    point = {name: value + 0.1 for name, value in pymc_model.initial_point().items()}
    logp, dlogp = pymc_model.compile_logp(mode=PYTHON), pymc_model.compile_dlogp(mode=PYTHON)
    numeric = []
    for name in (variable.name for variable in pymc_model.value_vars):
        for step in np.eye(point[name].size).reshape(-1, *point[name].shape) * 1e-4:
            up, down = (logp(point | {name: point[name] + s * step}) for s in (1, -1))
            numeric.append((up - down) / 2e-4)
    np.testing.assert_allclose(dlogp(point), numeric, atol=2e-3, rtol=1e-4)


def test_the_textbook_model_is_the_latent_model_with_the_same_priors():
    data = civ.simulate(scenario=1, n=120, random_seed=1)
    ours = untransformed(civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", data).to_pymc(latent=True))
    theirs, rng = untransformed(textbook.build(data)), np.random.default_rng(0)
    values = [rng.uniform(0.1, 0.6, rv.shape.eval(mode=PYTHON)) for rv in theirs.free_RVs]
    expected = as_function(theirs, theirs.logp())(*values)
    values[3] = values[3][None]  # the baseline's level, in our one stratum
    values[2] = 2 * values[2] - 1  # rho, from its unit Beta
    assert as_function(ours, ours.logp())(*values) + np.log(2) == pytest.approx(expected, abs=1e-6)


def test_pymc_computes_the_same_pointwise_log_likelihood(data):
    model = civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", data.head(100))
    posterior = model.sample(5, tune=50, chains=1, random_seed=1, progressbar=False)
    assert "log_likelihood" not in posterior.idata.children
    idata = posterior.idata.copy()
    if pm.__version__ < "6":
        import arviz

        idata = arviz.from_datatree(idata)
    options = {"model": model.to_pymc(), "progressbar": False, "compile_kwargs": {"mode": PYTHON}}
    theirs = pm.compute_log_likelihood(idata, **options)["log_likelihood"]["outcome"]
    ours = posterior.with_log_likelihood().idata["log_likelihood"]["outcome"]
    assert ours.dims == theirs.dims == ("chain", "draw", "person")
    np.testing.assert_allclose(ours, theirs, atol=1e-6)


@pytest.mark.parametrize("design", ["plain", "logit", "continuous"])
def test_the_exported_distribution_has_the_fits_log_likelihood(design):
    study = simulators.DESIGNS[design](300, 1)
    fit, data = study.model(intervals=[0.3, 1.0]).fit_mle(interval="wald"), study.data
    estimate = fit.summary()["estimate"]
    beta, alpha, confounding = (estimate[part] for part in ("hazard", "treatment", "confounding"))
    with pm.Model() as pymc_model:
        civ.IVSurvival(
            "outcome",
            effect=beta["w"],
            hazard_predictor=beta["x"] * data["x"].to_numpy(),
            treatment_predictor=(
                alpha["Intercept"] + alpha["z"] * data["z"] + alpha["x"] * data["x"]
            ).to_numpy(),
            log_baseline=np.log(fit.baseline_hazard()["hazard"].to_numpy()),
            cuts=[0.3, 1.0],
            rho=confounding["rho"],
            tau=confounding.get("tau"),
            treatment_model=fit.options["treatment_model"],
            observed=data[["time", "event", "w"]],
        )
    assert pymc_model.logp().eval(mode=PYTHON) == pytest.approx(fit.log_likelihood, abs=1e-4)
    drawn = pm.draw(pymc_model["outcome"], 20, random_seed=1, mode=PYTHON)
    assert drawn[..., 2].mean() == pytest.approx(data["w"].mean(), abs=0.05)
    early = (drawn[..., 0] < 0.3).mean()
    assert early == pytest.approx(((data["time"] < 0.3) & (data["event"] == 1)).mean(), abs=0.05)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"tau": 1.0}, "only then"),
        ({"cuts": [1.0]}, "needs 2 values"),
        ({"rho": 1.5}, "strictly between"),
        ({"rho": np.zeros(2)}, "must be scalars"),
        ({"observed": [[1.0, 1.0]]}, "three columns"),
        ({"observed": [[1.0, 2.0, 0.0]]}, "order of its columns"),
    ],
)
def test_the_exported_distribution_refuses_bad_input(change, message):
    given = {"effect": 0.0, "treatment_predictor": 0.0, "log_baseline": [0.0], "rho": 0.0}
    with pm.Model(), pytest.raises(civ.InputError, match=message):
        civ.IVSurvival("outcome", **{**given, "observed": [[1.0, 1.0, 0.0]], **change})


def test_the_op_gives_the_same_under_numba():
    """PyTensor's numba backend calls the integrator by a name, and Python by its address."""
    predictors, scalars = pt.dmatrix(), pt.dvector()
    rng = np.random.default_rng(0)
    outcomes = rng.integers(0, 2, (2, 70)).astype(float)
    outputs = Integrate(simplest_form(FAMILIES["probit"]))(predictors, scalars, outcomes)
    given = rng.uniform(0.1, 1, (2, 70)), rng.uniform(-0.5, 0.5, 3)
    in_numba = pytensor.function([predictors, scalars], outputs, mode="NUMBA")(*given)
    in_python = pytensor.function([predictors, scalars], outputs, mode="FAST_COMPILE")(*given)
    for found, expected in zip(in_numba, in_python, strict=True):
        np.testing.assert_array_equal(found, expected)
