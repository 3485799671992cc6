"""Competing causes and illness–death, through every fit and analysis."""

import numpy as np
import pandas as pd
import pytest
from general_studies import EFFECTS, RHOS, study

import bayes_coxiv as civ

pytestmark = pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")
TRANSITIONS = ["illness", "death", "death after illness"]


@pytest.fixture(scope="module")
def competing():
    return study("Competing", n=800).model()


@pytest.fixture(scope="module")
def fits(competing):
    posterior = competing.sample(300, tune=150, chains=2, random_seed=1, progressbar=False)
    return posterior, competing.fit_em(random_seed=1), competing.fit_mle(), competing.fit_anchored()


def effects_of(fit):
    return fit.summary().iloc[fit._inner.parameters.effects]


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        ("Competing", "probit", "entry", "strata", "weights"),
        ("Competing", "continuous", "spells", "clusters"),
        ("IllnessDeath", "probit"),
        ("IllnessDeath", "continuous", "entry"),
    ],
    ids="-".join,
)
def test_the_mle_and_the_anchored_fit_recover_each_effect(case):
    model = study(*case, n=8000).model()
    mle = model.fit_mle(interval="wald")
    for fit in (mle, model.fit_anchored()):
        rows = effects_of(fit)
        assert fit.converged and rows["se"].max() < 0.3
        assert np.all(np.abs(rows["estimate"] - EFFECTS[: len(rows)]) < 3.5 * rows["se"])
    rho = mle.summary().loc["confounding"].filter(like="rho", axis=0)
    assert np.all(np.abs(rho["estimate"] - RHOS[: len(rho)]) < 3.5 * rho["se"])
    assert np.all(np.abs(rows["estimate"] - effects_of(mle)["estimate"]) < 2 * rows["se"])


def test_the_fits_agree(fits):
    posterior, em, mle, anchored = fits
    table = mle.summary()
    assert em.converged and np.all(
        np.abs(em.summary()["estimate"] - table["estimate"]) <= 0.1 * table["se"]
    )
    np.testing.assert_allclose(em.summary()["se"], table["se"], rtol=0.05)
    assert np.all(np.abs(posterior.summary()["estimate"] - table["estimate"]) <= 0.7 * table["se"])
    assert posterior.idata["posterior"]["beta"].dims == ("chain", "draw", "cause", "hazard_term")
    mean = posterior.idata["posterior"]["rho"].sel(cause="2").mean()
    assert mean == pytest.approx(posterior.summary().loc[("confounding", "rho: 2"), "estimate"])
    compared = civ.compare(*fits)
    assert (
        compared.loc[("hazard: 2", "w", "anchored"), "estimate"]
        == effects_of(anchored)["estimate"].iloc[1]
    )
    assert "on any cause" in repr(anchored)


def test_ordinary_cox_beside_them_is_lifelines(fits):
    from lifelines import CoxPHFitter

    data, compared = study("Competing", n=800).data, civ.compare(fits[2])
    cox = CoxPHFitter().fit(data[["time", "w", "x"]].assign(e=data["status"] == 2), "time", "e")
    found = compared.xs(("hazard: 2", "ordinary Cox"), level=["part", "method"])
    np.testing.assert_allclose(found["estimate"], cox.params_, atol=1e-4)
    np.testing.assert_allclose(found["se"], cox.standard_errors_, rtol=1e-3)


