"""The two integrators, which take each row's predictors to its log-likelihood and the slopes.

The fast one serves one cause and a normal (U, V), with a single integral over u. The general one
serves every design, and is compiled only if a design needs it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayes_coxiv.compiling.decorators import CFunction
from bayes_coxiv.design.design import Layout
from bayes_coxiv.families.copulas import COPULAS, GAUSSIAN
from bayes_coxiv.families.treatments import FLOORED, POINT, STEPS, Family
from bayes_coxiv.likelihood.batch import Batch, Form
from bayes_coxiv.likelihood.fast import integrator as fast
from bayes_coxiv.model import columns
from bayes_coxiv.model.segments import causes_before_entry


class Proposal(NamedTuple):
    """Roughly where each row's u lies given the data: `mode` + `root` @ (a standard normal)."""

    mode: np.ndarray
    """(causes, rows)."""
    root: np.ndarray
    """(causes, causes, rows), and lower triangular."""


class Integrator(NamedTuple):
    """What the likelihood asks of an integrator."""

    code: CFunction
    """Takes a `Batch`, and fills its results."""
    scratch: int
    """How long that batch's `scratch` must be."""
    second_derivatives: Callable[[Batch], np.ndarray]
    """(varied, varied, rows), for a batch that `code` has filled."""
    proposal: Callable[[Batch, Family], tuple[np.ndarray, np.ndarray]]
    """The fields of a `Proposal`, for such a batch."""


def integrator_for(form: Form) -> Integrator:
    """The integrator that serves this form of the likelihood."""
    if form.fast:
        code = fast.with_entry if form.entering else fast.without_entry
        return Integrator(code, fast.SCRATCH, fast.second_derivatives, fast.proposal)
    from bayes_coxiv.likelihood.general import integrator as general

    return Integrator(general.code, general.SCRATCH, general.second_derivatives, general.proposal)


def form_of(layout: Layout) -> Form:
    """The form of the likelihood that a design needs."""
    family = layout.family
    centre, scale = family.units(layout)
    return Form(
        fast=_suits_the_fast_integrator(layout),
        region=family.region,
        logit=family.logit,
        exponential=family.exponential,
        copula=COPULAS[layout.copula].code,
        causes=len(layout.suffixes),
        gaps=int(layout.interval_censored),
        entering=causes_before_entry(layout),
        parts=len(family.levels) or len(layout.periods),
        levels=len(family.levels),
        centre=float(centre),
        scale=float(scale),
        dose_scale=columns.dose_scale(layout),
        untreated=columns.untreated_dose(layout),
    )


def simplest_form(family: Family) -> Form:
    """The form for one cause, a normal (U, V), and exact times that are followed from time 0."""
    return Form(
        fast=family.region not in (STEPS, FLOORED),
        region=family.region,
        logit=family.logit,
        exponential=family.exponential,
        copula=GAUSSIAN,
        causes=1,
        gaps=0,
        entering=0,
        parts=1,
        levels=len(family.levels),
    )


def _suits_the_fast_integrator(layout: Layout) -> bool:
    family = layout.family
    if layout.causes or not COPULAS[layout.copula].normal or family.region in (STEPS, FLOORED):
        return False
    if family.region == POINT and layout.selected_by_entry:
        # Survival to entry is one integral only if the dose and U add up to one normal term.
        return family.linear and not layout.effect_breaks
    return True
