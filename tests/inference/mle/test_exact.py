"""The exact MLE: its search, its profile intervals and what must not change it."""

import numpy as np
import pytest
from design_simulators import EFFECT, PLAIN, RHO, continuous, plain
from scipy import optimize, stats

import bayes_coxiv as civ
from bayes_coxiv.likelihood.marginal import Likelihood

pytestmark = pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")
RHO_ROW = ("confounding", "rho")


def best_with_effect(model, fit, effect):
    """The highest log-likelihood at one effect, by L-BFGS-B from several values of ρ."""
    likelihood = Likelihood(model._spec.design)
    where, best = likelihood.parameters, -np.inf
    theta = where.from_natural(fit._inner.natural)
    theta[0] = effect * where.dose_scale
    bounds = [(None, None)] * len(theta)
    bounds[0], bounds[where.sigmas[0]] = (theta[0], theta[0]), (0, 0)
    bounds[where.rhos[0]] = np.arctanh([-0.98, 0.98])

    def loss(at):
        value, gradient, _ = likelihood.evaluate(at)
        return -value, -gradient

    for theta[where.rhos[0]] in (-1.5, 0.0, 1.5):
        best = max(best, -optimize.minimize(loss, theta, jac=True, bounds=bounds, tol=1e-11).fun)
    return best


@pytest.mark.parametrize("level", [0.8, 0.95, 0.99])
@pytest.mark.parametrize(("scenario", "seed"), [(1, 0), (1, 1), (2, 0), (4, 0), (4, 1)])
def test_profile_limits_are_where_refits_fall_by_the_chi_squared_quantile(scenario, seed, level):
    data, drop = civ.simulate(scenario, 300, seed), stats.chi2.ppf(level, 1) / 2
    model = civ.CoxIV(PLAIN, data)
    fit = model.fit_mle()
    table, expected = fit.summary(level), pytest.approx(drop, rel=0.01 if level == 0.95 else 0.06)
    for side in ("lower", "upper"):
        assert fit.log_likelihood - best_with_effect(model, fit, table[side].iloc[0]) == expected
        rho = table.loc[RHO_ROW, side]
        fall = fit.log_likelihood - civ.CoxIV(PLAIN, data, rho=rho).fit_mle().log_likelihood
        assert fall < drop if abs(rho) > 0.9799 else fall == expected


@pytest.mark.parametrize("baseline", ["piecewise", "breslow"])
@pytest.mark.parametrize("mean", [6, 200])
def test_profile_of_an_effect_far_from_its_modifier(mean, baseline):
    # With a year of birth, the effect at year 0 is nearly linear in the parameters.
    data = plain(1000, 0).data
    model = civ.CoxIV("Surv(time, event) ~ [w ~ z] * x", data.assign(x=data["x"] + mean))
    profile, wald = (
        model.fit_mle(baseline=baseline, interval=kind).summary().iloc[0]
        for kind in ("profile", "wald")
    )
    limits = ["lower", "upper"]
    np.testing.assert_allclose(profile[limits], wald[limits], atol=0.05 * wald["se"])


@pytest.mark.parametrize("seed", range(6))
def test_no_fixed_rho_beats_the_search(seed):
    noise = np.random.default_rng(seed + 100).normal(size=400)
    data = (continuous if seed % 2 else plain)(400, seed).data.assign(z=noise)
    fit = civ.CoxIV(PLAIN, data).fit_mle(interval="wald")
    heights = [
        civ.CoxIV(PLAIN, data, rho=rho).fit_mle(interval="wald").log_likelihood
        for rho in np.linspace(-0.98, 0.98, 9)
    ]
    assert fit.log_likelihood > max(heights) - 1e-3
    at_boundary = abs(fit.summary().loc[RHO_ROW, "estimate"]) > 0.9799
    assert at_boundary == any("at the boundary" in warning for warning in fit.warnings)


def test_too_small_a_sigma_drives_rho_to_the_boundary():
    with pytest.warns(civ.FitWarning, match="rho is at the boundary"):
        fit = plain(4000, 0).model(sigma=0.1).fit_mle()
    assert fit.summary().loc[RHO_ROW, "estimate"] == pytest.approx(0.98)
    assert fit.summary().loc[RHO_ROW, "se"] > 0
    assert "0.98 (boundary)" in str(fit)


def test_free_sigma_recovers_the_truth_and_tops_fixed_ones():
    study = plain(10_000, 0)
    fit = study.model(sigma="HalfNormal(1)").fit_mle(interval="wald")
    table = fit.summary().loc[[("hazard", "w"), RHO_ROW, ("confounding", "sigma")]]
    assert np.all(np.abs(table["estimate"] - [EFFECT, RHO, 1]) < 3.5 * table["se"])
    sigma, se = table.iloc[2][["estimate", "se"]]
    falls = [
        fit.log_likelihood - study.model(sigma=sigma + step).fit_mle(interval="wald").log_likelihood
        for step in (-se, 0, se)
    ]
    np.testing.assert_allclose(falls, [0.5, 0, 0.5], atol=0.08)


@pytest.mark.parametrize("baseline", ["piecewise", "breslow"])
@pytest.mark.parametrize("simulator", [plain, continuous])
def test_order_units_and_recoding_do_not_change_the_effect(simulator, baseline):
    study = simulator(500, 0)
    data = study.data

    def effect(changed):
        fit = study._replace(data=changed).model().fit_mle(baseline=baseline)
        return fit.summary().iloc[0, :4].to_numpy()

    expected = effect(data)
    for changed in (
        data.sample(frac=1, random_state=0),
        data.assign(time=data["time"] * 3e7),
        data.assign(time=data["time"] / 1e6),
        data.assign(x=data["x"] * 1e6 + 1e9, z=data["z"] / 1e6),
        data.assign(z=1 - data["z"]),
    ):
        np.testing.assert_allclose(effect(changed), expected, atol=1e-5)
    estimate, se, lower, upper = expected
    found = effect(data.assign(w=1 - data["w"]))
    np.testing.assert_allclose(found, [-estimate, se, -upper, -lower], atol=1e-3)
    if simulator is continuous:
        np.testing.assert_allclose(effect(data.assign(w=data["w"] * 1e4 + 7)) * 1e4, expected, 1e-5)


def test_breslow_sees_only_the_order_of_the_times(data, model):
    warped = civ.CoxIV(PLAIN, data.assign(time=data["time"] ** 5)).fit_mle(baseline="breslow")
    np.testing.assert_allclose(warped.summary(), model.fit_mle(baseline="breslow").summary(), 1e-6)


def test_an_infinite_effect_has_an_infinite_limit():
    data = plain(100, 0).data
    data = data.assign(event=1, time=np.argsort(np.argsort(-data["w"] + data["z"] / 100)) + 1)
    with pytest.warns(civ.FitWarning, match="infinite or unidentified"):
        fit = civ.CoxIV("Surv(time, event) ~ [w ~ x]", data, rho=0.0).fit_mle(baseline="breslow")
    assert fit.summary()["upper"].iloc[0] == np.inf


@pytest.mark.parametrize("options", [{"baseline": "Breslow"}, {"interval": 0.95}], ids=str)
def test_bad_options_are_refused(model, options):
    with pytest.raises(civ.InputError, match=next(iter(options))):
        model.fit_mle(**options)
