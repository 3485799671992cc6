import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter
from scipy import stats

import bayes_coxiv as civ
from bayes_coxiv.plots.study import plot_study


def run(*arguments, **options):
    return civ.run_study(*arguments, **{"cores": 1, "random_seed": 1, **options})


def normal_sample(n, rng):
    return pd.DataFrame({"y": rng.normal(0.4, 1, n)})


def shifted_mean(data, rng):
    return {"estimate": data["y"].to_numpy().mean() + 0.1, "se": len(data) ** -0.5}


@pytest.fixture(scope="module")
def normal_study():
    return run(normal_sample, 25, methods=shifted_mean, truth=0.4, replications=2000)


def test_measures_and_their_errors_match_normal_theory(normal_study):
    """The estimate is Normal(0.5, 0.2²), for a truth of 0.4."""
    row, root = normal_study.summary().iloc[0], np.sqrt(2000)
    coverage = stats.norm.cdf(1.96 - 0.5) - stats.norm.cdf(-1.96 - 0.5)
    power = stats.norm.sf(1.96 - 2.5)
    exact = {
        "mean": (0.5, 0.2 / root),
        "bias": (0.1, 0.2 / root),
        "sd": (0.2, 0.2 / np.sqrt(2) / root),
        "median": (0.5, 0.2 * np.sqrt(np.pi / 2) / root),
        "rmse": (np.sqrt(0.05), np.sqrt(2 * 0.2**4 + 4 * 0.1**2 * 0.2**2) / 2 / 0.05**0.5 / root),
        "coverage": (coverage, np.sqrt(coverage * (1 - coverage)) / root),
        "power": (power, np.sqrt(power * (1 - power)) / root),
    }
    for name, (value, error) in exact.items():
        assert row[name] == pytest.approx(value, abs=3.5 * error), name
        assert row[f"{name}_mcse"] == pytest.approx(error, rel=0.25), name
    assert row["width"] == pytest.approx(2 * 1.959964 * 0.2)
    assert (row["min"], row["max"]) == tuple(normal_study.replications.estimate.agg(["min", "max"]))


def test_hazard_ratio_scale_is_lognormal(normal_study):
    row = normal_study.summary(scale="hazard_ratio").iloc[0]
    law = stats.lognorm(0.2, scale=np.exp(0.5))
    assert row["bias"] == pytest.approx(law.mean() - np.exp(0.4), abs=3.5 * row["bias_mcse"])
    assert row["sd"] == pytest.approx(law.std(), abs=3.5 * row["sd_mcse"])
    assert row["coverage"] == normal_study.summary()["coverage"].iloc[0]


def test_named_methods_are_the_estimators_they_name():
    data = civ.simulate(1, 300, random_seed=4)
    names = ["ordinary", "given_u", "two_stage", "control_function", "em", "mle", "posterior"]
    study = run({"fixed": lambda n, rng: data}, 300, methods=names, truth=0.5, replications=1)
    fits = study.replications.set_index("method")
    stage = np.column_stack([np.ones(300), data.z, data.x])
    predicted = stage @ np.linalg.lstsq(stage, data.w)[0]
    data = data.assign(predicted=predicted, residual=data.w - predicted)
    formulas = ["w + x", "w + x + u", "predicted + x", "w + x + residual"]
    for name, formula in zip(names, formulas, strict=False):
        cox, term = CoxPHFitter().fit(data, "time", "event", formula=formula), formula.split()[0]
        assert fits.estimate[name] == pytest.approx(cox.params_[term], abs=1e-3)
        if name != "control_function":  # whose SE allows for the first stage
            assert fits.se[name] == pytest.approx(cox.standard_errors_[term], rel=1e-3)
    mle = civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", data).fit_mle().summary().iloc[0]
    for column in ("estimate", "lower", "upper"):
        assert fits[column]["mle"] == pytest.approx(mle[column])
    assert fits.estimate["em"] == pytest.approx(mle["estimate"], abs=0.1 * mle["se"])
    assert fits.estimate["posterior"] == pytest.approx(mle["estimate"], abs=mle["se"])


def test_a_small_study_shows_the_confounding_and_its_cure():
    summary = run(1, 1000, methods=["ordinary", "mle"], replications=40).summary().loc[("1", 1000)]
    ordinary, mle = summary.loc["ordinary"], summary.loc["mle"]
    # The paper's ordinary Cox fits have a median hazard ratio of 2.19.
    assert ordinary["mean"] == pytest.approx(np.log(2.19), abs=3.5 * ordinary["mean_mcse"])
    assert ordinary["coverage"] < 0.6
    assert abs(mle["bias"]) < 3.5 * mle["bias_mcse"]
    assert mle["coverage"] >= 0.85
    assert summary["failed"].sum() == 0


