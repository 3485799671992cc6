"""One outcome's test and effect. This is what a worker runs."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError, collected
from bayes_coxiv._notes import Note, Severity
from bayes_coxiv._progress import progress
from bayes_coxiv._threads import limit_cores
from bayes_coxiv.analysis.trial.hazard_ratio import trial_hazard_ratio
from bayes_coxiv.columns.quantiles import Z_95
from bayes_coxiv.columns.values import as_flag, as_numbers
from bayes_coxiv.coxiv import CoxIV
from bayes_coxiv.design.build import build_design
from bayes_coxiv.design.design import Design
from bayes_coxiv.design.memo import Memo
from bayes_coxiv.formula.expressions import Evaluator
from bayes_coxiv.formula.parts import label_of, parse_formula
from bayes_coxiv.instrument.evidence import Evidence, quick_evidence
from bayes_coxiv.instrument.first_stage import FirstStage
from bayes_coxiv.instrument.moments import Moments
from bayes_coxiv.results.public import require_fit
from bayes_coxiv.scanning.sources import OutcomeColumns

QUICK, FULL = "quick", "full"
_SMALL, _HUGE = 1e-4, 12.0
"""Log hazard ratios: one at which to take a slope, and one that is as good as infinite."""


@dataclass(eq=False)
class SharedData:
    """What every outcome's fit needs, and so what each worker is sent once."""

    frame: pd.DataFrame
    options: dict[str, Any]
    """Those of `CoxIV`."""
    _memo: Memo = field(default_factory=Memo)
    _stage: FirstStage | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return SharedData, (self.frame, self.options)  # a worker's own results do not travel

    def design(self, formula: str, data: pd.DataFrame) -> Design:
        """An outcome's design. Those that keep every row of the table share most of the work."""
        options = {name: value for name, value in self.options.items() if name != "sigma"}
        memo = self._memo if len(data) == len(self.frame) else None
        return build_design(formula, data, memo=memo, **options)

    def first_stage(self, design: Design) -> FirstStage:
        """The first stage of an outcome's design. A worker keeps the one that has most people.

        An outcome with prevalent cases or blanks has other people, and so needs one of its own.
        """
        kept = self._stage
        if kept is not None and kept.serves(design):
            return kept
        stage = FirstStage(design)
        if kept is None or len(design.people) > len(kept.adjustment.weight):
            self._stage = stage
        return stage


class OutcomeTask(NamedTuple):
    """An outcome, a digest of its columns, and the method by which to fit it."""

    outcome: OutcomeColumns
    digest: str
    method: str


def analyse(shared: SharedData, task: OutcomeTask) -> dict[str, Any]:
    """The record of one outcome, or of the error with which it failed."""
    record: dict[str, Any] = {"outcome": task.outcome.name, "digest": task.digest}
    record["method"] = task.method
    if task.outcome.columns is None:
        return record | {"error": task.outcome.error}
    try:
        with limit_cores(1), collected(), progress("One outcome", shown=False):
            data = shared.frame.assign(**dict(task.outcome.columns.items()))
            prevalent = _had_it_before_entry(task.outcome.formula, data)
            record["prevalent"] = int(prevalent.sum())
            if prevalent.any():
                data = data[~prevalent]
            design = shared.design(task.outcome.formula, data)
            counts = design.layout.counts
            record |= {name: counts[name] for name in ("people", "events", "dropped")}
            if task.method == FULL:
                return record | _in_full(CoxIV(task.outcome.formula, data, **shared.options))
            return record | _quickly(design, shared.first_stage(design))
    except (ImportError, MemoryError, OSError):
        raise  # the machine's fault: saved as the outcome's, it would never be retried
    except InputError as error:
        return record | {"error": str(error)}
    except Exception as error:
        return record | {"error": f"{type(error).__name__}: {error}"}


def _had_it_before_entry(formula: str, data: pd.DataFrame) -> np.ndarray:
    """Who has an event at or before their entry, or with no entry time at or before 0."""
    parsed = parse_formula(formula)

    def times(source: str) -> np.ndarray:
        return as_numbers(Evaluator(data).column(source), label_of(source), finite=False)

    early = times(parsed.time) <= (times(parsed.entry) if parsed.entry else 0)
    if not early.any():
        return early
    had_event = as_flag(Evaluator(data[early]).column(parsed.event or ""))
    early[early] = False if had_event is None else had_event == 1
    return early


def _quickly(design: Design, stage: FirstStage) -> dict[str, Any]:
    """The anchored test, and an effect that is read off its equation with no fit of the model."""
    evidence = quick_evidence(design, stage)
    equations = evidence.equations
    moments = Moments(
        outcome=equations.outcomes.item(),
        uptake=equations.uptake.item(),
        covariance=equations.covariance.reshape(2, 2),
        skew=equations.skew.item(),
    )
    low, high, _ = moments.accepted(Z_95)
    estimate, lower, upper = (_log_ratio(design, evidence, k) for k in (moments.ratio, low, high))
    return {
        "estimate": estimate,
        "se": (upper - lower) / (2 * Z_95) if math.isfinite(upper - lower) else math.inf,
        "lower": lower,
        "upper": upper,
        "p_value": evidence.p_value,
        "warnings": _warnings([*evidence.doubts, *design.layout.notes]),
    }


def _log_ratio(design: Design, evidence: Evidence, excess: float) -> float:
    """The log hazard ratio at which a unit of treatment gives this many excess events, κ.

    The test's own working hazards stand in for the model, as if there were no unseen confounder
    and the compliers were at the same risk as everyone else. For a dose, κ is taken as linear.
    """
    from scipy.optimize import brentq

    by_survival = (evidence.at_risk - evidence.events).sum(axis=(0, 1, 2))
    weight = np.abs(evidence.share * evidence.pull)
    treated = 0.5
    if design.layout.family.arms:
        treated = float(np.average(design.people.treatment, weights=design.people.weight))

    def implied(log_ratio: float) -> float:
        ratio = math.exp(log_ratio)
        untreated = evidence.working_hazards / (1 - treated + treated * ratio)
        gain = np.exp(-ratio * untreated) - np.exp(-untreated)
        return float(np.average(np.sum(by_survival * gain, axis=1), weights=weight))

    if not design.layout.family.arms:
        return excess * _SMALL / implied(_SMALL)
    if not implied(-_HUGE) < excess < implied(_HUGE):
        return math.copysign(math.inf, excess)
    return float(brentq(lambda log_ratio: implied(log_ratio) - excess, -_HUGE, _HUGE, xtol=1e-8))


def _in_full(model: CoxIV) -> dict[str, Any]:
    fit = model.fit_anchored()
    row = trial_hazard_ratio(fit).iloc[0]
    record: dict[str, Any] = {n: float(row[n]) for n in ("estimate", "se", "lower", "upper")}
    return record | {"p_value": fit.p_value, "warnings": _warnings(list(require_fit(fit).notes))}


def _warnings(notes: list[Note]) -> list[tuple[str, str]]:
    return [(note.code, note.text) for note in notes if note.severity == Severity.WARNING]
