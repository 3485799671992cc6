"""The tilt of an anchored posterior, computed exactly at one value of the effects.

Let θ̂(β) be the posterior's mode at fixed effects β, under the default priors, and AR(β) the
instrument's test statistic there. The tilt is

    g(β) = −AR(β)² / 2 − log L(θ̂(β)).

It takes out what the likelihood says of β, and puts in what the instrument says. Given β, the other
parameters keep their ordinary posterior. Where that has two modes, each counts by its height.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from bayes_coxiv._errors import InputError
from bayes_coxiv.bayes import density
from bayes_coxiv.bayes.joint_prior import JointPrior
from bayes_coxiv.bayes.mode import first_guess, posterior_problem
from bayes_coxiv.hazard.parameters import WIDE
from bayes_coxiv.instrument.evidence import evidence_of
from bayes_coxiv.likelihood.marginal import Likelihood
from bayes_coxiv.mle.anchored_path import no_path
from bayes_coxiv.mle.anchored_surface import treatment_positions
from bayes_coxiv.mle.implied import implied_slopes
from bayes_coxiv.mle.newton import Optimum, maximise, move_to, tangent
from bayes_coxiv.results.specification import Specification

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
    tilt_slope: np.ndarray
    margin: float
    """The effects' log posterior under the default priors, by Laplace's method."""
    margin_slope: np.ndarray
    precision: np.ndarray
    """Roughly, minus the Hessian of `margin`."""


class ExactTilt:
    """Makes the nodes of one model. Each starts from the modes of a neighbour."""

    def __init__(
        self, spec: Specification, likelihood: Likelihood, tick: Callable[[], Any]
    ) -> None:
        # Made under a user's tight prior on ρ, the tilt would cancel that prior.
        self._prior = JointPrior(replace(spec, rho=None, priors={}))
        self._where = self._prior.parameters
        self._likelihood, self._table = likelihood, density.prior_table(self._prior)
        self._problem = posterior_problem(self._prior, likelihood, tick)
        self._evidence = evidence_of(spec.design, each_effect=True)
        # Under the default priors β comes first among the coordinates, in θ's own order.
        self._held = treatment_positions(self._where)
        self.projection = self._where.centring[self._held]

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
        top, scalars = node.modes[0], self._prior.confounding
        if np.sqrt(np.diag(top.step.covariance)[scalars].max()) < _VAGUE:
            return node
        modes = list(node.modes)
        for rho, sigma in _OTHER_STARTS:
            theta = self.theta_of(top)
            theta[self._where.rhos], theta[self._where.sigmas] = np.arctanh(rho), np.log(sigma)
            start = density.unconstrain(self._table, self._prior.from_theta(theta))
            with suppress(InputError):
                modes.append(maximise(self._problem, start, hold=self._held, tolerance=_TOLERANCE))
        return self._node(modes) or node

    def theta_of(self, mode: Optimum) -> np.ndarray:
        """θ at one of a node's modes."""
        return self._prior.to_theta(density.prior_terms(self._table, mode.theta)[density.Y])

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
            margin=float(shares @ margins),
            margin_slope=margin_slope,
        )

    def _distinct(self, found: list[Optimum]) -> list[Optimum]:
        """The modes that matter, once each, highest first."""
        modes, scalars = list[Optimum](), self._prior.confounding
        for mode in sorted((m for m in found if m.converged), key=lambda m: -m.value):
            if modes and modes[0].value - mode.value > _NEGLIGIBLE_MODE:
                break
            if all(np.abs(mode.theta - m.theta)[scalars].max() > _SAME_MODE for m in modes):
                modes.append(mode)
        return modes

    def _at_one_mode(self, mode: Optimum) -> Node:
        z, equations, step = mode.theta, self._evidence.equations, 1e-3
        terms, below, above = (density.prior_terms(self._table, z + by) for by in (0, -step, step))
        tangents = np.array([tangent(self._problem, mode, k) for k in self._held]) / WIDE
        moves = (tangents * terms[density.D_LINKED]) @ self._prior.matrix.T
        by_stage = implied_slopes(self._evidence, self._where, self.theta_of(mode), moves, _NUDGE)
        ratios, slopes = map(self._evidence.over_all_stages, by_stage)

        def log_test(ratios: np.ndarray) -> float:
            return -float(np.sum(equations.standardised(ratios) ** 2)) / 2

        changes = 1e-4 * np.moveaxis(slopes, -1, 0)
        test_slope = np.array([log_test(ratios + c) - log_test(ratios - c) for c in changes]) / 2e-4
        margin = log_test(ratios) + terms[density.LOG_PRIOR].sum()
        margin_slope = test_slope + tangents @ terms[density.D_LOG_PRIOR]
        pull = equations.pull(ratios, slopes)
        prior_precision = np.maximum((below - above)[density.D_LOG_PRIOR] / (2 * step), 0)
        return Node(
            effects=WIDE * z[self._held],
            modes=[mode],
            tilt=margin - mode.value,
            tilt_slope=margin_slope - mode.step.score[self._held] / WIDE,
            margin=margin,
            margin_slope=margin_slope,
            precision=pull.T @ pull + (tangents * prior_precision) @ tangents.T,
        )
