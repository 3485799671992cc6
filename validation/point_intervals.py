"""How often a point fit's default intervals cover, where the likelihood is far from quadratic."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bayes_coxiv as civ
from bayes_coxiv.simulation.methods import record_of
from bayes_coxiv.simulation.scenarios import FORMULA, NORMAL_SCENARIOS
from validation import runs, wrong
from validation.estimators import survival_difference
from validation.measures import covers
from validation.publish import save_table

REPLICATIONS = 400
SETTINGS = [
    *((n, scenario, "em") for n in (200, 500) for scenario in NORMAL_SCENARIOS),
    (5000, 4, "em"),
    *((500, scenario, method) for scenario in (1, 4) for method in ("mle", "clustered mle")),
    (21_000, 4, "mle"),
]


def fit(method: str, sigma: float, data: pd.DataFrame, rng: np.random.Generator) -> dict[str, Any]:
    """Clusters of five independent people leave the model true, and call for a sandwich."""
    cluster = "group" if method == "clustered mle" else None
    model = civ.CoxIV(FORMULA, data.assign(group=data.index // 5), sigma=sigma, cluster=cluster)
    if method == "em":
        result = model.fit_em(random_seed=rng, progressbar=False)
    else:
        result = model.fit_mle(progressbar=False)
    return record_of(result) | survival_difference(result)


def coverage(n: int, scenario: int, method: str, **options: Any) -> dict[str, Any]:
    """Run or resume one setting. A failed fit counts as not covering."""
    print(f"{method} in scenario {scenario} at n = {n:,}", flush=True)
    table = civ.run_study(
        scenario,
        n,
        methods={method: partial(fit, method, NORMAL_SCENARIOS[scenario]["sigma"])},
        replications=REPLICATIONS,
        path=runs.RAW / "point-intervals" / f"{method} {scenario} {n}",
        random_seed=runs.SEED,
        **options,
    ).replications
    truth = wrong.true_survival_difference(wrong.Case(wrong.paper(scenario)))
    return {
        "n": n,
        "scenario": scenario,
        "method": method,
        "runs": len(table),
        "failed": table["error"].ne("").sum(),
        "effect": covers(table, table["truth"]).mean(),
        "survival": covers(table, truth, "survival_").mean(),
    }


def publish_point_intervals() -> None:
    """Rewrite the table."""
    table = pd.DataFrame([coverage(*setting) for setting in SETTINGS])
    save_table("point_intervals", table)
