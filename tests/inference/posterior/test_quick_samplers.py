"""The rotation sampler, the shortcut for very large studies, and the weights of two modes."""

from itertools import groupby

import numpy as np
import pytest
from arviz_stats.base import array_stats
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal, special, stats

import bayes_coxiv as civ
from bayes_coxiv.inference.posterior.log_posterior import LogPosterior
from bayes_coxiv.inference.posterior.mixing import mixing_statistics
from bayes_coxiv.inference.posterior.mode import explore, posterior_problem
from bayes_coxiv.inference.posterior.samplers.tails import stretch_along
from bayes_coxiv.inference.priors.joint import JointPrior

FORMULA = "Surv(time, event) ~ x + [w ~ z]"


@settings(max_examples=30)
@given(st.integers(2, 4), st.integers(20, 301), st.floats(-0.7, 0.95), st.integers(0, 999))
def test_r_hat_and_ess_are_arvizs(chains, length, memory, seed):
    noise = np.random.default_rng(seed).normal(size=(chains, length, 2))
    draws = signal.lfilter([1], [1, -memory], noise, axis=1)
    draws[..., 1] = np.round(draws[..., 1] + np.arange(chains)[:, None] / 4, 1)  # ties, and apart
    axes = {"chain_axis": 0, "draw_axis": 1}
    expected = [
        array_stats.rhat(draws, **axes),
        array_stats.ess(draws, method="bulk", **axes),
        array_stats.ess(draws, method="tail", prob=(0.05, 0.95), **axes),
        array_stats.mcse(draws, method="mean", **axes),
    ]
    np.testing.assert_allclose(mixing_statistics(draws), expected, rtol=1e-6)


@pytest.fixture(scope="module")
def cohort():
    from design_simulators import plain

    return civ.CoxIV(FORMULA, plain(4000, 1).data, intervals=4)


def test_rotation_gives_nutss_posterior(cohort):
    quick = cohort.sample(2000, random_seed=1)
    nuts = cohort.sample(500, method="nuts", random_seed=1)
    assert (quick.sampler, nuts.sampler) == ("metropolis", "nuts")
    assert "(Metropolis)" in str(quick) and "divergence" not in str(quick)
    assert "(NUTS)" in str(nuts) and "divergences" in str(nuts)
    ours, theirs = (fit.summary().query("se > 0") for fit in (quick, nuts))
    for column, tolerance in (("estimate", 0.12), ("se", 0.12), ("lower", 0.35), ("upper", 0.35)):
        assert ((ours[column] - theirs[column]).abs() / theirs["se"]).max() < tolerance, column
    assert quick.converged and quick.method == "nuts"
    stayed = np.diff(quick.idata["posterior"]["rho"].values) == 0
    longest = 1 + max(len(list(run)) for own in stayed for still, run in groupby(own) if still)
    accepted = quick.idata["sample_stats"]["accepted"].values
    assert np.array_equal(stayed, ~accepted[:, 1:])
    assert f"{accepted.mean():.0%} accepted; longest run {longest}" in str(quick)
    assert "do not apply" in quick.idata["sample_stats"].attrs["note"]
    for group in ("posterior", "sample_stats"):
        kinds = ({n: (v.dims, v.dtype) for n, v in f.idata[group].items()} for f in (quick, nuts))
        assert next(kinds).items() >= next(kinds).items()


@pytest.mark.parametrize(
    "law", [stats.norm(0.2, 0.8), stats.gumbel_r(0, 0.7), stats.logistic(0, 0.5)]
)
def test_a_stretch_gives_a_laws_quantiles_and_keeps_its_mass(law):
    direction, across = np.array([0.6, 0.8]), np.array([-0.8, 0.6])

    def height(u):
        return law.logpdf(u @ direction) + stats.norm.logpdf(u @ across), np.zeros(2)

    stretch, steps = stretch_along(height, direction), np.linspace(-3, 3, 7)
    moved = stretch.apply(steps[:, None] * direction + across)
    np.testing.assert_allclose(moved @ direction, law.ppf(special.ndtr(steps)), atol=0.06)
    np.testing.assert_allclose(moved @ across, 1)
    before = stretch.pull_back(height)
    mass = sum(np.exp(before(s * direction)[0]) for s in np.arange(-7.975, 8, 0.05)) * 0.05
    assert mass == pytest.approx(stats.norm.pdf(0), rel=1e-3)


def test_tails_that_do_not_fall_away_get_no_stretch():
    assert stretch_along(lambda u: (stats.cauchy.logpdf(u[0]), u), np.ones(1)) is None


def test_its_draws_do_not_depend_on_the_cores(cohort):
    with pytest.warns(civ.FitWarning):
        one, two = (cohort.sample(40, cores=cores, random_seed=3) for cores in (1, 2))
    assert "Metropolis" in str(one)
    np.testing.assert_array_equal(one.idata["posterior"]["beta"], two.idata["posterior"]["beta"])


@pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")
def test_a_posterior_that_is_far_from_normal_falls_back_to_nuts():
    model = civ.CoxIV(FORMULA, civ.simulate(4, 1100, 1), sigma="HalfNormal(1)", intervals=3)
    assert "(NUTS)" in str(model.sample(30, tune=50, chains=2, random_seed=1))


@pytest.mark.slow
def test_the_shortcut_gives_the_whole_likelihoods_posterior():
    from design_simulators import plain

    model = civ.CoxIV(FORMULA, plain(300_000, 1).data, intervals=5)
    log_posterior = LogPosterior(prepared := explore(JointPrior(model._spec), lambda: None))
    assert log_posterior.subsampled
    x = np.random.default_rng(5).normal(size=(30, prepared.prior.size))
    y, log_prior = prepared.constrain(x)
    exact = log_prior + prepared.likelihood.values(prepared.prior.to_theta(y))
    assert np.std(log_posterior.values(x) - exact) < 0.05
    posterior, mle = (
        fit.summary().query("se > 0") for fit in (model.sample(random_seed=1), model.fit_mle())
    )
    assert ((posterior["estimate"] - mle["estimate"]).abs() / mle["se"]).max() < 0.15
    np.testing.assert_allclose(posterior["se"], mle["se"], rtol=0.08)


@pytest.mark.slow
def test_the_vitamin_d_modes_have_the_weights_that_integration_over_rho_gives(vitd):
    model = civ.CoxIV("Surv(time, death) ~ age + [vitd ~ filaggrin]", vitd)
    prepared = explore(JointPrior(model._spec))
    problem = posterior_problem(prepared.prior, prepared.likelihood, lambda: None)
    rho, grid, masses = problem.rhos[0], np.linspace(4.9, -4.9, 50), []
    others, z = np.arange(prepared.prior.size) != rho, prepared.modes[0].copy()
    for z[rho] in grid:  # at each ρ, Laplace's integral over all else
        for _ in range(6):
            value, gradient, information = problem.evaluate(z, problem.free)
            curvature = information.core[others][:, others]
            z[others] += np.linalg.solve(curvature, gradient[others])
        masses.append(value - np.linalg.slogdet(curvature)[1] / 2)
    with pytest.warns(civ.FitWarning) as said:
        drawn = model.sample(500, random_seed=1).idata["posterior"]["rho"].values
    assert any("That mode holds" in str(warning.message) for warning in said)
    expected = special.softmax(masses)[grid < 0].sum()
    assert (drawn < 0).mean() == pytest.approx(expected, abs=0.02)
    assert 0.02 < expected < 0.1
