"""The paper's EM for the paper's simulated model only, as a fast twin of the package's.

`fit_em(accelerate=False, baseline="breslow")` serves any design and measures the score at every
step, so the tables' 22,000 runs would take it well over an hour. This takes the same steps from
the same draws, and tests/simulation/test_validation.py holds the two together.
"""

import math
from typing import Any

import numba
import numpy as np
import pandas as pd

from bayes_coxiv.columns.options import resolve_seed
from bayes_coxiv.compiling.vector_math import NORMAL_PEAK, exp, scaled_tail

DRAWS = {200: 40, 500: 100}
TOLERANCE, MOST_STEPS = 0.01, 200
"""The paper gives neither; these are the defaults of `fit_em`."""


@numba.njit(error_model="numpy")
def _normal(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Φ(y) and φ(y) / Φ(y)."""
    flat, result = y.ravel(), np.empty((2, y.size))
    for i in range(y.size):
        bell, tail = exp(-0.5 * flat[i] ** 2), scaled_tail(abs(flat[i]))
        result[0, i] = tail * bell if flat[i] < 0 else 1 - tail * bell
        result[1, i] = NORMAL_PEAK * bell / result[0, i]
    return result[0].reshape(y.shape), result[1].reshape(y.shape)


def _cox(
    terms: np.ndarray, event: np.ndarray, frailty: np.ndarray, beta: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """β and each row's Breslow jump, given E[e^U | data]. Rows run from the last time back."""
    for _ in range(50):
        risk = np.exp(terms @ beta) * frailty
        jumps = event / np.cumsum(risk)
        means = (np.cumsum(risk[:, None] * terms, axis=0) * jumps[:, None])[event]
        expected = risk * np.cumsum(jumps[::-1])[::-1]
        score = (event - expected) @ terms
        step = np.linalg.solve((terms.T * expected) @ terms - means.T @ means, score)
        beta = beta + step
        if step @ score < 1e-5:
            break
    return beta, event / np.cumsum(np.exp(terms @ beta) * frailty)


def _probit(
    z: np.ndarray, sign: np.ndarray, u: np.ndarray, share: np.ndarray, slopes: np.ndarray
) -> np.ndarray:
    """Maximise Σ share log Φ(sign (a z + r u)), which is concave in (a, r) = (α, ρ) / √(1 − ρ²)."""
    for _ in range(50):
        index = (slopes[0] * z + slopes[1] * u[:, None]) * sign
        ratio = _normal(index)[1]
        pull = share * ratio
        bend = pull * (ratio + index)
        score = np.array([pull.sum(axis=0) @ (sign * z), u @ pull @ sign])
        cross = u @ bend @ z
        information = [[bend.sum(axis=0) @ z**2, cross], [cross, u**2 @ bend.sum(axis=1)]]
        step = np.linalg.lstsq(information, score)[0]  # singular at the start, where u is 0
        slopes = slopes + step
        if step @ score < 1e-3:
            break
    return slopes


def paper_em(data: pd.DataFrame, rng: np.random.Generator, *, rho: float) -> dict[str, Any]:
    """Start from the ordinary Cox and probit fits and from `rho`, and stop on a short step."""
    data = data.sort_values("time", ascending=False)
    terms, event = data[["w", "x"]].to_numpy(dtype=float), data["event"].to_numpy() == 1
    z, sign, ones = data["z"].to_numpy(), 2 * terms[:, 0] - 1, np.ones((1, len(data)))
    u = np.random.default_rng(resolve_seed(rng)).normal(size=DRAWS[len(data)])
    beta, jumps = _cox(terms, event, ones[0], np.zeros(2))
    alpha = _probit(z, sign, np.zeros(1), ones, np.zeros(2))[0]
    steps, length = 0, math.inf
    while length >= TOLERANCE and steps < MOST_STEPS:
        before = np.concatenate([beta, [alpha, rho], jumps])
        slopes = np.array([alpha, rho]) / math.sqrt(1 - rho**2)
        hazard = np.cumsum(jumps[::-1])[::-1] * np.exp(terms @ beta)
        share = np.exp(np.outer(u, event) - np.outer(np.exp(u), hazard))
        share *= _normal((slopes[0] * z + slopes[1] * u[:, None]) * sign)[0]
        share /= share.sum(axis=0)
        beta, jumps = _cox(terms, event, np.exp(u) @ share, beta)
        slopes = _probit(z, sign, u, share, slopes)
        alpha, rho = slopes / math.hypot(1, slopes[1])
        length = float(np.linalg.norm(np.concatenate([beta, [alpha, rho], jumps]) - before))
        steps += 1
    estimates = {"estimate": beta[0], "beta_x": beta[1], "alpha": alpha, "sigma": 1.0, "rho": rho}
    return {**estimates, "steps": steps, "converged": length < TOLERANCE}
