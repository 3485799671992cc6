"""Read the option `direct_effect`, and make the sparse prior that "shrink" asks for."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError
from bayes_coxiv._notes import Note, remark
from bayes_coxiv.columns.options import is_number
from bayes_coxiv.design.added import without_added_terms
from bayes_coxiv.design.checks.strength import linear_first_stage
from bayes_coxiv.design.design import Design, Layout
from bayes_coxiv.design.score import with_variants
from bayes_coxiv.inference.priors.families import MIXTURE_SDS, MIXTURE_SHARES
from bayes_coxiv.inference.priors.reading import Prior, make_prior, read_prior
from bayes_coxiv.model.parameters import Parameters
from bayes_coxiv.model.specification import Specification

SHRINK = "shrink"
_SPARSE = "SpikeAndSlab"
_FEWEST_TO_SHRINK = 3
_LARGEST_SPREAD = 5.0
"""A known direct effect may move the log hazard by this much, over the instrument's scale."""
_FRAILTY_FACTOR = 1.4
"""With σ near 1, a log hazard ratio given U has about this many times Cox's standard error."""
_LIKELY = 0.8


def read_direct_effects(given: Any, design: Design) -> dict[str, float | str]:
    """The option as `Layout.direct_effects`. Those that are 0 are left out."""
    if given is None:
        return {}
    layout = design.layout
    if not layout.instruments.names:
        raise InputError("direct_effect is of an instrument, and the formula has none.")
    several = layout.variants.names or layout.instruments.names
    if isinstance(given, Mapping | pd.Series):
        by_name = dict(given.items())
    else:
        by_name = dict.fromkeys(several if _shrinks(given) else layout.instruments.names, given)
    names = layout.candidates.names
    if unknown := [name for name in by_name if name not in names]:
        raise InputError(
            f"direct_effect has the key {unknown[0]!r}, which is no instrument. The instruments "
            f"are: {', '.join(map(repr, names[:15]))}."
        )
    if shrunk := [name for name, value in by_name.items() if _shrinks(value)]:
        if len(several) < _FEWEST_TO_SHRINK or not set(shrunk) <= set(several):
            raise InputError(
                f'"{SHRINK}" finds the few instruments that disagree with the rest, so it needs at '
                f'least {_FEWEST_TO_SHRINK}. For one, give a prior, such as "Normal(0, 0.05)".'
            )
        scales = dict(zip(several, _rough_errors(design), strict=True))
        by_name |= {name: f"{_SPARSE}({scales[name]:.3g})" for name in shrunk}
    read = {name: _read_one(by_name[name], name, layout) for name in names if name in by_name}
    return {name: value for name, value in read.items() if value != 0}


def _shrinks(value: Any) -> bool:
    return isinstance(value, str) and value.strip() == SHRINK


def _read_one(given: Any, name: str, layout: Layout) -> float | str:
    if not is_number(given):
        prior = read_prior(given, f"the direct effect of {name}")
        if not prior.proper:
            raise InputError(
                f"The prior for the direct effect of {name} must be a proper one, such as "
                '"Normal(0, 0.05)". An instrument that may do anything by itself says nothing.'
            )
        return str(prior)
    scale = layout.candidates.scale[layout.candidates.names.index(name)]
    if not abs(given) * scale < _LARGEST_SPREAD:
        raise InputError(
            f"A direct effect of {given!r} for one unit of {name} is too large to be meant. It is "
            "a log hazard ratio, so for a ratio of 1.05 give 0.049."
        )
    return float(given)


def _rough_errors(design: Design) -> np.ndarray:
    """About the standard error that each instrument's direct effect would have, were β known.

    Cox's is 1 / √(events × the instrument's variance given the other columns). That variance is
    read from the linear first stage, so no outcome but the number of events plays a part.
    """
    design = without_added_terms(with_variants(design))
    layout = design.layout
    independent = design.with_layout(cluster=None, weight_type=None)
    stage = linear_first_stage(independent)
    if not stage.full_rank:
        raise InputError(
            f'"{SHRINK}" needs instruments that are no combination of each other and the '
            "intercept. Leave the 0 out of the square brackets."
        )
    inverse_variances = np.diag(stage.bread)[stage.instruments] * design.people.weight.sum()
    events = layout.counts["events"] / len(layout.suffixes)
    return _FRAILTY_FACTOR * np.sqrt(inverse_variances / events) / layout.instruments.scale


