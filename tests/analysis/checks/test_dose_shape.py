"""The check of one slope for a dose."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_coxiv as civ

pytestmark = pytest.mark.filterwarnings("ignore::bayes_coxiv.FitWarning")
SHAPES = {
    "line": lambda w: 0.6 * w,
    "threshold": lambda w: 1.5 * np.maximum(w - 0.5, 0),
    "U": lambda w: 0.4 * w**2,
}


def checks(shape, n, seed, *, entry=False, levels=False, **options):
    rng = np.random.default_rng(seed)
    z, v, e = rng.normal(size=(3, n))
    w = 0.6 * z + 0.8 * v
    if levels:
        w = np.digitize(w, [-0.8, 0, 0.8]) - 1.0
        options["treatment_model"] = "ordinal"
    time = rng.exponential(size=n) / (0.2 * np.exp(SHAPES[shape](w) + 0.4 * v + 0.917 * e))
    start = rng.uniform(0, 4, n) if entry else np.zeros(n)
    end = start + rng.uniform(2, 5, n)
    columns = {"start": start, "time": np.minimum(time, end), "event": 1 * (time < end)}
    data = pd.DataFrame(columns | {"w": w, "z": z, "site": np.arange(n) // 10})[time > start]
    outcome = "Surv(start, time, event)" if entry else "Surv(time, event)"
    model = civ.CoxIV(f"{outcome} ~ [w ~ z]", data, **options)
    return civ.diagnose(model.fit_mle(interval="wald"))


@pytest.mark.parametrize("shape", ["threshold", "U"])
def test_a_bend_is_found_and_not_blamed_on_time(shape):
    table = checks(shape, 4000, 1)
    assert table.loc["dose_shape", "p_value"] < 1e-6
    assert not table.loc["dose_shape", "ok"]
    assert table.loc["proportional_hazards", "p_value"] > 0.001
    assert "curve in the dose" in table.loc["proportional_hazards", "advice"]
    assert "sigma" not in table.loc["proportional_hazards", "advice"]


def test_levels_and_clusters():
    assert checks("U", 3000, 2, levels=True, cluster="site").loc["dose_shape", "p_value"] < 1e-4
    assert checks("line", 3000, 2, levels=True, cluster="site").loc["dose_shape", "p_value"] > 0.001


def test_a_binary_treatment_has_no_shape(mle):
    assert "dose_shape" not in str(civ.diagnose(mle))


@pytest.mark.slow
@pytest.mark.parametrize("entry", [False, True])
def test_it_holds_its_level(entry):
    tables = [checks("line", 2000, seed, entry=entry) for seed in range(6)]
    statistics = [table.loc["dose_shape", "value"] for table in tables]
    assert 0.001 < stats.chi2.sf(sum(statistics), 2 * len(statistics)) < 0.999


@pytest.mark.slow
def test_a_bend_is_found_after_delayed_entry():
    assert checks("U", 5000, 3, entry=True).loc["dose_shape", "p_value"] < 1e-4
