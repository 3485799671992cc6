"""An equation for each subgroup, period, level and cause; and the check of the effect over time."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import bayes_coxiv as civ

quietly = pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")


def study(n, early, late=None, seed=1, arms=2, strength=1.6):
    """`early` and `late` give each person's log hazard ratio, before and after time 0.5."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"z": rng.integers(arms, size=n), "male": rng.integers(2, size=n)})
    data["age"], (v, e) = rng.normal(60, 10, n), rng.normal(size=(2, n))
    data["w"] = data["z"] * (v > -0.8) if arms > 2 else 1 * (strength * (data["z"] - 0.5) + v > 0)
    rate = 0.3 * np.exp(0.03 * (data["age"] - 60) + 0.5 * v + 0.87 * e)
    first, second = (rate * np.exp((data["w"] > 0) * f(data)) for f in (early, late or early))
    needed = rng.exponential(size=n)
    failure = np.where(needed < first / 2, needed / first, 0.5 + (needed - first / 2) / second)
    end = rng.uniform(2, 4, n)
    return data.assign(time=np.minimum(failure, end), event=1 * (failure < end))


def assert_near(table, truth):
    assert (np.abs(table["estimate"] - truth) < 3.5 * table["se"]).all()
    assert (table["se"] < 0.3).all()


@pytest.fixture(scope="module")
def by_sex():
    data = study(6000, lambda d: np.where(d["male"], -0.7, 0.4))
    return civ.CoxIV("Surv(time, event) ~ age + male * [w ~ z]", data, intervals=6), data


@quietly
def test_subgroups_get_what_fitting_each_apart_gives(by_sex):
    model, data = by_sex
    fit = model.fit_anchored(overall=False)
    ratios = civ.hazard_ratios(fit, {"male": [0, 1]})
    assert_near(ratios, [0.4, -0.7])
    for male, rows in data.groupby("male"):
        apart = civ.CoxIV("Surv(time, event) ~ age + [w ~ z]", rows).fit_anchored().summary()
        for column in ("estimate", "lower", "upper"):
            assert ratios.loc[male, column] == pytest.approx(apart[column].iloc[0], abs=0.06)
    wald = fit.summary().loc[("hazard", "male:w")]
    root = norm.isf(fit._inner.findings["equal_p_value"] / 2)
    assert root == pytest.approx(abs(wald["estimate"]) / wald["se"], rel=0.1)
    assert "effects are equal gives p < 0.001" in " ".join(str(fit).split())
    gains = civ.effects(fit, [2], by="male").xs("survival_difference", level="quantity")
    assert gains["upper"].iloc[0] < 0 < gains["lower"].iloc[1]


@quietly
def test_the_anchored_posterior_has_each_effect_unless_asked_for_one(by_sex):
    options = {"anchored": True, "random_seed": 1, "progressbar": False}
    each = by_sex[0].sample(150, **options)
    assert_near(civ.hazard_ratios(each, {"male": [0, 1]}), [0.4, -0.7])
    assert not each._inner.saying("rough_anchor", "contradicted", "unsupported")
    one = by_sex[0].sample(20, overall=True, **options)
    assert ("hazard", "male:w") not in one.summary().index


def test_an_overall_fit_warns_when_asked_for_subgroups(by_sex):
    model, data = by_sex
    fit = model.fit_anchored()
    for analysis in (
        lambda: civ.effects(fit, [2], by="male"),
        lambda: civ.effects(fit, [2], data=data[data["male"] == 0]),
        lambda: civ.predict(fit, data.head(2), [2]),
    ):
        with pytest.warns(civ.FitWarning, match="leaves out the treatment's interactions"):
            analysis()


@quietly
def test_a_modifier_far_from_zero_gives_what_the_centred_one_does():
    data = study(4000, lambda d: 0.04 * (d["age"] - 60))
    found = [
        civ.CoxIV("Surv(time, event) ~ age * [w ~ z]", rows, intervals=5).fit_anchored(
            overall=False
        )
        for rows in (data, data.assign(age=data["age"] - 60))
    ]
    raw, centred = (
        civ.hazard_ratios(f, {"age": [at]}) for f, at in zip(found, (70, 10), strict=True)
    )
    np.testing.assert_allclose(raw.iloc[0, :4], centred.iloc[0, :4], atol=0.03)
    assert_near(raw, 0.4)
    assert np.isfinite(found[0].summary().iloc[0, :4].astype(float)).all()


