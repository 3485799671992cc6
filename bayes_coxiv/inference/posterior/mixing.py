"""R-hat, effective sample sizes and Monte Carlo errors (Vehtari and others, 2021), by ArviZ."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from bayes_coxiv.results.extras import ExtraVariable, extra_draws


def mixing_statistics(draws: np.ndarray) -> np.ndarray:
    """R-hat, bulk ESS, tail ESS and the mean's MCSE, from (chain, draw, parameter)."""
    arviz = array_statistics()
    axes = {"chain_axis": 0, "draw_axis": 1}
    with np.errstate(all="ignore"):  # a stuck chain gives NaN, which is reported
        r_hat = np.full(draws.shape[-1], np.nan)
        if len(draws) > 1:
            r_hat = arviz.rhat(draws, **axes)
        bulk = arviz.ess(draws, method="bulk", **axes)
        tail = arviz.ess(draws, method="tail", prob=(0.05, 0.95), **axes)
        mcse = arviz.mcse(draws, method="mean", **axes)
    return np.array([r_hat, bulk, tail, mcse])


def extra_findings(posterior: Any, variables: Sequence[ExtraVariable]) -> dict[str, Any]:
    """What a fit's findings need in order to list these variables of a posterior's Dataset."""
    if not variables:
        return {}
    draws = np.stack(list(extra_draws(posterior, variables).values()), axis=-1)
    return {
        "extra_variables": [tuple(variable) for variable in variables],
        "extra_mixing": mixing_statistics(draws),
    }


@cache
def array_statistics() -> Any:
    """ArviZ's statistics of arrays, which only a posterior needs to import."""
    from arviz_stats.base.array import BaseArray

    class ThreadSafe(BaseArray):
        def autocov(self, ary: np.ndarray, axis: int = -1) -> np.ndarray:
            """The autocovariance at each lag.

            ArviZ's own silences all warnings while it runs, and among threads that can last.
            """
            length = ary.shape[axis]
            centred = ary - ary.mean(axis, keepdims=True)
            power = np.abs(np.fft.rfft(centred, 2 * length, axis)) ** 2
            return np.fft.irfft(power, axis=axis).take(np.arange(length), axis) / length

    return ThreadSafe()
