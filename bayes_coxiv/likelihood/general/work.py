"""What the integrals of one person read and write."""

import numpy as np

from bayes_coxiv.design.outcomes.causes import MOST_CAUSES
from bayes_coxiv.families.treatments import MOST_LEVELS
from bayes_coxiv.likelihood.workspace import BLOCK, rows

_BY_CAUSE = "hazard event log_hazard d_hazard d_rho d_sigma slope spread u frailty"
_SCALARS = "rho sigma load variance"
PIECE = np.dtype(
    [(name, np.float64, (MOST_CAUSES, BLOCK)) for name in _BY_CAUSE.split()]
    + rows("gap low high value d_gap d_low d_high")
    # One node: where it is, its weight, and its integrand as exp(exponent) × factor.
    + rows("v weight exponent factor share at_low at_high wider")
    # Over V: a table's argument and values, the log integrand's shape, and its range.
    + rows("x g0 g1 g2 rise curvature log_wider first last peak total")
    # Over u, in the notation of `copulas`.
    + rows("a a_theta t logistic grown w w_v w_theta")
    + [("edge", np.float64, (2, 6, BLOCK))]
    + [(name, np.float64, MOST_CAUSES) for name in _SCALARS.split()]
    + [(name, np.float64) for name in ("sharpness", "theta", "theta_slope")]
    + [("steps", np.float64, MOST_LEVELS), ("causes", np.int64), ("gaps", np.int64)]
)
"""A *piece* is the chance of the outcomes with V between two edges, or their density at a point.

It reads the first `causes` of `hazard` and `event`, any `gap`, and `low` and `high`, for a block of
people. It writes its logarithm as `value`, and the slopes of that: `d_rho` in atanh ρ, `d_sigma` in
log σ, and `d_low` and `d_high` in the edges, of which the second is also the point.
`load` is σρ and `variance` is σ²(1 − ρ²).
"""
LEAST_HAZARD = 1e-14
