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
from bayes_coxiv.data.design import Scaling
from bayes_coxiv.data.options import choice
from bayes_coxiv.instrument.evidence import evidence_of
from bayes_coxiv.likelihood.marginal import Likelihood
from bayes_coxiv.mle.anchored_causes import solve_causes
from bayes_coxiv.mle.anchored_path import solve_one
from bayes_coxiv.mle.conclusion import infinities
from bayes_coxiv.mle.implied import implied_ratios
from bayes_coxiv.mle.newton import holding, tangent
from bayes_coxiv.mle.problem import likelihood_problem, starting_point
from bayes_coxiv.mle.uncertainty import Uncertainty
from bayes_coxiv.results.point import Point
from bayes_coxiv.results.profile import profile_limits
from bayes_coxiv.results.specification import Specification


def fit_anchored(
    spec: Specification, baseline: str = "piecewise", progressbar: bool = False
) -> Point:
    """See `CoxIV.fit_anchored`. Doubts are recorded in the fit, and not raised."""
    choice("baseline", baseline, ("piecewise", "breslow"))
    with limit_cores(), progress("Anchoring the effect", shown=progressbar) as bar:
        varies = spec.layout.effect_varies
        spec = _with_one_effect(spec) if varies else spec
        evidence, likelihood = evidence_of(spec.design), Likelihood(spec.design, baseline)
        where, problem = likelihood.parameters, likelihood_problem(likelihood, spec, bar.update)
        held = where.effects
        best, solved, curves, errors = (solve_causes if spec.layout.causes else solve_one)(
            problem,
            starting_point(likelihood, spec),
            held,
            partial(implied_ratios, evidence, where),
            evidence.equations,
        )
        uncertainty = Uncertainty(likelihood, holding(problem, held), best.theta, best.elimination)
        covariance = uncertainty.core()
    units = [1 / where.dose_scale, 1, where.dose_scale]
    profiles = {k: curve * units for k, curve in zip(held, curves, strict=True)}
    follow = np.array([tangent(problem, best, k)[where.core] for k in held]).T @ errors
    follow[uncertainty.at_bound] = 0.0
    covariance, jacobian = covariance + follow @ follow.T, where.jacobian(best.theta)
    boundary = bool(uncertainty.at_bound[where.rhos].any())
    by_cause = dict(zip(spec.layout.suffixes, profiles.values(), strict=True))
    notes = _doubts(by_cause, solved, best.converged) + doubt("instrument_test", *evidence.doubts)
    notes += spec.apart_from("weak_instrument") + remark("instrument_test", *evidence.notes)
    notes += (
        remark(
            "overall_effect",
            "The instrument's one equation gives one effect, so this is the overall hazard ratio: "
            "the treatment's interactions and effect breaks are left out."
            + " It is for each step up the levels."
            * bool(spec.layout.dose_labels),
        )
        * varies
    )
    notes += (
        remark(
            "sigma_too_small",
            "At this effect the model wants more confounding than sigma allows. The test of no "
            "effect does not depend on that, but the hazard ratio's size does: try a larger "
            "sigma.",
        )
        * boundary
    )
    return Point(
        method="anchored",
        converged=bool(best.converged),
        notes=(*notes, *infinities(likelihood, problem, best)),
        log_likelihood=float(best.value),
        spec=spec,
        grid=likelihood.grid,
        natural=where.to_natural(best.theta),
        settings={"baseline": baseline, "interval": "anderson-rubin"},
        findings={
            "boundary": boundary,
            "rho_se_approximate": uncertainty.rho_approximate,
            "second_mode": None,
            "score": best.step.distance,
            "p_value": evidence.p_value,
            "solved": solved,
            "overall": varies,
        },
        covariance=jacobian @ covariance @ jacobian.T,
        profiles=profiles,
    )


def _with_one_effect(spec: Specification) -> Specification:
    design = spec.design.with_layout(effect_breaks=(), modifiers=Scaling.empty(), per_level=False)
    people = design.people.changing("modifiers", lambda columns, _: columns[:0])
    return replace(spec, design=replace(design, rows=people))


def _doubts(profiles: dict[str, np.ndarray], solved: bool, converged: bool) -> list[Note]:
    """`profiles` is by the suffix of each cause."""
    if not converged:
        return doubt(
            "not_converged",
            "The likelihood could not be maximised at the anchored effect, so its size is in "
            "doubt; the test of no effect is not. Look for terms that separate the events.",
        )
    sides, pieces = [], False
    for suffix, profile in profiles.items():
        lower, upper = profile_limits(profile, 0.95)
        accepted = profile[:, 1] < 1.96**2 / 2
        if not accepted.any():
            return doubt(
                "beyond_any_effect",
                "The instrument moves the outcome more than any hazard ratio of the treatment "
                "could. It may act on the outcome directly. Report instrument_effects(), not this "
                "estimate.",
            )
        if not math.isfinite(upper - lower):
            side = "from above" if upper == math.inf else "from below"
            side = "either way" if lower == -upper else side
            sides.append(f"on {suffix[2:]!r} " * bool(suffix) + side)
            pieces |= not accepted[
                np.argmax(accepted) : len(accepted) - np.argmax(accepted[::-1])
            ].all()
    return doubt(
        "unbounded",
        f"The instrument is too weak to bound the effect {', or '.join(sides)}, so the 95% "
        "interval is unbounded."
        + " It is the hull of two pieces, which plot_anchored() shows." * pieces
        + " The estimate shown is only where the search stopped." * (not solved)
        + " Report the interval, and not the estimate alone.",
    ) * bool(sides)
