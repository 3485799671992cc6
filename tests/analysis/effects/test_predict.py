"""Each person's curves, against a direct integral and against `effects`."""

import numpy as np
import pandas as pd
import pytest
from general_studies import study
from scipy import integrate, stats

import bayes_coxiv as civ
from bayes_coxiv.analysis.effects.cause_curves import CauseCohort
from validation.general_worlds import GeneralWorld

pytestmark = pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")
PEOPLE = pd.DataFrame({"x": [0.9, -0.7, 0.9, 0.1]}, index=["Di", "Al", "Cy", "Bo"])


def test_a_curve_is_the_integral_over_the_confounder(mle):
    effect, slope = mle.summary()["estimate"].iloc[:2]
    time, total = mle.baseline_hazard()[["stop", "cumulative_hazard"]].iloc[3]
    found = civ.predict(mle, PEOPLE, [time])["estimate"]
    assert list(found.index.unique("person")) == list(PEOPLE.index)
    for name, x in PEOPLE["x"].items():
        hazard = total * np.exp(effect + slope * x)
        expected = integrate.quad(
            lambda u, h=hazard: np.exp(-h * np.exp(u)) * stats.norm.pdf(u), -9, 9
        )[0]
        assert found[name, "survival_treated", time] == pytest.approx(expected, abs=1e-5)


def agrees_with_effects(fit, people):
    found, whole = civ.predict(fit, people, [0.3, 1]), civ.effects(fit, [0.3, 1], data=people)
    mean = found["estimate"].groupby(level=["quantity", "time"]).mean()
    np.testing.assert_allclose(mean, whole["estimate"][mean.index], atol=5e-5)
    own, alone = found.loc[people.index[1]], civ.effects(fit, [0.3, 1], data=people.iloc[[1]])
    np.testing.assert_allclose(own, alone.loc[own.index], atol=1e-8)


@pytest.mark.parametrize("kind", ["mle", "em", "posterior"])
def test_the_mean_is_the_population_effect_and_one_person_is_a_population(kind, request):
    agrees_with_effects(request.getfixturevalue(kind), PEOPLE)


@pytest.mark.parametrize(
    "case",
    [
        ("Surv", "continuous", "entry", "breaks", "modifier", "strata", "clusters"),
        ("Competing", "probit", "strata", "modifier"),
        pytest.param(("IllnessDeath", "ordinal", "entry"), marks=pytest.mark.slow),
    ],
)
def test_so_it_is_in_other_designs(case):
    model = (made := study(*case)).model()
    for fit in (model.fit_mle(interval="wald"), model.fit_anchored()):
        agrees_with_effects(fit, made.data[["x", "site"]].iloc[5:11])


def test_bad_people_are_refused(mle):
    for people, message in [
        (PEOPLE.rename(columns={"x": "y"}), "'x'"),
        (PEOPLE.assign(x=[0, np.nan, 1, 2]), "Fill them in"),
        (PEOPLE.iloc[:0], "0 rows"),
    ]:
        with pytest.raises(civ.InputError, match=message):
            civ.predict(mle, people, [1])


def test_with_illness_the_fewer_nodes_give_the_limits_that_effects_gives():
    world = GeneralWorld("illness")
    data = world.draw(600, np.random.default_rng(1))
    fit = civ.CoxIV(world.formula, data, intervals=3).fit_mle()
    own = civ.predict(fit, data.head(100), times=[0.5, 2]).loc[1]
    expected = civ.effects(fit, times=[0.5, 2], data=data.iloc[[1]]).loc[own.index]
    np.testing.assert_allclose(own["estimate"], expected["estimate"], atol=1e-9)
    np.testing.assert_allclose(own, expected[own.columns], atol=1e-3)


def test_the_chain_rule_gives_the_slopes_of_each_persons_curves_in_the_coefficients():
    fit = study("Competing", "continuous", "modifier", n=400).model(intervals=2).fit_mle()._inner
    people, theta = fit.spec.design.people.take(np.arange(5)), fit.theta
    times = np.array([0.3, 1.0])
    cohort = CauseCohort(fit.parameters, people, times, theta, (0.5, 2.0), False, apart=True)
    by_core, _ = cohort.slopes(theta, np.ones(len(theta), dtype=bool))
    for k, step in enumerate(1e-4 * np.eye(fit.parameters.beta.stop, len(theta))):
        above, below = cohort.curves(np.array([theta + step, theta - step]))
        np.testing.assert_allclose(by_core[k], (above - below) / 2e-4, atol=1e-4)
