"""The posterior under one prior for ρ, by reweighting another's draws or by sampling afresh."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bayes_coxiv._notes import Note
from bayes_coxiv.analysis.sensitivity.refits import own_doubts
from bayes_coxiv.columns.quantiles import weighted_quantiles
from bayes_coxiv.inference.anchored.agreement import checked
from bayes_coxiv.inference.posterior import sampling
from bayes_coxiv.inference.posterior.doubts import LEAST_ESS, rho_at_boundary, shape_doubts
from bayes_coxiv.inference.posterior.samplers.importance import PARETO_LIMIT, resample, smooth
from bayes_coxiv.inference.priors.joint import JointPrior
from bayes_coxiv.inference.priors.reading import Prior, read_prior
from bayes_coxiv.instrument.evidence import evidence_of
from bayes_coxiv.model.specification import Specification
from bayes_coxiv.results.posterior import ESS_BULK, ESS_TAIL, Draws

_MOST_ERROR = 0.15
"""The largest Monte Carlo error allowed in a reweighted 95% limit, in posterior SDs. That of 400
independent normal draws is 0.13."""
_NO_DRAWS = np.empty(0)


class PriorSummary(NamedTuple):
    """One parameter's posterior mean, SD and equal-tailed limits."""

    mean: float
    sd: float
    lower: float
    upper: float


class PriorRow(NamedTuple):
    """The posterior under one prior, as weighted draws. `prior` is None for a fixed ρ."""

    label: str
    prior: Prior | None
    method: str = "refitted"
    pareto_k: float = np.nan
    effect: np.ndarray = _NO_DRAWS
    rho: np.ndarray = _NO_DRAWS
    weight: np.ndarray = _NO_DRAWS
    ess: float = np.nan
    efficiency: float = 1.0
    """What each draw of the effect is worth, as a share of an independent one."""
    doubts: tuple[Note, ...] = ()
    """The warnings that a fit with this prior gives, apart from those that any prior would."""
    shared: tuple[Note, ...] = ()
    """The warnings that any prior would give, which are about the data and the instrument."""

    def describe(self, values: np.ndarray, tail: float) -> PriorSummary:
        """The weighted mean, SD and limits of the draws of one parameter."""
        if np.ptp(values) == 0:
            return PriorSummary(mean=values[0], sd=0.0, lower=values[0], upper=values[0])
        mean = self.weight @ values
        sd = np.sqrt(self.weight @ (values - mean) ** 2)
        lower, upper = weighted_quantiles(values, self.weight, [tail, 1 - tail])
        return PriorSummary(mean, sd, lower, upper)

    def monte_carlo_errors(self, tail: float) -> list[float]:
        """The Monte Carlo errors of the effect's mean and limits (Vehtari et al., 2021, §4.4).

        The error of a weighted mean of f is the root of Σ w² (f − mean)², over the efficiency. A
        limit's is half the range of the quantiles within one such error of its share.
        """

        def error(values: np.ndarray) -> float:
            deviations = self.weight * (values - self.weight @ values)
            return float(np.sqrt(deviations @ deviations / self.efficiency))

        errors = [error(self.effect)]
        for share in (tail, 1 - tail):
            limit = weighted_quantiles(self.effect, self.weight, share)
            # Each tail is measured with the draw that marks its limit, which may weigh the most.
            beyond = self.effect <= limit if share < 0.5 else self.effect >= limit
            shares = np.clip(share + error(1.0 * beyond) * np.array([-1, 1]), 1e-9, 1 - 1e-9)
            errors.append(float(np.ptp(weighted_quantiles(self.effect, self.weight, shares))) / 2)
        return errors


