"""Run the analyses that a report shows, and keep what each said or why it was not done."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError, collected, warn
from bayes_coxiv._estimators import estimator_of
from bayes_coxiv._notes import texts
from bayes_coxiv.analysis.by_arm.describe import DIFFERENCE, describe
from bayes_coxiv.analysis.by_arm.instrument_effects import instrument_table
from bayes_coxiv.analysis.checks.diagnostics import diagnose
from bayes_coxiv.analysis.comparison import compare, label_fits
from bayes_coxiv.analysis.effects.population_effects import (
    check_doses,
    doses_of,
    effects,
    overall_doubt,
)
from bayes_coxiv.analysis.inputs import overall_without_direct_effects, read_times
from bayes_coxiv.analysis.intention_to_treat.by_arm import intention_to_treat
from bayes_coxiv.analysis.pooling.pool import pool_fits
from bayes_coxiv.analysis.sensitivity.copula import CopulaSensitivity, copula_sensitivity
from bayes_coxiv.analysis.sensitivity.rho_priors import RhoSensitivity, rho_sensitivity
from bayes_coxiv.analysis.sensitivity.rho_profile import RhoProfile, rho_profile
from bayes_coxiv.analysis.sensitivity.sigma import SigmaSensitivity, sigma_sensitivity
from bayes_coxiv.analysis.trial.hazard_ratio import trial_summary
from bayes_coxiv.analysis.validity.by_instrument import ByInstrument, each_estimate
from bayes_coxiv.analysis.validity.direct_effect import (
    direction_of,
    tipping_point,
    tipping_sentence,
)
from bayes_coxiv.inference.anchored.agreement import checked
from bayes_coxiv.inference.anchored.fit import fit_anchored
from bayes_coxiv.inference.priors.reading import read_prior
from bayes_coxiv.instrument.balance import plain_instruments
from bayes_coxiv.model.parameters import is_hazard
from bayes_coxiv.model.specification import Specification
from bayes_coxiv.reporting.ratios import term_ratios
from bayes_coxiv.reporting.round_times import EARLY_TO_LATE, QUARTILES, round_times
from bayes_coxiv.results.fit import Fit
from bayes_coxiv.results.point import Point
from bayes_coxiv.results.pooling.fits import Pooled, one_data_set_only
from bayes_coxiv.results.posterior import Draws

_Result = TypeVar("_Result")
NEEDS_ROWS = "This needs the per-person rows, and the fit was saved without them."
_NEEDS_POINT_FITS = (
    "This needs point fits, which cannot have site effects, a prior on a direct effect, or terms "
    "that were added in PyMC."
)
_NEEDS_A_NUMBER = "There is no anchored point fit, since it cannot have a prior on a direct effect."
_NEEDS_ONE_DATA_SET = str(one_data_set_only("Each sensitivity analysis"))
_OTHER_PRIORS = ("Uniform(-1, 1)", "Normal(0, 0.2)", "Normal(-0.3, 0.15)", "Normal(0.3, 0.15)")
_REFIT_DRAWS = 1500
_FEWEST_DESCRIBED = 5
_MOST_FOR_COPULAS = 20_000
_MOST_LEVELS = 3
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
            # With a prior on a direct effect there is no anchored fit to take the verdict from.
            second_best = fit.anchored != bool(fit.layout.free_direct_effects)
            lacks = second_best, not fit.converged, fit.spec.design.rows is None
            return *lacks, _BEST_FIRST.index(estimator_of(fit).name), fit.method == "laplace"

        return min(self.given, key=rank)

    @cached_property
    def anchored(self) -> Point | None:
        """The fit whose test is behind the verdict. It is made here if it was not given."""
        given = [fit for fit in self.given.values() if isinstance(fit, Point) and fit.anchored]
        if given:
            return min(given, key=lambda fit: bool(fit.findings["overall"]))
        if not self.lead.spec.has_instrument:
            return None
        if self.lead.layout.free_direct_effects:
            self.omitted["anchored fit"] = _NEEDS_A_NUMBER
            return None
        return self.attempt("anchored fit", lambda: _anchored_like(self.lead))

    @cached_property
    def anchored_posterior(self) -> Draws | None:
        """The first that was given, or the first that converged."""
        given = [fit for fit in self.given.values() if isinstance(fit, Draws) and fit.anchored]
        return min(given, key=lambda fit: not fit.converged, default=None)

    @cached_property
    def passed_over(self) -> str:
        """Why the anchored posterior's ratios are not the ones to quote, or nothing if they are."""
        posterior, anchored = self.anchored_posterior, self.anchored
        if posterior is None or anchored is None:
            return "there is none"
        if not posterior.converged:
            return "it has not converged"
        if posterior.findings.get("standing") != "agrees" or anchored.saying("unbounded"):
            return "the instrument alone does not bear it out"
        shared = {note.code for note in anchored.notes}
        if any(note.severity and note.code not in shared for note in posterior.notes):
            return "it has a warning of its own"
        if posterior.parameters.labels != anchored.parameters.labels:
            return "it has other effects than the anchored fit"
        if self.has_trial_scale(anchored) and not self.has_trial_scale(posterior):
            return "it has no trial hazard ratio"
        if _signs(posterior) != _signs(anchored):
            return "only one of it and the anchored fit excludes no effect"
        return ""

    @property
    def headline(self) -> Fit:
        """The fit whose ratios are quoted: a sound anchored posterior, or else the anchored fit."""
        if self.anchored_posterior is not None and not self.passed_over:
            return self.anchored_posterior
        return self.anchored or self.lead

    @property
    def changes_with_time(self) -> bool:
        """Whether the check `effect_over_time` failed, for an anchored fit or for the lead."""
        if any(fit.saying("effect_over_time") for fit in self.fits.values()):
            return True
        return "effect_over_time" in self.failed_checks

    @property
    def dose_bends(self) -> bool:
        """Whether the check `dose_shape` failed."""
        return "dose_shape" in self.failed_checks

    def has_trial_scale(self, fit: Fit) -> bool:
        """Whether a fit has trial hazard ratios. One without rows has none, nor an extreme one."""
        if fit.spec.design.rows is None:
            self.omitted.setdefault("trial hazard ratios", NEEDS_ROWS)
            return False
        try:
            trial_summary(fit, 0.95)
        except InputError as error:
            self.omitted.setdefault("trial hazard ratios", f"Not every fit has them. {error}")
            return False
        return True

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
        """The one whose chains and priors are shown: the headline, the lead, or the first."""
        fits = self.headline, self.lead, *self.given.values()
        return next((fit for fit in fits if isinstance(fit, Draws)), None)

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

    @cached_property
    def trial_estimates(self) -> pd.DataFrame | None:
        """The treatment's ratios on the trial's scale, from the fits that have them."""
        fits = [fit for fit in self.fits.values() if self.has_trial_scale(fit)]
        return compare(*fits, scale="trial") if fits else None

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
        return self.attempt("effects", lambda: self._effects(self.lead, self.doses))

    @cached_property
    def anchored_effects(self) -> pd.DataFrame | None:
        """The anchored fit's population effects."""
        fit = self.anchored
        if fit is None:
            return None
        if fit is self.lead:
            return self.effects
        return self.attempt("anchored effects", lambda: self._effects(fit, self.doses), fit)

    @cached_property
    def anchored_contrasts(self) -> list[pd.DataFrame]:
        """Those, and before them each other level's against the lowest, where a few differ."""
        fit, usual = self.anchored, self.anchored_effects
        if fit is None or usual is None:
            return []
        labels = fit.layout.dose_labels
        if not fit.layout.per_level or self.doses is not None or len(labels) > _MOST_LEVELS + 1:
            return [usual]
        return [*(self._effects(fit, (labels[0], label)) for label in labels[1:-1]), usual]

    def _effects(self, fit: Fit, doses: Any) -> pd.DataFrame:
        if self.times is not None:
            return effects(fit, self.times, doses=doses)
        # The user is warned of their own doses and fit, and not of our times.
        doses_of(fit, doses)
        warn(overall_doubt(fit, for_some_people=False))
        with collected():
            return effects(fit, round_times(fit.spec.design.people, QUARTILES), doses=doses)

    @cached_property
    def instrument(self) -> pd.DataFrame | None:
        """What the instrument says with no model."""
        if not self.lead.spec.has_instrument:
            return None
        return self.attempt("instrument's effects", self._instrument_effects)

    def _instrument_effects(self) -> pd.DataFrame:
        """At the user's times or at round ones, and from early to late if the effect changes."""
        people = self.lead.spec.design.people
        times = round_times(people, EARLY_TO_LATE if self.changes_with_time else QUARTILES)
        if self.times is not None:
            asked = read_times(self.times).tolist()
            times = sorted({*asked, *times}) if self.changes_with_time and len(asked) < 3 else asked
        table, doubts = instrument_table(self.lead, times)
        if self.times is None and table.loc["itt_survival_difference", "estimate"].isna().any():
            # A round time lies past one group's follow-up.
            table, doubts = instrument_table(self.lead)
        if any(fit.saying("late_treatment") for fit in self.fits.values()):
            # A fit has the same warning, with the numbers of its own test.
            doubts = [note for note in doubts if note.code != "late_treatment"]
        warn(texts(doubts))
        return table

    @cached_property
    def by_arm(self) -> pd.DataFrame | None:
        """The conventional intention-to-treat analysis. Some designs have none."""
        if not self.lead.spec.has_instrument:
            return None
        if self.lead.spec.design.rows is None:
            return None
        try:
            return intention_to_treat(self.lead)
        except InputError as error:
            self.omitted["intention to treat"] = f"There is no comparison by arm. {error}"
            return None

    @cached_property
    def each_instrument(self) -> ByInstrument | None:
        """Each instrument's own estimate, where there are several that are no set of dummies."""
        layout = self.lead.layout
        several = layout.variants.names or layout.instruments.names
        plain = layout.variants.names or plain_instruments(layout)
        separate = len(layout.as_written.instruments) == len(several) == len(plain)
        if len(several) < 2 or not separate or isinstance(self.lead, Pooled):
            return None
        return self.attempt("estimates by instrument", lambda: each_estimate(self.lead.given_spec))

    @cached_property
    def tipping(self) -> str:
        """A sentence on the direct effect that would undo the anchored finding, or nothing."""
        fit = self.anchored
        if fit is None or fit.layout.direct_effects or isinstance(fit, Pooled):
            return ""
        if fit.spec.design.rows is None or not fit.findings["p_value"] < 0.05:
            return ""
        return self.attempt("tipping point", lambda: _tipping_sentence(fit), fit) or ""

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
        if not self._can_refit("profile"):
            return []
        layout, profile = self.lead.layout, partial(rho_profile, self.lead, **self._refitting)
        terms = [layout.effect_terms[0] + suffix for suffix in layout.suffixes]
        found = [self.attempt("profile", partial(profile, term=term)) for term in terms]
        return [result for result in found if result is not None]

    @property
    def named_profiles(self) -> dict[str, RhoProfile]:
        """By the name of their table and their picture."""
        names = ["rho-profile", *(f"rho-profile-{k + 1}" for k in range(1, len(self.profiles)))]
        return dict(zip(names, self.profiles, strict=False))

    @property
    def _refitting(self) -> dict[str, Any]:
        return {"baseline": self.lead.options.get("baseline", "piecewise"), "progressbar": False}

    @cached_property
    def sigmas(self) -> SigmaSensitivity | None:
        """The effect under other values of σ."""

        def refit() -> SigmaSensitivity:
            (time,) = round_times(self.lead.spec.design.people, [0.5])
            options = {"time": time, "doses": self.doses, **self._refitting}
            return sigma_sensitivity(self.lead, _SIGMAS, **options)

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
        if (spec.rho_is_free and not spec.has_instrument) or not self._can_refit(name):
            return None
        return self.attempt(name, analysis)

    def _can_refit(self, name: str) -> bool:
        """Whether point fits can be made. If not, the analysis of this name is marked omitted."""
        if isinstance(self.lead, Pooled):
            self.omitted[name] = _NEEDS_ONE_DATA_SET
            return False
        if self.lead.layout.has_added_terms:
            self.omitted[name] = _NEEDS_POINT_FITS
            return False
        return True

    @cached_property
    def priors(self) -> RhoSensitivity | None:
        """The (first) effect under other priors for ρ, where a posterior learned ρ."""
        posterior = self.posterior
        if posterior is None or not posterior.spec.has_instrument:
            return None
        if isinstance(posterior, Pooled):
            self.omitted["priors"] = _NEEDS_ONE_DATA_SET
            return None
        where = posterior.parameters
        if isinstance(given := posterior.spec.assumed(where.scalars[where.rhos[0]]), float):
            return None
        own = read_prior(given, "rho")
        others = [text for text in _OTHER_PRIORS if read_prior(text, "rho") != own]
        # The short form is the better label, unless it rounds the prior.
        exact = all(math.isfinite(v) and float(f"{v:.3g}") == v for _, v in own.arguments)
        label = own.short() if exact else str(own)
        if posterior.layout.has_offsets and posterior.spec.design.rows is not None:
            try:
                return _other_priors(posterior, [label, *others])
            except InputError as error:  # one of them needs a new posterior
                self.omitted["priors"] = str(error)
                return None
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


