"""Under each design the three methods agree, and its trivial case is the plain fit."""

import numpy as np
import pytest
from combined_designs import RICHEST, RICHEST_WITH_BRESLOW, combined, name_of
from design_simulators import DESIGNS, PLAIN

import bayes_coxiv as civ

pytestmark = pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")


def assert_em_agrees(model, baseline):
    exact = model.fit_mle(baseline=baseline, interval="wald").summary().loc["hazard"]
    fit = model.fit_em(baseline=baseline, random_seed=0)
    found = fit.summary().loc["hazard"]
    assert fit.converged
    assert np.all(np.abs(found["estimate"] - exact["estimate"]) < 0.1 * exact["se"])
    np.testing.assert_allclose(found["se"], exact["se"], rtol=0.05)


@pytest.mark.parametrize("design", DESIGNS)
def test_em_agrees_with_the_mle(design):
    model = DESIGNS[design](800, 0).model()
    assert_em_agrees(model, "piecewise")
    if design not in ("interval_censored", "effect_break"):
        assert_em_agrees(model, "breslow")


@pytest.mark.parametrize(
    ("link", "features", "baseline"),
    [(*case, "piecewise") for case in RICHEST]
    + [(*case, "breslow") for case in RICHEST_WITH_BRESLOW]
    + [("probit", ("entry", "interval", "strata", "sampling", "cluster"), "piecewise")],
    ids=name_of,
)
def test_em_agrees_under_combinations(link, features, baseline):
    assert_em_agrees(combined(link, features, n=600).model(), baseline)


@pytest.mark.parametrize("design", [name for name in DESIGNS if name != "plain"])
def test_posterior_agrees_with_the_mle(design):
    model = DESIGNS[design](1000, 0).model()
    options = {"draws": 300, "chains": 2, "progressbar": False, "random_seed": 0}
    rows = model.fit_mle(interval="wald").summary().drop(index="treatment").query("se > 0")
    found = model.sample(**options).summary().loc[rows.index]
    assert np.all(np.abs(found["estimate"] - rows["estimate"]) < 0.6 * rows["se"])
    np.testing.assert_allclose(found["se"], rows["se"], rtol=0.25)


@pytest.mark.parametrize("baseline", ["piecewise", "breslow"])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("Surv(zero, time, event) ~ x + [w ~ z]", {}),
        ("Interval(time, upper) ~ x + [w ~ z]", {}),
        ("Interval(zero, time, endless) ~ x + [w ~ z]", {}),
        (PLAIN + " + strata(one)", {}),
        (PLAIN, {"weights": "one", "weight_type": "frequency"}),
        (PLAIN, {"effect_breaks": []}),
        (PLAIN, {"treatment_model": "probit"}),
    ],
    ids=str,
)
def test_trivial_case_is_the_plain_fit(data, model, formula, options, baseline):
    upper = data["time"].where(data["event"] == 1)
    wider = data.assign(zero=0, one=1, upper=upper, endless=upper.fillna(np.inf))
    found, expected = (
        each.fit_mle(baseline=baseline, interval="wald")
        for each in (civ.CoxIV(formula, wider, **options), model)
    )
    np.testing.assert_allclose(found.summary(), expected.summary(), rtol=1e-8)
    assert found.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-8)


def test_equal_sampling_weights_are_clusters_of_one(data, mle):
    wider = data.assign(weight=37.5, person=np.arange(len(data)))
    weighted = civ.CoxIV(PLAIN, wider, weights="weight", weight_type="sampling").fit_mle().summary()
    np.testing.assert_allclose(
        weighted, civ.CoxIV(PLAIN, wider, cluster="person").fit_mle().summary()
    )
    np.testing.assert_allclose(weighted["estimate"], mle.summary()["estimate"])
    np.testing.assert_allclose(weighted["se"], mle.summary()["se"], rtol=0.2)


def test_copies_in_one_cluster_add_no_information(data):
    data = data.assign(person=np.arange(len(data)))
    once, thrice = (
        civ.CoxIV(PLAIN, rows, cluster="person", intervals=5).fit_mle().summary()
        for rows in (data, data.loc[data.index.repeat(3)])
    )
    np.testing.assert_allclose(thrice, once, atol=1e-4)


@pytest.mark.parametrize("cluster", [None, "ward"])
def test_frequency_weights_are_repeated_rows(cluster):
    data = combined("probit", ()).data.assign(count=lambda rows: rows["count"] - 1)
    formula = "Interval(entry, lower, upper) ~ bs(x, df=4) + strata(site) + [w ~ scale(z)]"
    weighted = civ.CoxIV(formula, data, weights="count", weight_type="frequency", cluster=cluster)
    repeated = civ.CoxIV(formula, data.loc[data.index.repeat(data["count"])], cluster=cluster)
    found, expected = weighted.fit_mle(), repeated.fit_mle()
    np.testing.assert_allclose(found.summary(), expected.summary(), rtol=1e-4, atol=1e-6)
    assert found.log_likelihood == pytest.approx(expected.log_likelihood)


def test_entry_on_an_age_scale_counts_from_the_first_entry(data, mle):
    aged = data.assign(entry=40.0, time=data["time"] + 40)
    fit = civ.CoxIV("Surv(entry, time, event) ~ x + [w ~ z]", aged).fit_mle()
    np.testing.assert_allclose(fit.summary(), mle.summary(), atol=1e-4)
    assert "first entry (40)" in " ".join(fit.notes)
