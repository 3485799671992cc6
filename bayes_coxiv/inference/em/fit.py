"""The stochastic EM as a fit: its options, its history, and a look for other modes."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError
from bayes_coxiv._notes import remark
from bayes_coxiv._progress import progress
from bayes_coxiv._threads import limit_cores
from bayes_coxiv.columns.limits import MAX_DESIGN_CELLS
from bayes_coxiv.columns.options import between, choice, resolve_seed, whole_number
from bayes_coxiv.inference.em.schemes import Schemes, State
from bayes_coxiv.inference.em.steps import init
from bayes_coxiv.inference.mle.conclusion import conclude
from bayes_coxiv.inference.mle.exact import search_likelihood
from bayes_coxiv.inference.mle.newton import Optimum, Problem, maximise
from bayes_coxiv.inference.mle.problem import likelihood_problem, starting_point
from bayes_coxiv.inference.mle.profiling import profiled
from bayes_coxiv.inference.mle.search import are_apart
from bayes_coxiv.inference.mle.secants import sparing_problem
from bayes_coxiv.likelihood.marginal import Likelihood
from bayes_coxiv.model.parameters import RHO_LIMIT, SIGMA_LIMITS, Parameters
from bayes_coxiv.model.specification import Specification
from bayes_coxiv.results.point import Point

CONVERGED_WITHIN = 0.1
"""A run has converged if the score puts the maximum within this many standard errors."""


class _History:
    """A row for each iteration."""

    def __init__(self, parameters: Parameters, tick: Callable[[], object]) -> None:
        self._parameters = parameters
        self._tick = tick
        self._last = np.array(math.nan)
        self.rows: list[dict[str, float]] = []

    def record(self, state: State) -> float:
        """Add a state's row, and return the length of the step that led to it."""
        parameters = self._parameters
        natural = parameters.to_natural(state.theta)
        natural[parameters.baseline] = np.exp(np.minimum(natural[parameters.baseline], 300))
        length = float(np.linalg.norm(natural - self._last))
        self._last = natural
        effects = [cause.effect.start for cause in parameters.causes]
        row = {}
        for name, positions in (
            ("effect", effects),
            ("rho", parameters.rhos),
            ("sigma", parameters.sigmas),
        ):
            for cause, position in zip(parameters.causes, positions, strict=True):
                row[name + cause.suffix] = natural[position]
        row["log_likelihood"] = state.value
        row["score"] = state.newton.distance
        row["mc_error"] = state.mc_error
        row["draws"] = len(state.draws.weight)
        row["step"] = length
        self.rows.append(row)
        self._tick()
        return length


