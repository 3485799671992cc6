"""Doubts about what a column holds, or which column is meant. None changes a number."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from bayes_coxiv.columns.labels import fold, look_alikes
from bayes_coxiv.columns.limits import MAX_FORMULA_LENGTH, MAX_LEVELS
from bayes_coxiv.columns.table import column_names, describe_positions, raw_column
from bayes_coxiv.columns.values import (
    MANY_VALUES,
    are_padded,
    as_flag,
    as_numbers,
    digit_codes,
    is_categorical,
    is_missing_code,
    is_text,
    level_label,
    written,
)
from bayes_coxiv.formula.expressions import Evaluator
from bayes_coxiv.formula.parts import QUOTED, Formula
from bayes_coxiv.formula.syntax import uses_in


def stray_labels(
    parsed: Formula, evaluate: Evaluator, position: np.ndarray
) -> tuple[list[str], set[str]]:
    """Warn of labels that look alike and that the formula keeps apart, and return those labels."""
    warnings = {}
    strays: set[str] = set()
    for source in parsed.sources:
        for name, use in uses_in(source):
            column = evaluate.frame[name]
            if not is_text(column) or not _is_read_as_labels(parsed, evaluate, source, use):
                continue
            codes, distinct = pd.factorize(column)
            if len(distinct) > MAX_LEVELS or not all(isinstance(cell, str) for cell in distinct):
                continue
            code_of = {label: code for code, label in enumerate(distinct)}
            counts = np.bincount(codes, evaluate.repeats)
            pairs = look_alikes(dict(zip(code_of, counts, strict=True)))
            if pairs:
                pairs = _kept_apart(pairs, parsed, evaluate, source, use, column)
            if not pairs:
                continue
            strays |= {label for pair in pairs for label in pair}
            rows = np.isin(codes, [code_of[rare] for rare, _ in pairs])
            listed = ", ".join(
                f"{rare[:40]!r} beside {common[:40]!r}" for rare, common in pairs[:5]
            )
            warnings[name] = (
                f"{name!r} has {listed}, in {describe_positions(position, rows)}. They are "
                "being read as different labels. If they mean the same, spell them alike."
            )
    return list(warnings.values()), strays


def _is_status(parsed: Formula, source: str) -> bool:
    """Whether a factor is the status of `Competing`."""
    return bool(parsed.censored) and source == parsed.event


def _is_read_as_labels(parsed: Formula, evaluate: Evaluator, source: str, use: str) -> bool:
    return (
        use in ("label", "matched", "excluded")
        or source in (*parsed.groupings, parsed.treatment)
        or _is_status(parsed, source)
        or bool(evaluate.state.get(source))
    )


def _kept_apart(
    pairs: list[tuple[str, str]],
    parsed: Formula,
    evaluate: Evaluator,
    source: str,
    use: str,
    column: pd.Series,
) -> list[tuple[str, str]]:
    """Those pairs of a column's labels to which the factor `source` gives different meanings."""
    codes, distinct = pd.factorize(column)

    def by_label(values: pd.Series) -> dict[str, Any]:
        return dict(zip(distinct, values.groupby(codes).first(), strict=True))

    if use in ("matched", "excluded"):
        meaning = by_label(pd.DataFrame(evaluate(source)).iloc[:, 0].astype(str))
        return [(rare, common) for rare, common in pairs if meaning[rare] != meaning[common]]
    if _is_status(parsed, source):  # two spellings of censored are read alike
        censored = by_label(evaluate(f"({source}) in {parsed.censored}"))
        return [pair for pair in pairs if not all(censored[label] for label in pair)]
    if use == "bare" and source == parsed.treatment:
        has_levels = as_flag(column) is None and is_categorical(column)
        return pairs if has_levels else []
    return pairs


def text_codes(parsed: Formula, evaluate: Evaluator) -> list[str]:
    """Warnings of whole numbers that are stored as text and enter as one slope."""
    warnings = []
    for source in dict.fromkeys(source for term in parsed.terms for source in term):
        name, use = uses_in(source)[0]
        if use == "bare" and source != parsed.treatment and not evaluate.state.get(source):
            codes = digit_codes(evaluate.frame[name])
            if 2 < len(codes) <= MANY_VALUES or (len(codes) > 2 and are_padded(codes)):
                warnings.append(
                    f"{name!r} holds {len(codes):,} different whole numbers stored as text, and is "
                    f"being read as a quantity with one slope. If they are codes, write "
                    f"C({source}); if they are amounts, write I({source})."
                )
    return warnings


def missing_codes(
    parsed: Formula, frame: pd.DataFrame, state: dict[str, Any], position: np.ndarray
) -> dict[str, str]:
    """By column, a warning of values such as -9 or 999 that lie far from all the others."""
    names = [
        name
        for source in parsed.sources
        if not state.get(source) and source not in (*parsed.groupings, parsed.event)
        for name, use in uses_in(source)
        if use in ("bare", "number")
    ]
    warnings = {}
    for name in dict.fromkeys(names):
        column = frame[name]
        if column.dtype.kind not in "iuf" and not _is_numeric_text(column):
            continue
        values = as_numbers(column, name, finite=False)
        if codes := _outlying_codes(values):
            where = describe_positions(position, np.isin(values, codes))
            warnings[name] = (
                f"{name!r} has {', '.join(map(level_label, codes))} in {where}, far outside its "
                "other values, and that is being read as a number. If it is a stray code for a "
                "missing value, make those cells missing."
            )
    return warnings


