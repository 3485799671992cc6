import pickle
import warnings
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import bayes_coxiv as civ
from bayes_coxiv._notes import doubt
from bayes_coxiv.instrument.equations import Equations
from bayes_coxiv.instrument.pooled import PooledEquations, combined_p_value
from bayes_coxiv.results.pooling.rules import LOGIT, by_rubins_rules
from bayes_coxiv.results.public import require_fit
from validation import pooling

pytestmark = pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")
FORMULA = "Surv(time, event) ~ x + [w ~ z]"
COLUMNS = ["estimate", "se", "lower", "upper"]
EFFECT = ("hazard", "w")


def imputations(count=3, n=400, world=pooling.STRONG, seed=1, effect=pooling.EFFECT):
    rng = np.random.default_rng(seed)
    data = pooling.WORLDS[world].draw(effect, n, rng)
    return [pooling.imputed(data, rng) for _ in range(count)]


@pytest.fixture(scope="module")
def tables():
    return imputations()


@pytest.fixture(scope="module")
def models(tables):
    return [civ.CoxIV(FORMULA, table, intervals=3) for table in tables]


@pytest.fixture(scope="module")
def walds(models):
    return [model.fit_mle(interval="wald") for model in models]


@pytest.fixture(scope="module")
def posteriors(models):
    return [model.sample(60, chains=2, tune=60, random_seed=k) for k, model in enumerate(models)]


@pytest.fixture(scope="module")
def anchored(models):
    return civ.pool([model.fit_anchored() for model in models])


def test_point_fits_meet_statsmodels_and_barnard_and_rubin(walds, tables):
    from statsmodels.imputation.mice import MICE

    results = []
    for fit in walds:
        estimate = fit.summary()["estimate"].to_numpy()[:-1].copy()
        stretch = np.append(np.ones(5), 1 / (1 - estimate[-1] ** 2))
        estimate[-1] = np.arctanh(estimate[-1])
        cov = fit.cov.to_numpy()[:-1, :-1] * np.outer(stretch, stretch)
        inner = SimpleNamespace(params=estimate, cov_params=lambda cov=cov: cov)
        results.append(SimpleNamespace(_results=inner, scale=1.0))
    mice = MICE("", None, None)
    mice.results_list, mice.exog_names, mice.endog_names = results, [], ""
    reference = mice.combine()

    missing, complete = reference.frac_miss_info, tables[0]["event"].sum() - 2
    old, observed = 2 / missing**2, (complete + 1) / (complete + 3) * complete * (1 - missing)
    margin = stats.t.ppf(0.95, old * observed / (old + observed)) * reference.bse
    expected = reference.params[:, None] + np.outer(margin, [0, -1, 1])
    expected[-1] = np.tanh(expected[-1]).clip(-0.98, 0.98)
    pooled = civ.pool(walds)
    summary = pooled.summary(0.9)
    np.testing.assert_allclose(summary[["estimate", "lower", "upper"]][:-1], expected, rtol=1e-6)
    np.testing.assert_allclose(pooled.cov.iloc[:5, :5], reference.cov_params()[:5, :5])
    np.testing.assert_allclose(np.diag(pooled.cov), summary["se"] ** 2, atol=1e-12)
    assert summary.loc[("confounding", "sigma"), COLUMNS].tolist() == [1, 0, 1, 1]
    assert (
        f"3 imputations; the fraction of missing information on the effect is {missing[0]:.0%}"
        in repr(pooled)
    )
    assert isinstance(pooled, civ.PointFit)


def test_a_point_fits_effects_are_each_imputations_own_then_pooled(walds):
    each = [civ.effects(fit, [1]).loc[("survival_difference", 1.0)] for fit in walds]
    estimates, errors = np.array([[row["estimate"], row["se"]] for row in each]).T
    found = civ.effects(civ.pool(walds), [1]).loc[("survival_difference", 1.0)]
    assert found["estimate"] == pytest.approx(estimates.mean())
    assert found["se"] ** 2 == pytest.approx(np.mean(errors**2) + 4 / 3 * estimates.var(ddof=1))


