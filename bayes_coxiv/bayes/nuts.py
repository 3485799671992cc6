"""Run nutpie's NUTS, on the compiled density or on the explicit latent model."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from bayes_coxiv._compat import as_tree, import_nutpie, nutpie_model, quiet_arviz
from bayes_coxiv._progress import is_watched, progress
from bayes_coxiv.bayes.callback import CompiledDensity
from bayes_coxiv.bayes.joint_prior import JointPrior
from bayes_coxiv.bayes.mode import Landscape

Trace = tuple[np.ndarray, dict[str, np.ndarray]]
"""(chain, draw, coordinate) of x, and the sampler's statistics."""


class Run(NamedTuple):
    """nutpie's settings."""

    draws: int
    tune: int
    chains: int
    cores: int
    seed: int
    target_accept: float
    progress_bar: bool


def _wait_for(model: Any, run: Run, **options: Any) -> Any:
    settings = run._replace(progress_bar=run.progress_bar and is_watched())._asdict()
    with progress("Running NUTS", shown=run.progress_bar, own_bar=True):
        sampler = import_nutpie().sample(
            model, **settings, save_warmup=False, blocking=False, **options
        )
        try:
            # Left to itself, nutpie answers Ctrl-C with a short trace that looks like a whole one.
            return sampler.wait()
        except BaseException:
            sampler.cancel()
            raise


def sample_marginal(landscape: Landscape, run: Run, modes: Sequence[int]) -> Trace:
    """The chains' starts are shared among these of the landscape's modes."""
    likelihood, frame, size = landscape.likelihood, landscape.frame, landscape.prior.size
    density, draws, records = CompiledDensity(landscape.prior, likelihood, frame), [], []
    for k, chains in zip(modes, np.array_split(np.arange(run.chains), len(modes)), strict=True):
        if len(chains):
            model = _model(density, frame.from_unbounded(landscape.modes[k]), size)
            own = run._replace(chains=len(chains), seed=run.seed + k)
            batches = _wait_for(model, own, return_raw_trace=True).get_arrow_trace()
            draws += [
                _column(batch, "x").flatten().to_numpy().reshape(-1, size) for batch in batches[0]
            ]
            records += batches[1]
    statistics = {
        name: np.array([_numbers(_column(batch, name))[-run.draws :] for batch in records])
        for name in records[0].column_names
        if name not in ("chain", "draw") and pa.types.is_primitive(_column(records[0], name).type)
    }
    return np.array([chain[-run.draws :] for chain in draws]), statistics


def _column(batch: Any, name: str) -> pa.Array:
    return pa.array(batch.column(name))


def _numbers(column: pa.Array) -> np.ndarray:
    filler = pa.scalar(np.nan if pa.types.is_floating(column.type) else 0).cast(column.type)
    return column.fill_null(filler).to_numpy(zero_copy_only=False)


def _model(density: CompiledDensity, start: np.ndarray, size: int) -> Any:
    def initial_point(seed: int) -> np.ndarray:
        """Wider than the posterior, so that the chains start apart."""
        return start + np.random.default_rng(seed).uniform(-2, 2, size)

    return nutpie_model(*density.functions, initial_point, *density.table, size)


def sample_latent(prior: JointPrior, run: Run) -> tuple[np.ndarray, Any, Any]:
    """Draws of the prior's coordinates, the sampler's statistics, and draws of each person's u."""
    quiet_arviz()
    from bayes_coxiv.bayes.pymc_model import build_model

    kept = [*(variable.name for variable in prior.variables), "u"]
    model = import_nutpie().compile_pymc_model(build_model(prior, latent=True), var_names=kept)
    trace = as_tree(_wait_for(model, run))
    draws = [trace["posterior"][variable.name].values for variable in prior.variables]
    y = np.concatenate([values.reshape(run.chains, run.draws, -1) for values in draws], axis=-1)
    # nutpie's text statistics are mostly None, which netCDF cannot hold.
    numeric = {n: s.values for n, s in trace["sample_stats"].items() if s.dtype.kind not in "OUT"}
    return y, {name: s for name, s in numeric.items() if s.ndim == 2}, trace["posterior"]["u"]
