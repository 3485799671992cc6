"""`CoxIV`, the model that a user makes, with a method for each way to fit it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError, announce, warn
from bayes_coxiv._pickles import reduced
from bayes_coxiv._progress import busy
from bayes_coxiv._threads import limit_cores
from bayes_coxiv.columns.options import choice
from bayes_coxiv.design.build import build_design
from bayes_coxiv.families.copulas import COPULAS
from bayes_coxiv.inference.anchored import fit as anchored
from bayes_coxiv.inference.anchored.agreement import checked
from bayes_coxiv.inference.em import fit as em
from bayes_coxiv.inference.mle import exact
from bayes_coxiv.inference.priors.direct import read_direct_effects
from bayes_coxiv.inference.priors.ignored_prior import with_sigma_checked
from bayes_coxiv.inference.priors.joint import JointPrior
from bayes_coxiv.inference.priors.keys import read_priors
from bayes_coxiv.inference.priors.reading import read_by_cause
from bayes_coxiv.model.specification import FREE_SIGMA, Specification
from bayes_coxiv.results.display import Page, Printable
from bayes_coxiv.results.fit import Fit, describe_data
from bayes_coxiv.results.point import Point
from bayes_coxiv.results.public import AnyFit, PointFit, Posterior, require_fit
from bayes_coxiv.results.schema import (
    FORMAT_VERSION,
    migrated,
    specification_from_record,
    specification_to_record,
)


class CoxIV(Printable):
    """An instrumental-variable Cox model. Making one checks the input and fits nothing.

    Args:
        formula: Such as `"Surv(time, event) ~ x + [w ~ z]"`, for a treatment `w` with an
            instrument `z`. Terms outside the brackets enter the hazard, and those without the
            treatment enter its equation too. The left side may also be `Surv(time, status == 2)`,
            `Surv(entry, time, event)`, `Surv(weeks, event, rounded='down', width=1)`,
            `Interval(lower, upper)`, `Competing(time, status, censored=0)` or
            `IllnessDeath(illness_time, illness, death_time, death)`; `strata(site)` is a term.
            `(1 | site)` gives each group correlated effects on the hazard and on uptake.
        data: A pandas or Polars DataFrame, or an Arrow table. It is never changed.
        rho: The correlation of the confounder U with the treatment's error V. A number fixes it.
            A prior, as text such as `"Normal(0.3, 0.1)"` or as a PreliZ distribution, frees it: a
            Beta is stretched over (−1, 1), with any `mu` and `sigma` on that scale, and any other
            is truncated. None means Beta(2, 2). With several causes it is for each of them, or
            else a dict by label.
        sigma: The SD of U, on the log hazard scale; a number or a prior, or a dict of those.
            None means 1, or in an anchored posterior LogNormal(0, 0.5).
        priors: Priors in the data's own units, keyed by a part (`"hazard"`, `"treatment"`) or by
            `(part, term)`. Point fits ignore all priors.
        intervals: The number of intervals of the piecewise baseline, or its interior cut points.
            By default about the cube root of the number of events, cut at their quantiles.
        treatment_model: "probit", "logit", "continuous", "lognormal" (a skewed dose), "tobit" (one
            that piles up at 0) or "ordinal" (a few levels in order). "auto" is probit for a 0/1
            treatment, and continuous for any other.
        missing: "raise", or "drop" to leave out rows with a missing value in a used column.
        weights: The name of a column of weights.
        weight_type: "frequency" (as repeated rows) or "sampling" (with sandwich SEs).
        cluster: The name of a column of clusters, for sandwich SEs.
        effect_breaks: Times at which the treatment's hazard ratio may change.
        id: The column that joins start-stop rows into people, for covariates that change.
        copula: How U and V depend on each other: "gaussian", "frank", "clayton" or "gumbel".
        censoring: What the instrument's own test assumes of loss to follow-up. "by treatment" lets
            it depend on the treatment, the instrument and the covariates. "independent" leaves the
            treatment out, as you must if people could start it during follow-up.
        treatment_starts: With delayed entry, "before entry" if the exposure already acted on who
            lived to enter, as a gene does; or "entry" for a drug that is begun then.
        direct_effect: What one unit of the instrument adds to the log hazard by itself, given U.
            A number fixes it, in every fit. A prior frees it, in the posteriors. "shrink" lets a
            few of many instruments act directly. A dict gives any of those by instrument.
        instrument_weights: A weight for each of the formula's instruments. Their weighted sum,
            `score`, is then the one instrument, and they stay available to `by_instrument`.

    Raises:
        InputError: If the data, the formula or an option cannot be used.

    Examples:
        >>> import bayes_coxiv as civ
        >>> model = civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", civ.simulate(1, 2000, 1))
        >>> effect = model.fit_anchored().summary().loc[("hazard", "w")]
        >>> fits = model.sample(250, random_seed=1), model.fit_em(random_seed=1), model.fit_mle()
        >>> [fit.method for fit in fits]
        ['nuts', 'em', 'mle']
    """

    @busy("Checking the data")
    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        rho: Any = None,
        sigma: Any = None,
        priors: Mapping[Any, Any] | None = None,
        intervals: int | Sequence[float] | None = None,
        treatment_model: str = "auto",
        missing: str = "raise",
        weights: str | None = None,
        weight_type: str | None = None,
        cluster: str | None = None,
        effect_breaks: Sequence[float] | None = None,
        id: str | None = None,
        copula: str = "gaussian",
        censoring: str = "by treatment",
        treatment_starts: str = "before entry",
        direct_effect: Any = None,
        instrument_weights: Mapping[str, float] | pd.Series | None = None,
    ) -> None:
        with limit_cores():
            design = build_design(
                formula,
                data,
                intervals=intervals,
                treatment_model=treatment_model,
                missing=missing,
                weights=weights,
                weight_type=weight_type,
                cluster=cluster,
                effect_breaks=effect_breaks,
                id=id,
                copula=copula,
                censoring=censoring,
                treatment_starts=treatment_starts,
                instrument_weights=instrument_weights,
            )
        design = design.with_layout(direct_effects=read_direct_effects(direct_effect, design))
        rho = read_by_cause(rho, "rho", design.layout.causes)
        sigma = read_by_cause(sigma, "sigma", design.layout.causes)
        self._spec = Specification(design, rho, sigma, read_priors(priors, design.layout))
        warn(design.layout.saying("left_out"))

    @property
    def formula(self) -> str:
        """The formula as it was given."""
        return self._spec.layout.formula

    @busy("Sampling the posterior")
    def sample(
        self,
        draws: int = 1000,
        *,
        tune: int | None = None,
        chains: int | None = None,
        cores: int | None = None,
        random_seed: int | np.random.Generator | None = None,
        progressbar: bool = True,
        latent: bool = False,
        method: str = "auto",
        target_accept: float | None = None,
        log_likelihood: bool = False,
        anchored: bool = False,
        overall: bool = False,
    ) -> Posterior:
        """Sample the paper's posterior, or the one that is anchored on the instrument.

        With clusters or sampling weights it is adjusted, so that its spread is the sandwich's.

        Args:
            draws: Draws per chain, or in all for "laplace".
            tune: Warm-up steps per chain: 250 for NUTS, since chains start near the mode; 30 for
                Metropolis; and 1,000 if `latent` or for "pymc".
            chains: 4 by default.
            cores: Threads to use; by default all that are available.
            random_seed: Makes the draws repeatable, whatever `cores` is.
            progressbar: Whether to show progress, on standard error.
            latent: Sample each person's U too, as `u` = U / σ. The posterior is the same, slower.
            method: "auto" takes Metropolis, which is quicker, where the posterior is nearly normal,
                and "nuts" elsewhere. "laplace" is a heavy-tailed approximation at the mode,
                corrected by Pareto-smoothed importance resampling. "pymc" runs nutpie's NUTS on
                `to_pymc()`, which is slower and gives the same posterior.
            target_accept: NUTS's target: 0.8, or 0.95 where the posterior is far from normal.
                Giving it asks for NUTS.
            log_likelihood: Add the pointwise log-likelihood (draws × people) to `idata`, for LOO.
            anchored: Take the effect from the instrument, as `fit_anchored` does, so that a wrong
                model cannot overrule it. The priors keep their say. Report this posterior.
            overall: With `anchored`, give one effect for each cause, and not one for each of the
                formula's interactions, periods and levels.
        """
        options: dict[str, Any] = {
            "draws": draws,
            "tune": tune,
            "chains": chains,
            "cores": cores,
            "random_seed": random_seed,
            "progressbar": progressbar,
            "latent": latent,
            "target_accept": target_accept,
            "log_likelihood": log_likelihood,
            "anchored": anchored,
            "overall": overall,
        }
        if choice("method", method, ("auto", "nuts", "laplace", "pymc")) == "pymc":
            from bayes_coxiv.inference.posterior import through_pymc

            fit = through_pymc.sample(self._spec, **options)
        else:
            from bayes_coxiv.inference.posterior import sampling

            fit = sampling.sample(self._spec, method=method, **options)
        return Posterior(_announced(checked(fit)))

    @busy("Running the stochastic EM")
    def fit_em(
        self,
        *,
        baseline: str = "piecewise",
        start: Mapping[str, float] | None = None,
        draws: int | None = None,
        tol: float = 0.01,
        accelerate: bool = True,
        max_iter: int = 200,
        random_seed: int | np.random.Generator | None = None,
        progressbar: bool = True,
    ) -> PointFit:
        """Fit by stochastic EM, with standard errors from Louis's identity.

        It climbs from one start, so it finds one mode, and warns if there is another. `converged`
        means that the score puts the maximum within 0.1 standard errors. Its intervals are Wald's
        where the likelihood is near quadratic, and otherwise those of the profile likelihood.

        Args:
            baseline: "piecewise", or "breslow" for a jump at each event time.
            start: Values for "rho" (0), "sigma" (1) and "effect" (the ordinary Cox estimate).
            draws: Draws of U per person: 16 at first and then doubled as needed, or without
                acceleration a fixed 100.
            tol: Stop when the score is within this many standard errors of 0, or without
                acceleration when a step is shorter than this.
            accelerate: False is the paper's scheme: shared draws and plain steps.
            max_iter: The most iterations.
            random_seed: Makes the draws repeatable.
            progressbar: Whether a long fit shows progress, on standard error.
        """
        fit = em.fit_em(
            self._spec,
            baseline=baseline,
            start=start,
            draws=draws,
            tol=tol,
            accelerate=accelerate,
            max_iter=max_iter,
            random_seed=random_seed,
            progressbar=progressbar,
        )
        return PointFit(_announced(checked(fit)))

    @busy("Maximising the likelihood")
    def fit_mle(
        self, *, baseline: str = "piecewise", interval: str = "auto", progressbar: bool = True
    ) -> PointFit:
        """Maximise the marginal likelihood by Newton's method, from several starts in ρ.

        Args:
            baseline: "piecewise", or "breslow" for a jump at each event time.
            interval: "profile" likelihood for the treatment effect and ρ, or "wald". "auto"
                profiles, but above 20,000 people or with sandwich standard errors only where the
                likelihood is not near quadratic.
            progressbar: Whether a long fit shows progress, on standard error.
        """
        fit = exact.fit_mle(self._spec, baseline, interval, progressbar)
        return PointFit(_announced(checked(fit)))

    @busy("Anchoring the effect")
    def fit_anchored(
        self, *, baseline: str = "piecewise", overall: bool = True, progressbar: bool = True
    ) -> PointFit:
        """Take the effect and its interval from the instrument, with the model only as a scale.

        Its `p_value` tests no effect with none of the model, and its interval excludes no effect
        just when that test does. The interval stays honest with a weak instrument, and may be
        unbounded. With several effects the test is of no effect at all, and each has an interval of
        its own. It warns if the instrument's effect changes with time in a way that it does not.

        Args:
            baseline: "piecewise", or "breslow" for a jump at each event time.
            overall: True gives one effect for each cause. False anchors each of the formula's
                interactions, periods and levels on its own equation, and tests that they are equal.
            progressbar: Whether a long fit shows progress, on standard error.
        """
        return PointFit(
            _announced(anchored.fit_anchored(self._spec, baseline, progressbar, overall))
        )

    @busy("Building the PyMC model")
    def to_pymc(
        self,
        latent: bool = False,
        *,
        anchored: bool = False,
        hazard_offset: Callable[[Any], Any] | None = None,
        treatment_offset: Callable[[Any], Any] | None = None,
    ) -> Any:
        """The model as a plain `pm.Model`, to extend or to sample as you like.

        It has `beta`, `alpha`, `log_baseline` and the free ones of `rho`, `sigma` and `tau`, in
        the data's units, and one observed variable, `outcome`, with a term for each `person`.
        `pm.do` on one of those parameters leaves the others as they were.

        Args:
            latent: Whether each person's confounder is a variable `u` = U / σ, or integrated out.
            anchored: Add the potential `anchor`, which makes it the anchored posterior. That is a
                spline made for this model and these priors, so it cannot have offsets.
            hazard_offset: A function that adds a term to the log hazard. It runs inside the model,
                so it may make variables. It takes your table, cut to the rows in use, and gives a
                value for each row, or with several causes one for each row and cause. It must not
                use the treatment, since effects hold it fixed while they change that.
            treatment_offset: The same for the treatment's equation, in that equation's units. With
                start-stop rows, each person's first row counts.

        Examples:
            >>> import bayes_coxiv as civ, pymc as pm
            >>> model = civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", civ.simulate(1, 500, 1))
            >>> def bend(data):
            ...     return pm.Normal("bend", 0, 0.2) * (data["x"].to_numpy() ** 2 - 1)
            >>> "bend" in model.to_pymc(hazard_offset=bend).named_vars
            True
        """
        from bayes_coxiv.inference.posterior.through_pymc import pymc_model
        from bayes_coxiv.inference.pymc.offsets import Extension
        from bayes_coxiv.inference.pymc.table import table_rows

        extension = None
        if hazard_offset is not None or treatment_offset is not None:
            rows = table_rows(self._spec.design)
            extension = Extension(rows, hazard_offset, treatment_offset)
        return pymc_model(self._spec, latent=latent, anchored=anchored, extension=extension)

    @busy("Reading the draws")
    def from_pymc(self, idata: Any, extended: Any = None) -> Posterior:
        """The posterior that PyMC sampled, with its effects, checks, plots and report.

        They allow for any offsets. The chains are checked as those of `sample` are, over your own
        variables too. Those stay in the result's `idata`, and its summary lists them.

        Args:
            idata: What `pm.sample` or `nutpie.sample` returned, from NUTS.
            extended: The model that was sampled. It may be left out if that was this model's
                `to_pymc()` with nothing added, and not anchored.

        Raises:
            InputError: If the draws are not from that model, or it is not from this one.

        Examples:
            >>> import bayes_coxiv as civ, pymc as pm
            >>> model = civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", civ.simulate(1, 500, 1))
            >>> def bend(data):
            ...     return pm.Normal("bend", 0, 0.2) * (data["x"].to_numpy() ** 2 - 1)
            >>> with model.to_pymc(hazard_offset=bend) as extended:  # doctest: +SKIP
            ...     posterior = model.from_pymc(pm.sample(), extended)
        """
        from bayes_coxiv.inference.posterior.through_pymc import posterior_of

        return Posterior(_announced(checked(posterior_of(self._spec, idata, extended))))

    def __reduce__(self) -> tuple[Any, ...]:
        record = specification_to_record(self._spec)
        return reduced(self, FORMAT_VERSION, record, None, recorded="_spec")

    def _restore(self, version: int, record: dict[str, Any], idata: None) -> None:
        """Fill an empty model from what `__reduce__` gave."""
        self._spec = specification_from_record(migrated(record, version))

    def _page(self) -> Page:
        layout = self._spec.layout
        if COPULAS[layout.copula].normal:
            confounding = "  (V, U) ~ Normal(0, [[1, rho sigma], [rho sigma, sigma^2]])"
            if layout.causes:
                confounding += ", for each cause"
        else:
            confounding = (
                f"  V and U / sigma are standard normal, joined by a {layout.copula} copula"
            )
        direct = " + z'delta" if layout.direct_effects else ""
        lines = [
            layout.formula,
            describe_data(layout),
            confounding,
            f"  {layout.family.equation}",
            f"  hazard(t) = baseline(t) exp(x_t'beta{direct} + U), on {layout.grid.size} intervals",
        ]
        priors = pd.DataFrame(JointPrior(self._spec).described, columns=["part", "term", "prior"])
        remarks = list(self._spec.remarks)
        if self._spec.sigma is None and self._spec.has_instrument:
            remarks.append(f"An anchored posterior gives sigma the prior {FREE_SIGMA}.")
        return Page("Instrumental-variable Cox model", lines, priors, 3, remarks, layout.warnings)


def _announced(fit: Fit) -> Fit:
    """Raise the warnings that a fit has recorded, and return the fit."""
    if isinstance(fit, Point):
        fit = with_sigma_checked(fit)
    announce(fit.warnings)
    return fit


def specification_of(model: Any) -> Specification:
    """What a model is, or what a fit was made from."""
    if not isinstance(model, CoxIV | AnyFit):
        raise InputError(f"Expected a CoxIV model or a fit of one, not a {type(model).__name__}.")
    return model._spec if isinstance(model, CoxIV) else require_fit(model).given_spec  # noqa: SLF001
