"""`direct_effect=`, as a number and as a prior."""

import pickle

import numpy as np
import pandas as pd
import pytest
from general_studies import study
from hypothesis import given
from hypothesis import strategies as st
from pymc_helpers import log_likelihood, point_for
from scipy import special, stats

import bayes_coxiv as civ
from bayes_coxiv.design.added import with_covariates
from bayes_coxiv.inference.posterior.anchoring.integrals import Mixtures, log_integral
from bayes_coxiv.inference.priors.families import log_kernel
from bayes_coxiv.inference.priors.reading import read_prior
from bayes_coxiv.likelihood.marginal import Likelihood
from validation import direct_worlds as worlds

pytestmark = pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")
FORMULA = "Surv(time, event) ~ x + [w ~ z]"
QUICK = {"chains": 2, "random_seed": 1, "progressbar": False}


def offers(direct, effect, n, **kind):
    world = worlds.with_offer(lambda rng: direct, **kind)
    return world.formula, world.draw(effect, n, np.random.default_rng(0))


@pytest.fixture(scope="module")
def trial():
    return offers(0.1, 0.5, 2000)[1]


@pytest.mark.parametrize(
    "case",
    [("Surv", "probit", "entry", "strata"), ("Competing", "continuous", "entry", "spells")],
    ids="-".join,
)
def test_the_likelihood_is_that_of_the_instrument_as_a_covariate(case):
    own = study(*case, n=120)
    plain, known, free = (
        own.model(intervals=2, direct_effect=given)._spec.design
        for given in (None, 0.3, "Normal(0, 1)")
    )
    wider = Likelihood(with_covariates(plain, ["z"], plain.people.instruments))
    theta = np.random.default_rng(0).uniform(-0.3, 0.3, wider.parameters.size)
    direct = [cause.covariates.stop - 1 for cause in wider.parameters.causes]
    # The two scales differ where people have several rows.
    scales = wider.parameters.layout.covariates.scale[-1], plain.layout.instruments.scale[0]
    theta[direct] = 0.3 * scales[0]
    rest = np.delete(theta, direct)
    rest[-plain.layout.grid.size :] += 0.3 * (
        plain.layout.instruments.centre[0] - wider.parameters.layout.covariates.centre[-1]
    )
    np.testing.assert_allclose(Likelihood(known).pointwise(rest), wider.pointwise(theta), atol=1e-6)
    estimated = Likelihood(free)
    whole = np.insert(rest, estimated.parameters.added.start, [0.3 * scales[1]] * len(direct))
    np.testing.assert_allclose(estimated.pointwise(whole), wider.pointwise(theta), atol=1e-6)


@pytest.mark.parametrize(("effect", "entry"), [(0.0, False), (0.5, True)])
def test_a_known_direct_effect_is_undone_in_the_anchored_fit(effect, entry):
    formula, data = offers(0.3, effect, 30_000, entry=entry)
    fit = civ.CoxIV(formula, data, direct_effect=0.3, intervals=3).fit_anchored()
    found = fit.summary().iloc[0]
    assert abs(found["estimate"] - effect) < 3.5 * found["se"] < 0.25  # ignored, the bias is 0.6
    assert (fit.p_value < 1e-4) == bool(effect)


@pytest.mark.slow
@pytest.mark.parametrize("case", [("Competing", "probit"), ("Surv", "continuous", "modifier")])
def test_with_several_effects_the_anchored_fit_moves_as_the_mle_does(case):
    """The data have no direct effect. Assuming one must shift both fits alike."""
    own = study(*case, n=20_000)

    def shift(method, **options):
        fits = [getattr(own.model(direct_effect=d), method)(**options) for d in (0.0, 0.1)]
        terms = fits[0]._inner.parameters.effects
        return (fits[1].summary() - fits[0].summary())["estimate"].iloc[terms]

    np.testing.assert_allclose(shift("fit_anchored", overall=False), shift("fit_mle"), rtol=0.25)