def free_priors(layout: Layout) -> list[Prior]:
    """The prior of each of `Layout.free_direct_effects`."""
    names = layout.candidates.take(layout.free_direct_effects).names
    return [read_prior(layout.direct_effects[name], name) for name in names]


def is_sparse(layout: Layout) -> bool:
    """Whether any direct effect has the spike and slab prior, which is far from normal."""
    return any(prior.name == _SPARSE for prior in free_priors(layout))


def with_priors(spec: Specification, priors: list[Prior]) -> Specification:
    """The specification with others in place of its `free_priors`."""
    layout = spec.layout
    if priors == free_priors(layout):
        return spec
    names = layout.candidates.take(layout.free_direct_effects).names
    direct_effects = layout.direct_effects | dict(zip(names, map(str, priors), strict=True))
    return replace(spec, design=spec.design.with_layout(direct_effects=direct_effects))


def smoothed(spec: Specification) -> Specification:
    """The same with a normal of the same scale for each spike and slab, to search for a mode.

    The two priors have the same unbounded coordinates, so the one's frame serves the other.
    """
    priors = [
        make_prior("Normal", 0, prior.form.scale) if prior.name == _SPARSE else prior
        for prior in free_priors(spec.layout)
    ]
    return with_priors(spec, priors)


def with_normal_priors(spec: Specification) -> Specification:
    """The same with a normal prior for every direct effect, about as wide as its own."""
    spec = smoothed(spec)
    priors = [
        prior
        if prior.name == "Normal"
        else make_prior("Normal", prior.quantile(0.5), central_sd(prior))
        for prior in free_priors(spec.layout)
    ]
    return with_priors(spec, priors)


def central_sd(prior: Prior) -> float:
    """Half the width of a prior's middle 68%, which for a normal is its SD."""
    return float(np.ptp(prior.quantile([0.1587, 0.8413])) / 2)


def chances_of_acting(parameters: Parameters, natural: np.ndarray) -> dict[str, float]:
    """For each direct effect with the sparse prior, the posterior chance that it is in a slab."""
    layout = parameters.layout
    names = layout.candidates.take(layout.free_direct_effects).names
    chances = {}
    for cause in parameters.causes:
        each = zip(names, free_priors(layout), natural[:, cause.direct].T, strict=True)
        for name, prior, draws in each:
            if prior.name == _SPARSE:
                sds = prior.form.scale * np.array(MIXTURE_SDS)
                spike = math.log(MIXTURE_SHARES[0] / math.sqrt(2 * math.pi) / sds[0])
                spike -= 0.5 * (draws / sds[0]) ** 2
                chances[name + cause.suffix] = float(
                    1 - np.exp(spike - prior.log_density(draws)).mean()
                )
    return chances


def acting_directly(chances: dict[str, float]) -> list[str]:
    """Those that probably act directly, the likeliest first."""
    likeliest_first = sorted(chances, key=chances.__getitem__, reverse=True)
    return [name for name in likeliest_first if chances[name] >= _LIKELY]


def sparse_remark(chances: dict[str, float]) -> list[Note]:
    """Which instruments act directly, by their `chances_of_acting`."""
    if not chances:
        return []
    if named := acting_directly(chances):
        listed = ", ".join(f"{name} ({min(chances[name], 0.99):.0%})" for name in named)
        text = f"These instruments probably act directly, with these chances or more: {listed}."
    else:
        text = f"No instrument has a chance of {_LIKELY:.0%} or more of acting directly."
    return remark("acting_directly", f"{text} The prior takes most of them to be valid.")
