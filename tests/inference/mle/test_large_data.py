"""Large data take short cuts, a subsample and threads, that must not change the answer."""

import threading

import numpy as np
import pandas as pd
import pytest
from design_simulators import PLAIN, continuous, delayed_entry, plain, strata

import bayes_coxiv as civ
from bayes_coxiv._threads import limit_cores
from bayes_coxiv.inference.mle.problem import likelihood_problem, starting_point
from bayes_coxiv.inference.mle.search import find_modes, subsample
from bayes_coxiv.likelihood.marginal import Likelihood

pytestmark = pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")
ROWS = 25_000


def assert_same_as_the_full_search(model, baseline="piecewise"):
    spec, fit = model._spec, model.fit_mle(baseline=baseline)
    likelihood = Likelihood(spec.design, baseline)
    assert subsample(likelihood) is not None
    best = find_modes(likelihood_problem(likelihood, spec), starting_point(likelihood, spec))[0][0]
    effect = fit.summary().iloc[0]
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(best.value, abs=0.01)
    expected = likelihood.parameters.to_natural(best.theta)[0]
    assert effect["estimate"] == pytest.approx(expected, abs=0.02 * effect["se"])
    se = best.step.covariance[0, 0] ** 0.5 / likelihood.parameters.dose_scale
    assert effect["se"] == pytest.approx(se, rel=0.02)


@pytest.mark.parametrize("baseline", ["piecewise", "breslow"])
def test_subsample_with_rare_strata_and_categories(baseline):
    data, row = strata(ROWS, 0).data, np.arange(ROWS)
    data = data.assign(
        site=data["site"].mask(row < 4, "tiny"),
        group=np.select([row % 5000 == 10, row % 4000 == 11, row % 2 == 0], list("abc"), "d"),
        variant=row % 3000 == 12,
    )
    formula = "Surv(time, event) ~ x + group + strata(site) + [w ~ z + variant]"
    assert_same_as_the_full_search(civ.CoxIV(formula, data), baseline)


def test_subsample_with_delayed_entry():
    assert_same_as_the_full_search(delayed_entry(ROWS, 0).model(), "breslow")


@pytest.mark.parametrize("seed", range(3))
def test_subsample_hides_no_mode_when_the_instrument_is_useless(seed):
    noise = np.random.default_rng(seed + 100).normal(size=ROWS)
    assert_same_as_the_full_search(civ.CoxIV(PLAIN, continuous(ROWS, seed).data.assign(z=noise)))


@pytest.mark.parametrize("baseline", ["piecewise", "breslow"])
def test_threads_change_no_digit(baseline, monkeypatch):
    model, threads, sweep = plain(ROWS, 0).model(), set(), Likelihood.prepare_sweep
    monkeypatch.setattr("loky.cpu_count", lambda: 3)  # whatever this machine has
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)

    def watched(*arguments, **options):
        threads.add(threading.current_thread().name)
        return sweep(*arguments, **options)

    monkeypatch.setattr(Likelihood, "prepare_sweep", watched)

    def fits():
        exact, em = model.fit_mle(baseline=baseline), model.fit_em(baseline=baseline, random_seed=0)
        return pd.concat([exact.summary(), em.summary()])

    with limit_cores(1):
        alone = fits()
    assert len(threads) == 1
    pd.testing.assert_frame_equal(fits(), alone, check_exact=True)
    assert len(threads) > 2


def test_the_checks_made_meanwhile_are_those_made_after_and_a_refusal_is_not_lost(monkeypatch):
    monkeypatch.setattr("bayes_coxiv.instrument.evidence._WORTH_A_THREAD", 0)
    data = plain(600, 0).data
    with limit_cores(1):
        after = civ.CoxIV(PLAIN, data).fit_anchored()
    threads = threading.active_count()
    assert civ.CoxIV(PLAIN, data).fit_anchored().p_value == after.p_value
    data["square"] = data["x"] ** 2
    with pytest.raises(ValueError, match="do not vary among people of the same covariates"):
        civ.CoxIV("Surv(time, event) ~ x + [w ~ square]", data).fit_anchored()
    assert threading.active_count() <= threads
