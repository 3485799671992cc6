"""The likelihood as a PyMC distribution, for models of one's own."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_coxiv._errors import InputError
from bayes_coxiv.columns.options import between, choice, is_number
from bayes_coxiv.design.design import TREATMENT_STARTS
from bayes_coxiv.families.treatments import FAMILIES, HALF_LINE, POINT
from bayes_coxiv.inference.pymc.cohort import GivenCohort, read_cohort
from bayes_coxiv.likelihood.batch import Form
from bayes_coxiv.likelihood.integrators import simplest_form
from bayes_coxiv.likelihood.op import log_likelihood
from bayes_coxiv.model.generate import draw_until_entry
from bayes_coxiv.model.integrand import draw_latent
from bayes_coxiv.model.predictors import Predictors


class _Given(NamedTuple):
    """The distribution's parameters, in NumPy or in PyTensor."""

    effect: Any
    risk: Any
    index: Any
    log_baseline: Any
    """(strata, intervals)."""
    rho: Any
    sigma: Any
    tau: Any


def IVSurvival(
    name: str,
    *,
    effect: Any,
    hazard_predictor: Any = 0.0,
    treatment_predictor: Any,
    log_baseline: Any,
    cuts: Any = (),
    rho: Any,
    sigma: Any = 1.0,
    tau: Any = None,
    treatment_model: str = "probit",
    observed: Any,
    dims: Any = None,
    entry: Any = None,
    upper: Any = None,
    strata: Any = None,
    treatment_starts: str = "before entry",
) -> Any:
    """Add the joint likelihood of time and treatment, with U integrated out, to a PyMC model.

    The hazard is exp(log_baseline(t) + effect × W + hazard_predictor + U). `effect` and the two
    predictors may be scalars or have one value per person; `rho`, `sigma` and `tau` are scalars.
    It gives one log-likelihood per person. Predictive draws are of people who lived to enter. Their
    times are exact, and are censored only at the last observed time.

    Args:
        name: The variable's name.
        effect: The treatment's log hazard ratio.
        hazard_predictor: The rest of the log hazard, with no intercept.
        treatment_predictor: The linear predictor of the treatment equation.
        log_baseline: The log baseline hazard in each interval: one more value than `cuts`. With
            `strata` it has a row for each, in sorted order, or in that of a Categorical.
        cuts: The interior cut points. Intervals are (c[j-1], c[j]].
        rho: The correlation of U with the treatment's error.
        sigma: The SD of U.
        tau: The SD of a continuous treatment's error.
        treatment_model: "probit", "logit", "continuous" or "lognormal".
        observed: Three columns: time, event (0/1) and treatment.
        dims: Names for the rows and the columns of the variable.
        entry: Each person's time of entry, if it is delayed.
        upper: For an event that lies in an interval, its upper end; the time is then its lower
            end, and the event is 1. It is NaN for everyone else, or else equal to the time. It
            becomes the variable's fourth column.
        strata: Each person's stratum.
        treatment_starts: With `entry`, "before entry" if the treatment and U already acted on who
            lived to enter, as a gene does. (U, V) is then normal among those alive at the
            stratum's first entry. With "entry" it is normal among those who enter.

    Examples:
        >>> import bayes_coxiv as civ, pymc as pm
        >>> data = civ.simulate(1, 200, 1)
        >>> with pm.Model():
        ...     outcome = civ.IVSurvival(
        ...         "outcome",
        ...         effect=pm.Normal("effect"),
        ...         treatment_predictor=pm.Normal("pull") * data["z"].to_numpy(),
        ...         log_baseline=pm.Normal("log_baseline"),
        ...         rho=pm.Uniform("rho", -0.9, 0.9),
        ...         observed=data[["time", "event", "w"]].to_numpy(),
        ...     )
    """
    offered = [name for name, kind in FAMILIES.items() if kind.region in (HALF_LINE, POINT)]
    family = FAMILIES[choice("treatment_model", treatment_model, offered)]
    choice("treatment_starts", treatment_starts, TREATMENT_STARTS)
    if (tau is None) == family.has_tau:
        raise InputError(
            'Give tau with treatment_model="continuous" or "lognormal", and only then.'
        )
    cohort = read_cohort(family, observed, cuts, entry, upper, strata, treatment_starts)
    baseline = _read_baseline(log_baseline, cohort, stratified=strata is not None)

    def unpacked(effect: Any, risk: Any, index: Any, baseline: Any, scalars: Any) -> _Given:
        rho, sigma, tau = (scalars.flatten()[k] for k in range(3))
        by_stratum = baseline.reshape((len(cohort.origins), len(cohort.edges) - 1))
        return _Given(effect, risk, index, by_stratum, rho, sigma, tau)

    def logp(value: Any, *given: Any) -> Any:
        return _log_density(cohort, value, unpacked(*given))

    def random(*given: Any, rng: Any = None, size: Any = None) -> Any:
        return _draw(cohort, unpacked(*given), rng)

    people, width = cohort.observed.shape
    each = [pt.zeros(people) + value for value in (effect, hazard_predictor, treatment_predictor)]
    # PyTensor can infer the variable's width only from a parameter that has it.
    scalars = _read_scalars(rho, sigma, tau) + [pt.constant(0.0, dtype="float64")] * (width - 3)
    return pm.CustomDist(
        name,
        *each,
        baseline.flatten(),
        pt.stack(scalars),
        logp=logp,
        random=random,
        signature="(),(),(),(j),(m)->(m)",
        observed=cohort.observed,
        dims=dims,
    )


