"""The anchored fit: the instrument gives the effect, and the model only puts it on its scale.

At each fixed β the rest of the likelihood is maximised, and that fit implies a complier effect
κ(β). The estimate is the β whose κ solves the instrument's equation, and the interval holds the β
whose κ passes Anderson and Rubin's test. κ(0) is 0 however wrong the model.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from bayes_coxiv._notes import Note, doubt, remark
from bayes_coxiv._progress import progress
from bayes_coxiv._threads import limit_cores
from bayes_coxiv.columns.options import choice
from bayes_coxiv.columns.quantiles import Z_95
from bayes_coxiv.design.design import Layout, Scaling
from bayes_coxiv.inference.anchored.direct import anchoring_evidence
from bayes_coxiv.inference.anchored.implied import implied_ratios, implied_slopes
from bayes_coxiv.inference.anchored.over_time import effect_over_time
from bayes_coxiv.inference.anchored.path import Solution, first_guess, solve_one, tolerance_for
from bayes_coxiv.inference.anchored.surface import NUDGE, solve_several
from bayes_coxiv.inference.mle.conclusion import infinities
from bayes_coxiv.inference.mle.newton import Optimum, Problem, holding, tangent
from bayes_coxiv.inference.mle.problem import starting_point
from bayes_coxiv.inference.mle.search import carried_over, subsample
from bayes_coxiv.inference.mle.secants import approach, finished, sparing_problem
from bayes_coxiv.inference.mle.uncertainty import Uncertainty
from bayes_coxiv.instrument.equations import Equations
from bayes_coxiv.instrument.evidence import Evidence
from bayes_coxiv.likelihood.marginal import Likelihood
from bayes_coxiv.model.parameters import Parameters, full_name
from bayes_coxiv.model.specification import Specification
from bayes_coxiv.results.point import Point
from bayes_coxiv.results.profile import profile_limits

_STRONG = 3.2
"""The square root of the usual first-stage F of 10."""


def fit_anchored(
    spec: Specification,
    baseline: str = "piecewise",
    progressbar: bool = False,
    overall: bool = True,
) -> Point:
    """Make the fit of `CoxIV.fit_anchored`. Doubts are recorded in it, and not raised."""
    choice("baseline", baseline, ("piecewise", "breslow"))
    left_out = effects_left_out(spec.layout, overall)
    if left_out:
        spec = with_one_effect(spec)
    with limit_cores(), progress("Anchoring the effect", shown=progressbar) as bar:
        spec.require_point_fit()
        evidence = anchoring_evidence(spec, baseline)  # first, so that its memory is free again
        likelihood = Likelihood(spec.design, baseline)
        problem = sparing_problem(likelihood, spec, bar.update)
        parameters = likelihood.parameters
        held = parameters.treatment_terms
        if len(held) == 1:
            tolerance = tolerance_for(len(likelihood.source))
            origin = _origin(likelihood, problem, spec, evidence, tolerance)
            implied = partial(implied_ratios, evidence, parameters)
            solution = solve_one(problem, origin, held, implied, evidence.equations, tolerance)
        else:
            start = starting_point(likelihood, spec)
            solution = solve_several(problem, start, parameters, evidence)
        best = solution.best
        uncertainty = Uncertainty(likelihood, holding(problem, held), best.theta, best.elimination)
        covariance = uncertainty.core()
        moves = np.array([tangent(problem, best, k) for k in held])
        implied_here = implied_slopes(evidence, parameters, best.theta, moves, NUDGE)
    over_time = effect_over_time(evidence, parameters, *implied_here)

    # To the covariance at fixed effects, add that of following the effects as they vary.
    follow = moves[:, parameters.core].T @ solution.errors
    follow[uncertainty.at_bound] = 0.0
    covariance = covariance + follow @ follow.T
    jacobian = parameters.jacobian(best.theta)
    units = np.diag(parameters.units.matrix)
    profiles = {
        k: profile * [units[k], 1, 1 / units[k]]
        for k, profile in zip(held, solution.profiles, strict=True)
    }
    boundary = bool(uncertainty.at_bound[parameters.rhos].any())

    notes = solution_doubts(parameters, profiles, solution, evidence.equations)
    notes += evidence.doubts
    if over_time is not None and not over_time.ok:
        notes += doubt("effect_over_time", over_time.advice)
    notes += spec.apart_from("weak_instrument")
    notes += evidence.notes
    if left_out:
        notes += overall_remark(spec.layout)
    if boundary:
        notes += remark(
            "sigma_too_small",
            "At this effect the model wants more confounding than sigma allows. The test of no "
            "effect does not depend on that, but the hazard ratio's size does: try a larger sigma.",
        )
    return Point(
        method="anchored",
        converged=bool(best.converged),
        notes=(*notes, *infinities(likelihood, problem, best)),
        log_likelihood=float(best.value),
        spec=spec,
        grid=likelihood.grid,
        natural=parameters.to_natural(best.theta),
        settings={"baseline": baseline, "interval": "anderson-rubin", "overall": bool(overall)},
        findings={
            "boundary": boundary,
            "rho_se_approximate": uncertainty.rho_approximate,
            "second_mode": None,
            "score": best.step.distance,
            "p_value": evidence.p_value,
            "equal_p_value": solution.equal_p_value,
            "solved": solution.solved,
            "overall": bool(left_out),
            "left_out": left_out,
            "effect_over_time": over_time,
        },
        covariance=jacobian @ covariance @ jacobian.T,
        profiles=profiles,
    )


def _origin(
    likelihood: Likelihood,
    problem: Problem,
    spec: Specification,
    evidence: Evidence,
    tolerance: float,
) -> Optimum:
    """The best fit with the one effect held at 0, or in a large study at its subsample's guess."""
    start = starting_point(likelihood, spec)
    small = subsample(likelihood)
    if small is None:
        return approach(problem, start, hold=[0], tolerance=tolerance)
    small_start = starting_point(small, spec)
    small_problem = sparing_problem(small, spec)
    rough = approach(small_problem, small_start, hold=[0], tolerance=1.0)
    implied = partial(implied_ratios, evidence, small.parameters)
    rough = first_guess(small_problem, rough, implied, evidence.equations)
    rough = finished(small_problem, rough, [0], 1.0)
    theta = carried_over(likelihood, start, small, small_start, rough)
    return approach(problem, theta, hold=[0], tolerance=tolerance, fallback=start, like=rough)


