"""The posterior with clusters or sampling weights."""

import numpy as np
import pandas as pd
import pytest
from design_simulators import DESIGNS, PLAIN, clusters, plain

import bayes_coxiv as civ

pytestmark = pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")
QUICK = {"draws": 1000, "method": "laplace", "random_seed": 1, "progressbar": False}
RHO = ("confounding", "rho")


@pytest.fixture(scope="module")
def study():
    return clusters(2400, 1, size=40)


@pytest.fixture(scope="module")
def adjusted(study):
    return study.model().sample(**QUICK)


def assert_alike(found, expected, rtol):
    found, expected = (fit.summary().query("se > 0") for fit in (found, expected))
    assert np.all(np.abs(found["estimate"] - expected["estimate"]) < 0.35 * expected["se"])
    np.testing.assert_allclose(found["se"], expected["se"], rtol=rtol)


@pytest.mark.parametrize("rho", ["Beta(2, 2)", "Normal(-0.2, 0.1)", 0.3])
def test_copies_in_one_cluster_give_the_posterior_of_the_originals(rho):
    """Prior and data then weigh as they did, which no rescaling of the draws alone achieves."""
    data = plain(1000, 2).data.assign(person=np.arange(1000))
    options = {"rho": rho, "intervals": [0.2, 0.6]}
    copies = civ.CoxIV(PLAIN, pd.concat([data] * 6), cluster="person", **options)
    assert_alike(copies.sample(**QUICK), civ.CoxIV(PLAIN, data, **options).sample(**QUICK), 0.2)


@pytest.mark.parametrize("design", ["clusters", "sampling_weights"])
def test_in_a_large_study_the_spread_is_the_sandwich(design):
    model = DESIGNS[design](8000, 1).model()
    assert_alike(model.sample(**QUICK), model.fit_mle(interval="wald"), 0.1)


def test_clusters_widen_the_effect_and_a_tight_prior_stays_tight(study, adjusted):
    ignoring = study.ignoring_design().sample(**QUICK)
    assert adjusted.summary()["se"].iloc[0] > 1.4 * ignoring.summary()["se"].iloc[0]
    tight = study.model(rho="Normal(0.4, 0.02)").sample(**QUICK).summary().loc[RHO]
    assert 0.017 < tight["se"] < 0.0215
    bounded = study.model(rho="Uniform(0.1, 0.2)").sample(**QUICK).idata["posterior"]["rho"]
    assert 0.1 <= bounded.min() < bounded.max() <= 0.2


def test_a_tighter_and_tighter_prior_on_rho_ends_at_the_fixed_value(study, adjusted):
    table = civ.rho_sensitivity(adjusted, ["Normal(0.1, 0.01)", 0.1], **QUICK).summary()
    assert list(table["method"]) == ["refitted"] * 2
    expected = study.model(rho=0.1).fit_mle().summary().iloc[0]
    np.testing.assert_allclose(table["estimate"], expected["estimate"], atol=0.3 * expected["se"])
    np.testing.assert_allclose(table["se"], expected["se"], rtol=0.12)


@pytest.mark.slow
def test_it_says_that_it_is_adjusted_when_printed_reloaded_and_reported(adjusted, tmp_path):
    adjusted.save(tmp_path / "fit.nc")
    assert "adjusted for the clusters" in " ".join(repr(civ.load(tmp_path / "fit.nc")).split())
    page = civ.report(adjusted, tmp_path / "page.html").read_text("utf-8")
    assert "divided by the design effect" in page
    assert "could not be" not in page and "plot-rho-sensitivity" in page


def test_what_needs_independent_people_is_refused(study, adjusted):
    model = study.model()
    for refused in (
        model.to_pymc,
        lambda: model.sample(latent=True),
        lambda: model.sample(log_likelihood=True),
        adjusted.with_log_likelihood,
        lambda: civ.power_scaling(adjusted),
    ):
        with pytest.raises(civ.InputError, match="cannot be combined with cluster="):
            refused()
