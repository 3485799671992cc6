"""Sample a specification's posterior, and say in plain words what went wrong."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from bayes_coxiv._errors import InputError, warn
from bayes_coxiv._notes import Note, doubt
from bayes_coxiv._progress import progress
from bayes_coxiv._threads import available_cores, limit_cores
from bayes_coxiv.bayes import nuts
from bayes_coxiv.bayes.callback import callbacks
from bayes_coxiv.bayes.heights import Heights
from bayes_coxiv.bayes.importance import PARETO_LIMIT, sample_laplace
from bayes_coxiv.bayes.joint_prior import JointPrior
from bayes_coxiv.bayes.mixing import mixing_statistics
from bayes_coxiv.bayes.mode import Landscape, explore
from bayes_coxiv.bayes.rotation import sample_by_rotation
from bayes_coxiv.bayes.sandwich import stretched, tempered
from bayes_coxiv.bayes.trace import labelled_draws, labelled_statistics
from bayes_coxiv.bayes.two_modes import weighed
from bayes_coxiv.data.options import between, choice, resolve_seed, whole_number
from bayes_coxiv.hazard.parameters import RHO_LIMIT
from bayes_coxiv.likelihood.engine import is_plain
from bayes_coxiv.mle.conclusion import rival_warning
from bayes_coxiv.results.posterior import MIXING, Draws
from bayes_coxiv.results.specification import Specification

_MOST_R_HAT = 1.01
_LEAST_ESS = 400
_MOST_ROWS_FOR_NUTS = 1024
_ROTATION_TUNE = 30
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
) -> Draws:
    """See `CoxIV.sample`. Doubts about the result are recorded in it, and not raised."""
    import xarray

    choice("method", method, ("auto", "nuts", "laplace"))
    draws, seed = whole_number("draws", draws, least=4), resolve_seed(random_seed)
    cores = available_cores() if cores is None else whole_number("cores", cores)
    nuts_only = {
        "tune": tune,
        "chains": chains,
        "target_accept": target_accept,
        "latent": latent or None,
    }
    if method == "laplace" and (
        given := [k for k, value in nuts_only.items() if value is not None]
    ):
        raise InputError(
            f'method="laplace" runs no chains, so it takes no {given[0]}=. Leave it out.'
        )
    run = nuts.Run(
        draws,
        whole_number("tune", (1000 if latent else 250) if tune is None else tune),
        whole_number("chains", 4 if chains is None else chains, most=1000),
        cores,
        seed % 2**63,
        between("target_accept", 0.8 if target_accept is None else target_accept, 0, 1),
        bool(progressbar),
    )
    spec.require_identified(posterior=True)
    for option in ["latent=True"] * bool(latent) + ["log_likelihood=True"] * bool(log_likelihood):
        spec.require_independent(option, "Leave it out.")
    prior, groups, adjusted = JointPrior(spec), {}, spec.layout.sandwich
    with limit_cores(cores):
        callbacks.start(is_plain(spec.layout))
        with progress("Finding the mode", shown=progressbar) as bar:
            landscape = (tempered if adjusted else explore)(prior, bar.update)
        if method == "laplace":
            x, findings = _laplace(Heights(landscape), run)
            settings: dict[str, Any] = {"draws": draws}
        else:
            quick = method == "auto" and not latent and target_accept is None
            short = run._replace(tune=_ROTATION_TUNE if tune is None else run.tune)
            chained = _by_rotation(landscape, short) if quick else None
            if target_accept is None and landscape.awkward:
                run = run._replace(target_accept=0.95)
            (x, statistics), run, findings, u = chained or _by_nuts(landscape, run, latent)
            groups["sample_stats"] = labelled_statistics(statistics, findings["sampler"])
            findings["divergences"] = int(statistics["diverging"].sum())
            settings = {
                name: getattr(run, name) for name in ("draws", "tune", "chains", "target_accept")
            }
            method = "nuts"
        y = x  # the latent model is sampled in the prior's own coordinates
        if not latent:
            x = stretched(landscape, x) if adjusted else x
            y = landscape.constrain(x.reshape(-1, prior.size))[0].reshape(x.shape)
        natural = prior.parameters.to_natural(prior.to_theta(y))
        posterior = labelled_draws(prior, y, natural)
        groups = {"posterior": posterior.assign(u=u) if latent else posterior, **groups}
    mixing = np.full((len(MIXING), natural.shape[-1]), np.nan)
    varying = prior.matrix.any(axis=1)
    if method == "laplace":
        mixing[1, varying] = ess = min(findings.pop("resampled_ess"), findings["importance_ess"])
        mixing[3, varying] = natural[0].std(axis=0)[varying] / np.sqrt(max(ess, 1))
        doubts = _importance_doubts(findings)
    else:
        mixing[:, varying] = mixing_statistics(natural[..., varying])
        doubts = _chain_doubts(findings, mixing[:, varying], run)
    natural = natural.reshape(-1, natural.shape[-1])
    findings |= {"second_mode": landscape.rival, "boundary": _piles_up(spec, prior, natural)}
    result = Draws(
        method=method,
        converged=not doubts,
        random_seed=seed,
        notes=(*spec.notes, *doubts, *_shape_doubts(findings, method)),
        idata=xarray.DataTree.from_dict(groups),
        spec=spec,
        grid=spec.layout.grid,
        natural=natural,
        settings={"method": method, **settings, "latent": bool(latent)},
        findings=findings,
        mixing=mixing[:, prior.parameters.core],
    )
    return result.with_log_likelihood() if log_likelihood else result


class _Chains(NamedTuple):
    trace: nuts.Trace
    run: nuts.Run
    findings: dict[str, Any]
    u: Any = None


def _by_rotation(landscape: Landscape, run: nuts.Run) -> _Chains | None:
    """A small study's posterior is seldom near normal, and NUTS is quick on it anyway."""
    if landscape.awkward or len(landscape.likelihood.source) <= _MOST_ROWS_FOR_NUTS:
        return None
    total = run.chains * (run.draws + run.tune)
    with progress("Sampling", shown=run.progress_bar, total=total, unit="draw") as bar:
        heights = Heights(landscape)
        trace = sample_by_rotation(heights, run, bar.update)
    findings = {"sampler": "rotation", "subsampled": heights.subsampled}
    return None if trace is None else _Chains(trace, run, findings)


