"""The trial hazard ratio, against Cox's model in large simulated trials."""

import gc
import weakref

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter
from statsmodels.duration.hazard_regression import PHReg
from trial_worlds import BREAK, World

import bayes_coxiv as civ
from bayes_coxiv.analysis.trial.draws import at_every_draw, trial_draws
from bayes_coxiv.analysis.trial.imagined import ImaginedTrial
from bayes_coxiv.model.parameters import Parameters
from bayes_coxiv.results.public import require_fit

WORLDS = {
    "small sigma": World(sigma=0.3),
    "large sigma": World(sigma=2.0, effect=-1.5),
    "dose": World(dose=True, effect=0.8, rate=0.1),
    "strata": World(strata=True, effect=1.5),
    "selected by entry": World(entry="before entry", sigma=1.5, effect=-1.5),
    "treated from entry": World(entry="entry", sigma=1.5, effect=-1.5),
    "periods": World(effect=1.5, late_effect=0.0, sigma=1.5),
    "interaction": World(interaction=0.9, sigma=1.5),
    "two causes": World(effect=-1.5, second_effect=0.0, rho=0.9, sigma=1.5),
    "illness": World(effect=-1.5, second_effect=0.5, illness=True, rho=0.9, sigma=1.5),
}


def studies_of(world, data):
    """Each cause's rows, as (entry, time, event) with the columns of its Cox model."""
    data = data.assign(event=data["status"] == 1)
    if world.illness:
        well = data.assign(time=data["onset"], event=data["event"] & (data["ill"] == 0))
        sick = data.assign(entry=data["onset"])[data["ill"] == 1]
        return [well.assign(event=data["ill"] == 1), well, sick]
    if world.second_effect is not None:
        return [data, data.assign(event=data["status"] == 2)]
    if world.late_effect is not None:
        late = data["time"] > BREAK
        early = data.assign(time=data["time"].clip(upper=BREAK), event=data["event"] & ~late)
        later = data[late].assign(late=data["w"], w=0.0, site=1)
        return [pd.concat([early.assign(late=0.0, site=0), later], ignore_index=True)]
    if world.interaction:
        return [data.assign(wx=data["w"] * data["x"])]
    return [data]


def cox_in_a_trial(world, n):
    """(estimates, SEs) of the treatment's terms, by lifelines."""
    found = []
    for rows in studies_of(world, world.draw(n, 2, trial=True)):
        terms = [name for name in ("w", "late", "wx") if name in rows]
        strata = ["site"] if world.strata or "late" in rows else []
        if rows["entry"].any():
            # lifelines takes minutes with so many entry times.
            entry, time = np.ceil(rows["entry"] * 50), np.ceil(rows["time"] * 50)
            kept = time > entry
            columns = rows.loc[kept, [*terms, "x"]]
            model = PHReg(time[kept], columns, rows["event"][kept], entry[kept] + 0.5, ties="efron")
            fit = model.fit()
            found.append([fit.params[: len(terms)], fit.bse[: len(terms)]])
            continue
        rows = rows.assign(time=np.ceil(rows["time"] * 100))[
            ["time", "event", *terms, "x", *strata]
        ]
        fit = CoxPHFitter().fit(rows, "time", "event", strata=strata or None, batch_mode=True)
        found.append([fit.params_[terms], fit.standard_errors_[terms]])
    return np.concatenate(found, axis=1)


def trial_at_the_truth(world):
    design = world.design(world.draw(6000, 1))
    where = Parameters(design.layout)
    theta = world.truth(design, where)
    return ImaginedTrial(design, where, theta), theta


@pytest.mark.slow
@pytest.mark.parametrize("name", WORLDS)
def test_it_is_what_cox_finds_in_a_large_trial(name):
    trial, theta = trial_at_the_truth(WORLDS[name])
    expected, se = cox_in_a_trial(WORLDS[name], 40_000)
    found = trial.log_hazard_ratios(theta[None])[0]
    assert np.all(np.abs(found - expected) < 3.5 * se)


@pytest.mark.parametrize("name", ["dose", "selected by entry", "periods", "interaction"])
def test_no_effect_is_no_effect(name):
    trial, theta = trial_at_the_truth(WORLDS[name])
    theta[trial.terms] = 0.0
    assert not trial.log_hazard_ratios(theta[None]).any()
    assert trial.coefficients(trial.expected(theta))[trial.terms] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("name", ["dose", "strata", "periods", "interaction"])
