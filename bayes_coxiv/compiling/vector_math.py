"""exp, log and the normal tail as branch-free polynomials, which LLVM can vectorise."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic
from scipy.special import erfcx, exprel

from bayes_coxiv.compiling.decorators import inlined, reordered

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
NORMAL_PEAK = math.exp(-LOG_ROOT_TWO_PI)
_LOG_TWO = math.log(2)
_ROUNDER = 1.5 * 2**52  # adding this leaves the nearest integer in the low bits
_ATANH_SERIES = np.array([2 / k for k in range(17, 0, -2)])
_TAIL_SCALE = 4.0


def _interpolate(target: Callable[[np.ndarray], np.ndarray], degree: int, reach: float) -> Any:
    """Coefficients, lowest first, of the Chebyshev interpolant on (−reach, reach)."""
    series = np.polynomial.Chebyshev.interpolate(target, degree, domain=[-reach, reach])
    return series.convert(kind=np.polynomial.Polynomial).coef


def _stretched_tail(t: np.ndarray) -> np.ndarray:
    """(x + 4) Φ(−x) exp(x²/2), as a function of t = (x − 4) / (x + 4)."""
    x = _TAIL_SCALE * (1 + t) / (1 - t)
    return (x + _TAIL_SCALE) * erfcx(x / math.sqrt(2)) / 2


_EXP_SERIES = _interpolate(exprel, 9, _LOG_TWO / 2)  # relative error 2e-15
_TAIL_SERIES = _interpolate(_stretched_tail, 15, 1.0)  # relative error 1e-10


@intrinsic
def _bits(typing_context: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(types.int64))

    return types.int64(types.float64), generate


@intrinsic
def _from_bits(typing_context: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(types.float64))

    return types.float64(types.int64), generate


@inlined
def at_least(x: float, low: float) -> float:
    """max(x, low), keeping a NaN."""
    return low if x < low else x


@inlined
def at_most(x: float, high: float) -> float:
    """min(x, high), keeping a NaN."""
    return high if x > high else x


@inlined
def _cubic(c0: float, c1: float, c2: float, c3: float, x: float) -> float:
    """Estrin's scheme: shorter chains of dependent steps than Horner's, so more run at once."""
    return (c0 + c1 * x) + (x * x) * (c2 + c3 * x)


@inlined
def _small_expm1(x: float) -> float:
    c, square = _EXP_SERIES, x * x
    fourth = square * square
    low, high = _cubic(c[0], c[1], c[2], c[3], x), _cubic(c[4], c[5], c[6], c[7], x)
    return (low + fourth * (high + fourth * (c[8] + c[9] * x))) * x


@inlined
def _split_exp(x: float) -> tuple[float, float]:
    """A power of 2, and the small r for which e^x = power × (1 + r)."""
    x = at_most(at_least(x, -650.0), 650.0)
    rounded = x * (1 / _LOG_TWO) + _ROUNDER
    power = _from_bits((_bits(rounded) + 1023) << 52)
    return power, _small_expm1(x - (rounded - _ROUNDER) * _LOG_TWO)


@inlined
def exp(x: float) -> float:
    """e^x, with x held within ±650 so that neither overflow nor slow subnormals follow."""
    power, rest = _split_exp(x)
    return rest * power + power


@inlined
def one_minus_exp(x: float) -> float:
    """1 − e^{−x} for x ≥ 0, precise near 0."""
    power, rest = _split_exp(-x)
    return (1.0 - power) - rest * power


@inlined
def log(x: float) -> float:
    """log x for x > 0. An infinity or a NaN gives NaN."""
    exponent = (_bits(x) - _bits(math.sqrt(0.5))) >> 52
    mantissa = _from_bits(_bits(x) - (exponent << 52))
    s = (mantissa - 1.0) / (mantissa + 1.0)
    total = _ATANH_SERIES[0]
    for k in range(1, 9):
        total = total * (s * s) + _ATANH_SERIES[k]
    power = _from_bits(_bits(_ROUNDER) + exponent) - _ROUNDER
    return total * s + power * _LOG_TWO + 0.0 * x


@inlined
def expm1(x: float) -> float:
    """e^x − 1 for x ≥ 0, precise near 0."""
    series, direct = _small_expm1(at_most(x, 0.3)), exp(x) - 1.0
    return series if x < 0.3 else direct


@inlined
def log_one_plus(x: float) -> float:
    """log(1 + x) for |x| ≤ 1, precise near 0."""
    rounded = 1.0 + x
    return log(rounded) + (x - (rounded - 1.0)) * (2.0 - rounded)


@inlined
def log_cdf(z: float) -> float:
    """log Φ(z), precise in both tails."""
    tail = scaled_tail(abs(z))
    lower, upper = log(tail) - 0.5 * z * z, log_one_plus(-tail * exp(-0.5 * z * z))
    return lower if z < 0 else upper


@inlined
def scaled_tail(x: float) -> float:
    """Φ(−x) exp(x²/2) for x ≥ 0."""
    inverse = 1.0 / (x + _TAIL_SCALE)
    t = (x - _TAIL_SCALE) * inverse
    c, square = _TAIL_SERIES, t * t
    fourth = square * square
    low = _cubic(c[0], c[1], c[2], c[3], t) + fourth * _cubic(c[4], c[5], c[6], c[7], t)
    high = _cubic(c[8], c[9], c[10], c[11], t) + fourth * _cubic(c[12], c[13], c[14], c[15], t)
    return (low + (fourth * fourth) * high) * inverse


@inlined
def logit_to_probit(a: float) -> tuple[float, float]:
    """Φ⁻¹(expit(a)) and its derivative, by Newton's method on the smaller tail's logarithm."""
    odds = exp(-abs(a))
    target = -abs(a) - log(1.0 + odds)
    y = abs(a) / math.sqrt(2.546 + 0.5 * abs(a))
    for _ in range(4):
        tail = scaled_tail(y)
        y += (log(tail) - 0.5 * y * y - target) * tail / NORMAL_PEAK
    return (y if a > 0 else -y), scaled_tail(y) / (NORMAL_PEAK * (1.0 + odds))


@reordered
def dot(first: np.ndarray, second: np.ndarray, count: int) -> float:
    """The inner product of the first `count` values."""
    total = 0.0
    for i in range(count):
        total += first[i] * second[i]
    return total
