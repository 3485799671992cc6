"""The prior as a function of the unbounded coordinates z, with the derivatives that Newton needs.

It is the NumPy side of `density.log_posterior`, and calls the same compiled parts.
"""

from collections.abc import Callable
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from bayes_coxiv.inference.mle.problem import NO_HAZARD, starting_point
from bayes_coxiv.inference.posterior.density import prior_table, prior_terms, unconstrain
from bayes_coxiv.inference.posterior.hierarchies import (
    NONE,
    Hierarchies,
    apply_hierarchies,
    pull_back_hierarchies,
    unbounded_coefficients,
)
from bayes_coxiv.inference.priors.joint import JointPrior, Variable
from bayes_coxiv.likelihood.information import positive_inverse
from bayes_coxiv.likelihood.marginal import Likelihood

_STEP = 1e-3
_known: WeakKeyDictionary[JointPrior, Hierarchies] = WeakKeyDictionary()


class PriorTerms(NamedTuple):
    """The rows of `prior_terms` by name, each with a value for every coordinate.

    The two derivatives leave out all that passes through a hierarchy.
    """

    y: np.ndarray
    linked: np.ndarray
    d_linked: np.ndarray
    log_prior: np.ndarray
    d_log_prior: np.ndarray


class UnboundedPrior:
    """A `JointPrior` on the scale of z, without its tilt."""

    def __init__(self, prior: JointPrior) -> None:
        self._prior = prior
        self._table = prior_table(prior)
        if prior not in _known:
            _known[prior] = _hierarchies_of(prior)
        self.hierarchies = _known[prior]
        self._is_hierarchical = bool(len(self.hierarchies.coordinate))

    def terms(self, z: np.ndarray) -> PriorTerms:
        """Each coordinate's value and log prior, at one z."""
        terms = PriorTerms(*prior_terms(self._table, z))
        if self._is_hierarchical:
            apply_hierarchies(self.hierarchies, z, terms.y, terms.linked, terms.log_prior)
            terms.d_log_prior[self.hierarchies.coordinate] = 0.0
        return terms

    def theta(self, z: np.ndarray) -> np.ndarray:
        """θ at one z."""
        return self._prior.to_theta(self.terms(z).y)

    def start_at(self, theta: np.ndarray) -> np.ndarray:
        """A z that gives θ, or that lies well inside its bounds where θ does not."""
        y = self._prior.from_theta(theta)
        z = unconstrain(self._table, y)
        z[self.hierarchies.coordinate] = unbounded_coefficients(self.hierarchies, y)
        return z

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        """dθ/dz."""
        matrix = self._prior.matrix
        jacobian = matrix * self.terms(z).d_linked
        if self._is_hierarchical:
            own = self.hierarchies.coordinate
            jacobian[:, own] = 0.0
            through = self._differences(lambda at: self.terms(at).linked, z)[own]
            jacobian += matrix[:, own] @ through
        return jacobian

    def gradient(self, z: np.ndarray, by_theta: np.ndarray) -> np.ndarray:
        """The gradient in z of the log prior, plus that of a function with these slopes in θ."""
        return self._gradient(z, by_theta @ self._prior.matrix)

    def _gradient(self, z: np.ndarray, by_linked: np.ndarray) -> np.ndarray:
        terms = self.terms(z)
        slope = by_linked.copy()
        if self._is_hierarchical:
            pull_back_hierarchies(self.hierarchies, z, terms.y, slope)
        return slope * terms.d_linked + terms.d_log_prior

    def hessian(self, z: np.ndarray, by_theta: np.ndarray) -> np.ndarray:
        """The derivative of `gradient` in z, with the slopes in θ held, by central differences."""
        by_linked = by_theta @ self._prior.matrix
        # Outside the hierarchies no coordinate bears on another, so all can be moved at once.
        rise = self._gradient(z + _STEP, by_linked) - self._gradient(z - _STEP, by_linked)
        hessian = np.diag(rise / (2 * _STEP))
        if self._is_hierarchical:
            within = self._differences(lambda at: self._gradient(at, by_linked), z)
            hyper = [variable.span.start for variable in self._prior.hyperparameters]
            within[hyper] = within[:, hyper].T
            block = np.ix_(*[[*hyper, *self.hierarchies.coordinate]] * 2)
            hessian[block] = (within[block] + within[block].T) / 2
        return hessian

    def precision(self, z: np.ndarray) -> np.ndarray:
        """The log prior's own curvature in each coordinate, where that is downward."""
        hessian = self.hessian(z, np.zeros(len(self._prior.matrix)))
        return np.maximum(-np.diag(hessian), 0)

    def _differences(
        self, function: Callable[[np.ndarray], np.ndarray], z: np.ndarray
    ) -> np.ndarray:
        """A function's derivatives in the hierarchies' coordinates, one to a column.

        One site's effects do not bear on another's, so a whole variable is moved at once. That
        gives the rows of its own family only, and not those of the hyperparameters.
        """

        def slope_along(span: slice) -> np.ndarray:
            step = np.zeros(len(z))
            step[span] = _STEP
            return (function(z + step) - function(z - step)) / (2 * _STEP)

        result = np.zeros((len(z), len(z)))
        everyone = np.arange(len(z))
        for variable in self._prior.hyperparameters:
            result[:, variable.span.start] = slope_along(variable.span)
        members = [variable for variable in self._prior.variables if variable.hierarchy]
        for variable in members:
            slope = slope_along(variable.span)
            for other in members:
                if other.dimension == variable.dimension:
                    result[everyone[other.span], everyone[variable.span]] = slope[other.span]
        return result


def neutral_theta(prior: JointPrior, likelihood: Likelihood) -> np.ndarray:
    """The θ of no effects and no confounding, with some hazard in every interval."""
    theta = starting_point(likelihood, prior.spec)
    baseline = theta[likelihood.parameters.baseline]
    empty = baseline == NO_HAZARD
    baseline[empty] = baseline[~empty].mean() if not empty.all() else -5.0
    return theta


def _hierarchies_of(prior: JointPrior) -> Hierarchies:
    """A prior's hierarchies, as compiled code reads them."""
    by_name = {variable.name: variable for variable in prior.variables}

    def coordinates(name: str | None, like: Variable) -> np.ndarray:
        own = [NONE] if name is None else np.arange(prior.size)[by_name[name].span]
        return np.broadcast_to(own, len(like.labels))

    parts = [np.empty((4, 0), dtype=np.int64)]
    for variable in prior.variables:
        if variable.hierarchy is not None:
            names = (variable.name, *variable.hierarchy)
            parts.append(np.array([coordinates(name, variable) for name in names]))
    coordinate, sd, partner, correlation = np.concatenate(parts, axis=1)
    precision = _data_precision(prior, coordinate, sd) if len(coordinate) else np.empty(0)
    return Hierarchies(coordinate, sd, partner, correlation, precision)


def _data_precision(prior: JointPrior, coordinate: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Roughly how much the data add to the precision of each of the hierarchies' coefficients.

    It is taken with no effects and no confounding, and with the SDs at their starting values.
    """
    likelihood = Likelihood(prior.spec.design)
    theta = neutral_theta(prior, likelihood)
    information = likelihood.evaluate(theta, prior.matrix.any(axis=1)).information
    assert information is not None
    moves = prior.matrix[:, coordinate]
    of_prior = prior.from_theta(theta)[sd] ** -2
    covariance, _ = positive_inverse(moves.T @ information.dense() @ moves + np.diag(of_prior))
    return np.maximum(1 / np.diag(covariance) - of_prior, 0.0)
