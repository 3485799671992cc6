"""What the instrument says alone, against R, ivmodels, lifelines and known truths."""

import json

import numpy as np
import pandas as pd
import pytest
from design_simulators import DESIGNS, delayed_entry
from hypothesis import given, settings
from hypothesis import strategies as st
from lifelines import KaplanMeierFitter
from scipy import stats

import bayes_coxiv as civ
from bayes_coxiv.instrument.moments import Moments
from validation.hard_worlds import NO_EFFECT
from validation.worlds import WORLDS

PLAIN = "Surv(time, event) ~ x + [w ~ z]"
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def peers(study_file):
    """Other programs' output, which lies beside the folder of the public studies."""
    return json.loads((study_file("vitd.csv").parents[1] / "peers.json").read_text())


def test_jtpa_matches_r_survival_and_ivtools(jtpa, peers):
    model = civ.CoxIV("Surv(days, delta) ~ [jtpa ~ treatment]", jtpa)
    table, expected = civ.instrument_effects(model, [90, 180, 365]), peers["jtpa_model_free"]
    wald = expected["wald"]
    for ours, estimate, se in (("itt", "itt", "itt_se"), ("complier", "ratio", "ratio_se")):
        rows = pd.concat([table.loc[f"{ours}_{q}_difference"] for q in ("survival", "rmst")])
        rows = rows.iloc[[0, 1, 2, 5]]
        assert rows["estimate"].tolist() == pytest.approx(wald[estimate], rel=1e-4)
        assert rows["se"].tolist() == pytest.approx(wald[se], rel=1e-4)
    assert rows[["lower", "upper"]].to_numpy() == pytest.approx(np.array(wald["ar_95"]), rel=1e-3)
    uptake = table.loc["uptake_difference"]
    assert uptake["estimate"].tolist() == pytest.approx([wald["uptake_difference"]] * 3, rel=1e-5)
    for name in ("complier_survival_treated", "complier_survival_untreated"):
        curve = expected["by_arm_and_uptake"][name]
        assert table.loc[name, "estimate"].tolist() == pytest.approx(curve, abs=3e-5)
    ours = table.loc["treated_log_hazard_ratio"]
    for row in peers["ivcoxph_g_jtpa"]["nelson_aalen_cells"][:3]:
        assert ours.loc[row["t"], "estimate"] == pytest.approx(row["psi"], rel=1e-4)
        assert ours.loc[row["t"], "se"] == pytest.approx(row["check_se"], rel=1e-4)
    later = civ.instrument_effects(model, 540).loc["complier_survival_difference"].iloc[0]
    censored = peers["jtpa_model_free_with_censoring"]
    assert later.tolist() == pytest.approx(
        [*censored["ratio"], *censored["ratio_se"], *censored["ar_95"][0]], rel=1e-3
    )


def test_illinois_matches_the_robust_anderson_rubin_sets(illinois, peers):
    model = civ.CoxIV("Surv(weeks, event) ~ [agree ~ offer]", illinois)
    table, expected = civ.instrument_effects(model, [12, 26]), peers["linear_anderson_rubin"]
    for key, name in (
        (("complier_survival_difference", 12), "weeks_at_least_13"),
        (("complier_rmst_difference", 26), "weeks_capped_at_26"),
    ):
        row = expected[name]
        wanted = [row["estimate"], row["se_hc0"], *row["ar_95_hc0"][0]]
        assert table.loc[key].tolist() == pytest.approx(wanted, rel=1e-4)


def test_vitamin_d_matches_ivtools_and_its_set_holds_no_effect(vitd, peers):
    model = civ.CoxIV("Surv(time, death) ~ age + [vitd ~ filaggrin]", vitd)
    table = civ.instrument_effects(model, [5, 10])
    assert "complier_survival_treated" not in table.index
    for row in peers["ivcoxph_g_vitd"]["centring_removed_use_these"]:
        ours = table.loc[("treated_log_hazard_ratio", row["t"])]
        assert [ours["estimate"], ours["se"]] == pytest.approx([row["psi"], row["check_se"]], 1e-4)
        assert ours["lower"] < 0 < ours["upper"]


