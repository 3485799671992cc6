"""Evaluate a PyMC model at given values of its free variables, with no compiling."""

from functools import cache

import numpy as np
import pymc as pm
import pytensor
import xarray

PYTHON = "FAST_COMPILE"


@cache
def _shapes(model):
    return model.eval_rv_shapes()


def point_for(model, seed=0):
    """A value for each free variable, which suits a correlation and an SD alike."""
    rng = np.random.default_rng(seed)
    shapes = _shapes(model)
    return {rv.name: rng.uniform(0.2, 0.6, tuple(shapes[rv.name])) for rv in model.free_RVs}


def at(model, expression, point):
    function = pytensor.function(model.free_RVs, expression, mode=PYTHON, on_unused_input="ignore")
    return function(*(point[rv.name] for rv in model.free_RVs))


def log_likelihood(model, point):
    """Each person's term of `outcome`, by PyMC's own `compute_log_likelihood`."""
    found = pm.compute_log_likelihood(
        trace_of(model, [point]), model=model, progressbar=False, compile_kwargs={"mode": PYTHON}
    )
    return found["log_likelihood"]["outcome"].values[0, 0]


def trace_of(model, points):
    """One chain of these points, as this version of PyMC holds a trace."""
    variables = {}
    for rv in model.free_RVs:
        values = np.array([point[rv.name] for point in points])[None]
        unnamed = [f"{rv.name}_dim_{k}" for k in range(rv.ndim)]
        variables[rv.name] = (
            ("chain", "draw", *model.named_vars_to_dims.get(rv.name, unnamed)),
            values,
        )
    posterior = xarray.Dataset(variables, {"chain": [0], "draw": np.arange(len(points))})
    labels = {name: list(model.coords[name]) for name in posterior.dims if name in model.coords}
    posterior = posterior.assign_coords(labels)
    nothing = xarray.zeros_like(posterior["chain"] * posterior["draw"])
    groups = {
        "posterior": posterior,
        "sample_stats": xarray.Dataset({"diverging": nothing > 0, "tree_depth": nothing}),
    }
    if pm.__version__ < "6":
        import arviz

        return arviz.InferenceData(**groups)
    return xarray.DataTree.from_dict(groups)
