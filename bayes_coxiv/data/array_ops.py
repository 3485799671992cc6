"""The few functions in which NumPy and PyTensor differ, so that the model is written once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special


class Ops(NamedTuple):
    """One array library's."""

    exp: Callable[..., Any]
    expm1: Callable[..., Any]
    log: Callable[..., Any]
    where: Callable[..., Any]
    clip: Callable[..., Any]
    arcsin: Callable[..., Any]
    softplus: Callable[..., Any]
    log_ndtr: Callable[..., Any]
    ndtri: Callable[..., Any]
    sum_by: Callable[..., Any]
    """Takes each value's group, the values and the number of groups, and gives their sums."""


def _softplus(x: Any) -> Any:
    return np.logaddexp(0, x)


NUMPY = Ops(
    np.exp,
    np.expm1,
    np.log,
    np.where,
    np.clip,
    np.arcsin,
    _softplus,
    special.log_ndtr,
    special.ndtri,
    np.bincount,
)
