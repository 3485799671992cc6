"""Whether the instrument's answer holds in `hard_worlds.py`, and the verdict claims no more."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bayes_coxiv as civ
from bayes_coxiv._errors import collected
from bayes_coxiv.analysis.trial.shared_frailty import survives_shared_frailty
from bayes_coxiv.coxiv import specification_of
from bayes_coxiv.instrument.evidence import evidence_of
from bayes_coxiv.reporting.concerns import Rank, concerns
from bayes_coxiv.reporting.differences import COMPLIERS, Difference, of_everyone, quoted_differences
from bayes_coxiv.reporting.results import Results
from bayes_coxiv.reporting.round_times import QUARTILES, round_times
from bayes_coxiv.results.fit import Fit
from bayes_coxiv.simulation.methods import record_of
from validation import runs
from validation.hard_worlds import (
    NO_EFFECT,
    SOUND,
    UNKNOWABLE,
    WITH_EFFECT,
    complier_risk_difference,
    risk_in_everyone,
)
from validation.measures import about, covers, limits_of
from validation.publish import save_table

REPLICATIONS, SOUND_EFFECT = 300, -0.5
_OF_THE_INSTRUMENT = {
    "": "complier_survival_difference",
    "rmst_": "complier_rmst_difference",
    "g_": "treated_log_hazard_ratio",
}


def null_record(name: str, data: pd.DataFrame, rng: np.random.Generator) -> dict[str, Any]:
    """The anchored test and `instrument_effects` of one study, which need no fit."""
    world = NO_EFFECT[name]
    model = world.model(data)
    spec = specification_of(model)
    evidence = evidence_of(spec.design)
    # The anchored fit passes on these, and its own doubts about the effect's size.
    notes = [*evidence.doubts, *spec.apart_from("weak_instrument")]
    with collected() as raised:
        table = civ.instrument_effects(model, [world.time])
    record = {
        "p_value": evidence.p_value,
        "warned": any(note.severity for note in notes),
        "effects_warned": bool(raised),
    }
    for prefix, quantity in _OF_THE_INSTRUMENT.items():
        record |= limits_of(table.loc[(quantity, world.time)], prefix)
    return record


def sound_record(name: str, data: pd.DataFrame, rng: np.random.Generator) -> dict[str, Any]:
    """The anchored fit of one study, and whether the model or the fit raised any warning."""
    with collected() as raised:
        fit = SOUND[name].model(data).fit_anchored(progressbar=False)
    return record_of(fit) | {"warned": bool(raised or fit.warnings)}


def effect_record(name: str, data: pd.DataFrame, rng: np.random.Generator) -> dict[str, Any]:
    """The anchored fit of each of a study's effects, and how its verdict stands with the truth."""
    world = WITH_EFFECT[name]
    fit = world.model(data).fit_anchored(overall=False, progressbar=False)
    results = Results.of(fit)
    # The checks are slow. They can withhold a difference or warn of it, and never change it, so
    # they are made only where one is wrong.
    results.checks = None
    record = record_of(fit) | {"changes_with_time": results.changes_with_time, "doubted": np.nan}
    if not results.changes_with_time:
        # The verdict then quotes only the middle one of its usual times.
        usual = round_times(results.lead.spec.design.people, QUARTILES)
        results.times = [usual[len(usual) // 2]]
    judged = _judged(name, results)
    if judged["quoted_wrong"] or judged["everyone_wrong"]:
        del results.checks
        judged = _judged(name, results)
        record["doubted"] = any(concern.rank < Rank.MINOR for concern in concerns(results))
    effects = fit.summary().iloc[results.lead.parameters.treatment_terms]
    for k, (_, row) in enumerate(effects.iterrows()):
        record |= limits_of(row, f"effect_{k}_")
    if results.lead.layout.causes:
        record |= _side_effects(results.lead, effects)
    return record | judged


def _judged(name: str, results: Results) -> dict[str, int]:
    """How many differences the verdict gives first and for everyone, and how many are wrong."""
    counts = {}
    kinds = {"quoted": quoted_differences(results), "everyone": of_everyone(results)}
    for kind, differences in kinds.items():
        truths = [_truth(name, results.lead.layout.causes, row) for row in differences]
        pairs = zip(differences, truths, strict=True)
        counts[kind] = len(differences)
        counts[f"{kind}_wrong"] = sum(not row.lower <= truth <= row.upper for row, truth in pairs)
    return counts


def _truth(name: str, causes: tuple[str, ...], difference: Difference) -> float:
    """The true value of a difference, among the people and at the time that it names."""
    cause, time = 0, difference.time
    if difference.cause is not None:
        cause = causes.index(difference.cause)
    if difference.whom == COMPLIERS:
        added_risk = complier_risk_difference(name, cause, time)
    else:
        doses = [WITH_EFFECT[name].dose(dose) for dose in difference.doses or ("0", "1")]
        untreated, treated = (risk_in_everyone(name, cause, time, dose) for dose in doses)
        added_risk = treated - untreated
    return -added_risk if difference.cause is None else added_risk


def _side_effects(fit: Fit, effects: pd.DataFrame) -> dict[str, bool]:
    """Whether an effect appears on a cause after the first, and whether a verdict claims it."""
    excludes_none = (effects["lower"] > 0) | (effects["upper"] < 0)
    apparent = [c for c, found in zip(fit.layout.causes, excludes_none, strict=True) if found]
    apparent = [cause for cause in apparent if cause != fit.layout.causes[0]]
    claimed = False
    if apparent and fit.findings["p_value"] < 0.05:
        survives = survives_shared_frailty(fit)
        claimed = any(survives[cause] for cause in apparent)
    return {"side_effect_appears": bool(apparent), "side_effect_claimed": claimed}


def study(name: str, count: int = REPLICATIONS, **options: Any) -> pd.DataFrame:
    """One world's replications. Without a `path` in the options, nothing is saved."""
    if name in NO_EFFECT:
        world, effect, record = NO_EFFECT[name], 0.0, null_record
    elif name in WITH_EFFECT:
        world, effect, record = WITH_EFFECT[name], WITH_EFFECT[name].effect, effect_record
    else:
        world, effect, record = SOUND[name], SOUND_EFFECT, sound_record
    return runs.of_world(name, world, effect, partial(record, name), count, **options)


def saved_study(name: str, count: int = REPLICATIONS, **options: Any) -> pd.DataFrame:
    """The same, resumed from `study-runs/`."""
    return study(name, count, path=runs.folder_for("hard", name), **options)


def without_effect(table: pd.DataFrame) -> dict[str, Any]:
    """How often the test and `instrument_effects` find an effect, and how often with no warning."""
    row = about(table)
    row["may_warn"] = row["world"] in UNKNOWABLE
    row["warned"] = table["warned"].mean()
    for label, level in (("5", 0.05), ("0.1", 0.001)):
        rejects = table["p_value"] < level
        row[f"rejects_{label}"] = rejects.mean()
        row[f"unwarned_{label}"] = (rejects & ~table["warned"]).mean()
    misses = ~covers(table, 0)
    warned = table["warned"] | table["effects_warned"].eq(1)
    return row | {
        "survival_misses": misses.mean(),
        "survival_unwarned": (misses & ~warned).mean(),
        "rmst_misses": 1 - covers(table, 0, "rmst_").mean(),
        "g_estimate_misses": 1 - covers(table, 0, "g_").mean(),
    }


def when_sound(table: pd.DataFrame) -> dict[str, Any]:
    """How often a study with nothing wrong is warned of."""
    return about(table) | {
        "warned": table["warned"].mean(),
        "coverage": covers(table, table["truth"]).mean(),
    }


def with_effect(table: pd.DataFrame) -> dict[str, Any]:
    """How often the verdict's differences are wrong, which is to say that an interval misses.

    `given` is the share of studies with such a difference, and `misses` the share of those
    differences that are wrong. `wrong` is the share of studies with any that is, and `unwarned`
    the share in which the report then has no warning, or only a minor one.
    """
    row = about(table) | {"changes_with_time": table["changes_with_time"].mean()}
    for kind in ("quoted", "everyone"):
        wrong = table[f"{kind}_wrong"]
        row |= {
            f"{kind}_given": table[kind].gt(0).mean(),
            f"{kind}_misses": wrong.sum() / max(table[kind].sum(), 1),
            f"{kind}_wrong": wrong.gt(0).mean(),
            f"{kind}_unwarned": (wrong.gt(0) & table["doubted"].ne(1)).mean(),
        }
    for column in ("side_effect_appears", "side_effect_claimed"):
        if column in table:
            row[column] = table[column].mean()
    return row


def each_effect(table: pd.DataFrame) -> list[dict[str, Any]]:
    """The anchored interval of each log hazard ratio, where the world has true ones."""
    rows = []
    for k, (term, truth) in enumerate(WITH_EFFECT[table["scenario"].iloc[0]].log_ratios.items()):
        prefix = f"effect_{k}_"
        measures = {
            "term": term,
            "truth": truth,
            "median": table[f"{prefix}estimate"].median(),
            "coverage": covers(table, truth, prefix).mean(),
            "unbounded": np.isinf(table[f"{prefix}upper"] - table[f"{prefix}lower"]).mean(),
        }
        rows.append(about(table) | measures)
    return rows


def main() -> None:
    """Run or resume each study, and then rewrite its tables."""
    null = [without_effect(saved_study(name)) for name in NO_EFFECT]
    save_table("hard_null", pd.DataFrame(null))
    save_table("hard_sound", pd.DataFrame([when_sound(saved_study(name)) for name in SOUND]))
    tables = [saved_study(name) for name in WITH_EFFECT]
    save_table("hard_effect", pd.DataFrame([with_effect(table) for table in tables]))
    intervals = [row for table in tables for row in each_effect(table)]
    save_table("hard_intervals", pd.DataFrame(intervals))


if __name__ == "__main__":
    main()
