from concurrent.futures import ThreadPoolExecutor

import design_simulators as simulators
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_coxiv as civ

FORMULA = "Surv(time, event) ~ x + [w ~ z]"
QUIET = {"random_seed": 1, "progressbar": False}
pytestmark = pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")


@pytest.fixture(scope="module")
def small(data):
    return civ.CoxIV(FORMULA, data.head(300))


def test_reweighted_rows_agree_with_refits(small):
    priors = ["Beta(6, 6)", "Normal(0.3, 0.2)", "Uniform(0, 0.6)", "Beta(2, 2)"]
    quick = civ.rho_sensitivity(small, priors, **QUIET).summary()
    slow = civ.rho_sensitivity(small, priors, reweight=False, draws=500, **QUIET).summary()
    assert list(quick.index) == priors
    assert set(quick["method"]) == {"reweighted"}
    assert set(slow["method"]) == {"refitted"}
    error = slow["se"] * np.sqrt(1 / quick["ess"] + 1 / slow["ess"])
    for column, width in (("estimate", 4), ("se", 4), ("lower", 12), ("upper", 12)):
        assert ((quick[column] - slow[column]).abs() < width * error).all()
    np.testing.assert_allclose(quick["rho"], slow["rho"], atol=0.04)


def test_a_distant_prior_and_a_fixed_value_are_refitted(posterior, data):
    table = civ.rho_sensitivity(
        posterior, ["Normal(-0.8, 0.02)", -0.8, "Beta(2, 2)"], draws=300, chains=2, **QUIET
    ).summary()
    assert list(table["method"]) == ["refitted", "refitted", "reweighted"]
    fixed = civ.CoxIV(FORMULA, data, rho=-0.8).fit_mle().summary().iloc[0]
    np.testing.assert_allclose(
        table["estimate"].iloc[:2], fixed["estimate"], atol=0.4 * fixed["se"]
    )
    own = posterior.summary()
    assert table["estimate"].iloc[2] == pytest.approx(own["estimate"].iloc[0])
    rho = own.loc[("confounding", "rho")]
    assert table["rho_shift"].iloc[2] == pytest.approx(rho["estimate"] / np.sqrt(0.2), rel=1e-2)
    assert table["rho_contraction"].iloc[2] == pytest.approx(1 - rho["se"] ** 2 / 0.2, rel=1e-2)


def test_draws_are_not_reweighted_beyond_their_own_priors_range(data):
    posterior = civ.CoxIV(FORMULA, data.head(300), rho="Uniform(0, 1)").sample(**QUIET)
    row = civ.rho_sensitivity(posterior, ["Uniform(-1, 1)"], draws=300, **QUIET).summary().iloc[0]
    assert row["method"] == "refitted"
    assert row["rho_lower"] < 0


def test_the_default_spread_moves_the_effect_against_rho(small):
    table = civ.rho_sensitivity(small, draws=300, **QUIET).summary()
    assert len(table) >= 5
    assert np.corrcoef(table["rho"], table["estimate"])[0, 1] < -0.9


@pytest.mark.parametrize(
    "options",
    [
        {"priors": [1.5]},
        {"priors": ["Beta(-1, 2)"]},
        {"priors": []},
        {"term": "nothing"},
        {"drwas": 5},
        {"executor": 3, "priors": [0.0]},
    ],
)
def test_impossible_sensitivity_requests_are_refused(small, options):
    with pytest.raises(civ.InputError):
        civ.rho_sensitivity(small, **options)


@pytest.mark.parametrize(
    ("design", "baseline"),
    [("plain", "breslow"), ("clusters", "piecewise"), ("continuous", "piecewise")],
)
def test_the_profile_is_the_fits_at_fixed_rho_and_tips_where_they_do(design, baseline):
    study = simulators.DESIGNS[design](1000, 1)
    study = study._replace(
        data=study.data.assign(w=study.data["w"] * (3 if design == "continuous" else 1))
    )
    profile = civ.rho_profile(study.model(), baseline=baseline)

    def at(rho):
        fit = study.model(rho=rho).fit_mle(baseline=baseline, interval="wald")
        return pd.Series({**fit.summary().iloc[0], "log_likelihood": fit.log_likelihood})

    for rho in (-0.9, 0.3):
        np.testing.assert_allclose(profile.summary().loc[rho], at(rho), rtol=1e-3, atol=1e-4)
    assert 0 < profile.includes_no_effect < (profile.changes_sign or 1)
    assert at(profile.includes_no_effect)["lower"] == pytest.approx(0, abs=1e-3)
    if profile.changes_sign is not None:
        assert at(profile.changes_sign)["estimate"] == pytest.approx(0, abs=1e-3)


