"""Every validation study: what it fits, and how many times. Each resumes from `study-runs/`."""

from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import bayes_coxiv as civ
from bayes_coxiv.simulation.scenarios import NORMAL_SCENARIOS
from validation import estimators, sbc, wrong
from validation.paper_em import paper_em

RAW = Path(__file__).parents[1] / "study-runs"
SEED = 2022
PAPER_SCENARIOS = {500: range(1, 8), 200: range(1, 5)}
POINT_METHODS = {
    **{name: name for name in ("ordinary", "given_u", "two_stage", "control_function")},
    "paper_em_0.3": partial(paper_em, rho=0.3),
    "paper_em_0.5": partial(paper_em, rho=0.5),
    "em": estimators.converged_em,
    "mle": estimators.mle,
}
REPLICATIONS = {
    "mle": {200: 1000, 500: 1000, 5000: 1000},
    "posterior": {200: 400, 500: 400, 5000: 200},
}
"""By sample size. Every point method has the MLE's. Raising one adds to the saved fits."""
CLOSE_CALLS = {("mle", 200, 3): 4000, ("posterior", 5000, 1): 400, ("posterior", 5000, 3): 400}
"""More replications, by method, size and scenario, where coverage is near a bound."""
SBC_REPLICATIONS, WRONG_REPLICATIONS = {200: 1000, 3000: 500}, 200


def folder_for(study: str, world: str) -> Path:
    """Where one world's replications are saved."""
    return RAW / study / "".join(filter(str.isalnum, world))


def of_world(
    name: str, world: Any, effect: float, fits: Any, count: int, **options: Any
) -> pd.DataFrame:
    """The replications of `fits` in one world. They are saved only if the options give a `path`."""
    if "path" in options:
        print(f"{name}, with a log hazard ratio of {effect}", flush=True)
    study = civ.run_study(
        {name: partial(world.draw, effect)},
        world.n,
        methods={"anchored": fits},
        replications=count,
        truth=effect,
        random_seed=SEED,
        **options,
    )
    return study.replications


def _run(
    folder: str, scenarios: Any, n: int, methods: Any, count: int, **more: Any
) -> pd.DataFrame:
    print(f"{folder}: {count:,} replications of {', '.join(methods)} at n = {n:,}", flush=True)
    study = civ.run_study(
        scenarios,
        n,
        methods=methods,
        replications=count,
        path=RAW / folder,
        random_seed=SEED,
        **more,
    )
    return study.replications


def paper() -> pd.DataFrame:
    """The paper's scenarios at its sample sizes, with σ taken as 1 in all of them."""
    kinds = {"mle": POINT_METHODS, "posterior": {"posterior": estimators.posterior}}
    parts = [
        _run("scenarios", scenarios, n, methods, REPLICATIONS[kind][n])
        for kind, methods in kinds.items()
        for n, scenarios in PAPER_SCENARIOS.items()
    ]
    return pd.concat(parts, ignore_index=True)


def coverage(method: str, n: int) -> pd.DataFrame:
    """The scenarios in which the model holds. The paper's tables share most of these fits."""
    fit, usual = getattr(estimators, method), REPLICATIONS[method][n]
    given_sigma = {f"{method}_true_sigma": partial(fit, sigma=NORMAL_SCENARIOS[2]["sigma"])}
    parts = [
        _run(
            "scenarios",
            scenario,
            n,
            given_sigma if scenario == 2 else {method: fit},
            CLOSE_CALLS.get((method, n, scenario), usual),
        )
        for scenario in NORMAL_SCENARIOS
    ]
    return pd.concat(parts, ignore_index=True).assign(method=method)


def calibration(n: int) -> pd.DataFrame:
    """Truths drawn from the default prior, for each kind of treatment."""
    kinds = {kind: partial(sbc.from_prior, treatment=kind) for kind in ("binary", "continuous")}
    return _run("sbc", kinds, n, {"posterior": sbc.ranks}, SBC_REPLICATIONS[n], truth=0.0)


def being_wrong() -> pd.DataFrame:
    """Large enough for a bias to stand out from the noise of a small sample."""
    parts = [
        _run(
            "wrong",
            {name: case.draw},
            2000,
            {f"mle_sigma_{case.sigma:g}": partial(wrong.checked_mle, sigma=case.sigma)},
            WRONG_REPLICATIONS,
            truth=case.effect,
        )
        for name, case in wrong.CASES.items()
    ]
    return pd.concat(parts, ignore_index=True)
