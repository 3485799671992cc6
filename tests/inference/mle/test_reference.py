"""Fits of three public studies against values from other programs.

The model's values come from an independent implementation, with a dense trapezoid
rule and L-BFGS-B. The Cox values come from R's survival (Breslow ties) and ivtools 2.3.0.
"""

import numpy as np
import pytest
from scipy import special

import bayes_coxiv as civ
from bayes_coxiv.design.checks.strength import partial_f
from bayes_coxiv.inference.mle.ordinary import control_function, ordinary_cox

pytestmark = pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")

FORMULAS = {
    "jtpa": "Surv(days, delta) ~ [jtpa ~ treatment]",
    "illinois": "Surv(weeks, event) ~ [agree ~ offer]",
    "vitd": "Surv(time, death) ~ age + [vitd ~ filaggrin]",
}
CUTS = {
    "jtpa": [30, 60, 90, 180, 270, 365, 540],
    "illinois": [2, 4, 8, 12, 18],
    "vitd": [4, 8, 11, 14],
}


def check(fit, beta, se, rho, log_likelihood, within=0.001):
    table = fit.summary()
    assert fit.converged
    assert table["estimate"].iloc[0] == pytest.approx(beta, abs=within)
    assert table["se"].iloc[0] == pytest.approx(se, rel=0.01)
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=0.02)
    if rho is not None:
        assert table.loc[("confounding", "rho"), "estimate"] == pytest.approx(rho, abs=0.001)


@pytest.mark.parametrize(
    ("study", "options", "expected"),
    [
        ("jtpa", {}, (0.30498, 0.06027, -0.0598, -66310.667)),
        ("jtpa", {"rho": 0.0}, (0.22937, 0.03052, 0.0, -66311.723)),
        ("jtpa", {"rho": 0.3}, (-0.15309, 0.03021, 0.3, -66349.282)),
        ("jtpa", {"sigma": 0.3}, (0.22678, 0.04368, -0.1117, -66336.723)),
        ("jtpa", {"sigma": 2.0}, (0.46971, 0.09986, -0.0608, -66366.645)),
        ("illinois", {}, (0.21159, 0.04527, -0.0248, -21994.785)),
        ("vitd", {"rho": -0.9}, (0.025875, 0.001864, -0.9, -14874.882)),
        ("vitd", {"rho": 0.0}, (-0.008341, 0.002065, 0.0, -14881.944)),
        ("vitd", {"rho": 0.5}, (-0.026620, 0.002007, 0.5, -14878.450)),
        ("vitd", {"rho": 0.9}, (-0.040784, 0.001862, 0.9, -14871.616)),
    ],
)
def test_fits(request, study, options, expected):
    data = request.getfixturevalue(study)
    fit = civ.CoxIV(FORMULAS[study], data, intervals=CUTS[study], **options).fit_mle()
    check(fit, *expected, within=0.0001 if study == "vitd" else 0.001)


def test_jtpa_treatment_equation_and_baseline(jtpa):
    fit = civ.CoxIV(FORMULAS["jtpa"], jtpa, intervals=CUTS["jtpa"]).fit_mle()
    table = fit.summary()
    np.testing.assert_allclose(table.loc["treatment", "estimate"], [-1.1229, 1.5569], atol=0.001)
    assert table.loc[("confounding", "rho"), "se"] == pytest.approx(0.0411, rel=0.01)
    assert not fit.warnings
    hazard = fit.baseline_hazard().set_index("stop").loc[365, "cumulative_hazard"]
    u, weight = special.roots_hermitenorm(100)
    survival = np.exp(-hazard * np.exp([table["estimate"].iloc[0] + u, u])) @ weight / weight.sum()
    np.testing.assert_allclose(survival, [0.29519, 0.37148], atol=2e-4)


def test_jtpa_without_treatment_intercept(jtpa):
    formula = "Surv(days, delta) ~ [jtpa ~ 0 + treatment]"
    fit = civ.CoxIV(formula, jtpa, intervals=CUTS["jtpa"]).fit_mle()
    check(fit, 0.40397, 0.1586, None, -67338.512)


@pytest.mark.parametrize(
    ("count", "beta"), [(5, 0.3043), (10, 0.3059), (20, 0.3070), (40, 0.3077), (100, 0.3078)]
)
def test_jtpa_by_number_of_intervals(jtpa, count, beta):
    fit = civ.CoxIV(FORMULAS["jtpa"], jtpa, intervals=count).fit_mle(interval="wald")
    assert fit.summary()["estimate"].iloc[0] == pytest.approx(beta, abs=0.001)


def test_illinois_as_grouped_times(illinois):
    data = illinois.assign(upper=(illinois["weeks"] + 1).where(illinois["event"] == 1))
    fit = civ.CoxIV("Interval(weeks, upper) ~ [agree ~ offer]", data, intervals=range(1, 26))
    check(fit.fit_mle(), 0.20813, 0.04545, -0.0266, -22171.948)


def test_vitd_peaks_at_both_boundaries(vitd):
    model = civ.CoxIV(FORMULAS["vitd"], vitd, intervals=CUTS["vitd"])
    with pytest.warns(civ.FitWarning) as caught:
        fit = model.fit_mle()
    said = " ".join(str(warning.message) for warning in caught)
    assert "rho is at the boundary (0.98)" in said
    assert "second mode, at rho = -0.98" in said
    assert "weak: its partial F is 7.7" in said
    assert fit.log_likelihood > -14871.616
    assert partial_f(model._spec.design)[0] == pytest.approx(7.6847, abs=1e-4)


@pytest.mark.parametrize(
    ("study", "cox", "two_stage"),
    [
        ("jtpa", (0.174027, 0.021197), (0.214257, 0.042765)),
        ("illinois", (0.133751, 0.028829), (0.144310, 0.033331)),
        ("vitd", (-0.0071558, 0.0017342), (-0.0571032, 0.0306909)),
    ],
)
def test_cox_and_control_function_match_r(request, study, cox, two_stage):
    design = civ.CoxIV(FORMULAS[study], request.getfixturevalue(study))._spec.design
    fit = ordinary_cox(design)
    np.testing.assert_allclose([fit.estimate[0], fit.covariance[0, 0] ** 0.5], cox, rtol=5e-5)
    fit = control_function(design)
    assert fit.estimate[0] == pytest.approx(two_stage[0], rel=5e-5)
    # On VitD ivtools' SE equals the second stage's own sandwich, 0.0307. Stacking the estimating
    # equations of both stages, with numerical derivatives, gives 0.0370.
    expected = 0.0370 if study == "vitd" else two_stage[1]
    assert fit.covariance[0, 0] ** 0.5 == pytest.approx(expected, rel=0.05)


def test_cox_on_the_instrument_matches_r(jtpa):
    fit = ordinary_cox(civ.CoxIV("Surv(days, delta) ~ [treatment ~ 1]", jtpa)._spec.design)
    found = [fit.estimate[0], fit.covariance[0, 0] ** 0.5]
    np.testing.assert_allclose(found, [0.114105, 0.023076], rtol=5e-5)
