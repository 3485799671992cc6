"""The ways in which the confounder and the treatment's error may depend on each other.

Both keep their normal margins, and ρ = sin(πτ/2) with τ Kendall's, as it is for the Gaussian. A
negative ρ reflects V. For the other three, with softplus(x) = log(1 + eˣ),

    −log P(V ≤ v | u) = w(t),   t = softplus(A(u) + B(v)).

The functions take NumPy arrays, or PyTensor variables with PyTensor's `ops`.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, ClassVar

import numpy as np

from bayes_coxiv.data.array_ops import NUMPY

GAUSSIAN, FRANK, CLAYTON, GUMBEL = range(4)
LEAST_TAU = 1e-6
"""Added to |τ|, since the formulas are 0/0 at independence."""
_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def log_normal(v: Any) -> Any:
    """log φ(v)."""
    return -0.5 * v**2 - _LOG_ROOT_TWO_PI


@cache
def frank_series() -> np.ndarray:
    """Frank's θ (1 − τ) / τ as a Chebyshev series in 2τ − 1, from Debye's integral."""
    from scipy.special import spence

    def scaled(x: np.ndarray) -> np.ndarray:
        tau = (x + 1) / 2
        low, high = 4 * tau / (1 - tau) * 0.5, 10 * tau / (1 - tau)
        for _ in range(60):
            theta = (low + high) / 2
            rest = -np.expm1(-theta)
            debye = math.pi**2 / 6 + theta * np.log(rest) - spence(rest)
            exact = 1 - 4 / theta + 4 * debye / theta**2
            found = np.where(theta < 0.1, theta / 9 - theta**3 / 900 + theta**5 / 52920, exact)
            low, high = np.where(found < tau, theta, low), np.where(found < tau, high, theta)
        return low * (1 - tau) / tau

    return np.polynomial.chebyshev.chebinterpolate(scaled, 24)


class Copula:
    """By itself the Gaussian, whose formulas are in `hazard/integrand.py`."""

    code: ClassVar[int] = GAUSSIAN
    normal: ClassVar[bool] = True
    kinked: ClassVar[bool] = False
    """Whether reflecting changes its shape, so that the likelihood has a corner at ρ = 0."""
    title: ClassVar[str] = "Gaussian"

    def draw(self, rho: Any, count: int, rng: np.random.Generator) -> tuple[Any, Any]:
        """(V, U / σ). A column of ρ gives a row of U for each."""
        v, other = rng.normal(size=count), rng.normal(size=(*np.shape(rho)[:1], count))
        return v, rho * v + np.sqrt(1 - rho**2) * other


class Archimedean(Copula):
    """`theta` is the family's own parameter, and ρ ≥ 0 in all that takes it."""

    normal = False

    def parameter(self, tau: Any) -> Any:
        """θ from Kendall's τ."""
        raise NotImplementedError

    def parts(self, u: Any, v: Any, theta: Any, ops: Any) -> tuple[Any, Any, Any]:
        """A(u), B(v) and log −B′(v)."""
        raise NotImplementedError

    def rise(self, t: Any, u: Any, theta: Any, ops: Any) -> tuple[Any, Any]:
        """w(t) and w′(t)."""
        raise NotImplementedError

    def given(self, u: Any, rho: Any, ops: Any) -> Callable[[Any], tuple[Any, Any]]:
        """For V reflected if ρ < 0: the function from v to log P(V ≤ v | u) and the log density."""
        theta = self.parameter(
            2 / math.pi * ops.arcsin(rho * ops.where(rho < 0, -1, 1)) + LEAST_TAU
        )

        def at(v: Any) -> tuple[Any, Any]:
            first, second, steepness = self.parts(u, ops.clip(v, -37.0, 37.0), theta, ops)
            t = ops.softplus(first + second)
            w, slope = self.rise(t, u, theta, ops)
            return -w, first + second - t - w + ops.log(slope) + steepness

        return at

    def draw(self, rho: Any, count: int, rng: np.random.Generator) -> tuple[Any, Any]:
        u, goal = rng.normal(size=(*np.shape(rho)[:1], count)), np.log(rng.uniform(size=count))
        at, v = self.given(u, rho, NUMPY), np.zeros(u.shape)
        for halvings in range(24):
            v += np.where(at(v)[0] < goal, 4.0, -4.0) / 2**halvings
        return np.ravel(np.copysign(1, rho) * v), u


class Frank(Archimedean):
    """Dependence that fades in both tails."""

    code, title = FRANK, "Frank"

    def parameter(self, tau: Any) -> Any:
        x, series, nearer, further = 2 * tau - 1, frank_series(), 0.0, 0.0
        for coefficient in series[:0:-1].tolist():  # Clenshaw's recurrence
            nearer, further = coefficient + 2 * x * nearer - further, nearer
        return (series[0] + x * nearer - further) * tau / (1 - tau)

    def parts(self, u: Any, v: Any, theta: Any, ops: Any) -> tuple[Any, Any, Any]:
        below, above = (theta * ops.exp(ops.log_ndtr(sign * v)) for sign in (1, -1))
        lower, upper = (ops.log(-ops.expm1(-side)) for side in (below, above))
        steepness = ops.log(-theta * ops.expm1(-theta)) + log_normal(v) - lower - upper
        return theta * ops.exp(ops.log_ndtr(u)), upper - lower - below, steepness

    def rise(self, t: Any, u: Any, theta: Any, ops: Any) -> tuple[Any, Any]:
        return t, 1.0


class Clayton(Archimedean):
    """Dependence that is strongest among the least frail."""

    code, kinked, title = CLAYTON, True, "Clayton"

    def parameter(self, tau: Any) -> Any:
        return 2 * tau / (1 - tau)

    def parts(self, u: Any, v: Any, theta: Any, ops: Any) -> tuple[Any, Any, Any]:
        below = ops.log_ndtr(v)
        rest = ops.log(-ops.expm1(theta * below))
        steepness = ops.log(theta) + log_normal(v) - below - rest
        return theta * ops.log_ndtr(u), rest - theta * below, steepness

    def rise(self, t: Any, u: Any, theta: Any, ops: Any) -> tuple[Any, Any]:
        return (1 + 1 / theta) * t, 1 + 1 / theta


class Gumbel(Archimedean):
    """Dependence that is strongest among the frailest."""

    code, kinked, title = GUMBEL, True, "Gumbel"

    def parameter(self, tau: Any) -> Any:
        return 1 / (1 - tau)

    def parts(self, u: Any, v: Any, theta: Any, ops: Any) -> tuple[Any, Any, Any]:
        below = ops.log_ndtr(v)
        steepness = ops.log(theta) + log_normal(v) - below - ops.log(-below)
        return -theta * ops.log(-ops.log_ndtr(u)), theta * ops.log(-below), steepness

    def rise(self, t: Any, u: Any, theta: Any, ops: Any) -> tuple[Any, Any]:
        x, grown = -ops.log_ndtr(u), ops.expm1(t / theta)
        return x * grown + (1 - 1 / theta) * t, (x * (grown + 1) + theta - 1) / theta


COPULAS = {copula.title.lower(): copula for copula in (Copula(), Frank(), Clayton(), Gumbel())}