def effects_left_out(layout: Layout, overall: bool) -> tuple[str, ...]:
    """The ways in which the formula lets the effect vary, if only an overall one is wanted."""
    if not overall:
        return ()
    kinds = {
        "interactions": layout.modifiers.names,
        "periods": layout.effect_breaks,
        "levels": layout.per_level,
    }
    return tuple(kind for kind, present in kinds.items() if present)


def with_one_effect(spec: Specification) -> Specification:
    """The model without the treatment's interactions, periods and separate levels."""
    design = spec.design.with_layout(effect_breaks=(), modifiers=Scaling.empty(), per_level=False)
    people = design.people.with_columns("modifiers", lambda columns, _: columns[:0])
    return replace(spec, design=replace(design, rows=people))


def overall_remark(layout: Layout) -> list[Note]:
    """What to say of a fit that was made `with_one_effect`."""
    text = (
        "This is the overall hazard ratio: the treatment's interactions and effect breaks are left "
        "out."
    )
    if layout.dose_labels:
        text += " It is for each step up the levels."
    return remark("overall_effect", text + " With overall=False, each has an effect of its own.")


def solution_doubts(
    parameters: Parameters,
    profiles: dict[int, np.ndarray],
    solution: Solution,
    equations: Equations,
) -> list[Note]:
    """The gravest doubt about the solution, if there is one."""
    if not solution.best.converged:
        return doubt(
            "not_converged",
            "The likelihood could not be maximised at the anchored effect, so its size is in "
            "doubt; the test of no effect is not. Look for terms that separate the events.",
        )
    open_sides = []
    in_pieces = False
    for position, profile in profiles.items():
        _, drops, _ = profile.T
        accepted = np.flatnonzero(drops < Z_95**2 / 2)
        if not len(accepted):
            return doubt(
                "beyond_any_effect",
                "The instrument moves the outcome more than any hazard ratio of the treatment "
                "could. It may act on the outcome directly. Report instrument_effects(), not this "
                "estimate.",
            )
        lower, upper = profile_limits(profile, 0.95)
        if not math.isfinite(upper - lower):
            open_sides.append(_effect_name(parameters, position) + _open_side(lower, upper))
            in_pieces |= bool(np.any(np.diff(accepted) > 1))
    if not open_sides:
        return []
    cause = "There are too few events"
    if equations.is_weak(_STRONG):
        cause = "The instrument is too weak"
    sides = ", or ".join(open_sides[:6])
    text = f"{cause} to bound the effect {sides}, so the 95% interval is unbounded."
    instruments, doses = equations.uptake.shape
    if instruments < doses:
        text = (
            f"The treatment's levels have {doses} hazard ratios, and there are fewer instruments, "
            "so the instrument cannot tell them apart, and their 95% intervals are unbounded."
        )
    if in_pieces:
        text += " It is the hull of two pieces, which plot_anchored() shows."
    if not solution.solved:
        text += " The estimate shown is only where the search stopped."
    return doubt("unbounded", text + " Report the interval, and not the estimate alone.")


def _effect_name(parameters: Parameters, position: int) -> str:
    """Which effect is meant, if there are several, with a space after it."""
    if parameters.layout.effect_varies:
        return f"of {full_name(parameters.labels[position])!r} "
    if parameters.layout.causes:
        return f"on {parameters.cause_of(position).suffix[2:]!r} "
    return ""


def _open_side(lower: float, upper: float) -> str:
    if lower == -upper:
        return "either way"
    return "from above" if upper == math.inf else "from below"
