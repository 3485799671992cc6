import design_simulators as simulators
import numpy as np
import pandas as pd
import pytest
from scipy import special

import bayes_coxiv as civ

pytestmark = pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")
TIMES = [0.25, 0.8]


@pytest.mark.parametrize(
    ("sigma", "treated", "untreated"),
    [(1.0, 0.29519, 0.37148), (0.3, 0.29245, 0.37139), (2.0, 0.30222, 0.37694)],
)
def test_jtpa_meets_an_independent_implementation(jtpa, sigma, treated, untreated):
    cuts = [30, 60, 90, 180, 270, 365, 540]
    fit = civ.CoxIV(
        "Surv(days, delta) ~ [jtpa ~ treatment]", jtpa, sigma=sigma, intervals=cuts
    ).fit_mle()
    found = civ.effects(fit, [365])["estimate"].droplevel("time")
    assert found["survival_treated"] == pytest.approx(treated, abs=2e-5)
    assert found["survival_untreated"] == pytest.approx(untreated, abs=2e-5)
    if sigma == 1:
        assert found["rmst_difference"] == pytest.approx(-25.76, abs=0.01)


def potential_times(fit, data, doses, *, treated=False, repeats=600):
    """Both potential outcomes by brute force, from the fit's public tables alone."""
    rng, estimate = np.random.default_rng(0), fit.summary()["estimate"]
    people = data[data["w"] == 1] if treated else data
    people = people.loc[people.index.repeat(repeats * people.get("count", 1))].reset_index(
        drop=True
    )
    beta, alpha, (rho, sigma) = (
        estimate["hazard"],
        estimate["treatment"],
        estimate["confounding"].iloc[:2],
    )
    v = rng.normal(size=len(people))
    if treated:
        index = (
            alpha["Intercept"] + alpha["z"] * people["z"] + alpha["x"] * people["x"]
        ).to_numpy()
        chance = (
            special.expit(index)
            if fit.options["treatment_model"] == "logit"
            else special.ndtr(index)
        )
        v = -special.ndtri(rng.uniform(size=len(people)) * chance)
    u = sigma * (rho * v + np.sqrt(1 - rho**2) * rng.normal(size=len(people)))
    needed, breaks, results = (
        rng.exponential(size=len(people)),
        fit.options["effect_breaks"] or [],
        [],
    )
    for dose in doses:
        scaled = needed / np.exp(
            (beta["x"] + beta.get("x:w", 0) * dose) * people["x"].to_numpy() + u
        )
        times = np.empty(len(people))
        for label, baseline in fit.baseline_hazard().groupby("stratum"):
            rows = (
                np.ones(len(people), bool)
                if label == "all"
                else people["site"].astype(str) == label
            )
            rises = np.diff(baseline["cumulative_hazard"], prepend=0)
            total = np.cumsum(
                rises * np.exp(dose * beta.to_numpy()[np.searchsorted(breaks, baseline["stop"])])
            )
            if fit.options["baseline"] == "breslow":
                times[rows] = np.append(baseline["stop"], np.inf)[
                    np.searchsorted(total, scaled[rows])
                ]
            else:
                times[rows] = np.interp(
                    scaled[rows], [0, *total], [baseline["start"].iloc[0], *baseline["stop"]]
                )
        results.append(times)
    return results


@pytest.mark.parametrize(
    ("design", "formula", "baseline", "options"),
    [
        ("plain", None, "piecewise", {}),
        ("plain", None, "breslow", {}),
        ("plain", None, "piecewise", {"population": "treated"}),
        ("logit", "Surv(time, event) ~ x * [w ~ z]", "piecewise", {"population": "treated"}),
        ("continuous", "Surv(time, event) ~ x * [w ~ z]", "piecewise", {"doses": (-0.5, 1.0)}),
        ("strata", None, "piecewise", {}),
        ("strata", None, "breslow", {}),
        ("effect_break", None, "piecewise", {}),
        ("delayed_entry", None, "piecewise", {}),
        ("interval_censored", None, "piecewise", {}),
        ("frequency_weights", None, "piecewise", {}),
    ],
)
def test_effects_match_simulating_both_potential_outcomes(design, formula, baseline, options):
    study = simulators.DESIGNS[design](1000, 1)
    fit = (
        study._replace(formula=formula or study.formula)
        .model()
        .fit_mle(baseline=baseline, interval="wald")
    )
    found = civ.effects(fit, TIMES, **options)["estimate"]
    untreated, treated = potential_times(
        fit, study.data, options.get("doses", (0, 1)), treated="population" in options
    )
    for time in TIMES:
        for arm, times in (("treated", treated), ("untreated", untreated)):
            assert found[f"survival_{arm}", time] == pytest.approx(np.mean(times > time), abs=0.003)
            assert found[f"rmst_{arm}", time] == pytest.approx(
                np.minimum(times, time).mean(), abs=0.002
            )
        gain = np.minimum(treated, time) - np.minimum(untreated, time)
        assert found["rmst_difference", time] == pytest.approx(gain.mean(), abs=0.001)


