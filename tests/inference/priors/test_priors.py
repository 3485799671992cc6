import contextlib

import numba
import numpy as np
import preliz
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bayes_coxiv as civ
from bayes_coxiv.inference.priors.families import FAMILIES, log_kernel
from bayes_coxiv.inference.priors.joint import JointPrior
from bayes_coxiv.inference.priors.reading import read_prior

FORMULA = "Surv(time, event) ~ x + [w ~ z]"
TEXTS = [
    "Normal(0.3, 2)",
    "Normal(mu=1, tau=4)",
    "TruncatedNormal(0.2, 0.5, lower=0, upper=2)",
    "HalfNormal(2)",
    "StudentT(3, 1, sigma=2)",
    "HalfStudentT(3, 2)",
    "Cauchy(1, 2)",
    "HalfCauchy(2)",
    "Laplace(1, 2)",
    "Logistic(1, 2)",
    "Gumbel(1, 2)",
    "SkewNormal(3, 1, 2)",
    "Uniform(-1, 3)",
    "Beta(2, 5)",
    "Beta(mu=0.3, sigma=0.1)",
    "Beta(mu=0.3, nu=10)",
    "Kumaraswamy(2, 5)",
    "Triangular(0, 3, 1)",
    "Exponential(2)",
    "Exponential(scale=2)",
    "Gamma(3, 2)",
    "Gamma(mu=3, sigma=2)",
    "ChiSquared(5)",
    "InverseGamma(3, 2)",
    "InverseGamma(mu=3, sigma=2)",
    "LogNormal(0.5, 0.7)",
    "Weibull(2, 3)",
]


@numba.njit
def compiled_kernel(form, y):
    return log_kernel(form, y)


@pytest.mark.parametrize("text", TEXTS)
def test_a_prior_means_what_it_means_in_pymc(text):
    import pymc as pm

    prior = read_prior(text, "beta")
    values = prior.quantile([0.02, 0.3, 0.6, 0.97])
    distribution = eval(f"pm.{text.replace('(', '.dist(', 1)}", {"pm": pm})
    expected = pm.logp(distribution, values).eval(mode="FAST_COMPILE")
    np.testing.assert_allclose(prior.log_density(values), expected, atol=1e-6)
    compiled = [compiled_kernel(np.array(prior.form, dtype=float), value) for value in values]
    np.testing.assert_allclose(np.diff(compiled), np.diff(expected), atol=1e-6)
    assert read_prior(str(prior), "beta") == prior


def test_every_family_is_covered_above():
    tested = {text.partition("(")[0] for text in TEXTS}
    assert set(FAMILIES) - tested == {"BetaScaled", "Flat", "HalfFlat", "SpikeAndSlab"}


def test_for_rho_a_beta_is_stretched_and_anything_else_is_cut():
    rho = np.array([-0.9, 0.1, 0.7])
    stretched = stats.beta(2, 5, loc=-1, scale=2).logpdf(rho)
    np.testing.assert_allclose(read_prior("Beta(2, 5)", "rho").log_density(rho), stretched)
    np.testing.assert_allclose(
        read_prior(preliz.BetaScaled(2, 5, -1, 1), "rho").log_density(rho), stretched
    )
    cut = stats.truncnorm(-1.5, 0.5, loc=0.5).logpdf(rho)
    np.testing.assert_allclose(read_prior("Normal(0.5, 1)", "rho").log_density(rho), cut)
    np.testing.assert_allclose(read_prior("Flat()", "rho").log_density(rho), np.log(0.5))


@pytest.mark.parametrize(
    "distribution",
    [
        preliz.Normal(0.3, 0.1),
        preliz.Gamma(mu=2, sigma=1),
        preliz.Triangular(0, 1, 3),
        preliz.StudentT(4, 1, 2),
        preliz.TruncatedNormal(0, 1, lower=0.2),
    ],
    ids=lambda distribution: type(distribution).__name__,
)
def test_preliz_distributions_keep_their_quantiles(distribution):
    shares = np.array([0.1, 0.8])
    np.testing.assert_allclose(
        read_prior(distribution, "beta").quantile(shares), distribution.ppf(shares), rtol=1e-5
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rho": 1.0}, "strictly between -1 and 1"),
        ({"rho": float("nan")}, "strictly between"),
        ({"rho": True}, "must be text"),
        ({"sigma": 0}, "above 0"),
        ({"rho": "Normal(0, -1)"}, "impossible"),
        ({"rho": "Normal(5, 0.1)"}, "next to no probability"),
        ({"rho": "Uniform(2, 3)"}, "next to no probability"),
        ({"rho": "Norml(0, 1)"}, "Did you mean Normal"),
        ({"rho": "Beta(mu=0.3, sigma=-1)"}, "impossible"),
        ({"rho": "Beta(2)"}, "needs the arguments"),
        ({"rho": "Normal(0, 1, 2)"}, "too many"),
        ({"rho": "Normal(0, sd=1)"}, "needs the arguments"),
        ({"rho": "Normal(0, 1/2)"}, "plain numbers"),
        ({"rho": preliz.Normal()}, "impossible|needs the arguments"),
        ({"rho": preliz.Poisson(2)}, "no distribution on offer"),
        ({"priors": {("hazard", "ww"): "Normal(0, 1)"}}, r"Did you mean \('hazard', 'w'\)"),
        ({"priors": {"rho": "Normal(0, 1)"}}, "as rho="),
        ({"priors": {"hazard": 0.5}}, "must be text"),
        ({"priors": ["Normal(0, 1)"]}, "must be a dict"),
    ],
)
def test_an_impossible_prior_is_refused(data, options, message):
    with pytest.raises(civ.InputError, match=message):
        civ.CoxIV(FORMULA, data, **options)


