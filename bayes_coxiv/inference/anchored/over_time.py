"""The check that the instrument's effect is spread over time as a fit says it is."""

import numpy as np
from scipy.special import chdtrc

from bayes_coxiv._notes import Check
from bayes_coxiv.instrument.evidence import Evidence
from bayes_coxiv.model.parameters import Parameters
from bayes_coxiv.results.display import p_text

_SIGNIFICANCE = 0.01
"""Stricter than usual, since every anchored fit makes this test."""


def effect_over_time(
    evidence: Evidence, parameters: Parameters, ratios: np.ndarray, slopes: np.ndarray
) -> Check | None:
    """Hansen's test of the equations of all stages, once the effects have been fitted to them.

    Let g be the equations' standardised gaps, which are independent and standard normal if the fit
    is right, and G their slopes in the effects. To first order, the least sum of squares that any
    effects can leave is

        J = min over δ of |g − Gδ|² = gᵀ (I − G (GᵀG)⁻¹ Gᵀ) g.

    This is the test of overidentifying restrictions of Hansen (1982), "Large sample properties of
    generalized method of moments estimators", Econometrica 50, 1029–1054. J is referred to χ², with
    a degree of freedom for each equation that the split into stages adds.

    `ratios` and `slopes` are those of `implied_slopes`. None if follow-up cannot be split.
    """
    equations = evidence.by_stage
    freedom = equations.freedom - evidence.equations.freedom
    if freedom < 1 or not np.isfinite(slopes).all():
        return None
    gaps = equations.standardised(ratios)
    pull = equations.pull(ratios, slopes)
    residuals = gaps - pull @ np.linalg.lstsq(pull, gaps)[0]
    statistic = float(residuals @ residuals)
    p_value = float(chdtrc(freedom, statistic))
    if p_value >= _SIGNIFICANCE:
        advice = "The instrument shows no sign that the effect changes with time in another way."
        return Check(statistic, p_value, True, advice)
    advice = (
        f"The instrument's effect changes with time in a way that this fit's does not "
        f"({p_text(p_value)}), so its hazard ratio is an average, and its survival differences may "
        "even have the wrong sign. Report instrument_effects() at several times"
    )
    layout = parameters.layout
    if layout.delayed_entry:
        return Check(statistic, p_value, False, advice + ".")
    rounded_starts = [float(f"{start:.2g}") for start in evidence.stage_starts[1:]]
    breaks = sorted({*layout.effect_breaks, *rounded_starts})
    listed = ", ".join(f"{time:g}" for time in breaks)
    advice += f", or give effect_breaks=[{listed}] and use fit_anchored(overall=False)."
    return Check(statistic, p_value, False, advice)
