"""Label draws for ArviZ."""

from datetime import UTC, datetime
from typing import Any

import numpy as np

from bayes_coxiv.bayes.joint_prior import JointPrior, interval_labels
from bayes_coxiv.results.fit import installed_versions


def coordinates(prior: JointPrior) -> dict[str, list[str]]:
    """The labels of each dimension but `person`."""
    layout = prior.spec.layout
    return {
        **({"cause": list(layout.causes)} if layout.causes else {}),
        "hazard_term": list(layout.hazard_terms),
        "treatment_term": list(layout.first_stage.names),
        "interval": interval_labels(layout),
        **{v.dimension: list(v.labels) for v in prior.variables if v.dimension},
    }


def named(prior: JointPrior) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
    """The dimensions, and the positions in θ, of what users read beside the free variables."""
    where, at = prior.parameters, np.arange(prior.parameters.size)
    beta, several = at[where.beta].reshape(len(where.causes), -1), len(where.causes) > 1
    found = {
        "beta": (("cause", "hazard_term"), beta) if several else (("hazard_term",), beta[0]),
        "alpha": (("treatment_term",), at[where.alpha]),
        "log_baseline": (("interval",), at[where.baseline]),
    }
    free = {"rho": prior.spec.rho_is_free, "sigma": prior.spec.sigma_is_free}
    scalars = {"rho": at[where.rhos], "sigma": at[where.sigmas]}
    return found | {name: (("cause",), scalars[name]) for name in free if free[name] and several}


def labelled_draws(prior: JointPrior, y: np.ndarray, natural: np.ndarray) -> Any:
    """An xarray Dataset, from arrays of (chain, draw, parameter)."""
    import xarray

    sample = ("chain", "draw")
    variables: dict[str, Any] = {
        name: ((*sample, *dimensions), natural[..., at].copy())
        for name, (dimensions, at) in named(prior).items()
    }
    for v in sorted(prior.variables, key=lambda variable: variable.link.code, reverse=True):
        values = y[..., v.span]
        variables[v.name] = (
            ((*sample, v.dimension), values) if v.dimension else (sample, values[..., 0])
        )
    numbers = {name: np.arange(size) for name, size in zip(sample, y.shape, strict=False)}
    return xarray.Dataset(variables, {**numbers, **coordinates(prior)})


def labelled_statistics(statistics: dict[str, np.ndarray], sampler: str) -> Any:
    """An xarray Dataset, from arrays of (chain, draw)."""
    import xarray

    sample, library = ("chain", "draw"), "nutpie" if sampler == "nuts" else "bayes-coxiv"
    numbers = dict(zip(sample, map(np.arange, next(iter(statistics.values())).shape), strict=True))
    about = {"created_at": datetime.now(UTC).isoformat(), "sample_dims": list(sample)}
    about |= {
        "inference_library": library,
        "inference_library_version": dict(installed_versions())[library],
    }
    about["sampler"] = sampler
    if sampler == "metropolis":
        about["note"] = (
            "These draws are Metropolis's. Read `accepted` and `acceptance_rate`. Any columns on "
            "divergences, tree depth or step size are kept for older programs, and do not apply."
        )
    return xarray.Dataset({name: (sample, s) for name, s in statistics.items()}, numbers, about)
