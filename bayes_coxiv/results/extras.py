"""What a posterior lists after its coefficients: hyperparameters, direct effects, a user's own."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np


class ExtraVariable(NamedTuple):
    """A variable of `idata.posterior`, with the part and the term under which it is listed.

    A fit's `findings["extra_variables"]` has these, and `findings["extra_mixing"]` has a column
    of mixing statistics for each of their values. See `inference.posterior.mixing.extra_findings`.
    """

    name: str
    part: str
    term: str


def extra_draws(posterior: Any, variables: Any) -> dict[tuple[str, str], np.ndarray]:
    """By (part, term), the draws of each of the variables' values, as (chain, draw)."""
    return {
        (part, label): draws
        for name, part, term in variables
        for label, draws in _values_of(posterior[name], term)
    }


def _values_of(variable: Any, term: str) -> Iterator[tuple[str, np.ndarray]]:
    variable = variable.transpose("chain", "draw", ...)
    dimensions = variable.dims[2:]
    draws = variable.to_numpy().astype(float)
    for index in np.ndindex(draws.shape[2:]):
        labels = [str(variable[name].values[k]) for name, k in zip(dimensions, index, strict=True)]
        label = term
        if not term:  # then it is named as a hazard term is, with any cause last
            label = ": ".join(reversed(labels))
        elif labels:
            label = f"{term}[{', '.join(labels)}]"
        yield label, draws[(..., *index)]
