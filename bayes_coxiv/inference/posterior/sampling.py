"""Sample a specification's posterior, with the sampler that suits it."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bayes_coxiv._errors import InputError, warn
from bayes_coxiv._progress import progress
from bayes_coxiv._threads import available_cores, limit_cores
from bayes_coxiv.columns.options import between, choice, resolve_seed, whole_number
from bayes_coxiv.compiling import ahead
from bayes_coxiv.inference.anchored.fit import overall_remark
from bayes_coxiv.inference.posterior.anchoring.nodes import is_crowded
from bayes_coxiv.inference.posterior.anchoring.prepare import anchor, tilt_doubts
from bayes_coxiv.inference.posterior.callback import log_density
from bayes_coxiv.inference.posterior.doubts import (
    chain_doubts,
    importance_doubts,
    rho_at_boundary,
    shape_doubts,
)
from bayes_coxiv.inference.posterior.log_posterior import LogPosterior
from bayes_coxiv.inference.posterior.mixing import extra_findings, mixing_statistics
from bayes_coxiv.inference.posterior.mode import PreparedPosterior, explore
from bayes_coxiv.inference.posterior.samplers import nuts
from bayes_coxiv.inference.posterior.samplers.importance import sample_laplace
from bayes_coxiv.inference.posterior.samplers.metropolis import longest_run, sample_independently
from bayes_coxiv.inference.posterior.samplers.rotation import sample_by_rotation
from bayes_coxiv.inference.posterior.samplers.two_modes import weighed
from bayes_coxiv.inference.posterior.sandwich import stretched, tempered
from bayes_coxiv.inference.priors.direct import (
    chances_of_acting,
    is_sparse,
    smoothed,
    sparse_remark,
)
from bayes_coxiv.inference.priors.joint import JointPrior
from bayes_coxiv.inference.trace import extra_variables, labelled_draws, labelled_statistics
from bayes_coxiv.model.specification import Specification
from bayes_coxiv.results.posterior import ESS_BULK, ESS_TAIL, MCSE, MIXING, R_HAT, Draws, no_loo

_MOST_ROWS_FOR_NUTS = 1024
_METROPOLIS_TUNE = 30
_LONG_SECONDS = 120
_SECONDS_PER_ROW_AND_DRAW = 7e-7


def sample(
    spec: Specification,
    *,
    draws: int = 1000,
    tune: int | None = None,
    chains: int | None = None,
    cores: int | None = None,
    random_seed: Any = None,
    progressbar: bool = False,
    latent: bool = False,
    method: str = "auto",
    target_accept: float | None = None,
    log_likelihood: bool = False,
    anchored: bool = False,
    overall: bool = False,
) -> Draws:
    """Make the fit of `CoxIV.sample`. Doubts are recorded in it, and not raised."""
    import xarray

    choice("method", method, ("auto", "nuts", "laplace"))
    if method == "laplace":
        _refuse_chain_options(tune=tune, chains=chains, target_accept=target_accept, latent=latent)
    seed = resolve_seed(random_seed)
    usual_tune = 1000 if latent else 250
    run = nuts.Run(
        draws=whole_number("draws", draws, least=4),
        tune=whole_number("tune", usual_tune if tune is None else tune),
        chains=whole_number("chains", 4 if chains is None else chains, most=1000),
        cores=available_cores() if cores is None else whole_number("cores", cores),
        seed=seed % 2**63,
        target_accept=between(
            "target_accept", 0.8 if target_accept is None else target_accept, 0, 1
        ),
        progress_bar=bool(progressbar),
    )
    check_combination(spec, latent, log_likelihood, anchored, overall)
    with limit_cores(run.cores):
        ahead.start(log_density)
        with progress("Finding the mode", shown=progressbar) as bar:
            prepared, findings = _prepare(spec, anchored, overall, bar.update)
        if method == "laplace":
            sampled = _by_laplace(prepared, run)
        else:
            sampled = _by_chains(prepared, run, method, latent, tune, target_accept)
        prior = prepared.prior
        findings = findings | sampled.findings
        y = sampled.draws if latent else _coordinates(prepared, sampled.draws)
        theta = prior.to_theta(y)
        natural = prior.parameters.to_natural(theta)
        posterior = labelled_draws(prior, y, natural)
    groups = {"posterior": posterior.assign(u=sampled.u) if latent else posterior}

    mixing = np.full((len(MIXING), natural.shape[-1]), np.nan)
    varying = prior.matrix.any(axis=1)
    extras = extra_variables(prior)
    findings |= extra_findings(posterior, extras)
    if method == "laplace":
        ess = min(findings.pop("resampled_ess"), findings["importance_ess"])
        mixing[ESS_BULK, varying] = ess
        mixing[MCSE, varying] = natural[0].std(axis=0)[varying] / np.sqrt(max(ess, 1))
        doubts = importance_doubts(findings)
        if extras:
            findings["extra_mixing"][:] = np.nan
            findings["extra_mixing"][ESS_BULK] = ess
        settings: dict[str, Any] = {"method": "laplace", "draws": run.draws}
    else:
        groups["sample_stats"] = labelled_statistics(sampled.statistics, findings["sampler"])
        mixing[:, varying] = mixing_statistics(natural[..., varying])
        checked = np.hstack([mixing[:, varying], findings.get("extra_mixing", mixing[:, :0])])
        findings |= {
            "divergences": int(np.sum(sampled.statistics.get("diverging", 0))),
            "r_hat": float(np.max(checked[R_HAT])),
            "ess": float(np.min(checked[[ESS_BULK, ESS_TAIL]])),
        }
        doubts = chain_doubts(findings, run.chains, run.draws)
        names = ("draws", "tune", "chains", "target_accept")
        settings = {"method": "nuts"} | {name: getattr(sampled.run, name) for name in names}
    settings["latent"] = bool(latent)

    spec = prior.spec
    natural = natural.reshape(-1, natural.shape[-1])
    findings |= {"second_mode": prepared.rival, "boundary": rho_at_boundary(prior, natural)}
    notes = [*sparse_remark(chances_of_acting(prior.parameters, natural)), *spec.notes]
    if anchored:
        settings |= {"anchored": True, "overall": bool(overall)}
        doubts += tilt_doubts(prior.tilt, findings["tilt_error"], theta)
    if findings.get("overall"):
        notes += overall_remark(spec.layout)
    result = Draws(
        method=settings["method"],
        converged=not doubts,
        random_seed=seed,
        notes=(*notes, *doubts, *shape_doubts(findings, anchored)),
        idata=xarray.DataTree.from_dict(groups),
        spec=spec,
        grid=spec.layout.grid,
        natural=natural,
        settings=settings,
        findings=findings,
        mixing=mixing[:, prior.parameters.core],
    )
    return result.with_log_likelihood() if log_likelihood else result


def _refuse_chain_options(**options: Any) -> None:
    for name, value in options.items():
        if value is not None and value is not False:
            raise InputError(
                f'method="laplace" runs no chains, so it takes no {name}=. Leave it out.'
            )


def check_combination(
    spec: Specification, latent: bool, log_likelihood: bool, anchored: bool, overall: bool
) -> None:
    """Refuse options of `sample` that do not go together, or with this model."""
    spec.require_no_offsets("A new posterior")
    if overall and not anchored:
        raise InputError("overall=True is for an anchored posterior. Give anchored=True too.")
    if anchored and log_likelihood:
        raise no_loo()
    if not anchored:
        spec.require_identified(posterior=True)
    if latent:
        spec.require_independent("latent=True", "Leave it out.")
    if log_likelihood:
        spec.require_independent("log_likelihood=True", "Leave it out.")


def _prepare(
    spec: Specification, anchored: bool, overall: bool, tick: Callable[[], Any]
) -> tuple[PreparedPosterior, dict[str, Any]]:
    """The posterior's mode and shape, and what the fit is to remember of them."""
    if anchored:
        return anchor(spec, overall, tick)
    find = tempered if spec.layout.sandwich else explore
    prepared = find(JointPrior(smoothed(spec)), tick)
    if is_sparse(spec.layout):
        prepared = replace(prepared, prior=JointPrior(spec))
    return prepared, {}


