"""Join variants into one instrument by published weights, and hold those against the data."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError
from bayes_coxiv._notes import Note, doubt, remark
from bayes_coxiv.columns.labels import fold
from bayes_coxiv.columns.options import is_number
from bayes_coxiv.design.added import without_added_terms
from bayes_coxiv.design.checks.strength import linear_first_stage
from bayes_coxiv.design.design import Design, Layout, Scaling
from bayes_coxiv.formula.syntax import columns_of

_CLEAR_Z = 2.0
_ODDS_OF_A_FLIP = 20
"""A sign is contradicted if the data favour its reverse by this, times the number of variants."""
_MOST_NAMED = 10


class Score(NamedTuple):
    """The weighted sum of the formula's instruments."""

    weights: tuple[float, ...]
    values: np.ndarray
    scaling: Scaling
    doubts: list[Note]


def score_of(design: Design, given: Any) -> Score:
    """The score that a user's `instrument_weights` give."""
    layout, people = design.layout, design.people
    weights = _read_weights(given, layout)
    values = weights[None] @ people.instruments
    if not np.ptp(values) > 0:
        raise InputError("With these instrument_weights everyone has the same score.")
    scaling = Scaling.of(["score"], values, people.weight)
    return Score(tuple(weights.tolist()), values, scaling, _sign_doubts(design, weights))


def with_score(design: Design, score: Score) -> Design:
    """The design whose one instrument is this score."""
    layout, people = design.layout, design.people
    used = {fold(name) for name in columns_of([tuple(layout.as_written.sources)])}
    name = "instrument_score" if "score" in used else "score"
    count = len(score.weights)
    said = f"The instrument is {name}, the weighted sum of {count:,} of the data's columns."
    layout = replace(
        layout,
        instruments=replace(score.scaling, names=(name,)),
        variants=layout.instruments,
        instrument_weights=score.weights,
        notes=(*score.doubts, *layout.notes, *remark("score", said)),
    )
    people = replace(people, instruments=score.values, variants=people.instruments)
    return replace(design, layout=layout, rows=people)


def with_variants(design: Design) -> Design:
    """The design with a score's variants as its instruments. Any other stays as it is."""
    variants = design.layout.variants
    if not variants.names:
        return design
    design = design.with_people(instruments=design.people.variants, variants=None)
    return design.with_layout(
        instruments=variants, variants=Scaling.empty(), instrument_weights=(), direct_effects={}
    )


def _read_weights(given: Any, layout: Layout) -> np.ndarray:
    """The weights, in the order of the formula's instruments."""
    if not isinstance(given, Mapping | pd.Series):
        raise InputError('instrument_weights must be a dict, such as {"g1": 0.11, "g2": -0.04}.')
    weights = dict(given.items())
    if len(weights) < len(given):
        raise InputError("instrument_weights names some instrument twice. Give each one weight.")
    names = layout.instruments.names
    if unknown := [name for name in weights if name not in names]:
        raise InputError(
            f"instrument_weights has {_named(unknown)}, which the formula's instruments do not "
            f"include. They are: {_named(names) or 'none'}. Name the same in both."
        )
    if lacking := [name for name in names if name not in weights]:
        raise InputError(
            f"instrument_weights has no weight for {_named(lacking)}. Give each of the formula's "
            "instruments one, which may be 0."
        )
    if bad := [name for name, w in weights.items() if not (is_number(w) and math.isfinite(w))]:
        raise InputError(f"The weight of {_named(bad)} must be a finite number.")
    return np.array([weights[name] for name in names], dtype=float)


def _sign_doubts(design: Design, weights: np.ndarray) -> list[Note]:
    """A warning if some variants move the treatment the opposite way to their weights.

    Let z be a variant's estimated effect on the treatment in standard errors, and e what its weight
    leads one to expect. The likelihood ratio of −e to e is exp(−2 e z). The weights' unit is found
    from the sizes of the effects alone, so that flipped ones do not shrink it.
    """
    stage = linear_first_stage(without_added_terms(design))
    scale = design.layout.instruments.scale
    errors = np.sqrt(np.diag(stage.covariance)[stage.instruments])
    z_scores = stage.coefficients[stage.instruments] / errors
    expected = weights * scale / errors
    expected *= np.abs(expected) @ np.abs(z_scores) / (expected @ expected)
    opposed = z_scores * np.sign(weights) < -_CLEAR_Z
    opposed &= -2 * expected * z_scores > math.log(_ODDS_OF_A_FLIP * len(weights))
    if not opposed.any():
        return []
    names = [
        name for name, own in zip(design.layout.instruments.names, opposed, strict=True) if own
    ]
    return doubt(
        "flipped_weight",
        f"The data contradict the sign of the weight of {_named(names)}, as they do where a column "
        "counts the other allele. That weakens the score. Check the effect alleles, and reverse "
        "the signs that are for the other one.",
    )


def _named(names: Any) -> str:
    shown = ", ".join(map(repr, list(names)[:_MOST_NAMED]))
    if len(names) > _MOST_NAMED:
        shown += f" and {len(names) - _MOST_NAMED:,} more"
    return shown
