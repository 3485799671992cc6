"""The model's one observed variable, `outcome`: its log density and its draws."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_coxiv._errors import InputError
from bayes_coxiv.design.added import with_offset_columns
from bayes_coxiv.design.design import Design
from bayes_coxiv.design.people import People
from bayes_coxiv.families.copulas import COPULAS
from bayes_coxiv.inference.priors.joint import JointPrior
from bayes_coxiv.inference.pymc.natural import theta_from
from bayes_coxiv.inference.pymc.observations import constant_value, observed_array, people_with
from bayes_coxiv.likelihood.integrators import form_of
from bayes_coxiv.likelihood.op import PYTENSOR, log_likelihood
from bayes_coxiv.model.generate import draw_outcomes, observed
from bayes_coxiv.model.integrand import log_place, log_survival_factor, log_treatment_factor
from bayes_coxiv.model.parameters import Parameters
from bayes_coxiv.model.predictors import predictors_at
from bayes_coxiv.model.segments import design_matrices
from bayes_coxiv.model.specification import Specification
from bayes_coxiv.results.pointwise import person_rows


@dataclass(frozen=True, eq=False)
class SymbolicOutcome:
    """The distribution of everyone's follow-up and treatment, and what it was built from.

    Its *inputs* are the "natural" vector; any offsets, "hazard" by (cause, spell) and "treatment"
    by person, both for the rows of `design`; and in a latent model "u".
    """

    given_spec: Specification
    """The model as the user made it."""
    prior: JointPrior
    design: Design
    """That of `prior`, but with a spell for each start-stop row if there are offsets."""
    anchoring: dict[str, Any]
    """What an anchored posterior is to remember of its tilt. It is empty for any other."""
    inputs: tuple[str, ...]

    @cached_property
    def person_rows(self) -> np.ndarray:
        """The row of `design` that each person has. A frequency weight repeats a row."""
        return person_rows(self.design)

    @cached_property
    def spell_rows(self) -> np.ndarray:
        """The spell of `design` that each spell of those people is."""
        spells = self.design.people.spells
        if spells is None:
            return self.person_rows
        numbered = replace(spells, start=np.arange(len(spells.person)))
        return numbered.take(self.person_rows).start

    @cached_property
    def by_person(self) -> Design:
        """The design with a row for each person, and so with no weights."""
        people = self.design.people.take(self.person_rows)
        return replace(self.design, rows=replace(people, weight=np.ones(len(people))))

    @property
    def measures(self) -> list[str]:
        """The names of the variable's columns."""
        return list(observed(self.design.people))

    def add(self, inputs: dict[str, Any]) -> None:
        """Add the variable to the model that is open."""
        u_core = "(k)" if self.design.layout.causes else "()"
        cores = {"natural": "(p)", "hazard": "(k,s)", "treatment": "(n)", "u": u_core}
        signature = ",".join(cores[name] for name in self.inputs)
        variable = pm.CustomDist(
            "outcome",
            *(inputs[name] for name in self.inputs),
            np.zeros(len(self.measures)),  # PyTensor infers the width only from a parameter's
            logp=self.log_density,
            random=self._random,
            signature=f"{signature},(m)->(m)",
            observed=observed_array(self.by_person.people),
            dims=("person", "measure"),
        )
        # CustomDist makes a class for each variable, and pm.do and pm.observe keep that class.
        type(variable.owner.op).outcome = self

    def by_name(self, parameters: Any) -> dict[str, Any]:
        """The variable's parameters, without the leading axis that PyMC adds to shared ones."""
        inputs = dict(zip(self.inputs, parameters, strict=False))
        for name, axes in (("natural", 1), ("hazard", 2), ("treatment", 1)):
            while name in inputs and inputs[name].ndim > axes:
                inputs[name] = inputs[name][0]
        return inputs

    def log_density(self, value: Any, *parameters: Any) -> Any:
        """Each person's log-likelihood of a constant value."""
        inputs = self.by_name(parameters)
        people = people_with(self.by_person, constant_value(value))
        layout = self.design.layout
        offsets: dict[str, Any] = {}
        repeated = layout.weight_type == "frequency"
        if "hazard" in inputs:
            hazard = inputs["hazard"][:, self.spell_rows] if repeated else inputs["hazard"]
            offsets["hazard_offsets"] = [hazard[k] for k in range(len(layout.suffixes))]
        if "treatment" in inputs:
            index = inputs["treatment"][self.person_rows] if repeated else inputs["treatment"]
            _, scale = layout.family.units(layout)
            offsets["index_offset"] = index / scale
        theta = theta_from(self.prior.parameters, inputs["natural"])
        return _person_terms(self.prior.parameters, people, theta, inputs.get("u"), offsets)

    def _random(self, *parameters: Any, rng: Any = None, size: Any = None) -> np.ndarray:
        inputs = self.by_name(parameters)
        if "u" in inputs:
            _require_drawable_given_u(self.design)
        design, natural = self._with_offsets(inputs)
        drawn = draw_outcomes(design, Parameters(design.layout), natural, rng, inputs.get("u"))
        return np.column_stack([drawn[name] for name in self.measures])

    def _with_offsets(self, inputs: dict[str, Any]) -> tuple[Design, np.ndarray]:
        """A design that has the offsets' values as columns, and its natural vector."""
        if not {"hazard", "treatment"} & set(inputs):
            return self.by_person, inputs["natural"]
        hazard = treatment = np.empty((0, 0))
        coefficients = []
        if "hazard" in inputs:
            hazard = inputs["hazard"][:, self.spell_rows]
            coefficients.append(np.eye(len(hazard)).ravel())  # each cause has its own column
        if "treatment" in inputs:
            treatment = inputs["treatment"][None, self.person_rows]
            coefficients.append(np.ones(1))
        design = with_offset_columns(self.by_person, hazard, treatment)
        return design, with_coefficients(self.prior.parameters, inputs["natural"], coefficients)


