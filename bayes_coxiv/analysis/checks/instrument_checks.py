"""Checks of the instruments that need none of the normal model."""

import numpy as np
from scipy.special import chdtrc

from bayes_coxiv._notes import Check
from bayes_coxiv.columns.quantiles import Z_95
from bayes_coxiv.design.added import with_covariates, without_added_terms
from bayes_coxiv.design.checks.strength import WEAK_F, linear_first_stage, partial_f
from bayes_coxiv.design.design import Design
from bayes_coxiv.inference.mle.ordinary import ordinary_cox
from bayes_coxiv.instrument.balance import ADVICE, balance_of, imbalance_doubts

SIGNIFICANCE = 0.05


def strength(design: Design) -> Check:
    """The partial F of the excluded instruments."""
    f, p_value = partial_f(design)
    if f >= WEAK_F:
        return Check(
            f, p_value, True, f"The instruments predict the treatment well (F >= {WEAK_F:.0f})."
        )
    advice = (
        f"The instruments are weak (F < {WEAK_F:.0f}), so the estimate leans on the normal model; "
        "report rho_profile() and the reduced form with it."
    )
    return Check(f, p_value, False, advice)


def partial_r_squared(design: Design) -> float:
    """The share of the treatment's variance left by the covariates that the instruments explain."""
    # It is a function of the classical F, and not of the sandwich one.
    plain = without_added_terms(design).with_layout(cluster=None, weight_type=None)
    explained = partial_f(plain)[0] * len(distinct_instruments(plain)[0])
    return explained / (explained + linear_first_stage(plain).freedom)


def distinct_instruments(design: Design) -> tuple[list[int], np.ndarray]:
    """The instruments that vary beyond an intercept, and their pull on the treatment per SD."""
    stage = linear_first_stage(design)
    pull = stage.coefficients[stage.instruments]
    if stage.full_rank:
        return list(range(len(pull))), pull
    return list(range(1, len(pull))), pull[1:] - pull[0]


def reduced_form(design: Design, effects: np.ndarray | None) -> Check:
    """Wald's test of the instruments in an ordinary Cox model that has the covariates too.

    `effects` are the fit's, by cause. The check fails if the instruments clearly move the
    hazard the opposite way to that which those effects imply.
    """
    layout = design.layout
    used, pull = distinct_instruments(design)
    names = [layout.instruments.names[k] for k in used]
    fit = ordinary_cox(
        with_covariates(design, names, design.people.instruments[used]), with_treatment=False
    )
    by_cause = np.arange(len(fit.estimate)).reshape(len(layout.suffixes), -1)
    own = by_cause[:, 1 + len(layout.covariates.names) :][:, : len(used)].ravel()
    scale = np.tile(layout.instruments.scale[used], len(layout.suffixes))
    estimate = fit.estimate[own] * scale
    covariance = fit.covariance[np.ix_(own, own)] * np.outer(scale, scale)
    precision = np.linalg.pinv(covariance, hermitian=True)
    statistic = float(estimate @ precision @ estimate)
    p_value = float(chdtrc(len(own), statistic))
    contradicted = False
    if effects is not None and p_value < SIGNIFICANCE:
        expected = np.outer(effects, pull).ravel()
        agreement = expected @ precision @ estimate
        contradicted = agreement < -Z_95 * np.sqrt(expected @ precision @ expected)
    if contradicted:
        verdict = (
            "The instruments move the hazard the opposite way to the estimate, so distrust the "
            "model"
        )
    elif p_value < SIGNIFICANCE:
        verdict = "The instruments move the hazard, which is evidence of an effect"
    else:
        verdict = "The instruments alone show no clear effect"
    meaning = f"the log hazard ratio of {names[0]}" if len(own) == 1 else "a chi-squared statistic"
    advice = (
        f"{verdict} (the value is {meaning}); this test needs none of the normal model, but does "
        "need censoring that does not depend on the treatment."
    )
    return Check(
        float(fit.estimate[own][0]) if len(own) == 1 else statistic,
        p_value,
        not contradicted,
        advice,
    )


def balance(design: Design) -> Check | None:
    """The largest standardised association of a covariate with an instrument, within strata.

    Each pair has a robust score test, and the smallest p-value gets Šidák's correction.
    """
    found = balance_of(design)
    if found is None:
        return None
    largest = float(found.difference.max())
    p_value = found.p_value(found.z_scores.max())
    if p_value >= SIGNIFICANCE:
        advice = (
            "The covariates are balanced across the instruments (the value is the largest "
            "standardised difference)."
        )
        return Check(largest, p_value, True, advice)
    if far := imbalance_doubts(design):  # in the fit's own words, so that a report says it once
        return Check(largest, p_value, False, far[0].text)
    x, z = np.unravel_index(np.argmax(found.z_scores), found.z_scores.shape)
    advice = f"{design.layout.covariates.names[x]} differs across {found.instruments[z]}. {ADVICE}"
    return Check(largest, p_value, False, advice)
