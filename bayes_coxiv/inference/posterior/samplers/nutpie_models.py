"""Two ways to give nutpie the compiled density.

The public way, `from_pyfunc`, calls Python for each gradient, and `sample()` then takes 1.6 times
as long for 500 people. The direct way hands over the C function itself, but uses parts of nutpie
that are not public. It is therefore taken only after a short run has shown that it works.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from bayes_coxiv._compat import as_tree
from bayes_coxiv.inference.posterior.callback import CompiledDensity, keep_draw, log_density

Trace = tuple[np.ndarray, dict[str, np.ndarray]]
"""(chain, draw, coordinate) of x, and each of the sampler's statistics as (chain, draw)."""
InitialPoint = Callable[[int], np.ndarray]
"""Gives a chain's starting point from a seed."""

_TRIAL_DRAWS = 3
_direct_works = False


class Interface(NamedTuple):
    """One way to run nutpie on the density."""

    model: Callable[[CompiledDensity, InitialPoint], Any]
    options: dict[str, Any]
    """For `nutpie.sample`."""
    read: Callable[[Any, int], Trace]
    """Takes what `nutpie.sample` returned, and the number of draws in a chain."""


def interface_for(density: CompiledDensity, start: np.ndarray) -> Interface:
    """The direct interface if this version of nutpie has it, and otherwise the public one."""
    global _direct_works
    if not _direct_works:
        _direct_works = _passes_a_trial(DIRECT, density, start)
    return DIRECT if _direct_works else PUBLIC


def _passes_a_trial(interface: Interface, density: CompiledDensity, start: np.ndarray) -> bool:
    """Whether a few draws come back, each with the log density that we find there ourselves."""
    import nutpie

    try:
        result = nutpie.sample(
            interface.model(density, lambda seed: start + 0.1),
            draws=_TRIAL_DRAWS,
            tune=_TRIAL_DRAWS,
            chains=1,
            seed=0,
            maxdepth=2,
            progress_bar=False,
            save_warmup=False,
            **interface.options,
        )
        draws, statistics = interface.read(result, _TRIAL_DRAWS)
        expected = [density(x)[0] for x in draws[0]]
        return len(expected) == _TRIAL_DRAWS and np.allclose(statistics["logp"][0], expected, 1e-12)
    except Exception:  # a change in nutpie's private parts may raise anything
        return False


def _direct_model(density: CompiledDensity, initial_point: InitialPoint) -> Any:
    """nutpie's wrapper for two C functions, which it otherwise builds from a PyMC model."""
    from nutpie.compile_pymc import CompiledPyMCModel

    size = density.size
    fields = {
        "dims": {"x": ("coordinate",)},
        "compiled_logp_func": log_density.compile(),
        "compiled_expand_func": keep_draw.compile(),
        "initial_point_func": initial_point,
        "shared_data": {"density": density},  # keeps alive what the table points to
        "shared_var_keys": {},
        "user_data": density.table.words,
        "n_expanded": size,
        "shape_info": (["x"], [slice(0, size)], [(size,)]),
        "logp_func": None,
        "expand_func": None,
        "_n_dim": size,
        "_shapes": {"x": (size,)},
        "_coords": {"coordinate": [str(k) for k in range(size)]},
    }
    known = {field.name for field in dataclasses.fields(CompiledPyMCModel)}
    return CompiledPyMCModel(**{name: value for name, value in fields.items() if name in known})


def _read_arrow(result: Any, draws: int) -> Trace:
    """Read nutpie's raw trace, which has one batch of draws and one of statistics to a chain."""
    batches, records = result.get_arrow_trace()
    x = []
    for batch in batches:
        column = pa.array(batch.column("x"))
        x.append(column.flatten().to_numpy().reshape(len(column), -1)[-draws:])
    statistics = {}
    for name in records[0].column_names:
        columns = [pa.array(record.column(name)) for record in records]
        if name not in ("chain", "draw") and pa.types.is_primitive(columns[0].type):
            statistics[name] = np.array([_numbers(column)[-draws:] for column in columns])
    return np.array(x), statistics


def _numbers(column: pa.Array) -> np.ndarray:
    filler = pa.scalar(np.nan if pa.types.is_floating(column.type) else 0).cast(column.type)
    return column.fill_null(filler).to_numpy(zero_copy_only=False)


def _public_model(density: CompiledDensity, initial_point: InitialPoint) -> Any:
    from nutpie.compiled_pyfunc import from_pyfunc

    def keep(x: np.ndarray) -> dict[str, np.ndarray]:
        return {"x": np.array(x)}

    return from_pyfunc(
        density.size,
        make_logp_fn=lambda: density,
        make_expand_fn=lambda *seeds_and_chain: keep,
        expanded_dtypes=[np.dtype(np.float64)],
        expanded_shapes=[(density.size,)],
        expanded_names=["x"],
        make_initial_point_fn=initial_point,
    )


def _read_labelled(result: Any, draws: int) -> Trace:
    trace = as_tree(result)
    return trace["posterior"]["x"].values, numeric_statistics(trace)


def numeric_statistics(trace: Any) -> dict[str, np.ndarray]:
    """The statistics with one number to a draw. The texts are mostly None, which netCDF refuses."""
    return {
        name: statistic.values
        for name, statistic in trace["sample_stats"].items()
        if statistic.ndim == 2 and statistic.dtype.kind not in "OUT"
    }


DIRECT = Interface(_direct_model, {"return_raw_trace": True}, _read_arrow)
PUBLIC = Interface(_public_model, {}, _read_labelled)