def dense_cr2(columns, outcome, cluster):
    """The first column's slope, CR2 error and Imbens-Kolesár freedom, from n × n matrices."""
    n, solver = len(outcome), np.linalg.pinv(columns)
    maker, same = np.eye(n) - columns @ solver, cluster[:, None] == cluster
    residual, levers = maker @ outcome, []
    for own in (cluster == label for label in np.unique(cluster)):
        values, vectors = np.linalg.eigh(maker[np.ix_(own, own)])
        root = vectors * np.where(values > 1e-9, np.abs(values) + 1e-300, np.inf) ** -0.5
        levers.append(np.zeros(n))
        levers[-1][own] = root @ vectors.T @ solver[0, own]
    levers = np.array(levers)
    shared = max(np.outer(residual, residual)[same & ~np.eye(n, dtype=bool)].mean(), 0)
    errors = shared * same + (np.mean(residual**2) - shared) * np.eye(n)
    values = np.linalg.eigvalsh(levers @ maker @ errors @ maker @ levers.T)
    freedom = values.sum() ** 2 / np.sum(values**2)
    return solver[0] @ outcome, np.linalg.norm(levers @ residual), freedom


@pytest.mark.filterwarnings("ignore:There are only")
@pytest.mark.parametrize(("clusters", "strata"), [(12, "cut"), (45, "nested"), (330, "cut")])
def test_without_censoring_it_is_least_squares_with_bias_reduced_errors(clusters, strata):
    rng, n = np.random.default_rng(3), 700
    cluster = np.sort(np.r_[np.arange(clusters), (clusters * rng.random(n - clusters) ** 3) // 1])
    cluster = cluster.astype(int)
    z, shared = rng.normal(size=(2, clusters))[:, cluster]
    x, site = rng.integers(2, size=n), (cluster if strata == "nested" else np.arange(n)) % 3
    data = pd.DataFrame({"x": x, "z": z, "site": site, "ward": cluster, "event": 1})
    data["w"] = z + rng.normal(size=n)
    data["time"] = rng.exponential(size=n) * np.exp(0.6 * shared)
    model = civ.CoxIV("Surv(time, event) ~ x + strata(site) + [w ~ z]", data, cluster="ward")
    time = data["time"].median()
    row = civ.instrument_effects(model, time).loc["itt_survival_difference"].iloc[0]
    columns = np.column_stack([z, x, np.eye(3)[site]])
    estimate, se, freedom = dense_cr2(columns, (data["time"] > time).to_numpy(float), cluster)
    assert [row["estimate"], row["se"]] == pytest.approx([estimate, se], rel=1e-4)
    assert row["upper"] - estimate == pytest.approx(stats.t.ppf(0.975, freedom) * se, rel=1e-3)


def test_a_treatment_that_starts_at_entry_has_the_entrants_own_uptake():
    data = delayed_entry(1500, 4).data.assign(z=lambda d: (d["z"] > 0) * 1)
    among_entrants = data.groupby("z")["w"].mean().diff().iloc[1]
    found = {}
    for starts in ("entry", "before entry"):
        model = civ.CoxIV("Surv(entry, time, event) ~ [w ~ z]", data, treatment_starts=starts)
        found[starts] = civ.instrument_effects(model, 1.0).loc["uptake_difference"].iloc[0, 0]
    assert found["entry"] == pytest.approx(among_entrants, rel=1e-9)
    assert found["before entry"] != pytest.approx(among_entrants, rel=1e-4)


def test_delayed_entry_gives_the_arms_own_product_limit_curves():
    data = delayed_entry(1500, 4).data.assign(z=lambda d: (d["z"] > 0) * 1)
    data.loc[data["time"] < 2, "event"] = 1
    data["event"] *= data["time"] < 2
    table = civ.instrument_effects(civ.CoxIV("Surv(entry, time, event) ~ [w ~ z]", data), 1.0)
    curves = [
        KaplanMeierFitter().fit(arm["time"], arm["event"], entry=arm["entry"]).predict(1.0)
        for _, arm in data.groupby("z")
    ]
    # The weights for censoring after time 2 are all that can differ.
    assert table.iloc[0]["estimate"] == pytest.approx(curves[1] - curves[0], abs=0.003)


def test_compliers_curves_are_right_when_the_treated_drop_out():
    rng, n = np.random.default_rng(5), 60_000
    (x, v, e), z = rng.normal(size=(3, n)), rng.binomial(1, 0.5, n)
    w = (z - 0.5 + 0.5 * x + v > 0) * 1
    untreated = rng.exponential(size=n) / np.exp(0.7 * x + 0.8 * v + 0.6 * e - 0.7)
    failure = untreated / np.exp(0.5 * w)
    end = np.minimum(rng.exponential(1 / (0.2 * 5.0**w * np.exp(0.4 * x))), 3)
    data = pd.DataFrame({"time": np.minimum(failure, end), "event": failure <= end})
    table = civ.instrument_effects(civ.CoxIV(PLAIN, data.assign(x=x, w=w, z=z)), 1.0)
    complier = np.abs(0.5 * x + v) < 0.5
    truths = {
        "treated": np.mean(untreated[complier] > np.exp(0.5)),
        "untreated": np.mean(untreated[complier] > 1),
    }
    truths["difference"] = truths["treated"] - truths["untreated"]
    for name, truth in truths.items():
        row = table.loc[(f"complier_survival_{name}", 1.0)]
        assert row["se"] < 0.02
        assert abs(row["estimate"] - truth) < 3.5 * row["se"]


@pytest.mark.parametrize(
    "name",
    [
        "100 weak variants",
        "20 variants, delayed entry",
        "50 prescribers",
        "Targeted offer, strata",
        "Visits that differ by treatment",
        "Case-cohort weights",
        "One-sided uptake, early leavers",
    ],
)
def test_with_no_effect_the_errors_are_standard_normal_in_every_design(name):
    world, scores = WORLDS[name], []
    for seed in range(25):
        model = world.model(world.draw(0.0, 1500, np.random.default_rng(seed)))
        table = civ.instrument_effects(model, 1.0).iloc[:2]
        scores.append(table["estimate"] / table["se"])
    assert np.abs(np.mean(scores, axis=0)).max() < 3.5 / 5
    assert 0.5 < np.std(scores) < 1.5


def test_a_time_past_one_arms_follow_up_is_left_empty_with_a_warning():
    data = DESIGNS["plain"](1000, 1).data
    early = (data["w"] == 1) & (data["time"] > 0.5)
    data.loc[early, ["time", "event"]] = 0.5, 0
    with pytest.warns(civ.FitWarning, match="ends at 0.5"):
        table = civ.instrument_effects(civ.CoxIV(PLAIN, data), [0.4, 1.0])
    assert table.xs(0.4, level="time").notna().all(axis=None)
    assert table.xs(1.0, level="time").isna().all(axis=None)


def test_what_cannot_be_done_is_refused():
    data = DESIGNS["plain"](300, 1).data
    with pytest.raises(civ.InputError, match="needs an instrument"):
        civ.instrument_effects(civ.CoxIV("Surv(time, event) ~ x + [w ~ 1]", data, rho=0.2))
    with pytest.raises(civ.InputError, match="do not vary among people of the same covariates"):
        civ.instrument_effects(civ.CoxIV("Surv(time, event) ~ x + [w ~ I(x**2)]", data))
    with pytest.raises(civ.InputError, match="negative"):
        civ.instrument_effects(civ.CoxIV(PLAIN, data), -1)


@settings(max_examples=60)
@given(*[st.floats(-3, 3)] * 2, st.floats(-0.9, 0.9), st.floats(0.5, 3))
def test_the_set_is_the_hull_of_what_the_test_accepts(outcome, uptake, correlation, critical):
    moments = Moments(outcome, uptake, np.array([[1, correlation], [correlation, 1]]))
    lower, upper, _ = moments.accepted(critical)
    grid = np.sinh(np.linspace(-12, 12, 4001))
    statistic = np.abs(moments.statistic(grid))
    assert np.all((lower <= grid) & (grid <= upper) | (statistic > critical - 1e-9))
    for limit in {lower, upper} - {-np.inf, np.inf}:
        assert abs(moments.statistic(limit)) == pytest.approx(critical, rel=1e-4)


def test_the_g_estimate_allows_for_a_product_that_the_instrument_depends_on():
    world = NO_EFFECT["Valid given an interaction"]
    model = world.model(world.draw(0.0, 20_000, np.random.default_rng(1)))
    row = civ.instrument_effects(model, [2.5]).loc["treated_log_hazard_ratio"].iloc[0]
    assert row["se"] < 0.05
    assert abs(row["estimate"]) < 3.3 * row["se"]


def test_an_infinite_limit_of_the_g_estimate_is_explained():
    data = WORLDS["300 people"].draw(0.0, 2000, np.random.default_rng(1))
    twice = pd.concat([data.assign(z=0), data.assign(z=1)])  # an instrument that moves nothing
    for study, unbounded in ((data, False), (twice, True)):
        table = civ.instrument_effects(civ.CoxIV(PLAIN, study), [1.0])
        assert np.isinf(table.loc[("treated_log_hazard_ratio", 1.0), "upper"]) == unbounded
        assert ("G-estimate is infinite" in " ".join(table.attrs["notes"])) == unbounded


def test_independent_censoring_says_which_rows_survive_a_late_start():
    data = WORLDS["300 people"].draw(0.0, 300, np.random.default_rng(1))
    for censoring, said in (("independent", True), ("by treatment", False)):
        table = civ.instrument_effects(civ.CoxIV(PLAIN, data, censoring=censoring), [1.0])
        assert ("intention to treat only" in " ".join(table.attrs["notes"])) == said
