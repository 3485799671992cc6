"""`compliers`, `also=` and `preference`."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st

import bayes_coxiv as civ

pytestmark = pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")
FORMULA = "Surv(time, event) ~ age + [w ~ z]"


@pytest.fixture(scope="module")
def people():
    """The old are offered more often, and take it more often whatever they are offered."""
    rng = np.random.default_rng(0)
    n = 30_000
    age, bmi, noise = rng.normal(size=(3, n))
    keenness = 0.6 * age + 0.4 * bmi + noise
    kind = np.select(
        [keenness > 1, keenness < -0.5], ["always_takers", "never_takers"], "compliers"
    )
    z = (rng.uniform(size=n) < 1 / (1 + np.exp(-0.7 * age))) * 1
    w = (kind == "always_takers") | ((kind == "compliers") & (z == 1))
    time = rng.exponential(size=n).clip(max=2)
    columns = {"age": age, "bmi": bmi, "kind": kind, "z": z, "w": w * 1, "leak": noise + 0.3 * z}
    return pd.DataFrame(columns).assign(time=time, event=time < 2)


@pytest.mark.parametrize("reversed_offer", [False, True])
def test_the_kinds_of_people_are_found_though_the_offer_depends_on_age(people, reversed_offer):
    data = people.assign(z=1 - people["z"]) if reversed_offer else people
    found = civ.compliers(civ.CoxIV(FORMULA, data), also=["bmi"])
    truth = people.groupby("kind")[["age", "bmi"]].mean().T
    truth.loc["share"] = people["kind"].value_counts(normalize=True)
    assert list(found) == ["compliers", "always_takers", "never_takers", "all"]
    assert list(found.index) == ["share", "age", "bmi"]
    np.testing.assert_allclose(found.loc[truth.index, truth.columns], truth, atol=0.06)


def test_with_no_treated_controls_there_are_no_always_takers(people):
    data = people.head(2000).assign(w=lambda d: d["w"] * d["z"])
    found = civ.compliers(civ.CoxIV("Surv(time, event) ~ [w ~ z]", data), also="age")
    assert found.loc["share", "always_takers"] == 0
    assert np.isnan(found.loc["age", "always_takers"])
    refusers = data.query("z == 1 and w == 0")
    assert found.loc["age", "never_takers"] == pytest.approx(refusers["age"].mean())
    with pytest.raises(civ.InputError, match="0/1 treatment"):
        civ.compliers(civ.CoxIV("Surv(time, event) ~ [bmi ~ z]", data))


def test_the_scaled_difference_is_the_ratio_of_two_regressions(people):
    data = people.head(3000).assign(leak=lambda d: d["leak"] / d["leak"].std(ddof=0))
    data = data.assign(old=(data["age"] > 0) * 1)
    model = civ.CoxIV("Surv(time, event) ~ old + [w ~ z]", data)
    table = civ.describe(model, also=["leak"])
    row = table.loc[("leak", "mean")]
    leak, uptake = (smf.ols(f"{y} ~ z + old", data).fit().params["z"] for y in ("leak", "w"))
    assert row["Scaled difference"] == pytest.approx(leak / uptake)
    own = smf.ols("leak ~ w + old", data).fit().params["w"]
    assert row["Difference by treatment"] == pytest.approx(own)
    assert row["z = 1"] == pytest.approx(data.loc[data["z"] == 1, "leak"].mean())
    assert "By treatment" in repr(table)
    assert "By treatment" in repr(civ.table(table))


def test_diagnose_tests_other_columns_given_the_covariates(people, tmp_path):
    data = people.head(2500).copy()
    data.loc[5, "age"] = data.loc[::9, "bmi"] = np.nan
    data["twin"] = data["age"].round(1)
    fit = civ.CoxIV(FORMULA, data, missing="drop").fit_anchored()
    checks = civ.diagnose(fit, also=["leak", "bmi", "twin"])
    assert checks.loc["balance: leak", "p_value"] < 1e-6
    assert checks.loc[["balance: bmi", "balance: twin"], "p_value"].min() > 1e-3

    fit.save(tmp_path / "fit.nc")
    expected = civ.describe(fit, also="leak")
    for copy in (civ.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        with pytest.raises(civ.InputError, match="holds only the formula's columns"):
            civ.describe(copy, also=["leak"])
        np.testing.assert_array_equal(civ.describe(copy, also=data[["leak"]]), expected)
    for also, message in [(data[["leak"]].tail(-1), "not those of"), (["leek"], "mean 'leak'")]:
        with pytest.raises(civ.InputError, match=message):
            civ.describe(fit, also=also)


def test_a_hospitals_preference_shows_its_country(study_file):
    ist = pd.read_csv(study_file("ist.csv")).query("aspirin_arm == 1").reset_index(names="row")
    ist["habit"] = civ.preference(ist, "hospital", "aspirin", "row")
    formula = "Surv(days, died) ~ age + [aspirin ~ habit]"
    model = civ.CoxIV(formula, ist, cluster="hospital", missing="drop", rho=0.0)
    checks = civ.diagnose(model.fit_mle(), also=["country"])
    assert checks.loc["balance: country", "p_value"] < 0.01
    table = civ.describe(model, also=["country"]).dropna(subset="Scaled difference")
    assert table["Scaled difference"].max() > 5 * table["Difference by treatment"].max()


@given(
    st.lists(st.tuples(st.sampled_from("AB"), st.integers(0, 6), st.integers(0, 1)), max_size=25),
    st.sampled_from([None, 1, 3]),
)
def test_a_preference_is_the_mean_of_strictly_earlier_patients(rows, last):
    data = pd.DataFrame([("A", 0, 1), ("A", 1, 0), *rows], columns=["doctor", "day", "drug"])
    data.index = data.index[::-1] % 4
    expected = []
    for doctor, day, _ in data.itertuples(index=False):
        earlier = data[(data["doctor"] == doctor) & (data["day"] < day)]
        expected.append(earlier.nlargest(last or len(data), "day", keep="all")["drug"].mean())
    found = civ.preference(data, prescriber="doctor", treatment="drug", order="day", last=last)
    np.testing.assert_allclose(found, expected)
    assert found.index.equals(data.index)


def test_dates_are_ordered_as_dates_and_other_text_is_refused():
    days = ["2020-10-02", "2020-02-10", "2021-01-01"]
    data = pd.DataFrame({"doctor": 1, "drug": ["no", "yes", "no"], "day": days})
    for table in (data, data.assign(day=pd.to_datetime(days)), pl.from_pandas(data)):
        np.testing.assert_allclose(civ.preference(table, "doctor", "drug", "day"), [1, np.nan, 0.5])
    for change, message in [
        ({"day": ["2/10/2020", "10/2/2020", "1/1/2021"]}, "order is not known"),
        ({"doctor": [1, None, 1]}, "missing values"),
        ({"doctor": [1, 2, 3]}, "No patient has an earlier one"),
    ]:
        with pytest.raises(civ.InputError, match=message):
            civ.preference(data.assign(**change), "doctor", "drug", "day")