def test_posteriors_are_mixed_and_r_hat_stays_within_each(posteriors, tables):
    pooled = civ.pool(posteriors)
    draws = np.concatenate([fit.idata["posterior"]["beta"].to_numpy() for fit in posteriors])
    found = pooled.summary(0.8).loc["hazard"]
    np.testing.assert_allclose(found[["lower", "upper"]].T, np.quantile(draws, [0.1, 0.9], (0, 1)))
    each = [fit.summary() for fit in posteriors]
    np.testing.assert_array_equal(pooled.summary()["r_hat"], np.max([t["r_hat"] for t in each], 0))
    np.testing.assert_array_equal(pooled.idata["posterior"]["beta"], draws)
    assert pooled.idata["posterior"]["imputation"].to_numpy().tolist() == [1, 1, 2, 2, 3, 3]

    drawn = civ.effects(pooled, [1], draws=True)["rmst_difference"]
    own = [civ.effects(fit, [1], draws=True)["rmst_difference"] for fit in posteriors]
    np.testing.assert_allclose(drawn, np.concatenate(own))
    people = tables[0].head(3)
    predicted = np.mean([civ.predict(fit, people, [1])["estimate"] for fit in posteriors], axis=0)
    np.testing.assert_allclose(civ.predict(pooled, people, [1])["estimate"], predicted)


def equations_of(totals, covariance):
    outcome, uptake = np.reshape(totals, (2, 1, 1))
    return Equations(outcome, uptake, np.reshape(covariance, (1, 2, 1, 2)), np.zeros((1, 1)))


@given(st.integers(0, 1000), st.floats(-20, 20), st.integers(2, 8))
def test_the_pooled_test_is_rubins_t_test_of_the_gap_at_any_effect(seed, ratio, count):
    rng = np.random.default_rng(seed)
    totals, roots = rng.normal(size=(count, 2)), rng.normal(size=(count, 2, 4))
    covariances = roots @ roots.transpose(0, 2, 1)
    pooled = PooledEquations.of(
        [equations_of(*own) for own in zip(totals, covariances, strict=True)]
    )
    gaps = totals @ [1, -ratio]
    within = np.mean(covariances @ [1, -ratio] @ [1, -ratio])
    between = (1 + 1 / count) * gaps.var(ddof=1)
    freedom = (count - 1) * (1 + within / between) ** 2
    expected = stats.t.sf(abs(gaps.mean()) / np.sqrt(within + between), freedom)
    for statistic in (pooled.along(ratio), pooled.one_by_one(np.array([[ratio]])).item()):
        assert stats.norm.sf(abs(statistic)) == pytest.approx(expected, rel=1e-5)


def test_both_pooled_tests_keep_their_level():
    """A total that is N(0, 1) in full, of which each imputation redraws the missing 40%."""
    rng = np.random.default_rng(0)
    rejected = []
    for seen in rng.normal(0, np.sqrt(1 / 0.6), 1500):
        totals = rng.normal(seen, np.sqrt(1 / 0.6 - 1), 5)
        each = [equations_of([total, 1.0], np.eye(2)) for total in totals]
        p_values = [PooledEquations.of(each).p_value, combined_p_value(each), each[0].p_value]
        rejected.append(np.array(p_values) < 0.05)
    pooled, combined, single = np.mean(rejected, axis=0)
    assert 0.03 < pooled < 0.075
    assert 0.03 < combined < 0.09
    assert single > 0.15


def test_chances_are_pooled_as_logits_and_open_limits_stay_open():
    def own(estimate, lower, upper):
        return {"estimate": estimate, "se": [0.01] * 3, "lower": lower, "upper": upper}

    first = own([0.01, 1.0, 0.2], [0.001, 1.0, -np.inf], [0.1, 1.0, 1.0])
    second = own([0.09, 1.0, 0.6], [0.02, 1.0, -3.0], [0.3, 1.0, 1.0])
    found = by_rubins_rules([first, second], 0.95, links={0: LOGIT, 1: LOGIT})
    assert found["estimate"][0] == pytest.approx(special.expit(special.logit([0.01, 0.09]).mean()))
    assert 0 < found["lower"][0] < 0.001
    assert found["estimate"][1] == 1
    assert (found["lower"][2], found["upper"][2]) == (-np.inf, 1.0)