def _coordinates(prepared: PreparedPosterior, x: np.ndarray) -> np.ndarray:
    """The prior's coordinates of the sampler's draws, adjusted for any clusters or weights."""
    if prepared.prior.spec.layout.sandwich:
        x = stretched(prepared, x)
    y, _ = prepared.constrain(x.reshape(-1, x.shape[-1]))
    return y.reshape(x.shape)


class _Sampled(NamedTuple):
    """What a sampler gives."""

    draws: np.ndarray
    """(chain, draw, coordinate): of x, or for the latent model of the prior's own coordinates."""
    statistics: dict[str, np.ndarray]
    run: nuts.Run
    findings: dict[str, Any]
    u: Any = None


def _by_chains(
    prepared: PreparedPosterior,
    run: nuts.Run,
    method: str,
    latent: bool,
    tune: int | None,
    target_accept: float | None,
) -> _Sampled:
    """Metropolis where it is allowed and works, and otherwise NUTS. None means not chosen."""
    hierarchical = bool(prepared.prior.hyperparameters) or is_sparse(prepared.prior.spec.layout)
    if method == "auto" and not latent and not hierarchical and target_accept is None:
        short = run._replace(tune=_METROPOLIS_TUNE) if tune is None else run
        if sampled := _by_metropolis(prepared, short):
            return sampled
    if target_accept is None and prepared.far_from_normal:
        run = run._replace(target_accept=0.95)
    elif target_accept is None and hierarchical:
        run = run._replace(target_accept=0.9)
    return _by_nuts(prepared, run, latent)


