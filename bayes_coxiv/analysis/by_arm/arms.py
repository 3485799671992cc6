"""Group the people by what the instrument gave them, as a trial groups them by arm."""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bayes_coxiv.columns.quantiles import weighted_quantiles
from bayes_coxiv.design.design import Design, Layout, Scaling
from bayes_coxiv.formula.encoding import columns_of_factor
from bayes_coxiv.formula.parts import Term, label_of
from bayes_coxiv.formula.syntax import columns_in, columns_of, hazard_columns, own_instruments
from bayes_coxiv.instrument.adjustment import full_adjustment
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
    """By level where there are few, and otherwise by thirds. With no instrument, one group.

    An instrument's interactions with covariates play no part, or they would group people by those.
    """
    parsed = design.layout.parsed
    terms, hazard = own_instruments(parsed), hazard_columns(parsed)
    excluded = [name for name in columns_of(parsed.instruments) if name not in hazard]
    if len(terms) == len(parsed.instruments) or not excluded:
        return _arms(design, parsed.instruments)
    if not terms:
        return _within_interactions(design, excluded)
    names, encoding = design.layout.instruments.names, design.layout.encoding
    sources = dict.fromkeys(source for term in terms for source in term)
    own = {names[k] for s in sources for k in columns_of_factor(s, names, encoding)}
    kept = [k for k, name in enumerate(names) if name in own or _is_product(name, terms)]
    only = _with_instruments(design, [names[k] for k in kept], design.people.instruments[kept])
    return _arms(only, terms)


def without_coding(text: str) -> str:
    """A label for people to read, with "arm" in place of "C(arm, levels=[…])"."""
    return re.sub(r"\bC\(([^,()]+)(?:,(?:[^()]|\([^()]*\))*)?\)", r"\1", text)


def _is_product(name: str, terms: Sequence[Term]) -> bool:
    """Whether a column's name is that of an interaction among `terms`, as in "z1:z2[T.b]"."""
    patterns = (":".join(rf"{re.escape(label_of(s))}(\[[^:]*\])?" for s in term) for term in terms)
    return any(re.fullmatch(pattern, name) for pattern in patterns)


def _with_instruments(design: Design, names: list[str], values: np.ndarray) -> Design:
    scaling = Scaling.of(names, values, design.people.weight)
    return design.with_layout(instruments=scaling).with_people(instruments=values)


def _within_interactions(design: Design, excluded: list[str]) -> Arms:
    """For an instrument with no term of its own, as in `[w ~ z:site]`."""
    layout, people, name = design.layout, design.people, excluded[0]
    levels = design.groups.get(name, [])
    if levels:
        code = people.groups[list(design.groups).index(name)].astype(np.int64)
        used, code = np.unique(code, return_inverse=True)
        if len(used) <= _MOST_LEVELS:
            return Arms(code, [f"{name} = {levels[k]}" for k in used], f"level of {name}")
    term = next(term for term in layout.parsed.instruments if name in columns_of([term]))
    source = next(source for source in term if name in columns_in(source))
    values = _factor_within(design, term, source)
    if values is None or not set(columns_in(source)) <= set(excluded):
        return _everyone(len(people), "no instrument of its own")
    return _arms(_with_instruments(design, [label_of(source)], values[None]), [(source,)])


def _factor_within(design: Design, term: Term, source: str) -> np.ndarray | None:
    """A numeric instrument, from its products with every level of a category or with a number."""
    layout, people = design.layout, design.people
    partners = [other for other in term if other != source]
    if len(partners) != 1 or layout.encoding.get(source):
        return None
    own = [k for k, column in enumerate(layout.instruments.names) if _is_product(column, [term])]
    total, partner = people.instruments[own].sum(axis=0), label_of(partners[0])
    if levels := layout.encoding.get(partners[0]):
        return total if len(own) == len(levels) else None
    if partner in layout.covariates.names:
        divisor = people.covariates[layout.covariates.names.index(partner)]
        return total / divisor if divisor.all() else None
    return None


def _everyone(count: int, meaning: str) -> Arms:
    return Arms(np.zeros(count, dtype=np.int64), ["Everyone"], meaning)


def _arms(design: Design, terms: Sequence[Term]) -> Arms:
    """By all the design's instrument columns, which come from `terms`."""
    people, names = design.people, design.layout.instruments.names
    if not names:
        return _everyone(len(people), "no instrument")
    # A sum with unrelated weights tells the patterns apart much faster than sorting columns does.
    mixed = np.random.default_rng(0).uniform(1, 2, len(names)) / design.layout.instruments.scale
    key = sum(weight * column for weight, column in zip(mixed, people.instruments, strict=True))
    _, first, pattern = np.unique(key, return_index=True, return_inverse=True)
    if len(first) <= _MOST_LEVELS:
        return _by_level(design.layout, terms, people.instruments[:, first].T, pattern)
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


def _by_level(
    layout: Layout, terms: Sequence[Term], patterns: np.ndarray, pattern: np.ndarray
) -> Arms:
    order = np.lexsort(patterns.T)
    names = layout.instruments.names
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
    score = instrument_index(bare, full_adjustment(bare, pilot_sample(design))).values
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
