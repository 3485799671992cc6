"""The prior distributions on offer, under PyMC's names and arguments."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bayes_coxiv.likelihood.compiling import lean
from bayes_coxiv.likelihood.vector_math import scaled_tail

(
    _NORMAL, _STUDENT, _LAPLACE, _LOGISTIC, _GUMBEL, _SKEW_NORMAL, _FLAT, _BETA, _KUMARASWAMY,
    _TRIANGULAR, _GAMMA, _INVERSE_GAMMA, _LOG_NORMAL, _WEIBULL,
) = range(14)  # fmt: skip
_INF = math.inf


class Standard(NamedTuple):
    """A distribution as a shape, shifted, stretched and cut to a range."""

    shape: int
    loc: float = 0.0
    scale: float = 1.0
    first: float = 1.0
    second: float = 1.0
    lower: float = -_INF
    upper: float = _INF


class Family(NamedTuple):
    """Arguments in PyMC's order with their defaults (None if required), and what they mean."""

    arguments: dict[str, float | None]
    standard: Callable[..., Standard]


def _triangular(lower: float, upper: float, c: float) -> Standard:
    return Standard(
        _TRIANGULAR, lower, upper - lower, (c - lower) / (upper - lower), 1, lower, upper
    )


def _beta(alpha: float, beta: float, lower: float = 0.0, upper: float = 1.0) -> Standard:
    return Standard(_BETA, lower, upper - lower, alpha, beta, lower, upper)


_PLACED: dict[str, float | None] = {"mu": 0, "sigma": 1}
_PAIR: dict[str, float | None] = {"alpha": None, "beta": None}
FAMILIES = {
    "Normal": Family(_PLACED, lambda mu, sigma: Standard(_NORMAL, mu, sigma)),
    "TruncatedNormal": Family(
        {**_PLACED, "lower": -_INF, "upper": _INF},
        lambda mu, sigma, lower, upper: Standard(_NORMAL, mu, sigma, lower=lower, upper=upper),
    ),
    "HalfNormal": Family({"sigma": 1}, lambda sigma: Standard(_NORMAL, 0, sigma, lower=0)),
    "StudentT": Family(
        {"nu": None, **_PLACED}, lambda nu, mu, sigma: Standard(_STUDENT, mu, sigma, nu)
    ),
    "HalfStudentT": Family(
        {"nu": None, "sigma": 1}, lambda nu, sigma: Standard(_STUDENT, 0, sigma, nu, lower=0)
    ),
    "Cauchy": Family(_PAIR, lambda alpha, beta: Standard(_STUDENT, alpha, beta, 1)),
    "HalfCauchy": Family({"beta": None}, lambda beta: Standard(_STUDENT, 0, beta, 1, lower=0)),
    "Laplace": Family({"mu": None, "b": None}, lambda mu, b: Standard(_LAPLACE, mu, b)),
    "Logistic": Family({"mu": 0, "s": 1}, lambda mu, s: Standard(_LOGISTIC, mu, s)),
    "Gumbel": Family({"mu": None, "beta": None}, lambda mu, beta: Standard(_GUMBEL, mu, beta)),
    "SkewNormal": Family(
        {"alpha": 1, **_PLACED}, lambda alpha, mu, sigma: Standard(_SKEW_NORMAL, mu, sigma, alpha)
    ),
    "Uniform": Family({"lower": 0, "upper": 1}, lambda lower, upper: _beta(1, 1, lower, upper)),
    "Beta": Family(_PAIR, _beta),
    "BetaScaled": Family({**_PAIR, "lower": None, "upper": None}, _beta),
    "Kumaraswamy": Family(
        {"a": None, "b": None}, lambda a, b: Standard(_KUMARASWAMY, 0, 1, a, b, 0, 1)
    ),
    "Triangular": Family({"lower": 0, "upper": 1, "c": 0.5}, _triangular),
    "Exponential": Family({"lam": 1}, lambda lam: Standard(_GAMMA, 0, 1 / lam, 1, lower=0)),
    "Gamma": Family(_PAIR, lambda alpha, beta: Standard(_GAMMA, 0, 1 / beta, alpha, lower=0)),
    "ChiSquared": Family({"nu": None}, lambda nu: Standard(_GAMMA, 0, 2, nu / 2, lower=0)),
    "InverseGamma": Family(
        {"alpha": None, "beta": 1},
        lambda alpha, beta: Standard(_INVERSE_GAMMA, 0, beta, alpha, lower=0),
    ),
    "LogNormal": Family(
        _PLACED, lambda mu, sigma: Standard(_LOG_NORMAL, 0, math.exp(mu), sigma, lower=0)
    ),
    "Weibull": Family(_PAIR, lambda alpha, beta: Standard(_WEIBULL, 0, beta, alpha, lower=0)),
    "Flat": Family({}, lambda: Standard(_FLAT)),
    "HalfFlat": Family({}, lambda: Standard(_FLAT, lower=0)),
}