@pytest.mark.parametrize("design", ["plain", "strata", "effect_break"])
def test_the_marginal_hazard_ratio_is_the_ratio_of_slopes_of_log_survival(design):
    fit = simulators.DESIGNS[design](600, 1).model().fit_mle(interval="wald")
    found = civ.effects(fit, [0, 0.7, 0.7001])["estimate"]
    treated, untreated = (
        np.log(found[f"survival_{arm}"]).diff().iloc[-1] for arm in ("treated", "untreated")
    )
    assert found["marginal_hazard_ratio", 0.7] == pytest.approx(treated / untreated, rel=1e-3)
    assert found["marginal_hazard_ratio", 0] == pytest.approx(
        fit.summary()["hazard_ratio"].iloc[0], rel=1e-6
    )
    assert found["survival_treated", 0] == found["survival_untreated", 0] == 1


@pytest.mark.parametrize(
    ("design", "population"), [("strata", "all"), ("effect_break", "all"), ("plain", "treated")]
)
def test_the_delta_method_agrees_with_the_posterior(design, population):
    model = simulators.DESIGNS[design](1500, 2).model(intervals=6)
    fits = (
        model.fit_mle(interval="wald"),
        model.sample(500, chains=2, random_seed=1, progressbar=False),
    )
    point, drawn = (civ.effects(fit, TIMES, population=population) for fit in fits)
    np.testing.assert_allclose(point["se"], drawn["se"], rtol=0.2)
    for column in ("estimate", "lower", "upper"):
        assert ((point[column] - drawn[column]).abs() / drawn["se"]).max() < 0.9


def test_without_confounding_breslows_standard_errors_are_greenwoods():
    from lifelines import KaplanMeierFitter

    data = simulators.plain(4000, 1).data
    data["w"] = np.random.default_rng(0).uniform(size=len(data)) < 0.97  # so one arm is nearly all
    fit = civ.CoxIV("Surv(time, event) ~ [w ~ 1]", data, rho=0.0, sigma=1e-3).fit_mle(
        baseline="breslow"
    )
    found = civ.effects(fit, [0.8]).loc[("survival_treated", 0.8)]
    curve = KaplanMeierFitter().fit(
        data["time"][data["w"]], data["event"][data["w"]], timeline=[0.8]
    )
    np.testing.assert_allclose(
        found[["lower", "upper"]], curve.confidence_interval_.iloc[0], atol=0.002
    )


