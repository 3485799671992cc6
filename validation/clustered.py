"""How often the adjusted posterior covers, beside one that ignores the clusters or the weights."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bayes_coxiv as civ
from bayes_coxiv.simulation.methods import record_of
from validation import runs
from validation.estimators import HORIZON, SHORT_CHAINS, survival_difference
from validation.measures import covers
from validation.publish import save_table
from validation.worlds import Generator, People, World

REPLICATIONS, EFFECT, CLUSTERS = 300, 0.5, 50


def _practices(slope: float, n: int, rng: Generator, *, dose: bool = False) -> People:
    """The model holds for each person. A practice shares a habit, and half of U's own variance."""
    practice, (x, v, own) = np.arange(n) % CLUSTERS, rng.normal(size=(3, n))
    habit, shared = rng.normal(size=(2, CLUSTERS))[:, practice]
    index = slope * habit + 0.3 * x + v
    columns = {"x": x, "z": habit, "w": index / 2 if dose else (index > 0) * 1, "group": practice}
    return People(columns, 0.5 * x + 0.4 * v + 0.42**0.5 * (shared + own))


def _individuals(n: int, rng: Generator) -> People:
    x, z, v, e = rng.normal(size=(4, n))
    columns = {"x": x, "z": z, "w": (z + 0.3 * x + v > 0) * 1}
    return People(columns, 0.5 * x + 0.4 * v + 0.84**0.5 * e - 2.5)


def _case_cohort(data: pd.DataFrame, rng: Generator) -> pd.DataFrame:
    chance = np.where(data["event"] == 1, 1, 0.15)
    return data.assign(weight=1 / chance)[rng.uniform(size=len(data)) < chance]


_clustered = partial(World, n=1000, time=HORIZON, options={"cluster": "group"})
WORLDS = {
    "50 practices": _clustered(partial(_practices, 1.0)),
    "50 practices, a weaker habit": _clustered(partial(_practices, 0.35)),
    "50 practices, a dose": _clustered(partial(_practices, 1.0, dose=True)),
    "Case-cohort weights": World(
        _individuals,
        2500,
        time=HORIZON,
        options={"weights": "weight", "weight_type": "sampling"},
        record=_case_cohort,
    ),
}


def fit(name: str, data: pd.DataFrame, rng: Generator) -> dict[str, Any]:
    """The adjusted posterior by NUTS, and for comparison the plain one by Laplace's method."""
    world, options = WORLDS[name], {"random_seed": rng, "progressbar": False}
    adjusted = world.model(data).sample(**SHORT_CHAINS, **options)
    plain = record_of(civ.CoxIV(world.formula, data).sample(250, method="laplace", **options))
    limits = {f"plain_{side}": plain[side] for side in ("lower", "upper")}
    return record_of(adjusted) | survival_difference(adjusted) | limits


def coverage(name: str) -> dict[str, Any]:
    """Run or resume one world. A failed fit counts as not covering."""
    print(name, flush=True)
    world = WORLDS[name]
    table = civ.run_study(
        {name: partial(world.draw, EFFECT)},
        world.n,
        methods={"posterior": partial(fit, name)},
        replications=REPLICATIONS,
        truth=EFFECT,
        path=runs.folder_for("clustered", name),
        random_seed=runs.SEED,
    ).replications
    return {
        "world": name,
        "runs": len(table),
        "failed": table["error"].ne("").sum(),
        "effect": covers(table, EFFECT).mean(),
        "survival": covers(table, world.survival_difference(EFFECT), "survival_").mean(),
        "plain": covers(table, EFFECT, "plain_").mean(),
    }


def publish_clustered() -> None:
    """Rewrite the table."""
    table = pd.DataFrame([coverage(name) for name in WORLDS])
    save_table("clustered", table)
