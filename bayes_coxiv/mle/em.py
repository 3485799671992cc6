"""The stochastic EM: accelerated and stopped on the score, or exactly as the paper has it."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError
from bayes_coxiv._notes import remark
from bayes_coxiv._progress import progress
from bayes_coxiv.data.limits import MAX_DESIGN_CELLS
from bayes_coxiv.data.options import between, choice, resolve_seed, whole_number
from bayes_coxiv.likelihood.information import Elimination
from bayes_coxiv.likelihood.kernel import BY_QUADRATURE, EXPECTED, Nodes
from bayes_coxiv.likelihood.marginal import Likelihood
from bayes_coxiv.likelihood.threads import limit_cores
from bayes_coxiv.mle.conclusion import conclude
from bayes_coxiv.mle.em_steps import e_step, m_step, on_nodes, own_draws, shared_draws
from bayes_coxiv.mle.exact import search_likelihood
from bayes_coxiv.mle.newton import Optimum, Problem, Step, advance, eliminate, maximise, newton_step
from bayes_coxiv.mle.problem import SIGMA_LIMITS, likelihood_problem, starting_point
from bayes_coxiv.mle.profiling import profiled
from bayes_coxiv.mle.search import are_apart
from bayes_coxiv.results.point import RHO_LIMIT, Point
from bayes_coxiv.results.specification import Specification

CONVERGED_WITHIN = 0.1
"""A run has converged if the score puts the maximum within this many standard errors."""
_FAR = 5.0
_MOST_DRAWS = 2048
_MOST_NODES = 30_000_000


class Score(NamedTuple):
    """The Monte Carlo score at one θ, as a Newton step on Louis's information."""

    value: float
    step: Step
    elimination: Elimination
    mc_error: float
    draws: Nodes


@dataclass
class _Run:
    likelihood: Likelihood
    problem: Problem
    rng: np.random.Generator
    tick: Callable[[], object]
    history: list[dict[str, float]] = field(default_factory=list)
    _last: np.ndarray | None = None

    def score(self, theta: np.ndarray, draws: Nodes, again: Nodes | None = None) -> Score:
        """The score on `draws`. A second, independent set shows its Monte Carlo error."""
        derivatives = self.likelihood.evaluate(theta, self.problem.free, draws)
        if not math.isfinite(derivatives.value):
            raise InputError(
                "The EM's likelihood is not finite. Try a start= nearer 0, more draws, or "
                "fit_mle(), and look for extreme outliers in the covariates."
            )
        elimination, error = eliminate(self.problem, derivatives), math.nan
        step = newton_step(self.problem, theta, derivatives.gradient, elimination)
        if again is not None:
            difference = (
                self.likelihood.evaluate(theta, nodes=again).gradient - derivatives.gradient
            )
            error = newton_step(self.problem, theta, difference, elimination).distance / math.sqrt(
                2
            )
        return Score(derivatives.value, step, elimination, error, draws)

    def own_score(self, theta: np.ndarray, count: int) -> Score:
        shape = self.likelihood.details(theta)
        return self.score(
            theta, *(own_draws(self.likelihood, shape, count, self.rng) for _ in "12")
        )

    def record(self, theta: np.ndarray, score: Score) -> float:
        """Add a row to the history, and return the paper's ‖ϑ_{k+1} − ϑ_k‖."""
        where = self.likelihood.parameters
        natural = where.to_natural(theta)
        natural[where.baseline] = np.exp(np.minimum(natural[where.baseline], 300))
        length = math.nan if self._last is None else float(np.linalg.norm(natural - self._last))
        self._last = natural
        self.history.append(
            {
                "effect": natural[0],
                "rho": natural[where.rho],
                "sigma": natural[where.sigma],
                "log_likelihood": score.value,
                "score": score.step.distance,
                "mc_error": score.mc_error,
                "draws": len(score.draws.u),
                "step": length,
            }
        )
        self.tick()
        return length

    def can_double(self, count: int) -> bool:
        nodes = 2 * count * len(self.likelihood.rows.weight)
        return count < 32 or (2 * count <= _MOST_DRAWS and nodes <= _MOST_NODES)


def _accelerated(
    run: _Run, theta: np.ndarray, count: int, tol: float, max_iter: int
) -> tuple[np.ndarray, Score]:
    """EM steps while far from the top, each followed by a Newton step on Louis's information."""
    likelihood, problem = run.likelihood, run.problem
    for iteration in range(max_iter + 1):
        score = run.own_score(theta, count)
        run.record(theta, score)
        distance, error = score.step.distance, score.mc_error
        noisy = error > max(distance / 3, tol / 2)
        settled = distance < tol and not noisy
        if settled or iteration == max_iter or (noisy and not run.can_double(count)):
            break
        count *= 2 if noisy else 1
        if distance > _FAR or iteration == 0:
            theta = m_step(likelihood, problem, theta, e_step(likelihood, theta, score.draws), 0.1)
            score = run.score(
                theta, own_draws(likelihood, likelihood.details(theta), count, run.rng)
            )
        climbed = _newton_on_draws(run, theta, score)
        if climbed is None:
            climbed = m_step(
                likelihood, problem, theta, e_step(likelihood, theta, score.draws), 1e-6
            )
        theta = climbed
    return theta, score


