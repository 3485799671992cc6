"""Group the people by what the instrument gave them, as a trial groups them by arm."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bayes_coxiv.data.design import Design, Layout
from bayes_coxiv.data.formula import label_of
from bayes_coxiv.data.quantiles import weighted_quantiles
from bayes_coxiv.instrument.adjustment import Adjustment
from bayes_coxiv.instrument.index import instrument_index
from bayes_coxiv.instrument.sampling import pilot_sample

_MOST_LEVELS = 5
_LARGE_PATTERN = 100


class Arms(NamedTuple):
    """The groups, from the instrument's lowest level to its highest. None is empty."""

    code: np.ndarray
    """For each row of `design.people`, the position of its label."""
    labels: list[str]
    """Each is complete by itself, as in "offer = 1"."""
    meaning: str
    """What follows "by" in a title, as in "level of offer"."""


def instrument_arms(design: Design) -> Arms:
    """By level where there are few, and otherwise by thirds. With no instrument, one group."""
    people, names = design.people, design.layout.instruments.names
    if not names:
        return Arms(np.zeros(len(people), dtype=np.int64), ["Everyone"], "no instrument")
    # A sum with unrelated weights tells the patterns apart much faster than sorting columns does.
    mixed = np.random.default_rng(0).uniform(1, 2, len(names)) / design.layout.instruments.scale
    key = sum(weight * column for weight, column in zip(mixed, people.instruments, strict=True))
    _, first, pattern = np.unique(key, return_index=True, return_inverse=True)
    if len(first) <= _MOST_LEVELS:
        return _by_level(design.layout, people.instruments[:, first].T, pattern)
    if len(names) == 1:
        code, cuts = _thirds(people.instruments[0], people.weight)
        marks = _marks(cuts)
        labels = [f"{low} < {names[0]} ≤ {high}" for low, high in pairwise(marks)]
        labels = [f"{names[0]} ≤ {marks[0]}", *labels, f"{names[0]} > {marks[-1]}"]
        return Arms(code, labels, f"{'third' if len(cuts) == 2 else 'part'} of {names[0]}")
    code, cuts = _thirds(_score(design, pattern), people.weight)
    ranks = ["Low", "Middle", "High"] if len(cuts) == 2 else ["Low", "High"]
    meaning = f"{'third' if len(cuts) == 2 else 'part'} of the instruments' index"
    return Arms(code, [f"{rank} index" for rank in ranks], meaning)


def _by_level(layout: Layout, patterns: np.ndarray, pattern: np.ndarray) -> Arms:
    order = np.lexsort(patterns.T)
    names, terms = layout.instruments.names, layout.parsed.instruments
    source = terms[0][0] if len(terms) == len(terms[0]) == 1 else None
    if source and (levels := layout.encoding.get(source)) and isinstance(levels, list):
        name, coded = label_of(source), levels[len(levels) - len(names) :]
        labels = [f"{name} = {coded[row.argmax()] if row.any() else levels[0]}" for row in patterns]
        meaning = f"level of {name}"
    else:
        columns = [
            [f"{name} = {mark}" for mark in _marks(column)]
            for name, column in zip(names, patterns.T, strict=True)
        ]
        labels = [", ".join(parts) for parts in zip(*columns, strict=True)]
        meaning = f"level of {names[0] if len(names) == 1 else 'the instruments'}"
    return Arms(np.argsort(order)[pattern], [labels[k] for k in order], meaning)


def _score(design: Design, pattern: np.ndarray) -> np.ndarray:
    """The index without the covariates, since taking them out would balance them by force."""
    people = design.people
    bare = design.with_people(covariates=people.covariates[:0], stratum=0 * people.stratum)
    score = instrument_index(bare, Adjustment(bare, pilot_sample(design))).values
    # The jackknife would part people with the same instruments by their own treatment.
    size = np.bincount(pattern, people.weight)
    mean = np.bincount(pattern, people.weight * score) / size
    return np.where(size[pattern] >= _LARGE_PATTERN, mean[pattern], score)


def _thirds(values: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's part, and the cuts. Ties can leave only two parts."""
    below_top = values[values < values.max()].max(initial=values.min())
    cuts = np.unique(np.minimum(weighted_quantiles(values, weight, [1 / 3, 2 / 3]), below_top))
    return np.searchsorted(cuts, values), cuts


def _marks(values: np.ndarray) -> list[str]:
    """With as few digits as keep different values apart."""
    for digits in range(3, 18):
        marks = [
            np.format_float_positional(
                v + 0.0, max(digits, len(f"{abs(v):.0f}")), False, False, "-"
            )
            for v in values
        ]
        if len(set(marks)) == len(set(values)):
            break
    return marks
