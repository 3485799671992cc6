"""100 variants and 500,000 people: `by_instrument` against the anchored fit (at most twice).

Each runs in a fresh process, whose peak memory includes the data and the model.
"""

import json
import sys

import numpy as np
import pandas as pd

import bayes_coxiv as civ
from benchmarks.measuring import RUNS, peak_gigabytes, run_python, show, show_ratio, timed

VARIANTS = [f"g{k}" for k in range(100)]
FORMULA = f"Surv(time, event) ~ age + sex + [w ~ {' + '.join(VARIANTS)}]"
PEOPLE = 500_000


def _model(n: int) -> civ.CoxIV:
    """A continuous exposure, and five variants that act directly."""
    rng = np.random.default_rng(1)
    data = pd.DataFrame({name: rng.binomial(2, 0.3, n).astype(np.int8) for name in VARIANTS})
    age, v, other = rng.normal(size=(3, n))
    w = sum(0.05 * (data[name] - 0.6) for name in VARIANTS) + v
    direct = sum(0.05 * (data[name] - 0.6) for name in VARIANTS[:5])
    failure = rng.exponential(8, n) / np.exp(0.3 * w + 0.4 * age + direct + 0.5 * v + 0.87 * other)
    columns = {"age": age, "sex": rng.integers(2, size=n), "w": w, "time": np.minimum(failure, 2)}
    data = pd.concat([data, pd.DataFrame(columns | {"event": failure < 2})], axis=1)
    return civ.CoxIV(FORMULA, data)


def measure(name: str) -> dict[str, float]:
    """Seconds and peak gigabytes, after a small study has loaded the code."""
    work = civ.by_instrument if name == "by_instrument" else civ.CoxIV.fit_anchored
    work(_model(3000))
    seconds, _ = timed(work, _model(PEOPLE))
    return {"seconds": seconds, "memory": peak_gigabytes()}


def main(runs: int = RUNS) -> None:
    names = ("fit_anchored", "by_instrument")
    found = [{n: json.loads(run_python("-m", __name__, n)) for n in names} for _ in range(runs)]
    anchored, each = ([run[name]["seconds"] for run in found] for name in names)
    show("fit_anchored()", anchored, "s")
    show("by_instrument()", each, "s")
    show("Its peak memory (under 4)", [run["by_instrument"]["memory"] for run in found], "GB")
    show_ratio("by_instrument over fit_anchored (at most 2)", each, anchored)


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1])))
