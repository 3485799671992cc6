"""What the direct effects' priors do to the model's own margin of the effects.

The tilt takes that margin out. Its nodes are found under normal *working* priors, for which
Laplace's method is good. Given the effects, the likelihood of the direct effects is close to normal
too. So the margin under the true priors follows from the one under the working priors.
"""

import numpy as np

from bayes_coxiv.inference.mle.newton import Optimum
from bayes_coxiv.inference.posterior.anchoring.integrals import Mixtures, log_integral
from bayes_coxiv.inference.priors.direct import free_priors
from bayes_coxiv.inference.priors.joint import JointPrior
from bayes_coxiv.model.specification import Specification


class TruePriors:
    """The log of the margin under the true priors, less that under the working ones."""

    def __init__(self, spec: Specification, working: JointPrior, origin: Optimum) -> None:
        parameters = working.parameters
        rows = [k for cause in parameters.causes for k in range(parameters.size)[cause.direct]]
        self._at = np.argmax(np.abs(working.matrix[rows]), axis=1)
        forms = [working.coordinates[k].prior.form for k in self._at]
        centres, scales = np.array([(form.loc, form.scale) for form in forms]).T
        priors = free_priors(spec.layout) * len(parameters.causes)
        self._mixtures = Mixtures.of(priors).rescaled(centres, scales)
        self._usual = self._covariance(origin)

    def _covariance(self, mode: Optimum) -> np.ndarray:
        return mode.step.covariance[np.ix_(self._at, self._at)]

    def _difference(self, centre: np.ndarray, covariance: np.ndarray) -> float:
        """From the posterior under the working priors, on whose scale those are standard normal."""
        sizes, axes = np.linalg.eigh(covariance)
        sizes = np.minimum(sizes, 1.0)  # a likelihood cannot widen its prior
        linear = axes @ (centre @ axes / sizes)
        precision = axes * (1 / sizes - 1) @ axes.T
        under_working = (linear @ centre + np.log(sizes).sum()) / 2
        return log_integral(self._mixtures, linear, precision) - under_working

    def at(self, mode: Optimum, tangents: np.ndarray) -> tuple[float, np.ndarray, float]:
        """A part whose slope along the `tangents` is known, that slope, and the small remainder.

        The first holds the direct effects' covariance at what it is with no effect.
        """
        centre = mode.theta[self._at]
        value = self._difference(centre, self._usual)
        steps = 1e-4 * tangents[:, self._at]
        rises = [
            self._difference(centre + step, self._usual)
            - self._difference(centre - step, self._usual)
            for step in steps
        ]
        return (
            value,
            np.array(rises) / 2e-4,
            self._difference(centre, self._covariance(mode)) - value,
        )
