"""Whether the tools for an invalid instrument cover the truth, in `direct_worlds.py`."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bayes_coxiv as civ
from bayes_coxiv.inference.priors.direct import acting_directly, chances_of_acting
from bayes_coxiv.results.public import require_fit
from bayes_coxiv.simulation.methods import record_of
from validation import runs
from validation.direct_worlds import EFFECT, VARIANTS, invalid, with_invalid, with_offer
from validation.measures import about, covers, limits_of
from validation.publish import save_table

REPLICATIONS = 300
PRIOR_SD = 0.1
_METHODS = ("ivw", "egger", "weighted_median")
_SHORT = {"draws": 400, "chains": 1, "tune": 100, "progressbar": False}
"""One short chain. Its limits are noisier than the usual four's, which costs coverage."""

VARIANT_WORLDS = {
    "6 of 30, by 4 to 6 SEs": (6, 4, 6, False),
    "6 of 30, by 4 SEs": (6, 4, 4, False),
    "6 of 30, by 4 to 6 SEs, delayed entry": (6, 5, 7.5, True),
    "None of 30": (0, 0, 0, False),
    "6 of 30, by 2 SEs": (6, 2, 2, False),
    "18 of 30, by 4 to 6 SEs": (18, 4, 6, False),
}
"""The arguments of `with_invalid`. Delayed entry leaves fewer events, and so larger SEs."""
SHRUNK = {
    "6 of 30, by 4 to 6 SEs": REPLICATIONS,
    "None of 30": 200,
    "6 of 30, by 2 SEs": 40,
    "18 of 30, by 4 to 6 SEs": 40,
}
"""The worlds that are sampled too, and how often. Each posterior takes several seconds."""


def _from_the_prior(rng: np.random.Generator) -> float:
    return rng.normal(0, PRIOR_SD)


PRIOR_WORLDS = {
    "Drawn from its prior": (with_offer(_from_the_prior), 0.5),
    "Drawn from its prior, sigma 0.4, no effect": (with_offer(_from_the_prior, sigma=0.4), 0.0),
}
"""Each world and its log hazard ratio. The fit is never told σ."""


def _named(names: Any, count: int) -> dict[str, int]:
    """How many of the invalid variants were named, and how many of the valid."""
    guilty = {VARIANTS[k] for k in invalid(count)}
    return {"found": len(guilty & set(names)), "accused": len(set(names) - guilty)}


def by_instrument_record(name: str, data: pd.DataFrame, rng: np.random.Generator) -> dict[str, Any]:
    """The estimate without outliers, and the other methods' beside it."""
    kind = VARIANT_WORLDS[name]
    found = civ.by_instrument(with_invalid(*kind).model(data))
    table = found.summary()
    record = limits_of(found.methods.loc["without_outliers"], "")
    for method in _METHODS:
        record |= limits_of(found.methods.loc[method], f"{method}_")
    valid = table.drop(index=[VARIANTS[k] for k in invalid(kind[0])])
    record["one_se"] = float(np.median(valid["se"] * valid["uptake"].abs()))
    record["too_many"] = any("stand apart" in text for text in found.warnings)
    return record | _named(table.index[table["outlier"]], kind[0])


def shrink_record(name: str, data: pd.DataFrame, rng: np.random.Generator) -> dict[str, Any]:
    """The anchored posterior under the sparse prior."""
    kind = VARIANT_WORLDS[name]
    world = with_invalid(*kind)
    model = civ.CoxIV(world.formula, data, direct_effect="shrink", **world.options)
    posterior = model.sample(anchored=True, target_accept=0.8, random_seed=rng, **_SHORT)
    fit = require_fit(posterior)
    named = acting_directly(chances_of_acting(fit.parameters, fit.natural))
    return record_of(posterior) | _named(named, kind[0])


def prior_record(name: str, data: pd.DataFrame, rng: np.random.Generator) -> dict[str, Any]:
    """The anchored posterior with the right prior, and the anchored fit that takes none."""
    world, _ = PRIOR_WORLDS[name]
    prior = f"Normal(0, {PRIOR_SD})"
    model = civ.CoxIV(world.formula, data, direct_effect=prior, **world.options)
    posterior = model.sample(anchored=True, random_seed=rng, **_SHORT)
    ignoring = world.model(data).fit_anchored(progressbar=False).summary().iloc[0]
    return record_of(posterior) | limits_of(ignoring, "ignored_")


def _study(name: str, world: Any, effect: float, record: Any, count: int) -> pd.DataFrame:
    path = runs.folder_for("direct", name + record.__name__)
    return runs.of_world(name, world, effect, partial(record, name), count, path=path)


def _of_variants(name: str, method: str, table: pd.DataFrame) -> dict[str, Any]:
    """The coverage of one method, and whom it named."""
    count = VARIANT_WORLDS[name][0]
    row = about(table) | {
        "method": method,
        "median": table["estimate"].median(),
        "coverage": covers(table, EFFECT).mean(),
        "invalid_named": table["found"].mean() / count if count else np.nan,
        "a_valid_one_named": table["accused"].gt(0).mean(),
    }
    if "one_se" in table:
        row |= {f"{m}_coverage": covers(table, EFFECT, f"{m}_").mean() for m in _METHODS}
        row |= {"warns_of_too_many": table["too_many"].mean(), "one_se": table["one_se"].median()}
    return row


def main() -> None:
    """Run or resume each study, and then rewrite its tables."""
    rows = []
    for name, kind in VARIANT_WORLDS.items():
        table = _study(name, with_invalid(*kind), EFFECT, by_instrument_record, REPLICATIONS)
        rows.append(_of_variants(name, "without_outliers", table))
    of_priors = []
    for name, (world, effect) in PRIOR_WORLDS.items():
        table = _study(name, world, effect, prior_record, REPLICATIONS)
        coverage = {
            "truth": effect,
            "median": table["estimate"].median(),
            "coverage": covers(table, effect).mean(),
            "coverage_if_ignored": covers(table, effect, "ignored_").mean(),
        }
        of_priors.append(about(table) | coverage)
    save_table("direct_prior", pd.DataFrame(of_priors))
    for name, count in SHRUNK.items():
        table = _study(name, with_invalid(*VARIANT_WORLDS[name]), EFFECT, shrink_record, count)
        rows.append(_of_variants(name, "shrink", table))
    save_table("direct_variants", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
