"""Checks of single options, so that every function words its refusals alike."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from bayes_coxiv._errors import InputError


def choice(name: str, value: Any, allowed: Sequence[str]) -> str:
    """Return an option that must be one of a few words, or refuse it."""
    if not isinstance(value, str) or value not in allowed:
        raise InputError(f"{name} must be one of {', '.join(map(repr, allowed))}; got {value!r}.")
    return value


def whole_number(name: str, value: Any, least: int = 1, most: int = 10_000_000) -> int:
    """Return an option that must be a whole number from `least` to `most`, or refuse it."""
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        raise InputError(f"{name} must be a whole number from {least} to {most:,}; got {value!r}.")
    return int(value)


def is_number(value: Any) -> bool:
    """Whether a value is a real number, and not a boolean."""
    return isinstance(value, Real) and not isinstance(value, bool)


def between(name: str, value: Any, low: float, high: float = math.inf) -> float:
    """Return an option that must be a number strictly between two limits, or refuse it."""
    if not is_number(value) or not low < value < high:
        span = f"above {low:g}" if high == math.inf else f"strictly between {low:g} and {high:g}"
        raise InputError(f"{name} must be a finite number {span}; got {value!r}.")
    return float(value)


def interval_level(level: Any) -> float:
    """Return the probability of an interval, such as 0.95, or refuse it."""
    return between("level", level, 0, 1)


def resolve_seed(random_seed: Any) -> int:
    """The seed as an integer that a fit can record. None draws a fresh one."""
    if random_seed is None or isinstance(random_seed, np.random.Generator):
        return int(np.random.default_rng(random_seed).integers(2**32))
    if isinstance(random_seed, bool) or not isinstance(random_seed, Integral) or random_seed < 0:
        raise InputError(
            "random_seed must be a whole number from 0 up, a NumPy Generator or None; got "
            f"{random_seed!r}."
        )
    return int(random_seed)
