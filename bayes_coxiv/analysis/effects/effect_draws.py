"""A posterior's draws of the population effects, labelled for ArviZ."""

from typing import Any

import numpy as np

from bayes_coxiv._errors import InputError
from bayes_coxiv.analysis.effects.averages import quantities
from bayes_coxiv.results.fit import Fit
from bayes_coxiv.results.point import Point

_MOST_VALUES = 100_000_000


def check_draws(fit: Fit, by: str | None, groups: int, times: int) -> None:
    """Refuse a request for draws that cannot be met, before any work is done."""
    if isinstance(fit, Point):
        raise InputError(
            "draws=True needs a posterior, and a point fit has no draws. Pass the result of "
            "model.sample() or model.sample(anchored=True)."
        )
    names = quantities(fit.layout)
    if by in ("chain", "draw", "time", *names):
        raise InputError(
            f"The draws already use the name {by!r}, so by= cannot have it. Rename that column."
        )
    values = len(fit.natural) * len(names) * groups * times
    if values > _MOST_VALUES:
        raise InputError(
            f"These draws would be {values:,} numbers, and the limit is {_MOST_VALUES:,}. Ask for "
            "fewer times or subgroups."
        )


def labelled_effects(
    fit: Fit, draws: dict[Any, np.ndarray], times: np.ndarray, by: str | None
) -> Any:
    """An xarray Dataset, from each subgroup's draws as (draw, quantity, time)."""
    import xarray

    chains = fit.settings.get("chains", 1)
    coordinates: dict[str, Any] = {
        "chain": np.arange(chains),
        "draw": np.arange(len(fit.natural) // chains),
    }
    if by is not None:
        coordinates[by] = list(draws)
    coordinates["time"] = times
    shape = [len(labels) for labels in coordinates.values()]
    variables = {}
    for k, name in enumerate(quantities(fit.layout)):
        values = np.stack([group[:, k] for group in draws.values()], axis=1)
        variables[name] = (list(coordinates), values.reshape(shape))
    return xarray.Dataset(variables, coordinates)
