"""Take from the instrument's equations what its direct effects on the hazard add to them.

A direct effect is a log hazard ratio given U, so the model is needed to say what it does to the
test's outcomes. The test of no effect then leans on σ, as a hazard ratio's size always does.
"""

from dataclasses import replace

import numpy as np

from bayes_coxiv._notes import Note
from bayes_coxiv.design.design import Layout
from bayes_coxiv.inference.anchored.implied import direct_totals
from bayes_coxiv.inference.anchored.path import TOLERANCE
from bayes_coxiv.inference.mle.newton import maximise
from bayes_coxiv.inference.mle.problem import likelihood_problem, starting_point
from bayes_coxiv.instrument.evidence import Evidence, evidence_of
from bayes_coxiv.likelihood.marginal import Likelihood
from bayes_coxiv.model.parameters import Parameters
from bayes_coxiv.model.specification import Specification


def anchoring_evidence(spec: Specification, baseline: str = "piecewise") -> Evidence:
    """The evidence on each effect, with any direct effects allowed for as at no effect."""
    evidence = evidence_of(spec.design, each_effect=True)
    if not spec.layout.direct_effects:
        return evidence
    likelihood = Likelihood(spec.design, baseline)
    parameters = likelihood.parameters
    problem = likelihood_problem(likelihood, spec)
    start = starting_point(likelihood, spec)
    origin = maximise(problem, start, hold=parameters.treatment_terms, tolerance=TOLERANCE)
    return allowing_for_direct_effects(evidence, parameters, origin.theta)


def allowing_for_direct_effects(
    evidence: Evidence, parameters: Parameters, theta: np.ndarray
) -> Evidence:
    """The evidence, less what the direct effects add to it at θ."""
    if not parameters.layout.direct_effects:
        return evidence
    totals = direct_totals(evidence, parameters, theta)
    return replace(
        evidence,
        equations=evidence.equations.less(evidence.over_all_stages(totals.T).T),
        by_stage=evidence.by_stage.less(totals),
        direct_totals=totals,
        doubts=remaining_doubts(evidence, parameters.layout),
    )


def remaining_doubts(evidence: Evidence, layout: Layout) -> tuple[Note, ...]:
    """The evidence's doubts, less a disagreement that the direct effects were given to explain."""
    explaining = set(layout.direct_effects) & set(layout.variants.names or layout.instruments.names)
    if explaining and explaining >= set(evidence.standing_apart):
        return tuple(note for note in evidence.doubts if note.code != "instruments_disagree")
    return evidence.doubts
