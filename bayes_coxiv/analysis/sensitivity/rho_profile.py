"""The treatment effect along a grid of fixed ρ, and where the conclusion tips."""

import math
import textwrap
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtri

from bayes_coxiv._errors import InputError, warn
from bayes_coxiv._notes import texts
from bayes_coxiv._threads import limit_cores
from bayes_coxiv.analysis.inputs import effect_position, hazard_names, read_numbers
from bayes_coxiv.analysis.sensitivity.refits import run_all
from bayes_coxiv.columns.options import choice, interval_level
from bayes_coxiv.coxiv import specification_of
from bayes_coxiv.inference.mle.newton import Optimum, holding, maximise, move_to
from bayes_coxiv.inference.mle.problem import likelihood_problem, starting_point
from bayes_coxiv.inference.mle.uncertainty import Uncertainty
from bayes_coxiv.likelihood.marginal import Likelihood
from bayes_coxiv.model.parameters import RHO_LIMIT
from bayes_coxiv.model.specification import Specification
from bayes_coxiv.results.display import Page, Printable, p_text
from bayes_coxiv.results.fit import with_hazard_ratios

_GRID = (-RHO_LIMIT, *(np.arange(-9, 10) / 10), RHO_LIMIT)


@dataclass(frozen=True, eq=False, repr=False)
class RhoProfile(Printable):
    """The result of `rho_profile`.

    Attributes:
        term: The hazard term that the rows are about.
        level: The intervals' probability.
        includes_no_effect: The ρ nearest 0 at which the interval includes no effect: 0 if it does
            so with no confounding, and None if it never does between 0 and the grid's ends.
        changes_sign: The ρ nearest 0 at which the estimate is 0, or None.
        has_instrument: Without one this is a sensitivity analysis, and the log-likelihood tells
            values of ρ apart by the normal model alone.
    """

    term: str
    level: float
    includes_no_effect: float | None
    changes_sign: float | None
    has_instrument: bool
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    _table: pd.DataFrame
    _p_values: dict[float, float]
    """Of the likelihood-ratio test of each tipping point's ρ."""

    def summary(self) -> pd.DataFrame:
        """By ρ: the columns of a fit's summary, with Wald limits, and the `log_likelihood`."""
        return self._table.copy()

    def _page(self) -> Page:
        lines = textwrap.wrap(" ".join(tipping_sentences(self)), 100)
        kind = "Profile over rho" if self.has_instrument else "Sensitivity analysis over rho"
        title = f"{kind}: log hazard ratio of {self.term}, {100 * self.level:g}% intervals"
        table = self._table[["estimate", "se", "lower", "upper", "hazard_ratio"]].reset_index()
        table["rho"] = [f"{rho:g}" for rho in table["rho"]]
        table["log_likelihood"] = [f"{value:,.2f}" for value in self._table["log_likelihood"]]
        return Page(title, lines, table, 0, self.notes, self.warnings)


def tipping_sentences(profile: RhoProfile, rho: str = "rho") -> list[str]:
    """Where the conclusion tips, and whether the data reject that ρ."""
    tips = {
        "interval first includes no effect": profile.includes_no_effect,
        "estimate changes sign": profile.changes_sign,
    }
    sentences, p_values = [], profile._p_values  # noqa: SLF001
    for what, tip in tips.items():
        if tip is None:
            sentences.append(f"The {what} nowhere in this range.")
            continue
        text = f"The {what} at {rho} = {tip:.2f}."
        if tip == 0:
            text = f"The interval includes no effect even with no confounding ({rho} = 0)."
        if profile.has_instrument:
            verb = "reject" if p_values[tip] < 1 - profile.level else "do not reject"
            text += f" Given the model, the data {verb} that value ({p_text(p_values[tip])})."
        sentences.append(text)
    if not profile.has_instrument:
        sentences.append(f"With no instrument, the data cannot reject any value of {rho}.")
    return sentences