def _newton_on_draws(run: _Run, theta: np.ndarray, score: Score) -> np.ndarray | None:
    """The longest part of Newton's step that raises the likelihood on the same draws."""
    monte_carlo = on_nodes(run.likelihood, run.problem, score.draws)
    for attempt in range(8):
        trial = advance(monte_carlo, theta, score.step.direction, 0.4**attempt)
        if run.likelihood.evaluate(trial, nodes=score.draws).value >= score.value - 1e-6:
            return trial
    return None


def _as_in_the_paper(
    run: _Run, theta: np.ndarray, count: int, tol: float, max_iter: int
) -> tuple[np.ndarray, Score]:
    """Plain steps on shared draws until one is short; then an honest look at the score."""
    likelihood = run.likelihood
    draws = shared_draws(likelihood, count, run.rng)
    run.record(theta, run.score(theta, draws))
    for _ in range(max_iter):
        theta = m_step(likelihood, run.problem, theta, e_step(likelihood, theta, draws), 1e-5)
        if run.record(theta, run.score(theta, draws)) < tol:
            break
    count = 32
    while (score := run.own_score(theta, count)).mc_error > max(0.02, score.step.distance / 10):
        if not run.can_double(count):
            break
        count *= 2
    return theta, score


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
    """See `CoxIV.fit_em`. Doubts are recorded in the fit, and not raised."""
    choice("baseline", baseline, ("piecewise", "breslow"))
    count = (16 if accelerate else 100) if draws is None else whole_number("draws", draws, 2)
    tol, max_iter = between("tol", tol, 0), whole_number("max_iter", max_iter)
    if not isinstance(accelerate, bool | np.bool_):
        raise InputError(f"accelerate must be True or False; got {accelerate!r}.")
    seed = resolve_seed(random_seed)
    spec.require_identified(posterior=False)
    with limit_cores(), progress("Stochastic EM", shown=progressbar, unit="iteration") as bar:
        likelihood = Likelihood(spec.design, baseline)
        if count * len(likelihood.rows.weight) > MAX_DESIGN_CELLS // 2:
            raise InputError(
                f"draws times rows is over the limit of {MAX_DESIGN_CELLS // 2:,}. Use fewer "
                "draws, or fit_mle()."
            )
        problem = likelihood_problem(likelihood, spec)
        run = _Run(likelihood, problem, np.random.default_rng(seed), bar.update)
        scheme = _accelerated if accelerate else _as_in_the_paper
        theta, score = scheme(run, _start(likelihood, problem, spec, start), count, tol, max_iter)
        distance = score.step.distance
        converged = max(distance, score.mc_error) < CONVERGED_WITHIN
        end = Optimum(
            theta, likelihood.evaluate(theta).value, converged, score.step, score.elimination
        )
        way_out = "Raise max_iter, lower tol" if accelerate else "Set accelerate=True"
        modes = _exact_modes(likelihood, problem, spec, end)
        others = [mode for mode in modes[1:] if are_apart(mode, modes[0], problem.rho)]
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
                f"errors from the maximum (Monte Carlo error {score.mc_error:.2f}), so the "
                f"estimate still depends on its start and its draws. {way_out}, or use fit_mle()."
            ),
            history=pd.DataFrame(run.history).rename_axis("iteration"),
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
    if problem.rho is not None and end.converged:
        # The EM has converged, and a failure in this second opinion must not undo that.
        with suppress(InputError, ArithmeticError, np.linalg.LinAlgError):
            modes.append(maximise(problem, end.theta, tolerance=1e-4))
            modes += [m for m in search_likelihood(likelihood, problem, spec).modes if m.converged]
    return modes


def _start(likelihood: Likelihood, problem: Problem, spec: Specification, start: Any) -> np.ndarray:
    """The ordinary Cox fit and the ordinary first stage, which are an M-step at U = 0."""
    where, theta = likelihood.parameters, starting_point(likelihood, spec)
    allowed = ["effect", *["rho"] * spec.rho_is_free, *["sigma"] * spec.sigma_is_free]
    if start is not None and not (isinstance(start, Mapping) and set(start) <= set(allowed)):
        raise InputError(
            f"start must be a dict with keys among {allowed}, such as {{'rho': 0.3}}; a fixed "
            f"parameter has no start. Got {start!r}."
        )
    naive, free = theta.copy(), problem.free.copy()
    naive[where.rho], free[[where.rho, where.sigma]] = 0.0, False
    ones = np.ones((1, len(likelihood.rows.weight)))
    at_zero = BY_QUADRATURE._replace(mode=EXPECTED, u=0 * ones, weight=ones)
    theta[free] = m_step(likelihood, replace(problem, free=free), naive, at_zero, 1e-3)[free]
    for name, value in (start or {}).items():
        if name == "rho":
            limit = RHO_LIMIT + 1e-12
            theta[where.rho] = math.atanh(between("The start for rho", value, -limit, limit))
        elif name == "sigma":
            theta[where.sigma] = math.log(between("The start for sigma", value, *SIGMA_LIMITS))
        else:
            limit = 20 / where.dose_scale
            theta[where.effect] = (
                between("The start for effect", value, -limit, limit) * where.dose_scale
            )
    return theta
