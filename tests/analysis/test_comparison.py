from dataclasses import replace

import numpy as np
import pytest
from lifelines import CoxPHFitter
from matplotlib.text import Text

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


def test_on_the_trial_scale_ordinary_cox_is_like_for_like(posterior, mle):
    table = civ.compare(posterior, mle, scale="trial")
    assert set(table.index.droplevel("method")) == {("hazard", "w")}
    rows, conditional = table.loc["hazard", "w"], civ.compare(posterior, mle).loc["hazard", "w"]
    for method, fit in (("posterior", posterior), ("MLE", mle)):
        own = civ.trial_hazard_ratio(fit).iloc[0]
        assert list(rows.loc[method, own.index]) == list(own)
        assert 0 < own["estimate"] < conditional.loc[method, "estimate"]
    gap = rows.loc["MLE", "estimate"] - rows.loc["posterior", "estimate"]
    assert rows.loc["MLE", "distance_sd"] == pytest.approx(gap / rows.loc["posterior", "se"])
    assert rows.loc["ordinary Cox", "estimate"] == conditional.loc["ordinary Cox", "estimate"]
    assert rows.loc["ordinary Cox", "kind"].startswith("the same kind")
    assert "like for like" in str(table)
    with pytest.raises(civ.InputError, match="scale"):
        civ.compare(mle, scale="marginal")


def test_the_forest_plot_names_the_trial_scale(mle):
    (axes,) = civ.plot_forest(mle, scale="trial").axes
    assert axes.get_xlabel().startswith("Trial hazard ratio")
    assert "ordinary Cox *" in [label.get_text() for label in axes.get_yticklabels()]
    ratio = civ.trial_hazard_ratio(mle)["hazard_ratio"].iloc[0]
    assert axes.texts[0].get_text().startswith(f"{ratio:.2f}")


def test_a_papers_table_on_the_trial_scale_has_ordinary_cox(mle, data):
    printed = str(civ.table(mle, scale="trial"))
    rows = {line.split()[0]: line for line in printed.splitlines() if line.strip()}
    cox = civ.compare(mle).loc[("hazard", "w", "ordinary Cox"), "hazard_ratio"]
    assert f"{civ.trial_hazard_ratio(mle)['hazard_ratio'].iloc[0]:.2f} (" in rows["w"]
    assert f"{cox:.2f} (" in rows["w"]
    assert "x" not in rows
    assert "like for like" in printed
    other = civ.CoxIV("Surv(time, event) ~ [w ~ z]", data).fit_mle()
    assert "like for like" not in str(civ.table(mle, other, scale="trial"))
    with pytest.raises(civ.InputError, match="scale is for fits"):
        civ.table(mle.summary(), scale="trial")


def test_the_anchored_posterior_has_its_own_name_whatever_its_default_sigma(model, mle):
    anchored = model.sample(anchored=True, random_seed=1, progressbar=False)
    methods = civ.compare(anchored, mle).loc["hazard", "w"].index
    assert list(methods[:2]) == ["anchored posterior", "MLE"]
    assert "for no effect" in str(civ.table(anchored))
    texts = [text.get_text() for text in civ.plot_trace(anchored, terms=["w"]).findobj(Text)]
    assert "anchored posterior (4 chains of NUTS)" in texts