def _by_metropolis(prepared: PreparedPosterior, run: nuts.Run) -> _Sampled | None:
    """Sample by Metropolis's rule, or return None where that does not suit.

    A small study's posterior is seldom near normal, and NUTS is quick on it.
    """
    if len(prepared.likelihood.source) <= _MOST_ROWS_FOR_NUTS:
        return None
    anchored = bool(prepared.prior.tilt.effects)
    if prepared.far_from_normal and not anchored:
        return None
    total = run.chains * (run.draws + run.tune)
    with progress("Sampling", shown=run.progress_bar, total=total, unit="draw") as bar:
        log_posterior = LogPosterior(prepared)
        trace = None
        if not prepared.far_from_normal:
            trace = sample_by_rotation(log_posterior, run, bar.update)
        if trace is None and anchored and not is_crowded(prepared.prior):
            trace = sample_independently(log_posterior, run, bar.update)
    if trace is None:
        return None
    x, statistics = trace
    findings = {
        "sampler": "metropolis",
        "subsampled": log_posterior.subsampled,
        "acceptance": float(statistics["accepted"].mean()),
        "longest_run": longest_run(statistics["accepted"]),
    }
    return _Sampled(x, statistics, run, findings)


def _by_nuts(prepared: PreparedPosterior, run: nuts.Run, latent: bool) -> _Sampled:
    _say_if_long(prepared, run)
    findings: dict[str, Any] = {"sampler": "nuts", "subsampled": False}
    if latent:
        y, statistics, u = nuts.sample_latent(prepared.prior, run)
        return _Sampled(y, statistics, run, findings, u)
    trace = nuts.sample_marginal(prepared, run, range(len(prepared.modes)))
    if prepared.valley is not None:
        seeds = itertools.count(run.seed + 2, 2)

        def more(mode: int) -> nuts.Trace:
            return nuts.sample_marginal(prepared, run._replace(seed=next(seeds)), [mode])

        trace, findings["second_share"] = weighed(LogPosterior(prepared), trace, more, run.seed)
    return _Sampled(*trace, run, findings)


def _by_laplace(prepared: PreparedPosterior, run: nuts.Run) -> _Sampled:
    def bar(total: int) -> Any:
        return progress("Weighing draws", shown=run.progress_bar, total=total, unit="draw")

    log_posterior = LogPosterior(prepared)
    x, weights, ess = sample_laplace(log_posterior, run.draws, np.random.default_rng(run.seed), bar)
    findings = {
        "sampler": "laplace",
        "subsampled": log_posterior.subsampled,
        "pareto_k": weights.pareto_k,
        "importance_ess": weights.ess,
        "resampled_ess": ess,
    }
    return _Sampled(x[None], {}, run, findings)


def _say_if_long(prepared: PreparedPosterior, run: nuts.Run) -> None:
    rounds = math.ceil(run.chains / run.cores) * (run.draws + run.tune)
    seconds = rounds * len(prepared.likelihood.rows.weight) * _SECONDS_PER_ROW_AND_DRAW
    if seconds > _LONG_SECONDS:
        warn(
            f"NUTS will take long on these data: roughly {seconds / 60:.0f} minutes. "
            'sample(method="laplace") is far quicker at this size, and checks its own accuracy.'
        )
