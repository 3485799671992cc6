"""Biobank size: 10 instruments and 10 covariates, against lifelines and R's coxph.

Each fit runs in a fresh process, whose peak memory includes the interpreter and the data. Our
times include building the model.
"""

import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_coxiv as civ
from benchmarks.measuring import RUNS, peak_gigabytes, run_python, show, show_ratio, timed

COVARIATES, INSTRUMENTS = ([f"{letter}{k}" for k in range(10)] for letter in "xz")
FORMULA = f"Surv(time, event) ~ {' + '.join(COVARIATES)} + [w ~ {' + '.join(INSTRUMENTS)}]"
HAZARD_COLUMNS = ["time", "event", "w", *COVARIATES]
SMALL, LARGE = 50_000, 500_000
COXPH = """
library(survival)
given <- commandArgs(TRUE)
data <- as.data.frame(matrix(readBin(given[1], "double", 13 * 5e5), ncol = 13, byrow = TRUE))
cat(system.time(coxph(Surv(V1, V2) ~ ., data, ties = "breslow"))[["elapsed"]])
"""


def simulate(n: int) -> pd.DataFrame:
    """Normal covariates, variants with 0 to 2 alleles, and about two thirds with the event."""
    rng = np.random.default_rng(1)
    data = pd.DataFrame({name: rng.normal(size=n) for name in COVARIATES})
    for name in INSTRUMENTS:
        data[name] = rng.binomial(2, 0.3, n).astype(float)
    v, other = rng.normal(size=(2, n))
    risk = 0.1 * sum(data[name] for name in COVARIATES)
    data["w"] = (0.2 * sum(data[name] for name in INSTRUMENTS) - 1.2 + risk + v >= 0) * 1
    hazard = np.exp(0.5 * data["w"] + risk + 0.4 * v + np.sqrt(1 - 0.4**2) * other)
    failure, censoring = rng.exponential(size=n) / hazard, rng.exponential(2, n)
    data["time"], data["event"] = np.minimum(failure, censoring), (failure <= censoring) * 1
    return data


def fit(method: str, data: pd.DataFrame) -> dict[str, float]:
    """Run one method."""
    if method == "lifelines":
        from lifelines import CoxPHFitter

        CoxPHFitter().fit(data[HAZARD_COLUMNS], "time", "event")
    elif method == "laplace":
        posterior = civ.CoxIV(FORMULA, data).sample(
            method="laplace", random_seed=1, progressbar=False
        )
        return {"ess": posterior.importance_ess, "k": posterior.pareto_k}
    else:
        assert civ.CoxIV(FORMULA, data).fit_mle(baseline=method, progressbar=False).converged
    return {}


def measure(method: str, n: int) -> dict[str, float]:
    """Seconds and peak gigabytes, after a small fit has loaded the code."""
    fit(method, simulate(3000))
    seconds, found = timed(fit, method, simulate(n))
    return {"seconds": seconds, "memory": peak_gigabytes(), **found}


def time_coxph() -> list[float]:
    """R's own timing of the fit; nothing where R is not installed."""
    if not shutil.which("Rscript"):
        return []
    with tempfile.TemporaryDirectory() as folder:
        np.ascontiguousarray(simulate(LARGE)[HAZARD_COLUMNS], float).tofile(f"{folder}/data")
        Path(folder, "fit.R").write_text(COXPH)
        command = ["Rscript", f"{folder}/fit.R", f"{folder}/data"]
        return [float(subprocess.check_output(command)) for _ in range(RUNS)]


def main() -> None:
    ours = ("piecewise", "breslow", "laplace")
    cases = [("lifelines", LARGE), *((method, n) for method in ours for n in (SMALL, LARGE))]
    runs = [
        {c: json.loads(run_python("-m", __name__, c[0], str(c[1]))) for c in cases}
        for _ in range(RUNS)
    ]

    def of(method: str, key: str, n: int = LARGE) -> list[float]:
        return [run[method, n][key] for run in runs]

    show("lifelines' CoxPHFitter", of("lifelines", "seconds"), "s")
    if coxph := time_coxph():
        show("R's coxph", coxph, "s")
    for method in ours:
        goal = "1, aim 3" if method == "laplace" else "10"
        show(f"{method}: time", of(method, "seconds"), "s")
        show(f"{method}: peak memory (under 2)", of(method, "memory"), "GB")
        show_ratio(
            f"{method}: faster than lifelines (must reach {goal})",
            of("lifelines", "seconds"),
            of(method, "seconds"),
        )
        if coxph and method != "laplace":
            show_ratio(f"{method}: faster than coxph (aim 2)", coxph, of(method, "seconds"))
        for key in ("seconds", "memory"):
            show_ratio(
                f"{method}: {key}, 500,000 over 50,000 (at most 12)",
                of(method, key),
                of(method, key, SMALL),
            )
    show("laplace: importance ESS (at least 400)", of("laplace", "ess"))
    show("laplace: Pareto k", of("laplace", "k"))


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1], int(sys.argv[2]))))
