"""Compute one factor of a formula, such as `log(age)` or `status == 2`.

The text is parsed and only the forms listed here are carried out, so a formula (from a command
line, or from a saved fit) can run no other code.
"""

import ast
import operator
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError
from bayes_coxiv.columns.labels import answer, are_answers, label_key, matching, one_level
from bayes_coxiv.columns.limits import MAX_ROWS
from bayes_coxiv.columns.table import describe_rows
from bayes_coxiv.columns.values import (
    are_rising_numbers,
    as_numbers,
    declared_labels,
    find_levels,
    is_categorical,
    is_date,
    level_codes,
    level_label,
    number_in,
    stated_order,
    written,
)
from bayes_coxiv.formula.parts import label_of
from bayes_coxiv.formula.syntax import (
    FUNCTIONS,
    STATEFUL,
    dotted,
    function_of,
    is_constant,
    is_list,
    literal,
    parse,
    unsupported,
)

_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Invert: np.logical_not,
    ast.Not: np.logical_not,
}
_COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_MAX_BASIS = 100


def _is_logical(node: ast.AST) -> bool:
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)


def _in_order(column: pd.Series, levels: list[str], spellings: dict[str, str]) -> pd.Series:
    """The column as ordered categories, for `C(dose, levels=[...])`. A level need have no rows."""
    found = find_levels(column, str(column.name))
    levels = [level if level in found else spellings.get(level, level) for level in levels]
    if not set(found) <= set(levels) or len(set(levels)) < len(levels):
        raise InputError(f"levels= must list each value of {column.name!r} once: {found[:12]}.")
    codes = level_codes(column, levels, str(column.name))
    ordered = pd.Categorical.from_codes(codes, pd.Index(levels), ordered=True)
    return pd.Series(ordered, column.index, name=column.name)


def state_key(source: str, node: ast.expr) -> str:
    """The name under which a fit keeps what one step of a factor learned from the data."""
    return f"{source}@{node.col_offset}"


