"""The anchored fit, where the model holds and where it does not."""

import numpy as np
import pandas as pd
import pytest
from combined_designs import RICHEST, combined, name_of
from design_simulators import DESIGNS, EFFECT, LATE_EFFECT, delayed_entry
from exact_anchoring import exact_statistics
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm

import bayes_coxiv as civ
from validation import anchoring
from validation.worlds import WORLDS

PLAIN = "Surv(time, event) ~ x + [w ~ z]"
quietly = pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")


def effect(fit, level=0.95):
    return fit.summary(level).iloc[0]


def drawn(name, size, seed, n=None, **options):
    world = WORLDS[name]
    data = world.draw(size, n or world.n, np.random.default_rng(seed))
    return civ.CoxIV(world.formula, data, **world.options, **options)


def irregular_visits(n, seed):
    study, rng = DESIGNS["plain"](n, seed), np.random.default_rng(seed)
    data, rows = study.data, np.arange(n)
    failure = rng.exponential(size=n) / np.exp(EFFECT * data["w"] + 0.5 * data["x"] + data["u"])
    visits = np.column_stack(
        [rows * 0, rng.uniform(0.1, 0.7, (n, 5)).cumsum(axis=1), rows + np.inf]
    )
    passed = (visits < failure.to_numpy()[:, None]).sum(axis=1)
    data = data.assign(lower=visits[rows, passed - 1], upper=visits[rows, passed])
    return study._replace(data=data, formula="Interval(lower, upper) ~ x + [w ~ z]")


@quietly
@pytest.mark.parametrize(
    "simulate",
    [
        *(simulator for name, simulator in DESIGNS.items() if name != "effect_break"),
        lambda n, seed: delayed_entry(n, seed, "continuous"),
        irregular_visits,
    ],
)
def test_where_the_model_holds_it_is_near_the_mle_and_hardly_wider(simulate):
    model = simulate(8000, 1).model()
    ours, mle = effect(model.fit_anchored()), effect(model.fit_mle(interval="wald"))
    assert abs(ours["estimate"] - EFFECT) < 3.5 * ours["se"]
    assert abs(ours["estimate"] - mle["estimate"]) < 1.5 * ours["se"]
    assert 0.9 < (ours["upper"] - ours["lower"]) / (mle["upper"] - mle["lower"]) < 1.25


@quietly
def test_a_harmful_treatment_that_the_model_calls_protective_is_found_harmful():
    world, model = WORLDS["Mild confounder"], drawn("Mild confounder", 0.5, 1, 40_000)
    mle, anchored = model.fit_mle(), model.fit_anchored()
    assert effect(mle)["upper"] < 0 < effect(anchored)["lower"]
    assert "contradicts" in mle.warnings[0] and "fit_anchored" in mle.warnings[0]
    row = civ.effects(anchored, [1.0]).loc[("survival_difference", 1.0)]
    assert abs(row["estimate"] - world.survival_difference(0.5)) < 3.5 * row["se"] < 0.1


@quietly
def test_the_test_of_no_effect_is_the_same_whatever_the_model():
    options = [{}, {"sigma": 0.4}, {"rho": -0.5}, {"intervals": 2}, {"treatment_model": "logit"}]
    fits = [drawn("300 people", 0.4, 1, 800, **more).fit_anchored() for more in options]
    assert [fit.p_value for fit in fits] == pytest.approx([fits[0].p_value] * 5, rel=1e-9)
    assert len({round(effect(fit)["estimate"], 3) for fit in fits[:3]}) == 3


@quietly
@settings(max_examples=12)
@given(st.integers(0, 1000), st.floats(0.5, 0.995))
def test_an_interval_excludes_no_effect_just_when_the_test_does(seed, level):
    fit = drawn("300 people", 0.5, seed, 500).fit_anchored()
    row, difference = effect(fit, level), civ.effects(fit, [1.0], level=level).iloc[2]
    assert row["lower"] < row["estimate"] < row["upper"]
    if abs(norm.isf(fit.p_value / 2) - norm.isf((1 - level) / 2)) > 0.05:
        assert (row["lower"] * row["upper"] > 0) == (fit.p_value < 1 - level)
        assert (difference["lower"] * difference["upper"] > 0) == (fit.p_value < 1 - level)


def test_an_instrument_that_moves_nothing_gives_an_unbounded_interval():
    data = civ.simulate(1, 600, 1)
    data = pd.concat([data.assign(z=0), data.assign(z=1)], ignore_index=True)
    data.loc[0, "w"] = 1 - data.loc[0, "w"]
    with pytest.warns(civ.FitWarning, match="too weak to bound the effect either way") as raised:
        fit = civ.CoxIV(PLAIN, data).fit_anchored()
    assert len(raised) == 1
    assert effect(fit)[["lower", "upper", "hazard_ratio_lower"]].tolist() == [-np.inf, np.inf, 0]
    row = civ.effects(fit, [0.5]).loc[("survival_difference", 0.5)]
    assert row[["lower", "upper"]].tolist() == [-1, 1]
    assert civ.plot_anchored(fit).axes[0].lines and civ.plot_forest(fit).axes


def test_an_instrument_with_a_large_direct_effect_is_not_given_a_hazard_ratio_in_silence():
    data = WORLDS["300 people"].draw(0.0, 4000, np.random.default_rng(1))
    data["time"] /= np.exp(4 * data["z"])
    with pytest.warns(civ.FitWarning, match="more than any hazard ratio"):
        civ.CoxIV(PLAIN, data).fit_anchored()


