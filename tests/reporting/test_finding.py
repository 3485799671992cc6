"""The finding says what was estimated, and no more."""

import pytest
from design_simulators import continuous, effect_break, plain

import bayes_coxiv as civ
from bayes_coxiv.reporting.finding import finding
from bayes_coxiv.reporting.results import Results

pytestmark = pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")


def words(*fits, **options):
    return " ".join(finding(Results.of(fits, **options)))


def size(fit, row=0, kind="confidence"):
    ratio, lower, upper = fit.summary().filter(like="hazard_ratio").iloc[row]
    return f"{ratio:.2f} (95% {kind} interval {lower:.2f} to {upper:.2f})"


def test_a_posterior_leads_with_its_ratio_and_population_effect(posterior, em, mle):
    text = words(em, mle, posterior, times=[0.5])
    assert (
        "f the model's assumptions hold, treatment (w) multiplies the hazard by an estimated "
        f"{size(posterior, kind='credible')}."
    ) in text
    treated, untreated = 100 * civ.effects(posterior, [0.5])["estimate"].iloc[:2]
    assert f"At time = 0.5, {treated:.1f}% of the population would be free" in text
    assert f"and {untreated:.1f}% if nobody were" in text


def test_an_interval_that_holds_one_is_said_to(mle):
    assert mle.summary()["lower"].iloc[0] < 0
    assert "compatible with no effect" in words(mle)


def test_each_interval_that_is_too_narrow_is_said_to_be(model, posterior, em, mle):
    fits = posterior, mle, em, model.fit_mle(interval="wald")
    assert [words(fit).count("too narrow") for fit in fits] == [0, 0, 0, 2]


def test_a_continuous_treatment_is_per_unit_and_names_its_doses():
    fit = continuous(500, 1).model().fit_mle()
    text = words(fit, doses=(-0.5, 1))
    assert f"each unit more of w multiplies the hazard by an estimated {size(fit)}" in text
    assert "if everyone had w = 1, and" in text and "if everyone had -0.5:" in text
    assert "treated" not in text and "no effect" not in text


def test_each_period_has_its_own_ratio():
    fit = effect_break(800, 1).model().fit_mle()
    text = words(fit)
    assert f"{size(fit)} up to time = 0.5 and {size(fit, 1)} after 0.5." in text


def test_with_an_interaction_the_ratio_is_that_of_one_group():
    fit = civ.CoxIV("Surv(time, event) ~ x + w:x + [w ~ z]", plain(500, 1).data).fit_mle()
    text = words(fit)
    assert f"{size(fit)}, where the covariates that interact with it are 0" in text
    assert "changes by w:x" in text


def test_no_instrument_is_a_sensitivity_analysis(data):
    text = words(civ.CoxIV("Surv(time, event) ~ x + [w ~ 1]", data, rho=-0.3).fit_mle())
    assert text.startswith("In doubt: if the model's assumptions hold, with ρ fixed at -0.3,")
    assert "this is a sensitivity analysis" in text


def test_a_weak_instrument_puts_the_finding_in_doubt():
    fit = civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", civ.simulate(4, 400, 1)).fit_mle()
    text = words(fit)
    assert text.startswith("In doubt:")
    assert "Read the 1 warning before" in text


def test_a_fit_that_did_not_converge_never_leads_and_alone_is_disowned(model, mle):
    stopped = model.sample(20, chains=2, tune=30, random_seed=1, progressbar=False)
    assert words(stopped).startswith("Not to be reported:")
    assert size(mle) in words(stopped, mle)
