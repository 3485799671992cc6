"""`by_instrument`, and the score that `instrument_weights` makes."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import bayes_coxiv as civ
from validation import direct_worlds as worlds

pytestmark = pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")
WORLD = worlds.with_invalid(3, 9, 11)
GUILTY = [worlds.VARIANTS[k] for k in worlds.invalid(3)]
WEIGHTS = dict(zip(worlds.VARIANTS, np.linspace(0.11, 0.21, 30), strict=True))


@pytest.fixture(scope="module")
def cohort():
    return WORLD.draw(worlds.EFFECT, worlds.PEOPLE, np.random.default_rng(0))


@pytest.fixture(scope="module")
def found(cohort):
    return civ.by_instrument(WORLD.model(cohort))


def test_the_outliers_are_named_and_the_rest_give_the_anchored_fit_without_them(cohort, found):
    table = found.summary()
    assert list(table) == [
        "uptake",
        "estimate",
        "se",
        "lower",
        "upper",
        "without",
        "p_value",
        "outlier",
    ]
    assert sorted(table.nsmallest(3, "p_value").index) == sorted(GUILTY)
    assert table.loc[GUILTY, "outlier"].all()
    columns = np.column_stack([cohort[worlds.VARIANTS], cohort["x"], np.ones(len(cohort))])
    np.testing.assert_allclose(
        table["uptake"], np.linalg.lstsq(columns, cohort["w"])[0][:30], atol=0.01
    )

    apart, valid = (" + ".join(table.index[table["outlier"] == kind]) for kind in (True, False))
    oracle = civ.CoxIV(f"Surv(time, event) ~ x + {apart} + [w ~ {valid}]", cohort)
    expected = oracle.fit_anchored().summary().iloc[0]
    ours = found.methods.loc["without_outliers"]
    assert ours["estimate"] == pytest.approx(expected["estimate"], abs=expected["se"])
    assert found.methods.loc["ivw", "estimate"] > ours["estimate"] + 2 * ours["se"]
    assert (table.loc[GUILTY, "without"] < found.methods.loc["ivw", "estimate"]).all()
    assert "I2_GX" in found.warnings[0]


@pytest.mark.parametrize("options", [{}, {"weights": "k", "weight_type": "sampling"}])
def test_with_valid_instruments_ivw_is_the_anchored_fit_in_any_units(options):
    world = worlds.with_invalid(0)
    data = world.draw(0.6, 4000, np.random.default_rng(1))
    data = data.assign(w=10 * data["w"], g0=2 - data["g0"], k=1 + data.index % 3)
    model = civ.CoxIV(world.formula, data, **options)
    ours, theirs = (
        civ.by_instrument(model).methods.loc["ivw"],
        model.fit_anchored().summary().iloc[0],
    )
    assert ours["estimate"] == pytest.approx(theirs["estimate"], abs=0.4 * theirs["se"])
    assert ours["se"] == pytest.approx(theirs["se"], rel=0.25)


def test_the_warning_names_them_until_their_direct_effects_are_given(cohort):
    def disagreements(**options):
        fit = civ.CoxIV(WORLD.formula, cohort, **options).fit_anchored()
        return [text for text in fit.warnings if "disagree" in text]

    for options in ({}, {"instrument_weights": WEIGHTS}):
        (text,) = disagreements(**options)
        named = text.partition("from the rest: ")[2].partition(".")[0].split(", ")
        assert sorted(named[:3]) == sorted(GUILTY)
    assert not disagreements(direct_effect=dict.fromkeys(named, 0.5))
    assert disagreements(direct_effect={named[0]: 0.5})


@pytest.mark.parametrize("kind", ["scatter", "forest", "leave_one_out"])
def test_each_plot_shows_the_outliers(found, kind):
    figure = civ.plot_by_instrument(found, kind)
    texts = {text.get_text() for text in figure.findobj(plt.Text)}
    assert {*GUILTY, "IVW"} <= texts
    plt.close(figure)


def test_two_instruments_have_no_outlier_and_one_is_refused(cohort, model):
    pair = civ.by_instrument(civ.CoxIV(f"Surv(time, event) ~ [w ~ g29 + {GUILTY[0]}]", cohort))
    assert list(pair.methods.dropna().index) == ["ivw"]
    assert not pair.summary()["outlier"].any()
    np.testing.assert_allclose(
        pair.summary()["without"], pair.summary()["estimate"][::-1], atol=0.3
    )
    with pytest.raises(civ.InputError, match="fewer than two"):
        civ.by_instrument(model)


def test_weights_give_the_fit_of_the_score_and_keep_the_variants(cohort, found, tmp_path):
    scored = cohort.assign(score=cohort[worlds.VARIANTS] @ pd.Series(WEIGHTS))
    by_hand = civ.CoxIV("Surv(time, event) ~ x + [w ~ score]", scored, intervals=3)
    model = civ.CoxIV(WORLD.formula, cohort, instrument_weights=pd.Series(WEIGHTS), intervals=3)
    fit, expected = model.fit_anchored(), by_hand.fit_anchored()
    pd.testing.assert_frame_equal(fit.summary(), expected.summary(), atol=1e-5)
    for analysis in (civ.describe, civ.intention_to_treat):
        np.testing.assert_allclose(analysis(model), analysis(by_hand), rtol=1e-6)
    fit.save(tmp_path / "fit.nc")
    again = civ.by_instrument(civ.load(tmp_path / "fit.nc"))
    np.testing.assert_allclose(again.summary()["estimate"], found.summary()["estimate"], atol=0.1)
    assert not any("sign of the weight" in text for text in fit.warnings)


def test_a_flipped_allele_is_named(cohort):
    flipped = cohort.assign(g28=2 - cohort["g28"])
    model = civ.CoxIV(WORLD.formula, flipped, instrument_weights=WEIGHTS)
    assert "sign of the weight of 'g28', as" in model.fit_anchored().warnings[-1]


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([0.1] * 30, "must be a dict"),
        (WEIGHTS | {"rs1": 0.1}, "has 'rs1'"),
        ({"g0": 0.1}, "no weight for 'g1'"),
        (WEIGHTS | {"g3": np.nan}, "'g3' must be a finite"),
        (dict.fromkeys(WEIGHTS, 0), "same score"),
    ],
)
def test_bad_weights_are_refused(cohort, weights, message):
    with pytest.raises(civ.InputError, match=message):
        civ.CoxIV(WORLD.formula, cohort, instrument_weights=weights)


def test_missing_calls_have_a_way_out(cohort):
    calls = cohort[worlds.VARIANTS]
    gappy = cohort.assign(**calls.mask(np.random.default_rng(0).random(calls.shape) < 0.01))
    with pytest.raises(civ.InputError, match=r"loses 2\d% of the people.*variant's mean"):
        civ.CoxIV(WORLD.formula, gappy)
    assert "variant's mean" in " ".join(
        str(civ.CoxIV(WORLD.formula, gappy, missing="drop")).split()
    )


@pytest.mark.slow
def test_the_report_of_a_score_has_the_table(cohort, tmp_path):
    model = civ.CoxIV(WORLD.formula, cohort, instrument_weights=WEIGHTS)
    page = civ.report(model.fit_mle(), tmp_path / "report.html").read_text("utf-8")
    assert all(f"{name} (outlier)" in page for name in GUILTY)
    assert "IVW without outliers" in page
    assert "could not be computed" not in page