def fit_em(
    spec: Specification,
    *,
    baseline: str = "piecewise",
    start: Mapping[Any, float] | None = None,
    draws: int | None = None,
    tol: float = 0.01,
    accelerate: bool = True,
    max_iter: int = 200,
    random_seed: Any = None,
    progressbar: bool = False,
) -> Point:
    """Make the fit of `CoxIV.fit_em`. Doubts are recorded in it, and not raised."""
    choice("baseline", baseline, ("piecewise", "breslow"))
    usual_draws = 16 if accelerate else 100
    count = usual_draws if draws is None else whole_number("draws", draws, 2)
    tol = between("tol", tol, 0)
    max_iter = whole_number("max_iter", max_iter)
    if not isinstance(accelerate, bool | np.bool_):
        raise InputError(f"accelerate must be True or False; got {accelerate!r}.")
    seed = resolve_seed(random_seed)
    spec.require_identified(posterior=False)
    with (
        limit_cores(),
        progress("Running the stochastic EM", shown=progressbar, unit="iteration") as bar,
    ):
        likelihood = Likelihood(spec.design, baseline)
        if count * likelihood.rows.event.size > MAX_DESIGN_CELLS // 2:
            raise InputError(
                f"draws times rows is over the limit of {MAX_DESIGN_CELLS // 2:,}. Use fewer "
                "draws, or fit_mle()."
            )
        problem = likelihood_problem(likelihood, spec)
        history = _History(likelihood.parameters, bar.update)
        schemes = Schemes(likelihood, problem, np.random.default_rng(seed), history.record)
        scheme = schemes.accelerated if accelerate else schemes.as_in_the_paper
        state = scheme(_start(likelihood, problem, spec, start), count, tol, max_iter)
        distance = state.newton.distance
        value = likelihood.evaluate(state.theta).value
        converged = max(distance, state.mc_error) < CONVERGED_WITHIN
        end = Optimum(state.theta, value, converged, state.newton, state.elimination)
        way_out = "Raise max_iter, lower tol" if accelerate else "Set accelerate=True"
        modes = _exact_modes(likelihood, problem, spec, end)
        others = [mode for mode in modes[1:] if are_apart(mode, modes[0], problem)]
        fit = conclude(
            spec,
            likelihood,
            problem,
            [end, *others],
            method="em",
            settings={
                "baseline": baseline,
                "start": {name: float(value) for name, value in (start or {}).items()},
                "draws": count,
                "tol": tol,
                "accelerate": bool(accelerate),
                "max_iter": max_iter,
            },
            failure=(
                f"The EM has not converged: by the score it stopped about {distance:.2f} standard "
                f"errors from the maximum (Monte Carlo error {state.mc_error:.2f}), so the "
                f"estimate still depends on its start and its draws. {way_out}, or use fit_mle()."
            ),
            history=pd.DataFrame(history.rows).rename_axis("iteration"),
            random_seed=seed,
        )
        if len(modes) == 1:
            unsearched = "The search for other modes failed, so there may be a higher one."
            fit = replace(fit, notes=(*fit.notes, *remark("unsearched", unsearched)))
        if not (modes and fit.is_curved):
            return fit
        ranked = sorted([modes[0], *others], key=lambda mode: -mode.value)
        return profiled(fit, likelihood, problem, ranked)


def _exact_modes(
    likelihood: Likelihood, problem: Problem, spec: Specification, end: Optimum
) -> list[Optimum]:
    """The top of the EM's own hill, and then those that a search of the exact likelihood finds."""
    modes = []
    if problem.rhos and end.converged:
        # The EM has converged, and a failure in this second opinion must not undo that.
        with suppress(InputError, ArithmeticError, np.linalg.LinAlgError):
            modes.append(maximise(problem, end.theta, tolerance=1e-4))
            found = search_likelihood(likelihood, sparing_problem(likelihood, spec), spec).modes
            modes += [mode for mode in found if mode.converged]
    return modes


def _start(likelihood: Likelihood, problem: Problem, spec: Specification, start: Any) -> np.ndarray:
    """The usual start, with any values that the user gave."""
    parameters = likelihood.parameters
    allowed = ["effect"]
    if spec.rho_is_free:
        allowed.append("rho")
    if spec.sigma_is_free:
        allowed.append("sigma")
    if start is not None and not (isinstance(start, Mapping) and set(start) <= set(allowed)):
        raise InputError(
            f"start must be a dict with keys among {allowed}, such as {{'rho': 0.3}}; a fixed "
            f"parameter has no start. Got {start!r}."
        )
    theta = init(likelihood, problem, starting_point(likelihood, spec))
    for name, value in (start or {}).items():
        if name == "rho":
            limit = RHO_LIMIT + 1e-12
            theta[list(problem.rhos)] = math.atanh(
                between("The start for rho", value, -limit, limit)
            )
        elif name == "sigma":
            free = [k for k in parameters.sigmas if problem.free[k]]
            theta[free] = math.log(between("The start for sigma", value, *SIGMA_LIMITS))
        else:
            limit = 20 / parameters.dose_scale
            effect = between("The start for effect", value, -limit, limit)
            theta[parameters.effects] = effect * parameters.dose_scale
    return theta
