import design_simulators as simulators
import numpy as np
import pytest
from lifelines import KaplanMeierFitter

import bayes_coxiv as civ

pytestmark = pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")


def outside(result):
    table = result.summary(0.99).dropna()
    return 1 - table["observed"].between(table["lower"] - 1e-9, table["upper"] + 1e-9).mean()


@pytest.mark.parametrize(
    "design", sorted(set(simulators.DESIGNS) - {"interval_censored", "clusters"})
)
def test_the_true_model_replicates_its_own_curves_and_censoring(design):
    study = simulators.DESIGNS[design](2000, 1)
    result = civ.predictive(
        study.model(intervals=20).fit_mle(interval="wald"), draws=100, random_seed=1
    )
    assert outside(result) < 0.3  # one of the four curves may stray as a whole
    replicated, observed = result.idata["posterior_predictive"], result.idata["observed_data"]
    if design != "sampling_weights":  # there the rows are not a sample of the population
        for name in ("event", "treatment"):
            assert float(replicated[name].mean()) == pytest.approx(
                float(observed[name].mean()), abs=0.03
            )
    censored = observed["event"].values == 0
    assert (replicated["time"].values[0][:, censored] <= observed["time"].values[censored]).all()


def test_a_wrong_model_is_seen_to_be_wrong():
    study = simulators.effect_break(15000, 1)

    def misfit(model):
        table = civ.predictive(model.fit_mle(interval="wald"), random_seed=1).summary().dropna()
        return (table["observed"] - table["estimate"]).abs().mean()

    assert misfit(civ.CoxIV(study.formula, study.data)) > 1.5 * misfit(study.model())


def test_the_observed_curves_are_kaplan_meiers():
    study = simulators.delayed_entry(500, 1)
    data = study.data.assign(z=(study.data["z"] > 0) * 1)
    curve = (
        civ.predictive(study._replace(data=data).model(), draws=2)
        .summary()
        .loc[("z = 1", "w = 1"), "observed"]
        .dropna()
    )
    rows = data[(data["z"] == 1) & (data["w"] == 1)]
    expected = (
        KaplanMeierFitter()
        .fit(rows["time"], rows["event"], entry=rows["entry"])
        .predict(curve.index)
    )
    np.testing.assert_allclose(curve, expected, atol=1e-9)


def test_the_prior_is_wider_than_the_posterior_and_follows_the_users_prior(model, posterior, data):
    before, after = (
        civ.predictive(source, random_seed=1).summary() for source in (model, posterior)
    )
    assert (before["upper"] - before["lower"]).mean() > 3 * (after["upper"] - after["lower"]).mean()
    priors = {"treatment": "Normal(0, 1e-6)", ("treatment", "Intercept"): "Normal(1, 1e-6)"}
    firm = civ.predictive(civ.CoxIV(model.formula, data, priors=priors), random_seed=1)
    assert float(firm.idata["prior_predictive"]["treatment"].mean()) == pytest.approx(
        0.8413, abs=0.005
    )
    with pytest.raises(civ.InputError, match="cannot be drawn from"):
        civ.predictive(civ.CoxIV(model.formula, data, priors={"hazard": "Flat()"}))
