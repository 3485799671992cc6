"""Run nutpie's NUTS, on the compiled density or on the explicit latent model."""

from typing import Any, NamedTuple

import numpy as np

from bayes_coxiv._compat import as_tree, nutpie_model
from bayes_coxiv.bayes.callback import address_table, callbacks
from bayes_coxiv.bayes.density import make_target
from bayes_coxiv.bayes.joint_prior import JointPrior
from bayes_coxiv.bayes.mode import Landscape
from bayes_coxiv.likelihood.rows import Rows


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
    import nutpie

    sampler = nutpie.sample(model, **run._asdict(), save_warmup=False, blocking=False, **options)
    try:
        # Left to itself, nutpie answers Ctrl-C with a short trace that looks like a whole one.
        return as_tree(sampler.wait())
    except BaseException:
        sampler.cancel()
        raise


def sample_marginal(landscape: Landscape, run: Run) -> tuple[np.ndarray, Any]:
    """Draws of x as (chain, draw, coordinate), and the sampler's statistics."""
    likelihood, frame, size = landscape.likelihood, landscape.frame, landscape.prior.size
    target, starts = make_target(landscape.prior, likelihood), landscape.modes
    table = address_table((likelihood.rows, likelihood.variant, target, frame))
    functions = callbacks(isinstance(likelihood.rows, Rows))
    if len(starts) == 1 or run.chains == 1:
        trace = _wait_for(_model(functions, table, frame.from_unbounded(starts[0]), size), run)
        x, statistics = trace["posterior"]["x"].values, trace["sample_stats"].to_dataset()
    else:
        import xarray

        # Some chains start at each mode, so that R-hat shows it if they cannot cross.
        counts, traces = (run.chains - run.chains // 2, run.chains // 2), []
        for k, (start, chains) in enumerate(zip(starts, counts, strict=True)):
            model = _model(functions, table, frame.from_unbounded(start), size)
            traces.append(_wait_for(model, run._replace(chains=chains, seed=run.seed + k)))
        x = np.concatenate([trace["posterior"]["x"].values for trace in traces])
        statistics = xarray.concat(
            [trace["sample_stats"].to_dataset() for trace in traces], "chain"
        )
        statistics = statistics.assign_coords(chain=np.arange(run.chains))
    return x, statistics


def _model(functions: tuple[Any, Any], table: tuple[Any, Any], start: np.ndarray, size: int) -> Any:
    def initial_point(seed: int) -> np.ndarray:
        """Wider than the posterior, so that the chains start apart."""
        return start + np.random.default_rng(seed).uniform(-2, 2, size)

    return nutpie_model(*functions, initial_point, *table, size)


def sample_latent(prior: JointPrior, run: Run) -> tuple[np.ndarray, Any, Any]:
    """Draws of the prior's coordinates, the sampler's statistics, and draws of each person's u."""
    import nutpie

    from bayes_coxiv.bayes.pymc_model import build_model

    kept = [*(variable.name for variable in prior.variables), "u"]
    model = nutpie.compile_pymc_model(build_model(prior, latent=True), var_names=kept)
    trace = _wait_for(model, run)
    draws = [trace["posterior"][variable.name].values for variable in prior.variables]
    y = np.concatenate([values.reshape(run.chains, run.draws, -1) for values in draws], axis=-1)
    return y, trace["sample_stats"].to_dataset(), trace["posterior"]["u"]
