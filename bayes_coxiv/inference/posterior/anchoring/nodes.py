"""The tilt of an anchored posterior, computed exactly at one value of the effects.

Let θ̂(β) be the posterior's mode at fixed effects β, under the default priors, and AR(β) the
instrument's test statistic there. The tilt is

    g(β) = −AR(β)² / 2 − log L(β, ρ̂(β), σ̂(β)),

where L is the likelihood with the other coefficients and the baseline integrated out, by Laplace's
method. It takes out what the likelihood says of β, and puts in what the instrument says. To put
those others at their best instead would leave their volume behind, which with many instruments
pulls hard toward the confounded answer. Given β, all else keeps its ordinary posterior. Where that
has two modes, each counts by its height. Direct effects that have a prior are integrated out of
both terms: see `own_test.py` and `direct_priors.py`.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc, logsumexp

from bayes_coxiv._errors import InputError
from bayes_coxiv.inference.anchored.path import no_path
from bayes_coxiv.inference.mle.newton import Optimum, maximise, move_to, tangent
from bayes_coxiv.inference.posterior.anchoring.direct_priors import TruePriors
from bayes_coxiv.inference.posterior.anchoring.own_test import FreeDirectEffects, KnownDirectEffects
from bayes_coxiv.inference.posterior.mode import first_guess, posterior_problem
from bayes_coxiv.inference.posterior.unbounded import UnboundedPrior
from bayes_coxiv.inference.priors.direct import is_sparse, with_normal_priors
from bayes_coxiv.inference.priors.joint import JointPrior
from bayes_coxiv.inference.priors.keys import hierarchical
from bayes_coxiv.likelihood.marginal import Likelihood
from bayes_coxiv.model.parameters import WIDE
from bayes_coxiv.model.specification import Specification

_TOLERANCE = 0.01
_NUDGE = 0.005
_NEGLIGIBLE_MODE = 8.0
_SAME_MODE = 0.25
_OTHER_STARTS = ((-0.9, 0.5), (0.9, 0.5), (0.0, 2.5))
"""Values of ρ and σ from which to look for another mode."""
_VAGUE = 0.3
"""Where atanh ρ or log σ has an SD above this even at a fixed effect, there may be another mode."""


class Node(NamedTuple):
    """The tilt at one value of the effects. Slopes are in the effects."""

    effects: np.ndarray
    """Standardised, with the treatment's own terms taken at the means of any modifiers."""
    modes: list[Optimum]
    """The highest first."""
    tilt: float
    """Apart from `volume`, which is to be subtracted from it."""
    tilt_slope: np.ndarray
    volume: float
    """What integrating the coefficients out adds to the log height. It has no known slope."""
    margin: float
    """The effects' log posterior under the default priors, by Laplace's method."""
    margin_slope: np.ndarray
    precision: np.ndarray
    """Roughly, minus the Hessian of `margin`."""
    by_priors: float
    by_priors_slope: np.ndarray
    """With `by_priors`, the part of `TruePriors` whose slope is known. It is subtracted too."""


def is_crowded(prior: JointPrior) -> bool:
    """Whether there are so many coefficients that ρ's margin lies far from the joint mode.

    That begins when their number passes the root of the number of people, as with many variants.
    """
    return prior.size**2 > prior.spec.layout.counts["people"]


