"""Find the posterior's modes, and from them the frame in which it is nearly a standard normal."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from bayes_coxiv.design.design import Design
from bayes_coxiv.families.copulas import COPULAS
from bayes_coxiv.inference.mle.conclusion import rival_mode
from bayes_coxiv.inference.mle.newton import Optimum, Problem, holding, maximise, move_to, tangent
from bayes_coxiv.inference.mle.problem import step_length
from bayes_coxiv.inference.mle.search import Search, search
from bayes_coxiv.inference.posterior.density import Frame
from bayes_coxiv.inference.posterior.unbounded import UnboundedPrior, neutral_theta
from bayes_coxiv.inference.priors.joint import JointPrior
from bayes_coxiv.likelihood.information import Information, positive_inverse
from bayes_coxiv.likelihood.marginal import Derivatives, Likelihood

_RIDGE_DROP = 10.0
"""Points whose log density is further than this below the highest are ignored."""
_FURTHEST = 8.0
"""The bound on the z of each ρ."""
_STRAIGHT = 0.05
"""Where atanh ρ and log σ have smaller SDs than this, their ridge is as good as straight."""
_STEEP_DROP = 12.0
"""Three SDs from its mode, a normal log density has fallen by 4.5. This much is far from normal."""


class Valley(NamedTuple):
    """The lowest point between two modes."""

    rho: int
    """The coordinate of the ρ in which the modes differ most."""
    bottom: float
    """The z of that ρ at the lowest point."""


@dataclass(frozen=True)
class PreparedPosterior:
    """A posterior made ready to sample."""

    prior: JointPrior
    likelihood: Likelihood
    frame: Frame
    modes: list[np.ndarray]
    """In z, highest first, leaving out those that are far lower."""
    rival: dict[str, Any] | None
    far_from_normal: bool
    """Whether it is far from normal even in the frame, so that NUTS needs short steps."""
    valley: Valley | None = None

    def constrain(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For x, one draw to a row, the prior's coordinates and the log prior of x."""
        unbounded = UnboundedPrior(self.prior)
        terms = [unbounded.terms(z) for z in self.frame.to_unbounded(x)]
        y = np.array([draw.y for draw in terms])
        log_prior = np.array([draw.log_prior for draw in terms]).sum(axis=1)
        if self.prior.tilt.effects:
            with np.errstate(all="ignore"):
                log_prior += self.prior.tilt.value(self.prior.to_theta(y))
        return y, log_prior


def posterior_problem(
    prior: JointPrior, likelihood: Likelihood, tick: Callable[[], Any]
) -> Problem:
    """The log posterior density of z, as a function to maximise.

    The chain rule gives the information in z as J' I J less `UnboundedPrior.hessian`, where J is
    dθ/dz and I is the information in θ.
    """
    scale = UnboundedPrior(prior)
    varied = prior.matrix.any(axis=1)
    ranges = [(v.prior.form.lower, v.prior.form.upper) for v in prior.coordinates]
    unbounded = ~np.isfinite(ranges).any(axis=1)
    jacobian_at_zero = scale.jacobian(np.zeros(prior.size))

    def evaluate(z: np.ndarray, _: np.ndarray) -> Derivatives:
        tick()
        terms = scale.terms(z)
        with np.errstate(all="ignore"):
            theta = prior.matrix @ terms.linked + prior.offset
            inner = likelihood.evaluate(theta, varied)
            tilt, tilt_gradient, tilt_hessian = prior.tilt.derivatives(theta)
            assert inner.information is not None
            jacobian = scale.jacobian(z)
            by_theta = inner.gradient + tilt_gradient
            in_theta = inner.information.dense() - tilt_hessian
            information = jacobian.T @ in_theta @ jacobian - scale.hessian(z, by_theta)
            value = inner.value + tilt + terms.log_prior.sum()
            gradient = scale.gradient(z, by_theta)
        if not math.isfinite(value + information.sum()):
            value = -math.inf
        return Derivatives(value, gradient, Information.of_matrix(information, likelihood.grid))

    def reach(change: np.ndarray) -> float:
        """A step's length: in θ for unbounded coordinates, and in z for the others."""
        in_theta = jacobian_at_zero @ np.where(unbounded, change, 0.0)
        in_z = np.where(unbounded, 0.0, change)
        return max(step_length(prior.parameters, in_theta), float(np.abs(in_z).max()))

    rhos = tuple(v.span.start for v in prior.rhos.values())
    limit = np.where(unbounded, np.inf, 5 * _FURTHEST)
    limit[list(rhos)] = _FURTHEST
    corner = None  # the z at which ρ is 0, if the copula has a kink there
    for rho in prior.rhos.values():
        form = rho.prior.form
        if COPULAS[prior.spec.layout.copula].kinked and form.lower < 0 < form.upper:
            corner = math.atanh((form.lower + form.upper) / (form.lower - form.upper))
    return Problem(evaluate, np.ones(prior.size, dtype=bool), -limit, limit, reach, rhos, corner)


