"""Calls to compiled functions by their addresses, from Python or from other compiled code.

A function that is called by name is compiled again into its caller. Called by address, each large
function is compiled once. Such a function takes one named tuple, as the address of a table of
64-bit words: a word for each number, and for each array its address and then its shape. The
tuple's annotations (see `model.arrays`) give the layout.
"""

import ctypes
import itertools
import struct
from collections.abc import Iterator
from functools import cache
from typing import Any, get_args, get_type_hints

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

SIGNATURE = types.int64(types.int64)
FINISHED = 1
"""What such a function returns. If it raises an exception, numba makes it return 0."""
_NUMBERS = (int, float, bool)
_WORD = ir.IntType(64)
_FUNCTION = ir.FunctionType(_WORD, [_WORD])
_python_callable = cache(ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64))


@cache
def _numba_type(annotation: Any) -> Any:
    if hasattr(annotation, "_fields"):
        fields = get_type_hints(annotation, include_extras=True).values()
        return types.BaseTuple.from_types([_numba_type(field) for field in fields], annotation)
    if annotation in _NUMBERS:
        return numba.typeof(annotation())
    _, dtype, axes = get_args(annotation)
    return types.Array(numba.from_dtype(np.dtype(dtype)), axes, "C")


@cache
def _layout(kind: Any) -> tuple[str, list[tuple[np.dtype, int]]]:
    """A tuple's table in the notation of `struct`, and the type and axes of each array in it."""
    codes = ""
    arrays = []
    for field in _numba_type(kind):
        if isinstance(field, types.BaseTuple):
            inner_codes, inner_arrays = _layout(field.instance_class)
            codes += inner_codes
            arrays += inner_arrays
        elif isinstance(field, types.Array):
            codes += "q" * (1 + field.ndim)
            arrays.append((np.dtype(field.dtype.name), field.ndim))
        else:
            codes += "d" if field == types.float64 else "q"
    return codes, arrays


def as_annotated(value: Any) -> Any:
    """A named tuple with each array converted, where need be, to what its annotation says."""
    fields = []
    for field, kind in zip(value, _numba_type(value.__class__), strict=True):
        if isinstance(kind, types.BaseTuple):
            fields.append(as_annotated(field))
        elif isinstance(kind, types.Array):
            fields.append(np.ascontiguousarray(field, kind.dtype.name))
        else:
            fields.append(field)
    return type(value)(*fields)


class AddressTable:
    """The table of a named tuple. It keeps the tuple's arrays alive, and copies none of them."""

    def __init__(self, value: Any) -> None:
        self._value = value
        codes, arrays = _layout(value.__class__)
        words: list[Any] = []
        _list_words(value, iter(arrays), words)
        self.words = np.frombuffer(bytearray(struct.pack(codes, *words)), np.int64)
        self.address: int = _address_of(self.words)

    def __reduce__(self) -> Any:
        return AddressTable, (self._value,)  # a copy's arrays lie elsewhere

    def pass_to(self, function: int) -> None:
        """Call the function at that address, without holding the GIL."""
        if _python_callable(function)(self.address) != FINISHED:
            raise MemoryError("The compiled likelihood could not allocate its working arrays.")


def _list_words(value: tuple, expected: Iterator[tuple[np.dtype, int]], words: list[Any]) -> None:
    for field in value:
        if type(field) in _NUMBERS:
            words.append(field)
        elif isinstance(field, np.ndarray):
            if (field.dtype, field.ndim) != next(expected) or not field.flags.c_contiguous:
                raise TypeError(f"An array of {type(value).__name__} is not as it is annotated.")
            words.append(_address_of(field))
            words += field.shape
        elif isinstance(field, tuple):
            _list_words(field, expected, words)
        else:
            words.append(field.item())  # one of NumPy's numbers


def _address_of(array: np.ndarray) -> int:
    """`array.ctypes.data`, by a quicker way where there is one. Small fits spend time on this."""
    if array.size == 0:
        return 0
    if array.flags.writeable:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))
    return array.ctypes.data


@intrinsic
def read(typing_context: Any, address: Any, tuple_class: Any) -> Any:
    """The named tuple of this class whose table is at `address`.

    Its arrays have no owner, so threads that share them share no counts of references.
    """
    result = _numba_type(tuple_class.instance_class)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        table = builder.inttoptr(arguments[0], _WORD.as_pointer())
        positions = itertools.count()

        def next_word() -> Any:
            return builder.load(builder.gep(table, [_WORD(next(positions))]))

        def read_array(kind: Any) -> Any:
            array = context.make_array(kind)(context, builder)
            data = builder.inttoptr(next_word(), array.data.type)
            lengths = [next_word() for _ in range(kind.ndim)]
            size = _WORD(kind.dtype.bitwidth // 8)
            strides = [size]
            for length in reversed(lengths[1:]):
                strides.insert(0, builder.mul(strides[0], length))
            context.populate_array(
                array, data=data, shape=lengths, strides=strides, itemsize=size, meminfo=None
            )
            return array._getvalue()  # noqa: SLF001 (as in numba's guide to extending it)

        def read_field(kind: Any) -> Any:
            if isinstance(kind, types.BaseTuple):
                return context.make_tuple(builder, kind, [read_field(field) for field in kind])
            if isinstance(kind, types.Array):
                return read_array(kind)
            if kind == types.float64:
                return builder.bitcast(next_word(), ir.DoubleType())
            return context.cast(builder, next_word(), types.int64, kind)

        return read_field(result)

    return result(types.int64, tuple_class), generate


def _write_table(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """Generate the code that writes a tuple's table on the stack, and return its address."""

    def words_of(declared: Any, actual: Any, field: Any) -> Iterator[Any]:
        if isinstance(declared, types.BaseTuple):
            for k, kinds in enumerate(zip(declared, actual, strict=True)):
                yield from words_of(*kinds, builder.extract_value(field, k))
        elif isinstance(declared, types.Array):
            if actual.copy(readonly=False) != declared:
                raise TypeError(f"{kind} holds an {actual} where an {declared} is annotated.")
            array = context.make_array(actual)(context, builder, field)
            yield builder.ptrtoint(array.data, _WORD)
            for axis in range(declared.ndim):
                yield builder.extract_value(array.shape, axis)
        elif declared == types.float64:
            yield builder.bitcast(context.cast(builder, field, actual, declared), _WORD)
        else:
            yield context.cast(builder, field, actual, types.int64)

    words = list(words_of(_numba_type(kind.instance_class), kind, value))
    with builder.goto_entry_block():
        table = builder.alloca(_WORD, len(words))
    for k, word in enumerate(words):
        builder.store(word, builder.gep(table, [_WORD(k)]))
    return builder.ptrtoint(table, _WORD)


@intrinsic
def call(typing_context: Any, function: Any, value: Any) -> Any:
    """In compiled code, pass a named tuple to the function at an address, and return its status."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = builder.inttoptr(arguments[0], _FUNCTION.as_pointer())
        return builder.call(pointer, [_write_table(context, builder, value, arguments[1])])

    return types.int64(types.int64, value), generate


def caller_of(symbol: str) -> Any:
    """Like `call`, for the function that LLVM knows by a name. Code that uses it can be cached."""

    @intrinsic
    def call_by_name(typing_context: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            function = builder.module.globals.get(symbol)
            if function is None:
                function = ir.Function(builder.module, _FUNCTION, symbol)
            return builder.call(function, [_write_table(context, builder, value, arguments[0])])

        return types.int64(value), generate

    return call_by_name
