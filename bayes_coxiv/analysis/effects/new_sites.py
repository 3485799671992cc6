"""Give a posterior draws for groups of `(1 | site)` that it has never seen."""

import zlib
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bayes_coxiv._errors import InputError
from bayes_coxiv.columns.labels import one_level
from bayes_coxiv.columns.limits import MAX_LEVELS
from bayes_coxiv.columns.values import level_label
from bayes_coxiv.design.new_data import NewData
from bayes_coxiv.inference.priors.joint import JointPrior
from bayes_coxiv.model.parameters import Parameters
from bayes_coxiv.results.fit import Fit
from bayes_coxiv.results.pooling.fits import Pooled, pooled
from bayes_coxiv.results.posterior import Draws

_MOST_NAMED = 5


class ForNewData(NamedTuple):
    """A fit that covers the groups of some new data, and what to tell the reader of that."""

    fit: Fit
    notes: list[str]


def for_new_data(fit: Fit, data: Any) -> ForNewData:
    """The fit with effects for any new groups in `data`, which may be None for the fit's own."""
    layout = fit.layout
    if data is not None and layout.has_offsets:
        raise InputError(
            "The terms that you added in PyMC are known only for the people of this fit, so it "
            "cannot take new data. Use effects() without data=, or put the term in the formula."
        )
    if data is None or not layout.sites or not isinstance(fit, Draws):
        return ForNewData(fit, [])
    name = layout.site_name
    known = dict.fromkeys(layout.sites)
    cells = NewData(layout, data, [name]).frame[name].unique()
    labels = dict.fromkeys(one_level(level_label(cell), known) for cell in cells)
    new = [label for label in labels if label not in known]
    if not new:
        return ForNewData(fit, [f"Each person has the effects of their own {name}."])
    if len(new) > MAX_LEVELS:
        raise InputError(
            f"{name!r} has {len(new):,} groups that the fit never saw, and the limit is "
            f"{MAX_LEVELS}. Give fewer at a time."
        )
    named = ", ".join(map(repr, new[:_MOST_NAMED]))
    if len(new) > _MOST_NAMED:
        named += f" and {len(new) - _MOST_NAMED} more"
    note = (
        f"The fit never saw the {name} {named}. A new group's effects are drawn from how the "
        "groups vary, which widens its intervals."
    )
    if isinstance(fit, Pooled):
        return ForNewData(pooled([_with_sites(member, new) for member in fit.members]), [note])
    return ForNewData(_with_sites(fit, new), [note])


def _with_sites(fit: Draws, new: list[str]) -> Draws:
    """Each new site's draws depend on its label and the fit's seed, and not on the other sites."""
    design = fit.spec.design.with_layout(sites=(*fit.layout.sites, *new))
    spec = replace(fit.spec, design=design)
    prior = JointPrior(spec)
    theta = _padded(fit.theta, fit.parameters, prior.parameters)
    y = prior.from_theta(theta, fit.idata["posterior"])
    by_site = [variable for variable in prior.variables if variable.dimension == "site"]
    for number, label in enumerate(new, len(fit.layout.sites)):
        rng = np.random.default_rng([fit.random_seed or 0, zlib.crc32(label.encode())])
        for variable in by_site:
            y[:, variable.span.start + number] = rng.standard_normal(len(y))
    return replace(fit, spec=spec, natural=prior.parameters.to_natural(prior.to_theta(y)))


def _padded(theta: np.ndarray, old: Parameters, new: Parameters) -> np.ndarray:
    """θ laid out for more sites, whose effects are 0."""
    padded = np.zeros((len(theta), new.size))
    padded[:, new.baseline] = theta[:, old.baseline]
    for (block, before), (_, after) in zip(old.blocks, new.blocks, strict=True):
        padded[:, after.start : after.start + len(block.terms)] = theta[:, before]
    return padded
