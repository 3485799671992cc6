"""A side effect that a shared frailty explains is withheld, and a true effect is kept."""

from dataclasses import replace

import pytest
from trial_worlds import World

from bayes_coxiv.analysis.trial.shared_frailty import shared_frailty_table, survives_shared_frailty
from bayes_coxiv.results.public import require_fit

pytestmark = pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")
SHARED = World(effect=-1.8, second_effect=0.0, shared=True, sigma=1.2, rho=0.3, rate=0.4)


def anchored(world, n):
    return require_fit(world.model(world.draw(n, 1)).fit_anchored())


@pytest.mark.slow
@pytest.mark.parametrize("illness", [False, True])
def test_a_false_side_effect_is_withheld(illness):
    fit = anchored(replace(SHARED, illness=illness), 10_000)
    assert shared_frailty_table(fit)["lower"].iloc[1] > 0
    main, *others = survives_shared_frailty(fit).values()
    assert main
    assert not any(others)


@pytest.mark.slow
def test_what_is_induced_is_what_a_trial_with_that_frailty_shows():
    row = shared_frailty_table(anchored(replace(SHARED, sigma=1.5), 10_000)).iloc[1]
    assert row["induced"] > 4 * row["se"]
    assert row["induced"] == pytest.approx(row["estimate"], abs=3 * row["se"])


@pytest.mark.parametrize("second_effect", [-1.2, 1.5])
def test_a_true_side_effect_is_kept(second_effect):
    fit = anchored(replace(SHARED, second_effect=second_effect), 3000)
    assert survives_shared_frailty(fit) == {"1": True, "2": True}
