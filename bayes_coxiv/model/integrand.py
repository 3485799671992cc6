"""The whole model: what one person contributes to the likelihood, given their confounder.

With U = σu, H = Λ0(t) exp(x_t'β) and s = 2W − 1, a binary treatment gives

    L = [λ0(t) exp(x_t'β)]^δ ∫ φ(u) exp(δσu − H e^{σu}) Φ(s (a + ρu) / √(1 − ρ²)) du,

which is the joint density in section 3.1 of Orihara (2022) with V integrated out. Summed over
quadrature nodes the integrand is the marginal likelihood, summed over random draws it is the
E-step, and at one node per person it is the explicit latent model.

With several causes each has its own H, δ, σ and ρ, and a factor for its survival. Each U is
σ(ρV + √(1 − ρ²) ε), with the ε independent. Other treatments put V between other edges, and other
copulas give it another distribution given u.

These functions take NumPy arrays, or PyTensor variables with PyTensor's `ops`.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from bayes_coxiv.families.array_ops import NUMPY, Ops
from bayes_coxiv.families.copulas import Archimedean, Copula, log_normal
from bayes_coxiv.families.treatments import FAR, POINT, Family, Place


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


def log_place(u: Sequence[Any], rho: Sequence[Any], place: Place, copula: Copula, ops: Ops) -> Any:
    """The log chance, given each cause's u, that V lies in the place that the treatment says.

    This is the general form of `log_treatment_factor`. Where the place is a point, it is the log
    density of V. With several causes it includes the log density of the u, less that of independent
    ones. Under a normal copula, V given the u is normal with precision 1 + Σ ρ² / (1 − ρ²), and its
    mean times that precision is Σ ρu / (1 − ρ²).
    """
    low, high = place.low, place.high
    point = 1.0 * place.point
    if isinstance(copula, Archimedean):
        at = copula.given(u[0], rho[0], ops)
        flipped = rho[0] < 0
        density = at(ops.where(flipped, -high, high))[1]
        low, high = ops.where(flipped, -high, low), ops.where(flipped, -low, high)
        outer = ops.where(high < FAR, at(high)[0], 0.0)
        apart = ops.where(low > -FAR, ops.clip(outer - at(low)[0], 1e-300, np.inf), FAR)
        return ops.where(point, density, outer + ops.log(-ops.expm1(-apart)))
    precisions = [1 / (1 - r**2) for r in rho]
    root = (1 + sum(r**2 * s for r, s in zip(rho, precisions, strict=True))) ** 0.5
    centre = sum(r * s * x for r, s, x in zip(rho, precisions, u, strict=True)) / root
    joined = (
        sum(ops.log(s) - (s - 1) * x**2 for s, x in zip(precisions, u, strict=True)) + centre**2
    )
    between = log_between(low * root - centre, high * root - centre, ops) - ops.log(root)
    return joined / 2 + ops.where(point, log_normal(high * root - centre), between)


def log_between(low: Any, high: Any, ops: Ops) -> Any:
    """log (Φ(high) − Φ(low)), from the tail in which that is precise."""
    upper = low + high > 0
    outer = ops.log_ndtr(ops.where(upper, -low, high))
    inner = ops.log_ndtr(ops.where(upper, -high, low))
    return outer + ops.log(-ops.expm1(-ops.clip(outer - inner, 1e-300, np.inf)))


def draw_latent(rho: Any, sigma: Any, count: int, rng: np.random.Generator) -> tuple[Any, Any]:
    """(V, U) ~ Normal(0, [[1, ρσ], [ρσ, σ²]])."""
    v, u = Copula().draw(rho, count, rng)
    return v, sigma * u
