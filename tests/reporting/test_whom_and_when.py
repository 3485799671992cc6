"""The verdict says whom and when it is about, and claims no more than the instrument does."""

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter
from lifelines.statistics import logrank_test

import bayes_coxiv as civ
from bayes_coxiv.coxiv import specification_of
from bayes_coxiv.reporting.concerns import Rank, concerns
from bayes_coxiv.reporting.differences import quoted_differences
from bayes_coxiv.reporting.glance import glance
from bayes_coxiv.reporting.methods import methods
from bayes_coxiv.reporting.results import Results
from bayes_coxiv.reporting.round_times import QUARTILES, round_times
from bayes_coxiv.reporting.verdict import verdict
from bayes_coxiv.results.display import p_text

pytestmark = pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")
FORMULA = "Surv(time, event) ~ [w ~ offer]"


def offered(n, change):
    """A trial in which everyone is followed to time 3. `change` gives the times if treated."""
    rng = np.random.default_rng(1)
    offer, group = rng.integers(2, size=(2, n))
    keenness, chance = rng.normal(size=(2, n))
    w = 1 * (2 * offer + keenness > 1)
    untreated = rng.exponential(3, n) * np.exp(-0.3 * keenness - 0.95 * chance)
    time = np.where(w, change(untreated, group), untreated)
    columns = {"offer": offer, "group": group, "w": w, "event": 1 * (time < 3)}
    return pd.DataFrame(columns | {"time": np.minimum(time, 3)})


def wald_ratio(data, time):
    arms = data.assign(alive=data["time"] > time).groupby("offer")[["alive", "w"]].mean()
    gain, uptake = arms.diff().iloc[1]
    return gain / uptake, uptake


@pytest.fixture(scope="module")
def trial():
    data = offered(2000, lambda time, group: 2 * time)
    return data, civ.CoxIV(FORMULA, data)


def test_the_compliers_come_first_and_everyone_is_an_extrapolation(trial):
    data, model = trial
    results = Results.of(model.fit_anchored())
    (quoted,) = quoted_differences(results)
    difference, uptake = wald_ratio(data, quoted.time)
    assert quoted.whom == "compliers" and quoted.estimate == pytest.approx(difference, abs=1e-3)
    *_, compliers, everyone, tipping = verdict(results)
    assert "direct effect" in tipping
    assert f"the {uptake:.0%} of people" in compliers
    assert f"{100 * quoted.estimate:+.1f} percentage points" in compliers
    assert "if everyone were treated" in everyone and "extrapolation" in everyone


def test_the_first_screen_has_the_conventional_analysis_by_arm(trial):
    data, model = trial
    cox = CoxPHFitter().fit(data, "time", "event", formula="offer").hazard_ratios_["offer"]
    (_, a), (_, b) = data.groupby("offer")
    p_value = logrank_test(a["time"], b["time"], a["event"], b["event"]).p_value
    text = glance(Results.of(model.fit_anchored()))["Intention to treat"]
    assert f"is {cox:.2f} (" in text and f"log-rank {p_text(p_value)}" in text
    assert "offer = 1, against offer = 0," in text


@pytest.mark.slow
def test_a_sound_anchored_posterior_leads_and_one_that_has_not_converged_does_not(trial):
    _, model = trial
    sound = model.sample(anchored=True, random_seed=1, progressbar=False)
    ratio = civ.trial_hazard_ratio(sound)["hazard_ratio"].iloc[0]
    first, _, scales, *_ = verdict(results := Results.of(sound))
    assert f"the trial hazard ratio is {ratio:.2f} (95% credible" in first
    assert "σ estimated at" in scales
    paragraph = methods(results)
    assert "quasi-posterior" in paragraph
    assert ("divergences" in paragraph) == (sound.sampler == "nuts")
    short = model.sample(20, anchored=True, random_seed=1, progressbar=False)
    first, *rest = verdict(Results.of(short))
    assert "confidence interval" in first and "it has not converged" in rest[-1]


def test_early_harm_and_late_benefit_are_both_quoted_and_no_ratio_is():
    data = offered(5000, lambda time, group: np.where(time < 1, time / 5, 0.2 + 5 * (time - 1)))
    results = Results.of(civ.CoxIV(FORMULA, data).fit_mle())
    early, *_, late = quoted = quoted_differences(results)
    assert early.upper < 0 < late.lower
    for row in quoted:
        assert row.estimate == pytest.approx(wald_ratio(data, row.time)[0], abs=1e-3)
    first, *rest = verdict(results)
    assert "changes with time" in first and not any(letter.isdigit() for letter in first)
    assert "agrees" not in " ".join(rest) and "everyone" not in " ".join(rest)
    assert [c.rank for c in concerns(results) if c.rank < Rank.MINOR] == [Rank.OVER_TIME]


def test_each_subgroup_has_the_ratio_that_its_own_fit_gives():
    data = offered(3000, lambda time, group: time * np.where(group, 2.5, 0.6))
    model = civ.CoxIV("Surv(time, event) ~ group * [w ~ offer]", data)
    results = Results.of(model.fit_mle())
    first, tests, *_ = verdict(results)
    assert "effects are equal gives p < 0.001" in tests
    for group, rows in data.groupby("group"):
        alone = civ.trial_hazard_ratio(civ.CoxIV(FORMULA, rows).fit_anchored())
        words = first.split(f") where group is {group}")[0].replace("(", "").split()
        stated = [float(words[k]) for k in (-4, -3, -1)]
        assert stated == pytest.approx(alone.filter(like="hazard_ratio").iloc[0].tolist(), rel=0.1)
    assert len(civ.plot_anchored(results.anchored, results.lead).axes) == 2


def test_with_delayed_entry_it_says_when_the_treatment_starts(trial):
    data = trial[0].assign(entry=np.linspace(0, 1, 2000)).eval("time = time + entry")
    model = civ.CoxIV("Surv(entry, time, event) ~ [w ~ offer]", data, treatment_starts="entry")
    assert "taken to start at entry" in verdict(Results.of(model.fit_anchored()))[-1]


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (np.linspace(0.001, 0.997, 400), [0.25, 0.5, 0.7]),
        (np.linspace(50.3, 81.9, 400), [60, 65, 75]),
        (np.repeat([13.0, 26.0, 39.0, 52.0], [120, 100, 100, 80]), [13, 26, 39]),
    ],
)
def test_times_are_round_unless_they_are_visits(trial, times, expected):
    data = trial[0].head(400).assign(time=times, event=1)
    people = specification_of(civ.CoxIV(FORMULA, data)).design.people
    found = round_times(people, QUARTILES)
    assert found == pytest.approx(expected, abs=0.1 * np.ptp(times))
    assert all(float(f"{time:.2g}") == time for time in found)
