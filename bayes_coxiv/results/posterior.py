"""The result of sampling."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_coxiv.data.options import interval_level
from bayes_coxiv.hazard.parameters import numbered
from bayes_coxiv.likelihood.marginal import Likelihood
from bayes_coxiv.results.fit import Fit
from bayes_coxiv.results.pointwise import pointwise_log_likelihood

MIXING = ("r_hat", "ess_bulk", "ess_tail", "mcse")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Draws(Fit):
    """Draws from the posterior."""

    idata: Any
    mixing: np.ndarray
    """One row for each of `MIXING`, over the core."""

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        table = self._table(summarise(self.natural[:, self.parameters.core], level))
        for name, values in zip(MIXING[:3], self.mixing, strict=False):
            table[name] = values[: len(table)]
        return table

    def with_log_likelihood(self) -> Self:
        """A copy whose `idata` has the pointwise log-likelihood."""
        self.spec.require_independent("LOO by person", "Compare such models by their estimates.")
        shape = (self.settings.get("chains", 1), self.settings["draws"], -1)
        idata, likelihood = self.idata.copy(), Likelihood(self.spec.design)
        idata["log_likelihood"] = pointwise_log_likelihood(likelihood, self.natural.reshape(shape))
        return replace(self, idata=idata)

    def without_rows(self) -> Self:
        import xarray

        # Only what is known to be free of people stays: users may have added groups of their own.
        dimensions = {"chain", "draw", "hazard_term", "treatment_term", "interval", "stratum"}
        dimensions |= {"baseline_change", "default_hazard_term", "default_treatment_term"}
        for k in range(len(self.layout.causes)):
            dimensions |= {"cause", *(numbered(name, k) for name in dimensions)}
        groups = {}
        for name in ("posterior", "sample_stats"):
            if name in self.idata.children:
                group = self.idata[name].to_dataset()
                groups[name] = group.drop_dims(set(group.dims) - dimensions)
        return replace(super().without_rows(), idata=xarray.DataTree.from_dict(groups))

    def _describe(self) -> tuple[str, str, list[str]]:
        settings, found = self.settings, self.findings
        if self.method == "laplace":
            title = "Posterior (Laplace approximation with importance resampling)"
            run = (
                f"{settings['draws']:,} draws; Pareto k {found['pareto_k']:.2f}; "
                f"importance ESS {found['importance_ess']:,.0f}"
            )
        else:
            title = (
                "Posterior (NUTS, explicit latent U)" if settings["latent"] else "Posterior (NUTS)"
            )
            title = (
                "Posterior (Metropolis with rotations)"
                if found.get("sampler") == "rotation"
                else title
            )
            run = f"{settings['chains']} x {settings['draws']:,} draws"
            run += f"; {found['divergences']} divergences"
        prior = f" Prior on rho: {self.options['rho']}." * self.spec.rho_is_free
        reading = [f"Posterior means, SDs and 95% equal-tailed intervals.{prior}"]
        reading += [
            "The likelihood was taken from a subsample with a quadratic correction, which matched "
            "the whole one at trial points."
        ] * bool(found.get("subsampled"))
        if self.layout.sandwich:
            design = "clusters" if self.layout.cluster is not None else "sampling weights"
            reading += [f"The draws are adjusted for the {design}, by the sandwich formula."]
        return title, f"Piecewise baseline ({self.grid.size} intervals); {run}", reading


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
