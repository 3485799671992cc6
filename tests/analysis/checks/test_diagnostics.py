import design_simulators as simulators
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import bayes_coxiv as civ

pytestmark = pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")
FORMULA = "Surv(time, event) ~ x + [w ~ z0 + z1 + z2]"


def study(seed, n=800, *, effect=0.6, late=None, direct=0.0, imbalance=0.0, strength=0.7):
    """Three instruments; each option breaks one assumption."""
    rng = np.random.default_rng(seed)
    z0, z1, z2, x, v, other = rng.normal(size=(6, n))
    x += imbalance * z1
    w = (strength * (z0 + z1 + z2) + 0.3 * x + v >= 0) * 1
    rate = np.exp(effect * w + 0.3 * x + direct * z2 + 0.4 * v + np.sqrt(0.84) * other)
    failure = rng.exponential(size=n) / rate
    if late is not None:
        failure = np.where(
            failure < 0.3, failure, 0.3 + (failure - 0.3) * np.exp((effect - late) * w)
        )
    censoring = rng.exponential(3, n)
    columns = {"z0": z0, "z1": z1, "z2": z2, "x": x, "w": w}
    return pd.DataFrame(
        {"time": np.minimum(failure, censoring), "event": failure < censoring, **columns}
    )


def checks(data, **options):
    return civ.diagnose(civ.CoxIV(FORMULA, data, **options).fit_mle(interval="wald"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("truth", "options", "tests"),
    [
        ({}, {}, ["overidentification", "proportional_hazards", "balance"]),
        (
            {"effect": 0.0},
            {"cluster": "pair"},
            ["reduced_form", "overidentification", "proportional_hazards", "balance"],
        ),
        ({"effect": 0.0}, {}, ["reduced_form"]),
    ],
)
def test_each_formal_test_holds_its_level(truth, options, tests):
    runs = 200
    tables = [
        checks(study(seed, **truth).assign(pair=np.arange(800) // 2), **options)
        for seed in range(runs)
    ]
    low, high = stats.binom(runs, 0.05).interval(0.9995)
    for name in tests:
        p_values = np.array([table.loc[name, "p_value"] for table in tables])
        assert low <= np.sum(p_values < 0.05) <= high, name
        assert p_values.mean() == pytest.approx(0.5, abs=0.07), name


@pytest.mark.parametrize(
    ("fault", "name"),
    [
        ({"direct": 0.4}, "overidentification"),
        ({"effect": 1.0, "late": -0.5}, "proportional_hazards"),
        ({"imbalance": 0.2}, "balance"),
        ({"strength": 0.02}, "partial_f"),
    ],
)
def test_each_check_detects_its_fault(fault, name):
    assert sum(not checks(study(seed, 1500, **fault)).loc[name, "ok"] for seed in range(6)) >= 5


def test_the_reduced_form_detects_an_effect_and_names_its_assumption():
    row = checks(study(1, 3000)).loc["reduced_form"]
    assert row["p_value"] < 1e-3
    assert row["ok"]
    assert "censoring that does not depend on the treatment" in row["advice"]


def test_u_alone_fools_schoenfeld_residuals_but_not_this_check():
    from lifelines import CoxPHFitter
    from lifelines.statistics import proportional_hazard_test

    data = study(1, 8000, effect=1.5)
    columns = data[["time", "event", "w", "x"]]
    schoenfeld = proportional_hazard_test(
        CoxPHFitter().fit(columns, "time", "event"), columns, "rank"
    )
    assert schoenfeld.summary.loc["w", "p"] < 1e-6
    assert checks(data).loc["proportional_hazards", "p_value"] > 1e-3


def test_the_partial_f_is_that_of_the_excluded_instruments_alone():
    data = study(1).assign(z2=lambda frame: pd.cut(frame["z2"], 3, labels=list("abc")))
    wide, narrow = (smf.ols(formula, data).fit() for formula in ("w ~ x + z0 + z1 + z2", "w ~ x"))
    row = checks(data).loc["partial_f"]
    np.testing.assert_allclose(
        [row["value"], row["p_value"]], wide.compare_f_test(narrow)[:2], rtol=1e-6
    )


def test_instrument_information_tells_strong_instruments_from_useless_ones():
    assert checks(study(1, 3000)).loc["instrument_information", "value"] > 0.9
    useless = checks(study(1, 3000, strength=0.0), rho=0.4).loc["instrument_information"]
    assert useless["value"] < 0.5
    assert "rests on normality" in useless["advice"]


def test_vitd_is_flagged_for_its_weak_instrument_and_its_boundary(vitd):
    model = civ.CoxIV("Surv(time, death) ~ age + [vitd ~ filaggrin]", vitd)
    with pytest.warns(civ.FitWarning, match="instrument is weak"):
        table = civ.diagnose(model.fit_mle())
    assert table.loc["partial_f", "value"] == pytest.approx(7.6847, abs=1e-4)
    assert set(table.index[~table["ok"]]) >= {
        "instrument_supports",
        "partial_f",
        "instrument_information",
        "rho_boundary",
        "second_mode",
    }


def test_the_reduced_form_of_jtpa_is_rs(jtpa):
    table = civ.diagnose(civ.CoxIV("Surv(days, delta) ~ [jtpa ~ treatment]", jtpa).fit_mle())
    assert table.loc["reduced_form", "value"] == pytest.approx(0.114105, abs=1e-5)
    assert table.loc["reduced_form", "p_value"] == pytest.approx(
        2 * stats.norm.sf(0.114105 / 0.023076), rel=1e-2
    )


def test_every_kind_of_fit_gets_the_same_tests_and_its_own_convergence(model, mle, em, posterior):
    tables = [civ.diagnose(fit) for fit in (mle, em, posterior)]
    for table in tables:
        assert list(table.columns) == ["value", "p_value", "ok", "advice"]
        shared = table["p_value"].drop("instrument_agrees")  # which is of the fit's own estimate
        np.testing.assert_allclose(shared, tables[0]["p_value"][shared.index], atol=1e-3)
        assert table.loc["convergence", "ok"]
    assert not civ.diagnose(model.fit_em(accelerate=False, max_iter=1, random_seed=1)).loc[
        "convergence", "ok"
    ]


@pytest.mark.parametrize("design", simulators.DESIGNS)
def test_no_design_is_rejected_when_it_is_the_true_one(design):
    table = civ.diagnose(simulators.DESIGNS[design](1500, 3).model().fit_mle(interval="wald"))
    assert table.loc["proportional_hazards", "p_value"] > 5e-4
    assert table.loc[
        ["partial_f", "instrument_information", "rho_boundary", "convergence"], "ok"
    ].all()


def test_without_an_instrument_the_table_says_so(data):
    table = civ.diagnose(civ.CoxIV("Surv(time, event) ~ x + [w ~ 1]", data, rho=0.4).fit_mle())
    assert not table.loc["instrument_information", "ok"]
    assert "partial_f" not in table.index
