"""Ordinal, lognormal and tobit treatments, and the other copulas, through every fit."""

import numpy as np
import pytest
from general_studies import EFFECTS, LABELS, RHOS, statsmodels_copula, study
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

import bayes_coxiv as civ
from bayes_coxiv.families.array_ops import NUMPY
from bayes_coxiv.families.copulas import COPULAS
from bayes_coxiv.families.treatments import FAR, Place
from bayes_coxiv.model.integrand import log_place

pytestmark = pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")
OTHERS = ["frank", "clayton", "gumbel"]


@given(
    st.sampled_from(OTHERS),
    st.floats(0.05, 0.9),
    st.sampled_from([-1, 1]),
    st.floats(-2, 2),
    st.floats(-2, 2),
)
def test_the_copulas_are_statsmodels(name, size, sign, u, v):
    theirs, p, q = statsmodels_copula(name, size), special.ndtr(u), special.ndtr(sign * v)
    density, chance = (
        np.exp(log_place([u], [sign * size], Place(-FAR, v, point), COPULAS[name], NUMPY))
        for point in (True, False)
    )
    assert density == pytest.approx(theirs.pdf([p, q]) * stats.norm.pdf(v), rel=1e-3, abs=1e-6)
    below = (theirs.cdf([p + 1e-5, q]) - theirs.cdf([p - 1e-5, q])) / 2e-5
    assert chance == pytest.approx(below if sign > 0 else 1 - below, abs=1e-4)


@pytest.mark.parametrize("name", COPULAS)
@pytest.mark.parametrize("rho", [-0.7, 0.3])
def test_rho_keeps_its_meaning_and_the_margins_stay_normal(name, rho):
    v, u = COPULAS[name].draw(rho, 20_000, np.random.default_rng(0))
    assert np.sin(np.pi / 2 * stats.kendalltau(u, v).statistic) == pytest.approx(rho, abs=0.025)
    assert stats.kstest(v, "norm").statistic < 0.015


def test_the_ordinal_first_stage_is_statsmodels_with_no_confounding():
    source = study("Surv", "ordinal", n=1000)
    data, found = source.data, source.model(rho=0.0).fit_mle().summary().loc["treatment"]
    theirs = OrderedModel(data["w"], data[["z", "x"]], distr="probit").fit(
        method="newton", disp=False
    )
    (z, x, first, *steps), errors = theirs.params, theirs.bse.to_numpy()
    np.testing.assert_allclose(found["estimate"], [-first, z, x, *np.exp(steps)], atol=1e-4)
    np.testing.assert_allclose(
        found["se"], [*errors[[2, 0, 1]], *errors[3:] * np.exp(steps)], rtol=2e-3
    )
    assert list(found.index[-2:]) == ["width[0.5]", "width[1]"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        ("ordinal", "entry"),
        ("lognormal", "entry"),
        ("tobit", "strata"),
        ("continuous", "entry", "breaks"),
        ("probit", "frank", "gaps"),
        ("probit", "clayton", "clusters"),
        ("continuous", "gumbel"),
    ],
    ids="-".join,
)
def test_every_fit_recovers_the_truth(case, tmp_path):
    source = study("Surv", *case, n=2500)
    model = source.model()
    mle, em = model.fit_mle(interval="wald"), model.fit_em(random_seed=0, tol=0.05)
    for fit in (model.fit_anchored(), model.sample(100, method="laplace", random_seed=0), em, mle):
        fit.save(path := tmp_path / "fit.nc")
        table = civ.load(path).summary()
        for label, truth in ((table.index[0], EFFECTS[0]), (("confounding", "rho"), RHOS[0])):
            assert table.loc[label, "estimate"] == pytest.approx(
                truth, abs=3.5 * table.loc[label, "se"]
            )
    assert np.all(np.abs(em.summary()["estimate"] - table["estimate"]) <= 0.1 * table["se"])
    checks = civ.diagnose(mle)
    assert checks.loc[["instrument_agrees", "proportional_hazards"], "p_value"].min() > 1e-4
    drawn = civ.predictive(mle, draws=4, random_seed=0).idata["posterior_predictive"]
    assert float(drawn["treatment"].mean()) == pytest.approx(source.data["w"].mean(), abs=0.03)
    assert float(drawn["event"].mean()) == pytest.approx(source.data["status"].mean(), abs=0.03)


def test_a_ratio_that_changes_is_noticed_with_entry_and_a_dose():
    data = study("Surv", "continuous", "entry", n=4000).data
    data["time"] = np.where(
        data["time"] > 0.6, 0.6 + (data["time"] - 0.6) * np.exp(0.8 * data["w"]), data["time"]
    )
    fit = civ.CoxIV("Surv(entry, time, status) ~ x + [w ~ z]", data).fit_mle(interval="wald")
    assert civ.diagnose(fit).loc["proportional_hazards", "p_value"] < 1e-4


