"""The ordinary Cox and control-function fits, and the model as σ → 0, against other programs."""

import numpy as np
import pytest
from combined_designs import combined, name_of
from design_simulators import PLAIN, continuous, interval_censored, logit, plain

import bayes_coxiv as civ
from bayes_coxiv.inference.mle.ordinary import control_function, ordinary_cox

lifelines = pytest.importorskip("lifelines")
sm = pytest.importorskip("statsmodels.api")
pytestmark = pytest.mark.filterwarnings("ignore")


def lifelines_cox(data, features=(), columns=("w", "x")):
    options = {
        "strata": "site" if "strata" in features else None,
        "entry_col": "entry" if "entry" in features else None,
        "weights_col": "count" if {"weights", "sampling"} & set(features) else None,
        "cluster_col": "ward" if "cluster" in features else None,
    }
    used = [*columns, "time", "event", *filter(None, options.values())]
    fit = lifelines.CoxPHFitter().fit(
        data[used], "time", "event", robust="sampling" in features, **options
    )
    return np.column_stack([fit.params_, fit.standard_errors_])


def without_confounding(study, **options):
    fit = study.model(sigma=1e-6, rho=0.0).fit_mle(interval="wald", **options)
    return fit.summary()[["estimate", "se"]]


@pytest.mark.parametrize("rho", [0.0, 0.6, None])
@pytest.mark.parametrize("sigma", [1e-3, 1e-6])
def test_small_sigma_gives_cox_and_probit(sigma, rho):
    data = plain(500, 0).data
    model = civ.CoxIV(PLAIN, data, sigma=sigma, rho=rho)
    probit = sm.Probit(data["w"], sm.add_constant(data[["z", "x"]])).fit(disp=0)
    expected = np.vstack([lifelines_cox(data), np.column_stack([probit.params, probit.bse])])
    exact = model.fit_mle(baseline="breslow").summary().iloc[:5, :2]
    np.testing.assert_allclose(exact, expected, atol=1e-4 + 2 * sigma)
    em = model.fit_em(baseline="breslow", random_seed=0).summary().iloc[:5, :2]
    np.testing.assert_allclose(em, expected, atol=0.005)


def test_small_sigma_gives_logistic_regression_and_least_squares():
    study = logit(500, 0)
    other = sm.Logit(study.data["w"], sm.add_constant(study.data[["z", "x"]])).fit(disp=0)
    found = without_confounding(study).loc["treatment"]
    np.testing.assert_allclose(found, np.column_stack([other.params, other.bse]), atol=1e-4)
    study = continuous(500, 0)
    other = sm.OLS(study.data["w"], sm.add_constant(study.data[["z", "x"]])).fit()
    found, shrink = without_confounding(study), np.sqrt(497 / 500)
    expected = np.column_stack([other.params, other.bse * shrink])
    np.testing.assert_allclose(found.loc["treatment"], expected, atol=1e-6)
    assert found["estimate"].iloc[-1] == pytest.approx(other.scale**0.5 * shrink, abs=1e-6)


@pytest.mark.parametrize(
    "features",
    [("strata",), ("sampling",), ("cluster",), ("cluster", "sampling"), ("entry", "strata")],
    ids=name_of,
)
def test_designs_agree_with_lifelines(features):
    study = combined("probit", features)
    expected = lifelines_cox(study.data, features)
    fit = ordinary_cox(study.model()._spec.design)
    found = np.column_stack([fit.estimate, np.sqrt(np.diag(fit.covariance))])
    np.testing.assert_allclose(found, expected, atol=2e-4)
    if "entry" not in features:  # lifelines conditions on the treatment at entry; the model cannot
        found = without_confounding(study, baseline="breslow").loc["hazard"]
        np.testing.assert_allclose(found, expected, atol=2e-4)


def test_frequency_weights_agree_with_statsmodels_on_repeated_rows():
    study = combined("probit", ("weights", "strata"))
    rows = study.data.loc[study.data.index.repeat(study.data["count"])]
    other = sm.PHReg(rows["time"], rows[["w", "x"]], rows["event"], strata=rows["site"]).fit()
    found = without_confounding(study, baseline="breslow").loc["hazard"]
    np.testing.assert_allclose(found, np.column_stack([other.params, other.bse]), atol=1e-4)


