"""Whether the instrument's answer holds in `hard_worlds.py`, and the verdict claims no more."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bayes_coxiv as civ
from bayes_coxiv._errors import collected
from bayes_coxiv.instrument.evidence import evidence_of
from bayes_coxiv.model import specification_of
from bayes_coxiv.simulation.methods import record_of
from validation import runs
from validation.hard_worlds import NO_EFFECT, SOUND, UNKNOWABLE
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


def study(name: str, count: int = REPLICATIONS, **options: Any) -> pd.DataFrame:
    """One world's replications. Without a `path` in the options, nothing is saved."""
    if name in NO_EFFECT:
        world, effect, record = NO_EFFECT[name], 0.0, null_record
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
