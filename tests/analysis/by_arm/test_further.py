"""The hazard difference, and Balke and Pearl's bounds. The peer is R's ivtools 2.3.0."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

import bayes_coxiv as civ
from bayes_coxiv.instrument.bounds import Forms

pytestmark = pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")
PLAIN = "Surv(time, event) ~ [w ~ z]"
BOUNDS = "survival_difference_bounds"


def differences(formula, data, times, **options):
    model = civ.CoxIV(formula, data, **options)
    return civ.instrument_effects(model, times, also="hazard_difference").loc["hazard_difference"]


def additive(n, rng, effect=0.2):
    """The confounder and the treatment each add to the hazard."""
    z, u = rng.integers(2, size=n), rng.uniform(size=n)
    w = (rng.uniform(size=n) < 0.5 * z + 0.45 * u) * 1
    failure = rng.exponential(size=n) / (0.1 + 0.8 * u + effect * w)
    end = rng.uniform(1, 4, n)
    return pd.DataFrame({"time": np.minimum(failure, end), "event": failure < end, "w": w, "z": z})


def test_the_hazard_difference_is_the_peers(vitd):
    found = differences("Surv(time, death) ~ age + [vitd ~ filaggrin]", vitd, [10, 14])
    np.testing.assert_allclose(found["estimate"], [-0.00084517168, -0.00036225983], rtol=1e-4)
    found = differences("Surv(time, death) ~ [vitd ~ filaggrin]", vitd, [14])
    np.testing.assert_allclose(found["estimate"], -0.00014604576, rtol=1e-4)


def test_its_error_is_the_jackknifes_and_tied_events_count_once():
    data = additive(300, np.random.default_rng(0)).round({"time": 1}).query("time > 0")
    rows = data.value_counts().reset_index()
    weighted = {"weights": "count", "weight_type": "frequency"}
    found = differences(PLAIN, data, [1.0]).iloc[0]
    doubled = differences(PLAIN, rows.assign(count=2 * rows["count"]), [1.0], **weighted).iloc[0]
    assert doubled["estimate"] == pytest.approx(found["estimate"], rel=1e-6)

    kinds = rows.assign(
        time=rows["time"].clip(upper=1.5), event=rows["event"] & (rows["time"] <= 1)
    )
    kinds = kinds.groupby(["time", "event", "w", "z"], as_index=False)["count"].sum()
    many = 1000 * kinds["count"].to_numpy()
    moved = [
        differences(PLAIN, kinds.assign(count=many + step), [1.0], **weighted)["estimate"].item()
        for step in np.eye(len(kinds), dtype=int)
    ]
    slopes = 1000 * (np.array(moved) - found["estimate"])
    assert found["se"] == pytest.approx(np.sqrt(kinds["count"] @ slopes**2), rel=0.03)


def test_it_finds_a_known_difference_where_the_raw_one_is_confounded():
    data = additive(30_000, np.random.default_rng(0))
    found = differences(PLAIN, data, [1, 2])
    assert ((found["estimate"] - 0.2).abs() < 3.5 * found["se"]).all()
    assert (found["se"] < 0.025).all()


@given(st.integers(0, 10_000))
def test_the_bounds_solve_the_linear_programme(seed):
    """Each of 16 kinds of people has a treatment in each arm, and an outcome under each."""
    kinds = list(itertools.product([0, 1], repeat=4))
    cells = list(itertools.product([0, 1], repeat=3))
    shows = [[k[z] == w and k[2 + w] == y for k in kinds] for z, y, w in cells]
    chances = shows @ np.random.default_rng(seed).dirichlet(np.full(16, 0.3))
    gain = np.array([k[3] - k[2] for k in kinds])
    lower, upper = (sign * linprog(sign * gain, A_eq=shows, b_eq=chances).fun for sign in (1, -1))
    found = Forms.of(chances, np.zeros((8, 8)))
    np.testing.assert_allclose(found.bounds(), [lower, upper], atol=1e-6)


def test_the_bounds_are_the_peers(study_file):
    counts = pd.read_csv(study_file("vitamin_a.csv"))
    counts = counts.assign(time=0.5 + 0.5 * counts["Y"], died=1 - counts["Y"])
    model = civ.CoxIV("Surv(time, died) ~ [X ~ Z]", counts, weights="n", weight_type="frequency")
    row = civ.instrument_effects(model, [0.75], also=["bounds"]).loc[(BOUNDS, 0.75)]
    np.testing.assert_allclose(row[["lower_bound", "upper_bound"]], [-0.194622848, 0.005393689])
    # The lower bound is near minus the share who refused, whose error is binomial.
    error = np.sqrt(0.2 * 0.8 / counts.loc[counts["Z"] == 1, "n"].sum())
    assert 1.9 < (row["lower_bound"] - row["lower"]) / error < 2.7
    assert row["upper"] > row["upper_bound"]


def test_censoring_does_not_move_the_bounds():
    data = additive(20_000, np.random.default_rng(1))
    end = np.random.default_rng(2).exponential(2, len(data))
    censored = data.assign(
        time=data["time"].clip(upper=end), event=data["event"] & (data["time"] < end)
    )
    whole, part = (
        civ.instrument_effects(civ.CoxIV(PLAIN, own), [1.0], also="bounds").loc[(BOUNDS, 1.0)]
        for own in (data, censored)
    )
    bounds = ["lower_bound", "upper_bound"]
    np.testing.assert_allclose(part[bounds], whole[bounds], atol=0.02)


def test_an_instrument_that_no_valid_one_could_be_is_warned_of():
    rng = np.random.default_rng(0)
    z = rng.integers(2, size=2000)
    w = (rng.uniform(size=2000) < 0.05 + 0.1 * z) * 1
    data = pd.DataFrame({"z": z, "w": w, "time": rng.exponential(5 - 4.8 * z).clip(max=2)})
    model = civ.CoxIV(PLAIN, data.assign(event=data["time"] < 2))
    with pytest.warns(civ.FitWarning, match="no valid instrument"):
        civ.instrument_effects(model, [0.8], also="bounds")


def test_what_cannot_be_had_is_refused(model, data):
    late = civ.CoxIV("Surv(entry, time, event) ~ [w ~ z]", data.assign(entry=data["time"] / 9))
    for refused, also, message in [
        (model, "bounds", "two values"),
        (model, "bound", "must be one of"),
        (late, ["hazard_difference"], "delayed entry"),
    ]:
        with pytest.raises(civ.InputError, match=message):
            civ.instrument_effects(refused, [0.5], also=also)
