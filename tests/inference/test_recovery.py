"""Simulations from each design: modelling it finds the truth, and ignoring it does not."""

import numpy as np
import pytest
from design_simulators import (
    COVARIATE,
    DESIGNS,
    EFFECT,
    INSTRUMENT,
    LATE_EFFECT,
    RHO,
    clusters,
    sampling_weights,
)

import bayes_coxiv as civ

pytestmark = pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")


def errors_in_se(model, truth):
    fit = model.fit_mle(interval="wald")
    assert fit.converged
    table = fit.summary()
    rows = table.loc["hazard"].index[: len(truth["hazard"])]
    keys = [*(("hazard", term) for term in rows), ("treatment", "z"), ("confounding", "rho")]
    table = table.loc[keys]
    return np.abs(table["estimate"] - [*truth["hazard"], truth["z"], RHO]) / table["se"]


@pytest.mark.parametrize(
    ("design", "n"),
    [
        ("strata", 10_000),
        ("interval_censored", 10_000),
        ("frequency_weights", 100_000),
        ("sampling_weights", 10_000),
        ("logit", 10_000),
        ("effect_break", 15_000),
    ],
)
def test_truth_is_recovered_only_with_the_design(design, n):
    study, truth = DESIGNS[design](n, 0), {"hazard": [EFFECT, COVARIATE], "z": INSTRUMENT}
    late = {"hazard": [EFFECT, LATE_EFFECT, COVARIATE]} if design == "effect_break" else {}
    assert errors_in_se(study.model(), truth | late).max() < 3.7
    assert errors_in_se(study.ignoring_design(), truth).max() > 5


@pytest.mark.parametrize(
    ("link", "slope"), [("probit", INSTRUMENT), ("continuous", INSTRUMENT / 2)]
)
def test_truth_is_recovered_only_with_delayed_entry(link, slope):
    study = DESIGNS["delayed_entry"](20_000, 0, link)
    # Those with a high instrument enter later, which lends the treated time that was never at risk.
    study = study._replace(data=study.data.query("z > 0 or entry < 0.4"))
    truth = {"hazard": [EFFECT, COVARIATE], "z": slope}
    assert errors_in_se(study.model(), truth).max() < 3.7
    assert errors_in_se(study.ignoring_design(), truth).max() > 5


def test_rounded_times_mislead_with_a_warning_unless_given_as_intervals():
    study = DESIGNS["plain"](10_000, 0)
    truth = {"hazard": [EFFECT, COVARIATE], "z": INSTRUMENT}
    rng, data = np.random.default_rng(0), study.data
    rate = np.exp(EFFECT * data["w"] + COVARIATE * data["x"] + data["u"])
    visit = np.ceil(rng.exponential(size=len(data)) / rate * 5) / 5
    data = data.assign(time=np.minimum(visit, 2), event=visit <= 2, upper=visit.where(visit <= 2))
    as_exact = study._replace(data=data).model()
    with pytest.warns(civ.FitWarning, match=r"coarse.*Interval\(lower, upper\)"):
        assert errors_in_se(as_exact, truth).max() > 5
    data["lower"] = (data["time"] - 0.2 * data["event"]).round(1)
    grouped = civ.CoxIV("Interval(lower, upper) ~ x + [w ~ z]", data)
    assert errors_in_se(grouped, truth).max() < 3.7
    assert not grouped.fit_mle(interval="wald").warnings


def coverage(models):
    rows = [model.fit_mle(interval="wald").summary().iloc[0] for model in models]
    return np.mean([row["lower"] < EFFECT < row["upper"] for row in rows])


@pytest.mark.slow
def test_cluster_intervals_cover_where_plain_ones_do_not():
    studies = [clusters(1200, seed, size=20) for seed in range(120)]
    assert coverage(study.model() for study in studies) > 0.86
    assert coverage(study.ignoring_design() for study in studies) < 0.82


@pytest.mark.slow
def test_intervals_cover_under_sampling_weights():
    assert 0.89 < coverage(sampling_weights(600, seed).model() for seed in range(150)) < 0.995


def test_illinois_bonus_acts_until_it_runs_out(illinois):
    data = illinois.assign(upper=(illinois["weeks"] + 1).where(illinois["event"] == 1))
    plain, broken = (
        civ.CoxIV(
            "Interval(weeks, upper) ~ [agree ~ offer]",
            data,
            intervals=range(1, 26),
            effect_breaks=breaks,
        ).fit_mle()
        for breaks in (None, [11])
    )
    early, late = (row for _, row in broken.summary().loc["hazard"].iterrows())
    assert [early.name, late.name] == ["agree (t <= 11)", "agree (t > 11)"]
    assert early["lower"] > 0
    assert late["estimate"] < plain.summary()["estimate"].iloc[0] < early["estimate"]
    assert broken.log_likelihood > plain.log_likelihood