def test_an_anchored_interval_reaches_no_effect_just_at_its_p_value(anchored):
    assert 0.002 < anchored.p_value < 0.9
    limits = anchored.summary(1 - anchored.p_value).loc[EFFECT, ["lower", "upper"]]
    assert limits.abs().min() < 1e-6


def test_warnings_are_merged_by_cause(walds):
    def told(fit, *notes):
        return replace(require_fit(fit), notes=tuple(note for own in notes for note in own))

    shared = doubt("thin_data", "Few events.")
    fits = [
        told(walds[0], shared, doubt("flat_in_rho", "Flat, by 0.1.")),
        told(walds[1], shared, doubt("flat_in_rho", "Flat, by 0.2."), doubt("contradicted", "No.")),
        told(
            walds[2], shared, doubt("flat_in_rho", "Flat, by 0.3."), doubt("not_converged", "Ho.")
        ),
    ]
    with pytest.warns(civ.FitWarning) as raised:
        pooled = civ.pool([*fits[:2], replace(fits[2], converged=False)])
    assert [str(warning.message) for warning in raised] == [
        "Few events.",
        "Flat, by 0.1. (So in every imputation; the figures are imputation 1's.)",
        "In 1 of the 3 imputations (this is imputation 3's): Ho.",
    ]
    assert "In 1 of the 3 imputations (this is imputation 2's): No." in pooled.notes
    assert not pooled.converged


def test_fits_that_are_not_of_one_model_are_refused(walds, posteriors, tables, anchored):
    def mle(formula=FORMULA, table=tables[1], intervals=3, **options):
        return civ.CoxIV(formula, table, intervals=intervals, **options).fit_mle(interval="wald")

    members = [civ.PointFit(fit.without_rows()) for fit in require_fit(anchored).members]
    for fits, message in [
        (walds[0], "takes a list of fits"),
        (walds[:1], "at least two fits"),
        ([walds[0], tables[0]], "Expected a fit"),
        ([walds[0], civ.pool(walds)], "pooled already"),
        ([*walds, posteriors[0]], "Fits 1 and 4 .* the method"),
        ([walds[0], mle("Surv(time, event) ~ [w ~ z]")], "the formula"),
        ([walds[0], mle(sigma=2)], r"sigma= \(1, and 2\)"),
        ([walds[0], mle(intervals=4)], "intervals="),
        ([walds[0], mle(table=tables[1].head(399))], r"number of people \(400, and 399\)"),
        (members, "needs their rows"),
    ]:
        with pytest.raises(civ.InputError, match=message):
            civ.pool(fits)


def test_terms_that_mean_something_else_in_each_are_refused(tables):
    def pool(term, first=tables[0], second=tables[1]):
        formula = f"Surv(time, event) ~ {term} + [w ~ z]"
        models = [civ.CoxIV(formula, table, rho=0.5) for table in (first, second)]
        return civ.pool([model.fit_mle(interval="wald") for model in models])

    for term in ("bs(x, df=4)", "center(x)"):
        with pytest.raises(civ.InputError, match="learns its knots"):
            pool(term)
    assert len(pool("bs(x, knots=[0], lower_bound=-6, upper_bound=6)").summary().loc["hazard"]) == 5
    labelled = [
        table.assign(g=np.where(table["x"] > 0, "b", low))
        for table, low in zip(tables, "aA", strict=False)
    ]
    with pytest.raises(civ.InputError, match="the levels of g"):
        pool("g", *labelled)


def test_what_cannot_be_pooled_says_so(walds, posteriors):
    point, posterior = civ.pool(walds), civ.pool(posteriors)
    for analysis, fit in [
        *((analysis, point) for analysis in (civ.rho_profile, civ.sigma_sensitivity, civ.plot_em)),
        *((analysis, posterior) for analysis in (civ.predictive, civ.power_scaling, civ.to_arviz)),
        (civ.copula_sensitivity, point),
        (civ.rho_sensitivity, posterior),
        (civ.Posterior.with_log_likelihood, posterior),
    ]:
        with pytest.raises(civ.InputError, match="fits that you gave to pool"):
            analysis(fit)


