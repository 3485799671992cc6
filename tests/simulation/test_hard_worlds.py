"""The hard worlds know their own truths, and a small validation in them meets its targets."""

import numpy as np
import pytest
from scipy import stats

from validation import hard_studies, hard_worlds
from validation.hard_worlds import WITH_EFFECT

pytestmark = pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")


def most(runs, rate):
    """The share that chance exceeds once in 20,000: twenty such bounds fail once in 1,000."""
    return stats.binom.isf(5e-5, runs, rate) / runs


def small_study(name, runs):
    table = hard_studies.study(name, runs, cores=1, progressbar=False)
    assert table["error"].eq("").all()
    return table


@pytest.mark.parametrize("name", ["Early harm, then benefit", "Threshold dose", "Three arms"])
def test_the_compliers_truth_is_the_wald_ratio_of_a_huge_study(name):
    world = WITH_EFFECT[name]
    data = world.draw(world.effect, 1_000_000, np.random.default_rng(2))
    dose = data["w"].cat.codes if world.levels else data["w"]
    failed = data["event"].eq(1) & data["time"].le(2)  # nobody is censored so early
    ratio = data["z"].cov(failed.astype(float)) / data["z"].cov(dose)
    assert hard_worlds.complier_risk_difference(name, 0, 2.0) == pytest.approx(ratio, abs=0.008)


def test_everyone_gains_less_than_the_compliers_by_the_refusers_share():
    name = "Refusers would gain nothing"
    treated, untreated = (hard_worlds.risk_in_everyone(name, 0, 2.0, dose) for dose in (1, 0))
    compliers = hard_worlds.complier_risk_difference(name, 0, 2.0)
    assert compliers < -0.04
    assert treated - untreated == pytest.approx(0.6 * compliers, abs=0.001)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Non-compliers drop out", "Rare carriers"])
def test_the_level_holds_with_no_effect(name):
    row = hard_studies.without_effect(small_study(name, 50))
    assert row["rejects_5"] <= most(50, 0.05)
    assert row["rejects_0.1"] <= most(50, 0.001)
    assert row["survival_misses"] <= most(50, 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Crossover", "Adjusted for a second exposure"])
def test_what_the_data_cannot_settle_is_warned_of(name):
    row = hard_studies.without_effect(small_study(name, 15))
    assert row["warned"] >= 1 - most(15, 0.05)


@pytest.mark.slow
def test_the_verdict_follows_an_effect_that_changes_sign():
    row = hard_studies.with_effect(small_study("Early harm, then benefit", 12))
    assert row["quoted_given"] == 1
    assert row["changes_with_time"] >= 1 - most(12, 0.1)
    assert row["quoted_wrong"] <= most(12, 0.15)  # three intervals are quoted


@pytest.mark.slow
def test_a_sound_study_is_quiet():
    row = hard_studies.when_sound(small_study("A small trial with losses", 40))
    assert row["warned"] <= most(40, 0.05)
