"""Studies whose layout trips up a fit: zeros, ties, cuts, and instruments of every kind."""

import numpy as np
import pytest
from design_simulators import EFFECT, PLAIN, one_sided, plain

import bayes_coxiv as civ
from bayes_coxiv.design.checks.strength import partial_f

pytestmark = pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")
DATA = plain(600, 0).data.assign(
    g=np.random.default_rng(0).choice(["a", "b", "c"], 600), z2=lambda rows: rows["z"] ** 2
)


@pytest.mark.parametrize("baseline", ["piecewise", "breslow"])
def test_time_zero_is_the_limit_of_a_short_time(baseline):
    early = DATA.index < 12
    at_zero, just_after = (
        civ.CoxIV(
            PLAIN, DATA.assign(time=DATA["time"].mask(early, time)), intervals=[0.2, 1]
        ).fit_mle(baseline=baseline, interval="wald")
        for time in (0.0, 1e-12)
    )
    np.testing.assert_allclose(at_zero.summary(), just_after.summary(), rtol=1e-6)
    assert at_zero.log_likelihood == pytest.approx(just_after.log_likelihood)


@pytest.mark.parametrize("intervals", [None, 1, 7, 200])
@pytest.mark.parametrize(
    "time",
    [DATA["time"], DATA["time"].clip(upper=0.3), DATA["time"].round(), np.ceil(DATA["time"] * 2)],
    ids=["exact", "piled", "zeros", "few"],
)
def test_chosen_cuts_leave_no_interval_empty_and_are_kept(time, intervals):
    data = DATA.assign(time=time)
    fit = civ.CoxIV(PLAIN, data, intervals=intervals, rho=0.3).fit_mle(interval="wald")
    cuts = fit.options["intervals"]
    events = np.bincount(np.searchsorted(cuts, time), data["event"], len(cuts) + 1)
    assert fit.converged
    assert events.min() > 0
    assert len(events) <= (intervals or 30)
    again = civ.CoxIV(PLAIN, data, intervals=cuts, rho=0.3).fit_mle(interval="wald")
    assert again.log_likelihood == fit.log_likelihood


def test_a_users_cut_with_no_events_has_no_hazard():
    times = np.sort(DATA["time"])
    cuts = [times[300], (times[300] + times[301]) / 2, 99.0]
    fit = civ.CoxIV(PLAIN, DATA, intervals=cuts).fit_mle()
    assert fit.converged
    assert fit.baseline_hazard()["hazard"][1] == pytest.approx(0, abs=1e-100)
    assert "1 baseline interval has no events" in " ".join(fit.notes)
    assert "cut points 99 lie outside" in " ".join(fit.warnings)


@pytest.mark.parametrize("intervals", [0, 2.5, True, "5", [1, 1], [-1], [np.nan], [[1], [2, 3]]])
def test_bad_intervals_are_refused(intervals):
    with pytest.raises(civ.InputError, match="intervals"):
        civ.CoxIV(PLAIN, DATA, intervals=intervals)


@pytest.mark.parametrize("link", ["probit", "logit"])
@pytest.mark.parametrize("baseline", ["piecewise", "breslow"])
def test_nobody_treated_without_the_offer(baseline, link):
    fit = one_sided(3000, 0).model(treatment_model=link).fit_mle(baseline=baseline)
    effect = fit.summary().iloc[0]
    assert fit.converged
    assert not fit.warnings
    assert "one-sided non-compliance" in " ".join(fit.notes)
    assert abs(effect["estimate"] - EFFECT) < 3.5 * effect["se"] < 0.5
    assert effect["upper"] - effect["lower"] == pytest.approx(3.92 * effect["se"], rel=0.05)


def test_no_covariates():
    fit = civ.CoxIV("Surv(time, event) ~ [w ~ z]", DATA).fit_mle()
    assert fit.converged
    assert list(fit.summary().loc["hazard"].index) == ["w"]


def test_no_instrument_needs_a_fixed_rho():
    formula = "Surv(time, event) ~ x + [w ~ 1]"
    for rho in (None, "Normal(0.3, 0.1)"):
        for method in ("fit_mle", "fit_em"):
            with pytest.raises(civ.InputError, match="no instrument"):
                getattr(civ.CoxIV(formula, DATA, rho=rho), method)()
    fit = civ.CoxIV(formula, DATA, rho=0.0).fit_mle()
    assert "sensitivity analysis" in " ".join(fit.notes)
    # At ρ = 0 the two equations have nothing in common.
    other = civ.CoxIV(PLAIN, DATA, rho=0.0).fit_mle()
    np.testing.assert_allclose(fit.summary().loc["hazard"], other.summary().loc["hazard"], 1e-3)


@pytest.mark.parametrize("term", ["w:z", "I(z**2)", "x:z"])
def test_an_instrument_inside_a_hazard_term_is_warned_of(term):
    with pytest.warns(civ.FitWarning, match=r"\('z'\) enters the hazard too"):
        civ.CoxIV(f"{PLAIN} + {term}", DATA).fit_mle(interval="wald")


@pytest.mark.parametrize(
    ("right", "instruments", "others"),
    [
        ("x + [w ~ z]", "z", "x"),
        ("x + [w ~ g]", "g", "x"),
        ("x + [w ~ z2 + g]", "z2 + g", "x"),
        ("x + [w ~ z2 - x]", "z2", "1"),
        ("x + [w ~ 0 + g]", "g", "x"),
        ("x + [w ~ 0 + z + g]", "z + g", "x"),
        ("strata(g) + [w ~ z]", "z", "g"),
        ("strata(g) + [w ~ 0 + z]", "z", "g"),
    ],
)
def test_partial_f_is_that_of_the_excluded_instruments(right, instruments, others):
    ols = pytest.importorskip("statsmodels.formula.api").ols
    full, without = ols(f"w ~ {others} + {instruments}", DATA), ols(f"w ~ {others}", DATA)
    design = civ.CoxIV(f"Surv(time, event) ~ {right}", DATA)._spec.design
    expected = full.fit().compare_f_test(without.fit())[:2]
    np.testing.assert_allclose(partial_f(design), expected, rtol=1e-6)
    assert any("weak" in warning for warning in design.layout.warnings) == (expected[0] < 10)


def test_a_modifier_far_from_zero_must_be_centred():
    data = DATA.assign(year=2019 + (DATA["x"] > 0))
    with pytest.raises(civ.InputError, match=r"'w:year'.*center\(\)"):
        civ.CoxIV("Surv(time, event) ~ [w ~ z] * year", data)
    assert civ.CoxIV("Surv(time, event) ~ [w ~ z] * center(year)", data).fit_mle().converged


@pytest.mark.parametrize("n", [5, 8, 15, 30])
@pytest.mark.parametrize("baseline", ["piecewise", "breslow"])
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_tiny_studies_give_numbers_or_a_refusal(n, baseline):
    for seed in range(4):
        try:
            fit = plain(n, seed).model().fit_mle(baseline=baseline)
        except civ.InputError:
            continue
        assert fit.summary().notna().all(axis=None)
