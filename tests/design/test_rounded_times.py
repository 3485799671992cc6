"""Surv(..., rounded=): the intervals that it builds, and that they remove the bias."""

import numpy as np
import pandas as pd
import pytest
from design_simulators import EFFECT, delayed_entry, plain
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_coxiv as civ
from bayes_coxiv.design.build import build_design

ROUND = {"down": np.floor, "up": np.ceil, "nearest": np.round}
DATA = plain(400, 0).data


def rounded(data, way, width):
    times = [name for name in ("entry", "time") if name in data]
    formula = f"Surv({', '.join(times)}, event, rounded='{way}', width={width}) ~ x + [w ~ z]"
    return formula, data.assign(**{name: ROUND[way](data[name] / width) * width for name in times})


def fitted(formula, data):
    fit = civ.CoxIV(formula, data, intervals=[0.5, 1.5]).fit_mle(interval="wald")
    return fit.summary().iloc[0], fit.baseline_hazard()["hazard"].to_numpy()


def test_rounded_times_read_as_exact_are_biased_and_warned_of():
    study = plain(5000, 0)
    with pytest.warns(civ.FitWarning, match="rounded='down'"):
        naive, _ = fitted(study.formula, rounded(study.data, "down", 0.25)[1])
    assert abs(naive["estimate"] - EFFECT) > 5 * naive["se"]


@pytest.mark.parametrize("simulate", [plain, delayed_entry])
def test_declaring_the_rounding_removes_the_bias(simulate):
    study = simulate(5000, 0)
    exact, _ = fitted(study.formula, study.data)
    for way in ROUND:
        effect, baseline = fitted(*rounded(study.data, way, 0.25))
        assert abs(effect["estimate"] - EFFECT) < 4 * effect["se"]
        assert abs(effect["estimate"] - exact["estimate"]) < 1.5 * exact["se"]
        np.testing.assert_allclose(baseline, 1, atol=0.3)


def test_long_periods_with_heavy_censoring_keep_the_hazard_ratio_and_say_so():
    data = plain(20_000, 0).data
    lost = np.random.default_rng(1).exponential(1.5, len(data))
    data = data.assign(
        time=np.minimum(data["time"], lost), event=data["event"] * (data["time"] < lost)
    )
    with pytest.warns(civ.FitWarning, match="baseline hazard, and so each risk, is too high"):
        effect, _ = fitted(*rounded(data, "down", 0.5))
    assert abs(effect["estimate"] - EFFECT) < 3.5 * effect["se"]


@settings(max_examples=40)
@given(
    st.sampled_from(list(ROUND)),
    st.sampled_from([0.01, 1 / 12, 0.1, 0.25]),
    st.integers(0, 999),
    st.booleans(),
)
def test_every_true_time_lies_in_its_period(way, width, seed, late):
    data = (delayed_entry if late else plain)(300, seed).data
    people, failed = build_design(*rounded(data, way, width)).people, data["event"] == 1
    np.testing.assert_array_equal(people.failed, failed)
    assert (people.entry <= people.time).all()
    assert (data["time"] <= people.upper + 1e-9)[failed].all()
    assert ((people.time - 1e-9 <= data["time"]) | (people.time == people.entry))[failed].all()
    assert np.abs(people.time - data["time"]).max() <= width + 1e-9
    assert np.abs(people.entry - data.get("entry", 0)).max() <= width + 1e-9


@pytest.mark.parametrize("way", ROUND)
def test_censoring_is_at_mid_period_except_at_the_end_of_the_study(way):
    formula, data = rounded(plain(3000, 0).data, way, 0.05)
    found, censored = build_design(formula, data).people, data["event"] == 0
    shift = {"down": 0.025, "up": -0.025, "nearest": 0}[way]
    expected = np.where(data["time"] == 3, 3, data["time"] + shift)
    inner = censored & (data["time"] > 0)
    np.testing.assert_allclose(found.time[inner], expected[inner])
    assert found.upper.max() == 3


def test_times_that_were_not_rounded_stay_as_written():
    exact = delayed_entry(1000, 0).data
    formula, data = rounded(exact, "down", 0.1)
    data = data.assign(
        entry=exact["entry"], time=data["time"].where(data["event"] == 1, exact["time"])
    )
    people = build_design(formula, data).people
    np.testing.assert_array_equal(people.entry, exact["entry"])
    np.testing.assert_array_equal(people.time[~people.failed], exact["time"][~people.failed])


def test_frequency_weights_are_repeated_rows():
    formula, data = rounded(delayed_entry(300, 0).data, "down", 0.25)
    data["n"] = 1 + np.arange(300) % 4
    weighted = build_design(formula, data, weights="n", weight_type="frequency").people
    repeated = build_design(formula, data.loc[data.index.repeat(data["n"])]).people
    for role in ("entry", "time", "upper"):
        np.testing.assert_allclose(
            getattr(weighted, role).repeat(data["n"]), getattr(repeated, role)
        )


@pytest.mark.parametrize(
    ("time", "options", "message"),
    [
        (DATA["time"], "rounded='down'", "finer than width=1"),
        (7 * np.floor(DATA["time"] * 9), "rounded='down'", "write width=7"),
        (pd.to_timedelta(np.ceil(DATA["time"] * 9), unit="W"), "rounded='up'", "write width=7"),
        (np.floor(DATA["time"] * 9) / 12, 'rounded="up", width=1/12', "write rounded='down'"),
    ],
)
def test_times_that_belie_the_formula(time, options, message):
    design = build_design(f"Surv(time, event, {options}) ~ [w ~ z]", DATA.assign(time=time))
    (text,) = design.layout.warnings
    assert message in text


@pytest.mark.parametrize(
    ("left", "message"),
    [
        ("Surv(time, event, width=7)", "Say how the times were rounded"),
        ("Surv(time, event, rounded='floor')", "rounded='down', rounded='up'"),
        ("Surv(time, event, rounded='up', width=0)", "above 0"),
        ("Surv(time, event, rounded='up', width=x)", "above 0"),
        ("Surv(time, event, rounded='up', rounded='down')", "left of the formula"),
        ("Interval(time, time, rounded='up')", "left of the formula"),
        ("Surv(ceiling + 1, ceiling, event, rounded='up')", "at or after exit"),
    ],
)
def test_refusals(left, message):
    with pytest.raises(civ.InputError, match=message):
        build_design(f"{left} ~ [w ~ z]", DATA.assign(ceiling=np.ceil(DATA["time"])))
