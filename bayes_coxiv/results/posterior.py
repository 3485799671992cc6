"""The result of sampling."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError
from bayes_coxiv.columns.options import interval_level
from bayes_coxiv.likelihood.marginal import Likelihood
from bayes_coxiv.model.parameters import numbered
from bayes_coxiv.results.display import Summary
from bayes_coxiv.results.extras import extra_draws
from bayes_coxiv.results.fit import Fit, with_hazard_ratios
from bayes_coxiv.results.pointwise import pointwise_log_likelihood

MIXING = ("r_hat", "ess_bulk", "ess_tail", "mcse")
R_HAT, ESS_BULK, ESS_TAIL, MCSE = range(4)
_SAMPLERS = {
    "nuts": "NUTS",
    "metropolis": "Metropolis",
    "laplace": "Laplace approximation with importance resampling",
}


def no_loo() -> InputError:
    """The refusal to compare an anchored posterior with other models."""
    return InputError(
        "An anchored posterior is not that of a likelihood, so LOO and other model comparisons do "
        "not apply to it. Compare models by sample(log_likelihood=True), without anchored=True."
    )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Draws(Fit):
    """Draws from the posterior."""

    idata: Any
    mixing: np.ndarray
    """One row for each of `MIXING`, over the core."""

    @property
    def sampler(self) -> str:
        """The sampler that really ran. Older fits call Metropolis "rotation", or omit NUTS."""
        recorded = self.findings.get("sampler", self.method)
        return "metropolis" if recorded == "rotation" else recorded

    def sampler_checks(self) -> str:
        """What this sampler measured of its own working, as in "0 divergences"."""
        found = self.findings
        if self.sampler == "laplace":
            return (
                f"Pareto k {found['pareto_k']:.2f}; importance ESS {found['importance_ess']:,.0f}"
            )
        if self.sampler == "nuts":
            return f"{found['divergences']} divergences"
        if "acceptance" not in found:
            return "acceptance not recorded"
        return f"{found['acceptance']:.0%} accepted; longest run {found['longest_run']}"

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        table = self._table(summarise(self.natural[:, self.parameters.core], level))
        for name, values in zip(MIXING[:3], self.mixing, strict=False):
            table[name] = values[: len(table)]
        if not self.extras:
            return table
        draws = np.column_stack([values.ravel() for values in self.extras.values()])
        more = with_hazard_ratios(summarise(draws, level))
        more |= dict(zip(MIXING[:3], self.findings["extra_mixing"], strict=False))
        columns = {name: np.append(table[name], more[name]) for name in table}
        return Summary.of(columns, self._index_of([*self.parameters.labels, *self.extras]))

    @property
    def extras(self) -> dict[tuple[str, str], np.ndarray]:
        return extra_draws(self.idata["posterior"], self.findings.get("extra_variables", ()))

    def with_log_likelihood(self) -> Self:
        """A copy whose `idata` has the pointwise log-likelihood."""
        if self.anchored:
            raise no_loo()
        self.spec.require_independent("LOO by person", "Compare such models by their estimates.")
        shape = (self.settings.get("chains", 1), self.settings["draws"], -1)
        idata = self.idata.copy()
        likelihood = Likelihood(self.spec.design)
        idata["log_likelihood"] = pointwise_log_likelihood(likelihood, self.natural.reshape(shape))
        return replace(self, idata=idata)

    def without_rows(self) -> Self:
        import xarray

        # Only what is known to be free of people stays: users may have added groups of their own.
        dimensions = {"chain", "draw", "hazard_term", "treatment_term", "interval", "stratum"}
        dimensions |= {"baseline_change", "default_hazard_term", "default_treatment_term", "site"}
        for k in range(len(self.layout.causes)):
            dimensions |= {"cause", *(numbered(name, k) for name in dimensions)}
        for name, _, _ in self.findings.get("extra_variables", ()):
            dimensions |= set(self.idata["posterior"][name].dims)
        groups = {}
        for name in ("posterior", "sample_stats"):
            if name in self.idata.children:
                group = self.idata[name].to_dataset()
                groups[name] = group.drop_dims(set(group.dims) - dimensions)
        return replace(super().without_rows(), idata=xarray.DataTree.from_dict(groups))

    def _describe(self) -> tuple[str, str, list[str]]:
        settings = self.settings
        sampler = _SAMPLERS[self.sampler]
        if settings["latent"]:
            sampler += ", explicit latent U"
        title = f"{'Anchored posterior' if self.anchored else 'Posterior'} ({sampler})"
        draws = f"{settings['draws']:,} draws"
        if self.sampler != "laplace":
            draws = f"{settings['chains']} x {draws}"
        algorithm = (
            f"Piecewise baseline ({self.grid.size} intervals); {draws}; {self.sampler_checks()}"
        )

        reading = ["Posterior means, SDs and 95% equal-tailed intervals."]
        if self.spec.rho_is_free:
            reading[0] += f" Prior on rho: {self.options['rho']}."
        if "prior_share" in self.findings:
            reading.append(
                f"The effect is taken from the instrument, and {self.findings['prior_share']:.0%} "
                f"of its precision is the prior's. {self.own_test()}"
            )
        if self.findings.get("subsampled"):
            reading.append(
                "The likelihood was taken from a subsample with a quadratic correction, which "
                "matched the whole one at trial points."
            )
        if self.layout.sandwich:
            design = "clusters" if self.layout.cluster is not None else "sampling weights"
            reading.append(f"The draws are adjusted for the {design}, by the sandwich formula.")
        return title, algorithm, reading


def summarise(draws: np.ndarray, level: float) -> dict[str, np.ndarray]:
    """The mean, SD and equal-tailed interval of each column."""
    tail = (1 - interval_level(level)) / 2
    ordered = np.sort(draws, axis=0)  # which is quicker than the quantiles' own partitioning
    lower, upper = np.quantile(ordered, [tail, 1 - tail], axis=0, overwrite_input=True)
    return {
        "estimate": draws.mean(axis=0),
        "se": draws.std(axis=0, ddof=1),
        "lower": lower,
        "upper": upper,
    }
