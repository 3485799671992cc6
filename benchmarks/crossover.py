"""A crossover's fit against R's rpsftm (under a twentieth), and its growth (as n log n).

rpsftm is timed where R has it. Elsewhere its times are those that were measured on a machine like
this one, which makes that ratio only rough.
"""

import math
import shutil
import subprocess
import tempfile

import pandas as pd

import bayes_coxiv as civ
from benchmarks.measuring import RUNS, show, show_ratio, timed

FORMULA = "Surv(months, died) ~ [drug ~ arm]"
RECORDED = {1_000: 1.6, 10_000: 9.1}
"""Seconds of CPU for rpsftm 1.2.9, by the number of people."""
RPSFTM = """
library(survival); library(rpsftm); d <- read.csv(commandArgs(TRUE))
d$rx <- ifelse(d$arm == 1, 1, ifelse(is.na(d$switched), 0, 1 - d$switched / d$months))
cat(system.time(rpsftm(Surv(months, died) ~ rand(arm, rx), d, censor_time = cutoff))[[3]])
"""


def fit(data: pd.DataFrame, formula: str = FORMULA) -> civ.CrossoverFit:
    """From the table to the fit, with and without re-censoring."""
    return civ.Crossover(formula, data, switch_time="switched", censor_time="cutoff").fit()


def time_rpsftm(data: pd.DataFrame) -> float | None:
    """R's own timing; None where it lacks the package."""
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(f"{folder}/trial.csv", index=False)
        done = subprocess.run(["Rscript", "-e", RPSFTM, f"{folder}/trial.csv"], capture_output=True)
    return None if done.returncode else float(done.stdout)


def main(runs: int = RUNS) -> None:
    trials = {n: civ.simulate_crossover(n, random_seed=1) for n in (1_000, 10_000, 100_000)}
    fit(trials[1_000])
    seconds = {n: [timed(fit, data)[0] for _ in range(runs)] for n, data in trials.items()}
    for n, ours in seconds.items():
        show(f"fit(), {n:,} people", ours, "s")
        if n in RECORDED:
            theirs = time_rpsftm(trials[n])
            source = "side by side" if theirs else "as recorded"
            show_ratio(f"rpsftm, {source}, over it (20)", [theirs or RECORDED[n]] * runs, ours)
    expected = 10 * math.log(100_000) / math.log(10_000)
    label = f"100,000 over 10,000 (n log n is {expected:.1f})"
    show_ratio(label, seconds[100_000], seconds[10_000])
    adjusted = [timed(fit, trials[1_000], f"{FORMULA} + age")[0] for _ in range(runs)]
    show("fit() with a covariate, 1,000 people", adjusted, "s")
