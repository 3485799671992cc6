"""With no confounder the fits are R's, and the model-free incidences are Aalen and Johansen's."""

import json

import numpy as np
import pandas as pd
import pytest
from general_studies import study

import bayes_coxiv as civ

pytestmark = pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")
NO_CONFOUNDER = {"rho": 0.0, "sigma": 1e-4}


@pytest.fixture(scope="module")
def peers(study_file):
    return json.loads((study_file("mgus2.csv").parents[1] / "peers.json").read_text())


@pytest.fixture(scope="module")
def mgus2(study_file):
    data = pd.read_csv(study_file("mgus2.csv"))
    status = np.select([data["pstat"] == 1, data["death"] == 1], ["progression", "death"], "alive")
    return data.assign(male=1 * (data["sex"] == "M"), status=status)


def assert_as_coxph(fit, part, expected, errors="se"):
    rows = fit.summary().loc[part].loc[expected["terms"]]
    np.testing.assert_allclose(rows["estimate"], expected["coef"], rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(rows["se"], expected[errors], rtol=1e-4)


def test_cause_specific_hazards_in_mgus2(mgus2, peers):
    formula = "Competing(ptime, status, censored='alive') ~ age + [male ~ 1]"
    fit = civ.CoxIV(formula, mgus2, **NO_CONFOUNDER).fit_mle(baseline="breslow")
    for cause in ("progression", "death"):
        assert_as_coxph(fit, f"hazard: {cause}", peers["mgus2_competing_risks"][f"cox_{cause}"])


def test_illness_and_death_in_mgus2(mgus2, peers):
    formula, expected = (
        "IllnessDeath(ptime, pstat, futime, death) ~ age + [male ~ 1]",
        peers["mgus2_competing_risks"],
    )
    fit = civ.CoxIV(formula, mgus2, **NO_CONFOUNDER).fit_mle(baseline="breslow")
    assert_as_coxph(fit, "hazard: illness", expected["cox_progression"])
    assert_as_coxph(fit, "hazard: death", expected["cox_death"])
    assert any("In 9 rows illness and death have the same time" in note for note in fit.notes)
    assert "103 'death after illness'" in repr(fit)
    lasting = mgus2[
        (mgus2["pstat"] == 0) | (mgus2["futime"] > mgus2["ptime"])
    ]  # R leaves out the 9
    fit = civ.CoxIV(formula, lasting, **NO_CONFOUNDER).fit_mle(baseline="breslow")
    assert_as_coxph(fit, "hazard: death after illness", expected["cox_death_after_progression"])


def test_start_stop_rows_in_heart(study_file, peers):
    data, expected = pd.read_csv(study_file("heart.csv")), peers["heart_start_stop"]
    formula = "Surv(start, stop, event) ~ age + transplant + [surgery ~ 1]"
    for errors, options in {"se": {}, "se_cluster_id": {"cluster": "id"}}.items():
        model = civ.CoxIV(formula, data, id="id", **options, **NO_CONFOUNDER)
        assert_as_coxph(fit := model.fit_mle(baseline="breslow"), "hazard", expected, errors)
    baseline = fit.baseline_hazard().set_index("stop")["cumulative_hazard"]
    found = baseline.asof(expected["baseline_times"])
    np.testing.assert_allclose(found, expected["baseline_cumulative_hazard"], rtol=1e-4)
    with pytest.raises(civ.InputError, match=r"treatment 'transplant' changes.*Crossover"):
        civ.CoxIV("Surv(start, stop, event) ~ age + [transplant ~ 1]", data, id="id")


def test_incidences_in_mgus2(mgus2, peers):

    expected = peers["mgus2_competing_risks"]
    formula = "Competing(ptime, status, censored='alive') ~ [w ~ male]"
    table = civ.instrument_effects(civ.CoxIV(formula, mgus2.assign(w=mgus2["male"])), [120, 240])
    names = {"event_free": "itt_survival_difference"}
    names |= {cause: f"itt_incidence_difference: {cause}" for cause in ("progression", "death")}
    for key, name in names.items():
        men, women = expected["male"], expected["female"]
        np.testing.assert_allclose(
            table.loc[name, "estimate"], np.subtract(men[key], women[key]), atol=1e-5
        )
        se = np.hypot(men[f"{key}_se"], women[f"{key}_se"])
        np.testing.assert_allclose(table.loc[name, "se"], se, rtol=0.005)


def three_states(rows, time):
    """Aalen and Johansen's product, with the flows into illness, death and death after illness."""
    well, ill, flows = 1.0, 0.0, np.zeros(3)
    for t in np.unique([rows["time"], rows["last"]]):
        healthy = (rows["entry"] < t) & (rows["time"] >= t)
        sick = (rows["ill"] == 1) & (rows["time"] < t) & (rows["last"] >= t)
        leaving = [healthy & (rows["time"] == t) & (rows["status"] == k) for k in (1, 2)]
        dying = sick & (rows["last"] == t) & (rows["died"] == 1)
        step = [well * who.sum() / max(healthy.sum(), 1) for who in leaving]
        step = np.array([*step, ill * dying.sum() / max(sick.sum(), 1)]) * (t <= time)
        well, ill, flows = well - step[0] - step[1], ill + step[0] - step[2], flows + step
    return flows


def test_illness_and_death_incidences_and_their_errors_are_the_jackknifes():
    data = study("IllnessDeath", n=120).data.assign(z=lambda d: 1 * (d["z"] > 0))
    model = civ.CoxIV("IllnessDeath(time, ill, last, died) ~ [w ~ z]", data.assign(w=data["z"]))
    table = civ.instrument_effects(model, [1.2]).xs(1.2, level="time")
    flows, variance = [], np.zeros(3)
    for _, arm in data.groupby("z"):
        columns = {name: arm[name].to_numpy() for name in arm}
        flows.append(three_states(columns, 1.2))
        without = [{n: np.delete(c, i) for n, c in columns.items()} for i in range(len(arm))]
        variance += np.var([three_states(rows, 1.2) for rows in without], axis=0) * (len(arm) - 1)
    rows = table.loc[
        [f"itt_incidence_difference: {k}" for k in ("illness", "death", "death after illness")]
    ]
    np.testing.assert_allclose(rows["estimate"], flows[1] - flows[0], atol=1e-6)
    np.testing.assert_allclose(rows["se"], np.sqrt(variance), rtol=0.1)
    alive = table.loc["itt_survival_difference", "estimate"]
    assert alive == pytest.approx(-rows["estimate"].iloc[1:].sum())
