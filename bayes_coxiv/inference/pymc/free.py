"""The PyMC model's free variables, each with its prior."""

import math
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_coxiv.inference.priors.families import FAMILIES, MIXTURE_SDS, MIXTURE_SHARES
from bayes_coxiv.inference.priors.joint import Variable


def free_variable(variable: Variable) -> Any:
    """Add a variable with its prior to the model that is open."""
    prior = variable.prior
    name = variable.name
    form = variable.prior.form
    arguments = dict(prior.arguments)
    options = {"dims": variable.dimension}
    whole = FAMILIES[prior.name].standard(**arguments)
    if prior.name == "TruncatedNormal":
        cut = {"lower": form.lower, "upper": form.upper}
        arguments = {k: v for k, v in (arguments | cut).items() if math.isfinite(v)}
        return pm.TruncatedNormal(name, **arguments, **options)
    if prior.name == "SpikeAndSlab":
        sds = form.scale * np.array(MIXTURE_SDS)
        return pm.NormalMixture(name, MIXTURE_SHARES, np.zeros(len(sds)), sds, **options)
    if form == whole and prior.name != "BetaScaled":
        return getattr(pm, prior.name)(name, **arguments, **options)
    return _reshaped(variable, options)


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