def rho_profile(
    model: Any,
    rhos: Any = None,
    *,
    term: str | None = None,
    level: float = 0.95,
    baseline: str = "piecewise",
    executor: Executor | None = None,
    progressbar: bool = True,
) -> RhoProfile:
    """Maximise the likelihood at each of several fixed values of ρ. It needs no instrument.

    The tipping points are found by further fits between the grid's points, going out from ρ = 0.
    The printed result says whether the data reject each, by a likelihood-ratio test.

    Args:
        model: A model, or a fit of one. Its own `rho` is set aside; with several causes, only
            that of the cause of `term`.
        rhos: The grid, within ±0.98; by default steps of 0.1.
        term: The hazard term to follow; by default the treatment (in its first period). With
            several causes it names one, as in `"w: relapse"`.
        level: The intervals' probability.
        baseline: "piecewise" or "breslow".
        executor: Where to run the fits, as one job for each sign of ρ.
        progressbar: Whether to show progress.

    Examples:
        >>> import bayes_coxiv as civ
        >>> model = civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", civ.simulate(1, 2000, 1))
        >>> profile = civ.rho_profile(model, [-0.4, 0, 0.4], progressbar=False)
        >>> profile.summary()["hazard_ratio"].is_monotonic_decreasing
        True
    """
    spec = specification_of(model)
    level = interval_level(level)
    position = effect_position(spec.layout, term)
    choice("baseline", baseline, ("piecewise", "breslow"))
    grid = np.sort(read_numbers("rhos", _GRID if rhos is None else rhos, "[-0.5, 0, 0.5]"))
    if np.abs(grid).max() > RHO_LIMIT:
        raise InputError(
            f"rhos must lie within ±{RHO_LIMIT}; got {grid[np.argmax(np.abs(grid))]:g}."
        )
    z = float(ndtri(0.5 + level / 2))
    cause = position // len(spec.layout.hazard_terms)
    spec.with_rho(cause, 0.0).require_identified(posterior=False)
    jobs = [(spec, baseline, position, z, side) for side in (grid[grid < 0][::-1], grid[grid >= 0])]
    below, above = run_all(_walk, jobs, executor, progressbar)
    estimate, se, value, converged = np.array([*below.rows[::-1], *above.rows]).T
    columns = {
        "estimate": estimate,
        "se": se,
        "lower": estimate - z * se,
        "upper": estimate + z * se,
    }
    table = pd.DataFrame(
        with_hazard_ratios(columns) | {"log_likelihood": value}, pd.Index(grid, name="rho")
    )
    doubts = list(texts(spec.apart_from("weak_instrument")))
    if not converged.all():
        doubts.append(
            f"The fit has not converged at rho = {grid[converged == 0].tolist()}. Do not use "
            "those rows."
        )
    warn(doubts)
    highest, design_effect = max(below.peak, above.peak)
    deviances = {
        rho: 2 * max(highest - log_likelihood, 0) / design_effect
        for rho, log_likelihood in (below.log_likelihoods | above.log_likelihoods).items()
    }
    return RhoProfile(
        hazard_names(spec.layout)[position],
        level,
        _nearest_zero(below.includes_no_effect, above.includes_no_effect),
        _nearest_zero(below.changes_sign, above.changes_sign),
        spec.has_instrument,
        tuple(doubts),
        spec.remarks,
        table,
        {rho: float(chdtrc(1, deviance)) for rho, deviance in deviances.items()},
    )


def _nearest_zero(*rhos: float | None) -> float | None:
    return min((rho for rho in rhos if rho is not None), key=abs, default=None)


class _FitAtRho(NamedTuple):
    """The effect in the data's units, at one fixed ρ."""

    estimate: float
    se: float
    log_likelihood: float
    converged: bool


class _HalfProfile(NamedTuple):
    """The profile on one side of ρ = 0."""

    rows: list[_FitAtRho]
    """One for each ρ of the grid, going out from 0."""
    includes_no_effect: float | None
    changes_sign: float | None
    log_likelihoods: dict[float, float]
    """By ρ, at 0 and at those two tipping points."""
    peak: tuple[float, float]
    """The log-likelihood at the nearest maximum, and the design effect for ρ there."""


def _walk(job: tuple[Specification, str, int, float, np.ndarray]) -> _HalfProfile:
    """A job for `run_all`: fit at each ρ in turn, going out from 0, and find the tipping points."""
    from scipy.optimize import brentq

    spec, baseline, position, z, grid = job
    with limit_cores():
        likelihood = Likelihood(spec.design, baseline)
        parameters = likelihood.parameters
        cause = position // len(spec.layout.hazard_terms)
        spec = spec.with_rho(cause, None)
        rho_position = parameters.rhos[cause]
        problem = likelihood_problem(likelihood, spec)
        held = holding(problem, rho_position)
        scale = parameters.units[0][position, position]

        def describe(point: Optimum) -> _FitAtRho:
            covariance = Uncertainty(likelihood, held, point.theta, point.elimination).core()
            se = math.sqrt(covariance[position, position]) * scale
            return _FitAtRho(point.theta[position] * scale, se, point.value, point.converged)

        def fit_at(rho: float, near: Optimum) -> Optimum:
            return move_to(problem, near, rho_position, math.atanh(rho), tolerance=1e-6)

        previous_rho = 0.0
        previous = maximise(problem, starting_point(likelihood, spec), hold=rho_position)
        origin = describe(previous)
        sign = math.copysign(1, origin.estimate)
        best = previous
        rows = []
        log_likelihoods = {0.0: previous.value}
        # Keyed by a width in SEs: the near limit (z) reaches 0 first, and then the estimate (0).
        tips: dict[float, float | None] = {z: None, 0.0: None}
        if abs(origin.estimate) <= z * origin.se:
            tips[z] = 0.0

        def margin(rho: float, near: Optimum, width: float) -> float:
            row = describe(fit_at(rho, near))
            return sign * row.estimate - width * row.se

        for rho in grid.tolist():
            point = fit_at(rho, previous)
            row = describe(point)
            rows.append(row)
            for width, found in tips.items():
                if found is None and sign * row.estimate - width * row.se < 0:
                    tip = brentq(margin, previous_rho, rho, (previous, width), xtol=1e-4)
                    tips[width] = tip
                    log_likelihoods[tip] = fit_at(tip, previous).value
            previous_rho = rho
            previous = point
            if point.value > best.value:
                best = point
        peak = maximise(problem, best.theta, tolerance=1e-4) if spec.has_instrument else best
        uncertainty = Uncertainty(likelihood, problem, peak.theta, peak.elimination)
        design_effect = uncertainty.design_effects()[rho_position]
    highest = max(peak.value, best.value)
    return _HalfProfile(rows, tips[z], tips[0.0], log_likelihoods, (highest, design_effect))
