"""`(1 | site)`, and the other hierarchy: a baseline whose smoothness is learnt."""

import numpy as np
import pandas as pd
import pytest
from general_studies import study
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bayes_coxiv as civ
from bayes_coxiv.design.added import with_offset_columns
from bayes_coxiv.inference.posterior.callback import CompiledDensity
from bayes_coxiv.inference.posterior.density import Frame
from bayes_coxiv.inference.posterior.mode import first_guess, posterior_problem
from bayes_coxiv.inference.posterior.unbounded import UnboundedPrior
from bayes_coxiv.inference.priors.joint import JointPrior
from bayes_coxiv.likelihood.marginal import Likelihood
from validation import site_effects
from validation.worlds import World

pytestmark = pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")
FORMULA = site_effects.FORMULA
PLAIN = "Surv(time, event) ~ x + [w ~ z]"
LEARNT = {("baseline", "change_sd"): "HalfNormal(0.5)"}
QUICK = {"chains": 2, "tune": 150, "random_seed": 1, "progressbar": False}


def draw(n, sites, seed=0, **kind):
    world = World(lambda n, rng: site_effects.at_sites(n, rng, sites=sites, **kind))
    return world.draw(site_effects.EFFECT, n, np.random.default_rng(seed))


@pytest.fixture(scope="module")
def sites():
    return draw(600, 12)


@pytest.fixture(scope="module")
def by_site(sites):
    return civ.CoxIV(FORMULA, sites, intervals=3).sample(300, **QUICK)


def with_wards(*case):
    """A study of any design, with four wards as sites; and the same with them as dummies."""
    own = study(*case, n=120)
    person = own.data["who"] if "who" in own.data else own.data.index.to_series()
    data = own.data.assign(ward=person.to_numpy() % 4)
    options = own.options | {"intervals": 2}
    terms = ("(1 | ward)", "C(ward)")
    return [civ.CoxIV(f"{own.formula} + {term}", data, **options)._spec for term in terms]


CASES = [
    ("Surv", "probit", "entry", "strata", "weights"),
    ("Surv", "continuous", "gaps", "breaks"),
    ("Competing", "continuous", "entry", "spells", "modifier"),
    ("IllnessDeath", "ordinal"),
]


@pytest.mark.parametrize("case", CASES, ids="-".join)
def test_site_effects_have_the_likelihood_of_dummies(case):
    random, fixed = (Likelihood(spec.design) for spec in with_wards(*case))
    ours, theirs = random.parameters, fixed.parameters
    natural = theirs.to_natural(np.random.default_rng(0).uniform(-0.3, 0.3, theirs.size))
    value_of = dict(zip(theirs.labels, natural, strict=False))
    same = np.zeros(ours.size)
    same[: ours.added.start] = 1.0  # a τ that the model lacks
    same[: len(ours.labels)] = [value_of[label] for label in ours.labels]
    same[ours.baseline] = natural[theirs.baseline]
    spans = {f"hazard{cause.suffix}": cause.sites for cause in ours.causes}
    for part, span in (spans | {"treatment": ours.treatment_sites}).items():
        same[span] = [value_of.get((part, f"C(ward)[T.{k}]"), 0.0) for k in range(4)]
    np.testing.assert_allclose(
        random.pointwise(ours.from_natural(same)),
        fixed.pointwise(theirs.from_natural(natural)),
        atol=1e-6,
    )


@pytest.mark.parametrize("case", CASES, ids="-".join)
def test_the_derivatives_in_sites_and_offsets_match_differences(case):
    design = with_wards(*case)[0].design
    rng = np.random.default_rng(1)
    spells, people = len(design.people.by_spell()), len(design.people)
    offsets = rng.normal(size=(2, spells)), rng.normal(size=(1, people))
    likelihood = Likelihood(with_offset_columns(design, *offsets))
    size = likelihood.parameters.size
    theta = rng.uniform(-0.3, 0.3, size)
    found = likelihood.evaluate(theta, np.ones(size, dtype=bool))
    for direction in rng.normal(size=(3, size)):
        up, down = (likelihood.evaluate(theta + step * direction) for step in (1e-4, -1e-4))
        assert found.gradient @ direction == pytest.approx((up.value - down.value) / 2e-4, rel=1e-3)
        bend = (down.gradient - up.gradient) / 2e-4
        np.testing.assert_allclose(found.information.dense() @ direction, bend, rtol=5e-3, atol=0.2)
    scores = np.concatenate(list(likelihood.scores(theta, np.eye(size))))
    np.testing.assert_allclose(likelihood.rows.weight @ scores, found.gradient, atol=1e-7)


