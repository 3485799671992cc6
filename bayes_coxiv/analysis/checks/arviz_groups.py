"""A posterior's `idata` with ArviZ's other groups: the prior, the log prior and replicates."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from bayes_coxiv._errors import InputError
from bayes_coxiv._progress import busy
from bayes_coxiv.analysis.checks.predictive import replicable
from bayes_coxiv.columns.options import choice, resolve_seed, whole_number
from bayes_coxiv.design.design import Design
from bayes_coxiv.inference.priors.joint import JointPrior
from bayes_coxiv.inference.trace import labelled_draws
from bayes_coxiv.model.generate import draw_outcomes, observed
from bayes_coxiv.results.pointwise import person_labels
from bayes_coxiv.results.pooling.fits import Pooled, one_data_set_only
from bayes_coxiv.results.posterior import Draws
from bayes_coxiv.results.public import Posterior, unwrapped

GROUPS = ("prior", "log_prior", "log_likelihood", "prior_predictive", "posterior_predictive")
_OF_THE_PRIOR = ("prior", "log_prior", "prior_predictive")
_SAMPLE = ("chain", "draw")


@busy("Adding ArviZ's groups")
def to_arviz(
    posterior: Posterior,
    groups: Sequence[str] = GROUPS,
    *,
    draws: int = 200,
    random_seed: int | np.random.Generator | None = None,
) -> Any:
    """A copy of `posterior.idata` with more of ArviZ's usual groups.

    The predictive groups and `observed_data` hold each person's `time`, `event` and `treatment`,
    censored as in `predictive`. ArviZ's `plot_ppc_censored` needs times that are not censored:
    give it `var_names="event_time"`. Its curves hold until follow-up ends, and drop to 0 there.
    That variable is absent with delayed entry, intervals or rounded times, which ArviZ's curves
    do not allow for.

    Args:
        posterior: The result of `CoxIV.sample`.
        groups: Those to add; by default all. With clusters or sampling weights, leave out
            "log_likelihood". An anchored posterior has none, since LOO does not apply to it.
            One with terms added in PyMC has none of the prior's three groups.
        draws: About how many replicated studies each predictive group holds. They come from evenly
            spaced draws of each chain. The prior has as many draws as the posterior. ArviZ's
            `loo_pit` needs a replicate for every draw: give draws times chains.
        random_seed: Makes them repeatable.

    Examples:
        >>> import bayes_coxiv as civ
        >>> model = civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", civ.simulate(1, 2000, 1))
        >>> idata = civ.to_arviz(model.sample(250, random_seed=1), ["prior"], random_seed=1)
        >>> sorted(idata.children)
        ['posterior', 'prior', 'sample_stats']
    """
    fit = unwrapped(posterior)
    rng = np.random.default_rng(resolve_seed(random_seed))
    if not isinstance(fit, Draws):
        raise InputError("to_arviz needs a posterior: pass the result of model.sample().")
    if isinstance(fit, Pooled):
        raise one_data_set_only("to_arviz")
    if groups is GROUPS:
        groups = _usual_groups(fit)
    if isinstance(groups, str):
        groups = [groups]
    draws = whole_number("draws", draws)
    for group in groups:
        choice("Each of groups", group, GROUPS)
        if group in _OF_THE_PRIOR and fit.layout.has_offsets:
            raise InputError(
                f"{group!r} needs the priors of the terms that you added, which only your PyMC "
                "model has. Use pm.sample_prior_predictive or pm.stats.compute_log_prior there."
            )
    if "log_likelihood" in groups and "log_likelihood" not in fit.idata.children:
        fit.spec.require_independent("LOO by person", 'Give groups= without "log_likelihood".')
        fit = fit.with_log_likelihood()
    idata = fit.idata.copy()
    prior = JointPrior(fit.spec)
    shape = (fit.settings.get("chains", 1), fit.settings["draws"], -1)
    natural = {"posterior": fit.natural.reshape(shape)}
    if "prior" in groups or "prior_predictive" in groups:
        y = prior.draw(len(fit.natural), rng).reshape(shape)
        natural["prior"] = prior.parameters.to_natural(prior.to_theta(y))
        idata["prior"] = labelled_draws(prior, y, natural["prior"])
    if "log_prior" in groups:
        y = prior.from_theta(fit.theta, fit.idata["posterior"]).reshape(shape)
        densities = [v.prior.log_density(y[..., v.span]) for v in prior.variables]
        labelled = labelled_draws(prior, np.concatenate(densities, axis=-1), natural["posterior"])
        idata["log_prior"] = labelled[[v.name for v in prior.variables]]
    for kind, values in natural.items():
        if f"{kind}_predictive" in groups:
            for name, group in _replicates(fit, kind, values, draws, rng).items():
                idata[name] = group
    return idata


def _usual_groups(fit: Draws) -> list[str]:
    """All the groups that a posterior of this kind can have."""
    lacking: list[str] = []
    if fit.anchored:
        lacking.append("log_likelihood")
    if fit.layout.has_offsets:
        lacking += _OF_THE_PRIOR
    return [group for group in GROUPS if group not in lacking]


def _replicates(
    fit: Draws, kind: str, natural: np.ndarray, draws: int, rng: np.random.Generator
) -> dict[str, Any]:
    """ArviZ's predictive group for these draws of the parameters, and the observed data."""
    import xarray

    chains, length, _ = natural.shape
    per_chain = min(math.ceil(draws / chains), length)
    kept = np.linspace(0, length - 1, per_chain).astype(np.int64)
    design = replicable(fit.spec.design, draws)
    people = {"person": person_labels(fit.spec.design)}
    studies = [[draw_outcomes(design, fit.parameters, v, rng) for v in c[kept]] for c in natural]
    seen = observed(design.people)
    status = {}
    drawn = {n: np.array([[s[n] for s in chain] for chain in studies]) for n in studies[0][0]}
    uncensored = drawn.pop("event_time")
    if (end := _common_end(design)) is not None:
        # ArviZ counts equal times once, so each survivor gets a time of their own, at the very end.
        own = end * (1 + 1e-6 * np.linspace(0.5, 1, len(design.people)))
        drawn["event_time"] = np.where(uncensored > end, own, uncensored)
        seen["event_time"] = np.minimum(seen["time"], end)
        status["event_time"] = seen["event"] * (seen["time"] <= end)
    numbers = {"chain": np.arange(chains), "draw": kept}
    replicated = {name: ((*_SAMPLE, "person"), values) for name, values in drawn.items()}
    groups = {f"{kind}_predictive": xarray.Dataset(replicated, numbers | people)}
    for group, columns in (("observed_data", seen), ("constant_data", status)):
        if columns:
            variables = {name: ("person", values.copy()) for name, values in columns.items()}
            groups[group] = xarray.Dataset(variables, people)
    return groups


def _common_end(design: Design) -> float | None:
    """How far every stratum is followed; None where a plain Kaplan–Meier curve would mislead."""
    if design.layout.interval_censored or design.people.entry.any():
        return None
    return float(min(edges[-1] for edges in design.layout.grid.edges))
