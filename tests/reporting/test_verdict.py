"""The report and the command lead with the instrument's answer."""

import numpy as np
import pytest

import bayes_coxiv as civ
from bayes_coxiv.reporting.concerns import Rank, concerns
from bayes_coxiv.reporting.results import Results
from bayes_coxiv.reporting.verdict import verdict
from validation.worlds import WORLDS

pytestmark = pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")


def test_the_vitamin_d_study_cannot_tell_though_its_mle_finds_an_effect(vitd):
    mle = civ.CoxIV("Surv(time, death) ~ age + [vitd ~ filaggrin]", vitd).fit_mle()
    first, *rest = verdict(results := Results.of(mle))
    assert mle.summary()["upper"].iloc[0] < 0
    assert first.startswith("These data cannot tell whether each unit more of vitd")
    assert "the MLE (0.9" in rest[-1] and "do not report" in rest[-1]
    weak, skewed, bent = (concern.text for concern in concerns(results))
    assert len(mle.warnings) + len(results.failed_checks) > 6
    assert "partial F is 7.7" in weak and "boundary" in weak and "second mode" in weak
    assert "lognormal" in skewed and "one slope" in bent
    assert "no two doses are compared" in rest[-2] and "if everyone" not in " ".join(rest)


def test_jtpa_has_an_effect_and_the_verdict_gives_the_anchored_numbers(jtpa):
    model = civ.CoxIV("Surv(days, delta) ~ [jtpa ~ treatment]", jtpa)
    anchored = model.fit_anchored()
    ratio, lower, upper = civ.trial_hazard_ratio(anchored).filter(like="hazard_ratio").iloc[0]
    first, _, scales, *rest = verdict(results := Results.of(model.fit_mle()))
    assert all(concern.rank == Rank.MINOR for concern in concerns(results))
    assert first == (
        "If the instrument is valid, treatment (jtpa) raises the hazard: the trial hazard ratio is "
        f"{ratio:.2f} (95% confidence interval {lower:.2f} to {upper:.2f})."
    )
    assert f"fixed at 1), the ratio is {anchored.summary()['hazard_ratio'].iloc[0]:.2f} (" in scales
    assert rest[-1] == "The instrument agrees with the model, as fitted by the MLE."


def test_a_fit_that_the_instrument_contradicts_is_disowned():
    world = WORLDS["Mild confounder"]
    mle = world.model(world.draw(0.0, 40_000, np.random.default_rng(1))).fit_mle()
    assert "The instrument contradicts the MLE" in verdict(results := Results.of(mle))[-1]
    assert ["contradicts" in concern.text for concern in concerns(results)].count(True) == 1


def test_an_instrument_that_is_not_random_puts_the_answer_in_doubt_before_all_else(data):
    fit = civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", data.assign(x=data["x"] + data["z"] / 4))
    first, why, *_ = verdict(results := Results.of(fit.fit_mle()))
    assert first.startswith("In doubt: ")
    assert why == "It is in doubt because the covariates differ across the instrument."
    assert concerns(results)[0].text.startswith("x differs across z")


def test_a_tiny_group_is_only_counted(data):
    rare = data.assign(z=(data["z"] > 1) + 5.0 * (data.index == 0))
    fit = civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", rare, rho=0).fit_mle()
    alone = Results.of(fit).described.iloc[:, 2].dropna()
    assert alone.to_dict() == {("People", "count"): 1, ("Events", "count"): data["event"][0]}


def test_with_no_instrument_the_models_own_finding_leads(data):
    fit = civ.CoxIV("Surv(time, event) ~ x + [w ~ 1]", data, rho=0.2).fit_mle()
    text = " ".join(verdict(Results.of(fit)))
    assert "sensitivity analysis" in text and "anchored" not in text
