"""The result of a study."""

from dataclasses import dataclass

import pandas as pd

from bayes_coxiv.columns.options import choice
from bayes_coxiv.results.display import Page, Printable
from bayes_coxiv.simulation.performance import performance

_INDEX = ["scenario", "n", "method"]
_PRINTED_DECIMALS = {"bias": 3, "rmse": 3, "coverage": 2, "width": 2, "power": 2}


@dataclass(frozen=True, eq=False, repr=False)
class Study(Printable):
    """Repeated fits to simulated data.

    Attributes:
        random_seed: The seed that repeats the study; one is drawn if none was given.
    """

    random_seed: int
    _fits: pd.DataFrame

    @property
    def replications(self) -> pd.DataFrame:
        """One row for each `scenario`, `n`, `method` and `replication`.

        It has the `truth`; the `estimate` of the log hazard ratio, its `se`, `lower` and `upper`;
        whether the fit `converged`, had ρ at the `boundary` or `warned`; the `error` of a fit
        that failed; and any other numbers that a method returned.
        """
        return self._fits.copy()

    def summary(self, *, scale: str = "log") -> pd.DataFrame:
        """Each method's performance, indexed by (scenario, n, method).

        It counts the `replications`, and those that `failed`, were `unconverged`, had ρ at the
        `boundary` or `warned`. Then come the `truth`; the estimates' `mean`, `sd`, `median`,
        `bias`, `rmse`, `min` and `max`; and the 95% intervals' `coverage`, mean `width` and
        `power` to exclude no effect. Columns ending in `_mcse` are Monte Carlo standard errors.

        Every estimate counts, converged or not. A failed fit has none, and counts against
        coverage and power.

        Args:
            scale: "log" for the log hazard ratio, or "hazard_ratio", as in the paper's tables.
        """
        hazard_ratio = choice("scale", scale, ("log", "hazard_ratio")) == "hazard_ratio"
        groups = self._fits.groupby(_INDEX, sort=False)
        rows = {key: performance(fits, hazard_ratio=hazard_ratio) for key, fits in groups}
        # Levels in order of appearance keep the index sorted, so that pandas can slice it.
        codes = []
        levels = []
        for column in zip(*rows, strict=True):
            code, level = pd.factorize(pd.Series(column))
            codes.append(code)
            levels.append(level)
        return pd.DataFrame(list(rows.values()), pd.MultiIndex(levels, codes, names=_INDEX))

    def _failures(self) -> list[str]:
        """A warning for each method that failed, with how often and the commonest reason."""
        warnings = []
        for method, fits in self._fits.groupby("method", sort=False):
            errors = fits.loc[fits["error"] != "", "error"]
            if errors.empty:
                continue
            commonest = errors.value_counts().index[0]
            warnings.append(
                f"{len(errors):,} of {len(fits):,} fits by {method!r} failed, and count against "
                f"its coverage and power. Most often: {commonest}"
            )
        return warnings

    def _page(self) -> Page:
        summary = self.summary()
        table = summary.index.to_frame(index=False)
        for name, digits in _PRINTED_DECIMALS.items():
            table[name] = [
                "" if pd.isna(value) else f"{value:.{digits}f} ({error:.{digits}f})"
                for value, error in zip(summary[name], summary[f"{name}_mcse"], strict=True)
            ]
        for name in ("failed", "unconverged", "boundary"):
            table[name] = summary[name].to_numpy()
        count = summary["replications"].iloc[0]
        note = (
            "Figures are for the treatment's log hazard ratio and its 95% interval, with Monte "
            "Carlo standard errors in brackets. The last three columns count fits."
        )
        line = f"{count:,} replications; random_seed={self.random_seed}"
        return Page(
            "Simulation study",
            [line],
            table,
            labels=len(_INDEX),
            notes=[note],
            warnings=self._failures(),
        )
