"""How the treatment effect depends on the prior for ρ."""

import inspect
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError, warn
from bayes_coxiv._notes import Note, texts
from bayes_coxiv._progress import busy
from bayes_coxiv.analysis.inputs import effect_position, hazard_names
from bayes_coxiv.analysis.refits import Refitted, doubts_by_refit, own_doubts, run_all
from bayes_coxiv.bayes import sampling
from bayes_coxiv.bayes.importance import PARETO_LIMIT, smooth
from bayes_coxiv.bayes.priors import Prior, read_assumption, read_prior
from bayes_coxiv.data.options import interval_level, resolve_seed
from bayes_coxiv.data.quantiles import weighted_quantiles
from bayes_coxiv.hazard.parameters import DEFAULT_RHO
from bayes_coxiv.model import specification_of
from bayes_coxiv.results.display import Page
from bayes_coxiv.results.fit import with_hazard_ratios
from bayes_coxiv.results.posterior import Draws
from bayes_coxiv.results.public import unwrapped
from bayes_coxiv.results.specification import Specification

_SPREAD = (
    "Beta(2, 2)",
    "Uniform(-1, 1)",
    "Normal(0, 0.2)",
    "Normal(-0.3, 0.15)",
    "Normal(0.3, 0.15)",
    0.0,
)
_LEAST_ESS = 400


class Row(NamedTuple):
    """The posterior under one prior, as weighted draws. `prior` is None for a fixed ρ."""

    label: str
    prior: Prior | None
    effect: np.ndarray
    rho: np.ndarray
    weight: np.ndarray
    method: str
    pareto_k: float
    ess: float


@dataclass(frozen=True, eq=False, repr=False)
class RhoSensitivity(Refitted):
    """The result of `rho_sensitivity`.

    Attributes:
        term: The hazard term that the rows are about.
        warnings: The doubts of the fits behind the rows.
    """

    term: str
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    _rows: tuple[Row, ...]

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """One row per prior, in order.

        `estimate`, `se`, `lower` and `upper` are of the log hazard ratio. `rho`, `rho_sd`,
        `rho_lower` and `rho_upper` describe ρ's posterior, and `prior_mean` and `prior_sd` its
        prior. `rho_shift` is how far the data moved its mean, in prior SDs, and `rho_contraction`
        the share of the prior's variance that they removed. `method` is "reweighted" or
        "refitted"; `pareto_k` is that of the attempt to reweight.
        """
        tail, table = (1 - interval_level(level)) / 2, []
        for row in self._rows:
            effect, rho = (_describe(values, row.weight, tail) for values in (row.effect, row.rho))
            before = np.array([rho[0]])
            if row.prior is not None:
                before = row.prior.quantile((np.arange(4000) + 0.5) / 4000)
            spread = before.std() if row.prior is not None else np.nan
            table.append(
                with_hazard_ratios(
                    dict(zip(("estimate", "se", "lower", "upper"), effect, strict=True))
                )
                | dict(zip(("rho", "rho_sd", "rho_lower", "rho_upper"), rho, strict=True))
                | {"prior_mean": before.mean(), "prior_sd": before.std()}
                | {"rho_shift": (rho[0] - before.mean()) / spread}
                | {"rho_contraction": 1 - (rho[1] / spread) ** 2}
                | {"method": row.method, "pareto_k": row.pareto_k, "ess": row.ess}
            )
        return pd.DataFrame(table, pd.Index([row.label for row in self._rows], name="prior"))

    def _page(self) -> Page:
        shown = [
            "estimate",
            "lower",
            "upper",
            "hazard_ratio",
            "rho",
            "rho_sd",
            "rho_shift",
            "method",
        ]
        reading = "rho_shift is how far the data moved rho from its prior mean, in prior SDs."
        title = f"Sensitivity to the prior on rho: log hazard ratio of {self.term}, 95% intervals"
        return Page(
            title, (), self.summary()[shown].reset_index(), 1, (reading, *self.notes), self.warnings
        )


def _describe(values: np.ndarray, weight: np.ndarray, tail: float) -> list[float]:
    if np.ptp(values) == 0:
        return [values[0], 0.0, values[0], values[0]]
    mean = weight @ values
    limits = weighted_quantiles(values, weight, [tail, 1 - tail])
    return [mean, np.sqrt(weight @ (values - mean) ** 2), *limits]


def rows_of(result: RhoSensitivity) -> tuple[Row, ...]:
    """The weighted draws behind the summary."""
    return result._rows  # noqa: SLF001


def prior_doubts(result: RhoSensitivity) -> dict[str, str]:
    """The warnings of each prior's own refit, by its label."""
    return {label: " ".join(texts(own)) for label, own in doubts_by_refit(result).items()}


