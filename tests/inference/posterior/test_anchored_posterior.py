"""The anchored posterior: its tilt, its samplers, and what it says of itself."""

import numpy as np
import pandas as pd
import pytest
from design_simulators import DESIGNS
from scipy.interpolate import CubicSpline
from scipy.stats import norm

import bayes_coxiv as civ
from bayes_coxiv.inference.posterior.anchoring.nodes import ExactTilt
from bayes_coxiv.inference.priors.tilt import Tilt
from bayes_coxiv.likelihood.marginal import Likelihood
from validation import anchored_posterior
from validation.measures import covers
from validation.worlds import WORLDS, with_sigma

PLAIN = "Surv(time, event) ~ x + [w ~ z]"
LIMITS = ["estimate", "lower", "upper"]
quietly = pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")


def sampled(model, draws=500, **options):
    return model.sample(draws, anchored=True, random_seed=1, progressbar=False, **options)


def gaps(one, other, rows=slice(1)):
    """Between two fits' estimates and limits, in the second's standard errors."""
    one, other = one.summary().iloc[rows], other.summary().iloc[rows]
    return (one[LIMITS] - other[LIMITS]).abs().div(other["se"], axis=0).to_numpy()


@pytest.fixture(scope="module")
def cohort():
    return with_sigma(1.0).draw(-0.7, 2000, np.random.default_rng(1))


@pytest.fixture(scope="module")
def anchored(cohort):
    return sampled(civ.CoxIV(PLAIN, cohort, intervals=5), 1000)


def test_it_is_a_full_posterior_that_says_what_it_is(anchored, tmp_path):
    assert anchored.converged and anchored.sampler == "metropolis"
    assert anchored.summary()["r_hat"].max() < 1.01
    assert anchored.options["sigma"] == "LogNormal(mu=0, sigma=0.5)"
    assert {"beta", "rho", "sigma"} <= set(anchored.idata["posterior"])
    printed = " ".join(str(anchored).split())
    assert printed.startswith("Anchored posterior") and "of its precision is the prior's" in printed
    assert civ.effects(anchored, [1]).loc["survival_difference", "lower"].item() > 0
    checks = civ.diagnose(anchored)
    assert checks.loc[["instrument_agrees", "instrument_supports", "effect_over_time"], "ok"].all()
    anchored.save(tmp_path / "fit.nc")
    loaded = civ.load(tmp_path / "fit.nc")
    assert repr(loaded) == repr(anchored)
    pd.testing.assert_frame_equal(*(civ.power_scaling(f).summary() for f in (loaded, anchored)))


def test_the_spline_is_the_exact_tilt_wherever_the_draws_are(anchored):
    fit = anchored._inner
    exact = ExactTilt(fit.spec, Likelihood(fit.spec.design), lambda: None)
    tilt, node = Tilt(**fit.findings["tilt"]), exact.first_node()
    for theta in fit.theta[np.argsort(-fit.theta[:, 0])[[4, 100, 1000, 3000, -100, -5]]]:
        node = exact.at(theta[:1], node)
        assert tilt.value(theta) == pytest.approx(node.tilt - node.volume, abs=0.05)


def test_ignoring_the_spread_of_sigma_moves_the_effects_limits_little(anchored):
    """The tilt aims at a margin that has ρ and σ at their best. The draws have their spread too."""
    fit = anchored._inner
    exact = ExactTilt(fit.spec, Likelihood(fit.spec.design), lambda: None)
    draws, nodes = fit.theta[:, 0], [exact.first_node()]
    effects = draws.mean() + draws.std() * np.linspace(4.5, -5.5, 9)
    for effect in effects:
        nodes.append(exact.at(np.array([effect]), nodes[-1]))
    margin = CubicSpline(effects[::-1], [node.margin for node in nodes[:0:-1]])
    fine = np.linspace(effects[-1], effects[0], 1000)
    below = np.cumsum(np.exp(margin(fine)))
    shares = [0.025, 0.5, 0.975]
    gaps = (np.interp(shares, below / below[-1], fine) - np.quantile(draws, shares)) / draws.std()
    assert np.abs(gaps).max() < 0.35


@quietly
def test_with_sigma_fixed_and_a_strong_instrument_it_has_the_anchored_interval(cohort):
    model = civ.CoxIV(PLAIN, cohort, sigma=1.0, intervals=5)
    posterior = sampled(model, 1000)
    assert posterior.options["sigma"] == 1.0
    assert gaps(posterior, model.fit_anchored()).max() < 0.35


