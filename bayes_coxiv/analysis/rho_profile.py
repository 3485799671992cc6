"""The treatment effect along a grid of fixed ρ, and where the conclusion tips."""

import math
import textwrap
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtri

from bayes_coxiv._errors import InputError, warn
from bayes_coxiv._notes import texts
from bayes_coxiv._threads import limit_cores
from bayes_coxiv.analysis.inputs import effect_position, hazard_names, read_numbers
from bayes_coxiv.analysis.refits import run_all
from bayes_coxiv.data.options import choice, interval_level
from bayes_coxiv.hazard.parameters import RHO_LIMIT
from bayes_coxiv.likelihood.marginal import Likelihood
from bayes_coxiv.mle.newton import Optimum, holding, maximise, move_to
from bayes_coxiv.mle.problem import likelihood_problem, starting_point
from bayes_coxiv.mle.uncertainty import Uncertainty
from bayes_coxiv.model import specification_of
from bayes_coxiv.results.display import Page, Printable, p_text
from bayes_coxiv.results.fit import with_hazard_ratios
from bayes_coxiv.results.specification import Specification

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
    unknown = f"With no instrument, the data cannot reject any value of {rho}."
    return sentences + [unknown] * (not profile.has_instrument)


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
    spec, level = specification_of(model), interval_level(level)
    position = effect_position(spec.layout, term)
    choice("baseline", baseline, ("piecewise", "breslow"))
    grid = np.sort(read_numbers("rhos", _GRID if rhos is None else rhos, "[-0.5, 0, 0.5]"))
    if np.abs(grid).max() > RHO_LIMIT:
        raise InputError(
            f"rhos must lie within ±{RHO_LIMIT}; got {grid[np.argmax(np.abs(grid))]:g}."
        )
    z = float(ndtri(0.5 + level / 2))
    spec.with_rho(position // len(spec.layout.hazard_terms), 0.0).require_identified(
        posterior=False
    )
    jobs = [(spec, baseline, position, z, side) for side in (grid[grid < 0][::-1], grid[grid >= 0])]
    sides = run_all(_walk, jobs, executor, progressbar)
    points = np.array([*sides[0][0][::-1], *sides[1][0]])
    estimate, se, value, converged = points.T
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
    tips = [min((s[k] for s in sides if s[k] is not None), key=abs, default=None) for k in (1, 2)]
    top, inflation = max(side[4] for side in sides)
    heights = sides[0][3] | sides[1][3]
    deviances = {rho: 2 * max(top - height, 0) / inflation for rho, height in heights.items()}
    return RhoProfile(
        hazard_names(spec.layout)[position],
        level,
        tips[0],
        tips[1],
        spec.has_instrument,
        tuple(doubts),
        spec.remarks,
        table,
        {rho: float(chdtrc(1, deviance)) for rho, deviance in deviances.items()},
    )


def _walk(job: tuple[Specification, str, int, float, np.ndarray]) -> tuple[Any, ...]:
    """Rows of (estimate, se, log-likelihood, converged) out from 0, and the two tipping points.

    Then the log-likelihood at those, and at the nearest peak with its design effect for ρ.
    """
    from scipy.optimize import brentq

    spec, baseline, position, z, grid = job
    with limit_cores():
        likelihood = Likelihood(spec.design, baseline)
        where, cause = likelihood.parameters, position // len(spec.layout.hazard_terms)
        spec, own = spec.with_rho(cause, None), where.rhos[cause]
        problem = likelihood_problem(likelihood, spec)
        held = holding(problem, own)
        scale = where.units[0][position, position]

        def describe(point: Optimum) -> list[float]:
            variance = Uncertainty(likelihood, held, point.theta, point.elimination).core()[
                position, position
            ]
            return [
                point.theta[position] * scale,
                math.sqrt(variance) * scale,
                point.value,
                point.converged,
            ]

        def at(rho: float, near: Optimum) -> Optimum:
            return move_to(problem, near, own, math.atanh(rho), tolerance=1e-6)

        previous = 0.0, maximise(problem, starting_point(likelihood, spec), hold=own)
        origin = describe(previous[1])
        sign, rows = math.copysign(1, origin[0]), []
        best, heights = previous[1], {0.0: previous[1].value}
        # The near limit reaches 0 first, and then the estimate.
        tips: dict[float, float | None] = {
            z: 0.0 if abs(origin[0]) <= z * origin[1] else None,
            0.0: None,
        }

        def margin(rho: float, near: Optimum, width: float) -> float:
            estimate, se, *_ = describe(at(rho, near))
            return sign * estimate - width * se

        for rho in grid.tolist():
            point = at(rho, previous[1])
            rows.append(describe(point))
            for width, found in tips.items():
                if found is None and sign * rows[-1][0] - width * rows[-1][1] < 0:
                    tip = brentq(margin, previous[0], rho, (previous[1], width), xtol=1e-4)
                    tips[width], heights[tip] = tip, at(tip, previous[1]).value
            previous, best = (rho, point), max(best, point, key=lambda fit: fit.value)
        peak = maximise(problem, best.theta, tolerance=1e-4) if spec.has_instrument else best
        inflation = Uncertainty(likelihood, problem, peak.theta, peak.elimination).design_effects()
    return rows, *tips.values(), heights, (max(peak.value, best.value), inflation[own])