def _is_numeric_text(column: pd.Series) -> bool:
    return (
        pd.api.types.infer_dtype(column) in ("string", "integer", "floating", "decimal")
        and not is_categorical(column)
        and as_flag(column) is None
    )


def _outlying_codes(values: np.ndarray) -> list[float]:
    """The values at either end that look like codes for missing, and lie far from the rest."""
    finite = np.isfinite(values)
    if not finite.all():
        values = values[finite]
    if not len(values):
        return []
    if not any(is_missing_code(level_label(end)) for end in (values.min(), values.max())):
        return []
    distinct, counts = np.unique(values, return_counts=True)
    codes: list[float] = []
    # The high end is tried again, since a low code widens the range that it is judged by.
    for sign in (1, -1, 1):
        kept = ~np.isin(distinct, codes)
        ordered = distinct[kept][::sign]
        sizes = counts[kept][::sign]
        for k in range(min(4, len(ordered) - 2), 0, -1):
            outermost = ordered[-k:]
            if not all(sign * v > 0 and is_missing_code(level_label(v)) for v in outermost):
                continue
            rest = np.sort(ordered[:-k])
            if _is_far(outermost[0], rest, int(sizes[-k:].sum()), len(values)):
                codes += outermost.tolist()
                break
    return sorted(codes)


def _is_far(code: float, rest: np.ndarray, count: int, rows: int) -> bool:
    """Whether a code, in `count` of all the `rows`, is too far from the sorted `rest` to be one."""
    gap = np.abs(rest[[0, -1]] - code).min()
    span = rest[-1] - rest[0]
    step = np.median(np.diff(rest))
    if code == -1 and rest.tolist() in ([0, 1], [0, 1, 2]):  # a flag or a genotype
        return count < rows / 20
    if gap <= 2 * step or (0 < code <= 9 and step > 1):  # a scale, or doses such as 2, 4 and 8
        return False
    # A value or two may be the tail of the column, so they must lie further out than a heap.
    if code < 0 <= rest[0]:
        return bool(count > 2 or gap > span / 3)
    if count >= 5:
        return bool(gap >= 0.15 * span)
    if count > 1:
        return bool(gap >= span)
    return bool(gap >= 2 * span)


def unquoted_names(formula: str, data: Any) -> list[str]:
    """Columns such as `age-group` whose names stand in the formula without their backticks."""
    if not isinstance(formula, str) or len(formula) > MAX_FORMULA_LENGTH:
        return []
    text = fold(QUOTED.sub("`", formula))
    squeezed = text.replace(" ", "")
    found = []
    for name in map(str, column_names(data)):
        parts = re.findall(r"[\w.]+|\S", fold(name))
        if len(parts) > 1 and "".join(parts) in squeezed and re.match(r"[\w%#]", parts[0]):
            # The column ER+ is not meant in ER + age, but it is in ER+ + age.
            end = r"(?![\w.])" if re.match(r"[\w)]", parts[-1]) else r"(?= ?([-+*:,)\]]|$))"
            pattern = r"(?<![\w.])" + " ?".join(map(re.escape, parts)) + end
            if any(re.search(r"[^\w.]", match[0]) for match in re.finditer(pattern, text)):
                found.append(name)
    return found


def backtick_advice(names: Collection[str]) -> list[str]:
    """The advice to put backticks around each of the names that `unquoted_names` found."""
    return [
        f"The data have a column {name!r}, but without backticks the formula reads that as an "
        f"expression. For the column, write {written(name)}."
        for name in names
    ]


def name_warnings(
    formula: str, parsed: Formula, data: Any, evaluate: Evaluator, position: np.ndarray
) -> list[str]:
    """Warnings of names that the formula took apart, unless that gives the same values."""
    sources = {fold(source).replace(" ", ""): source for source in parsed.sources}

    def agrees(name: str) -> bool:
        """Whether the name, read as an expression, gives the values of the column so named."""
        source = sources.get(fold(name).replace(" ", ""))
        column = raw_column(data, name)
        if source is None or column.dtype.kind not in "biuf":
            return False
        value = evaluate(source)
        stored = column.to_numpy(float, na_value=np.nan)[position]
        return value.ndim == 1 and value.dtype.kind in "bf" and np.allclose(value, stored)

    names = [name for name in unquoted_names(formula, data) if not agrees(name)]
    if names:
        return backtick_advice(names)
    return [
        f"The formula takes away {name!r}, which is not among its terms, so that does nothing. "
        "Put backticks around a name with a hyphen, and write a difference as I(a - b)."
        for name in parsed.unmatched_removals
    ]
