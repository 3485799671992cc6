"""With no effect, the instrument's test finds none, or says why it might.

Each study is large enough that the fault in question would put z far beyond the bound asked for.
"""

import numpy as np
import pandas as pd
import pytest

import bayes_coxiv as civ
from bayes_coxiv.design.build import build_design
from bayes_coxiv.instrument.evidence import evidence_of

PLAIN = "Surv(time, event) ~ x + [w ~ z]"
pytestmark = pytest.mark.filterwarnings("error")


def offered(rng, n, pull=0.0, risk=0.0):
    """People with an offer z, a confounded uptake w, and a time of failure that w leaves alone."""
    x, frailty, chance = rng.normal(size=(3, n))
    z = 1 * (chance + pull > 0)
    w = 1 * (1.5 * z - 0.75 + 0.4 * x + frailty > 0)
    failure = rng.exponential(4, n) / np.exp(0.6 * x + 0.8 * frailty + risk)
    return pd.DataFrame({"x": x, "z": z, "w": w, "failure": failure})


def observed(people, end):
    return people.assign(time=np.minimum(people["failure"], end), event=people["failure"] <= end)


def evidence(data, formula=PLAIN, **options):
    return evidence_of(build_design(formula, data, **options))


def codes(notes):
    return [note.code for note in notes if note.severity]


@pytest.mark.parametrize("loss", ["by cell", "slopes by cell"])
def test_loss_may_depend_on_arm_treatment_and_covariates_together(loss):
    rng = np.random.default_rng(1)
    people = offered(rng, 60_000)
    strays = people["w"] != people["z"]
    log_rate = 2.0 * strays - 3 if loss == "by cell" else (2 * strays - 1) * people["x"] - 2
    end = np.minimum(rng.exponential(np.exp(-log_rate)), rng.uniform(3, 6, len(people)))
    data = observed(people, end)
    assert evidence(data).p_value > 1e-3
    if loss == "by cell":
        assert evidence(data, censoring="independent").p_value < 1e-6


def test_ever_treated_is_warned_of_and_independent_censoring_is_the_way_out():
    rng, n = np.random.default_rng(2), 12_000
    people = offered(rng, n)
    data = observed(people, rng.uniform(0, 6, n))
    data["w"] = data["z"] | (rng.exponential(1.5, n) < data["time"])
    (note,) = evidence(data).doubts
    assert note.code == "late_treatment"
    assert 'censoring="independent"' in note.text
    assert "The treated have too few early exits" in note.text
    with pytest.warns(civ.FitWarning, match="ever treated"):
        civ.instrument_effects(civ.CoxIV(PLAIN, data), 4)
    mended = evidence(data, censoring="independent")
    assert not mended.doubts
    assert mended.p_value > 1e-3
    # The intention-to-treat effect then owes nothing to who was treated.
    tables = [
        civ.instrument_effects(civ.CoxIV(PLAIN, own, censoring="independent"), 4).iloc[:2]
        for own in (data, data.assign(w=people["w"]))
    ]
    assert tables[0].to_numpy() == pytest.approx(tables[1].to_numpy(), rel=1e-9)


def test_carriers_with_no_events_are_no_proof_of_an_effect():
    rng, n = np.random.default_rng(3), 4000
    z = 1 * (np.arange(n) < 80)
    failure = np.where(z, np.inf, rng.exponential(200, n))  # two events were to be expected
    data = observed(pd.DataFrame({"z": z, "w": rng.normal(size=n) - z, "failure": failure}), 5)
    formula = "Surv(time, event) ~ [w ~ z]"
    assert 0.03 < evidence(data, formula).p_value < 0.4
    table = civ.instrument_effects(civ.CoxIV(formula, data), 4.5)
    for name in ("itt_survival_difference", "complier_survival_difference"):
        assert table.loc[name].iloc[0]["lower"] < 0 < table.loc[name].iloc[0]["upper"]


@pytest.mark.parametrize("kind", ["pair", "stratum", "three-way"])
def test_the_instrument_may_be_valid_only_given_an_interaction(kind):
    rng, n = np.random.default_rng(4), 12_000
    more = pd.DataFrame(rng.normal(size=(n, 7))).add_prefix("c")
    more["site"] = rng.integers(6, size=n)
    term = more["c6"] * (more["site"] % 2 * 2 - 1 if kind == "stratum" else more["c5"])
    if kind == "three-way":
        term *= 0.5 + np.sign(more["c4"])
        more["c4"] = np.sign(more["c4"])
    data = observed(offered(rng, n, 0.4 * term, 0.4 * term).join(more), 5)
    covariates = " + ".join(more.columns[:-1])
    found = evidence(data, f"Surv(time, event) ~ x + {covariates} + strata(site) + [w ~ z]")
    assert found.p_value > 1e-3
    assert evidence(data).p_value < 1e-6


def test_an_instrument_that_is_a_product_of_covariates_is_not_adjusted_away():
    rng, n = np.random.default_rng(5), 3000
    data = pd.DataFrame(rng.normal(size=(n, 6))).add_prefix("c")
    formula = f"Surv(time, event) ~ {' + '.join(data)} + [w ~ c0:c1]"
    data["w"] = data["c0"] * data["c1"] + rng.normal(size=n)
    data["failure"] = rng.exponential(size=n) / np.exp(0.5 * data["w"])
    assert evidence(observed(data, 2), formula).p_value < 1e-6


@pytest.mark.parametrize(("direct", "effect", "said"), [(0.4, 0, True), (0, 0.6, False)])
def test_instruments_that_disagree_are_warned_of(direct, effect, said):
    rng, n = np.random.default_rng(6), 6000
    data = pd.DataFrame(rng.binomial(2, 0.4, (n, 5))).add_prefix("g")
    formula = f"Surv(time, event) ~ [w ~ {' + '.join(data)}]"
    frailty = rng.normal(size=n)
    data["w"] = 0.3 * (data.sum(axis=1) - 4) + frailty
    risk = direct * data["g0"] + effect * data["w"] + 0.5 * frailty
    data["failure"] = rng.exponential(5, n) / np.exp(risk)
    found = evidence(observed(data, 3), formula)
    assert codes(found.doubts) == (["instruments_disagree"] if said else [])


@pytest.mark.parametrize(("moved", "said"), [(0.6, ["balance"]), (0.08, [])])
def test_only_a_covariate_far_out_of_balance_is_warned_of(moved, said):
    data = observed(offered(np.random.default_rng(7), 10_000), 4)
    data["x"] += moved * data["z"]
    assert codes(evidence(data).doubts) == said
