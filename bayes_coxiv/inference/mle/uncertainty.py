"""The sampling covariance of a point estimate, and of functions of it."""

import math

import numpy as np

from bayes_coxiv.inference.mle.newton import Problem
from bayes_coxiv.likelihood.information import Elimination, positive_inverse
from bayes_coxiv.likelihood.marginal import Likelihood

_UNIFORM_PRECISION = 3.0  # of a value spread evenly over (−1, 1)
_FLAT_PRECISION = 0.25


def cluster_totals(likelihood: Likelihood, scores: np.ndarray) -> np.ndarray:
    """(direction, cluster): weighted sums of the rows' scores. With none, each person is one."""
    people = likelihood.design.people
    row_of = likelihood.row_of
    return np.array([np.bincount(people.cluster, c[row_of] * people.weight) for c in scores.T])


class Uncertainty:
    """The inverse information, or the sandwich for clusters and sampling weights.

    At the boundary the likelihood's curvature in ρ says nothing, and to treat ρ as known there
    would give the narrowest intervals just when the data say least. Its information is then the
    variance of its efficient score, plus that of knowing |ρ| < 1.
    """

    def __init__(
        self, likelihood: Likelihood, problem: Problem, theta: np.ndarray, elimination: Elimination
    ) -> None:
        self._likelihood = likelihood
        self._theta = theta
        self._elimination = elimination
        size = len(problem.lower)
        at_lower = theta[:size] <= problem.lower + 1e-9
        at_upper = theta[:size] >= problem.upper - 1e-9
        self.at_bound = at_lower | at_upper
        inner = problem.free[:size] & ~self.at_bound & ~np.isin(np.arange(size), problem.rhos)
        self._inverse = np.zeros((size, size))
        block = np.ix_(inner, inner)
        self._inverse[block], definite = positive_inverse(elimination.schur[block])
        self.definite = definite and elimination.exact
        self.rho_approximate = False
        # Each ρ joins the inverse in turn, by the formula for the inverse of a bordered matrix.
        for rho in problem.rhos:
            follow = -self._inverse @ elimination.schur[:, rho]
            follow[rho] = 1.0
            information = follow @ elimination.schur @ follow
            to_rho = math.cosh(theta[rho]) ** -4  # (dρ / d atanh ρ)²
            if self.at_bound[rho] or information < _FLAT_PRECISION * to_rho:
                self.rho_approximate = True
                information = self.score_variance(follow) + _UNIFORM_PRECISION * to_rho
            self._inverse += np.outer(follow, follow) / information

    def _with_baseline(self, core: np.ndarray) -> np.ndarray:
        """Extend directions in the core to all of θ, with the baseline kept at its best."""
        return np.concatenate([core, -self._elimination.response @ core])

    def _scores(self, directions: np.ndarray) -> np.ndarray:
        return np.concatenate(list(self._likelihood.scores(self._theta, directions)))

    def score_variance(self, core_direction: np.ndarray) -> float:
        """The information along one direction, from the spread of the people's scores."""
        scores = self._scores(self._with_baseline(core_direction[:, None]))[:, 0]
        weight = self._likelihood.rows.weight
        return float(weight @ (scores - np.average(scores, weights=weight)) ** 2)

    def _cluster_totals(self, directions: np.ndarray) -> np.ndarray:
        """Each cluster's influence on each estimate."""
        return cluster_totals(self._likelihood, self._scores(directions))

    def core(self) -> np.ndarray:
        """The covariance of the standardised core."""
        if not self._likelihood.design.layout.sandwich:
            return self._inverse
        totals = self._cluster_totals(self._with_baseline(self._inverse))
        return totals @ totals.T

    def design_effects(self) -> np.ndarray:
        """How many times each core parameter's variance is that of independent, equal people.

        Both variances come from the same scores. The information would not do for the second:
        where the likelihood is far from quadratic it strays from the scores' variance by chance.
        """
        ones = np.ones(len(self._inverse))
        if not self._likelihood.design.layout.sandwich:
            return ones
        plain = self._likelihood.rows.weight @ self._scores(self._with_baseline(self._inverse)) ** 2
        return np.divide(np.diag(self.core()), plain, out=ones, where=plain > 0)

    def variances(self, gradients: np.ndarray) -> np.ndarray:
        """The delta method, for functions whose gradients in θ are the columns."""
        size = len(self._inverse)
        reduced = gradients[:size] - self._elimination.response.T @ gradients[size:]
        directions = self._with_baseline(self._inverse @ reduced)
        directions[size:] += self._elimination.solve(gradients[size:])
        if self._likelihood.design.layout.sandwich:
            return np.sum(self._cluster_totals(directions) ** 2, axis=1)
        return np.maximum(np.sum(gradients * directions, axis=0), 0)
