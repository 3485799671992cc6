"""The result of the exact MLE, the stochastic EM or the anchored fit."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_coxiv.columns.options import interval_level
from bayes_coxiv.design.intervals import Grid
from bayes_coxiv.model.parameters import RHO_LIMIT
from bayes_coxiv.results.fit import Fit
from bayes_coxiv.results.profile import profile_limits

# Standard errors of atanh ρ: past the first a profile is worth its cost, and past the second
# Wald intervals miss often.
CURVED_RHO = 0.1
_VAGUE_RHO = 0.2


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Point(Fit):
    """A point estimate with its standard errors."""

    log_likelihood: float
    covariance: np.ndarray
    """The covariance of the core (every parameter but the baseline), in the data's units."""
    profiles: dict[int, np.ndarray] = field(default_factory=dict)
    """Profile likelihoods, by position in the core. Effects are in the data's units, and ρ is
    atanh ρ."""
    history: pd.DataFrame | None = None

    def wald(self, level: float) -> dict[str, np.ndarray]:
        """The standard errors of the core, and its Wald limits, estimate ± z se.

        A parameter with a link g, such as ρ or σ, has the limits g⁻¹(g(estimate) ± z se g′),
        by the delta method.
        """
        parameters = self.parameters
        z = ndtri(0.5 + level / 2) * np.array([-1.0, 1.0])
        estimate = self.natural[parameters.core]
        se = np.sqrt(np.diag(self.covariance))
        limits = estimate + np.outer(z, se)
        for k, block in parameters.scalars.items():
            if not self.findings.get(f"{block.name}_se_approximate"):
                link = block.link
                value = estimate[k]
                with np.errstate(over="ignore"):
                    limits[:, k] = link.inverse(link(value) + z * se[k] / link.slope(value))
        return {"se": se, "lower": limits[0], "upper": limits[1]}

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        columns = self.wald(interval_level(level))
        rhos = self.parameters.rhos
        for position, points in self.profiles.items():
            limits = profile_limits(points, level)
            for side, limit in zip(("lower", "upper"), limits, strict=True):
                columns[side][position] = np.tanh(limit) if position in rhos else limit
        for side, outer in (("lower", np.minimum), ("upper", np.maximum)):
            # An EM that ended on a lower mode may lie outside the profile's interval.
            columns[side] = outer(columns[side], self.natural[: len(columns[side])])
            columns[side][rhos] = np.clip(columns[side][rhos], -RHO_LIMIT, RHO_LIMIT)
        return self._table({"estimate": self.natural, **columns})

    def _rho_at_boundary(self, summary: pd.DataFrame) -> list[tuple[int, str]]:
        return [
            (rho, name)
            for rho in self.parameters.rhos
            for name in ("estimate", "lower", "upper")
            if abs(summary[name].iloc[rho]) > RHO_LIMIT - 1e-9 and rho not in self.fixed
        ]

    @property
    def rho_spread(self) -> float:
        """The largest standard error of any atanh ρ, which is se(ρ) / (1 − ρ²)."""
        rhos = self.parameters.rhos
        return float(np.max(np.sqrt(self.covariance[rhos, rhos]) / (1 - self.natural[rhos] ** 2)))

    @property
    def is_curved(self) -> bool:
        """Whether the likelihood is too far from quadratic for Wald intervals."""
        return self.rho_spread > CURVED_RHO or self.findings["second_mode"] is not None

    @property
    def ridges(self) -> list[int]:
        """The positions of the parameters whose profiles other quantities' intervals follow."""
        if self.method == "anchored":
            return sorted(self.profiles)
        if not self.findings.get("ridge"):
            return []
        return [rho for rho in self.parameters.rhos if rho in self.profiles]

    def derived_intervals(self) -> str:
        if self.method == "anchored":
            return "the anchored interval"
        return "the profile likelihood" if self.ridges else "the delta method"

    def wald_caution(self) -> list[str]:
        """A note if ρ is so vague that the likelihood is far from quadratic."""
        if self.rho_spread > _VAGUE_RHO:
            return [
                "These data say little about rho, so Wald and delta-method intervals are likely to "
                "be too narrow. Prefer fit_mle(), with its default intervals."
            ]
        return []

    def derived_caution(self) -> list[str]:
        return [] if self.ridges else self.wald_caution()

    def effect_caution(self) -> list[str]:
        return [] if self.profiles else self.wald_caution()

    def without_rows(self) -> Self:
        fit = super().without_rows()
        if not self.grid.jumps or not self.grid.size:
            return fit
        # Breslow's baseline lists each person's event time.
        empty = Grid(tuple(edges[:1] for edges in self.grid.edges), jumps=True)
        return replace(fit, grid=empty, natural=self.natural[self.parameters.core].copy())

    def _describe(self) -> tuple[str, str, list[str]]:
        baseline = "Breslow baseline"
        if not self.grid.jumps:
            baseline = f"Piecewise baseline ({self.grid.size} intervals)"
        state = "converged" if self.converged else "NOT converged"
        if self.history is not None:
            state += f" after {len(self.history) - 1} iterations"
        algorithm = f"{baseline}; log-likelihood {self.log_likelihood:,.3f}; {state}"
        if self.p_value is not None:
            reading = [
                self.own_test(),
                "The treatment's 95% interval holds the effects that the instrument does not "
                "reject (Anderson-Rubin). The model only puts them on the hazard's scale, and "
                "gives the other terms, with Wald intervals.",
            ]
            return "Anchored on the instrument", algorithm, reading
        if self.method == "mle":
            title = "Exact maximum likelihood"
            errors = "the observed information"
        else:
            title = "Stochastic EM"
            errors = "Louis's identity"
        if self.layout.sandwich:
            errors = "the sandwich formula"
        intervals = "Wald"
        if self.profiles:
            profiled = "the treatment effect"
            if self.spec.rho_is_free:
                profiled += " and rho"
            intervals = f"profile likelihood for {profiled}, Wald for the rest"
        reading = [f"95% intervals: {intervals}. Standard errors: {errors}."]
        reading += self.effect_caution()
        if self._rho_at_boundary(self.summary()):
            reading.append(
                f"Point fits keep |rho| <= {RHO_LIMIT}. Where rho's interval reaches that "
                "boundary, the effect's interval is limited by the model, not by the data."
            )
        return title, algorithm, reading
