"""The crossover's numbers, against rpsftm 1.2.9, trtswitch 0.2.5, lifelines and brute force."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lifelines import CoxPHFitter, KaplanMeierFitter
from lifelines.utils import restricted_mean_survival_time
from scipy import stats

import bayes_coxiv as civ
from bayes_coxiv.analysis.intention_to_treat.risk_sets import EfronRiskSets
from bayes_coxiv.crossover.crossings import traced
from bayes_coxiv.crossover.patients import Patients
from bayes_coxiv.crossover.statistic import log_rank_z
from bayes_coxiv.simulation.replication import stream
from validation import crossover as studies

LIMITS = ["estimate", "lower", "upper"]


@pytest.fixture(scope="module")
def immdef(study_file):
    data = pd.read_csv(study_file("immdef.csv"))
    data = data.assign(switch=data["xoyrs"].where(data["xo"] == 1), late=data["entry"] > 0.75)

    def fit(terms="", **options):
        formula = f"Surv(progyrs, prog) ~ [imm ~ imm]{terms}"
        trial = civ.Crossover(formula, data, switch_time="switch", censor_time="censyrs")
        return trial.fit(**options)

    return fit


@pytest.fixture(scope="module")
def shiva(study_file):
    data = pd.read_csv(study_file("shilong_one_row.csv"))
    columns = {"switch_time": "switch_time", "censor_time": "censor_time"}
    return civ.Crossover("Surv(time, event) ~ [arm ~ arm]", data, **columns).fit()


@pytest.mark.parametrize(
    ("terms", "options", "psi"),
    [
        ("", {}, (-0.18132, 0.00229, -0.34984)),
        ("", {"recensor": False}, (-0.18483, 0.00403, -0.36643)),
        ("", {"switchers": 0.5}, (-0.17066, 0.00203, -0.32740)),
        (" + entry", {}, (-0.18106, 0.00303, -0.34985)),
        (" + strata(late)", {}, (-0.18134, 0.00295, -0.34978)),
    ],
)
def test_the_time_ratio_is_rpsftms(immdef, terms, options, psi):
    ours = immdef(terms, **options).summary().loc["log_time_ratio", LIMITS]
    np.testing.assert_allclose(-ours, psi, atol=7.4e-4)  # the tolerance of its root finder


def test_z_is_rpsftms(immdef):
    effects = [1, 0.2, 0, -0.6]
    np.testing.assert_allclose(
        immdef().z(effects), [7.5295827165, 0.1203857089, -1.9138813269, -6.8294644413], rtol=1e-8
    )
    np.testing.assert_allclose(
        immdef(" + entry").z(effects), [7.1186038, 0.1341064, -1.8977872, -6.6573581], rtol=1e-5
    )


def test_the_hazard_ratio_is_trtswitchs_and_keeps_the_p_value(immdef):
    fit = immdef()
    summary = fit.summary()
    ratios = np.exp(summary.loc["log_hazard_ratio", LIMITS])
    np.testing.assert_allclose(ratios, [0.761099, 0.575477, 1.006595], rtol=1e-5)
    assert fit.p_value == pytest.approx(0.0556353208517)
    assert summary.loc["itt_log_hazard_ratio", "estimate"] == pytest.approx(-0.2171347799)
    assert "discards 26 of the control arm's 169 events" in " ".join(fit.notes)


def test_the_interval_is_the_hull_of_a_dense_search(shiva):
    z = pd.concat([shiva.z(part) for part in np.split(np.linspace(-5, 3, 4000), 2)])
    for level in (0.95, 0.8):
        accepted = z.index[z.abs() <= stats.norm.ppf(0.5 + level / 2)]
        limits = shiva.summary(level).loc["log_time_ratio", ["lower", "upper"]]
        np.testing.assert_allclose(limits, [accepted.min(), accepted.max()], atol=0.01)
    assert shiva.p_value == pytest.approx(0.185121889726)


def test_start_stop_rows_give_the_fit_of_one_row_each(shiva, study_file):
    rows = pd.read_csv(study_file("shilong.csv")).rename(columns={"bras.f": "arm"})
    formula = "Surv(tstart, tstop, event) ~ [arm == 'MTA' ~ arm]"
    fit = civ.Crossover(formula, rows, id="id", switch_time="dco", censor_time="dcut").fit()
    pd.testing.assert_frame_equal(fit.summary(), shiva.summary())


def test_a_treatment_that_changes_by_row_gives_the_fit_of_switch_times(crossover):
    data = studies.both_ways(0.4, 300, np.random.default_rng(1)).rename_axis("who").reset_index()
    changed = data["switched"].notna()
    before = data.assign(start=0.0, stop=data["switched"].fillna(data["months"]))
    before["died"] &= ~changed
    after = data.assign(start=data["switched"], stop=data["months"], drug=1 - data["drug"])
    rows = pd.concat([before, after[changed]]).sample(frac=1, random_state=1)
    by_row = crossover(rows, "Surv(start, stop, died) ~ [drug ~ arm]", id="who", switch_time=None)
    ours, theirs = by_row.fit(), crossover(data).fit()
    pd.testing.assert_frame_equal(ours.summary(), theirs.summary())
    pd.testing.assert_frame_equal(
        ours.counterfactual_times().sort_index(), theirs.counterfactual_times(), check_names=False
    )


@given(
    st.lists(
        st.tuples(st.booleans(), st.integers(0, 5), st.booleans(), st.integers(0, 3)),
        min_size=2,
        max_size=30,
    )
)
def test_the_quick_log_rank_statistic_is_the_general_one(rows):
    arm, time, event, stratum = map(np.array, zip(*rows, strict=True))
    time = time.astype(float)
    patients = Patients(arm, time, event, time, time, stratum, np.empty((0, len(time))))
    risk_sets = EfronRiskSets(patients.as_people(patients.observed), repeated=False, robust=False)
    expected = risk_sets.log_rank(arm[None].astype(float)).statistic
    assert log_rank_z(patients, patients.observed) ** 2 == pytest.approx(expected, abs=1e-9)


def test_every_crossing_of_a_wandering_statistic_is_found():
    curve = traced(lambda x: 3 * np.sin(2 * np.clip(x, -1, 3.2) - 0.5), [-1.96, 0, 1.96])
    np.testing.assert_allclose(curve.roots(), 0.25 + np.pi / 2 * np.arange(2), atol=1e-4)
    assert curve.estimate(1.96) == pytest.approx(0.25, abs=1e-4)
    assert len(curve.accepted(1.96)) == 4
    assert curve.interval(1.96) == (-np.inf, np.inf)


@settings(max_examples=10)
@given(unit=st.floats(0.01, 400), seed=st.integers(0, 100))
def test_units_order_and_the_arms_labels_change_nothing(crossover, patients, adjusted, unit, seed):
    times = ["months", "switched", "cutoff"]
    data = patients.assign(**patients[times] * unit).sample(frac=1, random_state=seed)
    data["arm"] = data["arm"].map({0: "usual care", 1: "new drug"})
    pd.testing.assert_frame_equal(crossover(data).fit().summary(), adjusted.summary(), atol=1e-4)


def test_the_table_of_times_gives_the_ratio_curves_and_means_in_lifelines(crossover, patients):
    fit = crossover(patients, "Surv(months, died) ~ age + strata(site) + [drug ~ arm]").fit()
    times = fit.counterfactual_times()
    effect = fit.summary()["estimate"]
    shrink = np.exp(-effect["log_time_ratio"])
    start = patients["switched"].fillna(patients["months"])
    by_hand = np.minimum(start + shrink * (patients["months"] - start), shrink * patients["cutoff"])
    by_hand = by_hand.where(patients["arm"] == 0, patients["months"])
    np.testing.assert_allclose(times["counterfactual_time"], by_hand)

    outcome = ["counterfactual_time", "counterfactual_event"]
    cox = CoxPHFitter().fit(
        times[outcome].join(patients[["arm", "age", "site"]]), *outcome, strata="site"
    )
    assert effect["log_hazard_ratio"] == pytest.approx(cox.params_["arm"], abs=1e-4)
    means = fit.restricted_means(12, resamples=20, random_seed=1)["estimate"]
    for arm, own in times.groupby("arm"):
        curve = KaplanMeierFitter().fit(*(own[name] for name in outcome))
        row = fit.survival(12).loc["had nobody switched", arm, 12]
        assert row["survival"] == pytest.approx(curve.predict(12))
        assert row["at_risk"] == own["counterfactual_time"].ge(12).sum()
        assert means[12, arm] == pytest.approx(restricted_mean_survival_time(curve, 12), rel=1e-3)


def test_the_bootstrap_has_the_spread_of_repeated_trials(crossover, adjusted):
    trials = (crossover(civ.simulate_crossover(400, random_seed=seed)) for seed in range(60))
    gains = []
    for trial in trials:
        times = trial.fit(recensor=False).counterfactual_times()
        means = times["counterfactual_time"].clip(upper=12).groupby(times["arm"]).mean()
        gains.append(means["drug"] - means["control"])
    row = adjusted.restricted_means(12, resamples=300, random_seed=1).loc[12, "difference"]
    assert row["se"] == pytest.approx(np.std(gains), rel=0.3)
    assert row["upper"] - row["lower"] == pytest.approx(3.92 * row["se"], rel=0.2)


def test_the_posterior_is_that_of_a_plain_grid(trial, sampled):
    shares = stats.beta(6, 2).ppf((np.arange(15) + 0.5) / 15)
    effects = np.linspace(-0.3, 1.3, 200)
    z = np.array([trial.fit(switchers=share).z(effects) for share in shares])
    mass = np.exp(-(z**2) / 2) * stats.norm(0, 2.5).pdf(effects)
    mass /= mass.sum()
    mean = mass.sum(axis=0) @ effects
    sd = np.sqrt(mass.sum(axis=0) @ (effects - mean) ** 2)
    summary = sampled.summary()
    assert summary.loc["log_time_ratio", "estimate"] == pytest.approx(mean, abs=0.07 * sd)
    assert summary.loc["log_time_ratio", "se"] == pytest.approx(sd, rel=0.05)
    assert summary.loc["switchers", "estimate"] == pytest.approx(mass.sum(1) @ shares, abs=0.012)


def test_with_a_fixed_share_the_posterior_is_near_the_fit_and_a_tight_prior_rules(trial, adjusted):
    posterior = trial.sample(random_seed=1).summary()
    point = adjusted.summary()
    np.testing.assert_allclose(posterior[LIMITS].iloc[0], point[LIMITS].iloc[0], atol=0.05)
    assert (abs(posterior["estimate"] - point["estimate"]) < 0.35 * point["se"]).all()
    tight = trial.sample(prior="Normal(0.3, 0.002)", random_seed=1).summary().loc["log_time_ratio"]
    assert tight[["estimate", "se"]].tolist() == pytest.approx([0.3, 0.002], rel=0.05)


@pytest.mark.parametrize("name", ["At progression", "Both ways"])
def test_a_large_trial_gives_the_truth(crossover, name):
    data = studies.WORLDS[name].draw(studies.EFFECT, 30_000, np.random.default_rng(1))
    row = crossover(data).fit().summary().loc["log_time_ratio"]
    assert row["se"] < 0.03
    assert row["estimate"] == pytest.approx(studies.EFFECT, abs=3.5 * row["se"])


@pytest.mark.parametrize("jump", [np.log(1.5), np.log(4 / 3), -np.log(2)])
def test_an_interval_holds_the_jump_at_which_it_ends(jump):
    def tied(effect):
        if effect <= jump:
            return -3.0
        return min(5 * (effect - jump) - 1, 3.0)

    lower, _ = traced(tied, [-1.96, 0, 1.96]).interval(1.96)
    assert jump - 1e-4 < lower <= jump


def test_no_effect_stays_outside_the_interval_if_the_test_rejects_it():
    curve = traced(lambda effect: -3.0 if effect <= 0 else min(effect - 1, 3), [-1.96, 0, 1.96])
    assert 0 < curve.interval(1.96)[0] < 1e-4


def test_a_cox_model_that_runs_away_at_an_absurd_effect_does_not_end_the_fit():
    name = "Covariates and strata"
    data = studies.WORLDS[name].draw(0.0, 400, stream(2022, name, 400, 390))
    record = studies.fit_record(name, data, None)
    assert -1 < record["lower"] < record["estimate"] < record["upper"] < 1
