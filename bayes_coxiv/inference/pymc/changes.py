"""Find what a user changed in the PyMC model, and what a reader of its posterior should know."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayes_coxiv._errors import InputError
from bayes_coxiv._notes import Note, doubt, remark
from bayes_coxiv.design.design import Design
from bayes_coxiv.inference.priors.joint import JointPrior
from bayes_coxiv.inference.pymc.evaluation import agree
from bayes_coxiv.inference.pymc.outcome import SymbolicOutcome
from bayes_coxiv.inference.trace import named
from bayes_coxiv.model.specification import Specification

_NOTICEABLE_SHARE = 0.2


def changed_names(model: Any, prior: JointPrior, posterior: Any, natural: np.ndarray) -> list[str]:
    """The names of what `pm.do` or `pm.observe` replaced, and of any terms added to the density.

    `natural` is without the coefficients of offsets.
    """
    free = {variable.name for variable in model.free_RVs}
    changed = [variable.name for variable in prior.variables if variable.name not in free]
    computed = {variable.name for variable in model.deterministics}
    changed += [name for name in named(prior) if name not in computed]
    if not changed:  # an expression may have been put in a named variable's place
        values = [posterior[v.name].values.reshape(len(natural), -1) for v in prior.variables]
        expected = prior.parameters.to_natural(prior.theta_of(values))
        same = agree(natural, expected)
        changed = [name for name, (_, at) in named(prior).items() if not same[at].all()]
    ours = {"outcome", "anchor"} if prior.tilt.effects else {"outcome"}
    terms = (variable.name for variable in (*model.observed_RVs, *model.potentials))
    return list(dict.fromkeys([*changed, *(name for name in terms if name not in ours)]))


def with_interventions(
    spec: Specification, prior: JointPrior, natural: np.ndarray
) -> Specification:
    """The specification with each ρ and σ fixed that `pm.do` held at one value."""
    parameters = prior.parameters
    for name, positions in (("rho", parameters.rhos), ("sigma", parameters.sigmas)):
        before = spec.each(name)
        after = []
        for assumed, draws in zip(before, natural[:, positions].T, strict=True):
            if np.ptp(draws) == 0:
                after.append(float(draws[0]))
            elif isinstance(assumed, float):
                raise InputError(
                    f"The CoxIV model fixes a {name} at {assumed:g}, and in these draws it varies. "
                    f"Give it a prior in CoxIV, with {name}=."
                )
            else:
                after.append(assumed)
        if after != before:
            causes = spec.layout.causes
            option: Any = dict(zip(causes, after, strict=True)) if causes else after[0]
            spec = replace(spec, **{name: option})
    return spec


def treatment_doubts(design: Design) -> list[Note]:
    """A warning if the hazard's offset seems to have been made from the treatment.

    Two things show that. Its columns may reproduce the treatment. Or some combination of them may
    be 0 for everyone on the lowest dose, and not for many of the others, as an interaction is.
    """
    rows = design.people.by_spell()
    if rows.hazard_offsets is None:
        return []
    columns = np.vstack([np.ones(len(rows)), rows.hazard_offsets])
    dose = (rows.treatment - rows.treatment.mean()) / rows.treatment.std()
    coefficients = np.linalg.lstsq(columns @ columns.T, columns @ dose)[0]
    suspect = np.abs(dose - coefficients @ columns).max() < 1e-4
    lowest = dose == dose.min()
    if lowest.sum() > 10 * len(columns):
        sizes, axes = np.linalg.eigh(columns[:, lowest] @ columns[:, lowest].T)
        vanishing = axes[:, sizes < 1e-12 * sizes.max()].T @ columns[:, ~lowest]
        suspect |= np.any(np.abs(vanishing) > 1e-4, axis=0).mean() > _NOTICEABLE_SHARE
    if not suspect:
        return []
    name = design.layout.treatment.names[0]
    return doubt(
        "offset_uses_treatment",
        f"hazard_offset seems to depend on the treatment, {name!r}. Hazard ratios, effects and "
        "checks hold the offset fixed while they change the treatment, so they would miss that "
        f"part of its effect. Put interactions in the formula instead, as in {name}:x.",
    )


def remarks(outcome: SymbolicOutcome, changed: list[str], left_out: list[str]) -> list[Note]:
    """What a reader should know of the offsets, of the `changed_names`, and of `idata`."""
    notes = []
    equations = {"hazard": "the log hazard", "treatment": "the treatment's equation"}
    if where := [words for name, words in equations.items() if name in outcome.inputs]:
        notes += remark(
            "offsets",
            f"Terms were added in PyMC to {' and to '.join(where)}. The baseline and the "
            "coefficients are those where the added terms are 0.",
        )
    if changed:
        notes += remark(
            "changed_in_pymc",
            f"The model was changed in PyMC ({', '.join(changed)}), so the priors that CoxIV "
            "prints do not describe all of it.",
        )
    if left_out:
        notes += remark(
            "left_out_of_idata",
            f"idata leaves out {', '.join(left_out)}, with a value for each person at each draw. "
            "pm.compute_deterministics gives that back.",
        )
    return notes
