"""Balke and Pearl's bounds on the population's difference in survival.

With a valid binary instrument and a binary treatment, nothing more need be assumed. Each bound is
the tightest of eight linear forms in the chances P(survived, treated | arm).
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

# The columns are p_yw.z for yw = 00, 01, 10 and 11 in the arm z = 0, the same in z = 1, and then 1.
_LOWER = np.array(
    [
        [1, 0, 0, 0, 0, 0, 0, 1, -1],
        [0, 0, 0, 0, 1, 0, 0, 1, -1],
        [0, 0, 0, 1, 1, 0, 0, 0, -1],
        [1, 0, 0, 1, 0, 0, 0, 0, -1],
        [2, 0, 0, 1, 0, 0, 1, 1, -2],
        [1, 0, 0, 2, 1, 1, 0, 0, -2],
        [0, 0, 1, 1, 2, 0, 0, 1, -2],
        [1, 1, 0, 0, 1, 0, 0, 2, -2],
    ],
    dtype=float,
)
_FORMS = np.array([_LOWER, _LOWER[:, [2, 3, 0, 1, 6, 7, 4, 5, 8]]])
"""The second eight bound the difference in risk from below, and so that in survival from above."""
_MAY_BE_TIGHTEST = 3.0
"""A form within this many of its standard errors of the tightest may truly be that."""


class Forms(NamedTuple):
    """(2, 8): lower bounds on the difference in survival, and on that in risk."""

    values: np.ndarray
    variances: np.ndarray

    @classmethod
    def of(cls, chances: np.ndarray, covariance: np.ndarray) -> "Forms":
        """From the eight chances, in the order of the columns above."""
        slopes = _FORMS[..., :-1]
        variances = np.sum(slopes @ covariance * slopes, axis=-1)
        return cls(_FORMS @ np.append(chances, 1), np.maximum(variances, 0))

    def bounds(self) -> tuple[float, float]:
        """The lower and the upper bound."""
        return float(self.values[0].max()), float(-self.values[1].max())

    def interval(self, level: float) -> tuple[float, float]:
        """Limits that hold both bounds with at least this probability.

        The largest of several estimates is too large. So each side has Bonferroni's correction for
        the distinct forms that may be its tightest.
        """
        limits = []
        for values, variances in zip(self.values, self.variances, strict=True):
            errors = np.sqrt(variances)
            near = values + _MAY_BE_TIGHTEST * errors >= values.max()
            distinct = np.unique(np.round([values[near], errors[near]], 10), axis=1).shape[1]
            critical = -ndtri((1 - level) / 2 / distinct)
            limits.append(max(float(np.max(values - critical * errors)), -1.0))
        return limits[0], -limits[1]
