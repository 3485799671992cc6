"""Start-stop rows, joined into people by id=."""

import numpy as np
import pandas as pd
import pytest
from general_studies import EFFECTS, study
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_coxiv as civ

pytestmark = pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")
FORMULA = "Surv(entry, time, status) ~ bs(x, df=4) + [w ~ z]"


def cut_in_two(rows, seed):
    rng = np.random.default_rng(seed)
    at = rows["entry"] + rng.uniform(0.1, 0.9, len(rows)) * (rows["time"] - rows["entry"])
    return pd.concat([rows.assign(time=at, status=0), rows.assign(entry=at)]).sample(
        frac=1, random_state=seed
    )


@settings(max_examples=4)
@given(st.integers(0, 1000), st.booleans())
def test_cutting_rows_in_two_changes_nothing(seed, changing):
    rows = study("Surv", "probit", "entry", *["spells"] * changing, n=300).data
    rows = rows if changing else rows.assign(who=rows.index)
    whole = civ.CoxIV(FORMULA, rows, id="who" if changing else None, rho=0.3).fit_mle()
    cut = civ.CoxIV(FORMULA, cut_in_two(rows, seed), id="who", rho=0.3).fit_mle()
    pd.testing.assert_frame_equal(cut.summary(), whole.summary(), rtol=1e-5)
    assert cut.log_likelihood == pytest.approx(whole.log_likelihood)


def test_every_fit_recovers_the_effect_and_the_covariates(tmp_path):
    model = study("Surv", "probit", "spells", n=5000).model()
    laplace = model.sample(200, method="laplace", random_seed=0)
    for fit in (model.fit_mle(), model.fit_em(random_seed=0), model.fit_anchored(), laplace):
        rows = fit.summary().loc["hazard"]
        assert np.all(np.abs(rows["estimate"] - [EFFECTS[0], 0.4]) < 3.5 * rows["se"])
        assert sum("the treatment itself affects" in note for note in fit.notes) == 1
    fit.save(tmp_path / "fit.nc")
    table = civ.effects(civ.load(tmp_path / "fit.nc"), [1])
    pd.testing.assert_frame_equal(table, civ.effects(fit, [1]))
    assert "held at each person's first values" in repr(table)
    assert civ.diagnose(fit)["p_value"][["proportional_hazards", "covariate_form"]].min() > 0.001
    replicated = civ.predictive(fit, draws=5, random_seed=0).idata
    shares = [
        float(replicated[g]["event"].mean()) for g in ("posterior_predictive", "observed_data")
    ]
    assert shares[0] == pytest.approx(shares[1], abs=0.025)


def test_a_covariate_that_raises_everyones_hazard_does_not_rescale_the_anchored_effect():
    rows = study(n=4000).data.assign(who=range(4000), late=0)
    at = np.random.default_rng(0).uniform(0.05, 0.1, 4000)
    faster = np.where(rows["time"] > at, at + (rows["time"] - at) / 4, rows["time"])
    cut = rows["time"] > at
    parts = [
        rows[~cut],
        rows.assign(time=at, status=0)[cut],
        rows.assign(entry=at, time=faster, late=1)[cut],
    ]
    changed = civ.CoxIV(
        "Surv(entry, time, status) ~ x + late + [w ~ z]", pd.concat(parts), id="who"
    )
    plain = civ.CoxIV("Surv(time, status) ~ x + [w ~ z]", rows)
    found, expected = (model.fit_anchored().summary().iloc[0] for model in (changed, plain))
    assert found["estimate"] == pytest.approx(expected["estimate"], abs=0.3 * expected["se"])


def test_the_instrument_reads_first_values_only():
    source = study("Surv", "probit", "spells", n=600)
    people = source.data.sort_values("entry").groupby("who")
    first = people.first().assign(time=people["time"].last(), status=people["status"].last())
    plain = civ.CoxIV("Surv(time, status) ~ x + [w ~ z]", first)
    tables = [civ.instrument_effects(model, [1.0]) for model in (source.model(), plain)]
    pd.testing.assert_frame_equal(*tables, rtol=1e-4)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("entry", 0.0, "overlaps an earlier row"),
        ("w", 7, "treatment 'w' changes within one 'who'"),
        ("z", 7, "instrument 'z' changes"),
        ("site", 7, "stratum 'site' changes"),
        ("clinic", 77, "weight or cluster 'clinic' changes"),
    ],
)
def test_rows_that_cannot_be_one_persons_are_refused(column, value, message):
    source = study("Surv", "probit", "spells", "strata", "clusters")
    source.data.loc[source.data["entry"].idxmax(), column] = value
    with pytest.raises(civ.InputError, match=message):
        source.model()


def test_an_early_event_and_an_outcome_with_no_start_are_refused():
    source = study("Surv", "probit", "spells")
    with pytest.raises(civ.InputError, match="no start time"):
        civ.CoxIV("Surv(time, status) ~ x + [w ~ z]", source.data, id="who")
    assert 'id="who"' in " ".join(source.model(id=None)._spec.warnings)
    source.data.loc[len(source.data) - 1, "status"] = 1
    with pytest.raises(civ.InputError, match="goes on after an event"):
        source.model()
