"""The anchored fit: the instrument gives the effect, and the model only puts it on its scale.

At each fixed β the rest of the likelihood is maximised, and that fit implies a complier effect
κ(β). The estimate is the β whose κ solves the instrument's equation, and the interval holds the β
whose κ passes Anderson and Rubin's test. κ(0) is 0 however wrong the model.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from bayes_coxiv._errors import InputError
from bayes_coxiv._notes import Note, doubt, remark
from bayes_coxiv._progress import progress
from bayes_coxiv.data.design import Scaling
from bayes_coxiv.data.options import choice
from bayes_coxiv.instrument.evidence import Evidence, evidence_of
from bayes_coxiv.likelihood.marginal import Likelihood
from bayes_coxiv.likelihood.threads import limit_cores
from bayes_coxiv.mle.conclusion import infinities
from bayes_coxiv.mle.implied import implied_ratio
from bayes_coxiv.mle.newton import Optimum, Problem, maximise, move_to, tangent
from bayes_coxiv.mle.problem import holding, likelihood_problem, starting_point
from bayes_coxiv.mle.uncertainty import Uncertainty
from bayes_coxiv.results.point import Point
from bayes_coxiv.results.profile import profile_limits
from bayes_coxiv.results.specification import Specification

_FARTHEST = 5.0
"""The search ends at a hazard ratio of e^±5, for a binary treatment or for one SD of a dose."""
_CRITICAL = 3.4  # past the highest level that a summary takes
_TOLERANCE = 0.02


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
        path = _Path(
            problem,
            maximise(problem, starting_point(likelihood, spec), hold=0, tolerance=_TOLERANCE),
            lambda theta: implied_ratio(evidence, where, theta),
        )
        lower, upper, _ = evidence.moments.accepted(_CRITICAL)
        path.extend(-1, lower)
        path.extend(1, upper)
        best, solved = path.solve(evidence)
        effects, ratios = path.curve()
        uncertainty = Uncertainty(likelihood, holding(problem, 0), best.theta, best.elimination)
        covariance = uncertainty.core()
    moments, drop = evidence.moments, evidence.moments.statistic(ratios) ** 2 / 2
    profile = np.column_stack([effects, drop, np.gradient(drop, effects)])
    profile *= [1 / where.dose_scale, 1, where.dose_scale]
    steepness = np.interp(best.theta[0], effects, np.gradient(ratios, effects)) * moments.uptake
    spread = moments.spread(np.interp(best.theta[0], effects, ratios))
    follow = tangent(problem, best, 0)[where.core] * spread / max(abs(steepness), spread / 100)
    follow[uncertainty.at_bound] = 0.0
    covariance, jacobian = covariance + np.outer(follow, follow), where.jacobian(best.theta)

    notes = _doubts(profile, solved, best.converged) + doubt("instrument_test", *evidence.doubts)
    notes += spec.apart_from("weak_instrument") + remark("instrument_test", *evidence.notes)
    notes += (
        remark(
            "overall_effect",
            "The instrument's one equation gives one effect, so this is the overall hazard ratio: "
            "the treatment's interactions and effect breaks are left out.",
        )
        * varies
    )
    notes += remark(
        "sigma_too_small",
        "At this effect the model wants more confounding than sigma allows. The test of no effect "
        "does not depend on that, but the hazard ratio's size does: try a larger sigma.",
    ) * bool(uncertainty.at_bound[where.rho])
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
            "boundary": bool(uncertainty.at_bound[where.rho]),
            "rho_se_approximate": uncertainty.rho_approximate,
            "second_mode": None,
            "score": best.step.distance,
            "p_value": evidence.p_value,
            "solved": solved,
            "overall": varies,
        },
        covariance=jacobian @ covariance @ jacobian.T,
        profiles={0: profile},
    )


def _with_one_effect(spec: Specification) -> Specification:
    design = spec.design.with_layout(effect_breaks=(), modifiers=Scaling.empty())
    return replace(spec, design=design.with_people(modifiers=design.people.modifiers[:0]))


class _Path:
    """Best fits at fixed effects, each with its κ. Each starts from a neighbour, so none jumps."""

    def __init__(
        self, problem: Problem, origin: Optimum, implied: Callable[[np.ndarray], float]
    ) -> None:
        self._problem, self._implied = problem, implied
        self._points = {0.0: (origin, 0.0)}

    def _add(self, effect: float, tolerance: float = _TOLERANCE) -> Optimum:
        nearest = self._points[min(self._points, key=lambda known: abs(known - effect))][0]
        point = move_to(self._problem, nearest, 0, effect, tolerance)
        if point.converged and math.isfinite(ratio := self._implied(point.theta)):
            self._points[effect] = point, ratio
        return point

    def extend(self, sign: int, goal: float) -> None:
        """Go outwards from no effect until κ passes `goal`, or no fit is found."""
        effect, ratio, stride = 0.0, 0.0, 0.25
        while sign * ratio <= sign * goal and abs(effect) < _FARTHEST and stride > 0.01:
            trial = sign * min(abs(effect) + stride, _FARTHEST)
            with suppress(InputError):  # the likelihood is not finite there
                self._add(trial)
            if trial not in self._points:
                stride /= 3
                continue
            effect, ratio = trial, self._points[trial][1]
            stride = 0.3 + 0.4 * abs(effect)

    def curve(self) -> tuple[np.ndarray, np.ndarray]:
        """κ on a fine grid of effects. It may level off, but it is never let turn back."""
        from scipy.interpolate import PchipInterpolator

        known = np.array(sorted(self._points))
        if len(known) < 2:
            raise InputError(
                "The likelihood could not be maximised at a fixed effect. Look for terms that "
                "separate the events and for extreme outliers, or fix rho or sigma."
            )
        ratios = np.array([self._points[effect][1] for effect in known])
        above = np.maximum.accumulate(np.where(known > 0, ratios, 0))
        below = np.minimum.accumulate(np.where(known < 0, ratios, 0)[::-1])[::-1]
        fine = np.interp(np.arange(20 * len(known) - 19) / 20, np.arange(len(known)), known)
        return fine, PchipInterpolator(known, above + below)(fine)

    def solve(self, evidence: Evidence) -> tuple[Optimum, bool]:
        """The fit that the test likes best, and whether it solves the equation."""
        moments = evidence.moments
        for tolerance in (_TOLERANCE, 1e-4, 1e-4):
            effects, ratios = self.curve()
            solved = bool(ratios[0] <= moments.ratio <= ratios[-1])
            effect = float(np.interp(moments.ratio, ratios, effects))
            if not solved:
                distance = np.abs(moments.statistic(ratios)) + 1e-9 * np.abs(effects)
                effect = float(effects[np.argmin(distance)])
            best = self._add(effect, tolerance)
            # Knots this close would turn the fits' rounding into a slope.
            for near in [k for k in self._points if k and 0 < abs(k - effect) < 0.03]:
                if effect in self._points and min(self._points) < near < max(self._points):
                    del self._points[near]
            if not solved or effect not in self._points:
                break
            if tolerance < _TOLERANCE and abs(moments.statistic(self._points[effect][1])) < 0.01:
                break
        return best, solved


def _doubts(profile: np.ndarray, solved: bool, converged: bool) -> list[Note]:
    if not converged:
        return doubt(
            "not_converged",
            "The likelihood could not be maximised at the anchored effect, so its size is in "
            "doubt; the test of no effect is not. Look for terms that separate the events.",
        )
    lower, upper = profile_limits(profile, 0.95)
    accepted = profile[:, 1] < 1.96**2 / 2
    if not accepted.any():
        return doubt(
            "beyond_any_effect",
            "The instrument moves the outcome more than any hazard ratio of the treatment could. "
            "It may act on the outcome directly. Report instrument_effects(), not this estimate.",
        )
    if math.isfinite(upper - lower):
        return []
    side = "either way" if lower == -upper else "from above" if upper == math.inf else "from below"
    inside = accepted[np.argmax(accepted) : len(accepted) - np.argmax(accepted[::-1])]
    return doubt(
        "unbounded",
        f"The instrument is too weak to bound the effect {side}, so the 95% interval is "
        "unbounded."
        + " It is the hull of two pieces, which plot_anchored() shows." * (not inside.all())
        + " The estimate shown is only where the search stopped." * (not solved)
        + " Report the interval, and not the estimate alone.",
    )