@pytest.fixture(scope="module")
def hierarchical():
    return JointPrior(civ.CoxIV(FORMULA, draw(200, 4), intervals=3, priors=LEARNT)._spec)


@given(seed=st.integers(0, 1000))
def test_the_samplers_scale_keeps_the_prior(hierarchical, seed):
    """The density of z is that of the bivariate normal sites, times a Jacobian by differences."""
    prior, unbounded = hierarchical, UnboundedPrior(hierarchical)
    parameters = prior.parameters
    hyper = [variable.span.start for variable in prior.hyperparameters]
    own = unbounded.hierarchies.coordinate

    def gap(z):
        terms = unbounded.terms(z)
        uptake_sd, hazard_sd, r, change_sd = terms.y[hyper]
        theta = unbounded.theta(z)
        effects = np.array([theta[parameters.treatment_sites], theta[parameters.causes[0].sites]])
        both = r * uptake_sd * hazard_sd
        covariance = [[uptake_sd**2, both], [both, hazard_sd**2]]
        expected = stats.multivariate_normal.logpdf(effects.T, cov=covariance).sum()
        expected += stats.norm.logpdf(np.diff(theta[parameters.baseline]), 0, change_sd).sum()
        # Given the hyperparameters, the coefficients are linear in their own z.
        moved = [unbounded.terms(z + step).linked - terms.linked for step in np.eye(len(z))[own]]
        return terms.log_prior[own].sum() - expected - np.linalg.slogdet(np.array(moved)[:, own])[1]

    z = np.random.default_rng(seed).uniform(-1.5, 1.5, prior.size)
    assert gap(z) == pytest.approx(len(own) * np.log(2 * np.pi) / 2, abs=1e-6)


def test_newtons_derivatives_and_the_compiled_density_match_differences(hierarchical):
    prior, likelihood = hierarchical, Likelihood(hierarchical.spec.design)
    problem = posterior_problem(prior, likelihood, lambda: None)
    rng = np.random.default_rng(0)
    z = first_guess(prior, likelihood) + rng.normal(0, 0.2, prior.size)
    found = problem.evaluate(z, problem.free)
    steps = 1e-4 * np.eye(prior.size)
    ups, downs = ([problem.evaluate(z + s * step, problem.free) for step in steps] for s in (1, -1))
    pairs = list(zip(ups, downs, strict=True))
    slopes = [(up.value - down.value) / 2e-4 for up, down in pairs]
    np.testing.assert_allclose(found.gradient, slopes, rtol=1e-4, atol=1e-3)
    bends = [(down.gradient - up.gradient) / 2e-4 for up, down in pairs]
    np.testing.assert_allclose(found.information.core, bends, rtol=1e-3, atol=0.02)
    frame = Frame(z, np.eye(prior.size), np.zeros((0, 3, prior.size)), np.empty(0, dtype=np.int64))
    density = CompiledDensity(prior, likelihood, frame)
    value, gradient = density(np.zeros(prior.size))
    np.testing.assert_allclose(gradient, found.gradient, rtol=1e-6, atol=1e-6)
    assert density(steps[-1])[0] - value == pytest.approx(ups[-1].value - found.value, abs=1e-8)


