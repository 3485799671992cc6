"""Turn terms into numeric columns, in a way that can be repeated on new data."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError
from bayes_coxiv.columns.limits import MAX_DESIGN_CELLS, MAX_DESIGN_COLUMNS
from bayes_coxiv.columns.values import (
    as_numbers,
    find_levels,
    is_categorical,
    is_padded_code,
    level_codes,
)
from bayes_coxiv.formula.expressions import Evaluator
from bayes_coxiv.formula.parts import Formula, Term, label_of
from bayes_coxiv.formula.syntax import asks_for_categories, is_column

Margin = frozenset[str]
"""The factors of a block of columns in which every category has lost its first level."""


class Columns(NamedTuple):
    """Named columns, stored one to a row of `values`, and the term that each came from."""

    names: list[str]
    values: np.ndarray
    terms: list[Term]


class _Factor(NamedTuple):
    """A factor's codes and levels; or, with no levels, its numeric columns stored one to a row."""

    values: np.ndarray
    levels: list[str] | None


class _FactorColumn(NamedTuple):
    """One column of one factor. A column of the design is a product of these."""

    source: str
    position: int
    """The code of its level, or its place among the factor's numeric columns."""
    name: str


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
    own = _own_names(source, len(names), state)
    return [at for at, name in enumerate(names) if name in own]


def _own_names(source: str, most: int, state: dict[str, Any]) -> set[str]:
    """The names that a factor's columns could have, if they are at most this many."""
    label = label_of(source)
    parts = [f"{mark}{level}" for level in state.get(source) or () for mark in ("", "T.")]
    if not parts and not is_column(source):  # it may be a basis
        parts = [str(i + 1) for i in range(most)]
    return {label, *(f"{label}[{part}]" for part in parts)}


def columns_of_term(term: Term, names: Sequence[str], state: dict[str, Any]) -> list[str]:
    """Those of `names` that are products of one column from each of a term's factors."""

    def is_product(name: str, factors: list[set[str]]) -> bool:
        first, *others = factors
        if not others:
            return name in first
        cuts = [at for at, character in enumerate(name) if character == ":"]
        return any(name[:at] in first and is_product(name[at + 1 :], others) for at in cuts)

    factors = [_own_names(source, len(names), state) for source in term]
    return [name for name in names if is_product(name, factors)]


class Encoder:
    """An encoder turns terms into columns. As R does, it codes categories against the first."""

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
        value = self._evaluate(source)
        name = label_of(source)
        state = self._evaluate.state
        if isinstance(value, pd.DataFrame):
            factor = _Factor(np.array([as_numbers(value[part], name) for part in value]), None)
        else:
            if source not in state:
                labelled = asks_for_categories(source) or is_categorical(value)
                labelled = labelled or (is_column(source) and is_padded_code(value))
                state[source] = find_levels(value, name, people=self._people) if labelled else None
            levels = state[source]
            if levels:
                factor = _Factor(level_codes(value, levels, name), levels)
            else:
                factor = _Factor(as_numbers(value, name)[None], levels)
        self._factors[source] = factor
        return factor

    def columns(
        self, terms: Sequence[Term], *, beside: Iterable[Term], treatment: str | None = None
    ) -> Columns:
        """The columns of `terms`, in an equation that also holds the terms `beside`.

        Each term adds only the margins that the equation lacks, so the columns have full rank.
        `treatment` appears in the names but is left out of the products.
        """
        spanned: set[Margin] = set()
        for term in beside:
            spanned.update(self._margins.get(term, [frozenset(term)]))
        products: list[tuple[_FactorColumn, ...]] = []
        term_of_column = []
        for term in sorted(terms, key=len):
            for block in self._new_blocks(term, spanned, treatment):
                choices = []
                for source in term:
                    if source not in block:
                        continue
                    if source == treatment:
                        choices.append([_FactorColumn(source, 0, label_of(source))])
                    else:
                        choices.append(self._factor_columns(source, contrast=block[source]))
                self._count_columns(math.prod(map(len, choices)), term)
                for product in itertools.product(*choices):
                    products.append(product)
                    term_of_column.append(term)
        values = np.ones((len(products), len(self._evaluate.frame)))
        for row, product in zip(values, products, strict=True):
            for part in product:
                if part.source != treatment:
                    row *= self._values(part)
        names = [":".join(part.name for part in product) for product in products]
        return Columns(names, values, term_of_column)

    def _new_blocks(
        self, term: Term, spanned: set[Margin], treatment: str | None
    ) -> list[dict[str, bool]]:
        """The blocks of columns that a term adds to the margins in `spanned`, which is extended."""
        categorical = [s for s in term if s != treatment and self.factor(s).levels]
        if 2 ** len(categorical) > 2 * MAX_DESIGN_COLUMNS:  # refuse before listing the margins
            self._count_columns(2 ** len(categorical), term)
        margins = [
            frozenset(term).difference(itertools.compress(categorical, left_out))
            for left_out in itertools.product((False, True), repeat=len(categorical))
        ]
        lacking = [margin for margin in margins if margin not in spanned]
        if not spanned.isdisjoint(margins):
            # Beside some of its margins a term brings no intercept that was left out on purpose.
            lacking = [margin for margin in lacking if margin]
        # A term that adds nothing keeps its columns, and is refused as collinear.
        self._margins[term] = lacking or margins[:1]
        spanned.update(lacking)
        return _merged([{s: s in categorical for s in margin} for margin in self._margins[term]])

    def _values(self, column: _FactorColumn) -> np.ndarray:
        factor = self.factor(column.source)
        if factor.levels:
            return factor.values == column.position
        return factor.values[column.position]

    def _factor_columns(self, source: str, *, contrast: bool) -> list[_FactorColumn]:
        """A factor's columns. With `contrast`, a category has none for its first level."""
        factor = self.factor(source)
        name = label_of(source)
        if factor.levels is None:
            count = len(factor.values)
            if count == 1:
                return [_FactorColumn(source, 0, name)]
            return [_FactorColumn(source, i, f"{name}[{i + 1}]") for i in range(count)]
        if len(factor.levels) == 1:
            raise InputError(
                f"{name!r} is constant (always {factor.levels[0]!r}). Remove it from the formula."
            )
        levels = list(enumerate(factor.levels))
        if contrast:
            return [_FactorColumn(source, i, f"{name}[T.{level}]") for i, level in levels[1:]]
        return [_FactorColumn(source, i, f"{name}[{level}]") for i, level in levels]

    def _count_columns(self, count: int, term: Term) -> None:
        """Add a term's columns to the total, and refuse a design that has grown too large."""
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
        beside = list(parsed.first_stage_covariates)
        if parsed.first_stage_intercept:
            beside.append(())
        if parsed.first_stage_strata:
            beside += [(source,) for source in parsed.strata]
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
