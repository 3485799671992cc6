"""Read a trace that PyMC or nutpie made, and refuse one that is not from a given model."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray

from bayes_coxiv._compat import as_tree
from bayes_coxiv._errors import InputError

SAMPLE = ("chain", "draw")
_LEAST_DRAWS = 4
PASS_THE_MODEL = (
    "Pass the very model that was sampled, as in from_pymc(idata, extended), to the CoxIV that "
    "made it."
)


class Trace(NamedTuple):
    """The draws and the sampler's statistics, as Datasets whose chains and draws count from 0."""

    posterior: Any
    statistics: Any
    tune: int | None
    """The number of warm-up steps, if the trace records it."""

    @property
    def shape(self) -> tuple[int, int]:
        """(chains, draws)."""
        return self.posterior.sizes["chain"], self.posterior.sizes["draw"]

    @property
    def sampler(self) -> str:
        """NUTS, or for one of `CoxIV.sample`'s own traces whatever that records."""
        return self.statistics.attrs.get("sampler", "nuts")

    @property
    def log_density(self) -> np.ndarray | None:
        """The model's log density at each draw, if the trace records it."""
        is_ours = "sampler" in self.statistics.attrs  # whose density is in other coordinates
        several_steps = {"accepted", "p_jump", "nstep_in"} & set(self.statistics)
        if is_ours or several_steps:
            return None
        return next(
            (self.statistics[n].values for n in ("lp", "logp") if n in self.statistics), None
        )


def read_trace(idata: Any) -> Trace:
    """The groups that a posterior keeps, in a form that can be saved."""
    tree = as_tree(idata)
    if not isinstance(tree, xarray.DataTree):
        raise InputError(
            "from_pymc takes what pm.sample() returned, and then the model, as in "
            f"from_pymc(idata, extended). Its first argument was a {type(idata).__name__}."
        )
    if "posterior" not in tree.children:
        groups = ", ".join(tree.children) or "none"
        raise InputError(
            f"These draws have no posterior group (the groups are: {groups}). Pass what "
            "pm.sample() returned."
        )
    posterior = tree["posterior"].to_dataset()
    if not set(SAMPLE) <= set(posterior.dims) or posterior.sizes["draw"] < _LEAST_DRAWS:
        raise InputError(
            f"The posterior needs the dimensions chain and draw, with {_LEAST_DRAWS} or more draws "
            "in each chain. Pass what pm.sample() returned."
        )
    statistics = _statistics(tree, posterior)
    transformed = [name for name in posterior if str(name).endswith("__")]
    tune = posterior.attrs.get("tuning_steps", statistics.attrs.get("tuning_steps"))
    if tune is None and "warmup_posterior" in tree.children:
        tune = tree["warmup_posterior"].sizes.get("draw") or None
    return Trace(
        _plain(posterior.drop_vars(transformed)),
        _plain(statistics),
        None if tune is None else int(tune),
    )


def _statistics(tree: Any, posterior: Any) -> Any:
    """The sampler's numbers at the posterior's draws. The texts are mostly None."""
    statistics = xarray.Dataset()
    if "sample_stats" in tree.children:
        statistics = tree["sample_stats"].to_dataset()
    kept = [
        name
        for name, values in statistics.items()
        if set(values.dims) == set(SAMPLE) and values.dtype.kind in "biuf"
    ]
    is_nuts = "diverging" in kept and {"tree_depth", "depth"} & set(kept)
    if not is_nuts and "sampler" not in statistics.attrs:
        raise InputError(
            "These draws have no record of one run of NUTS in sample_stats, so they cannot be "
            "checked for divergences. Sample with pm.sample() or nutpie, and pass all that it "
            "returns."
        )
    try:
        return statistics[kept].sel({name: posterior[name] for name in SAMPLE})
    except (KeyError, ValueError, pd.errors.InvalidIndexError):
        raise InputError(
            "The posterior and sample_stats have different chains or draws. To thin or to choose "
            "chains, do so for the whole trace, as in idata.sel(draw=slice(None, None, 2))."
        ) from None


def _plain(group: Any) -> Any:
    """The group with only such labels and attributes as netCDF can hold."""
    group = group.transpose(*SAMPLE, ...)
    labels: dict[str, Any] = {name: np.arange(group.sizes[name]) for name in SAMPLE}
    for name, values in group.coords.items():
        if name not in SAMPLE and values.ndim == 1 and values.dtype.kind == "O":
            labels[name] = (values.dims, [str(label) for label in values.values])
    group = group.assign_coords(labels)
    group.attrs = {
        name: value
        for name, value in group.attrs.items()
        if isinstance(value, str | int | float) and not isinstance(value, bool)
    }
    return group


def free_values(trace: Trace, model: Any) -> list[np.ndarray]:
    """The draws of each of the model's free variables, with the chains one after another."""
    posterior = trace.posterior
    missing = [variable.name for variable in model.free_RVs if variable.name not in posterior]
    if missing:
        raise InputError(
            f"The draws lack {_listed(missing)}, which the model has. {PASS_THE_MODEL} If you "
            "sampled with var_names=, keep every free variable."
        )
    known = {variable.name for variable in (*model.free_RVs, *model.deterministics)}
    if unknown := [name for name in posterior if name not in known]:
        raise InputError(
            f"The draws have {_listed(unknown)}, which the model does not draw. {PASS_THE_MODEL}"
        )
    shapes = model.eval_rv_shapes()
    found = []
    for variable in model.free_RVs:
        name = variable.name
        draws = posterior[name]
        shape = tuple(int(length) for length in shapes[name])
        if draws.shape != (*trace.shape, *shape):
            raise InputError(
                f"{name!r} has the shape {draws.shape[2:]} in the draws, and {shape} in the model. "
                f"{PASS_THE_MODEL}"
            )
        _check_labels(draws, model)
        if draws.dtype.kind not in "biuf" or not np.isfinite(draws.values).all():
            raise InputError(f"Some draws of {name!r} are missing or infinite. Sample again.")
        found.append(draws.values.reshape(-1, *shape).astype(variable.dtype, copy=False))
    return found


def _check_labels(draws: Any, model: Any) -> None:
    dimensions = model.named_vars_to_dims.get(draws.name, ())
    for dimension, own in zip(dimensions, draws.dims[2:], strict=False):
        expected = model.coords.get(dimension)
        if expected is None:
            continue
        wanted = pd.Index(list(expected), tupleize_cols=False)
        found = pd.Index(draws[own].values)
        if own != dimension or not (found.equals(wanted) or _texts(found) == _texts(wanted)):
            raise InputError(
                f"{draws.name!r} runs over {own} = {_listed(_texts(found))} in the draws, and over "
                f"{dimension} = {_listed(_texts(wanted))} in the model. {PASS_THE_MODEL}"
            )


def _texts(labels: Any) -> list[str]:
    return [str(label) for label in labels]


def _listed(names: list[Any]) -> str:
    shown = ", ".join(map(repr, names[:5]))
    return f"{shown}, ..." if len(names) > 5 else shown
