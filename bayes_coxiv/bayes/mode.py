"""Find the posterior's modes, and from them the frame in which it is nearly a standard normal."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_coxiv.bayes import density
from bayes_coxiv.bayes.density import Frame, prior_terms
from bayes_coxiv.bayes.joint_prior import JointPrior
from bayes_coxiv.data.copulas import COPULAS
from bayes_coxiv.data.design import Design
from bayes_coxiv.likelihood.information import Information, positive_inverse
from bayes_coxiv.likelihood.marginal import Derivatives, Likelihood
from bayes_coxiv.mle.conclusion import rival_mode
from bayes_coxiv.mle.newton import Optimum, Problem, holding, maximise, move_to, tangent
from bayes_coxiv.mle.problem import NO_HAZARD, starting_point, step_length
from bayes_coxiv.mle.search import Search, search

_RIDGE_DROP = 10.0
_FURTHEST = 8.0
_STRAIGHT = 0.05
"""Where atanh ρ and log σ have smaller SDs than this, their ridge is as good as straight."""
_WALL = 12.0  # a normal density falls by 4.5


@dataclass(frozen=True)
class Landscape:
    """A posterior made ready to sample."""

    prior: JointPrior
    likelihood: Likelihood
    frame: Frame
    modes: list[np.ndarray]
    """In z, highest first, leaving out those that are far lower."""
    rival: dict[str, Any] | None
    awkward: bool
    """Whether it is far from normal even in the frame, so that NUTS needs short steps."""
    valley: tuple[int, float] | None = None
    """Between two modes: the coordinate of the ρ in which they differ, and its lowest point."""

    def constrain(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For x, one draw to a row, the prior's coordinates and the log prior of x."""
        table, z = density.prior_table(self.prior), self.frame.to_unbounded(x)
        terms = np.array([prior_terms(table, row) for row in z])
        y, log_prior = terms[:, density.Y], terms[:, density.LOG_PRIOR].sum(axis=1)
        if self.prior.tilt.effects:
            with np.errstate(all="ignore"):
                log_prior += self.prior.tilt.value(self.prior.to_theta(y))
        return y, log_prior


def posterior_problem(
    prior: JointPrior, likelihood: Likelihood, tick: Callable[[], Any]
) -> Problem:
    """The log density of z."""
    table, matrix, size = density.prior_table(prior), prior.matrix, prior.size
    varied, step = matrix.any(axis=1), 1e-3
    straight = ~np.isfinite([v.prior.form[-2:] for v in prior.coordinates]).any(axis=1)
    slope = prior_terms(table, np.zeros(size))[density.D_LINKED]

    def evaluate(z: np.ndarray, _: np.ndarray) -> Derivatives:
        tick()
        terms = prior_terms(table, z)
        second = (prior_terms(table, z + step) - prior_terms(table, z - step)) / (2 * step)
        with np.errstate(all="ignore"):
            theta = matrix @ terms[density.LINKED] + prior.offset
            inner = likelihood.evaluate(theta, varied)
            tilt, tilt_gradient, tilt_hessian = prior.tilt.derivatives(theta)
            assert inner.information is not None
            jacobian = matrix * terms[density.D_LINKED]
            pull = (inner.gradient + tilt_gradient) @ matrix
            own = pull * second[density.D_LINKED] + second[density.D_LOG_PRIOR]
            in_theta = inner.information.dense() - tilt_hessian
            information = jacobian.T @ in_theta @ jacobian - np.diag(own)
            value = inner.value + tilt + terms[density.LOG_PRIOR].sum()
            gradient = pull * terms[density.D_LINKED] + terms[density.D_LOG_PRIOR]
        value = value if math.isfinite(value + information.sum()) else -math.inf
        return Derivatives(value, gradient, Information.of_matrix(information, likelihood.grid))

    def reach(change: np.ndarray) -> float:
        in_theta = step_length(prior.parameters, matrix @ (change * slope * straight))
        return max(in_theta, float(np.abs(change * ~straight).max()))

    rhos, corner = tuple(v.span.start for v in prior.rhos.values()), None
    limit = np.where(straight, np.inf, 5 * _FURTHEST)
    limit[list(rhos)] = _FURTHEST
    for rho in prior.rhos.values():
        form = rho.prior.form
        if COPULAS[prior.spec.layout.copula].kinked and form.lower < 0 < form.upper:
            corner = math.atanh((form.lower + form.upper) / (form.lower - form.upper))
    return Problem(evaluate, np.ones(size, dtype=bool), -limit, limit, reach, rhos, corner)


def explore(
    prior: JointPrior, tick: Callable[[], Any] = lambda: None, design: Design | None = None
) -> Landscape:
    """Search for modes from several values of ρ; for large data, on a subsample first.

    `design` replaces the prior's own, to give its people other weights.
    """
    likelihood = Likelihood(design or prior.spec.design)
    start, problem = first_guess(prior, likelihood), posterior_problem(prior, likelihood, tick)
    found = search(
        likelihood, problem, start, lambda small: (posterior_problem(prior, small, tick), start)
    )
    table = density.prior_table(prior)
    best = found.modes[0]
    points = found.modes + [point for path in found.paths.values() for point in path]
    near = [point for point in points if best.value - point.value < _RIDGE_DROP]
    modes = [
        (mode.theta, mode.value) for mode in found.modes if best.value - mode.value < _RIDGE_DROP
    ]
    in_theta = [(prior.to_theta(prior_terms(table, z)[density.Y]), height) for z, height in modes]
    rival = rival_mode(likelihood, in_theta)
    kept = [z for z, _ in modes[: 1 + bool(rival)]]
    frame = _frame(problem, best, near)
    awkward = bool(rival) or (not found.subsampled and _has_walls(prior, likelihood, frame))
    return Landscape(prior, likelihood, frame, kept, rival, awkward, _valley(problem, found, kept))


