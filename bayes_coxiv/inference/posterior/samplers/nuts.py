"""Run nutpie's NUTS, on the compiled density or on the explicit latent model."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bayes_coxiv._compat import as_tree
from bayes_coxiv._progress import is_watched, progress
from bayes_coxiv.inference.posterior.callback import CompiledDensity
from bayes_coxiv.inference.posterior.mode import PreparedPosterior
from bayes_coxiv.inference.posterior.samplers.nutpie_models import (
    Trace,
    interface_for,
    numeric_statistics,
)
from bayes_coxiv.inference.priors.joint import JointPrior


class Run(NamedTuple):
    """nutpie's settings."""

    draws: int
    tune: int
    chains: int
    cores: int
    seed: int
    target_accept: float
    progress_bar: bool


def wait_for(model: Any, run: Run, **options: Any) -> Any:
    """Run nutpie on a model, and return its trace."""
    import nutpie

    settings = run._replace(progress_bar=run.progress_bar and is_watched())._asdict()
    with progress("Running NUTS", shown=run.progress_bar, own_bar=True):
        sampler = nutpie.sample(model, **settings, save_warmup=False, blocking=False, **options)
        try:
            # Left to itself, nutpie answers Ctrl-C with a short trace that looks like a whole one.
            return sampler.wait()
        except BaseException:
            sampler.cancel()
            raise


def sample_marginal(prepared: PreparedPosterior, run: Run, modes: Sequence[int]) -> Trace:
    """Sample with U integrated out. The chains' starts are shared among these of the modes."""
    # Imported first, since another process may still be compiling the density.
    import nutpie  # noqa: F401

    density = CompiledDensity(prepared.prior, prepared.likelihood, prepared.frame)
    starts = [prepared.frame.from_unbounded(prepared.modes[k]) for k in modes]
    interface = interface_for(density, starts[0])
    shares = np.array_split(np.arange(run.chains), len(modes))
    traces = []
    for k, start, chains in zip(modes, starts, shares, strict=True):
        if len(chains):
            model = interface.model(density, partial(_initial_point, start))
            own = run._replace(chains=len(chains), seed=run.seed + k)
            traces.append(interface.read(wait_for(model, own, **interface.options), run.draws))
    draws, statistics = zip(*traces, strict=True)
    joined = {name: np.concatenate([part[name] for part in statistics]) for name in statistics[0]}
    return np.concatenate(draws), joined


def _initial_point(mode: np.ndarray, seed: int) -> np.ndarray:
    """A point from a box that is wider than the posterior, so that the chains start apart."""
    return mode + np.random.default_rng(seed).uniform(-2, 2, len(mode))


def sample_latent(prior: JointPrior, run: Run) -> tuple[np.ndarray, Any, Any]:
    """Draws of the prior's coordinates, the sampler's statistics, and draws of each person's u."""
    import nutpie

    from bayes_coxiv.inference.pymc.model import build_model

    kept = [*(variable.name for variable in prior.variables), "u"]
    model = nutpie.compile_pymc_model(build_model(prior, latent=True), var_names=kept)
    trace = as_tree(wait_for(model, run))
    draws = [trace["posterior"][variable.name].values for variable in prior.variables]
    y = np.concatenate([values.reshape(run.chains, run.draws, -1) for values in draws], axis=-1)
    return y, numeric_statistics(trace), trace["posterior"]["u"]