@quietly
def test_metropolis_nuts_and_laplace_agree(cohort, anchored):
    model = civ.CoxIV(PLAIN, cohort, intervals=5)
    for method, draws in (("nuts", 250), ("laplace", 2000)):
        other = sampled(model, draws, method=method)
        assert other.sampler == method
        apart = gaps(other, anchored, slice(None))
        assert apart[:, 0].max() < 0.25 and apart.max() < 0.7


@quietly
def test_a_wrong_model_overrules_the_ordinary_posterior_and_not_the_anchored_one():
    world = WORLDS["Mild confounder"]
    model = world.model(world.draw(0, 20_000, np.random.default_rng(2)))
    ordinary = model.sample(100, random_seed=1, progressbar=False)
    assert "sample(anchored=True)" in ordinary.warnings[0]
    wrong, right = (fit.summary().iloc[0] for fit in (ordinary, sampled(model, 100)))
    assert abs(wrong["estimate"]) > 4 * wrong["se"]
    assert abs(right["estimate"]) < 3 * right["se"]


@quietly
def test_with_rho_at_zero_and_no_hold_from_the_instrument_the_prior_decides_and_it_says_so():
    world = WORLDS["Weak instrument"]
    data = world.draw(0, 1500, np.random.default_rng(1))
    posterior = sampled(civ.CoxIV(PLAIN, data, rho=0.0, intervals=4), 200)
    assert posterior._inner.findings["prior_share"] > 0.9
    assert "rho being fixed at 0" in posterior.warnings[0]
    cox = civ.compare(posterior, scale="trial").loc[("hazard", "w")]["estimate"]
    assert cox.iloc[0] == pytest.approx(cox["ordinary Cox"], abs=0.06)


@quietly
def test_a_prior_on_the_effect_combines_with_the_instrument_as_two_normals_do(cohort):
    alone = civ.CoxIV(PLAIN, cohort, sigma=1.0, intervals=5)
    mean, se = sampled(alone).summary().iloc[0][["estimate", "se"]]
    priors = {("hazard", "w"): f"Normal({mean + 4 * se}, {se})"}
    posterior = sampled(civ.CoxIV(PLAIN, cohort, sigma=1.0, intervals=5, priors=priors))
    found = posterior.summary().iloc[0]
    assert found["estimate"] == pytest.approx(mean + 2 * se, abs=0.3 * se)
    assert found["se"] == pytest.approx(se / np.sqrt(2), rel=0.2)
    assert posterior._inner.findings["prior_share"] == pytest.approx(0.5, abs=0.15)


@quietly
def test_clusters_widen_the_effect_once(cohort):
    """Four copies of each person, as a cluster, hold no more than the people themselves."""
    few = cohort.head(1200).assign(person=range(1200))
    once = sampled(civ.CoxIV(PLAIN, few, sigma=1.0, intervals=4))
    copies = sampled(
        civ.CoxIV(PLAIN, pd.concat([few] * 4), sigma=1.0, intervals=4, cluster="person")
    )
    ratios = (copies.summary()["se"] / once.summary()["se"]).dropna()
    assert ratios.between(0.8, 1.25).all()
    assert gaps(copies, once).max() < 0.5


def test_loo_and_options_that_do_not_apply_are_refused_by_name(anchored, model, data):
    with pytest.raises(civ.InputError, match=r"anchored posterior.*LOO"):
        anchored.with_log_likelihood()
    with pytest.raises(civ.InputError, match=r"anchored posterior.*LOO"):
        model.sample(anchored=True, log_likelihood=True)
    with pytest.raises(civ.InputError, match=r"anchored posterior.*LOO"):
        civ.to_arviz(anchored, ["log_likelihood"])
    with pytest.raises(civ.InputError, match="anchored=True"):
        model.sample(overall=True)
    with pytest.raises(civ.InputError, match="needs an instrument"):
        civ.CoxIV("Surv(time, event) ~ x + [w ~ 1]", data, rho=0.3).sample(anchored=True)


@quietly
def test_sensitivity_stays_anchored_and_marks_a_prior_that_the_instrument_rejects(cohort, anchored):
    priors = ["Beta(2, 2)", "Beta(4, 3)", "Normal(-0.6, 0.05)"]
    with pytest.warns(civ.FitWarning, match=r"With Normal\(-0.6, 0.05\): The instrument contra"):
        found = civ.rho_sensitivity(anchored, priors, draws=200, random_seed=1)
    table = found.summary()
    assert found.anchored and "contradicted" in str(found)
    assert table["method"].tolist() == ["reweighted", "reweighted", "refitted"]
    assert (table["warnings"] != "").tolist() == [False, False, True]
    labels = [text.get_text() for text in civ.plot_rho_sensitivity(found).axes[0].get_yticklabels()]
    assert ["contradicted" in label for label in labels] == [False, False, True]
    afresh = sampled(civ.CoxIV(PLAIN, cohort, intervals=5, rho=priors[1]), 1000).summary().iloc[0]
    row = table.iloc[1]
    for limit in ("lower", "upper"):
        assert abs(row[limit] - afresh[limit]) < 5 * row[f"mcse_{limit}"]
    point = civ.CoxIV(PLAIN, cohort, intervals=5).fit_anchored()
    assert civ.rho_sensitivity(point, priors[:1], draws=50, random_seed=1).anchored


