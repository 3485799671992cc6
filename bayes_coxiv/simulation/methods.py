"""The estimators that a study knows by name, and what it records of any fit."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError
from bayes_coxiv._estimators import ESTIMATORS, Estimator
from bayes_coxiv.columns.quantiles import Z_95
from bayes_coxiv.coxiv import CoxIV, specification_of
from bayes_coxiv.design.checks.strength import linear_first_stage
from bayes_coxiv.design.design import Design
from bayes_coxiv.inference.mle.ordinary import (
    CoxFit,
    control_function,
    ordinary_cox,
    with_covariates,
)
from bayes_coxiv.results.fit import Fit
from bayes_coxiv.results.public import Fitted, unwrapped

KEYS = ("scenario", "n", "method", "replication")
NUMBERS = ("estimate", "se", "lower", "upper")
FLAGS = {"converged": True, "boundary": False, "warned": False}
"""Each flag of a record, with its value where a method does not give one."""


@dataclass(frozen=True)
class DataSet:
    """One simulated data set. The named methods share its model."""

    data: pd.DataFrame
    formula: str

    @cached_property
    def model(self) -> CoxIV:
        return CoxIV(self.formula, self.data)

    @property
    def design(self) -> Design:
        return specification_of(self.model).design


def _given_u(data_set: DataSet) -> CoxFit:
    """Cox regression adjusted for the true confounder, which only a simulation knows."""
    if "u" not in data_set.data:
        raise InputError('The method "given_u" needs the confounder, in a column named "u".')
    confounder = data_set.data["u"].to_numpy(dtype=float)[None]
    return ordinary_cox(with_covariates(data_set.design, ["u"], confounder))


def _two_stage(data_set: DataSet) -> CoxFit:
    """Cox regression on the treatment that a linear first stage predicts.

    As is usual, its standard error ignores the first stage.
    """
    design = data_set.design
    scaling = design.layout.treatment
    if not design.layout.instruments.names:
        raise InputError("Two-stage regression needs an instrument.")
    stage = linear_first_stage(design)
    predicted = stage.coefficients @ stage.columns(design.people)
    return ordinary_cox(design.with_people(treatment=scaling.centre + scaling.scale * predicted))


def _control_function(data_set: DataSet) -> CoxFit:
    """Cox regression adjusted for the first stage's residual."""
    fit = control_function(data_set.design)
    if fit is None:
        raise InputError("A control function needs an instrument that leaves a residual.")
    return fit


def _fit(estimator: Estimator, data_set: DataSet, rng: np.random.Generator) -> Fitted:
    return estimator.fit(data_set.model, rng, progressbar=False)


METHODS: dict[str, Callable[[DataSet, np.random.Generator], Fitted | CoxFit]] = {
    "ordinary": lambda data_set, rng: ordinary_cox(data_set.design),
    "given_u": lambda data_set, rng: _given_u(data_set),
    "two_stage": lambda data_set, rng: _two_stage(data_set),
    "control_function": lambda data_set, rng: _control_function(data_set),
    **{name: partial(_fit, estimator) for name, estimator in ESTIMATORS.items()},
}


def record_of(result: Any) -> dict[str, Any]:
    """The treatment's log hazard ratio with its 95% interval and flags, as plain values."""
    result = _as_mapping(unwrapped(result))
    if not isinstance(result, Mapping | pd.Series) or "estimate" not in result:
        raise InputError(
            'A method must return a fit, or a dict with an "estimate"; got a '
            f"{type(result).__name__}."
        )
    taken = [name for name in (*KEYS, "truth", "error") if name in result]
    if taken:
        raise InputError(f"A method cannot return {taken[0]!r}: the study fills in that column.")
    record: dict[str, Any] = {str(name): float(value) for name, value in result.items()}
    if not np.isfinite(record["estimate"]):
        raise ArithmeticError(f"The estimate is {record['estimate']}.")
    se = record.setdefault("se", np.nan)
    record.setdefault("lower", record["estimate"] - Z_95 * se)
    record.setdefault("upper", record["estimate"] + Z_95 * se)
    for name, default in FLAGS.items():
        record[name] = bool(record.get(name, default))
    return record


def _as_mapping(result: Any) -> Any:
    """A fit's numbers and flags by name. Anything else is returned as it is."""
    if isinstance(result, Fit):
        treatment = result.summary().iloc[0]
        return {
            **treatment[list(NUMBERS)],
            "converged": result.converged,
            "boundary": result.findings["boundary"],
            "warned": bool(result.warnings),
        }
    if isinstance(result, CoxFit):
        se = np.sqrt(result.covariance[0, 0])
        return {"estimate": result.estimate[0], "se": se, "converged": result.converged}
    return result
