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
    treatment: Any,
    index: Any,
    rho: Any,
    sigma: Any,
    tau: Any = 1.0,
    model: str,
    ops: Ops = NUMPY,
) -> Any:
    """log p(time, treatment | u), apart from an event's own log λ0(t) + x_t'β.

    `index` is a = x_w'α. `gap` is 0 unless the event lies in an interval after the time, and then
    the cumulative hazard over that interval.
    """
    return log_survival_factor(sigma * u, cumulative_hazard, gap, event, ops) + (
        log_treatment_factor(u, treatment, index, rho, tau, model, ops)
    )


def log_survival_factor(
    confounder: Any, cumulative_hazard: Any, gap: Any, event: Any, ops: Ops = NUMPY
) -> Any:
    """δU − H e^U, plus log P(event within the interval) where there is one."""
    frailty = ops.exp(confounder)
    within = -ops.expm1(-ops.where(gap > 0, gap, 1.0) * frailty)
    return event * confounder - cumulative_hazard * frailty + ops.where(gap > 0, ops.log(within), 0)


def log_treatment_factor(
    u: Any, treatment: Any, index: Any, rho: Any, tau: Any, model: str, ops: Ops = NUMPY
) -> Any:
    """log p(W | u), from V | u ~ Normal(ρu, 1 − ρ²)."""
    spread = (1 - rho**2) ** 0.5
    if model == "continuous":
        z = ((treatment - index) / tau - rho * u) / spread
        return -0.5 * z**2 - ops.log(tau * spread * math.sqrt(2 * math.pi))
    return ops.log_ndtr((2 * treatment - 1) * (probit_index(index, model, ops) + rho * u) / spread)


def probit_index(index: Any, model: str, ops: Ops = NUMPY) -> Any:
    """a itself; or for a logit treatment Φ⁻¹(expit(a)), which joins it to U by a normal copula."""
    if model != "logit":
        return index
    sign = ops.where(index > 0, 1.0, -1.0)  # work in the lower tail, which keeps its precision
    return -sign * ops.ndtri(1 / (1 + ops.exp(sign * index)))
