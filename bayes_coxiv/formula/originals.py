"""Get a column back from the model's columns, by undoing a factor such as `center(log(age))`.

A fit keeps only the model's columns, so this serves a saved one too.
"""

import ast
import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from bayes_coxiv.formula.expressions import Evaluator, state_key
from bayes_coxiv.formula.syntax import STATEFUL, dotted, function_of, parse

_INVERSES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "I": np.asarray,
    "log": np.exp,
    "log2": np.exp2,
    "log10": lambda values: 10**values,
    "log1p": np.expm1,
    "exp": np.log,
    "sqrt": np.square,
}
_PROBES = 2000


def learns_from_data(source: str) -> bool:
    """Whether a factor centres, scales or expands a column, so that its values tell nothing."""
    return any(function_of(node) in STATEFUL for node in ast.walk(parse(source)[0]))


def original_column(
    source: str, columns: np.ndarray, state: dict[str, Any]
) -> tuple[str, np.ndarray] | None:
    """The name and values of the column behind a factor's `columns`, or None if they lost it."""
    node, names = parse(source)
    with np.errstate(all="ignore"):
        while not (name := dotted(node)):
            step = _undo(source, node, columns, state)
            if step is None:
                return None
            node, argument = step
            columns = argument[None]
    values = columns[0]
    if not np.isfinite(values).all():
        return None
    if np.allclose(values, np.round(values), rtol=0, atol=1e-9 * np.ptp(values)):
        values = np.round(values) + 0.0  # adding 0 turns -0.0 into 0.0
    return names.get(name, name), values


def _undo(
    source: str, node: ast.expr, columns: np.ndarray, state: dict[str, Any]
) -> tuple[ast.expr, np.ndarray] | None:
    """The argument of the outermost step, and its values."""
    if isinstance(node, ast.BinOp):
        return _undo_arithmetic(node, columns[0])
    if not isinstance(node, ast.Call):
        return None
    if function_of(node) in _INVERSES and len(columns) == 1:
        return node.args[0], _INVERSES[function_of(node)](columns[0])
    if function_of(node) in STATEFUL:
        values = _undo_transform(source, node, columns, state)
        return None if values is None else (node.args[0], values)
    return None


def _undo_arithmetic(node: ast.BinOp, values: np.ndarray) -> tuple[ast.expr, np.ndarray] | None:
    """Undo adding, subtracting, multiplying or dividing by a number."""
    match node.left, node.op, node.right:
        case (inner, ast.Add(), ast.Constant(int(c) | float(c))):
            return inner, values - c
        case (inner, ast.Sub(), ast.Constant(int(c) | float(c))):
            return inner, values + c
        case (inner, ast.Div(), ast.Constant(int(c) | float(c))):
            return inner, values * c
        case (inner, ast.Mult(), ast.Constant(int(c) | float(c))):
            return inner, values / c
        case (ast.Constant(int(c) | float(c)), ast.Mult(), inner):
            return inner, values / c
    return None


def _undo_transform(
    source: str, node: ast.Call, columns: np.ndarray, state: dict[str, Any]
) -> np.ndarray | None:
    """The values that a centring, a scaling or a basis was applied to, or None if they are lost.

    A straight line is a linear combination of a basis's columns. Least squares on known values,
    the probes, finds that combination.
    """
    learned = state.get(state_key(source, node)) or {}
    if function_of(node) in ("bs", "cr"):
        options = {part.value for part in ast.walk(node) if isinstance(part, ast.Constant)}
        if options & {"clip", "zero"}:  # such extrapolation loses the values beyond the bounds
            return None
        probes = np.linspace(learned["lower_bound"], learned["upper_bound"], _PROBES)
        probes = np.union1d(probes, learned["knots"])
    else:
        probes = np.array([0.0, 1.0])
        columns = columns[:1]
    evaluate = Evaluator(pd.DataFrame(index=range(len(probes))), copy.deepcopy(state))
    basis = pd.DataFrame(evaluate.transformed(source, node, probes)).to_numpy()[:, : len(columns)]
    centre = basis.mean(axis=0)
    slopes = np.linalg.lstsq(basis - centre, probes - probes.mean())[0]
    missed = (basis - centre) @ slopes + probes.mean() - probes
    if np.abs(missed).max() > 1e-8 * np.ptp(probes):  # as for steps, or a cycle
        return None
    return probes.mean() + slopes @ (columns - centre[:, None])