def test_a_prior_runs_no_code(tmp_path):
    marker = tmp_path / "ran"
    for text in (f"open({str(marker)!r}, 'w')", f"Normal(open({str(marker)!r}, 'w'), 1)"):
        with pytest.raises(civ.InputError):
            read_prior(text, "rho")
    assert not marker.exists()


ARGUMENT = st.one_of(
    st.floats(),
    st.integers(-3, 10**400),
    st.sampled_from(["mu=1", "sigma=0", "tau=-1", "'a'", "[1]", "*x", "**{}"]),
)
CALL = st.builds(
    lambda name, parts: f"{name}({', '.join(map(str, parts))})",
    st.sampled_from(sorted(FAMILIES)),
    st.lists(ARGUMENT, max_size=4),
)


@given(st.one_of(CALL, CALL, st.text(max_size=30)), st.sampled_from(["rho", "sigma", "beta"]))
def test_any_text_gives_a_prior_or_an_input_error(text, parameter):
    with contextlib.suppress(civ.InputError):
        prior = read_prior(text, parameter)
        assert prior.form.lower < prior.form.upper
        assert read_prior(str(prior), parameter) == prior


def test_the_model_prints_its_equations_and_priors_in_the_datas_units(data):
    model = civ.CoxIV(
        FORMULA,
        data.assign(x=data["x"] * 1000),
        rho="Normal(0.3, 0.1)",
        priors={("hazard", "w"): "StudentT(4, 0, 0.5)"},
    )
    printed = repr(model)
    assert "W = 1{x_w'alpha + V >= 0}" in printed
    assert "Normal(0.3, 0.1) on (-1, 1)" in printed
    assert "StudentT(nu=4, mu=0, sigma=0.5)" in printed
    assert f"Normal(0, {2.5 / (1000 * data['x'].std(ddof=0)):.3g})" in printed


@pytest.mark.parametrize(
    ("given", "mean", "sd"),
    [
        ("Beta(mu=0.3, sigma=0.1)", 0.3, 0.1),
        ("pm.Beta(mu=-0.4, sigma=0.2)", -0.4, 0.2),
        ("Beta(mu=0, nu=3)", 0, 0.5),
        (preliz.Beta(mu=0.3, sigma=0.1), 0.3, 0.1),
        (preliz.Beta(mu=0.6, nu=15), 0.6, 0.2),
        (preliz.Beta(1.5, 1.5), 0, 0.5),
    ],
    ids=range(6),
)
def test_a_betas_mean_and_sd_are_those_of_rho(given, mean, sd):
    prior = read_prior(given, "rho")
    values = prior.quantile((np.arange(4000) + 0.5) / 4000)
    assert (values.mean(), values.std()) == pytest.approx((mean, sd), abs=1e-3)
    assert read_prior(str(prior), "rho") == prior


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("pz.SkewNormal(0.3, 0.2, 2)", stats.skewnorm(2, 0.3, 0.2)),
        ("pz.SkewNormal(0.3, 0.2, alpha=-2)", stats.skewnorm(-2, 0.3, 0.2)),
        ("preliz.Triangular(-1, 0.3, 1)", stats.triang(0.65, -1, 2)),
        ("pz.BetaScaled(2, 5)", stats.beta(2, 5)),
    ],
)
def test_text_that_names_preliz_means_what_it_means_there(text, meant):
    shares = np.array([0.1, 0.8])
    expected = meant.ppf(shares)
    np.testing.assert_allclose(read_prior(text, "beta").quantile(shares), expected, rtol=1e-4)


def test_arguments_possible_only_in_pymcs_order_are_read_so_with_a_warning():
    with pytest.warns(civ.FitWarning, match="lower=-1, upper=1, c=0.3"):
        prior = read_prior("pz.Triangular(-1, 1, 0.3)", "rho")
    assert prior == read_prior("Triangular(-1, 1, 0.3)", "rho")


def test_one_prior_serves_a_whole_factor_or_spline(data):
    data = data.assign(ward=np.array(["a:1", "b", "c"])[data.index % 3], age=data.index % 50)
    priors = {
        "hazard": "Normal(0, 9)",
        ("hazard", "C(ward)"): "Normal(0, 0.3)",
        ("hazard", "C(ward)[T.c]"): "Normal(1, 0.1)",
        ("treatment", "bs(age, df=4)"): "Laplace(0, 0.2)",
        ("hazard", "C(ward):x"): "Normal(0, 0.7)",
    }
    formula = "Surv(time, event) ~ C(ward) * x + bs(age, df=4) + [w ~ z]"
    described = JointPrior(civ.CoxIV(formula, data, priors=priors)._spec).described
    found = {(part, term): text for part, term, text in described}
    assert found["hazard", "C(ward)[T.b]"] == "Normal(mu=0, sigma=0.3)"
    assert found["hazard", "C(ward)[T.c]"] == "Normal(mu=1, sigma=0.1)"
    assert found["hazard", "C(ward)[T.b]:x"] == "Normal(mu=0, sigma=0.7)"
    assert found["hazard", "bs(age, df=4)[2]"] == "Normal(mu=0, sigma=9)"
    splines = [found["treatment", f"bs(age, df=4)[{k}]"] for k in range(1, 5)]
    assert splines == ["Laplace(mu=0, b=0.2)"] * 4


def test_the_baselines_changes_take_one_kind_of_prior(data):
    both = {("baseline", "change"): "Normal(0, 1)", ("baseline", "change_sd"): "HalfNormal(1)"}
    with pytest.raises(civ.InputError, match="Give one of"):
        civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", data, priors=both)