@busy("Trying other priors")
def rho_sensitivity(
    model: Any,
    priors: Iterable[Any] | None = None,
    *,
    term: str | None = None,
    reweight: bool = True,
    random_seed: int | np.random.Generator | None = None,
    executor: Executor | None = None,
    progressbar: bool = True,
    **sample_options: Any,
) -> RhoSensitivity:
    """The treatment effect under each of several priors, or fixed values, for ρ.

    One posterior is reweighted to each prior where Pareto k is under 0.7 and 400 effective draws
    remain. The other priors, and fixed values, are sampled afresh, as are all with clusters or
    sampling weights.

    Args:
        model: A model, or a fit of one. A posterior's own draws are reused.
        priors: As for `CoxIV`'s `rho`. By default a spread from vague to sceptical, and 0.
        term: The hazard term to follow; by default the treatment (in its first period). With
            several causes it names one, as in `"w: relapse"`, and the priors are for that one's ρ.
        reweight: False samples afresh for every prior.
        random_seed: Makes the result repeatable.
        executor: Where to run the refits; by default here, one after another.
        progressbar: Whether to show progress.
        **sample_options: Passed to `CoxIV.sample`, such as `draws` or `method`.

    Examples:
        >>> import bayes_coxiv as civ
        >>> model = civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", civ.simulate(1, 2000, 1))
        >>> priors = ["Beta(2, 2)", "Normal(0.4, 0.2)"]
        >>> found = civ.rho_sensitivity(model, priors, method="laplace", random_seed=1)
        >>> list(found.summary().index)
        ['Beta(2, 2)', 'Normal(0.4, 0.2)']
    """
    spec, model = specification_of(model), unwrapped(model)
    position, wanted = effect_position(spec.layout, term), _read(priors)
    if (
        unknown := set(sample_options)
        - set(inspect.signature(sampling.sample).parameters)
        - {"spec"}
    ):
        raise InputError(
            f"{unknown.pop()!r} is an option neither of rho_sensitivity nor of sample."
        )
    seeds = (
        np.random.SeedSequence(resolve_seed(random_seed)).generate_state(len(wanted) + 1).tolist()
    )
    cause = position // len(spec.layout.hazard_terms)
    base = (
        model
        if isinstance(model, Draws) and not isinstance(spec.each("rho")[cause], float)
        else None
    )
    reweight = reweight and (base is not None or not spec.layout.sandwich)
    if base is not None:
        sample_options = (
            {"method": "laplace"} if base.method == "laplace" else {}
        ) | sample_options
    elif reweight and any(isinstance(value, str) for _, value in wanted):
        base = sampling.sample(
            spec.with_rho(cause, DEFAULT_RHO),
            random_seed=seeds[-1],
            progressbar=progressbar,
            **sample_options,
        )
    rows = [_reweighted(base if reweight else None, *pair, position) for pair in wanted]
    missing = [k for k, row in enumerate(rows) if row.method == "refitted"]
    options = sample_options if executor is None else {"cores": 1} | sample_options
    jobs = [
        (spec.with_rho(cause, wanted[k][1]), options | {"random_seed": seeds[k]}, position)
        for k in missing
    ]
    by_prior: dict[str, tuple[Note, ...]] = {row.label: () for row in rows}
    for k, (effect, rho, ess, own) in zip(
        missing, run_all(_refit, jobs, executor, progressbar), strict=True
    ):
        by_prior[rows[k].label] = own
        weight = np.full(len(rho), 1 / len(rho))
        rows[k] = rows[k]._replace(effect=effect, rho=rho, weight=weight, ess=ess)
    shared = (
        base.warnings if base is not None and len(missing) < len(rows) else spec.layout.warnings
    )
    warn(doubts := [*shared, *(f"With {k}: {n.text}" for k, own in by_prior.items() for n in own)])
    return RhoSensitivity(
        hazard_names(spec.layout)[position],
        tuple(doubts),
        spec.remarks,
        tuple(rows),
        _doubts=by_prior,
    )


def _read(priors: Any) -> list[tuple[str, float | str]]:
    """Each prior's label, and its value as a specification holds it."""
    listed = isinstance(priors, Iterable) and not isinstance(priors, str | Mapping)
    given = _SPREAD if priors is None else list(priors) if listed else [priors]
    if not given:
        raise InputError('priors is empty. Give some, as in ["Beta(2, 2)", 0.0], or leave it out.')
    wanted = []
    for prior in given:
        value = read_assumption(prior, "rho")
        label = f"rho = {value:g}" if isinstance(value, float) else read_prior(value, "rho").short()
        wanted.append((prior.strip() if isinstance(prior, str) else label, value))
    return wanted


def _reweighted(base: Draws | None, label: str, value: float | str, position: int) -> Row:
    """The row by reweighting, or else one that is marked to be refitted."""
    prior, none = None if isinstance(value, float) else read_prior(value, "rho"), np.empty(0)
    row = Row(label, prior, none, none, none, "refitted", np.nan, np.nan)
    if base is None or prior is None:
        return row
    own = base.parameters.cause_of(position).rho
    old, rho = (
        read_prior(base.spec.assumed(base.parameters.scalars[own]), "rho"),
        base.natural[:, own],
    )
    # Weights cannot show what the draws never visited: another mode, or a range ruled out.
    covered = old.form.lower <= prior.form.lower and prior.form.upper <= old.form.upper
    trusted = base.converged and covered and not base.findings["second_mode"]
    trusted &= not base.layout.sandwich  # adjusted draws leave the likelihood's own ridge
    weights = smooth(prior.log_density(rho) - old.log_density(rho))
    ess = weights.ess * min(np.min(base.mixing[1, [position, own]]) / len(rho), 1)
    if prior != old and not (trusted and weights.pareto_k <= PARETO_LIMIT and ess >= _LEAST_ESS):
        return row._replace(pareto_k=weights.pareto_k)
    return Row(
        label,
        prior,
        base.natural[:, position],
        rho,
        weights.weights,
        "reweighted",
        weights.pareto_k,
        ess,
    )


def _refit(
    job: tuple[Specification, dict[str, Any], int],
) -> tuple[np.ndarray, np.ndarray, float, tuple[Note, ...]]:
    spec, options, position = job
    fit = sampling.sample(spec, **options)
    own = fit.parameters.cause_of(position).rho
    rho = np.full(len(fit.natural), fit.fixed[own]) if own in fit.fixed else fit.natural[:, own]
    return fit.natural[:, position], rho, float(fit.mixing[1, position]), own_doubts(fit)
