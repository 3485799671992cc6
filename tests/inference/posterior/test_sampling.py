import os
import signal
import subprocess
import sys
import time

import arviz_stats
import design_simulators as simulators
import numpy as np
import pytest
from scipy import stats

import bayes_coxiv as civ
from bayes_coxiv.inference.posterior.samplers.importance import smooth

FORMULA = "Surv(time, event) ~ x + [w ~ z]"
EFFECT, RHO = ("hazard", "w"), ("confounding", "rho")
QUICK = {"draws": 400, "chains": 2, "random_seed": 1, "progressbar": False}
pytestmark = pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")


def assert_same_posterior(first, second, rows=(EFFECT, RHO)):
    """Means and SDs agree within 4 Monte Carlo errors."""
    for row in rows:
        one, two = first.summary().loc[row], second.summary().loc[row]
        error = np.hypot(*(fit["se"] / np.sqrt(fit["ess_bulk"]) for fit in (one, two)))
        assert abs(one["estimate"] - two["estimate"]) < 4 * error
        assert abs(one["se"] - two["se"]) < 4 * error


def test_on_jtpa_the_default_posterior_is_clean_and_near_the_mle(jtpa):
    model = civ.CoxIV("Surv(days, delta) ~ [jtpa ~ treatment]", jtpa)
    posterior = model.sample(random_seed=1, progressbar=False)
    summary, mle = posterior.summary().dropna(), model.fit_mle().summary()
    assert posterior.sampler == "metropolis" and "divergence" not in str(posterior)
    assert posterior.idata["sample_stats"]["accepted"].mean() > 0.65
    assert posterior.warnings == ()
    assert summary["r_hat"].max() <= 1.01
    assert ((summary["estimate"] - mle["estimate"]).abs() / summary["se"]).max() < 0.25


def test_the_summary_is_arvizs_own(posterior):
    draws = posterior.idata["posterior"]["beta"].sel(hazard_term="w")
    row = posterior.summary(level=0.8).loc[EFFECT]
    expected = [draws.mean(), draws.std(ddof=1), *draws.quantile([0.1, 0.9]), np.exp(draws.mean())]
    np.testing.assert_allclose(row[["estimate", "se", "lower", "upper", "hazard_ratio"]], expected)
    assert row["r_hat"] == pytest.approx(
        float(arviz_stats.rhat(posterior.idata, var_names="beta")["beta"][0])
    )
    assert row["ess_bulk"] == pytest.approx(
        float(arviz_stats.ess(posterior.idata, var_names="beta")["beta"][0])
    )
    assert posterior.idata["posterior"]["log_baseline"].dims == ("chain", "draw", "interval")


def test_the_latent_and_the_marginal_posterior_agree(data):
    model = civ.CoxIV(FORMULA, data.head(120), intervals=3)
    latent = model.sample(1500, tune=500, chains=2, latent=True, random_seed=1, progressbar=False)
    assert latent.idata["posterior"]["u"].shape == (2, 1500, 120)
    assert_same_posterior(latent, model.sample(random_seed=1, progressbar=False))


def test_laplace_agrees_with_nuts_and_reports_no_r_hat(model, posterior):
    laplace = model.sample(2000, method="laplace", random_seed=1, progressbar=False)
    assert laplace.pareto_k < 0.7
    assert laplace.importance_ess > 1000
    assert laplace.summary()["r_hat"].isna().all()
    assert "r_hat" not in repr(laplace)
    assert "Pareto k" in repr(laplace)
    assert_same_posterior(laplace, posterior, posterior.summary().index[:-1])


def test_laplace_on_large_data_agrees_with_the_mle():
    model = simulators.plain(30_000, 1).model(intervals=5)
    laplace = (
        model.sample(500, method="laplace", random_seed=1, progressbar=False).summary().iloc[:-1]
    )
    mle = model.fit_mle().summary().iloc[:-1]
    assert ((laplace["estimate"] - mle["estimate"]).abs() / mle["se"]).max() < 0.25
    np.testing.assert_allclose(laplace["se"], mle["se"], rtol=0.15)


def test_a_poor_laplace_approximation_warns_and_points_to_nuts(data):
    model = civ.CoxIV(FORMULA, data.head(300), intervals=200)
    with pytest.warns(civ.FitWarning, match=r"Pareto k .* NUTS"):
        assert not model.sample(method="laplace", random_seed=1, progressbar=False).converged


@pytest.mark.parametrize("tail", [0.2, 0.9])
def test_pareto_k_is_the_tail_index_of_the_weights(tail):
    ratios = stats.pareto(1 / tail).ppf((np.arange(20_000) + 0.5) / 20_000)
    weights = smooth(np.log(ratios))
    assert weights.pareto_k == pytest.approx(tail, abs=0.05)
    assert np.argmax(weights.weights) == np.argmax(ratios)


def test_a_seed_repeats_the_draws_whatever_the_cores_and_the_row_order(data):
    first = civ.CoxIV(FORMULA, data.head(200)).sample(**QUICK | {"random_seed": None})
    again = civ.CoxIV(FORMULA, data.head(200)).sample(
        **QUICK | {"random_seed": first.random_seed}, cores=1
    )
    assert first.summary().equals(again.summary())
    assert not first.summary().equals(civ.CoxIV(FORMULA, data.head(200)).sample(**QUICK).summary())
    shuffled = data.head(200).sample(frac=1, random_state=0)
    assert_same_posterior(
        *(civ.CoxIV(FORMULA, rows).sample(**QUICK) for rows in (shuffled, data.head(200)))
    )


