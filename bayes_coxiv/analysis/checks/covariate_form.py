"""Does a covariate bend where the formula has a straight line?"""

import numpy as np

from bayes_coxiv.analysis.checks.instrument_checks import SIGNIFICANCE, Check
from bayes_coxiv.analysis.checks.model_checks import LikelihoodFit, compare_added_terms, extend
from bayes_coxiv.columns.quantiles import weighted_quantiles
from bayes_coxiv.design.added import with_covariates
from bayes_coxiv.design.design import Design
from bayes_coxiv.design.spells import shares
from bayes_coxiv.formula.parts import label_of
from bayes_coxiv.formula.syntax import columns_in

KNOT_SHARES = (0.05, 0.35, 0.65, 0.95)


def covariate_form(fitted: LikelihoodFit) -> Check | str:
    """Give each numeric covariate in turn a natural spline, in both equations.

    The smallest p-value gets Šidák's correction. Text says why there is no check.
    """
    design = fitted.spec.design
    tests = {}
    layout = design.layout
    for source, position in _straight_lines(design).items():
        bends = _bends(design, position)
        if len(bends):
            names = [f"bend {k} in {source}" for k in range(len(bends))]
            wider = with_covariates(design, names, bends)
            if position in layout.first_stage_covariates:
                added = range(len(layout.covariates.names), len(wider.layout.covariates.names))
                kept = (*layout.first_stage_covariates, *added)
                wider = wider.with_layout(first_stage_covariates=kept)
            tests[source] = compare_added_terms(fitted, extend(fitted, wider), names)
    if not tests:
        return "no covariate is a straight line in a number of many values"
    done = {source: test for source, test in tests.items() if test is not None}
    if not done:
        return "its fits did not converge"
    corrected = {source: _sidak(test.p_value, len(done)) for source, test in done.items()}
    ranked = sorted(done, key=lambda source: (corrected[source], -done[source].statistic))
    bent = [source for source in ranked if corrected[source] < SIGNIFICANCE]
    advice = "A spline fits no covariate clearly better than its straight line does."
    if bent:
        advice = (
            f"A curve fits {', '.join(map(label_of, bent))} better than a straight line, and the "
            f"model can take that for confounding; use a spline, as in bs({bent[0]}, df=4)."
        )
    worst = ranked[0]
    return Check(done[worst].statistic, corrected[worst], not bent, advice)


def _sidak(p_value: float, tests: int) -> float:
    """Šidák's correction of a p-value for several tests, 1 − (1 − p)^tests."""
    return float(-np.expm1(tests * np.log1p(-min(p_value, 1 - 1e-16))))


def _straight_lines(design: Design) -> dict[str, int]:
    """Each numeric column's first term of its own, and that term's place among the covariates."""
    names = design.layout.covariates.names
    found = dict[tuple[str, ...], str]()
    for source, *others in design.layout.parsed.covariates:
        if not others and label_of(source) in names:
            found.setdefault(tuple(columns_in(source)), source)
    return {source: names.index(label_of(source)) for source in found.values()}


def _bends(design: Design, position: int) -> np.ndarray:
    """The columns of a natural cubic spline that the covariates do not hold already."""
    people = design.people.by_spell()
    covariates = design.layout.covariates.standardise(people.covariates)
    x = covariates[position]
    knots = np.unique(weighted_quantiles(x, shares(design.people), KNOT_SHARES))
    return spline_bends(x, knots, covariates)


def spline_bends(x: np.ndarray, knots: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """An orthonormal basis of what a natural cubic spline in `x` adds to some columns.

    With K knots ξ, let dₖ = ((x − ξₖ)₊³ − (x − ξ_K)₊³) / (ξ_K − ξₖ). The spline's curved
    columns are dₖ − d_(K−1) (Hastie, Tibshirani and Friedman, The Elements of Statistical
    Learning, section 5.2.1). What `columns` and an intercept explain is taken out of them.
    """
    if len(knots) < 3:
        return np.empty((0, len(x)))
    cubes = np.maximum(x - knots[:, None], 0) ** 3
    slopes = (cubes[:-1] - cubes[-1]) / (knots[-1] - knots[:-1, None])
    bends = slopes[:-1] - slopes[-1]
    known = np.vstack([np.ones(len(x)), columns])
    bends -= np.linalg.lstsq(known.T, bends.T)[0].T @ known
    _, sizes, directions = np.linalg.svd(bends, full_matrices=False)
    return directions[sizes > 1e-6 * np.sqrt(len(x))]
