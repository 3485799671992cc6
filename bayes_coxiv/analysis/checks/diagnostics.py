"""Every check of a fit, in one table."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError
from bayes_coxiv._progress import busy
from bayes_coxiv._threads import limit_cores
from bayes_coxiv.analysis.checks import instrument_checks, model_checks
from bayes_coxiv.analysis.checks.covariate_form import covariate_form
from bayes_coxiv.analysis.checks.dose_shape import dose_shape, has_one_slope
from bayes_coxiv.analysis.checks.instrument_checks import Check
from bayes_coxiv.analysis.pooling.tables import median_checks
from bayes_coxiv.analysis.validity.other_columns import balance_checks
from bayes_coxiv.design.added import without_added_terms
from bayes_coxiv.inference.anchored.agreement import against_instrument
from bayes_coxiv.inference.mle.conclusion import rival_rho
from bayes_coxiv.inference.mle.exact import fit_mle
from bayes_coxiv.results.display import NotedFrame
from bayes_coxiv.results.fit import Fit
from bayes_coxiv.results.pooling.fits import members
from bayes_coxiv.results.posterior import Draws
from bayes_coxiv.results.public import AnyFit, require_fit

_ANCHORED = "an anchored fit takes its effect from the instrument"
_DIRECT = "the model lets the instrument act on the hazard directly"


@busy("Checking the model")
def diagnose(fit: AnyFit, *, also: Any = None) -> pd.DataFrame:
    """Check the instruments, the model and the algorithm.

    The checks are `instrument_agrees`, `instrument_supports`, `effect_over_time`, `partial_f`,
    `reduced_form`, `overidentification`, `dose_shape`, `proportional_hazards`, `covariate_form`,
    `instrument_information`, `balance`, `rho_boundary`, `second_mode` and `convergence`. One that
    does not apply is left out, and the printed table says why. Those that refit the model do so at
    its exact MLE with a piecewise baseline, whatever the kind of fit. No check can show that an
    instrument is valid.

    Args:
        fit: Any fit.
        also: Columns outside the formula, as for `describe`. Each gets a check such as
            `"balance: country"`, given the formula's covariates.

    Returns:
        `value`, `p_value`, `ok` and a sentence of `advice`, indexed by check. A formal test is
        `ok` where p ≥ 0.05, or 0.025 for `instrument_agrees` and 0.01 for `effect_over_time`. In
        `instrument_supports` and `reduced_form`, p is that of no effect.

    Examples:
        >>> import bayes_coxiv as civ
        >>> model = civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", civ.simulate(1, 2000, 1))
        >>> checks = civ.diagnose(model.fit_mle())
        >>> bool(checks.loc["partial_f", "ok"])
        True
    """
    return median_checks([_checks(member, also) for member in members(require_fit(fit))])


def _checks(fit: Fit, also: Any) -> pd.DataFrame:
    """The checks of the fit of one data set."""
    spec = fit.spec_for_point_fits
    layout = fit.layout
    design = fit.spec.design
    compared = without_added_terms(design)
    estimate = np.atleast_2d(fit.natural)[:, fit.parameters.core].mean(axis=0)
    checks: dict[str, Check | str] = {}
    with limit_cores():
        of_other_columns = balance_checks(design, also)
        if not spec.has_instrument:
            for k, rho in enumerate(estimate[fit.parameters.rhos].tolist()):
                spec = spec.with_rho(k, rho)
        at_hand = fit.method == "mle" and not fit.grid.jumps
        mle = fit if at_hand else fit_mle(spec, interval="wald")
        fitted = model_checks.refit(spec, design, mle.parameters, mle.theta)
        if spec.has_instrument:
            checks |= _against_instrument(fit)
            checks["partial_f"] = instrument_checks.strength(compared)
            checks["reduced_form"] = _reduced_form(fit, estimate)
            checks["overidentification"] = _overidentification(fitted)
        checks |= _form_of_the_hazard(fitted)
        if spec.has_instrument:
            checks["instrument_information"] = _instrument_information(fit, fitted)
            checks["balance"] = instrument_checks.balance(compared) or "there are no covariates"
            checks |= of_other_columns
        else:
            advice = (
                "There is no instrument, so this is a sensitivity analysis: the answer rests on "
                "rho."
            )
            checks["instrument_information"] = Check(0.0, np.nan, False, advice)
    if spec.rho_is_free and not fit.anchored:
        checks |= _shape(fit, mle)
    checks["convergence"] = _convergence(fit)
    done = {name: check for name, check in checks.items() if isinstance(check, Check)}
    table = pd.DataFrame(list(done.values()), pd.Index(list(done), name="check")).astype(
        {"ok": bool}
    )
    notes = [
        f"Not done: {name}, since {why}." for name, why in checks.items() if isinstance(why, str)
    ]
    if layout.has_added_terms:
        notes.append(
            "The checks that refit the model take any site effects, direct effects and added "
            "terms as known, at their posterior means."
        )
    return NotedFrame.of(table, f"Checks of {fit.formula}", notes)


def _reduced_form(fit: Fit, estimate: np.ndarray) -> Check | str:
    if fit.layout.direct_effects:
        return _DIRECT
    effects = None if fit.layout.effect_varies else estimate[fit.parameters.effects]
    return instrument_checks.reduced_form(without_added_terms(fit.spec.design), effects)


def _instrument_information(fit: Fit, fitted: model_checks.LikelihoodFit) -> Check | str:
    if fit.anchored:
        return _ANCHORED
    if fit.layout.direct_effects:
        return _DIRECT
    return model_checks.instrument_information(fitted)


def _overidentification(fitted: model_checks.LikelihoodFit) -> Check | str:
    design = fitted.spec.design
    if design.layout.free_direct_effects:
        return _DIRECT
    if design.layout.variants.names:
        return "the model has only the score; by_instrument() sets its variants against each other"
    instruments = len(instrument_checks.distinct_instruments(design)[0])
    if instruments == 1:
        return "there is only one instrument"
    if design.layout.per_level and instruments < len(design.layout.dose_labels):
        return "each instrument is needed for one of the treatment's levels"
    return model_checks.overidentification(fitted) or "its fit did not converge"


def _form_of_the_hazard(fitted: model_checks.LikelihoodFit) -> dict[str, Check | str]:
    """The checks of the dose's shape, of proportional hazards and of the covariates' form.

    A bend in the dose's effect would fail the other two as well, so they then allow for it.
    """
    checks: dict[str, Check | str] = {}
    curved = None
    if has_one_slope(fitted.spec.design):
        checks["dose_shape"], curved = dose_shape(fitted)
    if curved is not None:
        fitted = curved
    over_time = model_checks.proportional_hazards(fitted, curved=curved is not None)
    unfitted = "a time-varying effect cannot be fitted to these data"
    checks["proportional_hazards"] = over_time or unfitted
    checks["covariate_form"] = covariate_form(fitted)
    return checks


def _against_instrument(fit: Fit) -> dict[str, Check | str]:
    """The checks that set the fit's effect beside what the instrument alone says."""
    try:
        agreement = against_instrument(fit)
    except InputError as error:
        refused = Check(np.nan, np.nan, False, str(error))
        return {"instrument_agrees": refused, "instrument_supports": refused}
    over_time = agreement.over_time
    checks: dict[str, Check | str] = {
        "instrument_agrees": agreement.agrees or _DIRECT,
        "instrument_supports": agreement.supports or _DIRECT,
    }
    if fit.method == "anchored":
        checks = dict.fromkeys(checks, _ANCHORED)
    if recorded := fit.findings.get("effect_over_time"):  # so that it agrees with any warning
        over_time = Check(*recorded)
    checks["effect_over_time"] = over_time or "all the events fall in one stage of follow-up"
    return checks


