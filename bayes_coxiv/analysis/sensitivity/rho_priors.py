"""How the treatment effect depends on the prior for ρ."""

import inspect
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError, warn
from bayes_coxiv._notes import Note, texts
from bayes_coxiv._progress import busy
from bayes_coxiv.analysis.inputs import effect_position, hazard_names
from bayes_coxiv.analysis.sensitivity.prior_rows import PriorRow, refitted, reweighted
from bayes_coxiv.analysis.sensitivity.refits import Refitted, doubts_by_refit, run_all
from bayes_coxiv.columns.options import interval_level, resolve_seed
from bayes_coxiv.coxiv import specification_of
from bayes_coxiv.inference.posterior import sampling
from bayes_coxiv.inference.priors.reading import read_assumption, read_prior
from bayes_coxiv.model.parameters import DEFAULT_RHO
from bayes_coxiv.results.display import Page
from bayes_coxiv.results.fit import Fit, with_hazard_ratios
from bayes_coxiv.results.posterior import Draws
from bayes_coxiv.results.public import unwrapped

_SPREAD = (
    "Beta(2, 2)",
    "Uniform(-1, 1)",
    "Normal(0, 0.2)",
    "Normal(-0.3, 0.15)",
    "Normal(0.3, 0.15)",
    0.0,
)
_MARKS = {"contradicted": "contradicted", "unsupported": "rests on prior"}


@dataclass(frozen=True, eq=False, repr=False)
class RhoSensitivity(Refitted):
    """The result of `rho_sensitivity`.

    Attributes:
        term: The hazard term that the rows are about.
        warnings: The doubts of the fits behind the rows.
        anchored: Whether those are anchored posteriors.
    """

    term: str
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    _rows: tuple[PriorRow, ...]
    anchored: bool = False

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """One row per prior, in order.

        `estimate`, `se`, `lower` and `upper` are of the log hazard ratio, and `mcse`, `mcse_lower`
        and `mcse_upper` are the Monte Carlo errors of its mean and limits. `rho`, `rho_sd`,
        `rho_lower` and `rho_upper` describe ρ's posterior, and `prior_mean` and `prior_sd` its
        prior. `rho_shift` is how far the data moved its mean, in prior SDs, and `rho_contraction`
        the share of the prior's variance that they removed. `method` is "reweighted" or
        "refitted"; `pareto_k` is that of the attempt to reweight. `warnings` holds those that a fit
        with this prior gives, and is empty if there are none.
        """
        tail = (1 - interval_level(level)) / 2
        index = pd.Index([row.label for row in self._rows], name="prior")
        return pd.DataFrame([_summary_row(row, tail) for row in self._rows], index)

    def _page(self) -> Page:
        table = self.summary()
        table["mc_error"] = table[["mcse_lower", "mcse_upper"]].max(axis=1).map("{:.3f}".format)
        table["warning"] = [mark(row) for row in self._rows]
        shown = ["estimate", "lower", "upper", "hazard_ratio", "mc_error", "rho", "rho_shift"]
        shown += ["method", "warning"]
        reading = (
            "mc_error is the larger Monte Carlo error of the two limits. rho_shift is how far the "
            "data moved rho from its prior mean, in prior SDs."
        )
        title = f"Sensitivity to the prior on rho: log hazard ratio of {self.term}, 95% intervals"
        lines = ["Each row is an anchored posterior."] if self.anchored else []
        return Page(
            title, lines, table[shown].reset_index(), 1, (reading, *self.notes), self.warnings
        )


def _summary_row(row: PriorRow, tail: float) -> dict[str, Any]:
    effect = row.describe(row.effect, tail)
    columns = {
        "estimate": effect.mean,
        "se": effect.sd,
        "lower": effect.lower,
        "upper": effect.upper,
    }
    rho = row.describe(row.rho, tail)
    prior_mean = rho.mean
    prior_sd = 0.0
    unit = np.nan
    if row.prior is not None:
        before = row.prior.quantile((np.arange(4000) + 0.5) / 4000)
        prior_mean = before.mean()
        prior_sd = before.std()
        unit = before.std()
    mcse, mcse_lower, mcse_upper = row.monte_carlo_errors(tail)
    return with_hazard_ratios(columns) | {
        "rho": rho.mean,
        "rho_sd": rho.sd,
        "rho_lower": rho.lower,
        "rho_upper": rho.upper,
        "prior_mean": prior_mean,
        "prior_sd": prior_sd,
        "rho_shift": (rho.mean - prior_mean) / unit,
        "rho_contraction": 1 - (rho.sd / unit) ** 2,
        "method": row.method,
        "pareto_k": row.pareto_k,
        "ess": row.ess,
        "mcse": mcse,
        "mcse_lower": mcse_lower,
        "mcse_upper": mcse_upper,
        "warnings": " ".join(texts(row.doubts)),
    }


def mark(row: PriorRow) -> str:
    """A word or two for a row's gravest warning, or nothing if it has none."""
    if not row.doubts:
        return ""
    return _MARKS.get(row.doubts[0].code, "in doubt")


