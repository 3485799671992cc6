"""The log-likelihood of each person at each draw, for ArviZ's LOO."""

from typing import Any

import numpy as np

from bayes_coxiv._errors import InputError
from bayes_coxiv._progress import busy
from bayes_coxiv.columns.limits import MAX_DESIGN_CELLS
from bayes_coxiv.design.design import Design
from bayes_coxiv.likelihood.marginal import Likelihood


def person_rows(design: Design) -> np.ndarray:
    """The row of each person: a row with frequency weight 3 appears three times."""
    people = design.people
    repeats = people.weight.astype(np.int64) if design.layout.weight_type == "frequency" else 1
    return np.repeat(np.arange(len(people)), repeats)


def person_labels(design: Design) -> np.ndarray:
    """Each person's position in the input table, or with frequency weights a running number."""
    if design.layout.weight_type == "frequency":
        return np.arange(int(design.layout.counts["people"]))
    return design.people.position


@busy("Finding each log-likelihood")
def pointwise_log_likelihood(likelihood: Likelihood, natural: np.ndarray) -> Any:
    """A Dataset of each person's joint log-likelihood of time and treatment, at each draw."""
    import xarray

    design = likelihood.design
    chains, draws, _ = natural.shape
    if chains * draws * design.layout.counts["people"] > MAX_DESIGN_CELLS:
        raise InputError(
            f"The pointwise log-likelihood would hold over {MAX_DESIGN_CELLS:,} values (draws "
            "times people). Sample fewer draws for it."
        )
    rows = person_rows(design)
    theta = likelihood.parameters.from_natural(natural)
    values = np.empty((chains, draws, len(rows)))
    for position in np.ndindex(chains, draws):
        values[position] = likelihood.pointwise(theta[position])[rows]
    labels = {"chain": np.arange(chains), "draw": np.arange(draws), "person": person_labels(design)}
    return xarray.Dataset({"outcome": (tuple(labels), values)}, labels)
