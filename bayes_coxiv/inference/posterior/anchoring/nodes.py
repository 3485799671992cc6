"""The tilt of an anchored posterior, computed exactly at one value of the effects.

Let θ̂(β) be the posterior's mode at fixed effects β, under the default priors, and AR(β) the
instrument's test statistic there. The tilt is

    g(β) = −AR(β)² / 2 − log L(β, ρ̂(β), σ̂(β)),

where L is the likelihood with the other coefficients and the baseline integrated out, by Laplace's
method. It takes out what the likelihood says of β, and puts in what the instrument says. To put
those others at their best instead would leave their volume behind, which with many instruments
pulls hard toward the confounded answer. Given β, all else keeps its ordinary posterior. Where that
has two modes, each counts by its height.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from bayes_coxiv._errors import InputError
from bayes_coxiv.inference.anchored.implied import implied_ratios, implied_slopes
from bayes_coxiv.inference.anchored.path import no_path
from bayes_coxiv.inference.mle.newton import Optimum, maximise, move_to, tangent
from bayes_coxiv.inference.posterior.mode import first_guess, posterior_problem
from bayes_coxiv.inference.posterior.unbounded import UnboundedPrior
from bayes_coxiv.inference.priors.joint import JointPrior
from bayes_coxiv.inference.priors.keys import hierarchical
from bayes_coxiv.instrument.evidence import evidence_of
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
        self._prior = JointPrior(replace(spec, rho=None, priors=structure))
        self._parameters = self._prior.parameters
        self._likelihood = likelihood
        self._unbounded = UnboundedPrior(self._prior)
        self._problem = posterior_problem(self._prior, likelihood, tick)
        self._evidence = evidence_of(spec.design, each_effect=True)
        # Under the default priors β comes first among the coordinates, in θ's own order.
        self._held = self._parameters.treatment_terms
        self._kept = [*self._held, *self._prior.confounding]
        self._others = np.setdiff1d(np.arange(self._prior.size), self._kept)
        self._crowded = is_crowded(self._prior)
        self.projection = self._parameters.centring[self._held]

    def at_no_effect(self) -> Node:
        """The first node."""
        start = first_guess(self._prior, self._likelihood)
        mode = maximise(self._problem, start, hold=self._held, tolerance=_TOLERANCE)
        node = self._node([mode])
        if node is None:
            raise no_path()
        return node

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
            ratios = implied_ratios(self._evidence, self._parameters, self.theta_of(at))
            return self._unbounded.terms(at.theta).log_prior[scalars].sum() + self._log_test(ratios)

        best = self._marginal_mode(mode)
        return self._height(best) - mode.value - (kept_part(best) - kept_part(mode))

    def _log_test(self, ratios: np.ndarray) -> float:
        """−AR² / 2, for these κ."""
        return -float(np.sum(self._evidence.equations.standardised(ratios) ** 2)) / 2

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

    def _at_one_mode(self, mode: Optimum) -> Node:
        z = mode.theta
        equations = self._evidence.equations
        kept = self._kept
        terms = self._unbounded.terms(z)
        tangents = np.array([tangent(self._problem, mode, k) for k in self._held]) / WIDE
        moves = tangents @ self._unbounded.jacobian(z).T
        by_stage = implied_slopes(
            self._evidence, self._parameters, self.theta_of(mode), moves, _NUDGE
        )
        ratios, slopes = map(self._evidence.over_all_stages, by_stage)

        log_test = self._log_test
        changes = 1e-4 * np.moveaxis(slopes, -1, 0)
        test_slope = np.array([log_test(ratios + c) - log_test(ratios - c) for c in changes]) / 2e-4
        margin = log_test(ratios) + terms.log_prior[kept].sum()
        margin_slope = test_slope + tangents[:, kept] @ terms.d_log_prior[kept]
        pull = equations.pull(ratios, slopes)
        prior_precision = self._unbounded.precision(z)
        prior_precision[self._others] = 0.0
        return Node(
            effects=WIDE * z[self._held],
            modes=[mode],
            tilt=margin - mode.value,
            tilt_slope=margin_slope - mode.step.score[self._held] / WIDE,
            volume=self._volume(mode),
            margin=margin,
            margin_slope=margin_slope,
            precision=pull.T @ pull + (tangents * prior_precision) @ tangents.T,
        )
