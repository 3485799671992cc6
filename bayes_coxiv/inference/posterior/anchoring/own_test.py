"""The instrument's test as a log density of the effects, which the tilt puts into the posterior."""

import numpy as np

from bayes_coxiv._errors import InputError
from bayes_coxiv.design.design import Design
from bayes_coxiv.inference.anchored.direct import allowing_for_direct_effects
from bayes_coxiv.inference.anchored.implied import direct_responses, implied_ratios
from bayes_coxiv.inference.posterior.anchoring.integrals import Mixtures, log_integral
from bayes_coxiv.inference.priors.direct import central_sd, free_priors
from bayes_coxiv.instrument.evidence import Evidence, evidence_of
from bayes_coxiv.model.parameters import Parameters

_CANDIDATES = np.linspace(0.02, 0.98, 33)
"""The quantiles of the instruments' own estimates that are tried as a start."""


def evidence_to_anchor_on(design: Design) -> Evidence:
    """The evidence, with an equation for each instrument if any of several has a prior."""
    layout = design.layout
    several = layout.variants.names or layout.instruments.names
    free = layout.candidates.take(layout.free_direct_effects).names
    if len(several) < 2 or set(free).isdisjoint(several):
        return evidence_of(design, each_effect=True)
    evidence = evidence_of(design, each_effect=True, by_instrument=True)
    if (
        evidence.each is None
        or 2 * evidence.each.equations.outcomes.size > layout.counts["clusters"]
    ):
        raise InputError(
            "With priors on their direct effects, each instrument needs an equation of its own. "
            "These are too many for the people or clusters, or one is a combination of the rest. "
            "Join them with instrument_weights=, and give the score's direct effect a prior."
        )
    return evidence


class KnownDirectEffects:
    """−AR² / 2, where any direct effects are known. What a θ *implies* for it is κ."""

    def __init__(self, design: Design, parameters: Parameters, at_no_effect: np.ndarray) -> None:
        evidence = evidence_to_anchor_on(design)
        self._evidence = allowing_for_direct_effects(evidence, parameters, at_no_effect)
        self._parameters = parameters

    def implied(self, theta: np.ndarray) -> np.ndarray:
        """All that the test needs to know of θ."""
        return implied_ratios(self._evidence, self._parameters, theta)

    def log_density(self, implied: np.ndarray) -> float:
        """Up to a constant."""
        return -float(np.sum(self._evidence.equations.standardised(implied) ** 2)) / 2

    def precision(self, implied: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Roughly minus its Hessian in the effects, whose slopes are on the last axis."""
        pull = self._evidence.equations.pull(implied, slopes)
        return pull.T @ pull


class FreeDirectEffects:
    """log ∫ exp(−AR(δ)² / 2) dP(δ), over the direct effects δ that have a prior.

    The standardised gaps are g − Cδ, where C is from the model's `direct_responses`. So what a θ
    *implies* is κ and those responses, in one vector. With several instruments each has its own
    equation, since only their disagreement says anything of δ.
    """

    def __init__(self, design: Design, parameters: Parameters, at_no_effect: np.ndarray) -> None:
        layout = design.layout
        self._parameters = parameters
        self._evidence = evidence = evidence_to_anchor_on(design)
        self._equations, self._loadings = evidence.equations, evidence.loadings
        free = layout.candidates.take(layout.free_direct_effects).names
        if evidence.each is not None and not set(free).isdisjoint(evidence.each.names):
            self._equations, self._loadings = evidence.each.equations, evidence.each.loadings
        priors = free_priors(layout) * len(parameters.causes)
        self._mixtures = Mixtures.of(priors)
        self._medians = np.array([prior.quantile(0.5) for prior in priors])
        self._spreads = np.array([central_sd(prior) for prior in priors])
        self._reference = self.implied(at_no_effect)

    def implied(self, theta: np.ndarray) -> np.ndarray:
        """All that the test needs to know of θ."""
        evidence = self._evidence
        ratios = implied_ratios(evidence, self._parameters, theta)
        by_stage = direct_responses(evidence, self._parameters, theta)
        responses = [evidence.over_all_stages(own) for own in by_stage]
        return np.append(ratios, responses)

    def _ratios(self, implied: np.ndarray) -> np.ndarray:
        shape = self._equations.no_effect.shape
        return implied[: shape[0] * shape[1]].reshape(shape)

    def _moves(self, implied: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What the known direct effects add to the totals, and what a unit of each other does."""
        layout = self._parameters.layout
        outcomes, doses = self._equations.no_effect.shape
        responses = implied[outcomes * doses :].reshape(len(self._parameters.causes), outcomes, -1)
        moves = np.einsum("jmk,com->jock", self._loadings, responses)
        known = moves.sum(axis=2) @ layout.known_direct_effects
        return known, moves[..., layout.free_direct_effects].reshape(*known.shape, -1)

    def _gaps(self, implied: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """g and C."""
        ratios = self._ratios(implied)
        known, free = self._moves(implied)
        equations = self._equations.less(known)
        return equations.standardised(ratios), equations.standardise(ratios, free)

    def _integral(self, gaps: np.ndarray, pull: np.ndarray) -> float:
        return log_integral(self._mixtures, gaps @ pull, pull.T @ pull) - gaps @ gaps / 2

    def log_density(self, implied: np.ndarray) -> float:
        """Up to a constant.

        The integral alone would favour a κ at which the gaps are noisier, by a factor for each
        instrument. So it is divided by its value at that κ for gaps that the priors expect.
        """
        _, free = self._moves(self._reference)
        pull = self._equations.standardise(self._ratios(implied), free)
        return self._integral(*self._gaps(implied)) - self._integral(pull @ self._medians, pull)

    def precision(self, implied: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Roughly minus its Hessian in the effects, with each prior taken as normal."""
        ratios = self._ratios(implied)
        pull = self._equations.pull(ratios, slopes[: ratios.size].reshape(*ratios.shape, -1))
        noise = self._gaps(implied)[1] * self._spreads
        return pull.T @ np.linalg.solve(np.eye(len(noise)) + noise @ noise.T, pull)

    def best_step(self, implied: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """The move of the effects to where most instruments agree, were κ linear in them.

        Far from there every instrument is an outlier, and the density is too flat to climb.
        """
        ratios = self._ratios(implied)
        step = np.zeros(slopes.shape[-1])
        for k in range(len(step)):
            along = np.pad(slopes[: ratios.size, k], (0, len(implied) - ratios.size))
            gaps = self._equations.outcomes - self._equations.uptake @ self._ratios(implied).T
            moved = self._equations.uptake @ self._ratios(along).T
            strong = np.abs(moved) >= np.quantile(np.abs(moved), 1 - 1 / ratios.size)
            trials = np.append(0, np.quantile(gaps[strong] / moved[strong], _CANDIDATES))
            step[k] = max(trials, key=lambda t: self.log_density(implied + t * along))
            implied = implied + step[k] * along
        return step
