"""Checks of the arguments that several analyses share."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError
from bayes_coxiv.columns.options import choice
from bayes_coxiv.columns.values import level_label
from bayes_coxiv.design.design import Layout
from bayes_coxiv.inference.anchored.fit import with_one_effect
from bayes_coxiv.model.parameters import full_name
from bayes_coxiv.model.specification import Specification


def read_numbers(name: str, given: Any, example: str) -> np.ndarray:
    """One or more finite numbers, in order and without repeats. Timedeltas count in days."""
    try:
        values = pd.Series(list(given) if np.iterable(given) else [given])
        if values.dtype == object:
            values = pd.Series(values.tolist())
        if values.dtype.kind == "m":
            values = values / pd.Timedelta(days=1)
        usable = len(values) and values.dtype.kind in "iuf" and np.isfinite(values).all()
    except (TypeError, ValueError):
        usable = False
    if not usable or len(values) > 2000:
        raise InputError(
            f"{name} must be from 1 to 2,000 finite numbers, such as {example}; got "
            f"{str(given)[:80]}."
        )
    return pd.unique(values.to_numpy(float))


def read_times(given: Any) -> np.ndarray:
    """The times at which to take an effect."""
    times = read_numbers("times", given, "[0.5, 1.0]")
    if times.min() < 0:
        raise InputError(f"times cannot be negative; got {times.min():g}.")
    return times


def hazard_names(layout: Layout) -> list[str]:
    """The names of β, as in "age", or with several causes "age: relapse"."""
    return [term + suffix for suffix in layout.suffixes for term in layout.hazard_terms]


def effect_position(layout: Layout, term: Any) -> int:
    """The hazard term to follow: by default the treatment, in its first period and cause."""
    terms = hazard_names(layout)
    if term is None:
        return 0
    if isinstance(term, tuple) and len(term) == 2:
        term = full_name(term)
    return terms.index(choice("term", term, terms))


def cause_number(layout: Layout, cause: Any) -> int:
    """The position of the cause to follow: by default the first."""
    if cause is None:
        return 0
    if not layout.causes:
        raise InputError("cause is for a model with several causes. Leave it out.")
    return layout.causes.index(choice("cause", level_label(cause), layout.causes))


def overall_without_direct_effects(spec: Specification) -> Specification:
    """The model with one effect for each cause, and a valid instrument."""
    if spec.layout.direct_effects:
        spec = replace(spec, design=spec.design.with_layout(direct_effects={}))
    return with_one_effect(spec) if spec.layout.effect_varies else spec
