"""The whole model: what one person contributes to the likelihood, given their confounder.

With U = σu, H = Λ0(t) exp(x_t'β) and s = 2W − 1, a binary treatment gives

    L = [λ0(t) exp(x_t'β)]^δ ∫ φ(u) exp(δσu − H e^{σu}) Φ(s (a + ρu) / √(1 − ρ²)) du,

which is the joint density in section 3.1 of Orihara (2022) with V integrated out. Summed over
quadrature nodes the integrand is the marginal likelihood, summed over random draws it is the
E-step, and at one node per person it is the explicit latent model.

These functions take NumPy arrays, or PyTensor variables with PyTensor's `ops`.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from bayes_coxiv.data.treatments import POINT, Family


class Ops(NamedTuple):
    """The functions in which the array libraries differ."""

    exp: Callable[..., Any]
    expm1: Callable[..., Any]
    log: Callable[..., Any]
    where: Callable[..., Any]
    log_ndtr: Callable[..., Any]
    ndtri: Callable[..., Any]


NUMPY = Ops(np.exp, np.expm1, np.log, np.where, special.log_ndtr, special.ndtri)


def log_integrand(
    u: Any,
    *,
    cumulative_hazard: Any,
    gap: Any,
    event: Any,
    response: Any,
    index: Any,
    rho: Any,
    sigma: Any,
    tau: Any = 1.0,
    family: Family,
    ops: Ops = NUMPY,
) -> Any:
    """log p(time, treatment | u), apart from an event's own log λ0(t) + x_t'β.

    `index` is a = x_w'α. `gap` is 0 unless the event lies in an interval after the time, and then
    the cumulative hazard over that interval.
    """
    survival = log_survival_factor(sigma * u, cumulative_hazard, gap, event, ops)
    return survival + log_treatment_factor(u, response, index, rho, tau, family, ops)


def log_survival_factor(
    confounder: Any, cumulative_hazard: Any, gap: Any, event: Any, ops: Ops = NUMPY
) -> Any:
    """δU − H e^U, plus log P(event within the interval) where there is one."""
    frailty = ops.exp(confounder)
    within = -ops.expm1(-ops.where(gap > 0, gap, 1.0) * frailty)
    return event * confounder - cumulative_hazard * frailty + ops.where(gap > 0, ops.log(within), 0)


def log_treatment_factor(
    u: Any, response: Any, index: Any, rho: Any, tau: Any, family: Family, ops: Ops = NUMPY
) -> Any:
    """log p(W | u): the chance that V | u ~ Normal(ρu, 1 − ρ²) lies where the treatment says."""
    spread = (1 - rho**2) ** 0.5
    z = (rho * u - family.edge(response, index, tau, ops)) / spread
    if family.region == POINT:
        return -0.5 * z**2 - ops.log(tau * spread * math.sqrt(2 * math.pi))
    return ops.log_ndtr((2 * response - 1) * z)


def draw_latent(rho: float, sigma: float, count: int, rng: np.random.Generator) -> tuple[Any, Any]:
    """(V, U) ~ Normal(0, [[1, ρσ], [ρσ, σ²]])."""
    v, other = rng.normal(size=(2, count))
    return v, sigma * (rho * v + np.sqrt(1 - rho**2) * other)
