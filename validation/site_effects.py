"""Whether a posterior with `(1 | site)` covers the effect, and how the sites vary."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_coxiv.simulation.methods import record_of
from validation import runs
from validation.measures import about, covers, limits_of
from validation.publish import save_table
from validation.worlds import Generator, People, World

REPLICATIONS, EFFECT = 200, -0.5
SPREAD = {"treatment_sd": 0.6, "hazard_sd": 0.5, "correlation": 0.6}
FORMULA = "Surv(time, event) ~ x + (1 | site) + [w ~ z]"


def at_sites(
    n: int, rng: Generator, *, sites: int, by_site: bool = False, skewed: bool = False
) -> People:
    """Sites that treat more also have sicker patients. `by_site` gives a whole site one offer.

    With `skewed` the model is wrong: the sites' effects are exponential, and U's SD is 0.5.
    """
    first, second = rng.normal(size=(2, sites))
    if skewed:
        first, second = rng.exponential(size=(2, sites)) - 1
    correlation = SPREAD["correlation"]
    uptake = SPREAD["treatment_sd"] * first
    hazard = SPREAD["hazard_sd"] * (correlation * first + np.sqrt(1 - correlation**2) * second)
    site = rng.integers(sites, size=n)
    z = site % 2 if by_site else rng.binomial(1, 0.5, n)
    x, v, e = rng.normal(size=(3, n))
    w = (2 * z - 1 + 0.3 * x + uptake[site] + v > 0).astype(int)
    confounder = 0.4 * v + np.sqrt(1 - 0.4**2) * e
    if skewed:
        confounder *= 0.5
    risk = np.log(0.4) + 0.4 * x + hazard[site] + confounder
    return People({"x": x, "z": z, "w": w, "site": site}, risk)


def _world(**kind: Any) -> World:
    return World(partial(at_sites, **kind), 800, formula=FORMULA, options={"intervals": 3})


WORLDS = {
    "Offers within 20 sites": (_world(sites=20), EFFECT, False),
    "Offers to 40 whole sites": (_world(sites=40, by_site=True), EFFECT, False),
    "Anchored, offers within 20 sites": (_world(sites=20), EFFECT, True),
    "Anchored, 40 whole sites, wrong model": (_world(sites=40, by_site=True, skewed=True), 0, True),
}
"""Each world, its log hazard ratio, and whether its posterior is anchored."""


def fit_record(name: str, data: pd.DataFrame, rng: Generator) -> dict[str, Any]:
    """One short chain. Its limits are noisier than the usual four's, which costs coverage."""
    world, _, anchored = WORLDS[name]
    posterior = world.model(data).sample(
        400, chains=1, tune=100, anchored=anchored, random_seed=rng, progressbar=False
    )
    record = record_of(posterior) | {"divergences": posterior.divergences}
    for term, row in posterior.summary().loc["1 | site"].iterrows():
        record |= limits_of(row, f"{term}_")
    return record


def study(name: str, count: int = REPLICATIONS, **options: Any) -> pd.DataFrame:
    """One world's replications. Without a `path` in the options, nothing is saved."""
    world, effect, _ = WORLDS[name]
    return runs.of_world(name, world, float(effect), partial(fit_record, name), count, **options)


def summarised(table: pd.DataFrame) -> dict[str, Any]:
    """The coverage of the effect, and of each of the sites' SDs and their correlation."""
    row = about(table) | {
        "truth": table["truth"].iloc[0],
        "median": table["estimate"].median(),
        "coverage": covers(table, table["truth"]).mean(),
    }
    for term, truth in SPREAD.items():
        row[f"{term}_coverage"] = covers(table, truth, f"{term}_").mean()
    return row | {"with_divergences": table["divergences"].gt(0).mean()}


def main() -> None:
    """Run or resume each study, and then rewrite the table."""
    rows = [summarised(study(name, path=runs.folder_for("sites", name))) for name in WORLDS]
    save_table("site_effects", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