@dataclass
class Evaluator:
    """An evaluator computes factors on one table, and keeps means and knots for new data."""

    frame: pd.DataFrame
    state: dict[str, Any] = field(default_factory=dict)
    repeats: np.ndarray | None = None
    """Frequency weights, so that means and knots are those of the repeated rows."""

    def __post_init__(self) -> None:
        self._new_data = bool(self.state)

    def __call__(self, source: str) -> Any:
        """Compute a factor, as a Series, or as a DataFrame for a basis such as `bs(age, df=4)`."""
        root, self._names = parse(source)
        self._source = source
        self._label = label_of(source)
        try:
            with np.errstate(all="ignore"):
                value = self._value(root)
            return value if isinstance(value, pd.DataFrame) else pd.Series(value, self.frame.index)
        except InputError:
            raise
        except (TypeError, ValueError, ArithmeticError, LookupError) as error:
            raise InputError(f"Cannot compute {source[:100]!r}: {error}") from None

    def column(self, source: str) -> pd.Series:
        """A factor that must be one column."""
        column = self(source)
        if isinstance(column, pd.DataFrame):
            raise InputError(f"{source!r} gives several columns where one is needed.")
        return column

    def transformed(self, source: str, call: ast.Call, values: np.ndarray) -> Any:
        """What one call within a factor, such as `bs(age, df=4)`, makes of other values."""
        self._source = source
        self._label = label_of(source)
        return self._transform(call, values)

    def _numbers(self, node: ast.expr) -> Any:
        return self._as_operand(self._value(node))

    def _defined(self, node: ast.expr) -> Any:
        return self._as_defined(self._value(node))

    def _as_defined(self, value: Any) -> Any:
        """A value as numbers, none of them NaN: turning them into true or false would hide it."""
        numbers = self._as_operand(value)
        if np.ndim(numbers) == 1 and (undefined := np.isnan(numbers)).any():
            raise InputError(
                f"Part of {self._label[:100]!r} is undefined in "
                f"{describe_rows(self.frame.index, undefined)}. Correct or remove them."
            )
        return numbers

    def _as_operand(self, value: Any) -> Any:
        """A value as numbers. A column that came with value labels gives its codes."""
        if isinstance(value, pd.Series):
            if codes := self._codes(value):  # so that status == 2 works
                first = {label: code for code, label in reversed(codes.items())}
                value = value.map(lambda cell: first.get(cell, cell))
            return as_numbers(value, str(value.name or self._label), finite=False)
        return np.asarray(value, dtype=float)

    def _codes(self, column: pd.Series) -> dict[Any, Any]:
        """The label of each code, for a column that came with value labels."""
        if not isinstance(column.dtype, pd.CategoricalDtype):
            return {}
        return self.frame.attrs.get("codes", {}).get(column.name, {})

    def _series(self, values: np.ndarray) -> Any:
        return pd.Series(values, self.frame.index) if np.ndim(values) else values

    def _value(self, node: ast.expr) -> Any:
        """Compute one node of the syntax tree, or refuse a form that a formula may not have."""
        if isinstance(node, ast.Name) and is_constant(node):
            return literal(node)
        if name := dotted(node):
            return self.frame[self._names.get(name, name)]
        if isinstance(node, ast.Constant) and isinstance(node.value, int | float | str):
            return node.value
        if isinstance(node, ast.UnaryOp):
            read = self._defined if isinstance(node.op, ast.Invert | ast.Not) else self._numbers
            return self._series(_ARITHMETIC[type(node.op)](read(node.operand)))
        if isinstance(node, ast.BinOp) and type(node.op) in _ARITHMETIC:
            return self._arithmetic(node)
        if isinstance(node, ast.Compare):
            return self._compare(node)
        if isinstance(node, ast.Call):
            return self._call(node)
        raise unsupported(node, self._names)

    def _arithmetic(self, node: ast.BinOp) -> Any:
        """Compute an operator with two sides. One date minus another is a duration."""
        if isinstance(node.op, ast.Sub):
            left = self._value(node.left)
            right = self._value(node.right)
            if all(isinstance(side, pd.Series) and is_date(side) for side in (left, right)):
                return pd.to_datetime(left) - pd.to_datetime(right)
            left = self._as_operand(left)
            right = self._as_operand(right)
        else:
            read = self._defined if _is_logical(node) else self._numbers
            left = read(node.left)
            right = read(node.right)
        return self._series(_ARITHMETIC[type(node.op)](left, right))

    def _compare(self, node: ast.Compare) -> Any:
        """Compute a comparison: with a list, with a label, of ordered levels, or of numbers."""
        kind = type(node.ops[0])
        other = node.comparators[0]
        if len(node.ops) > 1 or _is_logical(node.left) or _is_logical(other):
            raise InputError(
                f"In {self._label[:100]!r}, give each comparison its own parentheses, "
                "as in (status == 1) & (age < 60): & and | bind more tightly than == does."
            )
        if kind in (ast.In, ast.NotIn) and is_list(other):
            matches = self._among(node.left, literal(other))
            return ~matches if kind is ast.NotIn else matches
        for column, label in ((node.left, other), (other, node.left)):
            text = isinstance(label, ast.Constant) and isinstance(label.value, str)
            if text and kind in (ast.Eq, ast.NotEq):
                matches = self._among(column, [literal(label)])
                return ~matches if kind is ast.NotEq else matches
        if kind not in _COMPARISONS:
            raise unsupported(node, self._names)
        sides = [self._value(node.left), self._value(other)]
        key = f"{state_key(self._source, node)}:order"
        if kind not in (ast.Eq, ast.NotEq) and not self._new_data:
            order = self._order(*sides) or self._order(*reversed(sides))
            if order:
                self.state[key] = order
        if order := self.state.get(key, []):
            left, right = (self._rank(side, order) for side in sides)
        else:
            left, right = (self._as_defined(side) for side in sides)
        return self._series(_COMPARISONS[kind](left, right))

    def _order(self, column: Any, other: Any) -> list[str]:
        """The levels by which `column < other` is judged; none if it is judged by numbers."""
        if not isinstance(column, pd.Series):
            return []
        order = stated_order(column)
        codes = self._codes(column)
        if isinstance(other, pd.Series):
            return order if order == stated_order(other) and not are_rising_numbers(order) else []
        label = level_label(other)
        if not np.isnan(number_in(label)) or not isinstance(other, str):
            if label in order:
                return [] if are_rising_numbers(order) else order
            if codes or not any(np.isnan(number_in(level)) for level in order):
                return []
            if not is_categorical(column):
                return []
        if not order:  # a file's value labels are in the order of their codes
            order = list(dict.fromkeys(level_label(codes[code]) for code in sorted(codes)))
        if order and one_level(label, order) not in order:
            raise InputError(
                f"In {self._label[:100]!r}, {other!r} is not a level of {column.name!r}. From "
                f"least to most they are {', '.join(map(repr, order[:12]))}."
            )
        if not order and is_categorical(column):
            name = str(column.name)
            raise InputError(
                f"In {self._label[:100]!r}, the order of the labels of {name!r} is not known. List "
                f"them from least to most, as in C({written(name)}, levels="
                f"{find_levels(column, name)[:12]}), or name those that count, with in [...]."
            )
        return order

    def _rank(self, side: Any, order: list[str]) -> Any:
        """The position in `order` of one label, or of each row's."""
        if isinstance(side, pd.Series):
            return level_codes(side, order, str(side.name))
        return order.index(one_level(level_label(side), order))

    def _among(self, node: ast.expr, wanted: Any) -> pd.Series:
        """Which rows hold one of the wanted numbers or labels."""
        if not all(isinstance(label, str) for label in wanted):
            return self._series(np.isin(self._defined(node), np.asarray(wanted, dtype=float)))
        column = self._series_of(node)
        codes, distinct = pd.factorize(column)
        labels = [level_label(cell) for cell in distinct]
        key = f"{state_key(self._source, node)}:labels"
        if key not in self.state:
            declared = declared_labels(column, self._codes(column))
            self.state[key] = self._label_rule(node, wanted, labels, declared)
        # Fits from before there was a rule hold None, and match whatever the letter case.
        rule = self.state[key] or {"same": [], "other": [], "answers": False}
        keys = {label_key(label) for label in (*wanted, *rule["same"])}
        answers = {answer(label) for label in rule["same"]} if rule["answers"] else set()
        found = [
            (label_key(label) in keys and label.strip() not in rule["other"])
            or answer(label) in answers
            for label in labels
        ]
        return self._series(np.array(found)[codes])

    def _label_rule(
        self, node: ast.expr, wanted: list[str], labels: list[str], declared: list[str]
    ) -> dict[str, Any]:
        """Record what matches in the fit's data, so that new data need not hold every label.

        "same" lists the labels that match, "other" those that are spelt much alike but do not, and
        "answers" says whether the column holds only yes and no.

        A label with no rows is taken for a slip, unless the column has `declared` it.
        """
        spellings = self._spellings(node)
        same = []
        for label in wanted:
            found = matching(label, labels, spellings) or matching(label, declared, spellings)
            if not found:
                raise InputError(
                    f"In {self._label[:100]!r}, no row has the label {label!r}. The "
                    f"labels are {', '.join(map(repr, labels[:12]))}."
                )
            same += found
        keys = {label_key(label) for label in (*wanted, *same)}
        other = [
            label.strip() for label in labels if label_key(label) in keys and label not in same
        ]
        return {"same": same, "other": other, "answers": are_answers(labels)}

    def _spellings(self, node: ast.expr) -> dict[str, str]:
        """What the file showed for each label of a column: its own spelling, or its code."""
        while isinstance(node, ast.Call) and function_of(node) in ("C", "I") and node.args:
            node = node.args[0]
        name = self._names.get(dotted(node) or "", dotted(node))
        known = [self.frame.attrs.get(key, {}).get(name, {}) for key in ("codes", "spellings")]
        return {
            level_label(shown): level_label(label)
            for labels in known
            for shown, label in labels.items()
        }

    def _series_of(self, node: ast.expr) -> pd.Series:
        value = self._value(node)
        if not isinstance(value, pd.Series):
            raise unsupported(node, self._names)
        return value

    def _call(self, node: ast.Call) -> Any:
        name = function_of(node)
        arguments = 2 if name in ("minimum", "maximum") else 1
        plain = not node.keywords and len(node.args) == arguments
        if name == "I" and plain:
            return self._value(node.args[0])
        if name in FUNCTIONS and plain:
            return self._series(getattr(np, name)(*map(self._numbers, node.args)))
        if name == "C" and node.args:
            return self._categories(node)
        if name in STATEFUL and node.args:
            return self._transform(node, as_numbers(self._series_of(node.args[0]), self._label))
        raise unsupported(node, self._names)

    def _categories(self, node: ast.Call) -> pd.Series:
        """Compute `C(site)`, with any order in `levels=` or reference in `Treatment("B")`."""
        column = self._series_of(node.args[0])
        options = [*node.args[1:], *(keyword.value for keyword in node.keywords)]
        if self._new_data:  # the levels are the fit's
            return column
        if not options or ast.unparse(options[0]) == "Treatment()":
            return column.astype("category")
        call = options[0]
        named = {keyword.arg: keyword.value for keyword in node.keywords}
        only_levels = named.keys() - {"ordered"} == {"levels"} and len(node.args) == 1
        if only_levels and is_list(named["levels"]):
            levels = [level_label(level) for level in literal(named["levels"])]
            return _in_order(column, levels, self._spellings(node))
        if isinstance(call, ast.Call) and function_of(call) in ("Treatment", "contr.treatment"):
            options[:1] = [*call.args, *(keyword.value for keyword in call.keywords)]
        elif dotted(node.func) != "relevel":
            options = []
        if len(options) != 1:
            raise InputError('Give a column and a reference level, as in C(site, Treatment("B")).')
        levels = find_levels(column, str(column.name))
        reference = one_level(level_label(literal(options[0])), levels, self._spellings(node))
        if reference not in levels:
            raise InputError(f"{column.name!r} has no level {reference!r}; it has {levels[:12]}.")
        levels.sort(key=lambda level: level != reference)
        codes = level_codes(column, levels, str(column.name))
        return pd.Series(pd.Categorical.from_codes(codes, levels), column.index)

    def _transform_options(self, node: ast.Call) -> dict[str, Any]:
        """The checked arguments, after the column, of a call such as `bs(age, df=4)`."""
        name = function_of(node)
        known = STATEFUL[name]
        options = dict(zip(known, map(literal, node.args[1:]), strict=False))
        options |= {str(keyword.arg): literal(keyword.value) for keyword in node.keywords}
        if options.keys() - set(known) or len(options) < len(node.args[1:] + node.keywords):
            raise InputError(
                f"In {self._label[:100]!r}, {name}() takes "
                f"{', '.join(('a column', *(f'{key}=' for key in known)))}, each at most once."
            )
        sizes = [options.get("df"), options.get("degree"), np.size(options.get("knots", ()))]
        if any(size and size > _MAX_BASIS for size in sizes):
            raise InputError(f"{name}() may have at most {_MAX_BASIS} columns. Ask for fewer.")
        if name == "cr":
            options.setdefault("constraints", "center")  # or its columns would sum to a constant
        return options

    def _transform(self, node: ast.Call, values: np.ndarray) -> Any:
        """Centre, scale or expand values with formulaic, keeping what it learns in `state`."""
        from formulaic.transforms import TRANSFORMS

        name = function_of(node)
        options = self._transform_options(node)
        state = self.state.setdefault(state_key(self._source, node), {})
        try:
            if not state and self.repeats is not None and self.repeats.sum() <= MAX_ROWS:
                repeated = np.repeat(values, self.repeats.astype(np.int64))
                TRANSFORMS[name](repeated, **options, _state=state)
            result = TRANSFORMS[name](values, **options, _state=state)
        except ValueError:
            low = state.get("lower_bound", -np.inf)
            high = state.get("upper_bound", np.inf)
            beyond = (values < low) | (values > high)
            if not beyond.any():
                raise
            raise InputError(
                f"{self._label[:100]!r} covers {low:g} to {high:g}, and the column is "
                f"outside that in {describe_rows(self.frame.index, beyond)}. Leave them out, or "
                "fit again: with a wider lower_bound= and upper_bound= in bs(), or with cr(), "
                "which goes on in a straight line."
            ) from None
        result = getattr(result, "__wrapped__", result)
        if isinstance(result, dict):
            dropped = name == "bs" and not options.get("include_intercept")
            result = np.column_stack([result[key] for key in result if not dropped or key != 0])
        if np.ndim(result) == 1:
            return self._series(np.asarray(result))
        return pd.DataFrame(np.asarray(result), self.frame.index)
