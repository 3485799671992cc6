"""Turn the end of a search into a result, with every doubt that it raises."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_coxiv._notes import Note, doubt, remark
from bayes_coxiv.inference.mle.newton import Optimum, Problem
from bayes_coxiv.inference.mle.uncertainty import Uncertainty
from bayes_coxiv.likelihood.marginal import Likelihood
from bayes_coxiv.model.parameters import SIGMA_LIMITS, full_name, is_hazard
from bayes_coxiv.model.specification import Specification
from bayes_coxiv.results.point import Point

RIVAL_DROP = 5.0
"""Another mode is reported if its log-likelihood is within this of the best."""
_INFINITE_SE = 30.0  # on the standardised scale


def rival_mode(
    likelihood: Likelihood, modes: Sequence[tuple[np.ndarray, float]]
) -> dict[str, Any] | None:
    """A description of the second mode, if it is high enough to matter beside the first.

    Each mode is a θ with its log-likelihood or log density.
    """
    if len(modes) < 2:
        return None
    (top_theta, top_value), (other_theta, other_value) = modes[:2]
    drop = top_value - other_value
    if drop > RIVAL_DROP:
        return None
    parameters = likelihood.parameters
    top, other = parameters.to_natural(top_theta), parameters.to_natural(other_theta)
    cause = max(parameters.causes, key=lambda cause: abs(top[cause.rho] - other[cause.rho]))
    rival: dict[str, Any] = {
        "rho": float(other[cause.rho]),
        "effect": float(other[cause.effect.start]),
        "drop": float(drop),
    }
    if cause.suffix:
        rival["cause"] = cause.suffix
    return rival


def rival_rho(rival: dict[str, Any]) -> str:
    """A second mode's ρ in words, as in "rho = 0.45"."""
    return f"rho{rival.get('cause', '')} = {rival['rho']:.2f}"


def rival_warning(rival: dict[str, Any], surface: str) -> str:
    """What to say of a second mode. Only the EM can end on the lower of two."""
    if rival["drop"] < 0:
        return (
            "The EM stopped at a lower mode, so this is not the maximum-likelihood estimate. The "
            f"log-likelihood is higher by {-rival['drop']:.2g} at {rival_rho(rival)}, with a "
            f"log hazard ratio of {rival['effect']:.3g}. Use fit_mle(), and see rho_profile(model)."
        )
    return (
        f"The {surface} has a second mode, at {rival_rho(rival)} with a log hazard ratio "
        f"of {rival['effect']:.3g}, lower by only {rival['drop']:.1f} on the log scale. One "
        "estimate and its standard error do not describe that: see rho_profile(model)."
    )


