"""From the curves of some people to the quantities of `effects`, with their intervals."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit

from bayes_coxiv.analysis.effects.curves import (
    AREA,
    DENSITY,
    NODES_PER_TREATED,
    SURVIVAL,
    Cohort,
    Timeline,
)
from bayes_coxiv.analysis.ridge import Ridge
from bayes_coxiv.design.design import Layout
from bayes_coxiv.design.people import DEATH, DEATH_AFTER_ILLNESS, People
from bayes_coxiv.model.parameters import LOG
from bayes_coxiv.results.fit import Fit
from bayes_coxiv.results.point import Point
from bayes_coxiv.results.pooling.fits import members, pooling_notes
from bayes_coxiv.results.pooling.rules import LOGIT, combined

_ARMS = ("treated", "untreated", "difference")
_RATIO = "marginal_hazard_ratio"
_AFFORDABLE_CELLS = 30_000_000
_LEAST_DRAWS = 400
_SOLVE_CELLS = 5_000_000


def quantities(layout: Layout) -> list[str]:
    """The names of the quantities that `effects` gives for a design, in order."""
    kinds = [("survival", ""), ("rmst", ""), *(("incidence", f": {c}") for c in layout.causes)]
    if layout.has_illness:
        kinds += [("state", f": {state}") for state in ("well", "ill", "dead")]
    names = [f"{kind}_{arm}{suffix}" for kind, suffix in kinds for arm in _ARMS]
    return names if layout.causes else [*names, _RATIO]


class _Kinds(NamedTuple):
    """Masks over the quantities. The `shares` are the chances, which are none of the others."""

    ratio: np.ndarray
    durations: np.ndarray
    differences: np.ndarray
    shares: np.ndarray


def _kinds(layout: Layout) -> _Kinds:
    kinds = [name.partition(":")[0] for name in quantities(layout)]
    ratio = np.array([kind == _RATIO for kind in kinds])
    durations = np.array(["rmst" in kind for kind in kinds])
    differences = np.array(["difference" in kind for kind in kinds])
    return _Kinds(ratio, durations, differences, ~(ratio | durations | differences))


class Averager:
    """Averages a fit's curves over any group of people, and gives their intervals.

    `size` is the number of distinct people in all the groups. A posterior's draws are thinned
    when that is large, unless `thin` is False. A group is given once for each of the fit's
    `members`, since each imputation has covariates of its own.
    """

    def __init__(
        self,
        fit: Fit,
        times: np.ndarray,
        doses: tuple[float, float],
        level: float,
        size: int,
        *,
        treated: bool = False,
        thin: bool = True,
    ) -> None:
        self._fit = fit
        self._level = level
        stride = _stride(fit, size, treated) if thin else 1
        self._members = [
            _Curves(member, times, doses, level, treated, stride) for member in members(fit)
        ]
        self.draw_count = len(np.atleast_2d(self._members[0].theta)) * len(self._members)
        """How many draws are used, or how many estimates."""
        self.notes = [f"Intervals are from {fit.derived_intervals()}.", *fit.derived_caution()]
        if not isinstance(fit, Point):
            count = self.draw_count
            self.notes = [f"Posterior means and equal-tailed intervals, from {count:,} draws."]
        self.notes += pooling_notes(fit)

    def of(self, group: Sequence[People], *, apart: bool = False) -> dict[str, np.ndarray]:
        """`estimate`, `se`, `lower` and `upper`, each as (quantity, time).

        With `apart` the people must share a stratum, and the last axis is (time, person), flat.
        """
        layout = self._fit.layout
        results = [own.of(people, apart) for own, people in zip(self._members, group, strict=True)]
        ratio, _, _, shares = _kinds(layout)
        links: dict[int, Any] = dict.fromkeys(np.flatnonzero(shares).tolist(), LOGIT)
        links |= dict.fromkeys(np.flatnonzero(ratio).tolist(), LOG)
        columns = combined(self._fit, results, self._level, links)
        if not isinstance(self._fit, Point):
            # As in summary(), a ratio's estimate is the exponential of its mean logarithm.
            with np.errstate(divide="ignore"):
                logs = np.log(np.concatenate([draws[:, ratio] for draws in results]))
            columns["estimate"][ratio] = np.exp(logs.mean(axis=0))
        return columns

    def draws(self, group: Sequence[People]) -> np.ndarray:
        """A posterior's draws of the quantities, as (draw, quantity, time)."""
        pairs = zip(self._members, group, strict=True)
        return np.concatenate([own.of(people, apart=False) for own, people in pairs])


