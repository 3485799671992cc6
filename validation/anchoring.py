"""Whether the anchored fit holds when the model does not, and whether the other fits say so.

The placebos need the public studies, in the folder that BAYES_COXIV_DATA names.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_coxiv.simulation.methods import record_of
from validation import runs
from validation.estimators import SHORT_CHAINS, survival_difference
from validation.measures import about, covers
from validation.placebos import PLACEBOS
from validation.publish import save_table
from validation.worlds import WORLDS

REPLICATIONS, EFFECT = 400, 0.5
SOUND = ("The model holds", "Scenario 1 (the model holds)")
EVERY_FIT = ("Weak instrument",)
"""Where the EM and the posterior are fitted too. They make the same checks as the MLE."""
_EVERYWHERE: dict[str, Any] = WORLDS | PLACEBOS


def fits(name: str, effect: float, data: pd.DataFrame, rng: np.random.Generator) -> dict[str, Any]:
    """The anchored fit of one study, with the default fits that this world is to judge."""
    world = _EVERYWHERE[name]
    model, others = world.model(data), {}
    anchored = model.fit_anchored(progressbar=False)
    record = record_of(anchored) | {"p_value": anchored.p_value}
    if effect:
        record |= survival_difference(anchored, world.time)
    if not effect or name in SOUND:
        others["mle"] = model.fit_mle(progressbar=False)
    if not effect and name in EVERY_FIT:
        others["em"] = model.fit_em(random_seed=rng, progressbar=False)
        others["posterior"] = model.sample(**SHORT_CHAINS, random_seed=rng, progressbar=False)
    for method, fit in others.items():
        record |= {f"{method}_{key}": value for key, value in record_of(fit).items()}
        record[f"{method}_told"] = any("fit_anchored" in text for text in fit.warnings)
    return record


def study(name: str, effect: float, count: int = REPLICATIONS, **options: Any) -> pd.DataFrame:
    """One world's replications. Without a `path` in the options, nothing is saved."""
    fitting = partial(fits, name, effect)
    return runs.of_world(name, _EVERYWHERE[name], effect, fitting, count, **options)


def saved_study(name: str, effect: float, **options: Any) -> pd.DataFrame:
    """The same, resumed from `study-runs/`."""
    return study(name, effect, path=runs.folder_for(f"anchoring-{effect}", name), **options)


def without_effect(table: pd.DataFrame) -> dict[str, Any]:
    """How often each fit finds an effect, and how often without a warning from the instrument."""
    row = about(table) | {
        "anchored_misses": 1 - covers(table, 0).mean(),
        "unbounded": np.isinf(table["upper"] - table["lower"]).mean(),
    }
    for method in ("mle", "em", "posterior"):
        if f"{method}_told" in table:
            wrong = ~covers(table, 0, f"{method}_")
            row[f"{method}_misses"] = wrong.mean()
            row[f"{method}_unwarned"] = (wrong & table[f"{method}_told"].ne(1)).mean()
    return row


def with_effect(table: pd.DataFrame) -> dict[str, Any]:
    """The anchored survival difference; and where the model holds, the price of anchoring."""
    name = table["scenario"].iloc[0]
    truth = WORLDS[name].survival_difference(table["truth"].iloc[0])
    row = {
        "world": name,
        "runs": len(table),
        "failed": table["error"].ne("").sum(),
        "truth": truth,
        "median": table["survival_estimate"].median(),
        "coverage": covers(table, truth, "survival_").mean(),
    }
    if name in SOUND:
        widths = (table["upper"] - table["lower"]) / (table["mle_upper"] - table["mle_lower"])
        row |= {
            "width_ratio": widths.mean(),
            "hazard_ratio_coverage": covers(table, table["truth"]).mean(),
            "mle_power": 1 - covers(table, 0, "mle_").mean(),
            "mle_warned": table["mle_warned"].mean(),
        }
    return row


def main() -> None:
    """Run or resume each study, and then rewrite its tables."""
    null = pd.DataFrame([without_effect(saved_study(name, 0.0)) for name in _EVERYWHERE])
    save_table("anchoring_null", null)
    effect = pd.DataFrame([with_effect(saved_study(name, EFFECT)) for name in WORLDS])
    save_table("anchoring_effect", effect)


if __name__ == "__main__":
    main()
