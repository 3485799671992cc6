"""The result of sampling."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_coxiv.data.options import interval_level
from bayes_coxiv.likelihood.marginal import Likelihood
from bayes_coxiv.results.fit import Fit
from bayes_coxiv.results.pointwise import pointwise_log_likelihood

MIXING = ("r_hat", "ess_bulk", "ess_tail", "mcse")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Posterior(Fit):
    """Draws from the posterior.

    Attributes:
        idata: An xarray DataTree for ArviZ. Its posterior has `beta`, `alpha`, `log_baseline` and
            whichever of `rho`, `sigma` and `tau` are free, in the data's own units, beside the
            free variables of `CoxIV.to_pymc()`.
    """

    idata: Any
    _mixing: np.ndarray
    """One row for each of `MIXING`, over the core."""

    @property
    def pareto_k(self) -> float | None:
        """For `method="laplace"`, the tail index of the importance weights; under 0.7 is good."""
        return self._findings.get("pareto_k")

    @property
    def importance_ess(self) -> float | None:
        """For `method="laplace"`, the effective number of importance draws."""
        return self._findings.get("importance_ess")

    @property
    def divergences(self) -> int | None:
        """For NUTS, the number of divergent transitions after warm-up."""
        return self._findings.get("divergences")

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        table = self._table(summarise(self._natural[:, self._parameters.core], level))
        for name, values in zip(MIXING[:3], self._mixing, strict=False):
            table[name] = values[: len(table)]
        return table

    def with_log_likelihood(self) -> Self:
        """A copy whose `idata` has the pointwise log-likelihood, for ArviZ's `loo` and `compare`.

        It is the joint likelihood of each person's time and treatment, with U integrated out.
        """
        shape = (self._settings.get("chains", 1), self._settings["draws"], -1)
        idata, likelihood = self.idata.copy(), Likelihood(self._spec.design)
        idata["log_likelihood"] = pointwise_log_likelihood(likelihood, self._natural.reshape(shape))
        return replace(self, idata=idata)

    def _without_rows(self) -> Self:
        import xarray

        # Only what is known to be free of people stays: users may have added groups of their own.
        dimensions = {"chain", "draw", "hazard_term", "treatment_term", "interval", "stratum"}
        dimensions |= {"baseline_change", "default_hazard_term", "default_treatment_term"}
        groups = {}
        for name in ("posterior", "sample_stats"):
            if name in self.idata.children:
                group = self.idata[name].to_dataset()
                groups[name] = group.drop_dims(set(group.dims) - dimensions)
        return replace(super()._without_rows(), idata=xarray.DataTree.from_dict(groups))

    def _describe(self) -> tuple[str, str, list[str]]:
        settings = self._settings
        if self.method == "laplace":
            title = "Posterior (Laplace approximation with importance resampling)"
            run = (
                f"{settings['draws']:,} draws; Pareto k {self.pareto_k:.2f}; "
                f"importance ESS {self.importance_ess:,.0f}"
            )
        else:
            title = (
                "Posterior (NUTS, explicit latent U)" if settings["latent"] else "Posterior (NUTS)"
            )
            run = f"{settings['chains']} x {settings['draws']:,} draws"
            run += f"; {self.divergences} divergences"
        prior = f" Prior on rho: {self.options['rho']}." * self._spec.rho_is_free
        reading = [f"Posterior means, SDs and 95% equal-tailed intervals.{prior}"]
        return title, f"Piecewise baseline ({self._grid.size} intervals); {run}", reading


def summarise(draws: np.ndarray, level: float) -> dict[str, np.ndarray]:
    """The mean, SD and equal-tailed interval of each column."""
    tail = (1 - interval_level(level)) / 2
    lower, upper = np.quantile(draws, [tail, 1 - tail], axis=0)
    return {
        "estimate": draws.mean(axis=0),
        "se": draws.std(axis=0, ddof=1),
        "lower": lower,
        "upper": upper,
    }