def test_a_rows_monte_carlo_error_is_its_spread_over_repeated_draws():
    from bayes_coxiv.analysis.sensitivity.prior_rows import PriorRow

    rng, found, errors = np.random.default_rng(1), [], []
    for _ in range(200):
        draws = rng.normal(size=2000)
        weight = norm.pdf(draws, 0.5, 0.9) / norm.pdf(draws)
        row = PriorRow("", None, effect=draws, weight=weight / weight.sum())
        summary = row.describe(draws, 0.025)
        found.append([summary.mean, summary.lower, summary.upper])
        errors.append(row.monte_carlo_errors(0.025))
    np.testing.assert_allclose(np.mean(errors, axis=0), np.std(found, axis=0), rtol=0.25)


@pytest.mark.slow
@quietly
@pytest.mark.parametrize("design", DESIGNS)
def test_every_design_is_near_its_anchored_fit(design):
    model = DESIGNS[design](2500, 1).model(sigma=1.0)
    posterior, point = sampled(model, 250), model.fit_anchored(overall=False)
    assert not posterior._inner.saying("rough_anchor")
    assert gaps(posterior, point, point._inner.ridges)[:, 0].max() < 0.8


@pytest.mark.slow
@quietly
def test_each_cause_is_near_its_anchored_fit(cohort):
    data = cohort.assign(status=cohort["event"] * (1 + cohort.index % 2))
    model = civ.CoxIV("Competing(time, status, censored=0) ~ x + [w ~ z]", data, intervals=3)
    posterior = sampled(model, 250)
    ours, theirs = (civ.trial_hazard_ratio(fit) for fit in (posterior, model.fit_anchored()))
    assert not posterior._inner.saying("rough_anchor")
    assert ((ours["estimate"] - theirs["estimate"]).abs() < 0.6 * theirs["se"]).all()
    np.testing.assert_allclose(ours["se"], theirs["se"], rtol=0.25)


@pytest.mark.slow
@quietly
def test_pymc_samples_the_same_posterior(cohort):
    import pymc as pm

    model = civ.CoxIV(PLAIN, cohort.head(1100), intervals=3)
    ours = sampled(model, 2000).idata["posterior"]
    with model.to_pymc(anchored=True):
        options = {"chains": 2, "cores": 1, "target_accept": 0.9, "progressbar": False}
        theirs = pm.sample(500, tune=400, random_seed=1, **options)["posterior"]
    for name in ("beta", "rho", "sigma"):
        one, other = (draws[name].stack(all=("chain", "draw")) for draws in (ours, theirs))
        spread = one.std("all")
        assert (abs(one.mean("all") - other.mean("all")) < 0.3 * spread).all()
        assert (abs(other.std("all") / spread - 1) < 0.25).all()


@pytest.mark.slow
def test_a_small_version_of_the_validation_study():
    """At the true rates, each bound would fail about once in a thousand seeds."""
    options = {"cores": 1, "progressbar": False}
    null = pd.concat(
        anchored_posterior.null_study(name, 10, **options)
        for name in ("Mild confounder", "Strong confounder", "50 prescribers")
    )
    assert (null["error"] == "").all() and (~covers(null, 0)).sum() <= 7
    name = "True sigma 2"
    table, truth = (
        anchored_posterior.effect_study(name, 15, **options),
        anchored_posterior.trial_truth(name),
    )
    assert covers(table, truth, "posterior_").sum() >= 11
    assert covers(table, truth, "fit_").sum() >= 11


@pytest.mark.slow
@quietly
def test_many_weak_variants_do_not_pull_it_to_the_confounded_answer():
    """Were the volume of their 100 coefficients left in, it would have half the instrument's SE."""
    world = WORLDS["100 weak variants"]
    model = world.model(world.draw(0, world.n, np.random.default_rng(1)))
    posterior = sampled(model, 400, chains=1, tune=100)
    assert posterior._inner.findings["prior_share"] < 0.45
    assert gaps(posterior, model.fit_anchored())[0, 0] < 0.8
