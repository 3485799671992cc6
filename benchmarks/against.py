"""Side by side with any commit, to see what a change costs: `python -m benchmarks.against COMMIT`.

The two take turns, so that a drift in the machine's speed touches both.
"""

import json
import sys
import tempfile
from pathlib import Path

import bayes_coxiv as civ
from benchmarks import start_up
from benchmarks.measuring import FORMULA, PROJECT, RUNS, package_at, run_with, show_ratio, timed


def warm_fits() -> dict[str, float]:
    """The seconds of each kind of fit, with a new model each time, once its code is loaded."""
    seconds = {}
    for n in (500, 5000):
        data = civ.simulate(1, n, 1)
        data["status"] = data["event"] * (1 + data.index % 2)
        seeded = {"random_seed": 1}
        fits = {
            "fit_mle": (FORMULA, "fit_mle", {}),
            "fit_em": (FORMULA, "fit_em", seeded),
            "fit_anchored": (FORMULA, "fit_anchored", {}),
            "sample": (FORMULA, "sample", seeded),
            "two causes": ("Competing(time, status, censored=0) ~ x + [w ~ z]", "fit_mle", {}),
        }
        for name, (formula, method, options) in fits.items():
            runs = 1 if method == "sample" and n > 500 else 2
            calls = [getattr(civ.CoxIV(formula, data), method) for _ in range(runs)]
            times = [timed(call, progressbar=False, **options)[0] for call in calls]
            seconds[f"{name}, {n:,} people"] = min(times)
    return seconds


def _first_run(source: Path, code: str) -> float:
    with tempfile.TemporaryDirectory() as cache:
        return timed(run_with, source, "-c", code, NUMBA_CACHE_DIR=cache)[0]


def main(commit: str) -> None:
    with package_at(commit) as other:
        sources = (PROJECT, other)
        runs = [
            [json.loads(run_with(s, "-m", "benchmarks.against")) for s in sources]
            for _ in range(RUNS)
        ]
        for name in runs[0][0]:
            now, then = ([run[side][name] for run in runs] for side in (0, 1))
            show_ratio(f"{name}: time over that of {commit}", now, then)
        for name, code in (("fit_mle()", start_up.MLE), ("sample()", start_up.OURS)):
            now, then = ([_first_run(source, code)] for source in sources)
            show_ratio(f"{name} with empty caches: time over that of {commit}", now, then)


if __name__ == "__main__":
    if sys.argv[1:]:
        main(sys.argv[1])
    else:
        print(json.dumps(warm_fits()))
