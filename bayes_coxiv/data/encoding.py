"""Turn terms into numeric columns, in a way that can be repeated on new data."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError
from bayes_coxiv.data.expressions import Evaluator, asks_for_categories
from bayes_coxiv.data.formula import Term, label_of
from bayes_coxiv.data.limits import MAX_DESIGN_CELLS, MAX_DESIGN_COLUMNS
from bayes_coxiv.data.values import as_numbers, find_levels, is_categorical, level_codes


class Columns(NamedTuple):
    """Named columns, stored one to a row of `values`, and the term that each came from."""

    names: list[str]
    values: np.ndarray
    terms: list[Term]


class _Factor(NamedTuple):
    values: np.ndarray
    levels: list[str] | None


class Encoder:
    """Codes categories against their first level, as R does."""

    def __init__(self, evaluate: Evaluator) -> None:
        self._evaluate = evaluate
        self._factors: dict[str, _Factor] = {}
        self._used = 0

    def factor(self, source: str) -> _Factor:
        """A factor's numbers (one row per column), or its codes and levels."""
        if source in self._factors:
            return self._factors[source]
        value, name, state = self._evaluate(source), label_of(source), self._evaluate.state
        if isinstance(value, pd.DataFrame):
            factor = _Factor(np.array([as_numbers(value[part], name) for part in value]), None)
        else:
            if source not in state:
                repeats = self._evaluate.repeats
                people = None if repeats is None else repeats.sum()
                labelled = asks_for_categories(source) or is_categorical(value)
                state[source] = find_levels(value, name, people=people) if labelled else None
            levels = state[source]
            values = level_codes(value, levels, name) if levels else as_numbers(value, name)[None]
            factor = _Factor(values, levels)
        self._factors[source] = factor
        return factor

    def columns(
        self, terms: Sequence[Term], *, beside: Iterable[Term], treatment: str | None = None
    ) -> Columns:
        """The columns of `terms`, in an equation that also holds the terms `beside`.

        A category loses its first level where the rest of its term is in the equation.
        `treatment` appears in the names but is left out of the products.
        """
        present = {frozenset(term) for term in beside}
        recipes = []
        for term in sorted(terms, key=len):
            choices = [
                [(source, 0, label_of(source))]
                if source == treatment
                else self._choices(source, frozenset(term) - {source} in present)
                for source in term
            ]
            self._spend(math.prod(map(len, choices)), term)
            recipes += [(term, recipe) for recipe in itertools.product(*choices)]
            present.add(frozenset(term))
            if len(term) == 1 and term[0] != treatment and self.factor(term[0]).levels:
                present.add(frozenset())  # a full set of dummies spans the intercept
        values = np.ones((len(recipes), len(self._evaluate.frame)))
        for row, (_, recipe) in zip(values, recipes, strict=True):
            for source, which, _ in recipe:
                if source != treatment:
                    factor = self.factor(source)
                    row *= factor.values == which if factor.levels else factor.values[which]
        names = [":".join(part[2] for part in recipe) for _, recipe in recipes]
        return Columns(names, values, [term for term, _ in recipes])

    def _choices(self, source: str, contrast: bool) -> list[tuple[str, int, str]]:
        factor, name = self.factor(source), label_of(source)
        if factor.levels is None:
            count = len(factor.values)
            return [(source, i, f"{name}[{i + 1}]" if count > 1 else name) for i in range(count)]
        if len(factor.levels) == 1:
            raise InputError(
                f"{name!r} is constant (always {factor.levels[0]!r}). Remove it from the formula."
            )
        return [
            (source, i, f"{name}[{'T.' * contrast}{level}]")
            for i, level in enumerate(factor.levels)
            if i or not contrast
        ]

    def _spend(self, count: int, term: Term) -> None:
        self._used += count
        rows = len(self._evaluate.frame)
        if self._used > MAX_DESIGN_COLUMNS or self._used * rows > MAX_DESIGN_CELLS:
            raise InputError(
                f"With {label_of(':'.join(term))!r} the design has {self._used:,} columns of "
                f"{rows:,} rows. The limits are {MAX_DESIGN_COLUMNS:,} columns and "
                f"{MAX_DESIGN_CELLS:,} cells. Use fewer levels or interactions."
            )

    def strata(self, sources: Sequence[str]) -> tuple[np.ndarray, list[str]]:
        """Each row's stratum, and the strata's labels."""
        frame, state = self._evaluate.frame, self._evaluate.state
        if not sources:
            return np.zeros(len(frame), dtype=np.int64), ["all"]
        name = label_of(", ".join(sources))
        column = self._evaluate(sources[0])
        if isinstance(column, pd.DataFrame):
            raise InputError(f"strata({name}) needs columns of labels.")
        for source in sources[1:]:
            parts = []
            for part in (column, self._evaluate(source)):
                levels = find_levels(part, name)
                parts.append(np.array(levels, dtype=object)[level_codes(part, levels, name)])
            column = pd.Series(parts[0] + ", " + parts[1], frame.index)
        if "strata()" not in state:
            repeats = self._evaluate.repeats
            people = None if repeats is None else repeats.sum()
            state["strata()"] = find_levels(column, name, people=people)
        return level_codes(column, state["strata()"], name), state["strata()"]
