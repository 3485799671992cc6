"""Does the dose's effect bend, where the model has one slope?"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayes_coxiv.analysis.checks.covariate_form import KNOT_SHARES, spline_bends
from bayes_coxiv.analysis.checks.instrument_checks import SIGNIFICANCE, Check
from bayes_coxiv.analysis.checks.model_checks import LikelihoodFit, compare_added_terms, extend
from bayes_coxiv.columns.quantiles import weighted_quantiles
from bayes_coxiv.design.added import with_covariates
from bayes_coxiv.design.design import Design
from bayes_coxiv.design.people import People, Spells

_INSTANT = 1e-6
"""As a share of a person's first spell."""


class DoseShape(NamedTuple):
    """The check, or text that says why there is none."""

    check: Check | str
    curved: LikelihoodFit | None = None
    """Where the check fails, the fit with the curve. Other checks should start from that."""


def has_one_slope(design: Design) -> bool:
    """Whether the treatment is a dose of several values, with one hazard ratio for each unit."""
    return not design.layout.family.arms and not design.layout.per_level


def dose_shape(fitted: LikelihoodFit) -> DoseShape:
    """Give the hazard a natural spline in the dose, or a term for each of its levels.

    With delayed entry the likelihood divides by the chance of surviving to entry, over all the
    doses that a person might have had. A term in the dose that they did have is wrong there, and
    would be found where there is no curve. So the curve acts only from entry.
    """
    design = fitted.spec.design
    layout = fitted.spec.layout
    bends = _bends(design)
    if not len(bends):
        return DoseShape("the dose has too few common values to show a curve")
    if layout.selected_by_entry:
        if layout.interval_censored or layout.has_illness:
            return DoseShape("a curve cannot be fitted to this outcome with delayed entry")
        spells = _with_an_opening_instant(design.people)
        counts = layout.counts | {"spells": len(spells.person)}
        design = design.with_people(spells=spells).with_layout(counts=counts)
        fitted = extend(fitted, design)
        bends = np.where(spells.first, 0.0, bends[:, spells.person])
    names = [f"bend {k} in the dose" for k in range(len(bends))]
    curved = extend(fitted, with_covariates(design, names, bends))
    result = compare_added_terms(fitted, curved, names)
    if result is None:
        return DoseShape("its fit did not converge")
    (name,) = layout.treatment.names
    rival = "A ratio for each level" if layout.family.levels else "A curve"
    if result.p_value >= SIGNIFICANCE:
        advice = f"{rival} does not fit the effect of {name} clearly better than one slope."
        return DoseShape(Check(*result, True, advice))
    advice = (
        f"{rival} fits the effect of {name} better than one slope, so one hazard ratio may "
        "misstate the effect between any two doses. The dose's effect may bend, or the "
        "confounding may. Transform the dose, or give ordered levels a ratio each, as in "
        '[C(level, levels=[...]) ~ z] with treatment_model="ordinal".'
    )
    return DoseShape(Check(*result, False, advice), curved)


def _bends(design: Design) -> np.ndarray:
    """Columns, one to a row, that span what a straight line in the dose leaves out."""
    people = design.people
    layout = design.layout
    if layout.family.levels:
        return 1.0 * (people.treatment == np.array(layout.family.levels[1:-1])[:, None])
    dose = layout.treatment.standardise(people.treatment[None])[0]
    knots = np.unique(weighted_quantiles(dose, people.weight, KNOT_SHARES))
    if len(knots) < len(KNOT_SHARES):
        # Many have the least dose, so the other knots go among the rest.
        above = dose > dose.min()
        others = weighted_quantiles(dose[above], people.weight[above], KNOT_SHARES[1:])
        knots = np.union1d(dose.min(), others)
    return spline_bends(dose, knots, dose[None])


def _with_an_opening_instant(people: People) -> Spells:
    """Everyone's spells, with the first cut just after entry. Its values hold before entry too."""
    spells = people.spells
    if spells is None:
        everyone = np.arange(len(people))
        spells = Spells(everyone, people.entry, people.time, people.covariates, people.modifiers)
    rows = np.repeat(np.arange(len(spells.person)), np.where(spells.first, 2, 1))
    doubled = replace(
        spells,
        person=spells.person[rows],
        covariates=spells.covariates[:, rows],
        modifiers=spells.modifiers[:, rows],
    )
    start = spells.start[rows]
    stop = spells.stop[rows]
    opening = np.flatnonzero(doubled.first)
    cut = start[opening] + _INSTANT * (stop[opening] - start[opening])
    stop[opening] = cut
    start[opening + 1] = cut
    return replace(doubled, start=start, stop=stop)