def test_a_description_is_the_mean_over_imputations(walds, tables):
    described = civ.describe(civ.pool(walds))
    mean = np.mean([table["x"].mean() for table in tables])
    assert described.loc[("x", "mean"), "All"] == pytest.approx(mean)


@pytest.mark.parametrize("kind", ["walds", "posteriors", "anchored"])
def test_it_is_saved_and_pickled_whole(kind, request, tmp_path):
    fit = request.getfixturevalue(kind)
    if kind != "anchored":
        fit = civ.pool(fit)
    fit.save(tmp_path / "whole.nc")
    fit.save(tmp_path / "bare.nc", rows=False)
    bare = civ.load(tmp_path / "bare.nc")
    assert all(member.spec.design.rows is None for member in require_fit(bare).members)
    for copy in (bare, civ.load(tmp_path / "whole.nc"), pickle.loads(pickle.dumps(fit))):
        assert type(copy) is type(fit)
        assert repr(copy) == repr(fit)
        pd.testing.assert_frame_equal(copy.summary(0.8), fit.summary(0.8))
        pd.testing.assert_frame_equal(copy.baseline_hazard(), fit.baseline_hazard())


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fit_mle", "fit_anchored", "sample"])
def test_identical_members_give_the_fit_itself(method, tables):
    table = tables[0].assign(old=(tables[0]["x"] > 0) * 1)
    model = civ.CoxIV("Surv(time, event) ~ x + old + w:old + [w ~ z]", table)
    options = {
        "fit_mle": {},
        "fit_anchored": {"overall": False},
        "sample": {"draws": 200, "chains": 2, "random_seed": 1, "anchored": True},
    }
    fit = getattr(model, method)(**options[method])
    pooled = civ.pool([fit, fit])
    assert pooled.p_value == pytest.approx(fit.p_value)
    assert pooled.warnings == fit.warnings
    for analysis in (
        lambda fit: fit.summary(0.9),
        lambda fit: civ.effects(fit, [0, 1], by="old"),
        lambda fit: civ.effects(fit, [1], data=table.head(20), population="treated"),
        lambda fit: civ.predict(fit, table.head(2), [1]),
        lambda fit: civ.hazard_ratios(fit, {"old": [0, 1]}),
        lambda fit: civ.instrument_effects(fit, [1]),
        civ.trial_hazard_ratio,
        civ.intention_to_treat,
    ):
        # Only the MLE's degrees of freedom, and the interpolation of quantiles, differ.
        found, expected = (analysis(own)[COLUMNS].to_numpy() for own in (pooled, fit))
        np.testing.assert_allclose(found[:, 0], expected[:, 0], atol=1e-6)
        slack = 0.1 * expected[:, [1]] + 1e-9
        assert ((found == expected) | (np.abs(found - expected) <= slack)).all()
    np.testing.assert_allclose(pooled.baseline_hazard()["hazard"], fit.baseline_hazard()["hazard"])
    pd.testing.assert_series_equal(civ.diagnose(pooled)["ok"], civ.diagnose(fit)["ok"])


@pytest.mark.slow
def test_a_weak_instrument_stays_unbounded_and_the_posterior_has_the_same_test():
    models = [civ.CoxIV(FORMULA, table) for table in imputations(n=60, world=pooling.WEAK, seed=3)]
    pooled = civ.pool([model.fit_anchored() for model in models])
    for table in (pooled.summary(), civ.trial_hazard_ratio(pooled)):
        assert np.isinf(table.loc[EFFECT, "upper"] - table.loc[EFFECT, "lower"])
    assert sum("unbounded" in text for text in pooled.warnings) == 1
    complier = civ.instrument_effects(pooled, [0.5]).loc["complier_survival_difference"]
    assert np.isinf(complier["upper"]).all()
    differences = civ.effects(pooled, [0.5]).loc["survival_difference", ["lower", "upper"]]
    assert (differences.abs() <= 1).all(axis=None)
    sampled = [model.sample(50, chains=1, anchored=True, random_seed=1) for model in models]
    assert civ.pool(sampled).p_value == pytest.approx(pooled.p_value)


