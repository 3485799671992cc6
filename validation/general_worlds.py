"""Worlds with several causes, changing covariates, other treatments and other copulas."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

EFFECTS, RHOS = (0.5, -0.3, 0.2), (0.4, -0.3, 0.2)
"""For each cause or transition in turn."""
DOSES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "probit": lambda a: 1.0 * (a > 0),
    "continuous": lambda a: a / 2,
    "lognormal": lambda a: np.exp(a / 2 - 0.5),
    "tobit": lambda a: np.maximum(a + 0.3, 0) / 2,
    "ordinal": lambda a: np.digitize(a, [-0.6, 0.6]) / 2,
}
_LEFT = {
    "one": "Surv(time, status)",
    "entry": "Surv(entry, time, status)",
    "spells": "Surv(entry, time, status)",
    "competing": "Competing(time, status)",
    "illness": "IllnessDeath(time, ill, last, died)",
}


@dataclass(frozen=True)
class GeneralWorld:
    """The model holds, unless the causes' own errors are given a correlation `shared`."""

    outcome: str = "one"
    dose: str = "probit"
    copula: str = "gaussian"
    shared: float = 0.0
    effects: tuple[float, ...] = EFFECTS
    more: dict[str, Any] = field(default_factory=dict)

    @property
    def formula(self) -> str:
        return f"{_LEFT[self.outcome]} ~ x + [w ~ z]"

    @property
    def options(self) -> dict[str, Any]:
        return {"treatment_model": self.dose, "copula": self.copula, **self.more}

    def _people(self, n: int, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
        x, z, v, common, *own = rng.normal(size=(7, n))
        errors = self.shared**0.5 * common + (1 - self.shared) ** 0.5 * np.array(own)
        rho = np.array(RHOS)[:, None]
        u = rho * v + np.sqrt(1 - rho**2) * errors
        if self.copula != "gaussian":
            from statsmodels.distributions.copula import api

            kind = getattr(api, f"{self.copula.title()}Copula")
            copula = kind(kind().theta_from_tau(2 / np.pi * np.arcsin(RHOS[0])))
            u[0], v = special.ndtri(copula.rvs(n, rng=rng)).T
        return pd.DataFrame({"x": x, "z": z, "w": DOSES[self.dose](z + 0.3 * x + v)}), u

    def _times(self, x: Any, w: Any, u: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        linear = np.multiply.outer(self.effects, np.asarray(w)) + 0.4 * np.asarray(x) + u - 0.7
        return rng.exponential(size=u.shape) * np.exp(-linear)

    def draw(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        """A study of n people."""
        data, u = self._people(size := n * (3 if self.outcome == "entry" else 1), rng)
        times = self._times(data["x"], data["w"], u, rng)
        entry = rng.uniform(0, 0.5, size) * (self.outcome == "entry")
        end, change = entry + rng.uniform(0.5, 4, size), rng.uniform(0.2, 1.5, size)
        later = data["x"] + rng.normal(0.3, 0.7, size)
        if self.outcome == "spells":
            times = np.where(times < change, times, change + self._times(later, data["w"], u, rng))
        first = np.array([end, *times[: 2 if self.outcome in ("competing", "illness") else 1]])
        time, status = first.min(axis=0), first.argmin(axis=0)
        death = np.choose(status, [np.inf, time + times[2], time])
        data = data.assign(entry=entry, time=time, status=status, who=data.index)
        data = data.assign(
            ill=1 * (status == 1), last=np.minimum(death, end), died=1 * (death < end)
        )
        if self.outcome == "spells":
            cut = time > change
            before, after = data.assign(time=change, status=0), data.assign(entry=change, x=later)
            return pd.concat([data[~cut], before[cut], after[cut]], ignore_index=True)
        return data[time > entry].head(n)

    def incidence_difference(self, time: float) -> float:
        """Of the first cause, between doses 1 and 0, in two million people."""
        data, u = self._people(2_000_000, np.random.default_rng(0))
        rates = [
            np.exp(
                np.multiply(self.effects, dose)[:2, None] + 0.4 * data["x"].to_numpy() + u[:2] - 0.7
            )
            for dose in (1, 0)
        ]
        high, low = (np.mean(r[0] / r.sum(0) * -np.expm1(-time * r.sum(0))) for r in rates)
        return float(high - low)
