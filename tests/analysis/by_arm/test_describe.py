"""The first table, against pandas on the raw rows."""

import numpy as np
import pandas as pd
import pytest
from general_studies import study

import bayes_coxiv as civ

FORMULA = "Surv(time, event) ~ x + site + [w ~ offer]"


@pytest.fixture(scope="module")
def trial(data):
    return data.assign(
        offer=np.where(data["z"] > 1, "offered", "control"),
        site=np.array(["a", "b", "c"])[data.index % 3],
        count=1 + data.index % 4,
    )


def test_a_trial_matches_pandas(trial):
    table, arms = civ.describe(civ.CoxIV(FORMULA, trial)), trial.groupby("offer")
    assert list(table)[:3] == ["offer = control", "offer = offered", "All"]
    expected = {
        ("People", "count"): arms.size(),
        ("Events", "count"): arms["event"].sum(),
        ("Person-time (time)", "total"): arms["time"].sum(),
        ("Treatment: w", "share"): arms["w"].mean(),
        ("x", "mean"): arms["x"].mean(),
        ("x", "sd"): arms["x"].std(),
        **{
            (f"site = {s}", "share"): (trial["site"] == s).groupby(trial["offer"]).mean()
            for s in "abc"
        },
    }
    assert list(table.index) == list(expected)
    np.testing.assert_allclose(table.iloc[:, :2], list(expected.values()))
    gap = abs(np.diff(arms["x"].mean())[0]) / np.sqrt(arms["x"].var().mean())
    assert table.loc[("x", "mean"), "Standardised difference"] == pytest.approx(gap)
    assert f"{100 * trial['w'].mean():.1f}" in repr(table)


def test_frequency_weights_are_repeated_rows_and_sampling_weights_count_the_sample(trial):
    def described(kind):
        return civ.describe(civ.CoxIV(FORMULA, trial, weights="count", weight_type=kind))

    repeated = civ.describe(civ.CoxIV(FORMULA, trial.loc[trial.index.repeat(trial["count"])]))
    np.testing.assert_allclose(described("frequency"), repeated)
    sampled = described("sampling")["All"]
    assert sampled["People", "count"] == len(trial)
    assert sampled["x", "mean"] == pytest.approx(repeated.loc[("x", "mean"), "All"])


def test_start_stop_rows_count_as_people_and_pauses_as_no_time():
    made = study("Competing", "probit", "entry", "spells", "pauses")
    rows, table = made.data, civ.describe(made.model())
    assert table.loc["People"].iloc[0, :4].tolist() == [100, 100, 100, 300]
    assert table.loc[("Events: 2", "count"), "All"] == (rows["status"] == 2).sum()
    time = (rows["time"] - rows["entry"]).sum()
    assert table.loc[("Person-time (time)", "total"), "All"] == pytest.approx(time)


def test_illness_and_death_count_each_transition():
    made = study("IllnessDeath", "labels")
    table, seen = (
        civ.describe(made.model())["All"],
        pd.crosstab(made.data["ill"], made.data["died"]),
    )
    assert table.iloc[1:4].tolist() == [seen.loc[1].sum(), seen.loc[0, 1], seen.loc[1, 1]]
    assert table["Treatment: w = some", "share"] == pytest.approx((made.data["w"] == "some").mean())


def test_the_index_of_several_instruments_does_not_hide_an_imbalance(data):
    table = data.assign(x=data["x"] + data["z"], z2=np.sin(data.index))
    found = civ.describe(civ.CoxIV("Surv(time, event) ~ x + [w ~ z + z2]", table))
    assert found.loc[("x", "mean"), "Standardised difference"] > 1


def test_with_no_instrument_there_is_one_column_and_with_no_rows_a_refusal(data, mle, tmp_path):
    assert list(civ.describe(civ.CoxIV("Surv(time, event) ~ x + [w ~ 1]", data))) == ["All"]
    mle.save(tmp_path / "fit.nc", rows=False)
    with pytest.raises(civ.InputError, match="saved without them"):
        civ.describe(civ.load(tmp_path / "fit.nc"))
