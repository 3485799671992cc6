"""Every fit of the model is held against the instrument, and a point fit's intervals are honest."""

import warnings

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import norm

import bayes_coxiv as civ
from bayes_coxiv.likelihood.marginal import Likelihood
from validation.worlds import WORLDS

PLAIN = "Surv(time, event) ~ x + [w ~ z]"
pytestmark = pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")
FITS = {
    "mle": lambda model: model.fit_mle(),
    "em": lambda model: model.fit_em(random_seed=1),
    "posterior": lambda model: model.sample(300, method="laplace", random_seed=1),
}


def drawn(name, effect, n, seed=1):
    return WORLDS[name].draw(effect, n, np.random.default_rng(seed))


def told(fit):
    return [text for text in fit.warnings if "fit_anchored" in text]


@pytest.mark.parametrize("method", FITS)
def test_a_false_effect_gets_one_warning_which_comes_first(method):
    model = civ.CoxIV(PLAIN, drawn("Mild confounder", 0.0, 20_000))
    with pytest.warns(civ.FitWarning, match="The instrument contradicts this fit"):
        fit = FITS[method](model)
    assert fit.summary()["upper"].iloc[0] < 0
    assert told(fit) == [fit.warnings[0]]


def test_sound_studies_are_seldom_warned():
    fits = [
        civ.CoxIV(PLAIN, drawn("The model holds", 1.5, 4000, seed)).fit_mle(interval="wald")
        for seed in range(20)
    ]
    assert sum(bool(fit.warnings) for fit in fits) <= 3


def test_a_weak_instrument_and_a_finding_that_rests_on_the_form_are_one_warning(vitd):
    fit = civ.CoxIV("Surv(time, death) ~ age + [vitd ~ filaggrin]", vitd).fit_mle()
    (text,) = [text for text in fit.warnings if "is weak" in text]
    assert told(fit) == [text] and "the instrument alone does not" in text
    checks = civ.diagnose(fit)
    assert not checks.loc["instrument_supports", "ok"]
    assert checks.loc["instrument_supports", "p_value"] > 0.05


@pytest.mark.parametrize(
    ("rho", "method", "words"),
    [(0.4, "mle", "rho being fixed at 0.4"), ("Normal(0.4, 0.03)", "posterior", "your priors")],
)
def test_an_assumption_that_was_meant_is_named(rho, method, words):
    data = civ.simulate(1, 1500, 1)
    assert any(
        words in text or "that value" in text or "a prior" in text
        for text in told(FITS[method](civ.CoxIV(PLAIN, data, rho=rho)))
    )


def test_a_bent_covariate_is_named_and_its_spline_passes():
    data = drawn("Curved age", 0.0, 4000).assign(y=np.random.default_rng(2).normal(size=4000))
    formula = "Surv(time, event) ~ y + {} + [w ~ z]"
    row = civ.diagnose(civ.CoxIV(formula.format("x"), data).fit_mle()).loc["covariate_form"]
    assert not row["ok"] and "bs(x, df=4)" in row["advice"]
    curved = civ.diagnose(civ.CoxIV(formula.format("bs(x, df=4)"), data).fit_mle())
    assert curved.loc["covariate_form", "p_value"] > 0.001


def test_where_rho_is_vague_the_em_has_the_mles_intervals_and_effects():
    model = civ.CoxIV(PLAIN, civ.simulate(1, 400, 3))
    em, mle = model.fit_em(random_seed=1), model.fit_mle()
    wald = model.fit_mle(interval="wald").summary().iloc[0, 2:4]
    assert em.summary().iloc[0, 2:4].tolist() == pytest.approx(mle.summary().iloc[0, 2:4], abs=0.01)
    assert np.abs(mle.summary().iloc[0, 2:4] - wald).max() > 0.03
    assert civ.effects(em, 0.5).to_numpy() == pytest.approx(civ.effects(mle, 0.5), abs=0.03)


@pytest.mark.parametrize("scenario", [1, 4])
def test_effects_limits_are_those_of_a_constrained_maximum(scenario):
    data = civ.simulate(scenario, 300, 4)
    fit = civ.CoxIV("Surv(time, event) ~ [w ~ z]", data, intervals=1).fit_mle()
    likelihood, where = Likelihood(fit._inner.spec.design), fit._inner.parameters
    free = [k for k in range(where.size) if k not in (*where.sigmas, where.tau)]
    u = np.linspace(-8, 8, 401)

    def whole(values):
        theta = fit._inner.theta
        theta[free] = values
        return theta

    def difference(values):
        effect, *_, baseline = where.to_natural(whole(values))
        hazard = 0.5 * np.exp(baseline + u)
        return np.average(np.exp(-hazard * np.exp(effect)) - np.exp(-hazard), weights=norm.pdf(u))

    def room(values):
        return likelihood.evaluate(whole(values)).value - fit.log_likelihood + 1.96**2 / 2

    bounds = [(-np.arctanh(0.98), np.arctanh(0.98)) if k in where.rhos else (-9, 9) for k in free]
    ours = civ.effects(fit, 0.5).loc[("survival_difference", 0.5)]
    width = ours["upper"] - ours["lower"]
    for sign, side in ((1, "lower"), (-1, "upper")):
        with warnings.catch_warnings(action="ignore"):
            best = minimize(
                lambda values, sign=sign: sign * difference(values),
                fit._inner.theta[free],
                bounds=bounds,
                constraints={"type": "ineq", "fun": room},
                method="SLSQP",
            )
        assert ours[side] == pytest.approx(difference(best.x), abs=0.03 * width)


def test_a_failed_search_for_other_modes_leaves_a_converged_em(model, em, monkeypatch):
    def fail(*_):
        raise civ.InputError("The likelihood is not finite at the starting values.")

    monkeypatch.setattr("bayes_coxiv.inference.em.fit.search_likelihood", fail)
    fit = model.fit_em(random_seed=1)
    assert fit.converged and any("search for other modes failed" in note for note in fit.notes)
    assert fit.summary()["estimate"].tolist() == em.summary()["estimate"].tolist()