def test_new_people_need_their_instrument_and_have_its_effect(trial, tmp_path):
    fit = civ.CoxIV(FORMULA, trial, direct_effect=0.4, sigma=1e-3, rho=0.0).fit_mle()
    with pytest.raises(civ.InputError, match="no column 'z'"):
        civ.predict(fit, pd.DataFrame({"x": [0.0]}), [1])
    found = civ.predict(fit, pd.DataFrame({"x": 0.0, "z": [0, 1]}), [1])
    without, with_offer = np.log(found.xs("survival_untreated", level="quantity")["estimate"])
    assert with_offer / without == pytest.approx(np.exp(0.4), rel=1e-4)
    np.testing.assert_allclose(civ.effects(fit, [1]), civ.effects(fit, [1], data=trial), rtol=1e-5)
    fit.save(tmp_path / "fit.nc")
    assert civ.load(tmp_path / "fit.nc").options["direct_effect"] == {"z": 0.4}


@given(st.integers(0, 1000))
def test_the_integral_against_any_priors_is_that_of_a_fine_grid(seed):
    rng = np.random.default_rng(seed)
    texts = ["Normal(0.5, 2)", "SpikeAndSlab(1)", "Uniform(-1, 3)", "StudentT(4, 0, 1)"]
    priors = [read_prior(text, "d") for text in rng.choice(texts, 2)]
    centre = rng.uniform(-1.5, 4, 2)
    precision = np.array([[1, 0.15], [0.15, 1]]) * rng.uniform(0.5, 2)
    grid = np.arange(-9, 12, 0.05) + 0.025
    points = np.stack(np.meshgrid(grid, grid, indexing="ij"), axis=-1)
    heights = points @ precision @ centre - np.sum(points @ precision * points, axis=-1) / 2
    heights += priors[0].log_density(grid)[:, None] + priors[1].log_density(grid)
    expected = special.logsumexp(heights) + 2 * np.log(0.05)
    found = log_integral(Mixtures.of(priors), precision @ centre, precision)
    assert found == pytest.approx(expected, abs=0.03)


def test_the_spike_and_slab_is_one_mixture_everywhere(trial):
    import numba
    import pymc as pm

    prior = read_prior("SpikeAndSlab(0.1)", "d")
    values = prior.quantile([0.001, 0.05, 0.4, 0.8, 0.97])
    sds, shares = np.array([0.03, 0.5, 2.5]), [0.8, 0.17, 0.03]
    np.testing.assert_allclose(
        stats.norm.cdf(values[:, None] / sds) @ shares, [0.001, 0.05, 0.4, 0.8, 0.97]
    )
    expected = np.log(stats.norm.pdf(values[:, None], 0, sds) @ shares)
    np.testing.assert_allclose(prior.log_density(values), expected)
    kernel = numba.njit(lambda form, y: log_kernel(form, y))
    compiled = [kernel(np.array(prior.form, dtype=float), value) for value in values]
    np.testing.assert_allclose(np.diff(compiled), np.diff(expected))
    built = civ.CoxIV(FORMULA, trial.head(200), direct_effect="SpikeAndSlab(0.1)").to_pymc()
    in_pymc = [pm.logp(built["direct_0"], value).eval(mode="FAST_COMPILE") for value in values]
    np.testing.assert_allclose(in_pymc, expected, rtol=1e-6)


def test_in_pymc_a_prior_held_at_a_value_is_that_number(trial):
    import pymc as pm

    few = trial.head(200)
    known = civ.CoxIV(FORMULA, few, direct_effect=0.2).to_pymc()
    free = civ.CoxIV(FORMULA, few, direct_effect="Normal(0, 1)").to_pymc()
    held = pm.do(free, {"direct_effect": [0.2]})
    point = point_for(free)
    np.testing.assert_allclose(log_likelihood(held, point), log_likelihood(known, point))


def test_a_prior_mixes_the_anchored_fits_at_its_values(trial, tmp_path):
    """With a strong instrument, the estimate's variance gains that of its shift."""
    options = {"sigma": 1, "intervals": 3}
    low, high = (
        civ.CoxIV(FORMULA, trial, direct_effect=d, **options).fit_anchored().summary().iloc[0]
        for d in (0.05, 0.15)
    )
    model = civ.CoxIV(FORMULA, trial, direct_effect="Normal(0.1, 0.05)", **options)
    posterior = model.sample(700, anchored=True, **QUICK)
    found = posterior.summary().iloc[0]
    se = np.hypot((low["se"] + high["se"]) / 2, (low["estimate"] - high["estimate"]) / 2)
    estimate = (low["estimate"] + high["estimate"]) / 2
    assert found["estimate"] == pytest.approx(estimate, abs=0.4 * se)  # ρ's prior pulls a little
    assert found["se"] == pytest.approx(se, rel=0.1)
    assert stats.norm.isf(posterior.p_value / 2) == pytest.approx(estimate / se, rel=0.1)
    direct = posterior.summary().loc[("direct", "z")]
    assert direct["se"] == pytest.approx(0.05, rel=0.15)

    posterior.save(tmp_path / "fit.nc", rows=False)
    for copy in (civ.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(posterior))):
        pd.testing.assert_frame_equal(copy.summary(), posterior.summary())
    ordinary = model.sample(50, **QUICK)
    assert "cannot check" in ordinary.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("weighted", [False, True])
