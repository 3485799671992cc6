"""When the EM steps and when it stops: accelerated and by the score, or as the paper has it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayes_coxiv._errors import InputError
from bayes_coxiv.inference.em.steps import on_nodes, own_draws, shared_draws, step
from bayes_coxiv.inference.mle.newton import Problem, Step, advance, eliminate, newton_step
from bayes_coxiv.likelihood.batch import Nodes
from bayes_coxiv.likelihood.information import Elimination
from bayes_coxiv.likelihood.marginal import Likelihood

_FAR = 5.0
_FINEST_FOR_CAUSES = 0.06
_MOST_DRAWS = 2048
_MOST_NODES = 30_000_000


class State(NamedTuple):
    """One θ, with its Monte Carlo score as a Newton step on Louis's information."""

    theta: np.ndarray
    value: float
    newton: Step
    elimination: Elimination
    mc_error: float
    draws: Nodes


@dataclass(frozen=True)
class Schemes:
    """The two ways to run the EM. `record` keeps a state, and returns ‖ϑ_{k+1} − ϑ_k‖."""

    likelihood: Likelihood
    problem: Problem
    rng: np.random.Generator
    record: Callable[[State], float]

    def accelerated(self, theta: np.ndarray, count: int, tol: float, max_iter: int) -> State:
        """EM steps while far from the top, each followed by a Newton step."""
        # In several dimensions the draws' error falls slowly, and the last digits would be dear.
        if len(self.likelihood.parameters.causes) > 1:
            tol = max(tol, _FINEST_FOR_CAUSES)
        for iteration in range(max_iter + 1):
            state = self._on_own_draws(theta, count, sets=2)
            self.record(state)
            distance = state.newton.distance
            noisy = state.mc_error > max(distance / 3, tol / 2)
            if iteration == max_iter:
                break
            if noisy:
                if not self._can_double(count):
                    break
                count *= 2
            elif distance < tol:
                break
            if distance > _FAR or iteration == 0:
                theta = step(self.likelihood, self.problem, theta, state.draws, 0.1)
                state = self._on_own_draws(theta, count, sets=1)
            theta = self._climb(state)
        return state

    def as_in_the_paper(self, theta: np.ndarray, count: int, tol: float, max_iter: int) -> State:
        """Plain steps on shared draws until one is short; then an honest look at the score."""
        draws = shared_draws(self.likelihood, count, self.rng)
        self.record(self._on(theta, draws))
        for _ in range(max_iter):
            theta = step(self.likelihood, self.problem, theta, draws, 1e-5)
            if self.record(self._on(theta, draws)) < tol:
                break
        count = 32
        while True:
            state = self._on_own_draws(theta, count, sets=2)
            noisy = state.mc_error > max(0.02, state.newton.distance / 10)
            if not noisy or not self._can_double(count):
                return state
            count *= 2

    def _on(self, theta: np.ndarray, draws: Nodes, again: Nodes | None = None) -> State:
        """The score on `draws`. A second, independent set shows its Monte Carlo error."""
        problem = self.problem
        error = math.nan
        here = self.likelihood.evaluate(theta, problem.free, draws)
        if not math.isfinite(here.value):
            raise InputError(
                "The EM's likelihood is not finite. Try a start= nearer 0, more draws, or "
                "fit_mle(), and look for extreme outliers in the covariates."
            )
        elimination = eliminate(problem, here)
        if again is not None:
            difference = self.likelihood.evaluate(theta, nodes=again).gradient - here.gradient
            error = newton_step(problem, theta, difference, elimination).distance / math.sqrt(2)
        newton = newton_step(problem, theta, here.gradient, elimination)
        return State(theta, here.value, newton, elimination, error, draws)

    def _on_own_draws(self, theta: np.ndarray, count: int, sets: int) -> State:
        proposal = self.likelihood.proposal(theta)
        return self._on(theta, *(own_draws(proposal, count, self.rng) for _ in range(sets)))

    def _climb(self, state: State) -> np.ndarray:
        """The longest part of Newton's step that gains on the same draws; or else an EM step."""
        monte_carlo = on_nodes(self.likelihood, self.problem, state.draws)
        for attempt in range(8):
            trial = advance(monte_carlo, state.theta, state.newton.direction, 0.4**attempt)
            if self.likelihood.evaluate(trial, nodes=state.draws).value >= state.value - 1e-6:
                return trial
        return step(self.likelihood, self.problem, state.theta, state.draws, 1e-6)

    def _can_double(self, count: int) -> bool:
        nodes = 2 * count * self.likelihood.rows.event.size
        return count < 32 or (2 * count <= _MOST_DRAWS and nodes <= _MOST_NODES)