def test_with_no_frailty_it_is_the_conditional_ratio(name):
    trial, theta = trial_at_the_truth(WORLDS[name])
    theta[trial.parameters.sigmas] = np.log(0.001)
    conditional = trial.parameters.to_natural(theta)[trial.terms]
    assert trial.log_hazard_ratios(theta[None])[0] == pytest.approx(conditional, abs=1e-3)


@pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")
@pytest.mark.parametrize("baseline", ["piecewise", "breslow"])
def test_with_no_confounding_it_agrees_with_ordinary_cox(baseline):
    data = World(rho=0.0).draw(3000, 3)
    model = civ.CoxIV("Surv(time, status) ~ x + [w ~ z]", data, rho=0.0)
    found = civ.trial_hazard_ratio(model.fit_mle(baseline=baseline)).loc["hazard", "w"]
    cox = CoxPHFitter().fit(data[["time", "status", "w", "x"]], "time", "status")
    # The two estimators differ by about a third of an SE; the conditional ratio is three away.
    assert found["estimate"] == pytest.approx(cox.params_["w"], abs=cox.standard_errors_["w"])
    assert found["se"] == pytest.approx(cox.standard_errors_["w"], rel=0.06)


def test_an_anchored_interval_reaches_no_effect_at_the_same_level():
    world = World(effect=-0.15)
    fit = world.model(world.draw(2000, 4)).fit_anchored()
    assert 0.002 < fit.p_value < 0.5
    for level, excludes in ((1 - 1.05 * fit.p_value, True), (1 - 0.95 * fit.p_value, False)):
        assert (fit.summary(level)["upper"].iloc[0] < 0) == excludes
        assert (civ.trial_hazard_ratio(fit, level=level)["upper"].iloc[0] < 0) == excludes


def test_an_unbounded_anchored_interval_stays_unbounded():
    data = World().draw(400, 5)
    data["z"] = np.random.default_rng(0).permutation(data["z"])
    with pytest.warns(civ.FitWarning):
        fit = World().model(data).fit_anchored()
    own = fit.summary()[["lower", "upper"]].iloc[0]
    assert np.isinf(own).any()
    found = civ.trial_hazard_ratio(fit)[["lower", "upper"]].iloc[0]
    assert list(np.isinf(found)) == list(np.isinf(own))


@pytest.mark.parametrize("spread", [0.05, pytest.param(0.6, marks=pytest.mark.slow)])
def test_the_regression_stands_in_for_exact_solutions(spread):
    trial, theta = trial_at_the_truth(WORLDS["interaction"])
    draws = theta + spread * np.random.default_rng(6).normal(size=(520, len(theta)))
    exact = trial.log_hazard_ratios(draws[::5])
    error = at_every_draw(trial, draws)[::5] - exact
    assert np.all(np.sqrt(np.mean(error**2, axis=0)) < 0.1 * exact.std(axis=0))


def test_a_posterior_agrees_with_the_mle_and_is_not_kept_alive():
    world = World(interaction=0.5)
    model = world.model(world.draw(3000, 7))
    mle = civ.trial_hazard_ratio(model.fit_mle())
    posterior = model.sample(method="laplace", random_seed=1)
    found = civ.trial_hazard_ratio(posterior)
    assert list(found.index) == [("hazard", "w"), ("hazard", "w:x")]
    for column in ("estimate", "lower", "upper"):
        assert np.all(np.abs(found[column] - mle[column]) < 0.4 * mle["se"])
    assert trial_draws(require_fit(posterior)) is trial_draws(require_fit(posterior))
    watched = weakref.ref(require_fit(posterior))
    del posterior
    gc.collect()
    assert watched() is None


def test_it_needs_a_fit_with_its_rows():
    model = World().model(World().draw(2000, 8))
    with pytest.raises(civ.InputError, match="Expected a fit"):
        civ.trial_hazard_ratio(model)
    with pytest.raises(civ.InputError, match="saved without them"):
        civ.trial_hazard_ratio(require_fit(model.fit_mle()).without_rows())
