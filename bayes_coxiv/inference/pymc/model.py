"""The model in PyMC. Importing this module loads PyMC."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_coxiv.design.design import Design
from bayes_coxiv.families.copulas import COPULAS
from bayes_coxiv.inference.priors.families import FAMILIES
from bayes_coxiv.inference.priors.joint import JointPrior, Variable
from bayes_coxiv.inference.trace import coordinates, named
from bayes_coxiv.likelihood.integrators import form_of
from bayes_coxiv.likelihood.op import PYTENSOR, log_likelihood
from bayes_coxiv.model.generate import draw_outcomes, observed
from bayes_coxiv.model.integrand import log_place, log_survival_factor, log_treatment_factor
from bayes_coxiv.model.parameters import Parameters
from bayes_coxiv.model.predictors import predictors_at
from bayes_coxiv.model.segments import design_matrices
from bayes_coxiv.results.pointwise import person_labels, person_rows


def build_model(prior: JointPrior, *, latent: bool) -> Any:
    """The PyMC model with this prior, with U integrated out unless `latent`."""
    parameters = prior.parameters
    original = prior.spec.design
    people = original.people.take(person_rows(original))
    design = replace(original, rows=replace(people, weight=np.ones(len(people))))
    columns = observed(people)
    labels = {**coordinates(prior), "person": person_labels(original), "measure": list(columns)}
    with pm.Model(coords=labels) as model:
        linked = pt.concatenate([_linked(variable) for variable in prior.variables])
        theta = pt.dot(prior.matrix, linked) + prior.offset
        if prior.tilt.effects:
            pm.Potential("anchor", prior.tilt.value(theta))
        units, offset = parameters.units
        core = pt.dot(units, theta[parameters.core]) + offset
        shift = pt.dot(parameters.reference_hazard[parameters.reference], theta[parameters.core])
        unbounded = pt.concatenate([core, theta[parameters.baseline] - shift])
        for name, (dimensions, at) in named(prior).items():
            values = unbounded[at]
            if name == "rho":
                values = pt.tanh(values)
            elif name == "sigma":
                values = pt.exp(values)
            pm.Deterministic(name, values, dims=dimensions)
        # PyTensor can infer the outcome's width only from a parameter that has it.
        given = [theta, np.zeros(len(columns))]
        signature = "(p),(m)->(m)"
        if latent and design.layout.causes:
            given.append(pm.Normal("u", dims=("person", "cause")))
            signature = "(p),(m),(k)->(m)"
        elif latent:
            given.append(pm.Normal("u", dims="person"))
            signature = "(p),(m),()->(m)"

        def logp(value: Any, theta: Any, _: Any, u: Any = None) -> Any:
            # The value is the design's own, which is already packed into the constants below.
            return _person_terms(design, parameters, pt.flatten(theta), u)

        def random(theta: np.ndarray, *_: Any, rng: Any = None, size: Any = None) -> np.ndarray:
            drawn = draw_outcomes(design, parameters, parameters.to_natural(np.ravel(theta)), rng)
            return np.column_stack([drawn[name] for name in columns])

        outcome = columns | {"time": people.time, "event": people.event}
        pm.CustomDist(
            "outcome",
            *given,
            logp=logp,
            random=random,
            signature=signature,
            observed=np.column_stack(list(outcome.values())),
            dims=("person", "measure"),
        )
    return model


def _linked(variable: Variable) -> Any:
    """Make a free variable, and return it on the scale of θ, as a vector."""
    prior = variable.prior
    name = variable.name
    form = variable.prior.form
    arguments = dict(prior.arguments)
    options = {"dims": variable.dimension}
    whole = FAMILIES[prior.name].standard(**arguments)
    if prior.name == "TruncatedNormal":
        cut = {"lower": form.lower, "upper": form.upper}
        arguments = {k: v for k, v in (arguments | cut).items() if math.isfinite(v)}
        free = pm.TruncatedNormal(name, **arguments, **options)
    elif form == whole and prior.name != "BetaScaled":
        free = getattr(pm, prior.name)(name, **arguments, **options)
    else:
        free = _reshaped(variable, options)
    return pt.atleast_1d(variable.link(free, pt))


def _reshaped(variable: Variable, options: dict[str, Any]) -> Any:
    """A prior that was stretched, or cut to its parameter's range."""
    prior = variable.prior
    form = variable.prior.form
    constant = -math.log(prior.mass) if prior.proper else 0.0

    def logp(value: Any) -> Any:
        if prior.name in ("Beta", "BetaScaled"):
            unit = pm.Beta.dist(form.first, form.second)
            density = pm.logp(unit, (value - form.loc) / form.scale) - math.log(form.scale)
        elif "Flat" in prior.name:
            density = 0 * value - (math.log(form.upper - form.lower) if prior.proper else 0)
        else:
            density = pm.logp(getattr(pm, prior.name).dist(**dict(prior.arguments)), value)
        return pt.switch((value > form.lower) & (value < form.upper), density + constant, -np.inf)

    def random(rng: Any = None, size: Any = None) -> Any:
        return prior.quantile(rng.uniform(size=size))

    bounds = [end if math.isfinite(end) else None for end in (form.lower, form.upper)]
    middle = float(prior.quantile(0.5)) if prior.proper else form.lower + 1
    return pm.CustomDist(
        variable.name,
        logp=logp,
        random=random,
        support_point=lambda rv, size: pt.full_like(rv, middle),
        default_transform=pm.distributions.transforms.Interval(*bounds),
        **options,
    )


def _person_terms(design: Design, parameters: Parameters, theta: Any, u: Any) -> Any:
    """Each person's log-likelihood: with U integrated out, or else given their `u`."""
    layout = design.layout
    people = design.people
    rows = design_matrices(parameters, people, np.arange(len(people)), people.weight)
    form = form_of(layout)
    predictors = predictors_at(theta, parameters, rows, PYTENSOR)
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