def test_boundary_fits_are_counted_and_kept():
    def with_rho(data, rng):
        fit = civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", data).fit_mle(interval="wald")
        return {"estimate": 0, "rho": fit.summary().loc[("confounding", "rho"), "estimate"]}

    study = run(4, 100, methods=["mle", with_rho], replications=12)
    fits, row = study.replications.set_index("method"), study.summary().iloc[0]
    assert row["boundary"] == (fits.rho["with_rho"].abs() > 0.9799).sum() > 0
    assert row["mean"] == pytest.approx(fits.estimate["mle"].sum() / 12)
    assert np.isnan(study.summary()["coverage"].iloc[1])  # it gave no interval


def test_failed_fits_are_counted_against_the_method_and_shown():
    def fragile(data, rng):
        if data["y"][0] < 0:
            raise ZeroDivisionError("no luck")
        return {"estimate": 0.4 if data["y"][0] < 1 else np.nan, "se": 0.01}

    methods = {"fragile": fragile, "first": lambda data, rng: {"estimate": data["y"][0]}}
    with pytest.warns(civ.FitWarning, match="of 50 fits by 'fragile' failed.*no luck"):
        study = run(normal_sample, 10, methods=methods, truth=0.4, replications=50)
    good = study.replications.query("method == 'first'").estimate.between(0, 1).sum()
    row = study.summary().iloc[0]
    assert (row["replications"], row["failed"], row["unconverged"]) == (50, 50 - good, 0)
    assert row["coverage"] == row["power"] == good / 50
    assert "no luck" in repr(study)
    assert f"{50 - good} / 0" in [text.get_text() for text in plot_study(study).axes[5].texts]


def test_a_method_that_always_fails_still_has_its_row():
    with pytest.warns(civ.FitWarning, match="must return a fit"):
        study = run(1, 50, methods={"none": lambda data, rng: None}, replications=2)
    assert study.summary().iloc[0][["failed", "coverage"]].tolist() == [2, 0]
    plot_study(study).draw_without_rendering()


def test_a_result_does_not_depend_on_the_rest_of_the_study():
    def vandal(data, rng):
        data["w"] = 0
        return {"estimate": rng.normal()}

    alone = run(3, 80, methods="em", replications=2).replications
    among = run([1, 3], [60, 80], methods=[vandal, "em"], replications=3).replications
    same = among.query("scenario == '3' and n == 80 and method == 'em' and replication < 2")
    pd.testing.assert_frame_equal(same.reset_index(drop=True), alone)
    assert among.estimate.is_unique


def test_a_drawn_seed_repeats_the_study():
    first = run(1, 50, methods="ordinary", replications=2, random_seed=None)
    again = run(1, 50, methods="ordinary", replications=2, random_seed=first.random_seed)
    pd.testing.assert_frame_equal(first.replications, again.replications)


def test_plot_shows_the_summary_under_any_label():
    scenarios = {r"$\bad$ cost": normal_sample}
    study = run(scenarios, [10, 40], methods={"$^$": shifted_mean}, truth=0.4, replications=20)
    figure, summary = plot_study(study), study.summary()
    figure.draw_without_rendering()
    for panel, name in zip(
        figure.axes, ["bias", "rmse", "coverage", "width", "power"], strict=False
    ):
        assert [bars[0].get_xdata()[0] for bars in panel.containers] == summary[name].tolist()
    with pytest.raises(civ.InputError, match="run_study"):
        plot_study(summary)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scenarios": 8}, "from 1 to 7"),
        ({"scenarios": []}, "empty"),
        ({"scenarios": [1, 1]}, "name of its own"),
        ({"scenarios": lambda n, rng: None, "truth": 0}, "name of its own"),
        ({"scenarios": normal_sample}, "true log hazard ratio"),
        ({"scenarios": normal_sample, "truth": {"other": 1}}, "true log hazard ratio"),
        ({"scenarios": normal_sample, "truth": 0}, "cannot be fitted"),
        ({"scenarios": {"a": lambda n, rng: [1]}, "truth": 0}, "DataFrame"),
        ({"scenarios": {"a": lambda n, rng: civ.simulate(1, n)}, "truth": 0}, "same seed"),
        ({"truth": 0.3}, "your own scenarios"),
        ({"n": 2.5}, "n must be"),
        ({"methods": "ols"}, "'control_function'"),
        ({"replications": 0}, "replications must be"),
        ({"formula": "Surv(time, event) ~ age + [w ~ z]"}, "age"),
        ({"formula": None}, "must be text"),
        ({"cores": 0}, "cores must be"),
        ({"executor": "threads"}, "get_executor"),
        ({"path": 3}, "folder"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(civ.InputError, match=message):
        run(**options)
