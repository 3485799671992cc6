"""The model in PyMC. Importing this module loads PyMC."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_coxiv.bayes.families import FAMILIES
from bayes_coxiv.bayes.joint_prior import JointPrior, Variable
from bayes_coxiv.bayes.trace import coordinates, named
from bayes_coxiv.data.copulas import COPULAS
from bayes_coxiv.data.design import Design
from bayes_coxiv.hazard.generate import draw_outcomes, observed
from bayes_coxiv.hazard.integrand import log_integrand, log_place, log_survival_factor
from bayes_coxiv.hazard.parameters import Parameters
from bayes_coxiv.likelihood import person
from bayes_coxiv.likelihood.engine import is_plain
from bayes_coxiv.likelihood.information import at_knots
from bayes_coxiv.likelihood.op import PYTENSOR, marginal_terms
from bayes_coxiv.likelihood.plain import assumed_dose, hazard_covariates, slope_in_dose
from bayes_coxiv.likelihood.rows import pack, variant_of
from bayes_coxiv.results.pointwise import person_labels, person_rows


def build_model(prior: JointPrior, *, latent: bool) -> Any:
    """See `CoxIV.to_pymc`."""
    where, original = prior.parameters, prior.spec.design
    people = original.people.take(person_rows(original))
    design = replace(original, rows=replace(people, weight=np.ones(len(people))))
    columns = observed(people)
    labels = {**coordinates(prior), "person": person_labels(original), "measure": list(columns)}
    with pm.Model(coords=labels) as model:
        linked = pt.concatenate([_linked(variable) for variable in prior.variables])
        theta = pt.dot(prior.matrix, linked) + prior.offset
        if prior.tilt.effects:
            pm.Potential("anchor", prior.tilt.value(theta))
        core = pt.dot(where.units[0], theta[where.core]) + where.units[1]
        shift = pt.dot(where.reference_hazard[where.reference], theta[where.core])
        unbounded = pt.concatenate([core, theta[where.baseline] - shift])
        for name, (dimensions, at) in named(prior).items():
            values = {"rho": pt.tanh, "sigma": pt.exp}.get(name, lambda x: x)(unbounded[at])
            pm.Deterministic(name, values, dims=dimensions)
        several = bool(design.layout.causes)
        # PyTensor can infer the outcome's width only from a parameter that has it.
        given = [
            theta,
            np.zeros(len(columns)),
            *([pm.Normal("u", dims=("person", "cause")[: 1 + several])] if latent else []),
        ]

        def logp(value: Any, theta: Any, _: Any, u: Any = None) -> Any:
            # The value is the design's own, which is already packed into the constants below.
            terms = _plain_terms if is_plain(design.layout) else _general_terms
            return terms(design, where, pt.flatten(theta), u)

        def random(theta: np.ndarray, *_: Any, rng: Any = None, size: Any = None) -> np.ndarray:
            drawn = draw_outcomes(design, where, where.to_natural(np.ravel(theta)), rng)
            return np.column_stack([drawn[name] for name in columns])

        pm.CustomDist(
            "outcome",
            *given,
            logp=logp,
            random=random,
            signature=f"(p),(m),({'k' * several})->(m)" if latent else "(p),(m)->(m)",
            observed=np.column_stack(
                [*(columns | {"time": people.time, "event": people.event}).values()]
            ),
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


def _plain_terms(design: Design, where: Parameters, theta: Any, u: Any) -> Any:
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
        rho=pt.tanh(theta[where.rhos[0]]),
        sigma=pt.exp(theta[where.sigmas[0]]),
        tau=pt.exp(theta[where.tau]),
        family=layout.family,
        ops=PYTENSOR,
    )


def _general_terms(design: Design, where: Parameters, theta: Any, u: Any) -> Any:
    """The same for any design."""
    from bayes_coxiv.likelihood.general.engine import General
    from bayes_coxiv.likelihood.general.op import predictors_of, segment_terms

    layout, people, causes = design.layout, design.people, len(where.causes)
    engine = General(design, where, np.arange(len(people)), people.weight)
    rows, form, log_baseline = engine.rows, engine.variant, theta[where.baseline]
    cumulative = pt.dot(at_knots(where.grid, np.diag(where.grid.width)), pt.exp(log_baseline))
    given, scalars = (
        predictors_of(rows, form, where, theta, cumulative),
        [theta[k] for k in where.scalars],
    )
    own = pt.dot(engine.event_covariates(slice(None)).T.copy(), theta[where.beta])
    own += pt.sum(engine.event * log_baseline[engine.interval], axis=0)
    own += where.log_jacobian(people.treatment)
    if u is None:
        return own + segment_terms(rows, form, given, scalars)
    if form.entering:  # −log P(no event by entry), which involves no person's own u
        unconditional = form._replace(entering=0), [*given[: causes + form.gaps], given[-1]]
        own += segment_terms(rows, form, given, scalars) - segment_terms(
            rows, *unconditional, scalars
        )
    each = [u[:, k] for k in range(causes)] if causes > 1 else [u]
    gap = given[causes] * (people.upper > people.time) if form.gaps else pt.zeros(())
    for k, cause in enumerate(where.causes):
        confounder = pt.exp(theta[cause.sigma]) * each[k]
        own += log_survival_factor(confounder, given[k], gap, rows.event[k], PYTENSOR)
    tau, widths = pt.exp(theta[where.tau]), [pt.exp(theta[k]) for k in where.widths]
    place = layout.family.place(rows.response, given[-1], tau, widths, PYTENSOR)
    rho = [pt.tanh(theta[k]) for k in where.rhos]
    own += log_place(each, rho, place, COPULAS[layout.copula], PYTENSOR)
    return own - theta[where.tau] * (1.0 * place.point)
