"""Population effects: survival if everyone were treated, against survival if nobody were."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from bayes_coxiv._errors import InputError, warn
from bayes_coxiv._progress import busy
from bayes_coxiv.analysis.curves import AREA, DENSITY, NODES_PER_TREATED, SURVIVAL, Cohort, Timeline
from bayes_coxiv.analysis.inputs import read_numbers, read_times
from bayes_coxiv.analysis.population import subgroups
from bayes_coxiv.analysis.ridge import Ridge
from bayes_coxiv.data.design import Layout
from bayes_coxiv.data.options import choice, interval_level
from bayes_coxiv.data.people import DEATH, DEATH_AFTER_ILLNESS, People
from bayes_coxiv.data.quantiles import weighted_quantiles
from bayes_coxiv.likelihood.parameters import Parameters
from bayes_coxiv.likelihood.threads import limit_cores
from bayes_coxiv.results.display import NotedFrame
from bayes_coxiv.results.fit import Fit
from bayes_coxiv.results.point import Point
from bayes_coxiv.results.posterior import summarise
from bayes_coxiv.results.public import AnyFit, require_fit

_ARMS = ("treated", "untreated", "difference")
_RATIO = "marginal_hazard_ratio"
_AFFORDABLE_CELLS = 30_000_000
_LEAST_DRAWS = 400
_SOLVE_CELLS = 5_000_000


@busy("Averaging the effects")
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
            lower and upper quartile. For an ordinal one, two levels; by default the lowest and the
            highest.

    Returns:
        `estimate`, `se`, `lower` and `upper`, indexed by (quantity, time). The quantities are
        `survival_treated`, `survival_untreated`, `survival_difference`, the same three for `rmst`
        (restricted mean survival time), and `marginal_hazard_ratio`. With several causes those
        mean free of any event, and the same three for `incidence` take the ratio's place, as in
        `"incidence_treated: relapse"`. For illness and death they mean alive, and the chances of
        the states follow, as in `"state_treated: ill"`.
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
            cells += _AFFORDABLE_CELLS * bool(layout.causes)
            stride = min(
                -(-len(theta) * cells // _AFFORDABLE_CELLS), max(len(theta) // _LEAST_DRAWS, 1)
            )
            theta = theta[::stride]
            notes.append(f"Posterior means and equal-tailed intervals, from {len(theta):,} draws.")
        else:
            notes += [f"Intervals are from {fit.derived_intervals()}.", *fit.derived_caution()]
        for label, people in groups:
            cohorts = cohorts_of(where, people, times, theta, pair, treated)
            if ridge is None:
                columns = _from_draws(cohorts, theta, level)
            else:
                columns = _from_estimate(cohorts, theta, ridge)
            tables[label] = {name: values.ravel() for name, values in columns.items()}
    levels, names = [pd.Index(quantities(layout)), pd.Index(times)], ["quantity", "time"]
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
        causes=layout.causes,
        arms=None if layout.family.arms else tuple(dose_name(layout, dose) for dose in pair),
    )


def quantities(layout: Layout) -> list[str]:
    """Those that `effects` gives for a design, in order."""
    kinds = [("survival", ""), ("rmst", ""), *(("incidence", f": {c}") for c in layout.causes)]
    kinds += [("state", f": {state}") for state in ("well", "ill", "dead")] * layout.has_illness
    names = [f"{kind}_{arm}{suffix}" for kind, suffix in kinds for arm in _ARMS]
    return names + [_RATIO] * (not layout.causes)


def dose_name(layout: Layout, dose: float) -> str:
    """A dose as people read it."""
    return layout.dose_labels[int(dose)] if layout.dose_labels else f"{dose:.4g}"


def cohorts_of(
    where: Parameters,
    people: People,
    times: np.ndarray,
    theta: np.ndarray,
    doses: tuple[float, float],
    treated: bool,
) -> list[Any]:
    """One for each stratum. `theta` is the estimate, or the draws."""
    strata = [people.take(np.flatnonzero(people.stratum == s)) for s in np.unique(people.stratum)]
    centre = np.atleast_2d(theta).mean(axis=0)
    if where.layout.causes:
        from bayes_coxiv.analysis.cause_curves import CauseCohort

        return [CauseCohort(where, own, times, centre, doses, treated) for own in strata]
    return [
        Cohort(where, own, Timeline(where, own.stratum[0], times, centre), doses, treated)
        for own in strata
    ]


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
    if labels := layout.dose_labels:
        if isinstance(doses, str) or not np.iterable(doses) or not set(doses) <= set(labels):
            raise InputError(f"doses must be two of the levels {labels}; got {doses}.")
        doses = [labels.index(dose) for dose in doses]
    if len(pair := read_numbers("doses", doses, "(25, 75)")) != 2:
        raise InputError(f"doses must be two different numbers, (untreated, treated); got {doses}.")
    return pair


def _read_doses(fit: Fit, doses: Any) -> tuple[float, float]:
    if doses is None and (levels := fit.layout.family.levels):
        return levels[0], levels[-1]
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
        low, high = (dose_name(layout, d) if layout.dose_labels else f"{d:g}" for d in doses)
        notes.append(f'"Treated" is {name} = {high}, and "untreated" is {name} = {low}.')
    if layout.causes:
        meaning = "alive" if layout.has_illness else "free of any event"
        notes.append(f"Survival and RMST mean {meaning}.")
    notes += ["Covariates are held at each person's first values."] * layout.has_spells
    notes += fit.saying("delayed_entry", "no_instrument")
    if layout.delayed_entry:
        notes.append("RMST counts from the first entry too.")
    if fit.warnings:
        notes.append(f"The fit has {len(fit.warnings)} warning(s), which hold here too.")
    return notes


def _linear(curves: np.ndarray, layout: Layout) -> list[np.ndarray]:
    """All quantities but the ratio, which are linear in curves of (..., dose, kind, time)."""
    kinds = range(curves.shape[-2]) if layout.causes else (SURVIVAL, AREA)
    each = [curves[..., kind, :] for kind in kinds]
    if layout.has_illness:
        each.append(each[AREA + 1 + DEATH] + each[AREA + 1 + DEATH_AFTER_ILLNESS])
    pairs = [(kind[..., 1, :], kind[..., 0, :]) for kind in each]
    return [value for high, low in pairs for value in (high, low, high - low)]


def _log_ratio(logs: np.ndarray) -> np.ndarray:
    hazards = logs[..., DENSITY, :] - logs[..., SURVIVAL, :]
    return hazards[..., 1, :] - hazards[..., 0, :]


def _total(cohorts: list[Cohort], theta: np.ndarray) -> np.ndarray:
    curves = np.maximum(np.sum([cohort.curves(theta) for cohort in cohorts], axis=0), 0)
    started = np.any([cohort.timeline.reached > 0 for cohort in cohorts], axis=0)
    curves[..., SURVIVAL, :] = np.where(started, np.minimum(curves[..., SURVIVAL, :], 1), 1.0)
    return curves


def _quantities(curves: np.ndarray, layout: Layout) -> np.ndarray:
    """(..., quantity, time), with the hazard ratio as its logarithm; NaN once all have died."""
    if layout.causes:
        return np.stack(_linear(curves, layout), axis=-2)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = _log_ratio(np.log(curves))
    ratio = np.where(curves[..., SURVIVAL, :].min(axis=-2) > 1e-9, ratio, np.nan)
    return np.stack([*_linear(curves, layout), ratio], axis=-2)


def _from_draws(cohorts: list[Cohort], theta: np.ndarray, level: float) -> dict[str, np.ndarray]:
    layout = cohorts[0].where.layout
    draws, ratio = (
        _quantities(_total(cohorts, theta), layout),
        np.array(quantities(layout)) == _RATIO,
    )
    typical, draws[:, ratio] = np.exp(draws[:, ratio].mean(axis=0)), np.exp(draws[:, ratio])
    columns = summarise(draws, level)
    columns["estimate"][ratio] = typical  # as in summary(): the exponential of the mean logarithm
    return columns


def _errors(cohorts: list[Cohort], theta: np.ndarray, curves: np.ndarray, ridge: Ridge) -> Any:
    """`Ridge.errors` of each quantity at each time, in one row."""
    where, layout = cohorts[0].where, cohorts[0].where.layout

    def of_quantities(slopes: np.ndarray) -> np.ndarray:
        ratio = [] if layout.causes else [_log_ratio(slopes / np.maximum(curves, 1e-300))]
        return np.stack([*_linear(slopes, layout), *ratio], axis=-2).reshape(len(slopes), -1)

    found = [cohort.slopes(theta) for cohort in cohorts]
    by_core = sum(of_quantities(core) for core, _ in found)
    by_line = [
        (line, of_quantities(slopes))
        for cohort, (_, rises) in zip(cohorts, found, strict=True)
        for line, slopes in zip(cohort.lines, rises, strict=True)
    ]
    size, errors = np.shape(by_core)[1], []
    rows = len(theta) + len(layout.strata) + int(layout.counts["rows"]) * layout.sandwich
    for batch in np.array_split(np.arange(size), min(-(-size * rows // _SOLVE_CELLS), size)):
        gradient = np.zeros((len(theta), len(batch)))
        gradient[where.core] = np.take(by_core, batch, axis=1)
        for line, slopes in by_line:
            gradient[line.parameters] = line.pull_back(slopes[:, batch], theta)
        errors.append(ridge.errors(gradient))
    return np.concatenate(errors, axis=1)


def _from_estimate(cohorts: list[Cohort], theta: np.ndarray, ridge: Ridge) -> dict[str, np.ndarray]:
    layout, curves = cohorts[0].where.layout, _total(cohorts, theta[None])[0]
    estimate, names = _quantities(curves, layout), quantities(layout)
    ratio, times, gaps = (
        np.array([word in name.partition(":")[0] for name in names])
        for word in (_RATIO, "rmst", "difference")
    )
    shares = ~(ratio | times | gaps)
    errors = _errors(cohorts, theta, curves, ridge).reshape(-1, *estimate.shape)
    errors[:, ~ratio] *= np.any([cohort.timeline.reached > 0 for cohort in cohorts], axis=0)

    def unbounded(values: np.ndarray) -> np.ndarray:
        """Chances on the logit scale, where their intervals are nearer to symmetric."""
        values = values.copy()
        values[..., shares, :] = logit(np.clip(values[..., shares, :], 1e-300, 1 - 1e-16))
        return values

    chance, stretch = estimate[shares], np.ones(estimate.shape)
    inside = (chance > 0) & (chance < 1)
    stretch[shares] = np.where(inside, chance * (1 - chance), np.inf)
    limits = ridge.limits(
        lambda thetas: unbounded(_quantities(_total(cohorts, thetas), layout)),
        unbounded(estimate),
        errors / stretch,
    )
    with np.errstate(over="ignore"):
        limits[:, shares] = np.where(inside, expit(limits[:, shares]), chance)
        limits[:, ratio], estimate[ratio] = np.exp(limits[:, ratio]), np.exp(estimate[ratio])
    if ridge.followed:  # an unbounded effect still cannot take more than everyone's whole time
        span = np.max(
            [np.append(0, c.timeline.duration.cumsum())[c.timeline.reached] for c in cohorts], 0
        )
        most = np.where(times[:, None], span, 1.0)
        limits[:, ~ratio] = limits.clip(-most * gaps[:, None], most)[:, ~ratio]
    errors[0, ratio] *= estimate[ratio]
    return {"estimate": estimate, "se": errors[0], "lower": limits[0], "upper": limits[1]}
