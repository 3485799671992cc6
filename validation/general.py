"""Coverage with several causes, spells, other treatments and copulas: `make general`."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bayes_coxiv as civ
from bayes_coxiv.simulation.methods import record_of
from validation import runs
from validation.estimators import SHORT_CHAINS
from validation.general_worlds import EFFECTS, GeneralWorld
from validation.publish import save_table

REPLICATIONS, PEOPLE, MANY_PEOPLE = 300, 600, 200_000
OUTCOMES = {
    "Two causes": GeneralWorld("competing"),
    "Two causes, a dose": GeneralWorld("competing", "continuous"),
    "Illness and death": GeneralWorld("illness"),
    "A covariate that changes": GeneralWorld("spells", more={"id": "who"}),
}
TREATMENTS = {
    **{f"{d.title()} treatment": GeneralWorld(dose=d) for d in ("ordinal", "lognormal", "tobit")},
    **{f"{c.title()} copula": GeneralWorld(copula=c) for c in ("frank", "clayton", "gumbel")},
}
WORLDS, FITS = OUTCOMES | TREATMENTS, ("posterior", "profile", "anchored")


def fit(name: str, data: pd.DataFrame, rng: np.random.Generator) -> dict[str, Any]:
    """Whether each fit's interval for each of the treatment's terms holds the truth."""
    world, quiet = WORLDS[name], {"progressbar": False}
    model = civ.CoxIV(world.formula, data, **world.options)
    sampling = SHORT_CHAINS if name in OUTCOMES else {"draws": 250, "method": "laplace"}
    posterior = model.sample(**sampling, random_seed=rng, **quiet)
    fits = posterior, model.fit_mle(**quiet), model.fit_anchored(**quiet)
    record = record_of(fits[1])
    for kind, fitted in zip(FITS, fits, strict=True):
        rows = fitted.summary().iloc[fitted._inner.parameters.effects]
        truths = np.resize(EFFECTS[: len(fitted._inner.layout.suffixes)], len(rows))
        held = (rows["lower"] <= truths) & (truths <= rows["upper"])
        record |= {f"{kind}_{k}": float(value) for k, value in enumerate(held)}
    return record


def coverage(name: str) -> list[dict[str, Any]]:
    """Run or resume one world. A failed fit counts as not covering."""
    print(name, flush=True)
    table = civ.run_study(
        {name: WORLDS[name].draw},
        PEOPLE,
        methods={"all": partial(fit, name)},
        replications=REPLICATIONS,
        truth=EFFECTS[0],
        path=runs.folder_for("general", name),
        random_seed=runs.SEED,
    ).replications
    counts = {"world": name, "runs": len(table), "failed": table["error"].ne("").sum()}
    return [
        counts | {"fit": kind, "term": k, "coverage": table[f"{kind}_{k}"].fillna(0).mean()}
        for kind in FITS
        for k in range(len(EFFECTS))
        if f"{kind}_{k}" in table
    ]


def independence() -> pd.DataFrame:
    """What it costs to take the causes as independent, in one study so large that bias shows."""
    rows = []
    for shared in (0.0, 0.4, 0.8):
        world = replace(OUTCOMES["Two causes"], shared=shared)
        data = world.draw(MANY_PEOPLE, np.random.default_rng(runs.SEED))
        joint = civ.CoxIV(world.formula, data)
        alone = civ.CoxIV("Surv(time, status not in [0, 2]) ~ x + [w ~ z]", data)
        fits = {
            "joint MLE": joint.fit_mle,
            "joint anchored": joint.fit_anchored,
            "first cause alone": alone.fit_mle,
        }
        for name, run in fits.items():
            fitted, several = run(progressbar=False), name.startswith("joint")
            quantity = "incidence_difference: 1" if several else "survival_difference"
            risk = civ.effects(fitted, [2]).loc[quantity].iloc[0]
            effect = fitted.summary().iloc[0]
            rows.append(
                {"shared": shared, "fit": name, "effect": effect["estimate"], "se": effect["se"]}
                | {"risk": risk["estimate"] * (1 if several else -1), "risk_se": risk["se"]}
                | {"true_risk": world.incidence_difference(2)}
            )
    return pd.DataFrame(rows)


def publish_general() -> None:
    """Rewrite the tables."""
    table = pd.DataFrame([row for name in WORLDS for row in coverage(name)])
    save_table("general", table)
    save_table("independence", independence())


if __name__ == "__main__":
    publish_general()
