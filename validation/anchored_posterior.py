"""Whether the anchored posterior holds when the model does not, and the trial hazard ratio too.

The placebos need the public studies, in the folder that BAYES_COXIV_DATA names.
"""

from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

import bayes_coxiv as civ
from bayes_coxiv.simulation.methods import record_of
from validation import runs
from validation.measures import about, covers, limits_of
from validation.placebos import PLACEBOS
from validation.publish import save_table
from validation.worlds import WORLDS, with_sigma

REPLICATIONS = 200
CLOSE_CALLS = {"True sigma 2": 400}
"""More replications, where coverage is near its bound."""
_SMALLER = {
    "Curved age": 3000,
    "The treated drop out": 3000,
    "Scenario 1 (the model holds)": 3000,
    "Gene, skewed exposure": 10_000,
}
"""Fewer people than these worlds usually have. It saves time, and gives the priors more say."""
_WORLDS = {name: replace(world, n=_SMALLER.get(name, world.n)) for name, world in WORLDS.items()}
NO_EFFECT: dict[str, Any] = _WORLDS | PLACEBOS
WITH_EFFECT = {f"True sigma {sigma:g}": (with_sigma(sigma), -0.7) for sigma in (0.3, 1.0, 2.0)}
WITH_EFFECT["Curved age"] = (_WORLDS["Curved age"], 0.5)
SOUND = "True sigma 1"
"""Where the model holds and the instrument is strong, so that the ordinary posterior is right."""
_TRIAL_SIZE = 400_000


def _sample(model: Any, rng: np.random.Generator, **options: Any) -> Any:
    """A tenth of the usual draws. The limits are noisier, which can only cost coverage."""
    return model.sample(400, chains=1, tune=80, random_seed=rng, progressbar=False, **options)


def null_fits(name: str, data: pd.DataFrame, rng: np.random.Generator) -> dict[str, Any]:
    """The anchored posterior, and whether the instrument raised a doubt of it."""
    posterior = _sample(NO_EFFECT[name].model(data), rng, anchored=True)
    found = posterior._inner.findings
    return record_of(posterior) | {
        "told": found["standing"] != "agrees",
        "p_value": found["p_value"],
        "prior_share": found["prior_share"],
        "tilt_error": found["tilt_error"],
    }


def effect_fits(name: str, data: pd.DataFrame, rng: np.random.Generator) -> dict[str, Any]:
    """The trial hazard ratios of both anchored fits; and where it is right, the ordinary's."""
    model = WITH_EFFECT[name][0].model(data)
    fits = {
        "posterior": _sample(model, rng, anchored=True),
        "fit": model.fit_anchored(progressbar=False),
    }
    record = record_of(fits["posterior"])
    if name == SOUND:
        fits["ordinary"] = _sample(model, rng)
        record |= limits_of(fits["ordinary"].summary().iloc[0], "ordinary_given_u_")
    for method, fit in fits.items():
        record |= limits_of(civ.trial_hazard_ratio(fit).iloc[0], f"{method}_")
    return record


@cache
def trial_truth(name: str) -> float:
    """What lifelines' Cox model gives in a very large trial of a world's people."""
    from lifelines import CoxPHFitter

    world, effect = WITH_EFFECT[name]
    trial = world.as_trial().draw(effect, _TRIAL_SIZE, np.random.default_rng(1))
    cox = CoxPHFitter().fit(trial[["time", "event", "w", "x"]], "time", "event")
    return float(cox.params_["w"])


def null_study(name: str, count: int = REPLICATIONS, **options: Any) -> pd.DataFrame:
    """One world's replications with no effect."""
    return runs.of_world(name, NO_EFFECT[name], 0.0, partial(null_fits, name), count, **options)


def effect_study(name: str, count: int = REPLICATIONS, **options: Any) -> pd.DataFrame:
    """One world's replications with an effect."""
    return runs.of_world(name, *WITH_EFFECT[name], partial(effect_fits, name), count, **options)


def without_effect(table: pd.DataFrame) -> dict[str, Any]:
    """How often the posterior finds an effect, and how often with no warning of the instrument."""
    wrong = ~covers(table, 0)
    return about(table) | {
        "misses": wrong.mean(),
        "unwarned": (wrong & table["told"].ne(1)).mean(),
        "test_rejects": (table["p_value"] < 0.05).mean(),
        "prior_share": table["prior_share"].median(),
        "tilt_error": table["tilt_error"].quantile(0.95),
    }


def with_effect(table: pd.DataFrame) -> dict[str, Any]:
    """How often each trial hazard ratio covers a large trial's; and the price of anchoring."""
    truth = trial_truth(table["scenario"].iloc[0])
    row = about(table) | {"trial": truth}
    for method in ("posterior", "fit"):
        row[f"{method}_median"] = table[f"{method}_estimate"].median()
        row[f"{method}_coverage"] = covers(table, truth, f"{method}_").mean()
    if "ordinary_lower" in table:

        def width(prefix: str) -> pd.Series:
            return table[f"{prefix}upper"] - table[f"{prefix}lower"]

        row["width_ratio"] = (width("posterior_") / width("ordinary_")).mean()
        row["width_ratio_given_u"] = (width("") / width("ordinary_given_u_")).mean()
    return row


def main() -> None:
    """Run or resume each study, and then rewrite its table."""
    rows = []
    for name in WITH_EFFECT:
        count, path = CLOSE_CALLS.get(name, REPLICATIONS), runs.folder_for("posterior-effect", name)
        rows.append(with_effect(effect_study(name, count, path=path)))
    save_table("anchored_posterior_effect", pd.DataFrame(rows))
    rows = [
        without_effect(null_study(name, path=runs.folder_for("posterior-null", name)))
        for name in NO_EFFECT
    ]
    save_table("anchored_posterior_null", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