@pytest.mark.parametrize("outcome", ["Competing", "IllnessDeath"])
@pytest.mark.parametrize("population", ["all", "treated"])
def test_incidences_are_those_of_people_simulated_from_the_fit(outcome, population):
    source = study(outcome, n=500)
    fit, rng, size = (
        source.model(intervals=1).fit_mle(interval="wald"),
        np.random.default_rng(0),
        800,
    )
    value, rates = fit.summary()["estimate"], fit.baseline_hazard().set_index("cause")["hazard"]
    data = source.data[source.data["w"] == 1] if population == "treated" else source.data
    x, z, v = data["x"].to_numpy(), data["z"].to_numpy(), rng.normal(size=(size, len(data)))
    if population == "treated":
        from scipy import stats

        a = value["treatment"] @ np.array([x**0, z, x])
        v = stats.truncnorm.ppf(rng.uniform(size=v.shape), -a, np.inf)
    table = civ.effects(fit, [0.4, 2.0], population=population)["estimate"]
    for dose, arm in enumerate(("untreated", "treated")):
        times = []
        for cause, rate in rates.items():
            rho, beta = value["confounding", f"rho: {cause}"], value[f"hazard: {cause}"]
            linear = (
                beta["w"] * dose
                + beta["x"] * x
                + rho * v
                + (1 - rho**2) ** 0.5 * rng.normal(size=v.shape)
            )
            times.append(rng.exponential(size=v.shape) / rate / np.exp(linear))
        first, end = times[0] < times[1], np.minimum(times[0], times[1])
        events = [np.where(first, end, np.inf), np.where(first, np.inf, end)]
        if outcome == "IllnessDeath":
            events.append(events[0] + times[2])
            end = np.minimum(events[1], events[2])
            ill = np.mean((events[0] <= 2) & (end > 2))
            assert table[f"state_{arm}: ill", 2.0] == pytest.approx(ill, abs=0.004)
        for time in (0.4, 2.0):
            for cause, when in zip(rates.index, events, strict=True):
                assert table[f"incidence_{arm}: {cause}", time] == pytest.approx(
                    np.mean(when <= time), abs=0.004
                )
            assert table[f"survival_{arm}", time] == pytest.approx(np.mean(end > time), abs=0.004)
            assert table[f"rmst_{arm}", time] == pytest.approx(
                np.minimum(end, time).mean(), abs=0.006
            )


