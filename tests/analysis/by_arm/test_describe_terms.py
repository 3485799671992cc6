"""The first table shows the data's own columns, grouped by the instrument alone."""

import numpy as np
import pytest

import bayes_coxiv as civ

pytestmark = pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")
N = 450
_RNG = np.random.default_rng(4)
DATA = civ.simulate(1, N, 1).assign(
    age=_RNG.uniform(30, 80, N),
    smoker=_RNG.integers(2, size=N),
    site=_RNG.choice(["a", "b"], N),
    offer=lambda data: 1 * (data["z"] > data["z"].median()),
    arm=lambda data: np.where(data["offer"], "yes please", "control"),
)


def described(right):
    return civ.describe(civ.CoxIV(f"Surv(time, event) ~ {right}", DATA))


@pytest.mark.parametrize(
    ("instrument", "terms"),
    [
        ("offer", "offer + offer:age"),
        ("offer", "offer + I(offer * age)"),
        ("offer", "offer:site"),
        ("offer", "offer:age"),
        ("arm", "arm + arm:smoker"),
        ("z", "z + z:site"),
        ("z", "z:site"),
        ("z", "z:age"),
        ("exp(z)", "exp(z):age"),
    ],
)
def test_an_instruments_interactions_do_not_make_the_groups(instrument, terms):
    found = described(f"age + smoker + site + [w ~ {terms}]")
    expected = described(f"age + smoker + site + [w ~ {instrument}]")
    assert list(found.columns) == list(expected.columns)
    np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize(
    "term",
    [
        *("center(age)", "scale(age)", "poly(age, 3)", "bs(age, df=5)", "cr(age, df=4)"),
        *("center(log(age))", "scale(age / 10) * w", "bs(age, df=3) * site"),
        "bs(age, df=4, extrapolation='extend')",
    ],
)
def test_a_transformed_covariate_is_shown_as_recorded(term):
    table = described(f"{term} + [w ~ offer]")
    arms = DATA.groupby("offer")["age"]
    np.testing.assert_allclose(table.loc["age"].iloc[:, :2], [arms.mean(), arms.std()])
    assert not any("(age" in name for name, _ in table.index)


def test_a_centred_flag_is_a_share_and_a_logarithm_keeps_its_row():
    table = described("center(smoker) + log(age) + [w ~ offer]")["All"]
    assert table["smoker", "share"] == pytest.approx(DATA["smoker"].mean())
    assert table["age", "mean"] == pytest.approx(DATA["age"].mean())
    assert table["log(age)", "mean"] == pytest.approx(np.log(DATA["age"]).mean())


def test_a_saved_fit_shows_the_same_columns(tmp_path):
    model = civ.CoxIV("Surv(time, event) ~ cr(age, df=3) + [w ~ offer]", DATA, rho=0.4)
    model.fit_mle(interval="wald").save(tmp_path / "fit.nc")
    table = civ.describe(civ.load(tmp_path / "fit.nc"))
    assert table.loc[("age", "mean"), "All"] == pytest.approx(DATA["age"].mean())


def test_it_prints_on_a_windows_console():
    table = described("age + [w ~ z]")
    assert "z <= " in str(table).encode("cp1252").decode("cp1252")
    assert table.columns[0].startswith("z ≤ ")
