"""Population effects: survival if everyone were treated, against survival if nobody were."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from bayes_coxiv._errors import InputError, warn
from bayes_coxiv.analysis.curves import AREA, DENSITY, NODES_PER_TREATED, SURVIVAL, Cohort, Timeline
from bayes_coxiv.analysis.inputs import read_numbers, read_times
from bayes_coxiv.analysis.population import subgroups
from bayes_coxiv.analysis.ridge import Ridge
from bayes_coxiv.data.design import Layout
from bayes_coxiv.data.options import choice, interval_level
from bayes_coxiv.data.quantiles import weighted_quantiles
from bayes_coxiv.likelihood.threads import limit_cores
from bayes_coxiv.results.display import NotedFrame
from bayes_coxiv.results.fit import Fit
from bayes_coxiv.results.point import Point
from bayes_coxiv.results.posterior import summarise
from bayes_coxiv.results.public import AnyFit, require_fit

QUANTITIES = (
    "survival_treated",
    "survival_untreated",
    "survival_difference",
    "rmst_treated",
    "rmst_untreated",
    "rmst_difference",
    "marginal_hazard_ratio",
)
_AFFORDABLE_CELLS = 30_000_000
_LEAST_DRAWS = 400
_SOLVE_CELLS = 5_000_000


def effects(
    fit: AnyFit,
    times: Any = None,
    *,
    level: float = 0.95,
    population: str = "all",
    data: Any = None,
    by: str | None = None,
    doses: tuple[float, float] | None = None,
) -> pd.DataFrame:
    """Survival with and without treatment, averaged over U and the covariates.

    Unlike the hazard ratio of `summary()`, these depend little on the assumed σ. A posterior's
    uncertainty comes from its draws. A point fit's follows its profile, or its anchored interval,
    unless the likelihood is near enough to quadratic for the delta method. All take the covariates
    as given.

    Args:
        fit: Any fit.
        times: When to evaluate; by default the quartiles of the event times.
        level: The intervals' probability.
        population: "all", or "treated" for the effect on those who took a binary treatment, among
            whom U has another distribution.
        data: Other people to average over, with the formula's covariates (and for "treated", its
            instruments and treatment). By default the fit's own.
        by: A column that defines subgroups. It becomes the first level of the index.
        doses: For a continuous treatment, the "untreated" and the "treated" dose; by default its
            lower and upper quartile.

    Returns:
        `estimate`, `se`, `lower` and `upper`, indexed by (quantity, time). The quantities are
        `survival_treated`, `survival_untreated`, `survival_difference`, the same three for `rmst`
        (restricted mean survival time), and `marginal_hazard_ratio`.
    """
    fit, level = require_fit(fit), interval_level(level)
    design, layout = fit.spec.design, fit.layout
    treated = choice("population", population, ("all", "treated")) == "treated"
    if treated and not layout.family.arms:
        raise InputError(
            'population="treated" needs a binary treatment. Compare two doses instead.'
        )
    times = _read_times(fit, times)
    pair = _read_doses(fit, doses)
    groups = subgroups(design, data=data, by=by, treated=treated)
    notes, tables = _notes(fit, treated, pair, data is not None), {}
    with limit_cores():
        ridge = Ridge(fit, level) if isinstance(fit, Point) else None
        where, theta = fit.parameters, fit.theta
        if ridge is None:
            cells = sum(len(g.people) for g in groups) * (NODES_PER_TREATED if treated else 1)
            stride = min(
                -(-len(theta) * cells // _AFFORDABLE_CELLS), max(len(theta) // _LEAST_DRAWS, 1)
            )
            theta = theta[::stride]
            notes.append(f"Posterior means and equal-tailed intervals, from {len(theta):,} draws.")
        else:
            notes += [f"Intervals are from {fit.derived_intervals()}.", *fit.derived_caution()]
        for label, people in groups:
            cohorts = [
                Cohort(
                    where,
                    people.take(np.flatnonzero(people.stratum == stratum)),
                    Timeline(where, stratum, times, theta),
                    pair,
                    treated,
                )
                for stratum in np.unique(people.stratum)
            ]
            if ridge is None:
                columns = _from_draws(cohorts, theta, level)
            else:
                columns = _from_estimate(cohorts, theta, ridge)
            tables[label] = {name: values.ravel() for name, values in columns.items()}
    levels, names = [pd.Index(QUANTITIES), pd.Index(times)], ["quantity", "time"]
    if by is not None:
        levels, names = [pd.Index(list(tables)), *levels], [by, *names]
    # Codes that count up keep the index sorted, so that pandas can slice it.
    codes = np.indices([len(values) for values in levels]).reshape(len(levels), -1)
    stacked = {name: np.concatenate([t[name] for t in tables.values()]) for name in tables[label]}
    return NotedFrame.of(
        pd.DataFrame(stacked, pd.MultiIndex(levels, codes, names=names)),
        f"Population effects of {layout.treatment.names[0]}, with {100 * level:g}% intervals",
        notes,
        level=level,
        doses=None if layout.family.arms else pair,
        time_name=layout.time_name,
        population=population,
    )


def _read_times(fit: Fit, given: Any) -> np.ndarray:
    if given is None:
        return pd.unique(fit.spec.design.people.event_quantiles([0.25, 0.5, 0.75]))
    times, edges = read_times(given), fit.layout.grid.edges
    last, first = min(e[-1] for e in edges), min(e[0] for e in edges)
    if times.max() > last:
        where = " of a stratum" * (len(edges) > 1 and times.max() <= max(e[-1] for e in edges))
        assumed = (
            "no further hazard" if fit.grid.jumps else "that the last interval's hazard goes on"
        )
        warn(
            f"Time {times.max():g} is past the last follow-up{where} ({last:g}). The curves there "
            f"are extrapolated, and assume {assumed}."
        )
    if times.min() < first:
        warn(
            f"Time {times.min():g} is before the first entry ({first:g}). Survival counts from "
            "then, so it is 1 at any earlier time. Give times on the scale of the data."
        )
    return times


def check_doses(layout: Layout, doses: Any) -> np.ndarray:
    """The untreated and the treated dose, as the user gave them."""
    if layout.family.arms:
        raise InputError("doses is for a continuous treatment, and this one is binary.")
    if len(pair := read_numbers("doses", doses, "(25, 75)")) != 2:
        raise InputError(f"doses must be two different numbers, (untreated, treated); got {doses}.")
    return pair


def _read_doses(fit: Fit, doses: Any) -> tuple[float, float]:
    if doses is None and (arms := fit.layout.family.arms):
        return arms[0], arms[1]
    if doses is None:
        people = fit.spec.design.people
        pair = weighted_quantiles(people.treatment, people.weight, [0.25, 0.75])
        doses = pair if pair[0] < pair[1] else (people.treatment.min(), people.treatment.max())
    pair = check_doses(fit.layout, doses)
    rows = fit.spec.design.rows
    if rows is not None and (
        pair.min() < rows.treatment.min() or pair.max() > rows.treatment.max()
    ):
        warn(
            f"The doses {pair[0]:g} and {pair[1]:g} are not both within those seen "
            f"({rows.treatment.min():g} to {rows.treatment.max():g}), so they are extrapolated."
        )
    return float(pair[0]), float(pair[1])


def _notes(fit: Fit, treated: bool, doses: tuple[float, float], new: bool) -> list[str]:
    layout = fit.layout
    who = f"{'the treated in ' * treated}the {'new data' if new else 'sample'}"
    notes = [f"Averaged over U and the covariates of {who}."]
    if not layout.family.arms:
        name = layout.treatment.names[0]
        notes.append(
            f'"Treated" is {name} = {doses[1]:g}, and "untreated" is {name} = {doses[0]:g}.'
        )
    notes += fit.saying("delayed_entry", "no_instrument")
    if layout.delayed_entry:
        notes.append("RMST counts from the first entry too.")
    if fit.warnings:
        notes.append(f"The fit has {len(fit.warnings)} warning(s), which hold here too.")
    return notes


def _linear(curves: np.ndarray) -> list[np.ndarray]:
    """The first six quantities, which are linear in curves of (..., dose, kind, time)."""
    pairs = [(curves[..., 1, kind, :], curves[..., 0, kind, :]) for kind in (SURVIVAL, AREA)]
    return [value for high, low in pairs for value in (high, low, high - low)]


def _log_ratio(logs: np.ndarray) -> np.ndarray:
    hazards = logs[..., DENSITY, :] - logs[..., SURVIVAL, :]
    return hazards[..., 1, :] - hazards[..., 0, :]


def _total(cohorts: list[Cohort], theta: np.ndarray) -> np.ndarray:
    curves = np.maximum(np.sum([cohort.curves(theta) for cohort in cohorts], axis=0), 0)
    started = np.any([cohort.timeline.reached > 0 for cohort in cohorts], axis=0)
    curves[..., SURVIVAL, :] = np.where(started, np.minimum(curves[..., SURVIVAL, :], 1), 1.0)
    return curves


def _quantities(curves: np.ndarray) -> np.ndarray:
    """(..., quantity, time), with the hazard ratio as its logarithm; NaN once all have died."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = _log_ratio(np.log(curves))
    ratio = np.where(curves[..., SURVIVAL, :].min(axis=-2) > 1e-9, ratio, np.nan)
    return np.stack([*_linear(curves), ratio], axis=-2)