@pytest.mark.slow
def test_the_limits_are_where_the_validations_statistic_is_critical(anchored, models):
    for limit in anchored.summary().loc[EFFECT, ["lower", "upper"]]:
        assert pooling.anchored_test(models, limit)["estimate"] == pytest.approx(1.96, abs=0.03)
    for level, excludes in (
        (1 - 1.02 * anchored.p_value, True),
        (1 - anchored.p_value / 1.02, False),
    ):
        trial = civ.trial_hazard_ratio(anchored, level=level).loc[EFFECT]
        assert (trial["lower"] * trial["upper"] > 0) == excludes


@pytest.mark.slow
def test_pooling_finds_a_known_truth():
    fits = [civ.CoxIV(FORMULA, table).fit_anchored() for table in imputations(5, n=10_000)]
    found = civ.pool(fits).summary(0.999).loc["hazard"]
    assert (found["lower"] < [pooling.EFFECT, pooling.SLOPE]).all()
    assert (found["upper"] > [pooling.EFFECT, pooling.SLOPE]).all()
    assert (found["se"] < 0.1).all()


@pytest.mark.slow
def test_imputed_times_and_arms_have_their_own_cut_points_and_tests(tables):
    rng = np.random.default_rng(0)
    blurred = [
        table.assign(
            time=table["time"] * rng.uniform(0.8, 1.2, 400), z=table["z"] ^ (rng.random(400) < 0.03)
        )
        for table in tables
    ]
    fits = [civ.CoxIV(FORMULA, table).sample(50, chains=1, random_seed=1) for table in blurred]
    pooled = civ.pool(fits)
    assert "log_baseline" not in pooled.idata["posterior"]
    baseline = pooled.baseline_hazard()
    at = baseline["stop"].iloc[4]
    draws = [
        fit.idata["posterior"]["log_baseline"][0, :, fit.baseline_hazard()["stop"].searchsorted(at)]
        for fit in fits
    ]
    assert baseline["hazard"].iloc[4] == pytest.approx(np.median(np.exp(np.concatenate(draws))))
    each = pd.concat([civ.intention_to_treat(fit) for fit in fits])
    found = civ.intention_to_treat(pooled).iloc[0]
    total = np.mean(each["se"] ** 2) + 4 / 3 * each["estimate"].var()
    assert found["se"] == pytest.approx(np.sqrt(total))
    wald = 2 * stats.norm.sf(abs(found["estimate"]) / found["se"])
    assert found["p_value"] == pytest.approx(wald, abs=0.03)


@pytest.mark.slow
def test_the_report_tables_and_plots_say_that_it_is_pooled(posteriors, models, anchored, tmp_path):
    import matplotlib.pyplot as plt

    posterior = civ.pool(posteriors)
    em = civ.pool([model.fit_em(random_seed=1) for model in models])
    compared = civ.compare(posterior, em, anchored).loc[EFFECT]
    ordinary = [civ.compare(fit).loc[(*EFFECT, "ordinary Cox"), "estimate"] for fit in posteriors]
    assert compared.loc["ordinary Cox", "estimate"] == pytest.approx(np.mean(ordinary))
    assert list(compared.index[:3]) == ["posterior (pooled)", "EM (pooled)", "anchored (pooled)"]
    assert "Pooled over 3 imputations" in repr(civ.table(posterior, anchored, scale="trial"))
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        page = civ.report([posterior, em], tmp_path / "report.html").read_text("utf-8")
    assert not [warning for warning in raised if "could not be" in str(warning.message)]
    assert "could not be computed" not in page
    assert "each of 3 imputed data sets" in page
    assert "Each sensitivity analysis works on one data set" in page
    assert anchored._inner.own_test().replace("'", "&#39;") in page
    figure = civ.plot_kaplan_meier(posterior)
    words = " ".join(text.get_text() for text in figure.findobj(plt.Text))
    assert "first of 3 imputations" in " ".join(words.split())
    civ.plot_diagnostics(posterior)
    plt.close("all")
