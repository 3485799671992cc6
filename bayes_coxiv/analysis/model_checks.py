"""Checks that refit the model with one assumption loosened, and compare."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from bayes_coxiv.analysis.instrument_checks import SIGNIFICANCE, Check, distinct_instruments
from bayes_coxiv.data.design import Design, Scaling
from bayes_coxiv.data.intervals import Grid
from bayes_coxiv.data.quantiles import weighted_quantiles
from bayes_coxiv.hazard.parameters import Parameters
from bayes_coxiv.likelihood.information import positive_inverse
from bayes_coxiv.likelihood.marginal import Likelihood
from bayes_coxiv.mle.newton import Optimum, Problem, maximise
from bayes_coxiv.mle.ordinary import with_covariates
from bayes_coxiv.mle.problem import NO_HAZARD, likelihood_problem, starting_point
from bayes_coxiv.mle.search import subsample
from bayes_coxiv.mle.uncertainty import Uncertainty
from bayes_coxiv.results.specification import Specification

_ENOUGH_INFORMATION = 0.5
_EVENTS_FOR_THREE_PERIODS = 150


class Fitted(NamedTuple):
    """A maximum, with what is needed to go on from it."""

    spec: Specification
    likelihood: Likelihood
    problem: Problem
    optimum: Optimum


def refit(spec: Specification, design: Design, old: Parameters, theta: np.ndarray) -> Fitted:
    """Fit a changed design, from the matching parameters of an earlier fit."""
    spec, likelihood = replace(spec, design=design), Likelihood(design)
    where, problem = likelihood.parameters, likelihood_problem(likelihood, spec)
    crude = starting_point(likelihood, spec)
    start, known = crude.copy(), dict(zip(old.labels, theta, strict=False))
    for position, label in enumerate(where.labels):
        start[position] = known.get(label, 0.0) if problem.free[position] else crude[position]
    openings = np.searchsorted(old.layout.effect_breaks, [0, *design.layout.effect_breaks], "right")
    for cause, before in zip(where.causes, old.causes, strict=True):
        start[cause.effect] = (
            theta[before.effect].reshape(len(old.layout.periods), -1)[openings].ravel()
        )
    start[where.core] = np.clip(start[where.core], problem.lower, problem.upper)
    earlier = theta[old.baseline][old.grid.locate(where.grid.right, where.grid.stratum)[0]]
    usable = problem.free[where.baseline] & (earlier > NO_HAZARD / 2)
    start[where.baseline] = np.where(usable, earlier, crude[where.baseline])
    return Fitted(
        spec, likelihood, problem, maximise(problem, start, tolerance=1e-4, fallback=crude)
    )


def extend(null: Fitted, design: Design) -> Fitted:
    """Fit a changed design, from an earlier maximum."""
    return refit(null.spec, design, null.likelihood.parameters, null.optimum.theta)


def compare_fits(null: Fitted, wider: Fitted, contrast: np.ndarray) -> tuple[float, float] | None:
    """A likelihood-ratio test, or a sandwich Wald test of `contrast` on the wider fit's core."""
    best = wider.optimum
    if not (null.optimum.converged and best.converged):
        return None
    statistic = max(2 * (best.value - null.optimum.value), 0.0)
    if null.spec.layout.sandwich:
        covariance = Uncertainty(
            wider.likelihood, wider.problem, best.theta, best.elimination
        ).core()
        gap = contrast @ best.theta[: len(covariance)]
        statistic = float(
            gap @ np.linalg.pinv(contrast @ covariance @ contrast.T, hermitian=True) @ gap
        )
    return statistic, float(chdtrc(len(contrast), statistic))


def compare_added_terms(
    null: Fitted, wider: Fitted, names: list[str]
) -> tuple[float, float] | None:
    """`compare_fits`, where the wider fit has the covariates `names` as well."""
    where = wider.likelihood.parameters
    added = [k for k, (_, term) in enumerate(where.labels) if term in names]
    return compare_fits(null, wider, np.eye(where.core.stop)[added])


def overidentification(fitted: Fitted) -> Check | None:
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
    if result[1] >= SIGNIFICANCE:
        return Check(
            *result,
            True,
            "The instruments agree on the effect, though they could all be wrong alike.",
        )
    advice = (
        "The instruments disagree on the effect, so some may act on the hazard directly; drop the "
        "doubtful ones, or model their direct effects."
    )
    return Check(*result, False, advice)


def _splits(design: Design) -> list[float]:
    """Thirds (or halves) of the events; or with effect breaks, the middle of each period."""
    layout, people = design.layout, design.people
    if layout.effect_breaks:
        times, weight = people.upper[people.failed], people.weight[people.failed]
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


def proportional_hazards(fitted: Fitted, *, curved: bool = False) -> Check | None:
    """Let the treatment's effect differ between periods, under this model.

    Schoenfeld residuals of an ordinary Cox fit will not do: U alone makes them drift, because the
    frail leave the arm with the higher hazard sooner. `curved` says that the fit has a curve in
    the dose, because one slope failed.
    """
    design, layout = fitted.spec.design, fitted.spec.layout
    splits = _splits(design)
    if not splits:
        return None
    edges = [
        np.union1d(e, [time for time in splits if e[0] < time < e[-1]]) for e in layout.grid.edges
    ]
    null = extend(fitted, design.with_layout(grid=Grid(tuple(edges))))
    breaks = tuple(sorted([*layout.effect_breaks, *splits]))
    wider = extend(null, null.spec.design.with_layout(effect_breaks=breaks))
    where = wider.likelihood.parameters
    terms = np.eye(where.core.stop)[where.effects].reshape(len(where.causes), len(breaks) + 1, -1)
    steps = np.diff(terms, axis=1)[:, [breaks.index(time) for time in splits]]
    result = compare_fits(null, wider, steps.reshape(-1, where.core.stop))
    if result is None:
        return None
    listed = ", ".join(f"{time:.4g}" for time in breaks)
    if result[1] >= SIGNIFICANCE:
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


def _effect_variances(fitted: Fitted) -> np.ndarray:
    """From the outer product of the scores with ρ free, which is valid away from a maximum too."""
    likelihood, where = (
        subsample(fitted.likelihood) or fitted.likelihood,
        fitted.likelihood.parameters,
    )
    free = fitted.problem.free.copy()
    free[where.rhos] = True
    scores = np.concatenate(
        list(likelihood.scores(fitted.optimum.theta, np.eye(where.size)[:, free]))
    )
    scores -= np.average(scores, axis=0, weights=likelihood.rows.weight)
    covariance = positive_inverse(scores.T @ (scores * likelihood.rows.weight[:, None]))[0]
    means = np.pad(where.mean_effects, ((0, 0), (0, where.grid.size)))[:, free]
    return np.diag(means @ covariance @ means.T)


def instrument_information(fitted: Fitted) -> Check:
    """The share of the effect's precision that is lost when the instruments are left out."""
    design, theta = fitted.spec.design, fitted.optimum.theta
    without = design.with_layout(instruments=Scaling.empty(), intercept=True)
    without = without.with_people(instruments=design.people.instruments[:0])
    spec = fitted.spec
    for k, rho in enumerate(fitted.likelihood.parameters.confounding(theta).rho.tolist()):
        spec = spec.with_rho(k, rho)
    blind = extend(fitted._replace(spec=spec), without)
    lost = max(1 - float(np.mean(_effect_variances(fitted) / _effect_variances(blind))), 0.0)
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