def explore(
    prior: JointPrior, tick: Callable[[], Any] = lambda: None, design: Design | None = None
) -> PreparedPosterior:
    """Search for modes from several values of ρ; for large data, on a subsample first.

    `design` replaces the prior's own, to give its people other weights.
    """
    likelihood = Likelihood(design or prior.spec.design)
    start = first_guess(prior, likelihood)
    problem = posterior_problem(prior, likelihood, tick)

    def pose(small: Likelihood) -> tuple[Problem, np.ndarray]:
        return posterior_problem(prior, small, tick), start

    found = search(likelihood, problem, start, pose)
    best = found.modes[0]
    points = found.modes + [point for path in found.paths.values() for point in path]
    ridge = [point for point in points if best.value - point.value < _RIDGE_DROP]
    modes = [mode for mode in found.modes if best.value - mode.value < _RIDGE_DROP]

    in_theta = [(UnboundedPrior(prior).theta(mode.theta), mode.value) for mode in modes]
    rival = rival_mode(likelihood, in_theta)
    frame = _frame(problem, best, ridge)
    if rival:
        both = [mode.theta for mode in modes[:2]]
        valley = _valley(problem, found, both)
        return PreparedPosterior(
            prior, likelihood, frame, both, rival, far_from_normal=True, valley=valley
        )
    prepared = PreparedPosterior(
        prior, likelihood, frame, [best.theta], rival=None, far_from_normal=False
    )
    if not found.subsampled and _falls_steeply(prepared):
        return replace(prepared, far_from_normal=True)
    return prepared


def explore_from(
    prior: JointPrior, likelihood: Likelihood, theta: np.ndarray, tick: Callable[[], Any]
) -> PreparedPosterior:
    """Climb to the mode near θ, and follow the ridge of each ρ a little way from there."""
    problem = posterior_problem(prior, likelihood, tick)
    best = mode_from(prior, likelihood, theta, tick)
    spreads = np.sqrt(np.diag(best.step.covariance))
    curved = bool(np.any(spreads[prior.confounding] > _STRAIGHT))
    ridge = [best]
    if curved:
        for rho in problem.rhos:
            others_held = holding(problem, [k for k in problem.rhos if k != rho])
            for distance in (-2, 2):
                value = best.theta[rho] + distance * min(spreads[rho], 0.5)
                ridge.append(move_to(others_held, best, rho, value, tolerance=0.3))
    frame = _frame(problem, best, ridge)
    return PreparedPosterior(
        prior, likelihood, frame, [best.theta], rival=None, far_from_normal=curved
    )


def first_guess(prior: JointPrior, likelihood: Likelihood) -> np.ndarray:
    """The z at which the search starts, with no effects and no confounding."""
    return UnboundedPrior(prior).start_at(neutral_theta(prior, likelihood))


def mode_from(
    prior: JointPrior, likelihood: Likelihood, theta: np.ndarray, tick: Callable[[], Any]
) -> Optimum:
    """The mode that is reached by climbing from θ."""
    start = UnboundedPrior(prior).start_at(theta)
    return maximise(posterior_problem(prior, likelihood, tick), start, tolerance=1e-3)


