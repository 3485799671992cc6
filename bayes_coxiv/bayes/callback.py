"""The compiled density as a C function, which nutpie's threads and ours call without the GIL."""

import ctypes
import itertools
import math
from typing import Any, get_args, get_type_hints

import numba
import numpy as np
from numba import carray, types
from numba.extending import intrinsic

from bayes_coxiv.bayes.density import Frame, Target, log_posterior, make_target
from bayes_coxiv.bayes.joint_prior import JointPrior
from bayes_coxiv.bayes.tilt import Tilt
from bayes_coxiv.likelihood.ahead import Ahead
from bayes_coxiv.likelihood.compiling import c_callback, internal
from bayes_coxiv.likelihood.marginal import Likelihood
from bayes_coxiv.likelihood.person import Variant
from bayes_coxiv.likelihood.rows import Rows

_RECOVERABLE = 4  # nutpie counts this as a divergence and carries on


Density = tuple[Any, Any, Target, Frame, Tilt]
"""The data of `log_posterior`. A C function gets them as one table of addresses and numbers."""


def _compiled_type(hint: Any) -> Any:
    if hasattr(hint, "_fields"):
        fields = get_type_hints(hint, include_extras=True).values()
        return types.BaseTuple.from_types([_compiled_type(field) for field in fields], hint)
    if not get_args(hint):
        return numba.typeof(hint())
    _, dtype, axes = get_args(hint)
    return types.Array(numba.from_dtype(np.dtype(dtype)), axes, "C")


def _type_of(*kinds: type) -> Any:
    return types.Tuple([_compiled_type(kind) for kind in (*kinds, Target, Frame, Tilt)])


def _address_table(density: Density) -> tuple[np.ndarray, list[np.ndarray]]:
    """The table, and the arrays that it points to, which the caller must keep alive."""
    words, arrays = [], []
    for part, kinds in zip(density, _type_of(*map(type, density[:2])), strict=True):
        for value, kind in zip(part, kinds, strict=True):
            if isinstance(kind, types.Array):
                arrays.append(array := np.ascontiguousarray(value, kind.dtype.name))
                words += [array.ctypes.data, *array.shape, *array.strides]
            else:
                words.append(np.array(value, float).view(np.int64))
    return np.array(words, dtype=np.int64), arrays


def _reading(density: Any) -> Any:
    """The inverse of `_address_table`. The arrays have no owner, so threads share no counts."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        integer, positions = context.get_value_type(types.int64), itertools.count()
        start = builder.bitcast(arguments[0], integer.as_pointer())

        def words(count: int) -> list[Any]:
            return [
                builder.load(builder.gep(start, [integer(next(positions))])) for _ in range(count)
            ]

        def read(kind: Any) -> Any:
            if isinstance(kind, types.BaseTuple):
                return context.make_tuple(builder, kind, [read(field) for field in kind])
            if not isinstance(kind, types.Array):
                number = builder.bitcast(*words(1), context.get_value_type(types.float64))
                return context.cast(builder, number, types.float64, kind)
            array = context.make_array(kind)(context, builder)
            data, size = builder.inttoptr(*words(1), array.data.type), kind.dtype.bitwidth // 8
            shape, strides = words(kind.ndim), words(kind.ndim)
            context.populate_array(
                array, data=data, shape=shape, strides=strides, itemsize=size, meminfo=None
            )
            return array._getvalue()  # noqa: SLF001

        return read(density)

    return density(types.voidptr), generate


@intrinsic
def _read_plain(typing_context: Any, table: Any) -> Any:
    return _reading(_type_of(Rows, Variant))


@intrinsic
def _read_general(typing_context: Any, table: Any) -> Any:
    from bayes_coxiv.likelihood.general.rows import Form, Segments

    return _reading(_type_of(Segments, Form))


@internal
def _log_density(density: Any, x: Any, gradient: Any, value: Any) -> int:
    rows, variant, target, frame, tilt = density
    point, slopes = carray(x, len(frame.centre)), carray(gradient, len(frame.centre))
    total = value[0] = log_posterior(rows, variant, target, frame, tilt, point, slopes)
    for slope in slopes:
        total += slope
    return 0 if math.isfinite(total) else _RECOVERABLE


def _plain(size: int, x: Any, gradient: Any, value: Any, table: Any) -> int:
    return _log_density(_read_plain(table), x, gradient, value)


def _general(size: int, x: Any, gradient: Any, value: Any, table: Any) -> int:
    return _log_density(_read_general(table), x, gradient, value)


def _keep_draw(size: int, kept: int, x: Any, out: Any, data: Any) -> int:
    for k in range(size):
        out[k] = x[k]
    return 0


@Ahead
def callbacks(plain: bool) -> tuple[Any, Any]:
    """The log density with its gradient, and the function that stores a draw."""
    vector, size = types.CPointer(types.float64), types.uint64
    return (
        c_callback(
            types.int64(size, vector, vector, vector, types.voidptr),
            _plain if plain else _general,
        ),
        c_callback(types.int64(size, size, vector, vector, types.voidptr), _keep_draw),
    )


class CompiledDensity:
    """One model's `log_posterior`."""

    def __init__(self, prior: JointPrior, likelihood: Likelihood, frame: Frame) -> None:
        target = make_target(prior, likelihood)
        self.table = _address_table(
            (likelihood.rows, likelihood.variant, target, frame, prior.tilt)
        )
        self.functions, self._size = callbacks(isinstance(likelihood.rows, Rows)), prior.size
        kind = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_uint64, *[ctypes.c_void_p] * 4)
        self._call = kind(self.functions[0].address)

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The value, and the gradient."""
        size, words = self._size, np.empty(2 * self._size + 1)
        words[:size], at = x, words.ctypes.data
        self._call(size, at, at + 8 * size, at + 16 * size, self.table[0].ctypes.data)
        return float(words[-1]), words[size:-1]