def test_shrink_names_the_variants_and_gives_the_fit_that_leaves_them_out(weighted, tmp_path):
    world = worlds.with_invalid(3, 12, 14, entry=weighted)
    data = world.draw(worlds.EFFECT, 2500, np.random.default_rng(0))
    guilty = [worlds.VARIANTS[k] for k in worlds.invalid(3)]
    weights = dict(zip(worlds.VARIANTS, np.linspace(1, 2, 30), strict=True)) if weighted else None
    options = {"instrument_weights": weights, "direct_effect": "shrink", **world.options}
    model = civ.CoxIV(world.formula, data, sigma=1, **options)
    posterior = model.sample(300, tune=150, anchored=True, **QUICK)
    (note,) = (text for text in posterior.notes if "probably act directly" in text)
    assert all(f"{name} (99%)" in note for name in guilty)
    assert not any("disagree on the effect" in text for text in posterior.warnings)
    assert posterior._inner.findings["tilt_error"] < 0.25

    valid = " + ".join(name for name in worlds.VARIANTS if name not in guilty)
    outcome = world.formula.partition("~")[0]
    oracle = civ.CoxIV(f"{outcome} ~ x + {' + '.join(guilty)} + [w ~ {valid}]", data)
    ours, theirs = posterior.summary().iloc[0], oracle.fit_anchored().summary().iloc[0]
    assert ours["estimate"] == pytest.approx(theirs["estimate"], abs=theirs["se"])
    assert 0.8 < ours["se"] / theirs["se"] < 1.5


@pytest.mark.slow
def test_the_report_says_what_was_assumed(trial, tmp_path):
    known = civ.CoxIV(FORMULA, trial, direct_effect=0.1).fit_anchored()
    page = civ.report(known, tmp_path / "known.html").read_text("utf-8")
    assert "direct effect is as assumed" in page
    assert "If the instrument is valid," not in page
    assert "could not be computed" not in page
    model = civ.CoxIV(FORMULA, trial, direct_effect="Normal(0, 0.05)")
    fits = [model.sample(500, **QUICK), model.sample(500, anchored=True, **QUICK)]
    page = civ.report(fits, tmp_path / "prior.html").read_text("utf-8")
    assert "If the instrument acts directly only as its prior allows" in page  # and not in doubt
    assert "From the anchored posterior" in page
    assert "could not be computed" not in page


@pytest.mark.parametrize(
    ("formula", "given", "message"),
    [
        (FORMULA, {"g": 0.1}, "no instrument. The instruments are: 'z'"),
        (FORMULA, "shrink", "at least 3"),
        (FORMULA, "Flat()", "proper"),
        (FORMULA, "small", "cannot be read"),
        (FORMULA, 105, "too large"),
        (FORMULA, float("nan"), "too large"),
        ("Surv(time, event) ~ x + [w ~ 1]", 0.1, "has none"),
        ("Surv(time, event) ~ [w + x ~ z]", None, "Several exposures.*Do not adjust"),
        ("Surv(time, event) ~ [w ~ z] + [x ~ z]", None, "Several exposures.*Do not adjust"),
    ],
)
def test_bad_input_is_refused(trial, formula, given, message):
    with pytest.raises(civ.InputError, match=message):
        civ.CoxIV(formula, trial, direct_effect=given)


@pytest.mark.parametrize("method", ["fit_mle", "fit_em", "fit_anchored"])
def test_point_fits_refuse_a_prior(trial, method):
    with pytest.raises(civ.InputError, match="must be a number"):
        getattr(civ.CoxIV(FORMULA, trial, direct_effect="Normal(0, 0.1)"), method)()