def test_each_way_gives_like_intervals_for_the_incidences(competing, fits):
    posterior, _, mle, anchored = fits
    reference = civ.effects(posterior, [1.0])
    for fit in (mle, anchored, competing.fit_mle(baseline="breslow", interval="wald")):
        table = civ.effects(fit, [1.0])
        assert np.all((table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"]))
        assert np.all(np.abs(table["estimate"] - reference["estimate"]) < reference["se"])
        np.testing.assert_allclose(table["se"], reference["se"], rtol=0.3)


def test_one_cause_is_todays_fit():
    data = study(n=400).data
    fits = [
        civ.CoxIV(f"{kind}(time, status) ~ x + [w ~ z]", data).fit_mle()
        for kind in ("Surv", "Competing")
    ]
    pd.testing.assert_frame_equal(fits[0].summary(), fits[1].summary())


def test_assumptions_and_priors_by_cause():
    source = study("Competing", n=400)
    priors = {"hazard": "Normal(0, 1)", ("hazard: 2", "x"): "Normal(1, 0.001)"}
    model = source.model(rho={1: 0.3, "2": "Normal(-0.5, 0.01)"}, sigma={2: 0.5}, priors=priors)
    table = model.sample(200, method="laplace", random_seed=0).summary()["estimate"]
    np.testing.assert_allclose(table["confounding"], [0.3, -0.5, 1, 0.5], atol=0.01)
    assert table["hazard: 2", "x"] == pytest.approx(1, abs=0.01) != table["hazard: 1", "x"]
    with pytest.raises(civ.InputError, match="causes are '1', '2'"):
        source.model(rho={3: 0.1})


def test_sensitivity_follows_one_causes_rho(competing, fits):
    profile = civ.rho_profile(competing, [-0.5, 0.5], term="w: 2").summary()
    fixed = study("Competing", n=800).model(rho={2: 0.5}).fit_mle(interval="wald")
    assert profile.loc[0.5, "estimate"] == pytest.approx(
        effects_of(fixed)["estimate"].iloc[1], abs=1e-3
    )
    assert profile.loc[0.5, "log_likelihood"] == pytest.approx(fixed.log_likelihood, abs=1e-3)
    priors = civ.rho_sensitivity(
        fits[0], ["Normal(0.5, 0.01)"], term="w: 2", method="laplace", draws=200, random_seed=0
    )
    assert priors.summary()["estimate"].item() == pytest.approx(
        profile.loc[0.5, "estimate"], abs=0.05
    )
    sigmas = civ.sigma_sensitivity(competing, [1.0], term="w: 2", time=1.0).summary()
    expected = civ.effects(fits[2], [1.0]).loc["incidence_difference: 2", "estimate"].item()
    assert sigmas["incidence_difference"].item() == pytest.approx(expected, abs=1e-6)


def test_an_instrument_that_acts_on_one_cause_is_noticed():
    data = study("Competing", n=3000).data
    data["z2"] = (
        data["z"] + 2.0 * (data["status"] == 2) + np.random.default_rng(0).normal(size=3000)
    )
    fit = civ.CoxIV("Competing(time, status) ~ x + [w ~ z + z2]", data).fit_mle(interval="wald")
    assert civ.diagnose(fit).loc["overidentification", "p_value"] < 1e-6


def test_replicates_have_the_fits_share_of_each_cause(fits):
    checked = civ.predictive(fits[2], draws=20, random_seed=0).idata
    for cause in (0, 1, 2):
        drawn, seen = (
            checked[group]["cause"] == cause for group in ("posterior_predictive", "observed_data")
        )
        assert float(drawn.mean()) == pytest.approx(float(seen.mean()), abs=0.025)


@pytest.mark.slow
def test_saving_plots_and_the_report(fits, tmp_path):
    for fit in fits:
        for rows in (True, False):
            fit.save(path := tmp_path / "fit.nc", rows=rows)
            assert repr(civ.load(path)) == repr(fit)
    assert len(civ.plot_survival(fits[2]).axes) == 4
    assert len(civ.plot_power_scaling(civ.power_scaling(fits[0]), terms=["rho: 2"]).axes) == 2
    page = civ.report(list(fits), tmp_path / "report.html").read_text()
    assert "the share who have had cause 2" in page and "for cause 2" in page
    assert "could not be computed" not in page and ">nan" not in page


@pytest.mark.parametrize(
    ("left", "change", "options", "message"),
    [
        (
            "Competing(time, status)",
            {"status": lambda d: d["status"].mask(d.index < 3, 3)},
            {},
            "'3' was seen only 3 times",
        ),
        ("Competing(time, status)", {"status": lambda d: d.index % 8}, {}, "limit is 5"),
        (
            "Competing(time, status)",
            {"status": lambda d: d["status"].map({0: "alive", 1: "a", 2: "b"})},
            {},
            'censored="alive"',
        ),
        (
            "Competing(time, status)",
            {"status": lambda d: d["status"].mask((d["status"] == 2) & (d["w"] == 1), 0)},
            {},
            "For '2': There are no events among the treated",
        ),
        ("Competing(time, status, rounded='down')", {}, {}, "cannot be combined with rounded="),
        (
            "Competing(time, status)",
            {},
            {"copula": "frank"},
            "cannot be combined with several causes",
        ),
        ("Surv(time, status)", {}, {}, r"Competing\(time, status"),
        ("IllnessDeath(last, ill, time, died)", {}, {}, "is after 'time'"),
        ("IllnessDeath(ill, time, last, died)", {}, {}, "The order is"),
        (
            "IllnessDeath(time, ill, last, died)",
            {},
            {"id": "clinic"},
            "id= cannot be combined with IllnessDeath",
        ),
    ],
)
def test_refusals(left, change, options, message):
    data = study("IllnessDeath").data.assign(**change)
    with pytest.raises(civ.InputError, match=message):
        civ.CoxIV(f"{left} ~ x + [w ~ z]", data, **options)


def test_a_rare_cause_gets_one_warning_and_numbers():
    data = study("Competing", n=600).data
    data.loc[data.index[data["status"] == 2][12:], "status"] = 0
    fit = civ.CoxIV("Competing(time, status) ~ x + [w ~ z]", data).fit_mle()
    assert sum("seen only 12 times" in text for text in fit.warnings) == 1
    assert fit.summary().notna().all(axis=None) and civ.effects(fit).notna().all(axis=None)


def test_the_time_of_no_illness_may_be_blank():
    source = study("IllnessDeath")
    blank = source.data.assign(time=source.data["time"].where(source.data["ill"] == 1))
    fits = [civ.CoxIV(source.formula, data, rho=0.2).fit_mle() for data in (source.data, blank)]
    pd.testing.assert_frame_equal(fits[0].summary(), fits[1].summary())
    assert list(fits[0].baseline_hazard()["cause"].unique()) == TRANSITIONS


@pytest.mark.parametrize("design", ["competing", "illness-death", "start-stop"])
def test_simulate_draws_what_it_says(design):
    from bayes_coxiv.simulation.scenarios import FORMULAS

    data, options = (
        civ.simulate(1, 10_000, 0, design=design),
        {"id": "id"} if design == "start-stop" else {},
    )
    table = civ.CoxIV(FORMULAS[design], data, **options).fit_mle(interval="wald").summary()
    rows = table[table.index.get_level_values("part").str.startswith("hazard")]
    assert np.all(
        np.abs(rows["estimate"] - [0.5, 0.2, -0.3, -0.2, 0.2, 0][: len(rows)]) < 3.5 * rows["se"]
    )
