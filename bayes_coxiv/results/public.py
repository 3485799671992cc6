"""`PointFit` and `Posterior`: all that users see of a fit, and so all that must never change."""

import os
from dataclasses import dataclass
from typing import Any, Self, cast

import pandas as pd

from bayes_coxiv._errors import InputError
from bayes_coxiv._pickles import reduced
from bayes_coxiv.results.display import Page, Printable
from bayes_coxiv.results.fit import Fit
from bayes_coxiv.results.loading import read_fit, write_fit
from bayes_coxiv.results.point import Point
from bayes_coxiv.results.posterior import Draws
from bayes_coxiv.results.schema import FORMAT_VERSION, from_record, migrated, to_record
from bayes_coxiv.results.standalone import Standalone


def _forwarded(name: str) -> Any:
    """A read-only property that gives the inner fit's attribute of that name."""
    return property(lambda self: getattr(self._inner, name))


def _found(name: str) -> Any:
    """A read-only property that gives one of the inner fit's findings, or None."""
    return property(lambda self: self._inner.findings.get(name))


@dataclass(frozen=True, eq=False, repr=False)
class Fitted(Printable):
    """A fitted model."""

    _inner: Fit

    method = cast("str", _forwarded("method"))
    """One of "mle", "em", "anchored", "laplace", and "nuts" for any Markov chains. A posterior's
    `sampler` says which chains those were."""
    converged = cast("bool", _forwarded("converged"))
    """Whether the algorithm passed its own checks."""
    random_seed = cast("int | None", _forwarded("random_seed"))
    """The seed that repeats the fit; one is drawn if none was given."""
    warnings = cast("tuple[str, ...]", _forwarded("warnings"))
    """The doubts that were raised as `FitWarning`s, as a tuple of strings."""
    notes = cast("tuple[str, ...]", _forwarded("remarks"))
    """Facts about the data and the method that a reader should know, as a tuple of strings."""
    formula = cast("str", _forwarded("formula"))
    """The model's formula."""
    options = cast("dict[str, Any]", _forwarded("options"))
    """The options of the model and of the algorithm, as a dictionary."""

    @property
    def versions(self) -> dict[str, str]:
        """The versions of Python and of the packages that made the fit."""
        return dict(self._inner.versions)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The estimates, indexed by (part, term), in the data's own units.

        Columns are `estimate`, `se`, `lower` and `upper`, and their exponentials `hazard_ratio`,
        `hazard_ratio_lower` and `hazard_ratio_upper`, which are hazard ratios in the `hazard` part
        only. A posterior gives its mean, SD and equal-tailed interval, and adds `r_hat`,
        `ess_bulk` and `ess_tail`. A fixed ρ or σ has an `se` of 0.
        """
        return self._inner.summary(level)

    def baseline_hazard(self) -> pd.DataFrame:
        """The baseline of an untreated person with U and all covariates at 0.

        One row per interval (`start`, `stop`] of each stratum, with its `hazard` (for Breslow's
        baseline, the jump at `stop`) and the `cumulative_hazard` at `stop`. A posterior gives
        medians.
        """
        return self._inner.baseline_hazard()

    def save(
        self, path: str | os.PathLike[str], *, rows: bool = True, overwrite: bool = True
    ) -> None:
        """Write the fit as netCDF, atomically. `bayes_coxiv.load` reads it.

        Args:
            path: The file to write.
            rows: False leaves out every per-person value. The summary survives; an analysis that
                needs the rows says so.
            overwrite: False refuses to replace a file.
        """
        write_fit(self._inner if rows else self._inner.without_rows(), path, overwrite=overwrite)

    def __reduce__(self) -> tuple[Any, ...]:
        idata = getattr(self._inner, "idata", None)
        return reduced(self, FORMAT_VERSION, to_record(self._inner), idata, recorded="_inner")

    def _restore(self, version: int, record: dict[str, Any], idata: Any) -> None:
        """Fill an empty fit from what `__reduce__` gave."""
        Fitted.__init__(self, from_record(migrated(record, version), idata))

    def _page(self) -> Page:
        return self._inner.page()


class PointFit(Fitted):
    """A point estimate with its standard errors."""

    _inner: Point

    log_likelihood = cast("float", _forwarded("log_likelihood"))
    """The marginal log-likelihood at the estimate, with every constant, in the data's own units.
    A pooled fit has none, and gives NaN."""
    p_value = cast("float | None", _found("p_value"))
    """For an anchored fit, the instrument's own test of no effect; None for any other."""

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the estimates, with the summary's index on both axes."""
        index = self._inner.index
        return pd.DataFrame(self._inner.covariance[: len(index), : len(index)].copy(), index, index)

    @property
    def history(self) -> pd.DataFrame | None:
        """The EM's path, one row per iteration; None for any other fit.

        It has the `effect` (the treatment's log hazard ratio), `rho`, `sigma`, the Monte Carlo
        `log_likelihood`, the `score` as a distance in standard errors, its `mc_error`, the
        number of `draws`, and the length of the `step` that led there.
        """
        return None if self._inner.history is None else self._inner.history.copy()