def outcome_of(model: Any) -> SymbolicOutcome | None:
    """What a PyMC model's observed `outcome` was built from, if `to_pymc` built it."""
    for variable in model.observed_RVs:
        found = getattr(variable.owner.op, "outcome", None)
        if isinstance(found, SymbolicOutcome):
            return found
    return None


def with_coefficients(
    parameters: Parameters, natural: np.ndarray, coefficients: list[np.ndarray]
) -> np.ndarray:
    """Natural vectors with those of offsets' columns put in: the hazard's, then the treatment's."""
    first = parameters.added.start
    return np.concatenate([natural[..., :first], *coefficients, natural[..., first:]], axis=-1)


def _require_drawable_given_u(design: Design) -> None:
    """Refuse where `u`'s own prior is not its distribution, or V cannot be drawn given it."""
    layout = design.layout
    if layout.causes:
        reason = "several causes"
    elif layout.selected_by_entry:
        reason = "delayed entry"
    elif not COPULAS[layout.copula].normal:
        reason = f"a {layout.copula} copula"
    else:
        return
    raise InputError(
        f"With {reason}, outcomes cannot be drawn given u. For predictive draws use the model "
        "with latent=False, which takes the same posterior and draws new confounders."
    )


def _person_terms(
    parameters: Parameters, people: People, theta: Any, u: Any, offsets: dict[str, Any]
) -> Any:
    """Each person's log-likelihood: with U integrated out, or else given their `u`."""
    layout = parameters.layout
    rows = design_matrices(parameters, people, np.arange(len(people)), people.weight)
    form = form_of(layout)
    predictors = predictors_at(theta, parameters, rows, PYTENSOR, **offsets)
    marginal = log_likelihood(form, predictors, rows.response, rows.event)
    log_jacobian = parameters.log_jacobian(people.treatment)
    if u is None:
        return marginal + log_jacobian

    terms = predictors.event_log_hazard + log_jacobian
    if form.entering:  # add −log P(no event by entry), which involves no person's own u
        from_origin = predictors._replace(before_entry=(), dose_slopes=())
        unselected = form._replace(entering=0)
        terms += marginal - log_likelihood(unselected, from_origin, rows.response, rows.event)
    by_cause = [u[:, k] for k in range(form.causes)] if layout.causes else [u]
    gap = predictors.gaps[0] if form.gaps else pt.zeros(())
    for k, cause in enumerate(parameters.causes):
        confounder = pt.exp(theta[cause.sigma]) * by_cause[k]
        hazard = predictors.hazards[k]
        terms += log_survival_factor(confounder, hazard, gap, rows.event[k], PYTENSOR)
    rho = [pt.tanh(theta[k]) for k in parameters.rhos]
    tau = pt.exp(theta[parameters.tau])
    if form.fast:  # the paper's own factor, of which `log_place` is the general form
        return terms + log_treatment_factor(
            u, rows.response, predictors.index, rho[0], tau, layout.family, PYTENSOR
        )
    widths = [pt.exp(theta[k]) for k in parameters.widths]
    place = layout.family.place(rows.response, predictors.index, tau, widths, PYTENSOR)
    terms += log_place(by_cause, rho, place, COPULAS[layout.copula], PYTENSOR)
    return terms - pt.switch(np.asarray(place.point), theta[parameters.tau], 0.0)