def _shape(fit: Fit, mle: Fit) -> dict[str, Check]:
    """The checks for a boundary and for a second mode in ρ.

    A prior can hide either, and the EM can end on a lower mode, so they consult the MLE too.
    """
    boundary = fit.findings["boundary"] or mle.findings["boundary"]
    rival = mle.findings["second_mode"] or fit.findings["second_mode"]
    rhos = mle.parameters.rhos
    rho = float(max(mle.natural[rhos], key=abs))
    inside = "The likelihood peaks inside the range of rho (the value is the MLE)."
    outside = (
        "The likelihood rises to the boundary of rho, so sigma and the limit on rho set the "
        "estimate; report rho_profile() and sigma_sensitivity()."
    )
    second = Check(np.nan, np.nan, True, "No second mode in rho comes near the highest.")
    if rival and rival["drop"] >= 0:
        advice = (
            f"There is a second mode at {rival_rho(rival)}, with a log hazard ratio of "
            f"{rival['effect']:.3g} (the value is how much lower it is); report rho_profile()."
        )
        second = Check(rival["drop"], np.nan, False, advice)
    elif fit.method == "em" and fit.converged:
        gaps = np.abs(fit.natural[rhos] - mle.natural[rhos])
        if rival or np.any(gaps > np.maximum(0.3, 2 * mle.summary()["se"].iloc[rhos])):
            advice = (
                f"The EM stopped at another mode than the MLE's (rho = {rho:.2f}); use fit_mle()."
            )
            second = Check(np.nan, np.nan, False, advice)
    return {
        "rho_boundary": Check(rho, np.nan, not boundary, outside if boundary else inside),
        "second_mode": second,
    }


def _convergence(fit: Fit) -> Check:
    """The check that the algorithm converged, with the measure that suits it."""
    findings = fit.findings
    if not isinstance(fit, Draws):
        value = findings["score"]
        meaning = "the distance to the maximum by the score, in SEs"
    elif fit.method == "laplace":
        value = findings["pareto_k"]
        meaning = "Pareto k"
    else:
        value = findings["r_hat"]
        meaning = "the largest R-hat"
    verdict = (
        "The algorithm converged"
        if fit.converged
        else "The algorithm has not converged: see the fit's warnings"
    )
    return Check(float(value), np.nan, fit.converged, f"{verdict} (the value is {meaning}).")