def test_early_harm_is_warned_of_and_each_period_then_has_its_own_ratio():
    data, formula = study(6000, lambda d: 1.0, lambda d: -0.6), "Surv(time, event) ~ age + [w ~ z]"
    with pytest.warns(civ.FitWarning, match="changes with time"):
        single = civ.CoxIV(formula, data, intervals=6).fit_anchored()
    assert single._inner.findings["effect_over_time"].p_value < 1e-4
    model = civ.CoxIV(formula, data, intervals=6, effect_breaks=[0.5])
    each = model.fit_anchored(overall=False)
    assert_near(each.summary().iloc[:2], [1.0, -0.6])
    assert each._inner.findings["effect_over_time"].p_value > 1e-3
    with pytest.warns(civ.FitWarning, match="changes with time"):
        overall = model.fit_anchored()
    with pytest.warns(civ.FitWarning, match="leaves out the treatment's periods"):
        civ.effects(overall, [1])


@quietly
def test_periods_are_on_the_studys_clock_when_people_enter_late():
    data = study(12_000, lambda d: 0.8, lambda d: -0.6).assign(
        entry=np.resize([0, 0.2, 0.4], 12_000)
    )
    data = data[data["time"] > data["entry"]]
    model = civ.CoxIV("Surv(entry, time, event) ~ age + [w ~ z]", data, effect_breaks=[0.5])
    assert_near(model.fit_anchored(overall=False).summary().iloc[:2], [0.8, -0.6])


@quietly
def test_each_level_has_its_own_arm_and_too_few_arms_leave_them_unbounded():
    data = study(4000, lambda d: np.where(d["w"] == 1, -0.6, 0.0), arms=3)
    data["dose"] = np.array(["none", "low", "high"])[data["w"]]
    formula = "Surv(time, event) ~ age + [C(dose, levels=['none', 'low', 'high']) ~ {}]"
    options = {"treatment_model": "ordinal", "intervals": 4}
    fit = civ.CoxIV(formula.format("C(z)"), data, **options).fit_anchored(overall=False)
    assert_near(fit.summary().iloc[:2], [-0.6, 0.0])
    blind = civ.CoxIV(formula.format("I(z > 0)"), data, **options).fit_anchored(overall=False)
    assert np.isinf(blind.summary()[["lower", "upper"]].iloc[:2]).all(axis=None)
    assert "cannot tell them apart" in blind.warnings[0]


@quietly
@pytest.mark.parametrize("seed", [1, 2])
def test_several_causes_with_a_useless_instrument_have_unbounded_intervals(seed):
    data = study(600, lambda d: 0.0, seed=seed, strength=0.0)
    data["status"] = data["event"] * (1 + data["male"])
    model = civ.CoxIV("Competing(time, status, censored=0) ~ [w ~ z]", data, intervals=3)
    fit = model.fit_anchored()
    rows = fit.summary().iloc[fit._inner.ridges]
    assert np.isinf(rows["upper"] - rows["lower"]).any()
    assert "too weak" in fit.warnings[0]


@quietly
def test_a_strong_instrument_with_few_events_is_not_called_weak():
    data = study(1000, lambda d: 0.0)
    cases = data.groupby(["z", "w"]).head(5).query("z == 0").index[:7]
    data["event"] = 1 * data.index.isin([*cases, data.query("z == 0 and w == 1").index[0]])
    fit = civ.CoxIV("Surv(time, event) ~ [w ~ z]", data).fit_anchored()
    assert "too few events" in fit.warnings[0] and "weak" not in fit.warnings[0]


def test_a_point_fit_warns_when_sigma_ends_far_from_its_prior(data):
    model = civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", data, sigma="LogNormal(2, 0.05)")
    with pytest.warns(civ.FitWarning, match="its prior LogNormal.* has next to no mass"):
        model.fit_anchored()


@quietly
def test_a_drug_that_starts_at_entry():
    """With a constant baseline, such a study is the same on the clock of time since entry."""
    data = study(3000, lambda d: -0.7)
    entry = np.random.default_rng(1).uniform(1, 5, len(data))
    late = data.assign(entry=entry, time=data["time"] + entry)
    formula = "Surv(entry, time, event) ~ age + [w ~ z]"
    model = civ.CoxIV(formula, late, intervals=1, treatment_starts="entry")
    since = civ.CoxIV("Surv(time, event) ~ age + [w ~ z]", data, intervals=1)
    np.testing.assert_allclose(model.fit_mle().summary(), since.fit_mle().summary(), atol=1e-3)
    one, other = (m.fit_anchored().summary().iloc[0, :4] for m in (model, since))
    np.testing.assert_allclose(one, other, atol=0.03)
    assert any("start at entry" in note for note in model.fit_mle().notes)
    gene = civ.CoxIV(formula, late, intervals=1).fit_mle()
    assert any('treatment_starts="entry"' in note for note in gene.notes)
    assert abs(gene.log_likelihood - since.fit_mle().log_likelihood) > 1
