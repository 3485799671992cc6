"""Side by side with the first release: sampling, starting up, and the largest studies.

Each measure is a fresh process, whose fits include their checks against the instrument. It needs a
git clone, and for JTPA the study's file.
"""

import json
import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_coxiv as civ
from benchmarks import large, start_up
from benchmarks.measuring import (
    FORMULA,
    PROJECT,
    RUNS,
    package_at,
    peak_gigabytes,
    run_with,
    show,
    show_ratio,
    timed,
)

RELEASE = "ce4e361"
JTPA = "Surv(days, delta) ~ age + male + hsged + [jtpa ~ treatment]"


def posterior(study: str) -> dict[str, float]:
    """The ESS is the smaller bulk ESS of the effect and ρ, or Laplace's importance ESS."""
    civ.CoxIV(FORMULA, civ.simulate(1, 300, 1)).sample(50, progressbar=False)  # loads the code
    method = {"method": "laplace"} if study == "laplace" else {}
    if study == "JTPA":
        formula, data = JTPA, civ.datasets.load("jtpa")
    elif study.isdigit():
        formula, data = FORMULA, civ.simulate(1, int(study), int(os.environ["RUN"]) + 1)
    else:
        formula, data = large.FORMULA, large.simulate(large.LARGE)
    seconds, fit = timed(lambda: civ.CoxIV(formula, data).sample(**method, progressbar=False))
    sizes = fit.summary()["ess_bulk"]
    ess = fit.importance_ess or min(sizes.iloc[0], sizes.xs("rho", level="term").iloc[0])
    return {"seconds": seconds, "ess": ess, "rate": ess / seconds, "memory": peak_gigabytes()}


def variants(people: str) -> dict[str, float]:
    """Mendelian randomisation with delayed entry and 100 variants."""
    rng, n = np.random.default_rng(1), int(people)
    data = pd.DataFrame({f"g{k}": rng.binomial(2, 0.3, n).astype(np.int8) for k in range(100)})
    formula = f"Surv(entry, time, event) ~ x + [w ~ {' + '.join(data)}]"
    x, v, other = rng.normal(size=(3, n))
    w = 0.05 * (data.sum(axis=1) - 60) + 0.2 * x + v
    failure = rng.exponential(size=n) * np.exp(2 - 0.2 * (w + x) - 0.4 * v - 0.84**0.5 * other)
    entry = rng.uniform(0, 0.2, n)
    end = entry + rng.uniform(1, 4, n)
    more = {
        "x": x,
        "w": w,
        "entry": entry,
        "time": np.minimum(failure, end),
        "event": failure < end,
    }
    data = pd.concat([data, pd.DataFrame(more)], axis=1)[failure > entry]
    building, model = timed(civ.CoxIV, formula, data)
    fits = {
        name: timed(getattr(model, name), progressbar=False)[0]
        for name in ("fit_mle", "fit_anchored")
    }
    return {"CoxIV": building, **fits, "memory": peak_gigabytes()}


def _measured(source: Path, *task: str, run: int = 0) -> dict[str, float]:
    return json.loads(run_with(source, "-m", "benchmarks.release", *task, RUN=str(run)))


def _starting(release: Path) -> None:
    """The two take turns, so that a drift in the machine's speed touches both."""
    for name, code in (("fit_mle()", start_up.MLE), ("sample()", start_up.OURS)):
        with tempfile.TemporaryDirectory() as cache:
            cold, *warm = (
                [
                    timed(run_with, s, "-c", code, NUMBA_CACHE_DIR=cache)[0]
                    for s in (PROJECT, release)
                ]
                for _ in range(2 * RUNS)
            )
        for state, pairs in (("empty caches", [cold]), ("warm", warm)):
            now, then = zip(*pairs, strict=True)
            show(f"{name}, {state}: whole process", now, "s")
            show_ratio(f"{name}, {state}: share of the release's", now, then)


def _sampling(release: Path) -> None:
    for study, runs in (("500", 3 * RUNS), ("5000", RUNS), ("JTPA", RUNS), ("50000", 1)):
        pairs = [
            [_measured(s, "posterior", study, run=k) for s in (PROJECT, release)]
            for k in range(runs)
        ]
        show(f"sample(), {study}", [now["seconds"] for now, _ in pairs], "s")
        rates = ([pair[side]["rate"] for pair in pairs] for side in (0, 1))
        show_ratio(f"sample(), {study}: ESS per second over the release's (3; 1 at 500)", *rates)


def _largest(release: Path) -> None:
    then = _measured(release, "posterior", "laplace")  # its NUTS would take half an hour
    for method in ("laplace", "default"):
        now = _measured(PROJECT, "posterior", method)
        show_ratio(
            f"500,000, {method}: faster than the release's Laplace (3)",
            [then["seconds"]],
            [now["seconds"]],
        )
        for key, unit in (("seconds", "s"), ("ess", ""), ("memory", "GB")):
            show(f"500,000, {method}: {key}", [now[key]], unit)
    few, many = (_measured(PROJECT, "variants", str(n)) for n in (125_000, 500_000))
    for key in many:
        show(f"100 variants, 500,000: {key}", [many[key]], "GB" if key == "memory" else "s")
        show_ratio(f"100 variants: {key} over that for 125,000 (4)", [many[key]], [few[key]])


def main() -> None:
    with package_at(RELEASE) as release:
        for section in (_starting, _sampling, _largest):
            section(release)


if __name__ == "__main__":
    print(json.dumps({"posterior": posterior, "variants": variants}[sys.argv[1]](sys.argv[2])))