def test_units_and_the_coding_of_the_instrument_change_no_conclusion():
    data = simulators.plain(300, 1).data.assign(z=lambda frame: (frame["z"] > 0) * 1)
    changed = data.assign(time=data["time"] * 3e7, x=2000 + data["x"] * 1e-6, z=1 - data["z"])
    assert_same_posterior(*(civ.CoxIV(FORMULA, rows).sample(**QUICK) for rows in (data, changed)))


def test_many_intervals_do_no_harm(data):
    assert_same_posterior(
        *(civ.CoxIV(FORMULA, data.head(400), intervals=k).sample(**QUICK) for k in (6, 80)),
        rows=[("hazard", "x")],
    )
    few, many = (
        civ.CoxIV(FORMULA, data.head(400), intervals=k).sample(**QUICK).summary().loc[EFFECT]
        for k in (6, 80)
    )
    assert abs(few["estimate"] - many["estimate"]) < 0.3 * few["se"]


def test_a_prior_is_in_the_datas_units(data):
    scaled = data.assign(x=data["x"] * 100)
    vague = civ.CoxIV(FORMULA, scaled, rho=0.4).fit_mle().summary().loc[("hazard", "x")]
    prior = f"Normal(0.004, {vague['se']})"
    row = (
        civ.CoxIV(FORMULA, scaled, rho=0.4, priors={("hazard", "x"): prior})
        .sample(**QUICK)
        .summary()
        .loc[("hazard", "x")]
    )
    # Two normal sources of equal weight meet half way.
    assert row["estimate"] == pytest.approx((0.004 + vague["estimate"]) / 2, abs=0.2 * vague["se"])
    assert row["se"] == pytest.approx(vague["se"] / np.sqrt(2), rel=0.15)


def test_with_no_instrument_rho_needs_a_prior_and_mostly_keeps_it(data):
    formula = "Surv(time, event) ~ x + [w ~ 1]"
    with pytest.raises(civ.InputError, match="no instrument"):
        civ.CoxIV(formula, data).sample(**QUICK)
    posterior = civ.CoxIV(formula, data.head(300), rho="Normal(0.3, 0.1)").sample(**QUICK)
    assert "sensitivity analysis" in repr(posterior)
    np.testing.assert_allclose(
        posterior.summary().loc[RHO, ["estimate", "se"]], [0.3, 0.1], atol=0.025
    )


def test_one_sided_non_compliance_samples_cleanly(illinois):
    model = civ.CoxIV("Surv(weeks, event) ~ [agree ~ offer]", illinois, intervals=[2, 4, 8, 12, 18])
    posterior = model.sample(random_seed=1, progressbar=False)
    assert posterior.divergences <= 4
    row = posterior.summary().iloc[0]
    assert row["estimate"] == pytest.approx(0.21159, abs=0.25 * row["se"])


def test_vitd_warns_of_its_two_modes(vitd):
    model = civ.CoxIV("Surv(time, death) ~ age + [vitd ~ filaggrin]", vitd)
    with pytest.warns(civ.FitWarning, match="second mode"):
        model.sample(**QUICK | {"draws": 100})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": 10, "tune": 1, "chains": 8}, "R-hat"),
        ({"draws": 30}, "effective sample size is low"),
        ({"target_accept": 0.02}, "divergences"),
    ],
)
def test_a_bad_run_warns_in_plain_words(data, options, message):
    with pytest.warns(civ.FitWarning, match=message):
        posterior = civ.CoxIV(FORMULA, data.head(100)).sample(**QUICK | options)
    assert not posterior.converged
    assert message in " ".join(repr(posterior).split())


@pytest.mark.parametrize(
    "options",
    [
        {"draws": 0},
        {"draws": 1.5},
        {"chains": 0},
        {"cores": -1},
        {"method": "advi"},
        {"random_seed": -1},
        {"target_accept": 1},
    ]
    + [
        {"method": "laplace", name: value}
        for name, value in (("tune", 10), ("chains", 2), ("latent", True))
    ],
)
def test_impossible_options_are_refused(model, options):
    with pytest.raises(civ.InputError, match=list(options)[-1]):
        model.sample(**options)


def test_loo_and_compare_see_the_joint_likelihood():
    data = simulators.plain(400, 1).data
    data["time"] *= np.exp(-1.5 * data["x"])  # so strong an effect that no seed can hide it
    fits = {
        name: civ.CoxIV(formula, data).sample(**QUICK, log_likelihood=True)
        for name, formula in (
            ("right", FORMULA),
            ("no x in the hazard", "Surv(time, event) ~ [w ~ z + x]"),
        )
    }
    mle = civ.CoxIV(FORMULA, data).fit_mle()
    loo, parameters = arviz_stats.loo(fits["right"].idata), 6 + len(mle.baseline_hazard())
    assert 0 < mle.log_likelihood - loo.elpd < 2 * parameters  # AIC has it at one times
    table = arviz_stats.compare({name: fit.idata for name, fit in fits.items()})
    assert table.index[0] == "right" and abs(table["elpd_diff"].iloc[1]) > 4 * table["dse"].iloc[1]


@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
@pytest.mark.parametrize(
    ("method", "said"), [("nuts", 'method="laplace"'), ("auto", "Sampling...")]
)
def test_a_long_run_says_so_and_stops_on_ctrl_c(method, said):
    code = (
        f"import bayes_coxiv as c; model = c.CoxIV({FORMULA!r}, c.simulate(1, 20000, 1)); "
        f"model.sample(50000, method={method!r}); print('finished')"
    )
    restore = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
    with subprocess.Popen(
        [sys.executable, "-c", restore + code],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            assert any(said in line for line in process.stderr)
            time.sleep(3)
            process.send_signal(signal.SIGINT)
            output, errors = process.communicate(timeout=60)  # to finish would take an hour
        finally:
            process.kill()
    assert "KeyboardInterrupt" in errors
    assert "finished" not in output
