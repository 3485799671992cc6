"""The prior distributions on offer, under PyMC's names and arguments."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri

from bayes_coxiv.compiling.decorators import lean
from bayes_coxiv.compiling.vector_math import scaled_tail

(
    _NORMAL, _STUDENT, _LAPLACE, _LOGISTIC, _GUMBEL, _SKEW_NORMAL, _FLAT, _BETA, _KUMARASWAMY,
    _TRIANGULAR, _GAMMA, _INVERSE_GAMMA, _LOG_NORMAL, _WEIBULL, _SPIKE_AND_SLAB,
) = range(15)  # fmt: skip
_INF = math.inf
MIXTURE_SHARES = (0.8, 0.17, 0.03)
MIXTURE_SDS = (0.3, 5.0, 25.0)
"""`SpikeAndSlab(scale)` mixes normals about 0 with these SDs, times its scale: a spike, a slab,
and a wider slab that spares a huge effect from being shrunk."""


class Standard(NamedTuple):
    """A distribution as a shape, shifted, stretched and cut to a range."""

    shape: int
    loc: float = 0.0
    scale: float = 1.0
    first: float = 1.0
    second: float = 1.0
    lower: float = -_INF
    upper: float = _INF


class PriorFamily(NamedTuple):
    """A family's arguments in PyMC's order, and the function from them to a `Standard`.

    Each argument has its default, which is None if it is required.
    """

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
    "Normal": PriorFamily(_PLACED, lambda mu, sigma: Standard(_NORMAL, mu, sigma)),
    "TruncatedNormal": PriorFamily(
        {**_PLACED, "lower": -_INF, "upper": _INF},
        lambda mu, sigma, lower, upper: Standard(_NORMAL, mu, sigma, lower=lower, upper=upper),
    ),
    "HalfNormal": PriorFamily({"sigma": 1}, lambda sigma: Standard(_NORMAL, 0, sigma, lower=0)),
    "StudentT": PriorFamily(
        {"nu": None, **_PLACED}, lambda nu, mu, sigma: Standard(_STUDENT, mu, sigma, nu)
    ),
    "HalfStudentT": PriorFamily(
        {"nu": None, "sigma": 1}, lambda nu, sigma: Standard(_STUDENT, 0, sigma, nu, lower=0)
    ),
    "Cauchy": PriorFamily(_PAIR, lambda alpha, beta: Standard(_STUDENT, alpha, beta, 1)),
    "HalfCauchy": PriorFamily({"beta": None}, lambda beta: Standard(_STUDENT, 0, beta, 1, lower=0)),
    "Laplace": PriorFamily({"mu": None, "b": None}, lambda mu, b: Standard(_LAPLACE, mu, b)),
    "Logistic": PriorFamily({"mu": 0, "s": 1}, lambda mu, s: Standard(_LOGISTIC, mu, s)),
    "Gumbel": PriorFamily({"mu": None, "beta": None}, lambda mu, beta: Standard(_GUMBEL, mu, beta)),
    "SkewNormal": PriorFamily(
        {"alpha": 1, **_PLACED}, lambda alpha, mu, sigma: Standard(_SKEW_NORMAL, mu, sigma, alpha)
    ),
    "Uniform": PriorFamily(
        {"lower": 0, "upper": 1}, lambda lower, upper: _beta(1, 1, lower, upper)
    ),
    "Beta": PriorFamily(_PAIR, _beta),
    "BetaScaled": PriorFamily({**_PAIR, "lower": None, "upper": None}, _beta),
    "Kumaraswamy": PriorFamily(
        {"a": None, "b": None}, lambda a, b: Standard(_KUMARASWAMY, 0, 1, a, b, 0, 1)
    ),
    "Triangular": PriorFamily({"lower": 0, "upper": 1, "c": 0.5}, _triangular),
    "Exponential": PriorFamily({"lam": 1}, lambda lam: Standard(_GAMMA, 0, 1 / lam, 1, lower=0)),
    "Gamma": PriorFamily(_PAIR, lambda alpha, beta: Standard(_GAMMA, 0, 1 / beta, alpha, lower=0)),
    "ChiSquared": PriorFamily({"nu": None}, lambda nu: Standard(_GAMMA, 0, 2, nu / 2, lower=0)),
    "InverseGamma": PriorFamily(
        {"alpha": None, "beta": 1},
        lambda alpha, beta: Standard(_INVERSE_GAMMA, 0, beta, alpha, lower=0),
    ),
    "LogNormal": PriorFamily(
        _PLACED, lambda mu, sigma: Standard(_LOG_NORMAL, 0, math.exp(mu), sigma, lower=0)
    ),
    "Weibull": PriorFamily(_PAIR, lambda alpha, beta: Standard(_WEIBULL, 0, beta, alpha, lower=0)),
    "SpikeAndSlab": PriorFamily({"scale": None}, lambda scale: Standard(_SPIKE_AND_SLAB, 0, scale)),
    "Flat": PriorFamily({}, lambda: Standard(_FLAT)),
    "HalfFlat": PriorFamily({}, lambda: Standard(_FLAT, lower=0)),
}


def is_possible(form: Standard) -> bool:
    """Whether the arguments describe a distribution."""
    if form.shape == _SKEW_NORMAL:
        shapes = True
    elif form.shape == _TRIANGULAR:
        shapes = 0 <= form.first <= 1
    else:
        shapes = form.first > 0
    finite = all(map(math.isfinite, (form.loc, form.scale, form.first, form.second)))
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
    if form.shape == _SPIKE_AND_SLAB:
        return _SpikeAndSlab(form.scale * np.array(MIXTURE_SDS))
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
    arguments = (form.first, form.second)[:shapes]
    return getattr(stats, name)(*arguments, loc=form.loc, scale=form.scale)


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


class _SpikeAndSlab(NamedTuple):
    """The same for the mixture of normals."""

    sds: np.ndarray

    def cdf(self, x: Any) -> Any:
        return ndtr(np.asarray(x)[..., None] / self.sds) @ MIXTURE_SHARES

    def ppf(self, q: Any) -> Any:
        """By bisection, between the quantiles of the narrowest normal and of the widest."""
        low, high = np.sort([ndtri(q) * self.sds[0], ndtri(q) * self.sds[-1]], axis=0)
        for _ in range(60):
            middle = (low + high) / 2
            above = self.cdf(middle) > q
            low, high = np.where(above, low, middle), np.where(above, middle, high)
        return middle

    def logpdf(self, x: Any) -> Any:
        heights = MIXTURE_SHARES / (self.sds * math.sqrt(2 * math.pi))
        return logsumexp(-0.5 * (np.asarray(x)[..., None] / self.sds) ** 2, axis=-1, b=heights)


@lean
def log_kernel(form: np.ndarray, y: float) -> float:
    """The log density at y, up to a constant, of a `Standard` held as an array."""
    shape = int(form[0])
    loc, scale = form[1], form[2]
    first, second = form[3], form[4]
    x = (y - loc) / scale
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
    if shape == _SPIKE_AND_SLAB:
        widest = -0.5 * (x / MIXTURE_SDS[2]) ** 2
        total = 0.0
        for k in range(3):
            sd = MIXTURE_SDS[k]
            total += MIXTURE_SHARES[k] / sd * math.exp(-0.5 * (x / sd) ** 2 - widest)
        return widest + math.log(total)
    return 0.0
