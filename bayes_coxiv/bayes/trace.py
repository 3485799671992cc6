"""Label draws for ArviZ."""

from typing import Any

import numpy as np

from bayes_coxiv.bayes.joint_prior import JointPrior, interval_labels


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
        **{
            block.name: ((*sample, f"{block.part}_term"), natural[..., span].copy())
            for block, span in where.blocks
            if not block.link.code
        },
        "log_baseline": ((*sample, "interval"), natural[..., where.baseline].copy()),
    }
    for v in sorted(prior.variables, key=lambda variable: variable.link.code, reverse=True):
        values = y[..., v.span]
        variables[v.name] = (
            ((*sample, v.dimension), values) if v.dimension else (sample, values[..., 0])
        )
    numbers = {name: np.arange(size) for name, size in zip(sample, y.shape, strict=False)}
    return xarray.Dataset(variables, {**numbers, **coordinates(prior)})
