"""Run a user's functions inside the model, and check the terms that they give."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from bayes_coxiv._errors import InputError
from bayes_coxiv.columns.table import describe_positions
from bayes_coxiv.inference.pymc.table import TableRows

IN_PYTHON = "FAST_COMPILE"
"""PyTensor's mode for a graph that is run too few times to repay compiling."""


class Extension(NamedTuple):
    """The functions that give a user's own terms, and the rows that they are given."""

    rows: TableRows
    hazard: Callable[[Any], Any] | None
    treatment: Callable[[Any], Any] | None


def add_offsets(extension: Extension) -> dict[str, Any]:
    """The terms that were asked for: "hazard" is (causes, spells), and "treatment" (people,)."""
    rows = extension.rows
    causes = len(rows.design.layout.suffixes)
    count = len(rows.position)
    offsets = {}
    if extension.hazard is not None:
        shapes: list[tuple[int, ...]] = [(count,)]
        if causes > 1:
            shapes.append((count, causes))
        term = _term("hazard_offset", extension.hazard, rows, shapes)
        by_cause = term.T if term.ndim == 2 else pt.stack([term] * causes)
        offsets["hazard"] = _reordered(by_cause, rows.by_spell, count)
    if extension.treatment is not None:
        term = _term("treatment_offset", extension.treatment, rows, [(count,)])
        offsets["treatment"] = _reordered(term, rows.by_person, count)
    return offsets


def _reordered(term: Any, order: np.ndarray, count: int) -> Any:
    if np.array_equal(order, np.arange(count)):
        return term
    return term[..., order]


def _term(name: str, function: Any, rows: TableRows, shapes: list[tuple[int, ...]]) -> Any:
    """What the function gives, once it is known to be finite numbers of one of these shapes."""
    if not callable(function) or isinstance(function, Variable):
        raise InputError(
            f"{name} must be a function of the data, such as "
            'lambda data: pm.Normal("slope") * data["age"].to_numpy().'
        )
    term = _as_tensor(name, function(rows.cut()))
    model = pm.modelcontext(None)
    (by_values,) = model.replace_rvs_by_values([term])
    evaluate = model.compile_fn(
        by_values, inputs=model.value_vars, on_unused_input="ignore", mode=IN_PYTHON
    )
    with np.errstate(all="ignore"):
        values = np.asarray(evaluate(model.initial_point(random_seed=0)))
    if values.shape not in shapes:
        raise InputError(
            f"{name} must give a value for each row of the table that it is given, with the shape "
            f"{' or '.join(map(str, shapes))}, and it gave {values.shape}. Take the columns from "
            "the function's argument, which holds only the rows in use."
        )
    bad = ~np.isfinite(values).reshape(len(values), -1).all(axis=1)
    if bad.any():
        raise InputError(
            f"{name} is missing or infinite in {describe_positions(rows.position, bad)}, at the "
            'model\'s starting values. missing="drop" looks only at the columns of the formula, so '
            "fill in any others, or leave those rows out before you make the model."
        )
    return term


def _as_tensor(name: str, given: Any) -> Any:
    refusal = InputError(
        f"{name} must return numbers or a PyMC expression, and it returned a "
        f"{type(given).__name__}. Turn each column into an array first, with .to_numpy()."
    )
    if given is None:
        raise refusal
    try:
        if isinstance(given, pd.Series | pd.DataFrame):
            given = given.to_numpy(float, na_value=np.nan)
        elif not isinstance(given, Variable):
            given = np.asarray(given, dtype=float)
        return pt.as_tensor_variable(given).astype("float64")
    except (TypeError, ValueError, NotImplementedError):
        raise refusal from None