def rows_of(result: RhoSensitivity) -> tuple[PriorRow, ...]:
    """The weighted draws behind the summary."""
    return result._rows  # noqa: SLF001


def prior_doubts(result: RhoSensitivity) -> dict[str, str]:
    """The warnings of each prior's own fit, by its label."""
    return {label: " ".join(texts(own)) for label, own in doubts_by_refit(result).items()}


@busy("Trying other priors")
def rho_sensitivity(
    model: Any,
    priors: Iterable[Any] | None = None,
    *,
    term: str | None = None,
    anchored: bool | None = None,
    reweight: bool = True,
    random_seed: int | np.random.Generator | None = None,
    executor: Executor | None = None,
    progressbar: bool = True,
    **sample_options: Any,
) -> RhoSensitivity:
    """The treatment effect under each of several priors, or fixed values, for ρ.

    One posterior is reweighted to each prior where Pareto k is under 0.7, 400 effective draws
    remain, and the Monte Carlo error of each 95% limit is under 0.15 posterior SDs. The other
    priors, and fixed values, are sampled afresh, as are all with clusters or sampling weights. Each
    row carries the warnings that a fit with its prior gives.

    Args:
        model: A model, or a fit of one. A posterior's own draws are reused.
        priors: As for `CoxIV`'s `rho`. By default a spread from vague to sceptical, and 0.
        term: The hazard term to follow; by default the treatment (in its first period). With
            several causes it names one, as in `"w: relapse"`, and the priors are for that one's ρ.
        anchored: Whether the posteriors are anchored. By default they are if the fit given is.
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
    spec = specification_of(model)
    model = unwrapped(model)
    position = effect_position(spec.layout, term)
    wanted = _read(priors)
    if unknown := set(sample_options) - set(inspect.signature(sampling.sample).parameters):
        raise InputError(
            f"{unknown.pop()!r} is an option neither of rho_sensitivity nor of sample."
        )
    if anchored is None:
        anchored = isinstance(model, Fit) and model.anchored
    options: dict[str, Any] = {"anchored": bool(anchored)} | sample_options
    sequence = np.random.SeedSequence(resolve_seed(random_seed))
    seeds = sequence.generate_state(len(wanted) + 1).tolist()
    cause = position // len(spec.layout.hazard_terms)

    base = None
    if isinstance(model, Draws) and not isinstance(spec.each("rho")[cause], float):
        if model.method == "laplace":
            options = {"method": "laplace"} | options
        if reweight and model.anchored == bool(anchored) and not options.get("overall"):
            base = model
    any_prior = any(isinstance(value, str) for _, value in wanted)
    if base is None and reweight and any_prior and not spec.layout.sandwich:
        usual = spec.with_rho(cause, DEFAULT_RHO)
        base = sampling.sample(usual, random_seed=seeds[-1], progressbar=progressbar, **options)
    rows = [reweighted(base, label, value, position, cause) for label, value in wanted]

    missing = [k for k, row in enumerate(rows) if row.method == "refitted"]
    if executor is not None:
        options = {"cores": 1} | options
    jobs = [
        (rows[k], spec.with_rho(cause, wanted[k][1]), options | {"random_seed": seeds[k]}, position)
        for k in missing
    ]
    for k, row in zip(missing, run_all(refitted, jobs, executor, progressbar), strict=True):
        rows[k] = row
    shared = dict.fromkeys(texts(note for row in rows for note in row.shared))
    doubts = (*shared, *_one_for_each_cause(rows))
    warn(doubts)
    return RhoSensitivity(
        hazard_names(spec.layout)[position],
        doubts,
        spec.remarks,
        tuple(rows),
        bool(anchored),
        _doubts={row.label: row.doubts for row in rows},
    )


def _one_for_each_cause(rows: list[PriorRow]) -> list[str]:
    """The rows' warnings. One that several rows have is given in the words of the first."""
    by_code: dict[str, list[tuple[str, Note]]] = {}
    for row in rows:
        for note in row.doubts:
            by_code.setdefault(note.code, []).append((row.label, note))
    merged = []
    for (label, note), *others in by_code.values():
        merged.append(f"With {label}: {note.text}")
        if others:
            labels = "; ".join(other for other, _ in others)
            merged[-1] += f" There is a warning of the same kind with {labels}."
    return merged


def _read(priors: Any) -> list[tuple[str, float | str]]:
    """Each prior's label, and its value as a specification holds it."""
    listed = isinstance(priors, Iterable) and not isinstance(priors, str | Mapping)
    if priors is None:
        given = list(_SPREAD)
    elif listed:
        given = list(priors)
    else:
        given = [priors]
    if not given:
        raise InputError('priors is empty. Give some, as in ["Beta(2, 2)", 0.0], or leave it out.')
    wanted = []
    for prior in given:
        value = read_assumption(prior, "rho")
        label = f"rho = {value:g}" if isinstance(value, float) else read_prior(value, "rho").short()
        wanted.append((prior.strip() if isinstance(prior, str) else label, value))
    return wanted