def _by_nuts(landscape: Landscape, run: nuts.Run, latent: bool) -> _Chains:
    _say_if_long(landscape, run)
    findings = {"sampler": "nuts", "subsampled": False}
    if latent:
        y, statistics, u = nuts.sample_latent(landscape.prior, run)
        return _Chains((y, statistics), run, findings, u)
    trace = nuts.sample_marginal(landscape, run, range(len(landscape.modes)))
    if landscape.valley is None:
        return _Chains(trace, run, findings)
    seeds = itertools.count(run.seed + 2, 2)

    def more(mode: int) -> nuts.Trace:
        return nuts.sample_marginal(landscape, run._replace(seed=next(seeds)), [mode])

    trace, share = weighed(Heights(landscape), trace, more, run.seed)
    return _Chains(trace, run, findings | {"second_share": share})


def _laplace(heights: Heights, run: nuts.Run) -> tuple[np.ndarray, dict[str, Any]]:
    def bar(total: int) -> Any:
        return progress("Weighing draws", shown=run.progress_bar, total=total, unit="draw")

    x, weights, ess = sample_laplace(heights, run.draws, np.random.default_rng(run.seed), bar)
    return x[None], {
        "subsampled": heights.subsampled,
        "pareto_k": weights.pareto_k,
        "importance_ess": weights.ess,
        "resampled_ess": ess,
    }


def _say_if_long(landscape: Landscape, run: nuts.Run) -> None:
    rounds = -(-run.chains // run.cores) * (run.draws + run.tune)
    seconds = rounds * len(landscape.likelihood.rows.weight) * _SECONDS_PER_ROW_AND_DRAW
    if seconds > _LONG_SECONDS:
        warn(
            f"NUTS will take long on these data: roughly {seconds / 60:.0f} minutes. "
            'sample(method="laplace") is far quicker at this size, and checks its own accuracy.'
        )


def _chain_doubts(findings: dict[str, Any], mixing: np.ndarray, run: nuts.Run) -> list[Note]:
    """nutpie raises none of PyMC's convergence warnings, so these are ours."""
    r_hat, ess = float(np.max(mixing[0])), float(np.min(mixing[1:3]))
    findings |= {"r_hat": r_hat, "ess": ess}
    doubts = []
    if count := findings["divergences"]:
        doubts += doubt(
            "divergences",
            f"There were {count:,} divergences in {run.chains * run.draws:,} draws: the sampler "
            "could not follow part of the posterior, so the result may be biased. Sample again "
            "with target_accept=0.99, or use a firmer prior on rho.",
        )
    if r_hat > _MOST_R_HAT or (run.chains > 1 and np.isnan(r_hat)):
        doubts += doubt(
            "chains_disagree",
            f"The chains disagree (largest R-hat {r_hat:.4f}, above {_MOST_R_HAT}), so they "
            "have not "
            "converged. Look at plot_trace(), and sample again with more draws and tune.",
        )
    if not ess >= _LEAST_ESS:
        doubts += doubt(
            "low_ess",
            f"The effective sample size is low (ESS {ess:.0f}, under {_LEAST_ESS}), so interval "
            "limits are imprecise. Sample again with more draws.",
        )
    return doubts


def _importance_doubts(findings: dict[str, Any]) -> list[Note]:
    k, ess = findings["pareto_k"], findings["importance_ess"]
    if k > PARETO_LIMIT:
        return doubt(
            "pareto_k",
            f"The Laplace approximation is unreliable here (Pareto k {k:.2f}, above "
            f'{PARETO_LIMIT}). Do not report it: use NUTS, with sample(method="nuts").',
        )
    low = (
        f"The importance ESS is low ({ess:.0f}, under {_LEAST_ESS}), so interval limits are "
        'imprecise. Ask for more draws, or use NUTS, with sample(method="nuts").'
    )
    return doubt("low_ess", low) * (ess < _LEAST_ESS)


def _piles_up(spec: Specification, prior: JointPrior, natural: np.ndarray) -> bool:
    """Whether the data press ρ against ±1, in a way that its prior does not."""
    edge, shares = RHO_LIMIT - 0.08, np.linspace(0.005, 0.995, 100)
    # The first test mostly spares the second, whose quantiles would import scipy.stats.
    return spec.has_instrument and any(
        (seen := np.mean(s * natural[:, k] > edge)) > 0.2
        and seen > 0.2 + np.mean(s * v.prior.quantile(shares) > edge)
        for k, v in prior.rhos.items()
        for s in (-1, 1)
    )


def _shape_doubts(findings: dict[str, Any], method: str) -> list[Note]:
    doubts = []
    if findings["boundary"]:
        doubts += doubt(
            "rho_boundary",
            "The posterior of rho piles up at the boundary, so the estimate is set by the prior "
            "and by sigma more than by the data. Report rho_sensitivity(model) with it.",
        )
    if rival := findings["second_mode"]:
        unseen = " The Laplace draws cover the higher mode only; use NUTS." * (method == "laplace")
        if (share := findings.get("second_share")) is not None:
            unseen = f" That mode holds {share:.0%} of the posterior."
        doubts += doubt("second_mode", rival_warning(rival, "posterior") + unseen)
    return doubts
