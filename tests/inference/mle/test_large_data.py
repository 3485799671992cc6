"""Large data take short cuts, a subsample and threads, that must not change the answer."""

import threading

import numpy as np
import pandas as pd
import pytest
from design_simulators import PLAIN, continuous, delayed_entry, plain, strata
from exact_anchoring import exact_statistics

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


@pytest.mark.parametrize(
    ("rows", "stretch", "baseline"),
    [(90_000, 0.0, "piecewise"), (ROWS, -0.4, "piecewise"), (ROWS, 1.5, "breslow")],
)
def test_an_anchored_path_from_a_guess_has_the_limits_of_exact_fits(rows, stretch, baseline):
    data = plain(rows, 0).data
    model = civ.CoxIV(PLAIN, data.assign(time=data["time"] * np.exp(stretch * data["w"])))
    fit = model.fit_anchored(baseline=baseline)
    effects, _, _ = fit._inner.profiles[0].T
    assert np.all(effects * fit.summary()["estimate"].iloc[0] >= 0)  # it never crossed no effect
    statistics = exact_statistics(model, fit, 0.999, baseline)
    assert statistics == pytest.approx([-3.2905, 0.0, 3.2905], abs=0.01)


def test_the_hazard_reads_the_treatment_equations_covariates_only_where_they_are_its_own():
    data = plain(300, 0).data.assign(other=np.sin(np.arange(300)))
    for inside, shared in (("z", True), ("z - x", False), ("0 + z", False)):
        design = civ.CoxIV(f"Surv(time, event) ~ x + other + [w ~ {inside}]", data)._spec.design
        likelihood = Likelihood(design)
        columns = likelihood.rows.covariate_terms[0].columns
        expected = design.layout.covariates.standardise(design.people.covariates)
        np.testing.assert_array_equal(columns, expected[:, likelihood.source])
        assert np.shares_memory(columns, likelihood.rows.index_term.columns) == shared
