"""Describe a study's settings so that a change shows, in any later process."""

import dis
import functools
import hashlib
from collections.abc import Iterable, Iterator, Mapping
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import pandas as pd

from bayes_coxiv import __version__
from bayes_coxiv._errors import InputError
from bayes_coxiv.simulation.plan import Plan
from bayes_coxiv.simulation.replication import draw_data, stream


def describe(plan: Plan) -> dict[str, str]:
    """Each setting on which a saved result depends, under the name that a refusal gives it."""
    settings = {"the version of bayes-coxiv": __version__, "the formula": plan.formula}
    for name in plan.scenarios:
        for n in plan.sizes:
            settings[f"the scenario {name!r} at n = {n}"] = _sample_digest(plan, name, n)
    for name, method in plan.methods.items():
        settings[f"the method {name!r}"] = _method_digest(method)
    return settings


def _method_digest(method: Any) -> str:
    """A built-in method's name, or the digest of a user's function."""
    if not callable(method):
        return method
    function = getattr(method, "func", method)  # the function inside a `partial`
    own_module = getattr(function, "__module__", None)
    return _digest(_parts(method, own_module, set()))


def _digest(parts: Iterable[str]) -> str:
    return hashlib.sha256("\0".join(parts).encode()).hexdigest()[:16]


def _sample_digest(plan: Plan, name: str, n: int) -> str:
    """The digest of a data set that a scenario draws, whatever its code reads or calls."""
    digests = set()
    for _ in range(2):
        data = draw_data(plan, name, n, stream(0, "probe"))
        # Single precision forgives the last digit, in which machines differ.
        floats = data.select_dtypes("float").columns
        rounded = data.astype(dict.fromkeys(floats, "float32"))
        digests.add(_digest(_parts(rounded, None, set())))
    if len(digests) > 1:
        raise InputError(
            f"The scenario {name!r} gave different data from the same seed, so the study could "
            "not be repeated. Draw every random number from its second argument, rng."
        )
    return digests.pop()


def _parts(value: Any, own_module: str | None, seen: set[int]) -> Iterator[str]:
    """Pieces of text that together identify a value, and are the same in any process.

    A function of `own_module` is identified by its code, and by the values and helpers that it
    names. `seen` holds the ids of the objects already visited, so that a cycle ends.

    A pickle would not do: it holds line numbers, file names and a notebook's cell numbers.
    """
    inner: Any = ()
    if isinstance(value, str | bytes | int | float | complex | np.generic | None):
        yield repr(value)
    elif isinstance(value, pd.DataFrame | pd.Series):
        yield repr(list(pd.DataFrame(value).columns))
        yield hashlib.sha256(pd.util.hash_pandas_object(value).to_numpy().tobytes()).hexdigest()
    elif isinstance(value, set | frozenset):
        yield from sorted(_digest(_parts(item, own_module, set(seen))) for item in value)
    elif isinstance(value, np.ndarray):
        inner = value.tolist() if value.ndim else [value.item()]
    elif isinstance(value, tuple):
        inner = value
    elif isinstance(value, CodeType):
        inner = (value.co_code, value.co_names, value.co_consts)
    elif isinstance(value, ModuleType | type):
        yield value.__name__
    elif id(value) not in seen:
        seen.add(id(value))
        inner = _contents(value, own_module)
    for item in inner:
        yield from _parts(item, own_module, seen)


def _contents(value: Any, own_module: str | None) -> list[Any]:
    """The values that identify a container, a function or any other object."""
    if isinstance(value, list):
        return value
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, FunctionType):
        captured = [cell.cell_contents for cell in value.__closure__ or ()]
        if value.__module__ != own_module:
            return [value.__qualname__, *captured]
        used = [value.__globals__.get(name) for name in _global_names(value.__code__)]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, *captured, *used]
    if type(value).__module__ == own_module:
        return [vars(type(value)).get("__call__"), getattr(value, "__dict__", None)]
    # Such as a PreliZ prior, whose text holds its arguments. An address would differ every time.
    if " at 0x" in repr(value):
        return [type(value)]
    return [repr(value)]


def _global_names(code: CodeType) -> Iterator[str]:
    """The global names that some code reads; an attribute of the same spelling is not one."""
    for instruction in dis.get_instructions(code):
        if instruction.opname == "LOAD_GLOBAL":
            yield instruction.argval
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _global_names(constant)