def _valley(problem: Problem, found: Search, modes: list[np.ndarray]) -> Valley:
    """The lowest point that the search passed between two modes, or else their midpoint in ρ."""
    first, second = modes
    rho = max(problem.rhos, key=lambda k: abs(math.tanh(first[k]) - math.tanh(second[k])))
    low, high = sorted([first[rho], second[rho]])
    between = [point for point in found.paths.get(rho, []) if low < point.theta[rho] < high]
    if not between:
        return Valley(rho, math.atanh((math.tanh(low) + math.tanh(high)) / 2))
    lowest = min(between, key=lambda point: (point.value, point.theta[rho]))
    return Valley(rho, lowest.theta[rho])


def _falls_steeply(prepared: PreparedPosterior) -> bool:
    """Whether, three SDs out along some axis, the density falls far faster than a normal one.

    Only the 30 axes that move the core most are tried.
    """
    prior = prepared.prior
    core_moves = np.abs(prior.matrix[prior.parameters.core] @ prepared.frame.factor).sum(axis=0)
    axes = np.eye(prior.size)[np.argsort(-core_moves)[:30]]
    x = np.concatenate([np.zeros((1, prior.size)), -3 * axes, 3 * axes])
    y, log_prior = prepared.constrain(x)
    with np.errstate(all="ignore"):
        log_density = log_prior + prepared.likelihood.values(prior.to_theta(y))
    return not np.all(log_density[0] - log_density < _STEEP_DROP)


def _root(information: np.ndarray) -> np.ndarray:
    """A square root of the covariance."""
    covariance = positive_inverse(information)[0]
    scale = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    return scale[:, None] * vectors * np.sqrt(np.maximum(values, 1e-14))


def _frame(problem: Problem, best: Optimum, ridge: list[Optimum]) -> Frame:
    """The frame at a mode: a root of the ρs' covariance, and one of the others' given the ρs."""
    information = best.elimination.schur
    rhos = list(problem.rhos)
    size = len(best.theta)
    others = ~np.isin(np.arange(size), rhos)
    factor = np.zeros((size, size))
    factor[np.ix_(others, others)] = _root(information[np.ix_(others, others)])
    bend = np.zeros((0, 3, size))
    if rhos:
        covariance = positive_inverse(information)[0]
        values, vectors = np.linalg.eigh(covariance[np.ix_(rhos, rhos)])
        factor[np.ix_(rhos, rhos)] = vectors * np.sqrt(np.clip(values, 1e-24, 1)) @ vectors.T
        bend = _ridge_cubics(problem, best, ridge, others)
    return Frame(best.theta, factor, bend, np.array(rhos, dtype=np.int64))


def _ridge_cubics(
    problem: Problem, best: Optimum, ridge: list[Optimum], others: np.ndarray
) -> np.ndarray:
    """`Frame.bend`: how the `others` follow each ρ, as cubics in tanh z_ρ less its modal value.

    They are fitted by least squares to the ridge's points and tangents, favouring those with more
    mass. Where the points span too little of a ρ, its cubic is a straight line.
    """
    rhos = list(problem.rhos)
    turns = np.array([np.tanh(point.theta[rhos]) - np.tanh(best.theta[rhos]) for point in ridge])
    spans = np.maximum(np.abs(turns).max(axis=0), 1e-3)[:, None]
    powers = np.arange(1, 4)
    used = (powers == 1) | (spans > 0.03)
    regressors, responses = [], []
    for point, turn in zip(ridge, turns[..., None] / spans, strict=True):
        weight = math.exp((point.value - best.value) / 4)
        regressors.append(weight * (turn**powers)[used])
        responses.append(weight * (point.theta - best.theta))
        for own, rho, span in zip(np.eye(len(rhos)), rhos, spans, strict=True):
            slope = tangent(problem, point, rho, rhos) * math.cosh(point.theta[rho]) ** 2 * span
            regressors.append(0.2 * weight * (own[:, None] * powers * turn ** (powers - 1))[used])
            responses.append(0.2 * weight * slope)
    bend = np.zeros((len(rhos), 3, len(best.theta)))
    bend[used] = np.linalg.lstsq(np.array(regressors), np.array(responses))[0]
    bend *= np.where(others, 1 / (spans**powers)[..., None], 0.0)
    return bend
