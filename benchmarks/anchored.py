"""The anchored posterior against the ordinary one (at most twice the time, and under 1.5 GB).

Each fit runs in a fresh process. Its time includes building the model and the instrument's test.
"""

import json
import sys

import bayes_coxiv as civ
from benchmarks import large
from benchmarks.measuring import FORMULA, RUNS, peak_gigabytes, run_python, show, show_ratio, timed

SIZES = {5000: RUNS, large.LARGE: 1}
"""The number of runs at each."""


def measure(n: int, seed: int, anchored: bool) -> dict[str, float]:
    """Seconds, the effect's ESS and peak gigabytes, after a small fit has loaded the code."""
    options = {"anchored": anchored, "random_seed": seed, "progressbar": False}
    civ.CoxIV(FORMULA, civ.simulate(1, 2000, 1)).sample(20, **options)
    formula, data = FORMULA, civ.simulate(1, n, seed)
    if n == large.LARGE:
        formula, data = large.FORMULA, large.simulate(n)
    seconds, fit = timed(lambda: civ.CoxIV(formula, data).sample(**options))
    return {
        "seconds": seconds,
        "ess": fit.summary()["ess_bulk"].iloc[0],
        "memory": peak_gigabytes(),
    }


def main() -> None:
    for n, runs in SIZES.items():
        found: dict[str, list[dict[str, float]]] = {"ordinary": [], "anchored": []}
        for seed in range(1, runs + 1):
            for kind, results in found.items():
                results.append(json.loads(run_python("-m", __name__, str(n), str(seed), kind)))
        for key, unit in (("seconds", "s"), ("ess", ""), ("memory", "GB")):
            for kind, results in found.items():
                show(f"n = {n:,}, {kind}: {key}", [result[key] for result in results], unit)
        ordinary, anchored = ([result["seconds"] for result in each] for each in found.values())
        show_ratio(f"n = {n:,}: anchored over ordinary (at most 2)", anchored, ordinary)


if __name__ == "__main__":
    print(json.dumps(measure(int(sys.argv[1]), int(sys.argv[2]), sys.argv[3] == "anchored")))
