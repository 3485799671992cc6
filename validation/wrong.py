"""Designs in which an assumption fails, to measure what that costs and whether it shows."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import bayes_coxiv as civ
from bayes_coxiv.simulation.methods import record_of
from bayes_coxiv.simulation.scenarios import TRUE_COVARIATE_EFFECT, TRUE_EFFECT
from validation.estimators import HORIZON, survival_difference


class Case(NamedTuple):
    """How the data arise, and the σ that the fit assumes."""

    draw: Callable[[int, np.random.Generator], pd.DataFrame]
    sigma: float = 1.0
    effect: float = TRUE_EFFECT


def variant(
    n: int,
    rng: np.random.Generator,
    *,
    effect: float = TRUE_EFFECT,
    slopes: tuple[float, ...] = (1.0,),
    direct: float = 0.0,
) -> pd.DataFrame:
    """Scenario 1 with an instrument for each slope. The first may act on the hazard directly.

    The column `u` holds that action too, so that it is all of the hazard apart from w and x.
    """
    x, z = rng.uniform(-1, 1, n), rng.gamma(2, 1 / 2, (len(slopes), n))
    v, noise = rng.normal(size=(2, n))
    u = 0.4 * v + math.sqrt(1 - 0.4**2) * noise + direct * z[0]
    w = (1 + np.array(slopes) @ (z - 1) + v >= 0).astype(int)
    failure = rng.exponential(size=n) * np.exp(-(effect * w + TRUE_COVARIATE_EFFECT * x + u))
    censoring = rng.exponential(2, n)
    outcome = {"time": np.minimum(failure, censoring), "event": (failure <= censoring).astype(int)}
    return pd.DataFrame({**outcome, "w": w, "x": x, "u": u} | {f"z{k}": c for k, c in enumerate(z)})


def paper(scenario: int) -> Callable[[int, np.random.Generator], pd.DataFrame]:
    """How the data arise in one of the paper's scenarios."""
    return partial(civ.simulate, scenario)


CASES = {
    "Nothing (scenario 1)": Case(paper(1)),
    "σ is 1, assumed 0.5": Case(paper(1), sigma=0.5),
    "σ is 1, assumed 2": Case(paper(1), sigma=2.0),
    "σ is 0.32, assumed 1 (scenario 2)": Case(paper(2)),
    "Logistic V (scenario 5)": Case(paper(5)),
    "Skewed U (scenario 6)": Case(paper(6)),
    "Heavy-tailed U (scenario 7)": Case(paper(7)),
    "The only instrument has a direct effect": Case(partial(variant, direct=0.2)),
    "One of two has a direct effect": Case(partial(variant, slopes=(0.7, 0.7), direct=0.2)),
    "One weak instrument (scenario 4)": Case(paper(4)),
    "Twenty weak instruments": Case(partial(variant, slopes=(0.05,) * 20)),
    "No effect": Case(partial(variant, effect=0.0), effect=0.0),
    "No effect; σ is 1, assumed 0.5": Case(partial(variant, effect=0.0), sigma=0.5, effect=0.0),
}


def true_survival_difference(case: Case) -> float:
    """Averaged over a million people, which is within 0.0001 of the population's."""
    people = case.draw(1_000_000, np.random.default_rng(1))
    untreated = HORIZON * np.exp(TRUE_COVARIATE_EFFECT * people["x"] + people["u"])
    return float(np.mean(np.exp(-untreated * math.exp(case.effect)) - np.exp(-untreated)))


def checked_mle(data: pd.DataFrame, rng: np.random.Generator, *, sigma: float) -> dict[str, Any]:
    """The default MLE, its survival difference, and which of its checks failed."""
    instruments = " + ".join(name for name in data.columns if name.startswith("z"))
    model = civ.CoxIV(f"Surv(time, event) ~ x + [w ~ {instruments}]", data, sigma=sigma)
    fit = model.fit_mle(progressbar=False)
    return {
        **record_of(fit),
        **survival_difference(fit),
        "cautioned": bool(fit._inner.wald_caution()),
        **{f"flag_{check}": not ok for check, ok in civ.diagnose(fit)["ok"].dropna().items()},
    }