def conclude(
    spec: Specification,
    likelihood: Likelihood,
    problem: Problem,
    modes: Sequence[Optimum],
    *,
    method: str,
    settings: dict[str, Any],
    failure: str,
    history: pd.DataFrame | None = None,
    random_seed: int | None = None,
) -> Point:
    """The fit at `modes[0]`. `failure` is the warning to give if that has not converged."""
    best = modes[0]
    parameters = likelihood.parameters
    uncertainty = Uncertainty(likelihood, problem, best.theta, best.elimination)
    covariance = uncertainty.core()
    jacobian = parameters.jacobian(best.theta)
    natural = parameters.to_natural(best.theta)
    rival = rival_mode(likelihood, [(mode.theta, mode.value) for mode in modes])
    notes = list(spec.notes)
    if not best.converged:
        notes += doubt("not_converged", failure)
    elif not uncertainty.definite:
        notes += doubt(
            "not_definite",
            "The information matrix is not positive definite here, so this may be no maximum and "
            "the standard errors are unreliable. Simplify the model, or fix rho or sigma.",
        )
    pressed = [cause for cause in parameters.causes if uncertainty.at_bound[cause.rho]]
    if pressed:
        another = ", and so is another" if len(pressed) > 1 else ""
        notes += doubt(
            "rho_boundary",
            f"rho{pressed[0].suffix} is at the boundary ({natural[pressed[0].rho]:.2f})"
            f"{another}: the likelihood was still rising "
            "there. The estimate is set by that limit and by sigma more than by the data. Its "
            "standard errors are rough, and its interval often misses. Report rho_profile(model), "
            "not this number alone.",
        )
    elif uncertainty.rho_approximate:
        notes += doubt(
            "flat_in_rho",
            "The likelihood is nearly flat in rho here, so the standard errors are rough. Fix "
            "rho, or see rho_profile(model).",
        )
    if uncertainty.at_bound[parameters.sigmas].any():
        notes += doubt(
            "sigma_boundary",
            f"sigma is at the boundary of its range {SIGMA_LIMITS}, and the standard errors treat "
            "it as known. The data say little about it: fix it, and see sigma_sensitivity().",
        )
    elif spec.sigma_is_free:
        notes += remark(
            "sigma_by_form",
            "sigma is identified by the model's form alone (proportional hazards given U), not "
            "by the instrument.",
        )
    if rival:
        notes += doubt("second_mode", rival_warning(rival, "likelihood"))
    return Point(
        method=method,
        converged=bool(best.converged),
        random_seed=random_seed,
        notes=(*notes, *infinities(likelihood, problem, best)),
        log_likelihood=float(best.value),
        spec=spec,
        grid=likelihood.grid,
        natural=natural,
        settings=settings,
        findings={
            "boundary": bool(pressed),
            "rho_se_approximate": uncertainty.rho_approximate,
            "second_mode": rival,
            "score": best.step.distance,
        },
        covariance=jacobian @ covariance @ jacobian.T,
        history=history,
    )


def infinities(likelihood: Likelihood, problem: Problem, best: Optimum) -> list[Note]:
    """The notes on estimates that are infinite.

    Such a parameter ends the search with almost no information, and is known by that.
    """
    parameters = likelihood.parameters
    notes = []
    moving = best.step.moving.copy()
    moving[parameters.alpha.stop :] = False
    # Rounding aside, this is the variance with ρ and σ held, so weak instruments do not count.
    full = best.step.covariance
    held = best.step.moving & ~moving
    given = full - full[:, held] @ np.linalg.pinv(full[np.ix_(held, held)]) @ full[held]
    variance = np.diag(parameters.centring @ given @ parameters.centring.T)
    infinite = [parameters.labels[i] for i in np.flatnonzero(moving & (variance > _INFINITE_SE**2))]
    hazard = [repr(full_name((part, term))) for part, term in infinite if is_hazard(part)]
    stage = [repr(term) for part, term in infinite if not is_hazard(part)]
    if hazard:
        notes += doubt(
            "infinite_estimate",
            f"The estimate for {', '.join(hazard[:8])} is infinite or unidentified: the value "
            "shown is only where the search stopped. Such a term separates the events, or is "
            "nearly collinear with others. Remove it, merge its groups, or use sample().",
        )
    if stage:
        notes += remark(
            "one_sided_uptake",
            "In some groups everyone or nobody is treated, as with one-sided non-compliance. The "
            f"treatment equation's {', '.join(stage[:8])} are then infinite, and the values shown "
            "only mark where the search stopped. The hazard ratio has a finite limit.",
        )
    empty = ~problem.free[parameters.baseline]
    if empty.any() and not likelihood.grid.jumps:
        first = int(np.argmax(empty))
        left, right = likelihood.grid.left[first], likelihood.grid.right[first]
        count = int(empty.sum())
        notes += remark(
            "empty_interval",
            f"{count} baseline interval{'s have' if count > 1 else ' has'} no events, such as "
            f"({left:g}, {right:g}]; the hazard there is estimated as 0.",
        )
    if not math.isfinite(best.value):
        notes += doubt(
            "not_finite", "The log-likelihood is not finite at this estimate. Do not use it."
        )
    return notes