class Posterior(Fitted):
    """Draws from the posterior."""

    _inner: Draws

    idata = _forwarded("idata")
    """An xarray DataTree for ArviZ. Its posterior has `beta`, `alpha`, `log_baseline` and
    whichever of `rho`, `sigma` and `tau` are free, in the data's own units, beside the free
    variables of `CoxIV.to_pymc()`."""
    sampler = cast("str", _forwarded("sampler"))
    """What really ran: "nuts", "metropolis" or "laplace"."""
    p_value = cast("float | None", _found("p_value"))
    """For an anchored posterior, the instrument's own test of no effect; None for any other."""
    pareto_k = cast("float | None", _found("pareto_k"))
    """For `method="laplace"`, the tail index of the importance weights; under 0.7 is good."""
    importance_ess = cast("float | None", _found("importance_ess"))
    """For `method="laplace"`, the effective number of importance draws."""
    divergences = cast("int | None", _found("divergences"))
    """For NUTS, the number of divergent transitions after warm-up. It does not apply to
    Metropolis, which cannot diverge: there it is always 0, and says nothing of the draws."""

    def with_log_likelihood(self) -> Self:
        """A copy whose `idata` has the pointwise log-likelihood, for ArviZ's `loo` and `compare`.

        It is the joint likelihood of each person's time and treatment, with U integrated out.
        An anchored posterior refuses, since it is not the posterior of a likelihood.
        """
        return type(self)(self._inner.with_log_likelihood())


AnyFit = Fitted | Fit


def load(path: str | os.PathLike[str]) -> PointFit | Posterior:
    """Read a fit that `fit.save` wrote, in this release or an earlier one.

    It comes back as the kind of fit that was saved, a crossover's too.

    Raises:
        InputError: If the file is missing, damaged, not a saved fit, or from a newer release.

    Examples:
        >>> import bayes_coxiv as civ
        >>> model = civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", civ.simulate(1, 2000, 1))
        >>> model.fit_mle().save("fit.nc")
        >>> civ.load("fit.nc").method
        'mle'
    """
    fit = read_fit(path)
    if isinstance(fit, Standalone):
        return cast("Any", fit)  # a wider annotation would fail typed programs of earlier releases
    return Posterior(fit) if isinstance(fit, Draws) else PointFit(fit)


def unwrapped(given: Any) -> Any:
    """The fit behind a `PointFit` or a `Posterior`. Anything else comes back as it is."""
    return given._inner if isinstance(given, Fitted) else given  # noqa: SLF001


def require_fit(given: Any) -> Fit:
    """The fit behind the argument, which must be one."""
    if isinstance(given, Standalone):
        raise InputError(
            f"This is for a fit of CoxIV. A {type(given).__name__} has methods of its own, and "
            "works with table(), report() and plot_forest()."
        )
    if not isinstance(given, AnyFit):
        raise InputError(
            f"Expected a fit, not a {type(given).__name__}. Pass the result of model.sample(), "
            "model.fit_em() or model.fit_mle()."
        )
    return unwrapped(given)
