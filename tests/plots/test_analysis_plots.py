"""What the plots of checks and sensitivity draw is what their summaries say."""

import numpy as np
import pytest
from matplotlib.legend import Legend
from scipy.integrate import trapezoid

import bayes_coxiv as civ


def test_the_profile_marks_its_tipping_points(mle):
    result = civ.rho_profile(mle, np.linspace(-0.8, 0.8, 5))
    effect, likelihood = civ.plot_rho_profile(result).axes
    table = result.summary()
    np.testing.assert_allclose(effect.lines[0].get_xydata(), table["hazard_ratio"].reset_index())
    drop = table["log_likelihood"] - table["log_likelihood"].max()
    np.testing.assert_allclose(likelihood.lines[0].get_ydata(), drop)
    tips = [line.get_xdata()[0] for line in effect.lines[-2:]]
    assert tips == [result.includes_no_effect, result.changes_sign]
    assert likelihood.lines[-1].get_ydata()[0] == pytest.approx(-3.8415 / 2, abs=1e-4)


def test_each_prior_has_its_ratio_and_its_densities(posterior):
    result = civ.rho_sensitivity(posterior, ["Beta(2, 2)", 0.2], method="laplace", random_seed=1)
    forest, densities = civ.plot_rho_sensitivity(result).axes
    table = result.summary()
    points = [points.get_offsets()[0, 0] for points in forest.collections]
    np.testing.assert_allclose(points, table["hazard_ratio"])
    labels = [" ".join(label.get_text().split()) for label in forest.get_yticklabels()]
    assert [label.partition(" (")[0] for label in labels] == ["Beta(2, 2)", "rho = 0.2"]
    assert [" (" in label for label in labels] == (table["warnings"] != "").tolist()
    floor, prior, _, fixed = densities.lines
    rho, height = prior.get_xdata(), floor.get_ydata()[0] - prior.get_ydata()
    area = trapezoid(height, rho)
    np.testing.assert_allclose(height / area, 0.75 * (1 - rho**2), atol=1e-4)
    x, y = densities.collections[0].get_paths()[0].vertices.T
    mass = floor.get_ydata()[0] - y
    assert mass @ x / mass.sum() == pytest.approx(table["rho"].iloc[0], abs=0.005)
    assert mass.sum() * (rho[1] - rho[0]) == pytest.approx(area, rel=0.01)
    assert fixed.get_xdata()[0] == 0.2


def test_sigma_moves_along_the_x_axis(model):
    result = civ.sigma_sensitivity(model, [1.0, 0.5])
    table = result.summary().sort_index()
    figure = civ.plot_sigma_sensitivity(result)
    for axes, name in zip(figure.axes, ["hazard_ratio", "survival_difference"], strict=True):
        np.testing.assert_allclose(axes.lines[0].get_xydata(), table[name].reset_index())
        bars = np.array(axes.collections[0].get_segments())[..., 1]
        np.testing.assert_allclose(bars, table[[f"{name}_lower", f"{name}_upper"]])


def test_each_group_has_its_own_kaplan_meier_curve(mle):
    result = civ.predictive(mle, draws=10, random_seed=1)
    groups = result.summary().groupby(level=[0, 1], sort=False)
    for axes, (label, table) in zip(civ.plot_predictive(result).axes, groups, strict=True):
        assert axes.get_title("left") == ", ".join(label)
        drawn = [line.get_ydata() for line in axes.lines]
        np.testing.assert_array_equal(drawn, table[["observed", "estimate"]].T)


def test_checks_are_drawn_at_their_p_values(mle):
    checks = civ.diagnose(mle)
    tests = civ.plot_diagnostics(mle).axes[1]
    drawn = [line.get_xdata()[0] for line in tests.lines if len(line.get_xdata()) == 1]
    np.testing.assert_allclose(drawn, checks["p_value"].dropna().clip(lower=1e-4))
    checks.loc["balance", "ok"] = False
    words = [text.get_text() for text in civ.plot_diagnostics(checks).axes[0].texts]
    assert (words.count("in doubt"), words.count("ok")) == (1, len(checks) - 1)


def test_power_scaling_has_the_posterior_interval_at_the_level_asked_for(posterior):
    figure = civ.plot_power_scaling(civ.power_scaling(posterior), terms=["w"], level=0.9)
    expected = posterior.summary(0.9).loc[("hazard", "w"), ["lower", "upper"]].tolist()
    bars = [line.get_xdata() for line in figure.axes[1].lines if len(line.get_xdata()) == 2]
    assert bars[1] == pytest.approx(expected, abs=0.01)
    assert np.ptp(bars[0]) > np.ptp(bars[1]) > np.ptp(bars[2])
    assert len(figure.findobj(Legend)) == 1


def test_the_predictive_check_can_be_drawn_as_incidence(mle):
    result = civ.predictive(mle, draws=5, random_seed=1)
    axes = civ.plot_predictive(result, incidence=True, event="relapse").axes[0]
    _, table = next(iter(result.summary().groupby(level=[0, 1], sort=False)))
    np.testing.assert_allclose(axes.lines[0].get_ydata(), 1 - table["observed"])
    assert axes.get_ylabel() == "Cumulative incidence of relapse"
