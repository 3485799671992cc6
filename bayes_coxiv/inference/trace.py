"""Label draws for ArviZ."""

from datetime import UTC, datetime
from typing import Any

import numpy as np

from bayes_coxiv.inference.priors.joint import DIRECT_PART, JointPrior, interval_labels
from bayes_coxiv.results.extras import ExtraVariable
from bayes_coxiv.results.fit import installed_versions


def coordinates(prior: JointPrior) -> dict[str, list[str]]:
    """The labels of each dimension but `person`."""
    layout = prior.spec.layout
    free = layout.candidates.take(layout.free_direct_effects).names
    return {
        **({"cause": list(layout.causes)} if layout.causes else {}),
        "hazard_term": list(layout.hazard_terms),
        "treatment_term": list(layout.first_stage.names),
        "interval": interval_labels(layout),
        **({"instrument": list(free)} if free else {}),
        **{v.dimension: list(v.labels) for v in prior.variables if v.dimension},
    }


def named(prior: JointPrior) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
    """The dimensions, and the positions in θ, of what users read beside the free variables."""
    parameters = prior.parameters
    at = np.arange(parameters.size)
    several = len(parameters.causes) > 1

    def by_cause(dimension: str, spans: list[slice]) -> tuple[tuple[str, ...], np.ndarray]:
        if several:
            return ("cause", dimension), np.array([at[span] for span in spans])
        return (dimension,), at[spans[0]]

    found = {"beta": by_cause("hazard_term", [cause.beta for cause in parameters.causes])}
    found["alpha"] = (("treatment_term",), at[parameters.alpha])
    found["log_baseline"] = (("interval",), at[parameters.baseline])
    if several and prior.spec.rho_is_free:
        found["rho"] = (("cause",), at[parameters.rhos])
    if several and prior.spec.sigma_is_free:
        found["sigma"] = (("cause",), at[parameters.sigmas])
    if prior.spec.layout.sites:
        found["site_hazard"] = by_cause("site", [cause.sites for cause in parameters.causes])
        found["site_treatment"] = (("site",), at[parameters.treatment_sites])
    if prior.spec.layout.free_direct_effects:
        spans = [cause.direct for cause in parameters.causes]
        found["direct_effect"] = by_cause("instrument", spans)
    return found


def extra_variables(prior: JointPrior) -> list[ExtraVariable]:
    """What a summary lists last: the hierarchies' SDs and correlations, and direct effects."""
    extras = [ExtraVariable(v.name, *v.summarised_as) for v in prior.variables if v.summarised_as]
    if prior.spec.layout.free_direct_effects:
        extras.append(ExtraVariable("direct_effect", DIRECT_PART, ""))
    return extras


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
        if v.dimension:
            variables[v.name] = ((*sample, v.dimension), values)
        else:
            variables[v.name] = (sample, values[..., 0])
    numbers = {name: np.arange(size) for name, size in zip(sample, y.shape, strict=False)}
    return xarray.Dataset(variables, {**numbers, **coordinates(prior)})


def labelled_statistics(statistics: dict[str, np.ndarray], sampler: str) -> Any:
    """An xarray Dataset, from arrays of (chain, draw)."""
    import xarray

    sample = ("chain", "draw")
    library = "nutpie" if sampler == "nuts" else "bayes-coxiv"
    chains, draws = next(iter(statistics.values())).shape
    numbers = {"chain": np.arange(chains), "draw": np.arange(draws)}
    about = {
        "created_at": datetime.now(UTC).isoformat(),
        "sample_dims": list(sample),
        "inference_library": library,
        "inference_library_version": dict(installed_versions())[library],
        "sampler": sampler,
    }
    if sampler == "metropolis":
        about["note"] = (
            "These draws are Metropolis's. Read `accepted` and `acceptance_rate`. Any columns on "
            "divergences, tree depth or step size are kept for older programs, and do not apply."
        )
    return xarray.Dataset({name: (sample, s) for name, s in statistics.items()}, numbers, about)
