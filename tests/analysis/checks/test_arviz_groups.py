"""The groups that `to_arviz` adds, and each ArviZ function that the manual names."""

import arviz_plots
import arviz_stats
import matplotlib.pyplot as plt
import numpy as np
import pytest
from arviz_stats.survival import generate_survival_curves, kaplan_meier
from lifelines import KaplanMeierFitter
from scipy import stats

import bayes_coxiv as civ

pytestmark = pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")
FORMULA = "Surv(time, event) ~ x + [w ~ z]"


@pytest.fixture(scope="module")
def sampled(data):
    model = civ.CoxIV(FORMULA, data, priors={("hazard", "w"): "Normal(0.2, 0.7)"})
    return model.sample(150, chains=2, random_seed=1, progressbar=False)


@pytest.fixture(scope="module")
def idata(sampled):
    return civ.to_arviz(sampled, draws=40, random_seed=1)


def test_the_prior_and_its_density_are_those_that_were_asked_for(sampled, idata):
    prior, posterior, density = (idata[g].to_dataset() for g in ("prior", "posterior", "log_prior"))
    effect, rho = stats.norm(0.2, 0.7), stats.beta(2, 2, -1, 2)
    assert stats.kstest(prior["beta"].sel(hazard_term="w").values.ravel(), effect.cdf).pvalue > 1e-4
    assert stats.kstest(prior["rho"].values.ravel(), rho.cdf).pvalue > 1e-4
    np.testing.assert_allclose(density["beta_0"], effect.logpdf(posterior["beta_0"]), atol=1e-8)
    np.testing.assert_allclose(density["rho"], rho.logpdf(posterior["rho"]), atol=1e-2)
    assert set(prior) == set(posterior)
    assert "prior" not in sampled.idata.children


def test_arvizs_survival_curves_are_kaplan_meiers(data, idata):
    times = np.quantile(data["time"], [0.2, 0.5, 0.8, 0.95])
    expected = KaplanMeierFitter().fit(data["time"], data["event"]).predict(times)
    seen = kaplan_meier(idata, "event_time")["event_time"].values
    np.testing.assert_allclose(np.interp(times, *seen), expected, atol=0.005)
    curves = generate_survival_curves(idata, "event_time", num_samples=20)["event_time"].values
    middle = np.mean([np.interp(times, *curve) for curve in curves.swapaxes(0, 1)], axis=0)
    np.testing.assert_allclose(middle, expected, atol=0.03)


def test_arvizs_power_scaling_and_loo_read_it(sampled, idata):
    theirs = arviz_stats.psense_summary(idata, var_names=["rho"], prior_var_names=["rho"])
    ours = civ.power_scaling(sampled).summary().xs("rho", level="term").iloc[0]
    assert theirs.loc["rho", "prior"] == pytest.approx(ours["rho_prior"], abs=1e-3)
    assert theirs.loc["rho", "likelihood"] == pytest.approx(ours["likelihood"], abs=1e-3)
    assert len(arviz_stats.psense_summary(idata, var_names=["beta", "rho"])) == 3
    assert 5 < arviz_stats.loo(idata).p < 25
    table = arviz_stats.summary(idata, var_names=["rho"], round_to=8)
    assert float(table["mean"].iloc[0]) == pytest.approx(float(idata["posterior"]["rho"].mean()))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("plot_prior_posterior", {"var_names": ["rho"]}),
        ("plot_trace", {"var_names": ["beta", "rho"]}),
        ("plot_forest", {"var_names": ["beta"]}),
        ("plot_ppc_dist", {"var_names": ["time"], "kind": "ecdf", "num_samples": 5}),
        (
            "plot_ppc_dist",
            {"var_names": ["time"], "kind": "ecdf", "num_samples": 5, "group": "prior_predictive"},
        ),
        ("plot_ppc_tstat", {"var_names": ["event"], "t_stat": "mean"}),
        ("plot_ppc_censored", {"var_names": "event_time", "num_samples": 5}),
    ],
)
def test_arvizs_plots_draw_it(idata, name, options):
    getattr(arviz_plots, name)(idata, **options, backend="matplotlib")
    assert any(ax.lines for ax in plt.gcf().axes)
    plt.close("all")


def test_arvizs_summary_of_the_named_variables_has_each_of_our_rows_once(sampled, idata):
    theirs = arviz_stats.summary(idata, var_names=["beta", "alpha", "rho"], round_to=8)
    ours = sampled.summary().query("se > 0")
    np.testing.assert_allclose(theirs["mean"].astype(float), ours["estimate"], atol=1e-6)


def test_arvizs_power_scaling_plot_draws_it_once_alpha_is_renamed(idata):
    renamed = idata.copy()
    renamed["posterior"] = idata["posterior"].to_dataset().rename(alpha="treatment_coefficient")
    arviz_plots.plot_psense_dist(
        renamed, var_names=["rho"], prior_var_names=["rho"], backend="matplotlib"
    )
    assert [len(axes.lines) >= 3 for axes in plt.gcf().axes] == [True, True]
    plt.close("all")
    assert "alpha" in idata["posterior"]


@pytest.mark.slow
def test_loo_pit_is_uniform_under_the_true_model(sampled):
    groups = ["log_likelihood", "posterior_predictive"]
    full = civ.to_arviz(sampled, groups, draws=300, random_seed=1)
    full["log_likelihood"] = full["log_likelihood"].to_dataset().rename(outcome="time")
    pit = arviz_stats.loo_pit(full, var_names=["time"])["time"].values
    assert stats.kstest(pit, "uniform").statistic < 0.08
    full["observed_data"] = full["observed_data"].to_dataset()[["time"]]
    arviz_plots.plot_loo_pit(full, backend="matplotlib")
    assert any(axes.lines for axes in plt.gcf().axes)
    plt.close("all")


def test_what_has_no_meaning_is_refused_or_absent(data, mle):
    with pytest.raises(civ.InputError, match="needs a posterior"):
        civ.to_arviz(mle)
    late = data.assign(entry=data["time"] / 10, site=np.arange(len(data)) % 80)
    model = civ.CoxIV("Surv(entry, time, event) ~ x + [w ~ z]", late, cluster="site")
    posterior = model.sample(50, method="laplace", random_seed=1)
    with pytest.raises(civ.InputError, match='without "log_likelihood"'):
        civ.to_arviz(posterior)
    with pytest.raises(civ.InputError, match="groups"):
        civ.to_arviz(posterior, ["priors"])
    replicates = civ.to_arviz(posterior, "posterior_predictive", draws=2)["posterior_predictive"]
    assert set(replicates) == {"time", "event", "treatment"}


def test_several_causes():
    data = civ.simulate(n=600, random_seed=1, design="competing")
    model = civ.CoxIV("Competing(time, status) ~ x + [w ~ z]", data)
    idata = civ.to_arviz(model.sample(50, method="laplace", random_seed=1), draws=10, random_seed=1)
    assert idata["prior"]["beta"].shape == (1, 50, 2, 2)
    for cause in (1, 2):
        share = float((idata["posterior_predictive"]["cause"] == cause).mean())
        assert share == pytest.approx((data["status"] == cause).mean(), abs=0.05)
