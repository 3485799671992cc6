"""A user's script. CI checks its types against the installed wheel, and does not run it.

Each `type: ignore` marks a mistake that must be caught: one that is not needed is an error.
"""

from typing import assert_type

import pandas as pd
from matplotlib.figure import Figure

import bayes_coxiv as civ

data = assert_type(civ.read_table("cohort.csv", columns=["time", "event"]), pd.DataFrame)
model = assert_type(civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", data), civ.CoxIV)
posterior = assert_type(model.sample(500, random_seed=1), civ.Posterior)
anchored = assert_type(model.fit_anchored(), civ.PointFit)
assert_type(anchored.p_value, float | None)
assert_type(posterior.warnings, tuple[str, ...])
assert_type(posterior.summary(), pd.DataFrame)
assert_type(civ.describe(model), pd.DataFrame)
assert_type(civ.effects(anchored, [1, 5]), pd.DataFrame)
assert_type(civ.predict(anchored, data, times=[1, 5]), pd.DataFrame)
assert_type(civ.rho_sensitivity(posterior).summary(), pd.DataFrame)
assert_type(civ.datasets.load("jtpa"), pd.DataFrame)
assert_type(civ.plot_forest(posterior, anchored), Figure)
assert_type(civ.load("fit.nc"), civ.PointFit | civ.Posterior)
civ.table(posterior, anchored).save("table.docx")

civ.simulat()  # type: ignore[attr-defined]
model.sample(draws="many")  # type: ignore[arg-type]
model.fit_mle(seed=1)  # type: ignore[call-arg]
civ.CoxIV(data, data)  # type: ignore[arg-type]
