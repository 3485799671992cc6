"""What a user meets: refusals, warnings, saved fits, plots, the report and the command."""

import json
import pickle
from pathlib import Path

import arviz_stats
import numpy as np
import pandas as pd
import pytest

import bayes_coxiv as civ
from bayes_coxiv.cli import main

KEPT = Path(__file__).parent / "format_8"


def changed(data, row, **values):
    data = data.copy()
    data.loc[row, list(values)] = list(values.values())
    return data


def as_dates(column):
    return pd.Timestamp("2020-01-01") + pd.to_timedelta(30 * column, "D")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda d: changed(d, 7, switched=99), r"after the end of follow-up in 1 row \(index 7\)"),
        (lambda d: changed(d, 7, switched=-1), r"negative in 1 row \(index 7\)"),
        (lambda d: changed(d, 9, cutoff=0.01), r"before the event.* 1 row \(index 9\)"),
        (lambda d: changed(d, 9, cutoff=np.nan), r"blank in 1 row \(index 9\)"),
        (lambda d: changed(d, [2, 5], arm=2), r"two arms.* 2 rows \(index 2, 5\)"),
        (lambda d: d.assign(switched=as_dates(d["switched"])), r"dates in \d+ rows \(index"),
        (lambda d: d.assign(months=as_dates(d["months"])), r"dates in 400 rows \(index 0, 1"),
        (lambda d: d.assign(cutoff=as_dates(d["cutoff"]).astype(str)), "look like dates"),
        (lambda d: d.assign(cutoff=pd.to_timedelta(d["cutoff"], "D")), "mix timedeltas"),
        (lambda d: d.assign(drug=d["arm"] | d["switched"].notna()), "ever treated"),
        (lambda d: d.assign(drug=d["arm"] * d["age"]), "neither 0 nor 1"),
        (lambda d: d.assign(switched=d["switched"].fillna(0)), "and not 0"),
        (lambda d: d.assign(died=0), "no events"),
        (lambda d: changed(d, 3, months=np.nan), 'missing="drop"'),
    ],
)
def test_data_that_cannot_be_such_a_trial_are_refused(crossover, patients, spoil, message):
    with pytest.raises(civ.InputError, match=message):
        crossover(spoil(patients))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("Surv(months, died) ~ [drug ~ arm + age]", {}, "only instrument"),
        ("Surv(months, died) ~ [drug ~ arm] * age", {}, "no interactions"),
        ("Surv(months, died) ~ (1 | site) + [drug ~ arm]", {}, r"strata\(site\)"),
        ("Surv(months, died) ~ I(2 * arm) + [drug ~ arm]", {}, "follows from the arm"),
        ("Surv(age, months, died) ~ [drug ~ arm]", {}, "no delayed entry"),
        ("Interval(months, cutoff) ~ [drug ~ arm]", {}, "plain Surv"),
        ("Surv(months, died) ~ [drug ~ arm]", {"switch_time": None}, "Say when people switched"),
    ],
)
def test_other_models_are_refused(crossover, patients, formula, options, message):
    with pytest.raises(civ.InputError, match=message):
        crossover(patients, formula, **options)


def test_a_gap_in_follow_up_is_refused_and_coxiv_points_here():
    columns = {"who": [1, 1, 2], "start": [0, 2, 0], "stop": [1, 3, 4], "died": [0, 1, 1]}
    rows = pd.DataFrame(columns | {"drug": [0, 1, 1], "arm": [0, 0, 1]})
    formula = "Surv(start, stop, died) ~ [drug ~ arm]"
    with pytest.raises(civ.InputError, match=r"has a gap.*\(index 1\)"):
        civ.Crossover(formula, rows, id="who")
    with pytest.raises(civ.InputError, match="Crossover"):
        civ.CoxIV(formula, rows, id="who")


def test_a_sound_trial_gets_no_warning(adjusted, sampled):
    assert adjusted.warnings == sampled.warnings == ()


@pytest.mark.parametrize(
    ("spoil", "options", "message"),
    [
        (lambda d: d, {"censor_time": None}, "may be biased"),
        (lambda d: d, {"censor_time": "months"}, "equals the time of"),
        (lambda d: d.assign(switched=np.nan), {}, "Nobody switched"),
        (lambda d: changed(d, d.index[d["arm"] == 0][:40], switched=0), {}, "switched at once"),
    ],
)
def test_each_cause_gets_its_warning(crossover, patients, spoil, options, message):
    with pytest.warns(civ.FitWarning) as caught:
        crossover(spoil(patients), **options).fit()
    assert message in str(caught[0].message)


