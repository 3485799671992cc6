"""The model in PyMC. Importing this module loads PyMC."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_coxiv.bayes.families import FAMILIES
from bayes_coxiv.bayes.joint_prior import JointPrior, Variable
from bayes_coxiv.bayes.trace import coordinates
from bayes_coxiv.data.design import Design
from bayes_coxiv.likelihood import person
from bayes_coxiv.likelihood.curvature import assumed_dose, hazard_covariates, slope_in_dose
from bayes_coxiv.likelihood.generate import draw_outcomes
from bayes_coxiv.likelihood.information import at_knots
from bayes_coxiv.likelihood.integrand import log_integrand
from bayes_coxiv.likelihood.op import PYTENSOR, marginal_terms
from bayes_coxiv.likelihood.parameters import Parameters
from bayes_coxiv.likelihood.rows import pack, variant_of
from bayes_coxiv.results.pointwise import person_labels, person_rows

MEASURES = ("time", "event", "treatment")


def build_model(prior: JointPrior, *, latent: bool) -> Any:
    """See `CoxIV.to_pymc`."""
    where, original = prior.parameters, prior.spec.design
    people = original.people.take(person_rows(original))
    design = replace(original, rows=replace(people, weight=np.ones(len(people))))
    labels = {**coordinates(prior), "person": person_labels(original), "measure": list(MEASURES)}
    with pm.Model(coords=labels) as model:
        linked = pt.concatenate([_linked(variable) for variable in prior.variables])
        theta = pt.dot(prior.matrix, linked) + prior.offset
        core = pt.dot(where.units[0], theta[where.core]) + where.units[1]
        shift = pt.dot(where.reference_hazard[where.period], theta[where.core])
        for block, span in where.blocks:
            if not block.link.code:
                pm.Deterministic(block.name, core[span], dims=f"{block.part}_term")
        pm.Deterministic("log_baseline", theta[where.baseline] - shift, dims="interval")
        # PyTensor can infer the outcome's width only from a parameter that has it.
        given = [
            theta,
            np.zeros(len(MEASURES)),
            *([pm.Normal("u", dims="person")] if latent else []),
        ]

        def logp(value: Any, theta: Any, _: Any, u: Any = None) -> Any:
            # The value is the design's own, which is already packed into the constants below.
            return _log_likelihood(design, where, pt.flatten(theta), u)

        def random(theta: np.ndarray, *_: Any, rng: Any = None, size: Any = None) -> np.ndarray:
            drawn = draw_outcomes(design, where, where.to_natural(np.ravel(theta)), rng)
            return np.column_stack([drawn[name] for name in MEASURES])

        pm.CustomDist(
            "outcome",
            *given,
            logp=logp,
            random=random,
            signature="(p),(m),()->(m)" if latent else "(p),(m)->(m)",
            observed=np.column_stack([getattr(people, name) for name in MEASURES]),
            dims=("person", "measure"),
        )
    return model


def _linked(variable: Variable) -> Any:
    """Make a free variable, and return it on the scale of θ, as a vector."""
    prior, name, form = variable.prior, variable.name, variable.prior.form
    arguments, options = dict(prior.arguments), {"dims": variable.dimension}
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
    prior, form = variable.prior, variable.prior.form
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


def _log_likelihood(design: Design, where: Parameters, theta: Any, u: Any) -> Any:
    """Each person's term: the twin in PyTensor of what `sweep` does before the kernel."""
    layout, people, grid = design.layout, design.people, where.grid
    rows, everyone = pack(design, where, np.arange(len(people)), people.weight), slice(None)
    variant = variant_of(layout)
    beta, log_baseline = theta[where.beta], theta[where.baseline]
    cumulative = pt.dot(at_knots(grid, np.diag(grid.width)), pt.exp(log_baseline))

    def linear(dose: Any, period: Any) -> Any:
        return pt.dot(hazard_covariates(rows, everyone, dose, period).T.copy(), beta)

    predictors = {person.INDEX: pt.dot(rows.first_stage.T.copy(), theta[where.alpha]) + rows.offset}
    predictors |= {k: theta[at] for k, at in enumerate(where.scalars, person.INDEX + 1)}
    for k, stretch in enumerate(rows.stretch):
        if stretch == person.PER_DOSE:
            predictors[k] = pt.dot(slope_in_dose(rows, everyone).T.copy(), beta)
        elif stretch != person.UNUSED:
            parts = zip(rows.knot[stretch].astype(np.int64), rows.share[stretch], strict=True)
            predictors[k] = sum(
                pt.exp(linear(assumed_dose(rows, k, everyone), period))
                * sum(s * cumulative[j] for j, s in zip(knot, share, strict=True))
                for period, (knot, share) in enumerate(parts)
            )
    interval = grid.locate(people.time, people.stratum)[0]
    own = rows.event * (log_baseline[interval] + linear(rows.treatment, where.period[interval]))
    own += where.log_jacobian(people.treatment)

    def integrated(variant: person.Variant) -> Any:
        return marginal_terms(variant, predictors, rows.response, rows.event)

    if u is None:
        return own + integrated(variant)
    if variant.entry:  # −log P(T > entry), which involves no person's own u
        own += integrated(variant) - integrated(variant._replace(entry=False))
    return own + log_integrand(
        u,
        cumulative_hazard=predictors[person.HAZARD],
        gap=predictors.get(person.GAP, pt.zeros(())) * (people.upper > people.time),
        event=rows.event,
        response=rows.response,
        index=predictors[person.INDEX],
        rho=pt.tanh(theta[where.rho]),
        sigma=pt.exp(theta[where.sigma]),
        tau=pt.exp(theta[where.tau]),
        family=layout.family,
        ops=PYTENSOR,
    )
