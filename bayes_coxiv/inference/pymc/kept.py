"""Choose the draws from a PyMC trace that a posterior keeps in its `idata`."""

from typing import Any, NamedTuple

import numpy as np
import xarray

from bayes_coxiv.inference.pymc.outcome import SymbolicOutcome
from bayes_coxiv.inference.pymc.trace import SAMPLE, Trace
from bayes_coxiv.inference.trace import coordinates, named


class Kept(NamedTuple):
    """The posterior group, and the names of the user's own variables."""

    posterior: Any
    listed: list[str]
    """Those that a summary is to list."""
    by_person: list[str]
    """Free ones with a value for each person, which are kept and not listed."""
    left_out: list[str]
    """Deterministic ones with a value for each person."""


def kept_draws(trace: Trace, model: Any, outcome: SymbolicOutcome, natural: np.ndarray) -> Kept:
    """The named variables as the likelihood saw them, then our free ones, and then the user's."""
    prior = outcome.prior
    given = trace.posterior
    by_chain = natural.reshape(*trace.shape, -1)
    variables: dict[str, Any] = {
        name: ((*SAMPLE, *dimensions), by_chain[..., at])
        for name, (dimensions, at) in named(prior).items()
    }
    ours = [variable.name for variable in prior.variables]
    if "u" in outcome.inputs:
        ours.append("u")
    theirs = [name for name in model.named_vars if name in given]
    theirs = [name for name in theirs if name not in ours and name not in variables]
    free = {variable.name for variable in model.free_RVs}
    listed, by_person, left_out = [], [], []
    for name in theirs:
        if given[name][0, 0].size < len(outcome.design.people):
            listed.append(name)
        elif name in free:
            by_person.append(name)
        else:
            left_out.append(name)
    for name in (*ours, *listed, *by_person):
        if name in given:
            variables[name] = given[name].copy()
    posterior = xarray.Dataset(variables, attrs=given.attrs)
    labels = {name: own for name, own in coordinates(prior).items() if name in posterior.dims}
    return Kept(posterior.assign_coords(labels), listed, by_person, left_out)
