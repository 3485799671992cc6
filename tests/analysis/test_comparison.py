import numpy as np
import pytest
from lifelines import CoxPHFitter

import bayes_coxiv as civ


@pytest.mark.filterwarnings("error::pandas.errors.PerformanceWarning")
def test_point_fits_are_placed_within_the_posterior(posterior, em, mle, data):
    table = civ.compare(posterior, em, mle, level=0.9).loc[("hazard", "w")]
    draws = posterior.idata["posterior"]["beta"].sel(hazard_term="w").values.ravel()
    estimate = mle.summary(0.9).iloc[0]
    assert table.loc["MLE", "lower"] == estimate["lower"]
    assert table.loc["MLE", "distance_sd"] == pytest.approx(
        (estimate["estimate"] - draws.mean()) / draws.std(ddof=1)
    )
    assert table.loc["MLE", "posterior_quantile"] == np.mean(draws <= estimate["estimate"])
    own = table.loc["posterior"]
    assert own["mcse"] == pytest.approx(own["se"] / np.sqrt(own["ess_bulk"]), rel=0.1)
    cox = CoxPHFitter().fit(data[["time", "event", "w", "x"]], "time", "event")
    assert table.loc["ordinary Cox", "estimate"] == pytest.approx(cox.params_["w"], abs=1e-5)
    assert list(table["kind"].str.startswith("another kind")) == [False, False, False, True, True]


def test_fits_that_differ_get_names_that_say_how(model, mle, data):
    other = civ.CoxIV(model.formula, data, sigma=2.0).fit_mle(baseline="breslow")
    methods = civ.compare([mle, other, mle]).loc[("confounding", "sigma")].index
    assert list(methods) == ["MLE (sigma 1.0)", "MLE (Breslow, sigma 2.0)", "MLE (sigma 1.0) 3"]


def test_fits_of_other_data_are_refused(model, mle, data):
    for fits in ((), (model,), (mle, civ.CoxIV(model.formula, data.head(900)).fit_mle())):
        with pytest.raises(civ.InputError):
            civ.compare(*fits)
