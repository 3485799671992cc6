"""The ways in which the confounder and the treatment's error may depend on each other.

Both keep their normal margins, and ρ = sin(πτ/2) with τ Kendall's, as it is for the Gaussian. A
negative ρ reflects V. The Frank, Clayton and Gumbel copulas C(p, q) are those of Nelsen (2006),
An Introduction to Copulas, table 4.1, with p = Φ(u) and q = Φ(v). For each of them the conditional
distribution P(V ≤ v | u) = ∂C/∂p can be written, with softplus(x) = log(1 + eˣ), as

    −log P(V ≤ v | u) = w(t),   t = softplus(A(u) + B(v)).

The functions take NumPy arrays, or PyTensor variables with PyTensor's `ops`.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, ClassVar

import numpy as np

from bayes_coxiv.families.array_ops import NUMPY

GAUSSIAN, FRANK, CLAYTON, GUMBEL = range(4)
LEAST_TAU = 1e-6
"""Added to |τ|, since the formulas are 0/0 at independence."""
_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def log_normal(v: Any) -> Any:
    """The log density of the standard normal distribution, log φ(v)."""
    return -0.5 * v**2 - _LOG_ROOT_TWO_PI


@cache
def frank_series() -> np.ndarray:
    """The coefficients of Frank's θ (1 − τ) / τ as a Chebyshev series in 2τ − 1.

    Kendall's τ is 1 − 4/θ + (4/θ²) ∫ t / (eᵗ − 1) dt, with Debye's integral from 0 to θ (Genest
    1987). That has no inverse in closed form, so θ is found by bisection at each node.
    """
    from scipy.special import spence

    def kendall_tau(theta: np.ndarray) -> np.ndarray:
        rest = -np.expm1(-theta)
        debye = math.pi**2 / 6 + theta * np.log(rest) - spence(rest)
        exact = 1 - 4 / theta + 4 * debye / theta**2
        near_zero = theta / 9 - theta**3 / 900 + theta**5 / 52920
        return np.where(theta < 0.1, near_zero, exact)

    def scaled_theta(x: np.ndarray) -> np.ndarray:
        tau = (x + 1) / 2
        low = 2 * tau / (1 - tau)
        high = 10 * tau / (1 - tau)
        for _ in range(60):
            theta = (low + high) / 2
            too_low = kendall_tau(theta) < tau
            low = np.where(too_low, theta, low)
            high = np.where(too_low, high, theta)
        return low * (1 - tau) / tau

    return np.polynomial.chebyshev.chebinterpolate(scaled_theta, 24)


class Copula:
    """A joint distribution of U and V. This base class is the Gaussian copula."""

    code: ClassVar[int] = GAUSSIAN
    normal: ClassVar[bool] = True
    kinked: ClassVar[bool] = False
    """Whether reflecting changes its shape, so that the likelihood has a corner at ρ = 0."""
    title: ClassVar[str] = "Gaussian"

    def draw(self, rho: Any, count: int, rng: np.random.Generator) -> tuple[Any, Any]:
        """Draw `count` pairs (V, U / σ). A column of ρ gives a row of U for each."""
        v = rng.normal(size=count)
        independent = rng.normal(size=(*np.shape(rho)[:1], count))
        return v, rho * v + np.sqrt(1 - rho**2) * independent


class Archimedean(Copula):
    """A copula that is given by the functions A, B and w of the module's formula.

    `theta` is the family's own parameter. The methods that take it are for ρ ≥ 0.
    """

    normal = False

    def parameter(self, tau: Any) -> Any:
        """The family's parameter θ at which Kendall's τ is `tau`."""
        raise NotImplementedError

    def parts(self, u: Any, v: Any, theta: Any, ops: Any) -> tuple[Any, Any, Any]:
        """The values A(u), B(v) and log(−B′(v))."""
        raise NotImplementedError

    def rise(self, t: Any, u: Any, theta: Any, ops: Any) -> tuple[Any, Any]:
        """The value w(t) and its derivative w′(t)."""
        raise NotImplementedError

    def given(self, u: Any, rho: Any, ops: Any) -> Callable[[Any], tuple[Any, Any]]:
        """Return the function from v to log P(V ≤ v | u) and the log density of V given u.

        If ρ < 0, this is for V reflected. The density is exp(−w) w′(t) exp(A + B − t) (−B′).
        """
        absolute_rho = rho * ops.where(rho < 0, -1, 1)
        tau = 2 / math.pi * ops.arcsin(absolute_rho)
        theta = self.parameter(tau + LEAST_TAU)

        def conditional(v: Any) -> tuple[Any, Any]:
            a, b, log_b_slope = self.parts(u, ops.clip(v, -37.0, 37.0), theta, ops)
            t = ops.softplus(a + b)
            w, w_slope = self.rise(t, u, theta, ops)
            return -w, a + b - t - w + ops.log(w_slope) + log_b_slope

        return conditional

    def draw(self, rho: Any, count: int, rng: np.random.Generator) -> tuple[Any, Any]:
        """Draw U / σ, and then V by inverting its conditional distribution by bisection."""
        u = rng.normal(size=(*np.shape(rho)[:1], count))
        log_uniform = np.log(rng.uniform(size=count))
        conditional = self.given(u, rho, NUMPY)
        v = np.zeros(u.shape)
        for halvings in range(24):
            log_cdf, _ = conditional(v)
            v += np.where(log_cdf < log_uniform, 4.0, -4.0) / 2**halvings
        return np.ravel(np.copysign(1, rho) * v), u


class Frank(Archimedean):
    """Frank's copula, whose dependence fades in both tails.

    A = θp, B = log[(exp(−θq) − exp(−θ)) / (1 − exp(−θq))] and w(t) = t.
    """

    code = FRANK
    title = "Frank"

    def parameter(self, tau: Any) -> Any:
        x = 2 * tau - 1
        series = frank_series()
        nearer = further = 0.0
        for coefficient in series[:0:-1].tolist():  # Clenshaw's recurrence
            nearer, further = coefficient + 2 * x * nearer - further, nearer
        return (series[0] + x * nearer - further) * tau / (1 - tau)

    def parts(self, u: Any, v: Any, theta: Any, ops: Any) -> tuple[Any, Any, Any]:
        below = theta * ops.exp(ops.log_ndtr(v))  # θq
        above = theta * ops.exp(ops.log_ndtr(-v))  # θ(1 − q)
        lower = ops.log(-ops.expm1(-below))
        upper = ops.log(-ops.expm1(-above))
        a = theta * ops.exp(ops.log_ndtr(u))
        b = upper - lower - below
        log_b_slope = ops.log(-theta * ops.expm1(-theta)) + log_normal(v) - lower - upper
        return a, b, log_b_slope

    def rise(self, t: Any, u: Any, theta: Any, ops: Any) -> tuple[Any, Any]:
        return t, 1.0


class Clayton(Archimedean):
    """Clayton's copula, whose dependence is strongest among the least frail.

    A = θ log p, B = log(q^−θ − 1) and w(t) = (1 + 1/θ) t.
    """

    code = CLAYTON
    kinked = True
    title = "Clayton"

    def parameter(self, tau: Any) -> Any:
        return 2 * tau / (1 - tau)

    def parts(self, u: Any, v: Any, theta: Any, ops: Any) -> tuple[Any, Any, Any]:
        log_q = ops.log_ndtr(v)
        rest = ops.log(-ops.expm1(theta * log_q))  # log(1 − q^θ)
        a = theta * ops.log_ndtr(u)
        b = rest - theta * log_q
        log_b_slope = ops.log(theta) + log_normal(v) - log_q - rest
        return a, b, log_b_slope

    def rise(self, t: Any, u: Any, theta: Any, ops: Any) -> tuple[Any, Any]:
        return (1 + 1 / theta) * t, 1 + 1 / theta


class Gumbel(Archimedean):
    """Gumbel's copula, whose dependence is strongest among the frailest.

    With x = −log p: A = −θ log x, B = θ log(−log q) and w(t) = x (exp(t/θ) − 1) + (1 − 1/θ) t.
    """

    code = GUMBEL
    kinked = True
    title = "Gumbel"

    def parameter(self, tau: Any) -> Any:
        return 1 / (1 - tau)

    def parts(self, u: Any, v: Any, theta: Any, ops: Any) -> tuple[Any, Any, Any]:
        log_q = ops.log_ndtr(v)
        a = -theta * ops.log(-ops.log_ndtr(u))
        b = theta * ops.log(-log_q)
        log_b_slope = ops.log(theta) + log_normal(v) - log_q - ops.log(-log_q)
        return a, b, log_b_slope

    def rise(self, t: Any, u: Any, theta: Any, ops: Any) -> tuple[Any, Any]:
        x = -ops.log_ndtr(u)
        growth = ops.expm1(t / theta)
        w = x * growth + (1 - 1 / theta) * t
        w_slope = (x * (growth + 1) + theta - 1) / theta
        return w, w_slope


COPULAS = {copula.title.lower(): copula for copula in (Copula(), Frank(), Clayton(), Gumbel())}