@quietly
@pytest.mark.parametrize("name", ["20 variants, delayed entry", "Mild confounder"])
@pytest.mark.parametrize("n", [800, 15_000])
def test_neither_the_order_of_rows_nor_counting_them_changes_anything(name, n):
    world, rng = WORLDS[name], np.random.default_rng(2)
    data = world.draw(0.5, n // 2, rng)
    data["count"] = rng.integers(1, 4, len(data))
    repeated = data.loc[data.index.repeat(data["count"])].sample(frac=1, random_state=1)
    models = [
        civ.CoxIV(world.formula, data, weights="count", weight_type="frequency"),
        civ.CoxIV(world.formula, repeated.reset_index(drop=True)),
    ]
    first, second = (model.fit_anchored() for model in models)
    assert first.p_value == pytest.approx(second.p_value, rel=1e-3)
    assert effect(first).tolist() == pytest.approx(effect(second).tolist(), rel=1e-3, abs=1e-4)
    first, second = (civ.instrument_effects(model, 1.0).to_numpy() for model in models)
    assert first == pytest.approx(second, rel=1e-3, abs=1e-5)


@quietly
def test_with_breaks_or_interactions_it_gives_the_overall_effect():
    study = DESIGNS["effect_break"](6000, 1)
    study = study._replace(formula=study.formula + " + w:x")
    anchored, mle = study.model().fit_anchored(), study.model().fit_mle(interval="wald")
    assert LATE_EFFECT < effect(anchored)["estimate"] < EFFECT + effect(anchored)["se"]
    table = civ.compare(anchored, mle).loc["hazard"]
    assert table.loc["w (overall)"].index.tolist() == ["anchored"]
    assert table.loc[("x", "anchored"), "estimate"] == anchored.summary()["estimate"].iloc[1]
    assert civ.effects(anchored, [1.0], data=study.data).to_numpy() == pytest.approx(
        civ.effects(anchored, [1.0]).to_numpy(), rel=1e-6
    )
    with pytest.raises(civ.InputError, match="only the overall effect"):
        civ.hazard_ratios(anchored, {"x": 1})
    assert civ.plot_forest(anchored, mle).axes and civ.plot_anchored(anchored, mle).axes


@quietly
@pytest.mark.parametrize(("link", "features"), RICHEST, ids=name_of)
def test_every_design_at_once_is_fitted_checked_and_saved(link, features, tmp_path):
    model = combined(link, (*features, "cluster"), 600).model()
    fit = model.fit_anchored()
    fit.save(tmp_path / "fit.nc")
    again = civ.load(tmp_path / "fit.nc")
    assert again.p_value == fit.p_value
    pd.testing.assert_frame_equal(again.summary(0.9), fit.summary(0.9))
    assert np.isfinite(civ.effects(again, [1.0]).to_numpy()).all()
    assert np.isfinite(civ.instrument_effects(again, [1.0])["estimate"]).all()
    assert np.isfinite(civ.diagnose(model.fit_mle()).loc["instrument_agrees", "p_value"])


def test_breslows_baseline_gives_nearly_the_same(model):
    piecewise, breslow = (effect(model.fit_anchored(baseline=b)) for b in ("piecewise", "breslow"))
    assert breslow["estimate"] == pytest.approx(piecewise["estimate"], abs=0.15 * piecewise["se"])


def test_the_plot_crosses_the_line_at_each_fits_limits(model, mle):
    anchored = model.fit_anchored()
    lines = civ.plot_anchored(anchored, mle, level=0.9).axes[0].lines
    for fit, line in zip((anchored, mle), lines, strict=False):
        under = line.get_xdata()[line.get_ydata() < norm.isf(0.05) ** 2]
        assert np.log(under[[0, -1]]) == pytest.approx(effect(fit, 0.9).iloc[2:4], abs=0.03)
    with pytest.raises(civ.InputError, match="fit_anchored"):
        civ.plot_anchored(mle)


def test_a_study_knows_it_by_name():
    study = civ.run_study(1, 400, methods="anchored", replications=3, cores=1, random_seed=1)
    assert study.replications["error"].eq("").all()
    assert study.replications.eval("lower < estimate < upper").all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["300 people", "Targeted offer, strata", "MGUS"])
def test_a_small_validation_with_no_effect(name, study_file):
    study_file("mgus2.csv")
    row = anchoring.without_effect(anchoring.study(name, 0.0, 100, cores=1, progressbar=False))
    assert row["failed"] == 0
    assert row["mle_unwarned"] <= row["anchored_misses"] + 0.01 <= 0.14  # 3.7 errors above 5%


@pytest.mark.slow
def test_a_small_validation_with_an_effect():
    table = anchoring.study("20 variants, delayed entry", 0.5, 80, cores=1, progressbar=False)
    row = anchoring.with_effect(table)
    assert row["coverage"] >= 0.85
    assert row["median"] == pytest.approx(row["truth"], abs=0.02)


@quietly
@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize(
    "name", ["20 variants, delayed entry", "Strong confounder", "Mild confounder"]
)
def test_the_test_rejects_from_just_the_limits_of_a_large_effect(name, seed):
    model = drawn(name, 1.5, seed)
    statistics = exact_statistics(model, model.fit_anchored(), 0.95)
    assert statistics == pytest.approx([-1.96, 0.0, 1.96], abs=0.03)
