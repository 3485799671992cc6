"""Label draws for ArviZ."""

from typing import Any

import numpy as np

from bayes_coxiv._errors import InputError
from bayes_coxiv.bayes.joint_prior import JointPrior, interval_labels
from bayes_coxiv.data.design import Design
from bayes_coxiv.data.limits import MAX_DESIGN_CELLS
from bayes_coxiv.likelihood.marginal import Likelihood


def coordinates(prior: JointPrior) -> dict[str, list[str]]:
    """The labels of each dimension but `person`."""
    layout = prior.spec.layout
    return {
        "hazard_term": list(layout.hazard_terms),
        "treatment_term": list(layout.first_stage.names),
        "interval": interval_labels(layout),
        **{v.dimension: list(v.labels) for v in prior.variables if v.dimension},
    }


def labelled_draws(prior: JointPrior, y: np.ndarray, natural: np.ndarray) -> Any:
    """An xarray Dataset, from arrays of (chain, draw, parameter)."""
    import xarray

    where, sample = prior.parameters, ("chain", "draw")
    variables: dict[str, Any] = {
        "beta": ((*sample, "hazard_term"), natural[..., where.beta].copy()),
        "alpha": ((*sample, "treatment_term"), natural[..., where.alpha].copy()),
        "log_baseline": ((*sample, "interval"), natural[..., where.baseline].copy()),
    }
    for v in sorted(prior.variables, key=lambda variable: variable.link, reverse=True):
        values = y[..., v.span]
        variables[v.name] = (
            ((*sample, v.dimension), values) if v.dimension else (sample, values[..., 0])
        )
    numbers = {name: np.arange(size) for name, size in zip(sample, y.shape, strict=False)}
    return xarray.Dataset(variables, {**numbers, **coordinates(prior)})


def person_rows(design: Design) -> np.ndarray:
    """The row of each person: a row with frequency weight 3 appears three times."""
    people = design.people
    repeats = people.weight.astype(np.int64) if design.layout.weight_type == "frequency" else 1
    return np.repeat(np.arange(len(people)), repeats)


def person_labels(design: Design) -> np.ndarray:
    """Positions in the input table; or with frequency weights, a count of people."""
    if design.layout.weight_type == "frequency":
        return np.arange(int(design.layout.counts["people"]))
    return design.people.position


def pointwise_log_likelihood(likelihood: Likelihood, natural: np.ndarray) -> Any:
    """A Dataset of each person's joint log-likelihood of time and treatment, at each draw."""
    import xarray

    design, (chains, draws, _) = likelihood.design, natural.shape
    if chains * draws * design.layout.counts["people"] > MAX_DESIGN_CELLS:
        raise InputError(
            f"The pointwise log-likelihood would hold over {MAX_DESIGN_CELLS:,} values (draws "
            "times people). Sample fewer draws for it."
        )
    rows, theta = person_rows(design), likelihood.parameters.from_natural(natural)
    values = np.empty((chains, draws, len(rows)))
    for position in np.ndindex(chains, draws):
        values[position] = likelihood.pointwise(theta[position])[rows]
    labels = {"chain": np.arange(chains), "draw": np.arange(draws), "person": person_labels(design)}
    return xarray.Dataset({"outcome": (tuple(labels), values)}, labels)
