"""The differences between Python 3.11's stack (PyMC 5, ArviZ 0.23) and later ones."""

import sys
import types
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np


def quiet_arviz() -> None:
    """Import ArviZ without 0.23's daily notice of its coming refactor."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        import arviz  # noqa: F401


def import_nutpie() -> Any:
    """nutpie imports ArviZ, and so matplotlib, only to label its draws. Put that off until used."""

    def later(name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        if sys.modules.get("arviz") is stand_in:  # nutpie is still being imported
            if name == "InferenceData":
                return object  # for its annotations
            del sys.modules["arviz"]
        quiet_arviz()
        return getattr(sys.modules["arviz"], name)

    stand_in = types.ModuleType("arviz")
    vars(stand_in)["__getattr__"] = later
    sys.modules.setdefault("arviz", stand_in)
    try:
        import nutpie
    finally:
        if sys.modules.get("arviz") is stand_in:
            del sys.modules["arviz"]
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

    with warnings.catch_warnings(action="ignore"):
        try:
            # It is written for leave-one-out, and so negates its argument.
            log_weights, k = array_stats.psislw(-log_ratios)
        except ValueError:  # the largest ratios are all equal: bounded, and with no tail
            return log_ratios, 0.0
    return np.asarray(log_weights), float(k)