def test_arms_that_hardly_differ_give_an_endless_interval(crossover, patients, tmp_path):
    early = (0.01 * patients["months"]).where(patients["arm"] == 0)
    data = patients.assign(switched=early).head(60)
    data["months"] = np.random.default_rng(1).uniform(1, 24, 60)
    with pytest.warns(civ.FitWarning, match="interval has no"):
        fit = crossover(data).fit(recensor=False)
    assert np.isinf(fit.summary().loc["log_time_ratio", "se"])
    with pytest.warns(civ.FitWarning, match="come from the prior"):
        crossover(data).sample(recensor=False, random_seed=1)
    assert civ.plot_crossover(fit, "test").axes


def test_means_past_the_end_of_follow_up_are_refused(adjusted):
    with pytest.raises(civ.InputError, match="follow-up ends at"):
        adjusted.restricted_means(60)


def test_fits_and_trials_come_back_whole(trial, adjusted, sampled, tmp_path):
    for fit in (adjusted, sampled):
        fit.save(tmp_path / "fit.nc")
        for again in (civ.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
            assert type(again) is type(fit)
            assert (repr(again), again.options) == (repr(fit), fit.options)
            pd.testing.assert_frame_equal(again.summary(0.9), fit.summary(0.9))
    assert arviz_stats.summary(again.idata, kind="stats").shape[0] == 3
    again = pickle.loads(pickle.dumps(trial)).fit()
    pd.testing.assert_frame_equal(again.counterfactual_times(), adjusted.counterfactual_times())


def test_a_fit_saved_without_rows_keeps_its_summary_and_says_what_it_lacks(adjusted, tmp_path):
    adjusted.save(tmp_path / "fit.nc", rows=False)
    bare = civ.load(tmp_path / "fit.nc")
    assert repr(bare) == repr(adjusted)
    with pytest.raises(civ.InputError, match="rows=False"):
        bare.counterfactual_times()
    assert "saved without them" in civ.report(bare, tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize("name", ["fit", "posterior"])
def test_saved_crossovers_still_open(name):
    """These files are never rewritten."""
    expected = json.loads((KEPT / "expected.json").read_text())[name]
    np.testing.assert_allclose(civ.load(KEPT / f"{name}.nc").summary(0.9), expected, atol=1e-4)


def test_the_plots_and_the_table_show_the_fits_numbers(adjusted, sampled, mle):
    test, shares, survival, _ = civ.plot_crossover(adjusted).axes
    ratio = np.exp(adjusted.summary().loc["log_time_ratio", "estimate"])
    assert any(np.array_equal(line.get_xydata(), [[ratio, 0]]) for line in test.lines)
    assert shares.lines[0].get_ydata()[4] == pytest.approx(ratio)
    at_start = adjusted.counterfactual_times()["arm"].eq("control").sum()
    assert str(at_start) in [text.get_text() for text in survival.texts]
    forest = civ.plot_forest(adjusted, sampled).axes[0]
    assert forest.texts[0].get_text().startswith(f"{ratio:.2f} (")
    assert f"{ratio:.2f} (" in repr(civ.table(adjusted, sampled, names=["RPSFTM", "Bayes"]))
    with pytest.raises(civ.InputError, match="its own kind"):
        civ.table(adjusted, mle)


def test_the_command_goes_from_the_file_to_the_report(patients, adjusted, tmp_path, capsys):
    patients.rename(columns={"months": "<b>"}).to_csv(tmp_path / "trial.csv", index=False)
    out = tmp_path / "out"
    words = [
        *("crossover", tmp_path / "trial.csv", "--formula", "Surv(`<b>`, died) ~ [drug ~ arm]"),
        *("--switch-time", "switched", "--censor-time", "cutoff", "--switchers", "Beta(6, 2)"),
        *("--resamples", 50, "--times", 12, "--seed", 1, "--output", out),
    ]
    assert main([str(word) for word in words]) == 0
    assert "Restricted mean" in capsys.readouterr().out
    pd.testing.assert_frame_equal(civ.load(out / "crossover.nc").summary(), adjusted.summary())
    assert len(pd.read_csv(out / "counterfactual-times.csv")) == len(patients)
    listed = json.loads((out / "manifest.json").read_text())["sha256"]
    assert {*listed, "manifest.json"} == {path.name for path in out.iterdir()}
    page = (out / "report.html").read_text("utf-8")
    assert page.count("<img") == 5
    assert "`&lt;b&gt;`" in page
    assert main([str(word) for word in words]) == 2
