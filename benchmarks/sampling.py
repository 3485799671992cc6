"""Effective draws per second, against the explicit latent model of models/textbook.py."""

from typing import Any

import nutpie
from arviz_stats.base import array_stats

import bayes_coxiv as civ
from benchmarks.measuring import FORMULA, RUNS, show, show_ratio, timed
from models import textbook

PRIORS = ["Beta(2, 2)", "Beta(4, 4)", "Uniform(-1, 1)", "Beta(3, 2)", "Normal(0.3, 0.3)"]


def least_ess(posterior: Any) -> float:
    """The smaller bulk ESS of the treatment effect and ρ."""
    draws = (posterior["beta"].values[..., 0], posterior["rho"].values)
    return min(float(array_stats.ess(d, method="bulk", chain_axis=0, draw_axis=1)) for d in draws)


def main() -> None:
    for n in (500, 5000):
        data = civ.simulate(scenario=1, n=n, random_seed=1)
        model = civ.CoxIV(FORMULA, data)
        model.sample(10, tune=10, progressbar=False)
        baseline = nutpie.compile_pymc_model(textbook.build(data), var_names=["beta", "rho"])
        options = {"chains": 4, "draws": 1000, "progress_bar": False, "save_warmup": False}
        ours, theirs, seconds, five = [], [], [], []
        for seed in range(1, RUNS + 1):
            spent, fit = timed(model.sample, random_seed=seed, progressbar=False)
            ours.append(least_ess(fit.idata["posterior"]) / spent)
            seconds.append(spent)
            spent, trace = timed(nutpie.sample, baseline, seed=seed, **options)
            theirs.append(least_ess(trace["posterior"]) / spent)
            if n == 500:
                spent, result = timed(
                    civ.rho_sensitivity, model, PRIORS, random_seed=seed, progressbar=False
                )
                assert (result.summary()["method"] == "reweighted").all()
                five.append(spent)
        show(f"n = {n:,}: sample()", seconds, "s")
        show(f"n = {n:,}: ESS per second", ours)
        show(f"n = {n:,}: ESS per second of the baseline", theirs)
        show_ratio(f"n = {n:,}: against the baseline (must reach 30, aim 100)", ours, theirs)
        if five:
            show_ratio("five reweighted priors over one sample() (at most 2)", five, seconds)