def is_possible(form: Standard) -> bool:
    """Whether the arguments describe a distribution."""
    shapes = {_SKEW_NORMAL: True, _TRIANGULAR: 0 <= form.first <= 1}.get(form.shape, form.first > 0)
    finite = all(map(math.isfinite, form[:5]))
    return finite and shapes and form.second > 0 and form.scale > 0 and form.lower < form.upper


def is_flat(form: Standard) -> bool:
    """Whether it is one of the improper priors."""
    return form.shape == _FLAT


def scipy_distribution(form: Standard) -> Any:
    """The distribution before it is cut to its range. A flat one must have a finite range."""
    from scipy import stats

    if form.shape == _FLAT:
        return stats.uniform(form.lower, form.upper - form.lower)
    if form.shape == _KUMARASWAMY:
        return _Kumaraswamy(form.first, form.second)
    name, shapes = {
        _NORMAL: ("norm", 0),
        _STUDENT: ("t", 1),
        _LAPLACE: ("laplace", 0),
        _LOGISTIC: ("logistic", 0),
        _GUMBEL: ("gumbel_r", 0),
        _SKEW_NORMAL: ("skewnorm", 1),
        _BETA: ("beta", 2),
        _TRIANGULAR: ("triang", 1),
        _GAMMA: ("gamma", 1),
        _INVERSE_GAMMA: ("invgamma", 1),
        _LOG_NORMAL: ("lognorm", 1),
        _WEIBULL: ("weibull_min", 1),
    }[form.shape]
    return getattr(stats, name)(*form[3 : 3 + shapes], loc=form.loc, scale=form.scale)


class _Kumaraswamy(NamedTuple):
    """The parts of SciPy's interface that priors use, for a distribution that it lacks."""

    a: float
    b: float

    def cdf(self, x: Any) -> Any:
        return 1 - (1 - np.clip(x, 0, 1) ** self.a) ** self.b

    def ppf(self, q: Any) -> Any:
        return (1 - (1 - q) ** (1 / self.b)) ** (1 / self.a)

    def logpdf(self, x: Any) -> Any:
        return np.log(self.a * self.b * x ** (self.a - 1) * (1 - x**self.a) ** (self.b - 1))


@lean
def log_kernel(form: np.ndarray, y: float) -> float:
    """The log density at y, up to a constant, of a `Standard` held as an array."""
    shape, x, first, second = int(form[0]), (y - form[1]) / form[2], form[3], form[4]
    if shape == _NORMAL:
        return -0.5 * x * x
    if shape == _STUDENT:
        return -0.5 * (first + 1) * math.log1p(x * x / first)
    if shape == _BETA:
        return (first - 1) * math.log(x) + (second - 1) * math.log1p(-x)
    if shape == _LAPLACE:
        return -abs(x)
    if shape == _LOGISTIC:
        return -abs(x) - 2 * math.log1p(math.exp(-abs(x)))
    if shape == _GUMBEL:
        return -x - math.exp(-x)
    if shape == _SKEW_NORMAL:
        log_tail = math.log(scaled_tail(abs(first * x))) - 0.5 * (first * x) ** 2
        return -0.5 * x * x + (log_tail if first * x < 0 else math.log1p(-math.exp(log_tail)))
    if shape == _KUMARASWAMY:
        return (first - 1) * math.log(x) + (second - 1) * math.log1p(-(x**first))
    if shape == _TRIANGULAR:
        return math.log(x / first if x < first else (1 - x) / (1 - first))
    if shape == _GAMMA:
        return (first - 1) * math.log(x) - x
    if shape == _INVERSE_GAMMA:
        return -(first + 1) * math.log(x) - 1 / x
    if shape == _LOG_NORMAL:
        return -math.log(x) - 0.5 * (math.log(x) / first) ** 2
    if shape == _WEIBULL:
        return (first - 1) * math.log(x) - x**first
    return 0.0
