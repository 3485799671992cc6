"""The result of the exact MLE or of the stochastic EM."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_coxiv.data.intervals import Grid
from bayes_coxiv.data.options import interval_level
from bayes_coxiv.results.fit import Fit
from bayes_coxiv.results.profile import profile_limits

RHO_LIMIT = 0.98
_VAGUE_RHO = 0.2  # a standard error of atanh ρ


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PointFit(Fit):
    """A maximum-likelihood estimate with its standard errors.

    Attributes:
        log_likelihood: The marginal log-likelihood at the estimate, with every constant, in the
            data's own units.
    """

    log_likelihood: float
    _cov: np.ndarray
    """Over the natural core."""
    _profiles: dict[int, np.ndarray]
    """By position in the core. Effects are in the data's units, and ρ is atanh ρ."""
    _history: pd.DataFrame | None

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the estimates, with the summary's index on both axes."""
        index = self._index
        return pd.DataFrame(self._cov[: len(index), : len(index)].copy(), index, index)

    @property
    def history(self) -> pd.DataFrame | None:
        """The EM's path, one row per iteration; None for the exact MLE.

        It has the `effect` (the treatment's log hazard ratio), `rho`, `sigma`, the Monte Carlo
        `log_likelihood`, the `score` as a distance in standard errors, its `mc_error`, the
        number of `draws`, and the length of the `step` that led there.
        """
        return None if self._history is None else self._history.copy()

    def _wald(self, level: float) -> dict[str, np.ndarray]:
        where, z = self._parameters, ndtri(0.5 + level / 2) * np.array([[-1.0], [1.0]])
        estimate, se = self._natural[where.core], np.sqrt(np.diag(self._cov))
        limits, rho, scales = estimate + z * se, estimate[where.rho], slice(where.sigma, None)
        if not self._findings["rho_se_approximate"]:
            limits[:, where.rho] = np.tanh(np.arctanh(rho) + z[:, 0] * se[where.rho] / (1 - rho**2))
        with np.errstate(over="ignore"):
            limits[:, scales] = estimate[scales] * np.exp(z * se[scales] / estimate[scales])
        return {"se": se, "lower": limits[0], "upper": limits[1]}

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        columns, rho = self._wald(interval_level(level)), self._parameters.rho
        for position, points in self._profiles.items():
            limits = profile_limits(points, level)
            for side, limit in zip(("lower", "upper"), limits, strict=True):
                columns[side][position] = np.tanh(limit) if position == rho else limit
        for side in ("lower", "upper"):
            columns[side][rho] = np.clip(columns[side][rho], -RHO_LIMIT, RHO_LIMIT)
        return self._table({"estimate": self._natural, **columns})

    def _rho_at_boundary(self, summary: pd.DataFrame) -> list[str]:
        row = summary.iloc[self._parameters.rho]
        names = ("estimate", "lower", "upper") if self._spec.rho_is_free else ()
        return [name for name in names if abs(row[name]) > RHO_LIMIT - 1e-9]

    def _wald_caution(self) -> list[str]:
        """With ρ this vague the likelihood is far from quadratic, and Wald intervals miss often."""
        rho = self._parameters.rho
        vague = np.sqrt(self._cov[rho, rho]) > _VAGUE_RHO * (1 - self._natural[rho] ** 2)
        better = "rho_profile()" if self._layout.sandwich else "sample(), or profile intervals"
        text = (
            "These data say little about rho, so Wald and delta-method intervals are likely to be "
            f"too narrow. Prefer {better}."
        )
        return [text] * bool(vague)

    def _effect_caution(self) -> list[str]:
        return [] if self._profiles else self._wald_caution()

    def _without_rows(self) -> Self:
        fit = super()._without_rows()
        if not self._grid.jumps or not self._grid.size:
            return fit
        # Breslow's baseline lists each person's event time.
        empty = Grid(tuple(edges[:1] for edges in self._grid.edges), jumps=True)
        return replace(fit, _grid=empty, _natural=self._natural[self._parameters.core].copy())

    def _describe(self) -> tuple[str, str, list[str]]:
        title = "Exact maximum likelihood" if self.method == "mle" else "Stochastic EM"
        baseline = "Breslow baseline"
        if not self._grid.jumps:
            baseline = f"Piecewise baseline ({self._grid.size} intervals)"
        state = "converged" if self.converged else "NOT converged"
        if self._history is not None:
            state += f" after {len(self._history) - 1} iterations"
        errors = "the observed information" if self.method == "mle" else "Louis's identity"
        errors = "the sandwich formula" if self._layout.sandwich else errors
        intervals = "Wald"
        if self._profiles:
            profiled = "the treatment effect" + " and rho" * self._spec.rho_is_free
            intervals = f"profile likelihood for {profiled}, Wald for the rest"
        reading = [f"95% intervals: {intervals}. Standard errors: {errors}."]
        reading += self._effect_caution()
        if self._rho_at_boundary(self.summary()):
            reading.append(
                f"Point fits keep |rho| <= {RHO_LIMIT}. Where rho's interval reaches that "
                "boundary, the effect's interval is limited by the model, not by the data."
            )
        return title, f"{baseline}; log-likelihood {self.log_likelihood:,.3f}; {state}", reading