def test_the_profile_of_vitd_meets_the_reference(vitd):
    model = civ.CoxIV(
        "Surv(time, death) ~ age + [vitd ~ filaggrin]", vitd, intervals=[4, 8, 11, 14]
    )
    profile = civ.rho_profile(model, [-0.9, 0, 0.5, 0.9])
    np.testing.assert_allclose(
        profile.summary()["estimate"], [0.025875, -0.008341, -0.026620, -0.040784], atol=1e-4
    )
    expected = [-14874.882, -14881.944, -14878.450, -14871.616]
    np.testing.assert_allclose(profile.summary()["log_likelihood"], expected, atol=0.02, rtol=0)
    assert -0.9 < profile.changes_sign < profile.includes_no_effect < 0


def test_the_profile_needs_no_instrument_and_says_what_it_then_is(data):
    profile = civ.rho_profile(civ.CoxIV("Surv(time, event) ~ x + [w ~ 1]", data), [0, 0.1])
    assert repr(profile).startswith("Sensitivity analysis")
    assert profile.includes_no_effect is profile.changes_sign is None
    unrelated = data.assign(w=np.random.default_rng(0).permutation(data["w"]))
    assert civ.rho_profile(civ.CoxIV(FORMULA, unrelated), level=0.9999).includes_no_effect == 0
    with pytest.raises(civ.InputError, match="within"):
        civ.rho_profile(civ.CoxIV(FORMULA, data), [1.0])


def test_sigma_moves_the_hazard_ratio_of_jtpa_but_hardly_its_population_effect(jtpa):
    model = civ.CoxIV(
        "Surv(days, delta) ~ [jtpa ~ treatment]", jtpa, intervals=[30, 60, 90, 180, 270, 365, 540]
    )
    with ThreadPoolExecutor(2) as executor:
        table = civ.sigma_sensitivity(model, [0.3, 1, 2], time=365, executor=executor).summary()
    np.testing.assert_allclose(table["estimate"], [0.22678, 0.30498, 0.46971], atol=1e-3)
    np.testing.assert_allclose(
        table["survival_difference"], [-0.07894, -0.07629, -0.07472], atol=5e-5
    )
    for options in ({"sigmas": [0]}, {"time": -1}, {"level": 2}):
        with pytest.raises(civ.InputError):
            civ.sigma_sensitivity(model, **options)


def test_power_scaling_finds_a_firm_prior_in_conflict_with_the_data(data, mle):
    rho = ("confounding", "rho")
    estimate, se = mle.summary().loc[rho, ["estimate", "se"]]

    def row(sd):
        model = civ.CoxIV(FORMULA, data, rho=f"Normal({estimate - 4 * se}, {sd})")
        return civ.power_scaling(model.sample(1000, **QUIET)).summary().loc[rho]

    # Doubling a normal prior as firm as the data, 4 SEs off, moves the posterior by nearly an SD.
    # One that is 20 times as wide moves it by a hundredth of that.
    firm, vague = row(se), row(20 * se)
    assert min(firm["prior"], firm["rho_prior"], firm["likelihood"]) > 0.1
    assert firm["diagnosis"] == "prior and data both matter"
    assert vague["rho_prior"] < firm["rho_prior"] / 10


def test_power_scaling_says_that_it_cannot_move_a_flat_prior(data, mle):
    result = civ.power_scaling(
        civ.CoxIV(FORMULA, data.head(300), rho="Uniform(-1, 1)").sample(200, **QUIET)
    )
    assert (result.summary()["rho_prior"] == 0).all()
    assert "cannot move a flat prior" in repr(result)
    with pytest.raises(civ.InputError, match="needs a posterior"):
        civ.power_scaling(mle)


def test_a_tipping_point_says_whether_the_data_reject_it(model, mle, data):
    profile = civ.rho_profile(model, [-0.5, 0.9], progressbar=False)
    held = civ.CoxIV(mle.formula, data, rho=profile.changes_sign).fit_mle(interval="wald")
    p_value = stats.chi2.sf(2 * (mle.log_likelihood - held.log_likelihood), 1)
    verb = "reject" if p_value < 0.05 else "do not reject"
    assert (
        f"changes sign at rho = {profile.changes_sign:.2f}. Given the model, the data {verb} that "
        f"value (p = {p_value:.3f})"
    ) in " ".join(repr(profile).split())
