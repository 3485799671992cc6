"""Turn terms into numeric columns, in a way that can be repeated on new data."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError
from bayes_coxiv.data.expressions import Evaluator
from bayes_coxiv.data.formula import Formula, Term, label_of
from bayes_coxiv.data.limits import MAX_DESIGN_CELLS, MAX_DESIGN_COLUMNS
from bayes_coxiv.data.syntax import asks_for_categories, is_column
from bayes_coxiv.data.values import (
    as_numbers,
    find_levels,
    is_categorical,
    is_padded_code,
    level_codes,
)

Margin = frozenset[str]
"""The factors of a block of columns in which every category has lost its first level."""


class Columns(NamedTuple):
    """Named columns, stored one to a row of `values`, and the term that each came from."""

    names: list[str]
    values: np.ndarray
    terms: list[Term]


class _Factor(NamedTuple):
    values: np.ndarray
    levels: list[str] | None


def _merged(blocks: list[dict[str, bool]]) -> list[dict[str, bool]]:
    """Join blocks as formulaic does: `x` and `x:g` without g's first level are `x:g` with it.

    A block says of each of its factors whether it loses its first level.
    """
    kept: list[dict[str, bool]] = []
    for block in sorted(blocks, key=len):
        for other in kept:
            extra = [source for source in block if source not in other]
            if len(extra) == 1 and block[extra[0]] and other.items() <= block.items():
                kept = _merged([*(k for k in kept if k is not other), block | {extra[0]: False}])
                break
        else:
            kept.append(block)
    return kept


def columns_of_factor(source: str, names: Sequence[str], state: dict[str, Any]) -> list[int]:
    """Which of `names` are a factor's own columns, whatever symbols its name and levels hold."""
    label = label_of(source)
    parts = [f"{mark}{level}" for level in state.get(source) or () for mark in ("", "T.")]
    if not parts and not is_column(source):  # it may be a basis
        parts = [str(i + 1) for i in range(len(names))]
    own = {label, *(f"{label}[{part}]" for part in parts)}
    return [at for at, name in enumerate(names) if name in own]


class Encoder:
    """Codes categories against their first level, as R does."""

    def __init__(self, evaluate: Evaluator) -> None:
        self._evaluate = evaluate
        self._factors: dict[str, _Factor] = {}
        self._margins: dict[Term, list[Margin]] = {}
        self._used = 0
        self._people = None if evaluate.repeats is None else evaluate.repeats.sum()

    def factor(self, source: str) -> _Factor:
        """A factor's numbers (one row per column), or its codes and levels."""
        if source in self._factors:
            return self._factors[source]
        value, name, state = self._evaluate(source), label_of(source), self._evaluate.state
        if isinstance(value, pd.DataFrame):
            factor = _Factor(np.array([as_numbers(value[part], name) for part in value]), None)
        else:
            if source not in state:
                labelled = asks_for_categories(source) or is_categorical(value)
                labelled = labelled or (is_column(source) and is_padded_code(value))
                state[source] = find_levels(value, name, people=self._people) if labelled else None
            levels = state[source]
            values = level_codes(value, levels, name) if levels else as_numbers(value, name)[None]
            factor = _Factor(values, levels)
        self._factors[source] = factor
        return factor

    def columns(
        self, terms: Sequence[Term], *, beside: Iterable[Term], treatment: str | None = None
    ) -> Columns:
        """The columns of `terms`, in an equation that also holds the terms `beside`.

        Each term adds only the margins that the equation lacks, so the columns have full rank.
        `treatment` appears in the names but is left out of the products.
        """
        spanned = {m for term in beside for m in self._margins.get(term, [frozenset(term)])}
        recipes = []
        for term in sorted(terms, key=len):
            labelled = [s for s in term if s != treatment and self.factor(s).levels]
            if 2 ** len(labelled) > 2 * MAX_DESIGN_COLUMNS:
                self._spend(2 ** len(labelled), term)
            margins = [
                frozenset(term).difference(itertools.compress(labelled, left_out))
                for left_out in itertools.product((False, True), repeat=len(labelled))
            ]
            # Beside some of its margins a term brings no intercept that was left out on purpose.
            whole = spanned.isdisjoint(margins)
            lacking = [m for m in margins if m not in spanned and (m or whole)]
            # A term that adds nothing keeps its columns, and is refused as collinear.
            self._margins[term] = lacking or margins[:1]
            spanned.update(lacking)
            for block in _merged([{s: s in labelled for s in m} for m in self._margins[term]]):
                choices = [
                    [(source, 0, label_of(source))]
                    if source == treatment
                    else self._choices(source, block[source])
                    for source in term
                    if source in block
                ]
                self._spend(math.prod(map(len, choices)), term)
                recipes += [(term, recipe) for recipe in itertools.product(*choices)]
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

    def covariates(self, parsed: Formula) -> Columns:
        """The hazard's columns, apart from the treatment's."""
        return self.columns(parsed.covariates, beside=[(), *((name,) for name in parsed.strata)])

    def modifiers(self, parsed: Formula) -> Columns:
        """The columns that multiply the treatment in its interactions."""
        beside = [(parsed.treatment,)]
        return self.columns(parsed.modifiers, beside=beside, treatment=parsed.treatment)

    def instruments(self, parsed: Formula) -> Columns:
        """The excluded instruments."""
        beside = [*[()] * parsed.first_stage_intercept, *parsed.first_stage_covariates]
        beside += [(source,) for source in parsed.strata if parsed.first_stage_strata]
        return self.columns(parsed.instruments, beside=beside)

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
            state["strata()"] = find_levels(column, name, people=self._people)
        return level_codes(column, state["strata()"], name), state["strata()"]