class ExactTilt:
    """Makes the nodes of one model. Each starts from the modes of a neighbour."""

    def __init__(
        self, spec: Specification, likelihood: Likelihood, tick: Callable[[], Any]
    ) -> None:
        # Made under a user's tight prior on ρ, the tilt would cancel that prior. A
        # hierarchy's priors are part of the model, and so they stay.
        structure = hierarchical(spec.priors, spec.layout)
        working = with_normal_priors(spec)
        self._prior = JointPrior(replace(working, rho=None, priors=structure))
        self._parameters = self._prior.parameters
        self._likelihood = likelihood
        self._unbounded = UnboundedPrior(self._prior)
        self._problem = posterior_problem(self._prior, likelihood, tick)
        # Under the default priors β comes first among the coordinates, in θ's own order.
        self._held = self._parameters.treatment_terms
        self._kept = [*self._held, *self._prior.confounding]
        self._others = np.setdiff1d(np.arange(self._prior.size), self._kept)
        self._crowded = is_crowded(self._prior)
        self.projection = self._parameters.centring[self._held]
        self._sparse = is_sparse(spec.layout)

        start = first_guess(self._prior, likelihood)
        self._origin = maximise(self._problem, start, hold=self._held, tolerance=_TOLERANCE)
        test = FreeDirectEffects if spec.layout.free_direct_effects else KnownDirectEffects
        self._test = test(spec.design, self._parameters, self.theta_of(self._origin))
        self._true_priors = None
        if working.layout.direct_effects != spec.layout.direct_effects:
            self._true_priors = TruePriors(spec, self._prior, self._origin)

    def first_node(self) -> Node:
        """That at no effect; or under a sparse prior, one near where most instruments agree."""
        node = self._node([self._origin])
        if node is None:
            raise no_path()
        if not (self._sparse and isinstance(self._test, FreeDirectEffects)):
            return node
        for _ in range(4):
            step = self._test.best_step(*self._implied(node.modes[0])[:2]).clip(-1, 1)
            if step @ node.precision @ step < 2:
                break
            node = self.at(node.effects + step, node) or node
        return node

    def findings(self, peak: Node) -> dict[str, Any]:
        """With priors on direct effects, the p-value and the precision of the instrument's test.

        The first is from the ratio of its highest density to that at no effect. The second is from
        how far that density falls over two SDs, along each axis of the rough precision.
        """
        from scipy.optimize import minimize

        if not isinstance(self._test, FreeDirectEffects):
            return {}
        implied, slopes, _ = self._implied(peak.modes[0])
        sizes, axes = np.linalg.eigh(self._test.precision(implied, slopes))
        to_effects = axes / np.sqrt(np.maximum(sizes, 1 / WIDE**2))

        def fall(place: np.ndarray) -> float:
            return -self._test.log_density(implied + slopes @ to_effects @ place)

        count = len(sizes)
        best = minimize(fall, np.zeros(count), method="L-BFGS-B", bounds=[(-3, 3)] * count)
        at_no_effect = self._test.log_density(self._test.implied(self.theta_of(self._origin)))
        bends = [
            (fall(best.x + 2 * u) + fall(best.x - 2 * u) - 2 * best.fun) / 4 for u in np.eye(count)
        ]
        to_places = np.linalg.inv(to_effects)
        return {
            "p_value": float(chdtrc(count, max(2 * (-best.fun - at_no_effect), 0))),
            "instrument_precision": to_places.T * np.maximum(bends, 0) @ to_places,
        }

    def at(self, effects: np.ndarray, near: Node) -> Node | None:
        """None if no mode is found."""
        modes = []
        for mode in near.modes:
            with suppress(InputError):  # the likelihood is not finite there
                modes.append(move_to(self._problem, mode, self._held, effects / WIDE, _TOLERANCE))
        return self._node(modes)

    def with_other_modes(self, node: Node) -> Node:
        """The same node after a search in ρ and σ, if the data say little of those."""
        top = node.modes[0]
        scalars = self._prior.confounding
        if np.sqrt(np.diag(top.step.covariance)[scalars].max()) < _VAGUE:
            return node
        modes = list(node.modes)
        for rho, sigma in _OTHER_STARTS:
            theta = self.theta_of(top)
            theta[self._parameters.rhos] = np.arctanh(rho)
            theta[self._parameters.sigmas] = np.log(sigma)
            start = self._unbounded.start_at(theta)
            with suppress(InputError):
                modes.append(maximise(self._problem, start, hold=self._held, tolerance=_TOLERANCE))
        return self._node(modes) or node

    def theta_of(self, mode: Optimum) -> np.ndarray:
        """θ at one of a node's modes."""
        return self._unbounded.theta(mode.theta)

    def _node(self, found: list[Optimum]) -> Node | None:
        modes = self._distinct(found)
        if not modes:
            return None
        each = [self._at_one_mode(mode) for mode in modes]
        if not all(np.isfinite(node.tilt + node.tilt_slope.sum()) for node in each):
            return None
        if len(each) == 1:
            return each[0]
        # The modes' masses add up, and the margin is the mean of theirs.
        heights = np.array([mode.value for mode in modes])
        rises = np.array([mode.step.score[self._held] / WIDE for mode in modes])
        shares = np.exp(heights - logsumexp(heights))
        margins = np.array([node.margin for node in each])
        margin_slope = shares @ [node.margin_slope for node in each]
        margin_slope += (shares * margins) @ (rises - shares @ rises)
        return each[0]._replace(
            modes=modes,
            tilt=float(shares @ margins - logsumexp(heights)),
            tilt_slope=margin_slope - shares @ rises,
            volume=float(shares @ [node.volume for node in each]),
            margin=float(shares @ margins),
            by_priors=float(shares @ [node.by_priors for node in each]),
            by_priors_slope=shares @ [node.by_priors_slope for node in each],
            margin_slope=margin_slope,
        )

    def _distinct(self, found: list[Optimum]) -> list[Optimum]:
        """The modes that matter, once each, highest first."""
        modes: list[Optimum] = []
        scalars = self._prior.confounding
        for mode in sorted((m for m in found if m.converged), key=lambda m: -m.value):
            if modes and modes[0].value - mode.value > _NEGLIGIBLE_MODE:
                break
            if all(np.abs(mode.theta - m.theta)[scalars].max() > _SAME_MODE for m in modes):
                modes.append(mode)
        return modes

    def _height(self, mode: Optimum) -> float:
        """The log density of the effects, ρ and σ, with all else integrated out."""
        information = mode.elimination.schur[np.ix_(self._others, self._others)]
        return mode.value - np.linalg.slogdet(information)[1] / 2

    def _volume(self, mode: Optimum) -> float:
        """`Node.volume`. Where it moves ρ and σ much, the tilt is taken where they really lie.

        Their prior is to have its say there. So is the instrument, since what an effect implies
        for its test depends on σ.
        """
        if not self._crowded:
            return self._height(mode) - mode.value
        scalars = self._prior.confounding

        def kept_part(at: Optimum) -> float:
            log_test = self._test.log_density(self._test.implied(self.theta_of(at)))
            return self._unbounded.terms(at.theta).log_prior[scalars].sum() + log_test

        best = self._marginal_mode(mode)
        return self._height(best) - mode.value - (kept_part(best) - kept_part(mode))

    def _marginal_mode(self, mode: Optimum) -> Optimum:
        """The fit at the same effects, with ρ and σ moved to where `_height` is greatest."""
        scalars = self._prior.confounding
        best = mode
        covariance = mode.step.covariance[np.ix_(scalars, scalars)]
        for _ in range(6):
            nudges = np.diag(0.3 * np.sqrt(np.diag(covariance)))
            rises = [self._height(self._shifted(best, by)) - self._height(best) for by in nudges]
            bends = np.diag(nudges @ np.linalg.solve(covariance, nudges)) / 2
            step = covariance @ ((rises + bends) / np.diag(nudges))
            step /= max(np.abs(step).max() / 0.5, 1)
            trials = (self._shifted(best, share * step) for share in (1, 0.4))
            better = next((t for t in trials if self._height(t) > self._height(best)), None)
            if better is None:
                break
            gain = self._height(better) - self._height(best)
            best = better
            if gain < 0.3:
                break
        return best

    def _shifted(self, mode: Optimum, step: np.ndarray) -> Optimum:
        """The mode at the same effects, with ρ and σ held one step away."""
        values = mode.theta[self._kept] + np.pad(step, (len(self._held), 0))
        try:
            return move_to(self._problem, mode, self._kept, values, _TOLERANCE)
        except InputError:  # the likelihood is not finite there
            return mode

    def _implied(self, mode: Optimum) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What a mode implies for the test, its slopes in the effects, and those of z."""
        theta = self.theta_of(mode)
        tangents = np.array([tangent(self._problem, mode, k) for k in self._held]) / WIDE
        moves = tangents @ self._unbounded.jacobian(mode.theta).T
        implied = self._test.implied(theta)
        moved = np.stack([self._test.implied(theta + _NUDGE * move) for move in moves], axis=-1)
        return implied, (moved - implied[..., None]) / _NUDGE, tangents

    def _at_one_mode(self, mode: Optimum) -> Node:
        z = mode.theta
        kept = self._kept
        terms = self._unbounded.terms(z)
        implied, slopes, tangents = self._implied(mode)

        log_test = self._test.log_density
        changes = 1e-4 * np.moveaxis(slopes, -1, 0)
        rises = np.array([log_test(implied + c) - log_test(implied - c) for c in changes])
        margin = log_test(implied) + terms.log_prior[kept].sum()
        margin_slope = rises / 2e-4 + tangents[:, kept] @ terms.d_log_prior[kept]
        prior_precision = self._unbounded.precision(z)
        prior_precision[self._others] = 0.0
        of_priors = (tangents * prior_precision) @ tangents.T
        by_priors, by_priors_slope, remainder = 0.0, np.zeros(len(tangents)), 0.0
        if self._true_priors is not None:
            by_priors, by_priors_slope, remainder = self._true_priors.at(mode, tangents)
        return Node(
            effects=WIDE * z[self._held],
            modes=[mode],
            tilt=margin - mode.value,
            tilt_slope=margin_slope - mode.step.score[self._held] / WIDE,
            volume=self._volume(mode) + remainder,
            margin=margin,
            margin_slope=margin_slope,
            precision=self._test.precision(implied, slopes) + of_priors,
            by_priors=by_priors,
            by_priors_slope=by_priors_slope,
        )
