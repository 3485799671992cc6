"""The result of the exact MLE, the stochastic EM or the anchored fit."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_coxiv.data.intervals import Grid
from bayes_coxiv.data.options import interval_level
from bayes_coxiv.results.display import p_text
from bayes_coxiv.results.fit import Fit
from bayes_coxiv.results.profile import profile_limits

RHO_LIMIT = 0.98
# Standard errors of atanh ρ: past the first a profile is worth its cost, and past the second
# Wald intervals miss often.
_CURVED_RHO, _VAGUE_RHO = 0.1, 0.2


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PointFit(Fit):
    """A point estimate with its standard errors.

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
        """The EM's path, one row per iteration; None for any other fit.

        It has the `effect` (the treatment's log hazard ratio), `rho`, `sigma`, the Monte Carlo
        `log_likelihood`, the `score` as a distance in standard errors, its `mc_error`, the
        number of `draws`, and the length of the `step` that led there.
        """
        return None if self._history is None else self._history.copy()

    @property
    def p_value(self) -> float | None:
        """For an anchored fit, the instrument's own test of no effect; None for any other."""
        return self._findings.get("p_value")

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
        for side, outer in (("lower", np.minimum), ("upper", np.maximum)):
            # An EM that ended on a lower mode may lie outside the profile's interval.
            columns[side] = outer(columns[side], self._natural[: len(columns[side])])
            columns[side][rho] = np.clip(columns[side][rho], -RHO_LIMIT, RHO_LIMIT)
        return self._table({"estimate": self._natural, **columns})

    def _rho_at_boundary(self, summary: pd.DataFrame) -> list[str]:
        row = summary.iloc[self._parameters.rho]
        names = ("estimate", "lower", "upper") if self._spec.rho_is_free else ()
        return [name for name in names if abs(row[name]) > RHO_LIMIT - 1e-9]

    @property
    def _rho_spread(self) -> float:
        rho = self._parameters.rho
        return float(np.sqrt(self._cov[rho, rho]) / (1 - self._natural[rho] ** 2))

    @property
    def _is_curved(self) -> bool:
        """Whether the likelihood is too far from quadratic for Wald intervals."""
        return self._rho_spread > _CURVED_RHO or self._findings["second_mode"] is not None

    @property
    def _ridge(self) -> int | None:
        """The position of the parameter whose profile other quantities' intervals follow."""
        rho = self._parameters.rho if self._findings.get("ridge") else None
        return 0 if self.method == "anchored" else rho

    def _derived_intervals(self) -> str:
        if self.method == "anchored":
            return "the anchored interval"
        return "the delta method" if self._ridge is None else "the profile likelihood"

    def _wald_caution(self) -> list[str]:
        """With ρ this vague the likelihood is far from quadratic, and Wald intervals miss often."""
        text = (
            "These data say little about rho, so Wald and delta-method intervals are likely to be "
            "too narrow. Prefer fit_mle(), with its default intervals."
        )
        return [text] * (self._rho_spread > _VAGUE_RHO)

    def _derived_caution(self) -> list[str]:
        return self._wald_caution() if self._ridge is None else []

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
        baseline = "Breslow baseline"
        if not self._grid.jumps:
            baseline = f"Piecewise baseline ({self._grid.size} intervals)"
        state = "converged" if self.converged else "NOT converged"
        if self._history is not None:
            state += f" after {len(self._history) - 1} iterations"
        algorithm = f"{baseline}; log-likelihood {self.log_likelihood:,.3f}; {state}"
        if self.p_value is not None:
            reading = [
                f"The instrument's own test of no effect gives {p_text(self.p_value)}.",
                "The treatment's 95% interval holds the effects that the instrument does not "
                "reject (Anderson-Rubin). The model only puts them on the hazard's scale, and "
                "gives the other terms, with Wald intervals.",
            ]
            return "Anchored on the instrument", algorithm, reading
        title = "Exact maximum likelihood" if self.method == "mle" else "Stochastic EM"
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
        return title, algorithm, reading