def test_labelled_levels_each_have_a_ratio():
    source = study("Surv", "labels", n=4000)
    fit = source.model().fit_mle(interval="wald")
    rows = fit.summary().loc["hazard"].loc[["w[T.some]", "w[T.full]"]]
    assert np.all(np.abs(rows["estimate"] - [0.5, 1.0]) < 3.5 * rows["se"])
    assert any("only the model's form tells them apart" in text for text in fit.warnings)
    anchored = source.model().fit_anchored()
    assert anchored.summary()["estimate"].iloc[0] == pytest.approx(0.5, abs=0.2)
    assert ("hazard", "w[T.full]", "ordinary Cox") in civ.compare(fit, anchored).index
    steps = [
        civ.effects(fit, [1], doses=pair)["estimate"] for pair in (LABELS[:2], LABELS[1:], None)
    ]
    assert (steps[0] + steps[1] - steps[2])["survival_difference"].item() == pytest.approx(
        0, abs=1e-9
    )
    text = source.data.assign(w=source.data["w"].astype(str))
    with pytest.raises(civ.InputError, match=r"order of the levels.*C\(w, levels="):
        civ.CoxIV(source.formula, text, treatment_model="ordinal")
    listed = civ.CoxIV(
        source.formula.replace("[w", f"[C(w, levels={LABELS})"), text, treatment_model="ordinal"
    )
    assert listed.fit_mle(interval="wald").summary().equals(fit.summary())


@pytest.mark.parametrize("kind", ["ordinal", "lognormal", "tobit", "continuous"])
def test_auto_stays_continuous_and_says_what_fits_better(kind):
    model = study("Surv", kind, n=1000).model(treatment_model="auto")
    assert model._spec.layout.treatment_model == "continuous"
    assert [f'treatment_model="{kind}"' in text for text in model._spec.warnings] == [True] * (
        kind != "continuous"
    )
    assert not study("Surv", kind, n=1000).model()._spec.warnings


@pytest.mark.parametrize(
    ("dose", "kind", "message"),
    [
        ("tobit", "lognormal", "above 0"),
        ("lognormal", "tobit", "piles up at 0"),
        ("tobit", "ordinal", "may have 12"),
        ("probit", "ordinal", "two values"),
    ],
)
def test_a_kind_that_the_values_rule_out_is_refused(dose, kind, message):
    with pytest.raises(civ.InputError, match=message):
        study("Surv", dose).model(treatment_model=kind)


@pytest.mark.parametrize("name", ["clayton", "gumbel"])
def test_a_maximum_on_the_corner_at_no_confounding_is_found(name):
    for seed in range(8):
        source = study(n=300, seed=seed, rho=(0.0,))
        fit = source.model(copula=name).fit_mle()
        heights = civ.rho_profile(fit, [-0.1, -0.01, 0, 0.01, 0.1]).summary()["log_likelihood"]
        assert fit.converged and fit.log_likelihood > heights.max() - 1e-3
        assert np.isfinite(fit.summary()[["se", "lower", "upper"]]).all(axis=None)


def test_the_treated_have_the_copulas_confounder():
    source = study("Surv", "probit", "clayton", n=200)
    fit = source.model(rho=0.6, intervals=1).fit_mle()
    value, data = fit.summary()["estimate"], source.data[source.data["w"] == 1]
    u, v = special.ndtri(
        statsmodels_copula("clayton", 0.6).rvs(20_000, rng=np.random.default_rng(0))
    ).T
    treated = value["treatment"] @ np.array([data["w"], data["z"], data["x"]]) + v[:, None] > 0
    rate = fit.baseline_hazard()["hazard"].item() * np.exp(
        value["hazard", "x"] * data["x"].to_numpy() + u[:, None]
    )
    expected = np.mean(np.sum(np.exp(-rate) * treated, axis=0) / treated.sum(axis=0))
    found = civ.effects(fit, [1], population="treated").loc["survival_untreated", "estimate"]
    assert found.item() == pytest.approx(expected, abs=0.006)


def test_copula_sensitivity_prefers_the_true_copula():
    model = study("Surv", "continuous", "gumbel", n=4000, rho=(0.8,)).model(copula="gaussian")
    result = civ.copula_sensitivity(model)
    table, mle = result.summary(), model.fit_mle()
    assert table["aic"].idxmin() == "gumbel" and table["aic"].idxmax() == "clayton"
    size = len(mle.summary()) - 1 + len(mle.baseline_hazard())
    assert table.loc["gaussian", "aic"] == pytest.approx(2 * size - 2 * mle.log_likelihood)
    assert result.anchored.equals(model.fit_anchored().summary().iloc[0])
    labels = [
        label.get_text() for label in civ.plot_copula_sensitivity(result).axes[0].get_yticklabels()
    ]
    assert labels[3:] == ["Gumbel (AIC +0.0)", "anchored"]
    with pytest.raises(civ.InputError, match="several causes"):
        civ.copula_sensitivity(study("Competing").model())