def reweighted(
    base: Draws | None, label: str, value: float | str, position: int, cause: int
) -> PriorRow:
    """The row from the draws of `base`; or where they will not do, one that is to be refitted."""
    if isinstance(value, float):
        return PriorRow(label, None)
    prior = read_prior(value, "rho")
    if base is None:
        return PriorRow(label, prior)
    own = base.parameters.causes[cause].rho
    old = read_prior(base.spec.assumed(base.parameters.scalars[own]), "rho")
    rho = base.natural[:, own]
    weights = smooth(prior.log_density(rho) - old.log_density(rho))
    # The weights' ESS is that of independent draws. They depend on ρ, so its mixing counts too.
    bulk_ess = np.min(base.mixing[ESS_BULK, [position, own]])
    independent_share = min(bulk_ess / len(rho), 1)
    row = PriorRow(
        label,
        prior,
        method="reweighted",
        pareto_k=weights.pareto_k,
        effect=base.natural[:, position],
        rho=rho,
        weight=weights.weights,
        ess=weights.ess * independent_share,
        efficiency=_efficiency(base, position),
    )
    if prior == old:
        return _with_doubts(row, base if "standing" in base.findings else checked(base))
    if not (_may_reweight(base, old, prior) and _is_precise(row)):
        return PriorRow(label, prior, pareto_k=weights.pareto_k)
    return _with_doubts(row, checked(_resampled(base, base.spec.with_rho(cause, value), row)))


def refitted(job: tuple[PriorRow, Specification, dict[str, Any], int]) -> PriorRow:
    """A job for `run_all`: fill a row by sampling with some options, for the term at a position."""
    row, spec, options, position = job
    fit = checked(sampling.sample(spec, **options))
    own = fit.parameters.cause_of(position).rho
    count = len(fit.natural)
    row = row._replace(
        effect=fit.natural[:, position],
        rho=np.full(count, fit.fixed[own]) if own in fit.fixed else fit.natural[:, own],
        weight=np.full(count, 1 / count),
        ess=float(fit.mixing[ESS_BULK, position]),
        efficiency=_efficiency(fit, position),
    )
    return _with_doubts(row, fit)


def _efficiency(fit: Draws, position: int) -> float:
    """The lesser of a term's bulk and tail ESS, as a share of the draws, and at most 1."""
    return min(np.nanmin(fit.mixing[[ESS_BULK, ESS_TAIL], position]) / len(fit.natural), 1)


def _may_reweight(base: Draws, old: Prior, new: Prior) -> bool:
    """Whether draws under the old prior can stand for those under the new one.

    Weights cannot show what the draws never visited: another mode, or a range ruled out.

    Draws that were adjusted for clusters have left the likelihood's own ridge.
    """
    covered = old.form.lower <= new.form.lower and new.form.upper <= old.form.upper
    one_mode = not base.findings["second_mode"]
    return base.converged and covered and one_mode and not base.layout.sandwich


def _is_precise(row: PriorRow) -> bool:
    """Whether a reweighted row's Pareto k, ESS and Monte Carlo errors are all acceptable."""
    if not (row.pareto_k <= PARETO_LIMIT and row.ess >= LEAST_ESS):
        return False
    spread = row.describe(row.effect, 0.025).sd
    return max(row.monte_carlo_errors(0.025)) <= _MOST_ERROR * spread


def _resampled(base: Draws, spec: Specification, row: PriorRow) -> Draws:
    """A stand-in for a fit with the row's prior, on which to make that fit's checks."""
    natural = base.natural[resample(row.weight, len(row.weight), np.random.default_rng(0))]
    findings = base.findings | {"boundary": rho_at_boundary(JointPrior(spec), natural)}
    notes = (*spec.notes, *shape_doubts(findings, base.anchored))
    return replace(base, spec=spec, natural=natural, findings=findings, notes=notes)


def _with_doubts(row: PriorRow, fit: Draws) -> PriorRow:
    """The row with the fit's warnings, split into its own and those that any prior would give."""
    shared = [note for note in fit.layout.notes if note.severity]
    if fit.findings.get("standing", "unchecked") != "unchecked" and fit.spec.design.rows:
        shared += evidence_of(fit.spec.design, each_effect=fit.anchored).doubts
    doubts = tuple(note for note in own_doubts(fit) if note not in shared)
    return row._replace(doubts=doubts, shared=tuple(note for note in shared if note in fit.notes))