def test_sites_with_no_spread_give_the_plain_posterior(sites):
    none = {"1|site": "HalfNormal(0.001)"}
    flat = civ.CoxIV(FORMULA, sites, intervals=3, priors=none).sample(500, **QUICK).summary()
    plain = civ.CoxIV(PLAIN, sites, intervals=3).sample(500, **QUICK).summary()
    gaps = (flat["estimate"] - plain["estimate"]).dropna().abs()
    assert (gaps <= 0.3 * plain["se"].reindex(gaps.index)).all()
    np.testing.assert_allclose(flat["se"].iloc[: len(plain)], plain["se"], rtol=0.2)
    assert flat.loc[("1 | site", "hazard_sd"), "upper"] < 0.004


def test_the_posterior_lists_how_sites_vary_and_keeps_each_ones_effects(by_site, sites, tmp_path):
    spread = by_site.summary().loc["1 | site"]
    truth = pd.Series(site_effects.SPREAD)
    assert ((spread["estimate"] - truth).abs() < 3.5 * spread["se"]).all()
    uptake = by_site.idata["posterior"]["site_treatment"].mean(["chain", "draw"])
    assert np.corrcoef(uptake, sites.groupby("site")["w"].mean())[0, 1] > 0.8
    assert list(uptake["site"].values) == [str(k) for k in range(12)]
    assert ("1 | site", "correlation") in civ.power_scaling(by_site).summary().index
    for rows in (True, False):
        by_site.save(tmp_path / "fit.nc", rows=rows)
        pd.testing.assert_frame_equal(civ.load(tmp_path / "fit.nc").summary(), by_site.summary())


def test_predictions_use_a_known_sites_effect_and_draw_a_new_ones(by_site, sites):
    people = pd.DataFrame({"x": 0.0, "site": [3, 99, 98]})
    found = civ.predict(by_site, people, [0.05]).xs("survival_untreated", level="quantity")
    draws = by_site.idata["posterior"].to_dataset().stack(sample=["chain", "draw"])
    first = draws["log_baseline"].values[0]
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)

    def survival(log_hazard, sd):
        frailty = np.exp(log_hazard[:, None] + np.outer(sd, nodes))
        return np.mean(np.exp(-0.05 * frailty) @ weights) / weights.sum()

    known = survival(first + draws["site_hazard"].sel(site="3").values, np.ones(len(first)))
    new = survival(first, np.hypot(1, draws["site_hazard_sd"].values))
    assert found["estimate"].iloc[0] == pytest.approx(known, abs=2e-4)
    assert found["estimate"].iloc[1] == pytest.approx(new, abs=4 * found["se"].iloc[1] / 600**0.5)
    assert found["se"].iloc[1] > 1.5 * found["se"].iloc[0]
    alone = civ.predict(by_site, people.iloc[[2]], [0.05])
    assert alone.loc[(2, "survival_untreated", 0.05), "se"] == pytest.approx(found["se"].iloc[2])
    assert "never saw the site '98'" in " ".join(alone.attrs["notes"])
    own, given_again = civ.effects(by_site, [1]), civ.effects(by_site, [1], data=sites)
    np.testing.assert_allclose(own, given_again, rtol=1e-6)


@pytest.mark.parametrize("whole_sites", [False, True])
def test_the_instrument_takes_sites_as_strata_or_as_clusters(whole_sites):
    data = draw(800, 40, by_site=whole_sites)
    model = civ.CoxIV(FORMULA, data)
    twin = civ.CoxIV(f"{PLAIN} + strata(site)", data) if not whole_sites else None
    twin = twin or civ.CoxIV(PLAIN, data, cluster="site")
    for analysis in (civ.intention_to_treat, lambda m: civ.instrument_effects(m, [1])):
        np.testing.assert_allclose(analysis(model), analysis(twin), rtol=1e-6)
    assert ("compares whole groups" in " ".join(str(model).split())) == whole_sites


@pytest.mark.parametrize("method", ["fit_mle", "fit_em", "fit_anchored"])
def test_point_fits_refuse_sites_and_name_the_ways_out(sites, method):
    with pytest.raises(civ.InputError, match=r"strata\(site\).*cluster='site'"):
        getattr(civ.CoxIV(FORMULA, sites), method)()