def test_clustered_treatment_equation_agrees_with_statsmodels():
    study = combined("probit", ("cluster",))
    other = sm.Probit(study.data["w"], sm.add_constant(study.data[["z", "x"]])).fit(
        disp=0, cov_type="cluster", cov_kwds={"groups": study.data["ward"], "use_correction": False}
    )
    np.testing.assert_allclose(without_confounding(study).loc["treatment", "se"], other.bse, 1e-3)


def test_grouped_times_agree_with_complementary_log_log_regression():
    study = interval_censored(800, 0, exact_share=0)
    year, event = np.ceil(study.data["time"]).astype(int), study.data["event"]
    data = study.data.assign(lower=year - event, upper=year.where(event == 1), year=year)
    rows = data.loc[data.index.repeat(year)]
    period = rows.groupby(level=0).cumcount().to_numpy()
    other = sm.GLM(
        (rows["event"] * (period + 1 == rows["year"])).to_numpy(),
        np.column_stack([rows[["w", "x"]], np.eye(3)[period]]),
        sm.families.Binomial(sm.families.links.CLogLog()),
    ).fit(method="newton")
    found = without_confounding(study._replace(data=data)).loc["hazard"]
    np.testing.assert_allclose(found, np.column_stack([other.params, other.bse])[:2], atol=1e-4)


def test_effect_breaks_agree_with_poisson_regression():
    study, edges = plain(800, 0), np.array([0, 0.2, 0.5, 1, 3])
    time, event, w, x = study.data[["time", "event", "w", "x"]].to_numpy().T
    row, piece = np.nonzero(time[:, None] > edges[:-1])
    other = sm.GLM(
        event[row] * (time[row] <= edges[piece + 1]),
        np.column_stack([w[row] * (piece < 2), w[row] * (piece >= 2), x[row], np.eye(4)[piece]]),
        sm.families.Poisson(),
        exposure=np.minimum(time[row], edges[piece + 1]) - edges[piece],
    ).fit()
    options = {"intervals": [0.2, 1], "effect_breaks": [0.5]}
    found = without_confounding(study._replace(options=options)).loc["hazard"]
    np.testing.assert_allclose(found, np.column_stack([other.params, other.bse])[:3], atol=1e-4)


def test_control_function_is_cox_with_the_residual():
    data = plain(500, 0).data
    data = data.assign(square=data["z"] ** 2, product=data["w"] * data["x"])
    residual = sm.OLS(data["w"], sm.add_constant(data[["z", "square", "x"]])).fit().resid
    expected = lifelines_cox(data.assign(r=residual), columns=("w", "x", "product", "r"))
    model = civ.CoxIV("Surv(time, event) ~ [w ~ z + square] * x", data)
    np.testing.assert_allclose(control_function(model._spec.design)[0], expected[:3, 0], atol=1e-4)


def test_control_function_needs_a_residual(data):
    for formula in ("Surv(time, event) ~ [w ~ 1]", "Surv(time, event) ~ [w ~ offer]"):
        design = civ.CoxIV(formula, data.assign(offer=data["w"]))._spec.design
        assert control_function(design) is None


@pytest.mark.slow
@pytest.mark.parametrize("instruments", ["z", "z + second + third"])
def test_control_function_standard_error_is_honest(instruments):
    # Confounding this strong makes the first stage's error half of the variance.
    rng, fits = np.random.default_rng(0), []
    for _ in range(400):
        z, second, third, x, v = rng.normal(size=(5, 600))
        w = 0.5 * z + 0.3 * (second + third) * ("+" in instruments) + v
        time = rng.exponential(size=600) * np.exp(0.5 * w - 0.3 * x - 1.5 * v)
        columns = {"z": z, "second": second, "third": third, "x": x, "w": w}
        data = civ.simulate(1, 600, 0).assign(time=np.minimum(time, 2), event=time < 2, **columns)
        formula = f"Surv(time, event) ~ x + [w ~ {instruments}]"
        fit = control_function(civ.CoxIV(formula, data)._spec.design)
        fits.append([fit.estimate, np.sqrt(np.diag(fit.covariance))])
    estimate, se = np.array(fits).transpose(1, 0, 2)
    np.testing.assert_allclose(np.sqrt(np.mean(se**2, axis=0)), estimate.std(axis=0), rtol=0.12)
    assert np.all(np.mean(np.abs(estimate - [-0.5, 0.3]) < 1.96 * se, axis=0) > 0.91)
