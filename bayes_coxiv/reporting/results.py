"""Run the analyses that a report shows, and keep what each said or why it was not done."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, TypeVar

import pandas as pd

from bayes_coxiv._errors import InputError, collected, warn
from bayes_coxiv._estimators import estimator_of
from bayes_coxiv.analysis.comparison import compare, label_fits
from bayes_coxiv.analysis.copula_sensitivity import CopulaSensitivity, copula_sensitivity
from bayes_coxiv.analysis.describe import DIFFERENCE, describe
from bayes_coxiv.analysis.diagnostics import diagnose
from bayes_coxiv.analysis.effects import check_doses, effects
from bayes_coxiv.analysis.inputs import read_times
from bayes_coxiv.analysis.instrument_effects import instrument_effects
from bayes_coxiv.analysis.rho_profile import RhoProfile, rho_profile
from bayes_coxiv.analysis.rho_sensitivity import RhoSensitivity, rho_sensitivity
from bayes_coxiv.analysis.sigma_sensitivity import SigmaSensitivity, sigma_sensitivity
from bayes_coxiv.bayes.priors import read_prior
from bayes_coxiv.hazard.parameters import is_hazard
from bayes_coxiv.mle.agreement import checked
from bayes_coxiv.mle.anchored import fit_anchored
from bayes_coxiv.results.fit import Fit
from bayes_coxiv.results.point import Point
from bayes_coxiv.results.posterior import Draws
from bayes_coxiv.results.specification import Specification

_Result = TypeVar("_Result")
NEEDS_ROWS = "This needs the per-person rows, and the fit was saved without them."
_OTHER_PRIORS = ("Uniform(-1, 1)", "Normal(0, 0.2)", "Normal(-0.3, 0.15)", "Normal(0.3, 0.15)")
_REFIT_DRAWS = 1500
_FEWEST_DESCRIBED = 5
_MOST_FOR_COPULAS = 20_000
_SIGMAS = (0.5, 1.0, 2.0)
_BEST_FIRST = ("posterior", "mle", "em", "anchored_posterior", "anchored")


def check_request(spec: Specification, times: Any, doses: Any) -> None:
    """Refuse times or doses that the effects could not honour, before any work is done."""
    if spec.design.rows is None and (times is not None or doses is not None):
        raise InputError(f"times and doses are for the population effects. {NEEDS_ROWS}")
    if times is not None:
        read_times(times)
    if doses is not None:
        check_doses(spec.layout, doses)


@dataclass
class Results:
    """Fits of one model. Each analysis is run when first asked for, and is None if it cannot be."""

    given: dict[str, Fit]
    times: Any = None
    doses: Any = None
    remarks: tuple[str, ...] = ()
    """What the caller knows of the data, and the fits do not."""
    omitted: dict[str, str] = field(default_factory=dict)
    """Why each analysis that is None was not done."""
    doubts: list[str] = field(default_factory=list)
    """The analyses' warnings, beyond those of the fits."""

    @classmethod
    def of(cls, fits: Any, times: Any = None, doses: Any = None, *remarks: str) -> "Results":
        """From one fit or several."""
        results = cls(label_fits([fits]), times, doses, remarks)
        check_request(results.lead.spec, times, doses)
        return results

    @cached_property
    def lead_name(self) -> str:
        """The model's best fit: one that converged and has its rows, a posterior first."""

        def rank(name: str) -> tuple[int, ...]:
            fit = self.given[name]
            lacks = fit.anchored, not fit.converged, fit.spec.design.rows is None
            return *lacks, _BEST_FIRST.index(estimator_of(fit).name), fit.method == "laplace"

        return min(self.given, key=rank)

    @cached_property
    def anchored(self) -> Point | None:
        """The fit behind the verdict. It is made here if it was not given."""
        for fit in self.given.values():
            if isinstance(fit, Point) and fit.method == "anchored":
                return fit
        spec, baseline = self.lead.spec, self.lead.options.get("baseline", "piecewise")
        if not spec.has_instrument:
            return None
        return self.attempt("anchored fit", lambda: fit_anchored(spec, baseline))

    @cached_property
    def fits(self) -> dict[str, Fit]:
        """Those given, and the anchored one."""
        if self.anchored is None or self.anchored in self.given.values():
            return self.given
        return self.given | {"anchored": self.anchored}

    def standing(self, fit: Fit) -> str:
        """How a fit of the model stands with the instrument."""
        if fit.spec.design.rows is None or not fit.spec.has_instrument:
            return fit.findings.get("standing", "unchecked")
        return fit.findings.get("standing") or checked(fit).findings["standing"]

    @property
    def lead(self) -> Fit:
        """See `lead_name`."""
        return self.given[self.lead_name]

    @property
    def posterior(self) -> Draws | None:
        """The lead if it is a posterior, or else the first that is."""
        return next((f for f in (self.lead, *self.given.values()) if isinstance(f, Draws)), None)

    @cached_property
    def described(self) -> pd.DataFrame | None:
        """Who was studied. A group so small that its means could expose someone has only counts."""
        table = self.attempt("description", lambda: describe(self.lead))
        if table is not None:
            small = table.columns[table.loc[("People", "count")] < _FEWEST_DESCRIBED]
            if len(small):
                hidden = table.index.get_level_values("statistic") != "count"
                table.loc[hidden, [*small, DIFFERENCE]] = math.nan
                table.attrs["notes"].append(
                    f"A group of under {_FEWEST_DESCRIBED} people is only counted, so that "
                    "nobody's own values show."
                )
        return table

    @cached_property
    def estimates(self) -> pd.DataFrame:
        """The fits beside the ordinary Cox and control-function estimates."""
        return compare(*self.fits.values())

    @property
    def treatment_terms(self) -> list[str]:
        """The hazard terms of `estimates` that hold the treatment."""
        terms = [term for part, term, _ in self.estimates.index if is_hazard(part)]
        return [
            term for term in dict.fromkeys(terms) if term not in self.lead.layout.covariates.names
        ]

    @cached_property
    def effects(self) -> pd.DataFrame | None:
        """The lead's population effects."""
        return self.attempt("effects", lambda: effects(self.lead, self.times, doses=self.doses))

    @cached_property
    def anchored_effects(self) -> pd.DataFrame | None:
        """The anchored fit's population effects."""
        fit = self.anchored
        if fit is None or fit is self.lead:
            return fit and self.effects
        return self.attempt(
            "anchored effects", lambda: effects(fit, self.times, doses=self.doses), fit
        )

    @cached_property
    def instrument(self) -> pd.DataFrame | None:
        """What the instrument says with no model."""
        if not self.lead.spec.has_instrument:
            return None
        return self.attempt(
            "instrument's effects", lambda: instrument_effects(self.lead, self.times)
        )

    @cached_property
    def checks(self) -> pd.DataFrame | None:
        """The lead's checks."""
        return self.attempt("checks", lambda: diagnose(self.lead))

    @property
    def failed_checks(self) -> dict[str, str]:
        """The advice of each check that raised a doubt."""
        return {} if self.checks is None else self.checks["advice"][~self.checks["ok"]].to_dict()

    @cached_property
    def profiles(self) -> list[RhoProfile]:
        """For each cause, the effect along fixed values of ρ."""
        layout, profile = self.lead.layout, partial(rho_profile, self.lead, **self._refitting)
        terms = [layout.effect_terms[0] + suffix for suffix in layout.suffixes]
        found = [self.attempt("profile", partial(profile, term=term)) for term in terms]
        return [result for result in found if result is not None]

    @property
    def named_profiles(self) -> dict[str, RhoProfile]:
        """By the name of their table and their picture."""
        return {"rho-profile" + f"-{k + 1}" * bool(k): p for k, p in enumerate(self.profiles)}

    @property
    def _refitting(self) -> dict[str, Any]:
        return {"baseline": self.lead.options.get("baseline", "piecewise"), "progressbar": False}

    @cached_property
    def sigmas(self) -> SigmaSensitivity | None:
        """The effect under other values of σ."""
        refit = partial(sigma_sensitivity, self.lead, _SIGMAS, doses=self.doses, **self._refitting)
        return self._quietly("sensitivity to sigma", refit)

    @cached_property
    def copulas(self) -> CopulaSensitivity | None:
        """The effect under each copula."""
        layout, name = self.lead.layout, "sensitivity to the copula"
        if layout.causes:
            return None
        if layout.counts["rows"] > _MOST_FOR_COPULAS:
            self.omitted[name] = (
                f"Other copulas are not tried above {_MOST_FOR_COPULAS:,} people, since that is "
                "slow. copula_sensitivity(model) tries them."
            )
            return None
        return self._quietly(name, partial(copula_sensitivity, self.lead, **self._refitting))

    def _quietly(self, name: str, refit: Callable[[], _Result]) -> _Result | None:
        """Refits under other assumptions keep their warnings to their own section."""

        def analysis() -> _Result:
            with collected():
                return refit()

        spec = self.lead.spec
        return self.attempt(name, analysis) if spec.has_instrument or not spec.rho_is_free else None

    @cached_property
    def priors(self) -> RhoSensitivity | None:
        """The (first) effect under other priors for ρ, where a posterior learned ρ."""
        posterior = self.posterior
        if posterior is None or not posterior.spec.has_instrument:
            return None
        where = posterior.parameters
        if isinstance(given := posterior.spec.assumed(where.scalars[where.rhos[0]]), float):
            return None
        own = read_prior(given, "rho")
        others = [text for text in _OTHER_PRIORS if read_prior(text, "rho") != own]
        # The short form is the better label, unless it rounds the prior.
        exact = all(math.isfinite(v) and float(f"{v:.3g}") == v for _, v in own.arguments)
        label = own.short() if exact else str(own)
        return self.attempt("priors", lambda: _other_priors(posterior, [label, *others]), posterior)

    def attempt(
        self, name: str, analysis: Callable[[], _Result], fit: Fit | None = None
    ) -> _Result | None:
        """Run an analysis of the rows. Its failure must not cost the user the rest of a report."""
        if (fit or self.lead).spec.design.rows is None:
            self.omitted[name] = NEEDS_ROWS
            return None
        result = None
        with collected() as raised:
            try:
                result = analysis()
            except Exception as error:
                self.omitted[name] = f"This could not be computed: {error}"
                warn(f"The {name} could not be computed: {error}")
        said_by_fits = {text for given in self.given.values() for text in given.warnings}
        for text in raised:
            if text not in self.doubts and text not in said_by_fits:
                self.doubts.append(text)
                warn(text)
        return result


def _other_priors(posterior: Draws, priors: list[str]) -> RhoSensitivity:
    """In full, the refits' warnings would read as if they were of the user's own fit."""
    with collected():
        return rho_sensitivity(
            posterior,
            priors,
            method="laplace",
            draws=_REFIT_DRAWS,
            random_seed=posterior.random_seed,
            progressbar=False,
        )