def test_breslows_standard_errors_are_close_to_a_fine_piecewise_fits():
    model = simulators.strata(1500, 1).model(intervals=25)
    piecewise, breslow = (
        civ.effects(model.fit_mle(baseline=b, interval="wald"), TIMES)["se"]
        for b in ("piecewise", "breslow")
    )
    np.testing.assert_allclose(piecewise.iloc[:12], breslow.iloc[:12], rtol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("design", ["clusters", "sampling_weights"])
def test_sandwich_errors_match_the_spread_over_repeated_studies(design):
    rows = [
        civ.effects(simulators.DESIGNS[design](1500, seed).model(intervals=4).fit_mle(), [0.8]).loc[
            ("survival_difference", 0.8)
        ]
        for seed in range(150)
    ]
    table = pd.DataFrame(rows)
    assert table["se"].mean() == pytest.approx(table["estimate"].std(), rel=0.2)


@pytest.fixture(scope="module")
def grouped():
    data = simulators.plain(600, 1).data
    data["sex"] = np.where(data["x"] + np.random.default_rng(0).normal(size=600) > 0, "f", "m")
    return data, civ.CoxIV("Surv(time, event) ~ bs(x, df=4) + sex * [w ~ z]", data).fit_mle()


@pytest.mark.parametrize("population", ["all", "treated"])
def test_subgroups_are_new_data_of_those_rows_and_average_to_the_whole(grouped, population):
    data, fit = grouped
    by_sex = civ.effects(fit, TIMES, by="sex", population=population)
    women = civ.effects(fit, TIMES, data=data[data["sex"] == "f"], population=population)
    np.testing.assert_allclose(by_sex.loc["f"], women, rtol=1e-6)
    share = (data[data["w"] >= (population == "treated")]["sex"] == "f").mean()
    mixed = share * by_sex.loc["f", "estimate"] + (1 - share) * by_sex.loc["m", "estimate"]
    np.testing.assert_allclose(
        mixed.iloc[:12],
        civ.effects(fit, TIMES, population=population)["estimate"].iloc[:12],
        atol=1e-6,
    )


def test_a_hazard_ratio_at_a_value_is_the_main_effect_after_centring_there(data):
    formula = "Surv(time, event) ~ x * [w ~ z]"
    model = civ.CoxIV(formula, data)
    found = civ.hazard_ratios(model.fit_mle(), {"x": [-1, 0.5]}).loc[0.5]
    expected = civ.CoxIV(formula, data.assign(x=data["x"] - 0.5)).fit_mle().summary().iloc[0]
    np.testing.assert_allclose(found[["estimate", "se"]], expected[["estimate", "se"]], rtol=2e-3)
    # The limits follow the ridge in ρ, where the centred fit has the exact profile.
    np.testing.assert_allclose(found[["lower", "upper"]], expected[["lower", "upper"]], atol=0.05)
    posterior = model.sample(200, chains=2, random_seed=1, progressbar=False)
    beta = posterior.idata["posterior"]["beta"]
    draws = beta.sel(hazard_term="w") + 0.5 * beta.sel(hazard_term="x:w")
    assert civ.hazard_ratios(posterior, {"x": 0.5}).loc[0.5, "lower"] == pytest.approx(
        float(draws.quantile(0.025))
    )


def test_wald_and_delta_intervals_carry_a_caution_only_where_rho_is_vague(data):
    vague = civ.CoxIV("Surv(time, event) ~ x + w:x + [w ~ z]", data.head(300))
    fits = vague.fit_mle(interval="wald"), vague.fit_mle(), vague.fit_em(random_seed=1)
    for show in (
        lambda fit: fit,
        civ.effects,
        civ.compare,
        lambda fit: civ.hazard_ratios(fit, {"x": 0.5}),
    ):
        assert ["say little about rho" in repr(show(fit)) for fit in fits] == [True, False, False]
    # Carried along the profile of ρ, the effect's limits are those of its own profile.
    limits = ["lower", "upper"]
    np.testing.assert_allclose(
        civ.hazard_ratios(fits[1], {"x": 0})[limits].iloc[0],
        fits[1].summary()[limits].iloc[0],
        atol=0.08,
    )
    assert "say little about rho" not in repr(
        civ.effects(simulators.plain(1000, 1).model().fit_mle())
    )


def test_default_doses_are_stated():
    study = simulators.continuous(300, 1)
    found = civ.effects(study.model().fit_mle(), [0.5])
    np.testing.assert_allclose(
        found.attrs["doses"], np.quantile(study.data["w"], [0.25, 0.75], method="inverted_cdf")
    )
    assert f"w = {found.attrs['doses'][1]:g}" in repr(found)


def test_survival_past_the_last_follow_up_warns(mle, data):
    with pytest.warns(civ.FitWarning, match="past the last follow-up"):
        assert civ.effects(mle, [data["time"].max() + 1])["estimate"].notna().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": [-1]}, "negative"),
        ({"times": [np.nan]}, "finite numbers"),
        ({"times": []}, "finite numbers"),
        ({"times": "soon"}, "finite numbers"),
        ({"level": 95}, "level"),
        ({"population": "compliers"}, "population"),
        ({"doses": (0, 1)}, "continuous treatment"),
        ({"by": "x"}, "pass the table as data="),
        ({"data": pd.DataFrame({"x": [0.0], "sex": ["other"]})}, "never saw"),
        ({"data": pd.DataFrame({"x": [np.nan], "sex": ["f"]})}, "missing values"),
        ({"data": pd.DataFrame({"sex": ["f"]})}, "no column 'x'"),
        ({"data": pd.DataFrame({"x": [99.0], "sex": ["f"]})}, "bs"),
    ],
)
def test_impossible_requests_are_refused(grouped, options, message):
    with pytest.raises(civ.InputError, match=message):
        civ.effects(grouped[1], **{"times": [1.0], **options})


def test_hazard_ratios_need_an_interaction_and_its_columns(mle, grouped, model):
    for fit, at, message in (
        (mle, {"x": 0}, "no interaction"),
        (grouped[1], {"x": 0}, "does not interact"),
        (model, {}, "Expected a fit"),
    ):
        with pytest.raises(civ.InputError, match=message):
            civ.hazard_ratios(fit, at)


def test_a_time_past_one_stratum_is_extrapolated_with_a_warning():
    rows = civ.simulate(1, 600, 1)
    end = rows.time.median()
    short = np.arange(len(rows)) % 2 == 0
    rows = rows.assign(
        site=np.where(short, "short", "long"),
        event=np.where(short & (rows.time > end), 0, rows.event),
        time=np.where(short, np.minimum(rows.time, end), rows.time),
    )
    model = civ.CoxIV("Surv(time, event) ~ x + strata(site) + [w ~ z]", rows)
    fit = model.fit_mle(interval="wald")
    with pytest.warns(civ.FitWarning, match="past the last follow-up of a stratum"):
        survival = civ.effects(fit, [end, 1.5 * end]).loc["survival_treated", "estimate"]
    assert 0 < survival.iloc[1] < survival.iloc[0] < 1