def _anchored_like(fit: Fit) -> Point:
    """The anchored fit of the same model, with each of the effects that `fit` has."""
    if isinstance(fit, Pooled):
        return pool_fits([_anchored_like(member) for member in fit.members])
    baseline = fit.options.get("baseline", "piecewise")
    anchored = fit_anchored(fit.spec_for_point_fits, baseline, overall=False)
    # An overall posterior's model has lost the formula's other effects already.
    overall = {name: fit.findings[name] for name in ("overall", "left_out") if name in fit.findings}
    return replace(anchored, findings=anchored.findings | overall)


def _tipping_sentence(fit: Point) -> str:
    """Of the overall effect; with several causes, on the first that has one."""
    spec = overall_without_direct_effects(fit.spec)
    direction = direction_of(spec)
    found = np.reshape(_signs(fit), (len(fit.layout.suffixes), -1)).any(axis=1)
    cause = int(np.argmax(found))
    tipping = tipping_point(spec, direction, cause)
    if not tipping:
        return ""
    finding = "the overall finding" if fit.layout.effect_varies else "the finding"
    if fit.layout.causes:
        finding += f" on {fit.layout.causes[cause]!r}"
    return tipping_sentence(tipping, direction.unit, finding)


def _signs(fit: Fit) -> list[int]:
    return [ratio.sign for ratio in term_ratios(fit, trial=False)]


def _other_priors(posterior: Draws, priors: list[str]) -> RhoSensitivity:
    """In full, the refits' warnings would read as if they were of the user's own fit."""
    method = refitting_method(posterior)
    draws = _REFIT_DRAWS if method == "laplace" else _REFIT_DRAWS // 3  # for each of four chains
    with collected():
        return rho_sensitivity(
            posterior,
            priors,
            method=method,
            draws=draws,
            random_seed=posterior.random_seed,
            progressbar=False,
        )


def refitting_method(posterior: Fit) -> str:
    """How a report samples under other priors. Laplace's method does not suit site effects."""
    return "nuts" if posterior.layout.sites else "laplace"