@pytest.mark.parametrize(
    ("right", "options", "message"),
    [
        ("(x | site) + [w ~ z]", {}, "not on offer"),
        ("(1 || site) + [w ~ z]", {}, "not on offer"),
        ("(1 | site) + (1 | z) + [w ~ z]", {}, "one random effect"),
        ("(1 | site/z) + [w ~ z]", {}, "one column's name"),
        ("[w ~ z + (1 | site)]", {}, "outside the square brackets"),
        ("x * (1 | site) + [w ~ z]", {}, "a term of its own"),
        ("C(site) + (1 | site) + [w ~ z]", {}, "Name it once"),
        ("(1 | event2) + [w ~ z]", {}, "at least 3 groups"),
        ("(1 | sight) + [w ~ z]", {}, "sight"),
        ("(1 | site) + [w ~ z]", {"cluster": "site"}, "cannot be combined with cluster="),
        ("(1 | site) + [w ~ z]", {"priors": {"1 | site": "HalfFlat()"}}, "proper"),
    ],
)
def test_a_random_effect_that_is_not_on_offer_is_refused(sites, right, options, message):
    data = sites.assign(event2=sites.index % 2)
    with pytest.raises(civ.InputError, match=message):
        civ.CoxIV(f"Surv(time, event) ~ {right}", data, **options)


@pytest.mark.parametrize(
    "right",
    [
        "(1|`the site`)+x+[w ~ z]",
        "x + [w ~ z] + ( 1 | `the site` )",
        "x + (1 | `the site`) + [w ~ z] + I((x > 1) | (x < -1))",
    ],
)
def test_the_term_may_stand_anywhere(sites, right):
    model = civ.CoxIV(f"Surv(time, event) ~ {right}", sites.rename(columns={"site": "the site"}))
    assert len(model._spec.layout.sites) == 12
    assert model._spec.layout.covariates.names[0] == "x"


def test_a_learnt_smoothness_follows_the_baseline():
    def change_sd(shape):
        world = World(lambda n, rng: site_effects.at_sites(n, rng, sites=1), shape=shape)
        data = world.draw(0.0, 700, np.random.default_rng(0))
        model = civ.CoxIV(PLAIN, data, rho=0.4, intervals=12, priors=LEARNT)
        return model.sample(200, **QUICK).summary().loc[("baseline", "change_sd")]

    assert change_sd(1.0)["estimate"] < change_sd(0.5)["lower"]


@pytest.mark.slow
def test_an_anchored_posterior_with_sites_follows_the_instrument_and_is_reported(tmp_path):
    data = draw(1500, 15)
    posterior = civ.CoxIV(FORMULA, data, intervals=4).sample(anchored=True, random_seed=1)
    twin = civ.CoxIV(f"{PLAIN} + C(site)", data, intervals=4).fit_anchored()
    ours, theirs = (civ.trial_hazard_ratio(fit).iloc[0] for fit in (posterior, twin))
    assert ours["estimate"] == pytest.approx(theirs["estimate"], abs=0.6 * theirs["se"])
    assert ours["se"] == pytest.approx(theirs["se"], rel=0.25)
    page = civ.report(posterior, path=tmp_path / "report.html").read_text(encoding="utf-8")
    assert "correlated normal random effects" in page
    assert "could not be computed" not in page


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 2])
def test_an_instrument_between_whole_sites_anchors_as_it_does_with_clusters(seed):
    world, _, _ = site_effects.WORLDS["Anchored, 40 whole sites, wrong model"]
    data = world.draw(0, 800, np.random.default_rng(seed))
    posterior = world.model(data).sample(500, anchored=True, **QUICK)
    twin = civ.CoxIV(PLAIN, data, cluster="site", intervals=3).fit_anchored()
    ours, theirs = (fit.summary().iloc[0] for fit in (posterior, twin))
    assert ours["estimate"] == pytest.approx(theirs["estimate"], abs=theirs["se"])
    assert ours["se"] == pytest.approx(theirs["se"], rel=0.35)
