"""The model in PyMC. Importing this module loads PyMC."""

from typing import Any

import pymc as pm

from bayes_coxiv.inference.priors.joint import JointPrior
from bayes_coxiv.inference.pymc.free import free_variable
from bayes_coxiv.inference.pymc.natural import add_named, theta_from
from bayes_coxiv.inference.pymc.offsets import Extension, add_offsets
from bayes_coxiv.inference.pymc.outcome import SymbolicOutcome
from bayes_coxiv.inference.trace import coordinates
from bayes_coxiv.model.generate import observed
from bayes_coxiv.model.specification import Specification
from bayes_coxiv.results.pointwise import person_labels


def build_model(
    prior: JointPrior,
    *,
    latent: bool,
    extension: Extension | None = None,
    given_spec: Specification | None = None,
    anchoring: dict[str, Any] | None = None,
) -> Any:
    """The PyMC model with this prior, with U integrated out unless `latent`.

    An anchored model's `given_spec` and `anchoring` are kept for `from_pymc`.
    """
    design = prior.spec.design if extension is None else extension.rows.design
    labels = {"person": person_labels(design), "measure": list(observed(design.people))}
    with pm.Model(coords=coordinates(prior) | labels) as model:
        free = {variable.name: free_variable(variable) for variable in prior.variables}
        inputs = {"natural": add_named(prior, free)}
        if prior.tilt.effects:
            theta = theta_from(prior.parameters, inputs["natural"])
            pm.Potential("anchor", prior.tilt.value(theta))
        if extension is not None:
            inputs |= add_offsets(extension)
        if latent:
            dimensions = ("person", "cause") if design.layout.causes else "person"
            inputs["u"] = pm.Normal("u", dims=dimensions)
        outcome = SymbolicOutcome(
            given_spec or prior.spec, prior, design, anchoring or {}, tuple(inputs)
        )
        outcome.add(inputs)
    return model
