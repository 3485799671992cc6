"""Checks that refit the model with one assumption loosened, and compare."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from bayes_coxiv.analysis.checks.instrument_checks import SIGNIFICANCE, Check, distinct_instruments
from bayes_coxiv.columns.quantiles import weighted_quantiles
from bayes_coxiv.design.added import with_covariates
from bayes_coxiv.design.design import Design, Scaling
from bayes_coxiv.design.intervals import Grid
from bayes_coxiv.inference.mle.newton import Optimum, Problem, maximise
from bayes_coxiv.inference.mle.problem import NO_HAZARD, likelihood_problem, starting_point
from bayes_coxiv.inference.mle.search import subsample
from bayes_coxiv.inference.mle.uncertainty import Uncertainty
from bayes_coxiv.likelihood.information import positive_inverse
from bayes_coxiv.likelihood.marginal import Likelihood
from bayes_coxiv.model.parameters import Parameters
from bayes_coxiv.model.specification import Specification

_ENOUGH_INFORMATION = 0.5
_EVENTS_FOR_THREE_PERIODS = 150


class LikelihoodFit(NamedTuple):
    """A maximum, with what is needed to go on from it."""

    spec: Specification
    likelihood: Likelihood
    problem: Problem
    optimum: Optimum


class NestedTest(NamedTuple):
    """A χ² test of a model against a wider one."""

    statistic: float
    p_value: float


def refit(spec: Specification, design: Design, old: Parameters, theta: np.ndarray) -> LikelihoodFit:
    """Fit a changed design, from the matching parameters of an earlier fit."""
    spec = replace(spec, design=design)
    likelihood = Likelihood(design)
    parameters = likelihood.parameters
    problem = likelihood_problem(likelihood, spec)
    crude = starting_point(likelihood, spec)
    start = crude.copy()
    known = dict(zip(old.labels, theta, strict=False))
    for position, label in enumerate(parameters.labels):
        start[position] = known.get(label, 0.0) if problem.free[position] else crude[position]
    openings = np.searchsorted(old.layout.effect_breaks, [0, *design.layout.effect_breaks], "right")
    for cause, before in zip(parameters.causes, old.causes, strict=True):
        # Each new period starts from the effect of the old period in which it opens.
        by_period = theta[before.effect].reshape(len(old.layout.periods), -1)
        start[cause.effect] = by_period[openings].ravel()
    start[parameters.core] = np.clip(start[parameters.core], problem.lower, problem.upper)
    old_interval, _ = old.grid.locate(parameters.grid.right, parameters.grid.stratum)
    earlier = theta[old.baseline][old_interval]
    usable = problem.free[parameters.baseline] & (earlier > NO_HAZARD / 2)
    start[parameters.baseline] = np.where(usable, earlier, crude[parameters.baseline])
    optimum = maximise(problem, start, tolerance=1e-4, fallback=crude)
    return LikelihoodFit(spec, likelihood, problem, optimum)


def extend(null: LikelihoodFit, design: Design) -> LikelihoodFit:
    """Fit a changed design, from an earlier maximum."""
    return refit(null.spec, design, null.likelihood.parameters, null.optimum.theta)


def compare_fits(
    null: LikelihoodFit, wider: LikelihoodFit, contrast: np.ndarray
) -> NestedTest | None:
    """Test the null model against the wider one. It is None unless both fits converged.

    The statistic is the likelihood ratio's, 2 (ℓ₁ − ℓ₀). With sandwich errors it is Wald's,
    (Cθ)' (C Σ C')⁻¹ (Cθ), where C is `contrast` and Σ is the covariance of the wider fit's core.
    """
    best = wider.optimum
    if not (null.optimum.converged and best.converged):
        return None
    statistic = max(2 * (best.value - null.optimum.value), 0.0)
    if null.spec.layout.sandwich:
        uncertainty = Uncertainty(wider.likelihood, wider.problem, best.theta, best.elimination)
        covariance = uncertainty.core()
        gap = contrast @ best.theta[: len(covariance)]
        precision = np.linalg.pinv(contrast @ covariance @ contrast.T, hermitian=True)
        statistic = float(gap @ precision @ gap)
    return NestedTest(statistic, float(chdtrc(len(contrast), statistic)))


def compare_added_terms(
    null: LikelihoodFit, wider: LikelihoodFit, names: list[str]
) -> NestedTest | None:
    """Test the null model against a wider one that has the covariates `names` as well."""
    parameters = wider.likelihood.parameters
    added = [k for k, (_, term) in enumerate(parameters.labels) if term in names]
    return compare_fits(null, wider, np.eye(parameters.core.stop)[added])


def overidentification(fitted: LikelihoodFit) -> Check | None:
    """Let every instrument but the strongest act on the hazard directly."""
    design = fitted.spec.design
    used, pull = distinct_instruments(design)
    spread = design.people.instruments[used].std(axis=1) / design.layout.instruments.scale[used]
    del used[int(np.argmax(np.abs(pull) * spread))]
    names = [f"direct effect {k}" for k in used]
    wider = extend(fitted, with_covariates(design, names, design.people.instruments[used]))
    result = compare_added_terms(fitted, wider, names)
    if result is None:
        return None
    if result.p_value >= SIGNIFICANCE:
        return Check(
            *result,
            True,
            "The instruments agree on the effect, though they could all be wrong alike.",
        )
    advice = (
        "The instruments disagree on the effect, so some may act on the hazard directly. "
        "by_instrument(model) names those that stand apart."
    )
    return Check(*result, False, advice)


def _splits(design: Design) -> list[float]:
    """The times at which to let the effect change.

    They cut the events into thirds or halves, or with effect breaks they halve each period's.
    """
    layout = design.layout
    people = design.people
    if layout.effect_breaks:
        times = people.upper[people.failed]
        weight = people.weight[people.failed]
        period = np.searchsorted(layout.effect_breaks, times)
        found = [
            float(weighted_quantiles(times[period == k], weight[period == k], 0.5))
            for k in np.unique(period)
        ]
    else:
        many = layout.counts["events"] >= _EVENTS_FOR_THREE_PERIODS
        found = people.event_quantiles([1 / 3, 2 / 3] if many else [0.5]).tolist()
    last = min(people.time.max(), people.upper[people.failed].max())
    return sorted({time for time in found if 0 < time < last} - set(layout.effect_breaks))


def proportional_hazards(fitted: LikelihoodFit, *, curved: bool = False) -> Check | None:
    """Let the treatment's effect differ between periods, under this model.

    Schoenfeld residuals of an ordinary Cox fit will not do: U alone makes them drift, because the
    frail leave the arm with the higher hazard sooner. `curved` says that the fit has a curve in
    the dose, because one slope failed.
    """
    design = fitted.spec.design
    layout = fitted.spec.layout
    splits = _splits(design)
    if not splits:
        return None
    edges = [
        np.union1d(e, [time for time in splits if e[0] < time < e[-1]]) for e in layout.grid.edges
    ]
    null = extend(fitted, design.with_layout(grid=Grid(tuple(edges))))
    breaks = tuple(sorted([*layout.effect_breaks, *splits]))
    wider = extend(null, null.spec.design.with_layout(effect_breaks=breaks))
    parameters = wider.likelihood.parameters
    terms = np.eye(parameters.core.stop)[parameters.effects].reshape(
        len(parameters.causes), len(breaks) + 1, -1
    )
    steps = np.diff(terms, axis=1)[:, [breaks.index(time) for time in splits]]
    result = compare_fits(null, wider, steps.reshape(-1, parameters.core.stop))
    if result is None:
        return None
    listed = ", ".join(f"{time:.4g}" for time in breaks)
    if result.p_value >= SIGNIFICANCE:
        given = "given U and a curve in the dose" if curved else "given U"
        advice = f"There is no sign that the treatment's hazard ratio, {given}, changes with time."
        return Check(*result, True, advice)
    if curved:
        advice = (
            "Some misfit remains even with a curve in the dose. The dose's shape can cause this "
            "too, so mend that first (see dose_shape), and then check again."
        )
    else:
        advice = (
            "The treatment's hazard ratio changes with time, or sigma is wrong; try "
            f"effect_breaks=[{listed}] and sigma_sensitivity(), and report survival differences."
        )
    return Check(*result, False, advice)


def _effect_variances(fitted: LikelihoodFit) -> np.ndarray:
    """The variance of each cause's mean effect, with ρ free.

    The information is the outer product of the scores, which is valid away from a maximum
    too.
    """
    likelihood = subsample(fitted.likelihood) or fitted.likelihood
    parameters = fitted.likelihood.parameters
    free = fitted.problem.free.copy()
    free[parameters.rhos] = True
    directions = np.eye(parameters.size)[:, free]
    scores = np.concatenate(list(likelihood.scores(fitted.optimum.theta, directions)))
    scores -= np.average(scores, axis=0, weights=likelihood.rows.weight)
    covariance = positive_inverse(scores.T @ (scores * likelihood.rows.weight[:, None]))[0]
    means = np.pad(parameters.mean_effects, ((0, 0), (0, parameters.grid.size)))[:, free]
    return np.diag(means @ covariance @ means.T)


def instrument_information(fitted: LikelihoodFit) -> Check:
    """The share of the effect's precision that is lost when the instruments are left out."""
    design = fitted.spec.design
    theta = fitted.optimum.theta
    without = design.with_layout(
        instruments=Scaling.empty(), variants=Scaling.empty(), intercept=True
    )
    without = without.with_people(instruments=design.people.instruments[:0], variants=None)
    spec = fitted.spec
    for k, rho in enumerate(fitted.likelihood.parameters.confounding(theta).rho.tolist()):
        spec = spec.with_rho(k, rho)
    uninstrumented = extend(fitted._replace(spec=spec), without)
    lost = max(
        1 - float(np.mean(_effect_variances(fitted) / _effect_variances(uninstrumented))), 0.0
    )
    # Told as a width, since instrument_supports gives a percentage of something else.
    widening = f"{(1 - lost) ** -0.5:.1f}" if lost < 0.99 else "over 10"
    if lost >= _ENOUGH_INFORMATION:
        advice = (
            f"If the model is right, leaving the instruments out would make the interval "
            f"{widening} times as wide. What they can show without the model is another "
            "question, which instrument_supports answers."
        )
        return Check(lost, np.nan, True, advice)
    advice = (
        f"Leaving the instruments out of the model would make the interval only {widening} times "
        "as wide, so the answer rests on normality; present it as a sensitivity analysis, with "
        "rho_profile()."
    )
    return Check(lost, np.nan, False, advice)
