"""The differences between Python 3.11's stack (PyMC 5, ArviZ 0.23) and later ones."""

from collections.abc import Callable
from typing import Any

import numpy as np


def quiet_arviz() -> None:
    """Import ArviZ. Version 0.23 gives a notice once a day, which only the command hides."""
    import arviz  # noqa: F401


def import_nutpie() -> Any:
    """nutpie, which loads ArviZ and matplotlib, and so is imported only when NUTS runs."""
    import nutpie

    return nutpie


def as_tree(trace: Any) -> Any:
    """ArviZ 0.23's InferenceData as a DataTree."""
    return trace.to_datatree() if hasattr(trace, "to_datatree") else trace


def nutpie_model(
    log_density: Any,
    keep_draw: Any,
    initial_point: Callable[[int], np.ndarray],
    table: np.ndarray,
    arrays: list[np.ndarray],
    size: int,
) -> Any:
    """nutpie's wrapper for two C functions, which it otherwise builds from a PyMC model."""
    import dataclasses

    import_nutpie()
    from nutpie.compile_pymc import CompiledPyMCModel

    fields = {
        "dims": {"x": ("coordinate",)},
        "compiled_logp_func": log_density,
        "compiled_expand_func": keep_draw,
        "initial_point_func": initial_point,
        "shared_data": dict(enumerate(arrays)),  # keeps alive what `table` points to
        "shared_var_keys": {},
        "user_data": table,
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


def pareto_smooth(log_ratios: np.ndarray) -> tuple[np.ndarray, float]:
    """ArviZ's smoothed log weights and Pareto k."""
    from arviz_stats.base import array_stats

    with np.errstate(all="ignore"):
        try:
            # It is written for leave-one-out, and so negates its argument.
            log_weights, k = array_stats.psislw(-log_ratios)
        except ValueError:  # the largest ratios are all equal: bounded, and with no tail
            return log_ratios, 0.0
    return np.asarray(log_weights), float(k)
