"""Compute one factor of a formula, such as `log(age)` or `status == 2`.

The text is parsed and only the forms listed here are carried out, so a formula (from a command
line, or from a saved fit) can run no other code.
"""

import ast
import operator
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError
from bayes_coxiv.data.formula import label_of
from bayes_coxiv.data.limits import MAX_NESTING, MAX_ROWS
from bayes_coxiv.data.table import describe_rows
from bayes_coxiv.data.values import as_numbers, find_levels, is_date, level_label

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
_FUNCTIONS = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "minimum", "maximum")
_STATEFUL = ("center", "scale", "poly", "bs", "cr")
_MAX_BASIS = 100


def _parse(source: str) -> tuple[ast.expr, dict[str, str]]:
    """The syntax tree, and the column that each stand-in for a backticked name means."""
    if re.fullmatch(r"[^\W\d][\w.]*|`[^`]*`", source):
        return ast.Name("column"), {"column": label_of(source)}
    names: dict[str, str] = {}

    def hide(found: re.Match[str]) -> str:
        if not found[0].startswith("`"):
            return found[0]
        names[key := f"_backticked_{found.start()}"] = found[0][1:-1]
        return key

    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(re.sub(r"""`[^`]*`|"[^"]*"|'[^']*'""", hide, source), mode="eval")
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(
            f"Cannot read {source[:100]!r} in the formula. Put backticks around a column name "
            "that holds spaces or symbols, as in `age at entry`."
        ) from None
    level: list[ast.AST] = [tree.body]
    for _ in range(5 * MAX_NESTING):
        level = [child for node in level for child in ast.iter_child_nodes(node)]
    if level:
        raise InputError(f"{source[:60]!r} is nested too deeply. Compute it as a column.")
    return tree.body, names


def _dotted(node: ast.AST) -> str | None:
    if isinstance(node, ast.Attribute):
        owner = _dotted(node.value)
        return owner and f"{owner}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None


def _unsupported(node: ast.AST) -> InputError:
    return InputError(
        f"{ast.unparse(node)[:100]!r} is not allowed in a formula. Use columns, numbers, "
        f"arithmetic, comparisons and {', '.join(('C', 'I', *_FUNCTIONS, *_STATEFUL))}; compute "
        "anything else as a column first."
    )


def _is_logical(node: ast.AST) -> bool:
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)


def _code_of(cell: Any, codes: dict[Any, str]) -> Any:
    return next((code for code, label in codes.items() if label == cell), cell)


def asks_for_categories(source: str) -> bool:
    """Whether a factor is `C(...)`, whose values are labels even if they read 0/1 or yes/no."""
    root = _parse(source)[0]
    return isinstance(root, ast.Call) and _dotted(root.func) == "C"


def columns_in(source: str) -> list[str]:
    """The columns that a factor reads."""
    root, names = _parse(source)
    found, waiting = [], list[ast.AST]([root])
    while waiting:
        node = waiting.pop()
        if name := _dotted(node):
            found.append(names.get(name, name))
        elif isinstance(node, ast.Call):
            function = (_dotted(node.func) or "").removeprefix("np.")
            if function not in ("C", "I", *_FUNCTIONS, *_STATEFUL):
                raise _unsupported(node)
            waiting.extend(node.args[:1] if function == "C" else node.args)
        else:
            waiting.extend(ast.iter_child_nodes(node))
    if not found:
        raise InputError(
            f"{source[:100]!r} in the formula names no column. Write a column's name bare, or in "
            "backticks."
        )
    return found[::-1]


