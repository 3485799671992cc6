"""What a design cannot do is refused or warned of, and never ignored."""

import numpy as np
import pytest
from combined_designs import combined
from design_simulators import PLAIN, clusters, interval_censored

import bayes_coxiv as civ

ENTRY = "Surv(entry, time, event) ~ x + [w ~ z]"
INTERVAL = "Interval(lower, upper) ~ x + [w ~ z]"
FREQUENCY = {"weights": "count", "weight_type": "frequency"}
TABLE = combined("probit", ()).data
FIRST = TABLE.index == 0


@pytest.mark.parametrize(
    ("formula", "changes", "options", "message"),
    [
        (ENTRY, {"entry": TABLE["entry"].mask(FIRST, TABLE["time"])}, {}, "at or after exit"),
        (ENTRY, {"entry": TABLE["entry"].mask(FIRST, 99)}, {}, r"1 row \(index 0\)"),
        (ENTRY, {"entry": TABLE["entry"].mask(FIRST, -1)}, {}, "'entry' is negative"),
        (INTERVAL, {"upper": TABLE["lower"] / 2}, {}, "'upper' is below 'lower'"),
        (INTERVAL, {"upper": np.nan}, {}, "no events"),
        (INTERVAL, {"lower": np.nan}, {"missing": "drop"}, "set it to 0"),
        (PLAIN + "+ strata(site)", {"time": TABLE["site"].eq("a") * 1.0}, {}, "'b' every time"),
        (PLAIN + "+ strata(site)", {"x": TABLE["site"] == "a"}, {}, "constant within strata"),
        (PLAIN + "+ strata(site):x", {}, {}, "a term of its own"),
        (PLAIN + "+ strata(u)", {}, {}, "looks like an ID"),
        (PLAIN, {}, {"weights": "count"}, "Say what the weights are"),
        (PLAIN, {}, {"weight_type": "sampling"}, "needs weights"),
        (PLAIN, {}, {"weights": "count", "weight_type": "analytic"}, "weight_type must be"),
        (PLAIN, {}, {**FREQUENCY, "weights": TABLE["count"]}, "name of a column"),
        (PLAIN, {"count": 1.5}, FREQUENCY, "not a whole number"),
        (PLAIN, {"count": -1}, FREQUENCY, "negative"),
        (PLAIN, {"count": 0}, FREQUENCY, "Every weight"),
        (PLAIN, {"count": np.inf}, FREQUENCY, "infinite"),
        (PLAIN, {"ward": 1}, {"cluster": "ward"}, "one cluster"),
        (PLAIN, {"ward": TABLE["ward"].mask(FIRST)}, {"cluster": "ward"}, "missing"),
        (PLAIN, {"w": TABLE["u"]}, {"treatment_model": "logit"}, "needs a 0/1 treatment"),
        (PLAIN, {}, {"treatment_model": "continuous"}, "two values"),
        (PLAIN, {}, {"treatment_model": "cloglog"}, "treatment_model must be"),
        (PLAIN, {}, {"effect_breaks": [99]}, "no events in the period"),
        (PLAIN, {}, {"effect_breaks": [2, 1]}, "increasing"),
        (PLAIN, {}, {"effect_breaks": [0]}, "above 0"),
        (PLAIN, {}, {"effect_breaks": 1}, "a list"),
        (PLAIN, {}, {"effect_breaks": np.arange(1, 30) / 20}, "limit is 20"),
    ],
)
def test_model_is_refused(formula, changes, options, message):
    with pytest.raises(civ.InputError, match=message):
        civ.CoxIV(formula, TABLE.assign(**changes), **options)


@pytest.mark.parametrize("method", ["fit_mle", "fit_em"])
@pytest.mark.parametrize("feature", ["interval", "breaks"])
def test_breslow_is_refused_where_it_has_no_fast_form(feature, method):
    with pytest.raises(civ.InputError, match='baseline="piecewise"'):
        getattr(combined("probit", (feature,)).model(), method)(baseline="breslow")


@pytest.mark.parametrize("feature", ["cluster", "sampling"])
def test_profiles_are_refused_with_sandwich_errors(feature):
    model = combined("probit", (feature,)).model()
    with pytest.raises(civ.InputError, match="sandwich"):
        model.fit_mle(interval="profile")
    assert model.fit_mle(interval="wald").options["interval"] == "wald"


def test_few_clusters_are_warned_of():
    with pytest.warns(civ.FitWarning, match="only 10 clusters"):
        clusters(400, 0, size=40).model().fit_mle()


def test_breaks_and_cuts_finer_than_the_visits():
    study = interval_censored(1000, 0, exact_share=0)
    with pytest.raises(civ.InputError, match="Nobody was seen during the period"):
        study.model(effect_breaks=[0.1])
    with pytest.warns(civ.FitWarning) as caught:
        study.model(intervals=[0.1, 0.25, 1, 2]).fit_mle(interval="wald")
    assert "Nobody was seen near the cut points 0.1," in str(caught[0].message)


def test_an_event_just_after_a_break_does_not_count_before_it():
    study = interval_censored(1000, 0, exact_share=0)
    late = study.data.query("w == 0 or lower >= 1")
    with pytest.raises(civ.InputError, match="no events among the treated"):
        study._replace(data=late).model(effect_breaks=[1])


@pytest.mark.parametrize("baseline", ["piecewise", "breslow"])
@pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")
def test_a_stratum_without_events_adds_nothing_to_the_hazard(baseline):
    data = TABLE.assign(event=TABLE["event"] * (TABLE["site"] == "a"))
    options = {"rho": 0.0, "intervals": 4}
    fit = civ.CoxIV(PLAIN + "+ strata(site)", data, **options).fit_mle(baseline=baseline)
    alone = civ.CoxIV(PLAIN, data.query("site == 'a'"), **options).fit_mle(baseline=baseline)
    assert "Strata with no events ('b')" in " ".join(fit.warnings)
    np.testing.assert_allclose(fit.summary().loc["hazard"], alone.summary().loc["hazard"], 1e-3)


def test_an_instrument_constant_within_strata_needs_them_out_of_its_equation():
    data = TABLE.assign(offer=TABLE["site"] == "a")
    with pytest.raises(civ.InputError, match="constant within strata"):
        civ.CoxIV("Surv(time, event) ~ strata(site) + [w ~ offer]", data)
    model = civ.CoxIV("Surv(time, event) ~ strata(site) + [w ~ offer - strata(site)]", data)
    assert model._spec.layout.first_stage.names == ("Intercept", "offer")