def _from_draws(cohorts: list[Cohort], theta: np.ndarray, level: float) -> dict[str, np.ndarray]:
    draws = _quantities(_total(cohorts, theta))
    typical, draws[:, -1] = np.exp(draws[:, -1].mean(axis=0)), np.exp(draws[:, -1])
    columns = summarise(draws, level)
    columns["estimate"][-1] = typical  # as in summary(): the exponential of the mean logarithm
    return columns


def _from_estimate(cohorts: list[Cohort], theta: np.ndarray, ridge: Ridge) -> dict[str, np.ndarray]:
    curves = _total(cohorts, theta[None])[0]
    estimate = _quantities(curves)

    def of_quantities(slopes: np.ndarray) -> np.ndarray:
        ratio = _log_ratio(slopes / np.maximum(curves, 1e-300))
        return np.stack([*_linear(slopes), ratio], axis=-2).reshape(len(slopes), -1)

    slopes = [[of_quantities(part) for part in cohort.slopes(theta)] for cohort in cohorts]
    errors = np.empty((2, estimate.size))
    rows = len(theta) + len(cohorts[0].where.layout.strata)
    rows += int(cohorts[0].where.layout.counts["rows"]) * cohorts[0].where.layout.sandwich
    for batch in np.array_split(
        np.arange(estimate.size), min(-(-estimate.size * rows // _SOLVE_CELLS), estimate.size)
    ):
        gradient = np.zeros((len(theta), len(batch)))
        for cohort, (by_core, by_rise) in zip(cohorts, slopes, strict=True):
            gradient[cohort.where.core] += by_core[:, batch]
            gradient[cohort.timeline.parameters] = cohort.timeline.pull_back(
                by_rise[:, batch], theta
            )
        errors[:, batch] = ridge.errors(gradient)
    se, rest = errors = errors.reshape(2, *estimate.shape)
    errors[:, :3] *= np.any([cohort.timeline.reached > 0 for cohort in cohorts], axis=0)

    def unbounded(values: np.ndarray) -> np.ndarray:
        """Survival on the logit scale, where its interval is nearer to symmetric."""
        values = values.copy()
        values[..., :2, :] = logit(np.clip(values[..., :2, :], 1e-300, 1 - 1e-16))
        return values

    survival, stretch = estimate[:2], np.ones(estimate.shape)
    inside = (survival > 0) & (survival < 1)
    stretch[:2] = np.where(inside, survival * (1 - survival), np.inf)
    limits = ridge.limits(
        lambda thetas: unbounded(_quantities(_total(cohorts, thetas))),
        unbounded(estimate),
        rest / stretch,
    )
    with np.errstate(over="ignore"):
        limits[:, :2] = np.where(inside, expit(limits[:, :2]), survival)
        limits[:, -1], estimate[-1] = np.exp(limits[:, -1]), np.exp(estimate[-1])
    if ridge.followed:  # an unbounded effect still cannot take more than everyone's whole time
        span = np.max(
            [np.append(0, c.timeline.duration.cumsum())[c.timeline.reached] for c in cohorts], 0
        )
        limits[:, 2], limits[:, 5] = limits[:, 2].clip(-1, 1), limits[:, 5].clip(-span, span)
        limits[:, 3:5] = limits[:, 3:5].clip(0, span)
    se[-1] *= estimate[-1]
    return {"estimate": estimate, "se": se, "lower": limits[0], "upper": limits[1]}
