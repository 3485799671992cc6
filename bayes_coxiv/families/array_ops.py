"""The few functions in which NumPy and PyTensor differ, so that the model is written once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special


class Ops(NamedTuple):
    """The functions of one array library, under the names by which the model calls them."""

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
    exp=np.exp,
    expm1=np.expm1,
    log=np.log,
    where=np.where,
    clip=np.clip,
    arcsin=np.arcsin,
    softplus=_softplus,
    log_ndtr=special.log_ndtr,
    ndtri=special.ndtri,
    sum_by=np.bincount,
)
