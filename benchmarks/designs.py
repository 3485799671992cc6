"""What each study design costs, as a multiple of the plain fit (at most 5), at n = 2,000."""

from typing import Any

import numpy as np

import bayes_coxiv as civ
from benchmarks.measuring import FORMULA, RUNS, show, show_ratio, timed

DESIGNS: dict[str, tuple[str, dict[str, Any]]] = {
    "delayed entry": ("Surv(entry, time, event) ~ x + [w ~ z]", {}),
    "10 strata": (f"{FORMULA} + strata(site)", {}),
    "interval censoring": ("Interval(lower, upper) ~ x + [w ~ z]", {}),
    "frequency weights": (FORMULA, {"weights": "count", "weight_type": "frequency"}),
    "sampling weights": (FORMULA, {"weights": "count", "weight_type": "sampling"}),
    "clusters": (FORMULA, {"cluster": "clinic"}),
    "logit": (FORMULA, {"treatment_model": "logit"}),
    "2 effect breaks": (FORMULA, {"effect_breaks": [0.2, 0.6]}),
}
METHODS: dict[str, dict[str, Any]] = {
    "fit_mle": {},
    "fit_em": {"random_seed": 1},
    "sample": {"random_seed": 1, "draws": 250, "chains": 2, "progressbar": False},
}


def main() -> None:
    rng = np.random.default_rng(1)
    data = civ.simulate(scenario=1, n=6000, random_seed=1)
    data["entry"] = rng.uniform(0, 0.3, len(data))
    late, data = data[data["time"] > data["entry"]].head(2000), data.head(2000).copy()
    data["lower"] = np.where(data["event"], np.floor(data["time"] * 20) / 20, data["time"])
    data["upper"] = np.where(data["event"], np.floor(data["time"] * 20 + 1) / 20, np.inf)
    for name, count in (("site", 10), ("count", 3), ("clinic", 100)):
        data[name] = 1 + rng.integers(count, size=len(data))
    models = {"plain": civ.CoxIV(FORMULA, data)}
    for name, (formula, options) in DESIGNS.items():
        models[name] = civ.CoxIV(formula, late if "entry" in formula else data, **options)
    for method, options in METHODS.items():
        getattr(models["plain"], method)(**options)
        runs = [
            {k: timed(getattr(m, method), **options)[0] for k, m in models.items()}
            for _ in range(RUNS)
        ]
        plain = [run.pop("plain") for run in runs]
        show(f"{method}(): plain", plain, "s")
        for name in runs[0]:
            show_ratio(f"{method}(): {name}", [run[name] for run in runs], plain)