def _stride(fit: Fit, size: int, treated: bool) -> int:
    """Every how many of a posterior's draws to use, for this many people."""
    if isinstance(fit, Point):
        return 1
    cells = size * (NODES_PER_TREATED if treated else 1)
    if fit.layout.causes:
        cells += _AFFORDABLE_CELLS
    affordable_stride = math.ceil(len(fit.natural) * cells / _AFFORDABLE_CELLS)
    longest_stride = max(len(fit.natural) // _LEAST_DRAWS, 1)
    return min(affordable_stride, longest_stride)


class _Curves:
    """The quantities that the fit of one data set gives."""

    def __init__(
        self,
        fit: Fit,
        times: np.ndarray,
        doses: tuple[float, float],
        level: float,
        treated: bool,
        stride: int,
    ) -> None:
        self._parameters = fit.parameters
        self._times = times
        self._doses = doses
        self._treated = treated
        self._ridge = Ridge(fit, level) if isinstance(fit, Point) else None
        self.theta = fit.theta[::stride]
        """The estimate, or the draws that are used."""

    def of(self, people: People, apart: bool) -> Any:
        """A point fit's columns, or a posterior's draws as (draw, quantity, time)."""
        cohorts = self._cohorts(people, apart)
        if self._ridge is not None:
            return _from_estimate(cohorts, self.theta, self._ridge)
        layout = self._parameters.layout
        draws = _quantities(_total(cohorts, self.theta), layout)
        ratio = _kinds(layout).ratio
        draws[:, ratio] = np.exp(draws[:, ratio])
        return draws

    def _cohorts(self, people: People, apart: bool) -> list[Any]:
        strata = np.unique(people.stratum)
        return [
            self._cohort(people.take(np.flatnonzero(people.stratum == s)), apart) for s in strata
        ]

    def _cohort(self, people: People, apart: bool) -> Any:
        parameters = self._parameters
        centre = np.atleast_2d(self.theta).mean(axis=0)
        if parameters.layout.causes:
            from bayes_coxiv.analysis.effects.cause_curves import CauseCohort

            return CauseCohort(
                parameters, people, self._times, centre, self._doses, self._treated, apart
            )
        timeline = Timeline(parameters, people.stratum[0], self._times, centre)
        return Cohort(parameters, people, timeline, self._doses, self._treated, apart)


def _linear(curves: np.ndarray, layout: Layout) -> list[np.ndarray]:
    """All quantities but the ratio, which are linear in curves of (..., dose, kind, time)."""
    kinds = range(curves.shape[-2]) if layout.causes else (SURVIVAL, AREA)
    each = [curves[..., kind, :] for kind in kinds]
    if layout.has_illness:
        each.append(each[AREA + 1 + DEATH] + each[AREA + 1 + DEATH_AFTER_ILLNESS])
    pairs = [(kind[..., 1, :], kind[..., 0, :]) for kind in each]
    return [value for high, low in pairs for value in (high, low, high - low)]


def _log_ratio(logs: np.ndarray) -> np.ndarray:
    """The log marginal hazard ratio, from the curves' logarithms: hazard = density / survival."""
    hazards = logs[..., DENSITY, :] - logs[..., SURVIVAL, :]
    return hazards[..., 1, :] - hazards[..., 0, :]


def _total(cohorts: list[Cohort], theta: np.ndarray) -> np.ndarray:
    """The whole population's curves: the sum over strata, kept within their bounds."""
    curves = np.maximum(np.sum([cohort.curves(theta) for cohort in cohorts], axis=0), 0)
    started = np.any([cohort.reached > 0 for cohort in cohorts], axis=0)
    curves[..., SURVIVAL, :] = np.where(started, np.minimum(curves[..., SURVIVAL, :], 1), 1.0)
    return curves


def _quantities(curves: np.ndarray, layout: Layout) -> np.ndarray:
    """The quantities as (..., quantity, time). The ratio is a log, and NaN once all have died."""
    if layout.causes:
        return np.stack(_linear(curves, layout), axis=-2)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = _log_ratio(np.log(curves))
    ratio = np.where(curves[..., SURVIVAL, :].min(axis=-2) > 1e-9, ratio, np.nan)
    return np.stack([*_linear(curves, layout), ratio], axis=-2)


def _errors(cohorts: list[Cohort], theta: np.ndarray, curves: np.ndarray, ridge: Ridge) -> Any:
    """The delta method's errors (see `Ridge.errors`), with a column for each quantity and time."""
    parameters = cohorts[0].parameters
    layout = cohorts[0].parameters.layout

    def of_quantities(slopes: np.ndarray) -> np.ndarray:
        ratio = [] if layout.causes else [_log_ratio(slopes / np.maximum(curves, 1e-300))]
        return np.stack([*_linear(slopes, layout), *ratio], axis=-2).reshape(len(slopes), -1)

    found = [cohort.slopes(theta, ridge.free) for cohort in cohorts]
    by_core = sum(of_quantities(core) for core, _ in found)
    by_line = [
        (line, of_quantities(slopes))
        for cohort, (_, rises) in zip(cohorts, found, strict=True)
        for line, slopes in zip(cohort.lines, rises, strict=True)
    ]
    size = np.shape(by_core)[1]
    errors = []
    rows = len(theta) + len(layout.strata)
    if layout.sandwich:
        rows += int(layout.counts["rows"])
    batches = min(math.ceil(size * rows / _SOLVE_CELLS), size)
    for batch in np.array_split(np.arange(size), batches):
        gradient = np.zeros((len(theta), len(batch)))
        gradient[parameters.core] = np.take(by_core, batch, axis=1)
        for line, slopes in by_line:
            gradient[line.positions] = line.pull_back(slopes[:, batch], theta)
        errors.append(ridge.errors(gradient))
    return np.concatenate(errors, axis=1)


def _from_estimate(cohorts: list[Cohort], theta: np.ndarray, ridge: Ridge) -> dict[str, np.ndarray]:
    """A point fit's `estimate`, `se`, `lower` and `upper` of each quantity at each time.

    The limits of a chance p are found for logit p, whose standard error is se(p) / (p (1 −
    p)). Those of the hazard ratio are found for its logarithm.
    """
    layout = cohorts[0].parameters.layout
    curves = _total(cohorts, theta[None])[0]
    estimate = _quantities(curves, layout)
    ratio, durations, differences, shares = _kinds(layout)
    errors = _errors(cohorts, theta, curves, ridge).reshape(-1, *estimate.shape)
    started = np.any([cohort.reached > 0 for cohort in cohorts], axis=0)
    errors[:, ~ratio] *= started  # Before the first entry the curves are known exactly.

    def unbounded(values: np.ndarray) -> np.ndarray:
        """Chances on the logit scale, where their intervals are nearer to symmetric."""
        values = values.copy()
        values[..., shares, :] = logit(np.clip(values[..., shares, :], 1e-300, 1 - 1e-16))
        return values

    chance = estimate[shares]
    stretch = np.ones(estimate.shape)
    inside = (chance > 0) & (chance < 1)
    stretch[shares] = np.where(inside, chance * (1 - chance), np.inf)
    limits = ridge.limits(
        lambda thetas: unbounded(_quantities(_total(cohorts, thetas), layout)),
        unbounded(estimate),
        errors / stretch,
    )
    with np.errstate(over="ignore"):
        limits[:, shares] = np.where(inside, expit(limits[:, shares]), chance)
        limits[:, ratio] = np.exp(limits[:, ratio])
        estimate[ratio] = np.exp(estimate[ratio])
    if ridge.followed:  # an unbounded effect still cannot take more than everyone's whole time
        elapsed = [np.append(0, c.timeline.duration.cumsum())[c.reached] for c in cohorts]
        most = np.where(durations[:, None], np.max(elapsed, axis=0), 1.0)
        least = -most * differences[:, None]  # Only a difference can be negative.
        limits[:, ~ratio] = limits.clip(least, most)[:, ~ratio]
    errors[0, ratio] *= estimate[ratio]
    return {"estimate": estimate, "se": errors[0], "lower": limits[0], "upper": limits[1]}