@dataclass
class Evaluator:
    """Computes factors on one table. `state` keeps means and knots for use on new data."""

    frame: pd.DataFrame
    state: dict[str, Any] = field(default_factory=dict)
    repeats: np.ndarray | None = None
    """Frequency weights, so that means and knots are those of the repeated rows."""

    def __call__(self, source: str) -> Any:
        """A Series, or a DataFrame for a basis such as `bs(age, df=4)`."""
        root, self._names = _parse(source)
        self._source = source
        try:
            with np.errstate(all="ignore"):
                value = self._value(root)
            return value if isinstance(value, pd.DataFrame) else pd.Series(value, self.frame.index)
        except InputError:
            raise
        except (TypeError, ValueError, ArithmeticError, LookupError) as error:
            raise InputError(f"Cannot compute {source[:100]!r}: {error}") from None

    def _numbers(self, node: ast.expr) -> Any:
        return self._as_operand(self._value(node))

    def _defined(self, node: ast.expr) -> Any:
        """Numbers about to become true or false, which would hide an undefined one."""
        numbers = self._numbers(node)
        if np.ndim(numbers) == 1 and (undefined := np.isnan(numbers)).any():
            raise InputError(
                f"Part of {label_of(self._source)[:100]!r} is undefined in "
                f"{describe_rows(self.frame.index, undefined)}. Correct or remove them."
            )
        return numbers

    def _as_operand(self, value: Any) -> Any:
        if isinstance(value, pd.Series):
            codes = self.frame.attrs.get("codes", {}).get(value.name)
            if codes and isinstance(value.dtype, pd.CategoricalDtype):  # so that status == 2 works
                value = value.map(lambda cell: _code_of(cell, codes))
            return as_numbers(value, str(value.name or label_of(self._source)), finite=False)
        return np.asarray(value, dtype=float)

    def _series(self, values: np.ndarray) -> Any:
        return pd.Series(values, self.frame.index) if np.ndim(values) else values

    def _value(self, node: ast.expr) -> Any:
        if name := _dotted(node):
            return self.frame[self._names.get(name, name)]
        if isinstance(node, ast.Constant) and isinstance(node.value, int | float | str):
            return node.value
        if isinstance(node, ast.UnaryOp):
            read = self._defined if isinstance(node.op, ast.Invert | ast.Not) else self._numbers
            return self._series(_ARITHMETIC[type(node.op)](read(node.operand)))
        if isinstance(node, ast.BinOp) and type(node.op) in _ARITHMETIC:
            if isinstance(node.op, ast.Sub):
                sides = self._value(node.left), self._value(node.right)
                if all(isinstance(side, pd.Series) and is_date(side) for side in sides):
                    return pd.to_datetime(sides[0]) - pd.to_datetime(sides[1])
                left, right = (self._as_operand(side) for side in sides)
            else:
                read = self._defined if _is_logical(node) else self._numbers
                left, right = read(node.left), read(node.right)
            return self._series(_ARITHMETIC[type(node.op)](left, right))
        if isinstance(node, ast.Compare):
            return self._compare(node)
        if isinstance(node, ast.Call):
            return self._call(node)
        raise _unsupported(node)

    def _compare(self, node: ast.Compare) -> Any:
        kind, other = type(node.ops[0]), node.comparators[0]
        if len(node.ops) > 1 or _is_logical(node.left) or _is_logical(other):
            raise InputError(
                f"In {label_of(self._source)[:100]!r}, give each comparison its own parentheses, "
                "as in (status == 1) & (age < 60): & and | bind more tightly than == does."
            )
        if kind in (ast.In, ast.NotIn) and isinstance(other, ast.List | ast.Tuple):
            return self._among(node.left, ast.literal_eval(other)) ^ (kind is ast.NotIn)
        text = isinstance(other, ast.Constant) and isinstance(other.value, str)
        if text and kind in (ast.Eq, ast.NotEq):
            return self._among(node.left, [ast.literal_eval(other)]) ^ (kind is ast.NotEq)
        if kind not in _COMPARISONS:
            raise _unsupported(node)
        return self._series(_COMPARISONS[kind](self._defined(node.left), self._defined(other)))

    def _among(self, node: ast.expr, wanted: Any) -> pd.Series:
        """Labels match whatever their letter case and surrounding space."""
        if not all(isinstance(label, str) for label in wanted):
            return self._series(np.isin(self._defined(node), np.asarray(wanted, dtype=float)))
        codes, distinct = pd.factorize(self._series_of(node))
        labels = {label.strip().casefold() for label in wanted}
        present = [level_label(cell).strip().casefold() for cell in distinct]
        # A misspelt label would match nobody. New data, though, need not hold every label.
        key = f"{self._source}@{node.col_offset}:labels"
        absent = [label for label in wanted if label.strip().casefold() not in present]
        if absent and key not in self.state:
            raise InputError(
                f"In {label_of(self._source)[:100]!r}, no row has the label {absent[0]!r}. The "
                f"labels are {', '.join(repr(level_label(cell)) for cell in distinct[:12])}."
            )
        self.state[key] = None
        return self._series(np.array([label in labels for label in present])[codes])

    def _series_of(self, node: ast.expr) -> pd.Series:
        value = self._value(node)
        if not isinstance(value, pd.Series):
            raise _unsupported(node)
        return value

    def _call(self, node: ast.Call) -> Any:
        name = (_dotted(node.func) or "").removeprefix("np.")
        plain = not node.keywords and len(node.args) == (2 if name.endswith("imum") else 1)
        if name == "I" and plain:
            return self._value(node.args[0])
        if name in _FUNCTIONS and plain:
            return self._series(getattr(np, name)(*map(self._numbers, node.args)))
        if name == "C" and node.args:
            return self._categories(node)
        if name in _STATEFUL and node.args:
            return self._transform(name, node)
        raise _unsupported(node)

    def _categories(self, node: ast.Call) -> pd.Series:
        """`C(site)`, or `C(site, Treatment("B"))` to choose the reference level."""
        column = self._series_of(node.args[0])
        options = [*node.args[1:], *(keyword.value for keyword in node.keywords)]
        if not options:
            return column.astype("category")
        call = options[0]
        if not (
            len(options) == 1
            and isinstance(call, ast.Call)
            and _dotted(call.func) in ("Treatment", "contr.treatment")
            and len(given := [*call.args, *(keyword.value for keyword in call.keywords)]) == 1
        ):
            raise InputError('C() takes a column and a reference level: C(site, Treatment("B")).')
        reference = level_label(ast.literal_eval(given[0]))
        levels = [level for level in find_levels(column, str(column.name)) if level != reference]
        labelled = pd.Categorical(column.map(level_label), categories=[reference, *levels])
        if self._source not in self.state and not (labelled == reference).any():
            raise InputError(f"{column.name!r} has no level {reference!r}; it has {levels[:12]}.")
        return pd.Series(labelled, column.index)

    def _transform(self, name: str, node: ast.Call) -> Any:
        from formulaic.transforms import TRANSFORMS

        values = as_numbers(self._series_of(node.args[0]), label_of(self._source))
        arguments = [ast.literal_eval(argument) for argument in node.args[1:]]
        options = {str(keyword.arg): ast.literal_eval(keyword.value) for keyword in node.keywords}
        sizes = [*arguments[:1], options.get("df"), options.get("degree"), *arguments[2:3]]
        knots = [len(a) for a in (*arguments, *options.values()) if isinstance(a, list | tuple)]
        if any(size and size > _MAX_BASIS for size in (*sizes, *knots)):
            raise InputError(f"{name}() may have at most {_MAX_BASIS} columns. Ask for fewer.")
        if name == "cr":
            options.setdefault("constraints", "center")  # or its columns would sum to a constant
        state = self.state.setdefault(f"{self._source}@{node.col_offset}", {})
        if not state and self.repeats is not None and self.repeats.sum() <= MAX_ROWS:
            repeated = np.repeat(values, self.repeats.astype(np.int64))
            TRANSFORMS[name](repeated, *arguments, **options, _state=state)
        result = TRANSFORMS[name](values, *arguments, **options, _state=state)
        result = getattr(result, "__wrapped__", result)
        if isinstance(result, dict):
            dropped = name == "bs" and not options.get("include_intercept")
            result = np.column_stack([result[key] for key in result if not dropped or key != 0])
        if np.ndim(result) == 1:
            return self._series(np.asarray(result))
        return pd.DataFrame(np.asarray(result), self.frame.index)
