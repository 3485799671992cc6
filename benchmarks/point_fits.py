"""The kernel, the EM against the MLE, and the JTPA study."""

import os

import bayes_coxiv as civ
from bayes_coxiv.likelihood.marginal import Likelihood
from benchmarks.measuring import FORMULA, RUNS, show, show_ratio, timed


def main() -> None:
    model = civ.CoxIV(FORMULA, civ.simulate(scenario=1, n=5000, random_seed=1))
    mle, _ = model.fit_mle(), model.fit_em()
    likelihood, theta = Likelihood(model._spec.design), mle._inner.theta
    passes = [timed(likelihood.evaluate, theta)[0] / 5000 * 1e9 for _ in range(201)]
    show("value and gradient, per person, on one core", passes, "ns")

    exact, stochastic, gaps = [], [], []
    best = mle.summary().iloc[0]
    for seed in range(2 * RUNS + 1):
        exact.append(timed(model.fit_mle)[0])
        spent, em = timed(model.fit_em, random_seed=seed)
        stochastic.append(spent)
        gaps.append(abs(em.summary()["estimate"].iloc[0] - best["estimate"]) / best["se"])
    show("n = 5,000: fit_mle()", exact, "s")
    show_ratio("n = 5,000: fit_em() over fit_mle() (at most 20, aim 5)", stochastic, exact)
    show("n = 5,000: the EM's distance from the MLE (at most 0.1)", gaps, "SE")

    if "BAYES_COXIV_DATA" not in os.environ:
        print("JTPA is left out: set BAYES_COXIV_DATA to a folder with its file.")
        return
    jtpa = civ.CoxIV("Surv(days, delta) ~ [jtpa ~ treatment]", civ.datasets.load("jtpa"))
    jtpa.sample(10, tune=10, progressbar=False)
    for method in (jtpa.fit_mle, jtpa.fit_em, jtpa.sample):
        show(
            f"JTPA: {method.__name__}()",
            [timed(method, progressbar=False)[0] for _ in range(RUNS)],
            "s",
        )