def _read_scalars(rho: Any, sigma: Any, tau: Any) -> list[Any]:
    for label, value, limits in (("rho", rho, (-1, 1)), ("sigma", sigma, (0,)), ("tau", tau, (0,))):
        if is_number(value):
            between(label, value, *limits)
    scalars = [
        pt.as_tensor_variable(value).astype("float64")
        for value in (rho, sigma, 1.0 if tau is None else tau)
    ]
    if any(value.ndim for value in scalars):
        raise InputError("rho, sigma and tau must be scalars, the same for everyone.")
    return scalars


def _read_baseline(log_baseline: Any, cohort: GivenCohort, *, stratified: bool) -> Any:
    baseline = pt.atleast_1d(pt.as_tensor_variable(log_baseline))
    shape = tuple(baseline.shape.eval(mode="FAST_COMPILE").tolist())
    intervals = len(cohort.edges) - 1
    wanted = (len(cohort.origins), intervals)
    if stratified and shape != wanted:
        raise InputError(
            f"log_baseline needs the shape {wanted}, and has {shape}: a row for each stratum, "
            "with one more value than there are cuts."
        )
    if not stratified and shape != (intervals,):
        raise InputError(f"log_baseline needs {intervals} values, one more than there are cuts.")
    return baseline


def _form(cohort: GivenCohort) -> Form:
    family = cohort.family
    form = simplest_form(family)._replace(gaps=int(cohort.interval_censored))
    if not cohort.selected_by_entry:
        return form
    return form._replace(entering=1, parts=len(family.levels) or 1, fast=not family.exponential)


def _log_density(cohort: GivenCohort, value: Any, given: _Given) -> Any:
    """Each person's log-likelihood of `value`, whose columns are those of `cohort.observed`."""
    family = cohort.family
    edges = cohort.edges
    time, event, dose = (value[..., k] for k in range(3))
    rates = pt.exp(given.log_baseline)

    def baseline_between(start: Any, stop: Any) -> Any:
        """Λ0(stop) − Λ0(start), for each person."""
        opens, closes = (pt.clip(end[:, None], edges[:-1], edges[1:]) for end in (start, stop))
        if len(cohort.origins) == 1:
            return pt.dot(closes - opens, rates[0])
        return pt.sum((closes - opens) * rates[cohort.stratum], axis=1)

    log_ratio = given.risk + given.effect * dose
    start = cohort.entry
    before_entry = []
    dose_slopes = []
    if cohort.selected_by_entry:  # survival to entry is counted, and then divided out again
        start = cohort.origins[cohort.stratum]
        untreated = baseline_between(start, cohort.entry) * pt.exp(given.risk)
        if family.levels:
            before_entry = [untreated * pt.exp(given.effect * level) for level in family.levels]
        else:
            before_entry = [untreated]
            dose_slopes = [given.effect]
    gaps = []
    if cohort.interval_censored:
        upper = value[..., 3]
        gaps = [baseline_between(time, upper) * pt.exp(log_ratio)]
        event = pt.switch(upper > time, 0.0, event)
    interval = pt.sum(time[:, None] > edges[1:-1], axis=1)
    predictors = Predictors(
        hazards=[baseline_between(start, time) * pt.exp(log_ratio)],
        index=given.index,
        scalars=[pt.arctanh(given.rho), pt.log(given.sigma), pt.log(given.tau)],
        event_log_hazard=event * (given.log_baseline[cohort.stratum, interval] + log_ratio),
        gaps=gaps,
        before_entry=before_entry,
        dose_slopes=dose_slopes,
    )
    terms = log_likelihood(_form(cohort), predictors, family.response(dose), event[None])
    if family.exponential:
        terms += family.log_jacobian(dose)
    possible = (pt.abs(given.rho) < 1) & (given.sigma > 0) & (given.tau > 0)
    return pt.switch(possible & (time >= cohort.entry), terms, -np.inf)


def _draw(cohort: GivenCohort, given: _Given, rng: np.random.Generator) -> np.ndarray:
    """A replicate of `cohort.observed`."""
    knots = np.append(cohort.edges[:-1], cohort.end)
    totals = np.cumsum(np.exp(given.log_baseline) * np.diff(knots), axis=1)
    totals = np.pad(totals, ((0, 0), (1, 0)))
    dose, failure = np.empty((2, len(cohort.entry)))

    def draw(who: np.ndarray, start: np.ndarray) -> np.ndarray:
        v, confounder = draw_latent(given.rho, given.sigma, len(who), rng)
        dose[who] = cohort.family.draw(given.index[who], v, given.tau)
        log_ratio = given.risk[who] + given.effect[who] * dose[who] + confounder
        needed = rng.exponential(size=len(who)) * np.exp(-np.clip(log_ratio, -600, 600))
        for stratum, total in enumerate(totals):
            own = cohort.stratum[who] == stratum
            begun = np.interp(np.maximum(start[own], cohort.origins[stratum]), knots, total)
            failure[who[own]] = np.interp(begun + needed[own], total, knots, right=np.inf)
        return failure[who]

    draw_until_entry(draw, cohort.entry, selected=cohort.selected_by_entry)
    time = np.minimum(failure, cohort.end)
    columns = [time, np.isfinite(failure), dose]
    if cohort.interval_censored:
        columns.append(time)
    return np.column_stack(columns)
