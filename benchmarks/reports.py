"""A report's time over its posterior's (at most 10), for 1,000 people in each design."""

import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayes_coxiv as civ
from benchmarks.measuring import FORMULA, show, show_ratio, timed
from validation.general_worlds import GeneralWorld

PEOPLE = 1000
WORLDS = {
    "delayed entry": GeneralWorld("entry"),
    "a changing covariate": GeneralWorld("spells", more={"id": "who"}),
    "two causes": GeneralWorld("competing"),
    "illness and death": GeneralWorld("illness"),
    "a continuous dose": GeneralWorld(dose="continuous"),
    "an ordinal dose": GeneralWorld(dose="ordinal"),
    "a tobit dose": GeneralWorld(dose="tobit"),
    "Clayton's copula": GeneralWorld(copula="clayton"),
}
OF_SCENARIO_1: dict[str, tuple[str, dict[str, Any]]] = {
    "plain": (FORMULA, {}),
    "strata": (f"{FORMULA} + strata(site)", {}),
    "an interaction": (f"{FORMULA} * sex", {}),
    "effect breaks": (FORMULA, {"effect_breaks": [0.2, 0.6]}),
    "interval censoring": ("Interval(lower, upper) ~ x + [w ~ z]", {}),
    "sampling weights": (FORMULA, {"weights": "count", "weight_type": "sampling"}),
    "100 clusters": (FORMULA, {"cluster": "clinic"}),
    "10 clusters": (FORMULA, {"cluster": "site"}),
    "site effects": (f"{FORMULA} + (1 | site)", {}),
}


def scenario_1(rng: np.random.Generator) -> pd.DataFrame:
    data = civ.simulate(1, PEOPLE, 1)
    data["lower"] = np.where(data["event"], np.floor(data["time"] * 20) / 20, data["time"])
    data["upper"] = np.where(data["event"], np.floor(data["time"] * 20 + 1) / 20, np.inf)
    for name, count in (("site", 10), ("count", 3), ("clinic", 100), ("sex", 2)):
        data[name] = 1 + rng.integers(count, size=PEOPLE)
    return data


def model_of(name: str) -> civ.CoxIV:
    rng = np.random.default_rng(1)
    if name in WORLDS:
        world = WORLDS[name]
        return civ.CoxIV(world.formula, world.draw(PEOPLE, rng), **world.options)
    formula, options = OF_SCENARIO_1[name]
    return civ.CoxIV(formula, scenario_1(rng), **options)


def measure(name: str, page: Path) -> tuple[float, float]:
    """The seconds for the posterior, and for its report."""
    sampling, posterior = timed(model_of(name).sample, random_seed=1, progressbar=False)
    return sampling, timed(civ.report, posterior, page)[0]


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        page = Path(folder, "report.html")
        for name in ("plain", "delayed entry", "two causes"):
            measure(name, page)  # loads the code
        for name in sys.argv[1:] or [*OF_SCENARIO_1, *WORLDS]:
            sampling, reporting = measure(name, page)
            show(f"report(), {name}", [reporting], "s")
            show_ratio("  over its sample()", [reporting], [sampling])


if __name__ == "__main__":
    main()
