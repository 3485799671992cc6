from dataclasses import replace

import numpy as np
import pytest
from lifelines import CoxPHFitter

import bayes_coxiv as civ


@pytest.mark.filterwarnings("error::pandas.errors.PerformanceWarning")
def test_point_fits_are_placed_within_the_posterior(posterior, em, mle, data):
    # Draws spread evenly from 1 below the MLE to 3 above have an SD of 4 / √12.
    draws = posterior._inner.natural.copy()
    draws[:, 0] = mle.summary()["estimate"].iloc[0] + np.linspace(-1, 3, len(draws))
    even = type(posterior)(replace(posterior._inner, natural=draws))
    table = civ.compare(even, mle, level=0.9).loc[("hazard", "w")]
    assert table.loc["MLE", "distance_sd"] == pytest.approx(-(12**0.5) / 4, abs=0.005)
    assert table.loc["MLE", "posterior_quantile"] == pytest.approx(0.25, abs=0.005)
    assert table.loc["posterior", "upper"] - table.loc["posterior", "lower"] == pytest.approx(3.6)

    table = civ.compare(posterior, em, mle, level=0.9).loc[("hazard", "w")]
    assert table.loc["MLE", "upper"] - table.loc["MLE", "lower"] == pytest.approx(
        2 * 1.645 * table.loc["MLE", "se"], rel=0.08
    )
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