def explore_from(
    prior: JointPrior, likelihood: Likelihood, theta: np.ndarray, tick: Callable[[], Any]
) -> Landscape:
    """Climb to the mode near θ, and follow the ridge of each ρ a little way from there."""
    problem = posterior_problem(prior, likelihood, tick)
    best = mode_from(prior, likelihood, theta, tick)
    spreads = np.sqrt(np.diag(best.step.covariance))
    curved = bool(np.any(spreads[prior.confounding] > _STRAIGHT))
    ridge = [best]
    for rho in problem.rhos if curved else ():
        others = holding(problem, [k for k in problem.rhos if k != rho])
        for distance in (-2, 2):
            value = best.theta[rho] + distance * min(spreads[rho], 0.5)
            ridge.append(move_to(others, best, rho, value, tolerance=0.3))
    return Landscape(prior, likelihood, _frame(problem, best, ridge), [best.theta], None, curved)


def first_guess(prior: JointPrior, likelihood: Likelihood) -> np.ndarray:
    """z with no effects and no confounding."""
    theta = starting_point(likelihood, prior.spec)
    baseline = theta[likelihood.parameters.baseline]
    empty = baseline == NO_HAZARD
    baseline[empty] = baseline[~empty].mean() if not empty.all() else -5.0
    return density.unconstrain(density.prior_table(prior), prior.from_theta(theta))


def mode_from(
    prior: JointPrior, likelihood: Likelihood, theta: np.ndarray, tick: Callable[[], Any]
) -> Optimum:
    """The mode that is reached by climbing from θ."""
    start = density.unconstrain(density.prior_table(prior), prior.from_theta(theta))
    return maximise(posterior_problem(prior, likelihood, tick), start, tolerance=1e-3)


def _valley(problem: Problem, found: Search, modes: list[np.ndarray]) -> tuple[int, float] | None:
    if len(modes) < 2:
        return None
    rho = max(problem.rhos, key=lambda k: abs(math.tanh(modes[0][k]) - math.tanh(modes[1][k])))
    low, high = sorted(mode[rho] for mode in modes)
    between = [
        (p.value, p.theta[rho]) for p in found.paths.get(rho, []) if low < p.theta[rho] < high
    ]
    return rho, min(between, default=(0, math.atanh((math.tanh(low) + math.tanh(high)) / 2)))[1]


def _has_walls(prior: JointPrior, likelihood: Likelihood, frame: Frame) -> bool:
    """Whether, three SDs out along some axis, the density falls far faster than a normal one."""
    axes = np.argsort(-np.abs(prior.matrix[prior.parameters.core] @ frame.factor).sum(axis=0))[:30]
    x = np.concatenate(
        [np.zeros((1, prior.size)), *(s * np.eye(prior.size)[axes] for s in (-3, 3))]
    )
    y, log_prior = Landscape(prior, likelihood, frame, [], None, False).constrain(x)
    with np.errstate(all="ignore"):
        heights = log_prior + likelihood.values(prior.to_theta(y))
    return not np.all(heights[0] - heights < _WALL)


def _root(information: np.ndarray) -> np.ndarray:
    """A square root of the covariance."""
    covariance = positive_inverse(information)[0]
    scale = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    return scale[:, None] * vectors * np.sqrt(np.maximum(values, 1e-14))


def _frame(problem: Problem, best: Optimum, ridge: list[Optimum]) -> Frame:
    information, rhos, size = best.elimination.schur, list(problem.rhos), len(best.theta)
    others, factor = ~np.isin(np.arange(size), rhos), np.zeros((size, size))
    factor[np.ix_(others, others)] = _root(information[np.ix_(others, others)])
    bend = np.zeros((len(rhos), 3, size))
    if rhos:
        values, vectors = np.linalg.eigh(positive_inverse(information)[0][np.ix_(rhos, rhos)])
        factor[np.ix_(rhos, rhos)] = vectors * np.sqrt(np.clip(values, 1e-24, 1)) @ vectors.T
        # Fit the cubics to the ridge's points and tangents, favouring those with more mass.
        turns = np.array(
            [np.tanh(point.theta[rhos]) - np.tanh(best.theta[rhos]) for point in ridge]
        )
        reach, powers = np.maximum(np.abs(turns).max(axis=0), 1e-3)[:, None], np.arange(1, 4)
        used, left, right = (powers == 1) | (reach > 0.03), [], []
        for point, turn in zip(ridge, turns[..., None] / reach, strict=True):
            weight = math.exp((point.value - best.value) / 4)
            left.append(weight * (turn**powers)[used])
            right.append(weight * (point.theta - best.theta))
            for own, rho, unit in zip(np.eye(len(rhos)), rhos, reach, strict=True):
                along = tangent(problem, point, rho, rhos) * math.cosh(point.theta[rho]) ** 2 * unit
                left.append(0.2 * weight * (own[:, None] * powers * turn ** (powers - 1))[used])
                right.append(0.2 * weight * along)
        bend[used] = np.linalg.lstsq(np.array(left), np.array(right))[0]
        bend *= others / (reach**powers)[..., None]
    return Frame(best.theta, factor, bend, np.array(rhos, dtype=np.int64))
