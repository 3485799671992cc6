"""The likelihood as a PyMC distribution, for models of one's own."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_coxiv._errors import InputError
from bayes_coxiv.columns.options import between, choice, is_number
from bayes_coxiv.design.intervals import increasing_times
from bayes_coxiv.families.treatments import FAMILIES, HALF_LINE, POINT, Family
from bayes_coxiv.likelihood.integrators import simplest_form
from bayes_coxiv.likelihood.op import log_likelihood
from bayes_coxiv.model.integrand import draw_latent
from bayes_coxiv.model.predictors import Predictors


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
) -> Any:
    """Add the joint likelihood of time and treatment, with U integrated out, to a PyMC model.

    The hazard is exp(log_baseline(t) + effect × W + hazard_predictor + U). `effect` and the two
    predictors may be scalars or have one value per person; `rho`, `sigma` and `tau` are scalars.
    It gives one log-likelihood per person. Predictive draws are censored only at the last
    observed time.

    Args:
        name: The variable's name.
        effect: The treatment's log hazard ratio.
        hazard_predictor: The rest of the log hazard, with no intercept.
        treatment_predictor: The linear predictor of the treatment equation.
        log_baseline: The log baseline hazard in each interval: one more value than `cuts`.
        cuts: The interior cut points. Intervals are (c[j-1], c[j]].
        rho: The correlation of U with the treatment's error.
        sigma: The SD of U.
        tau: The SD of a continuous treatment's error.
        treatment_model: "probit", "logit", "continuous" or "lognormal".
        observed: Three columns: time, event (0/1) and treatment.
        dims: Names for the rows and the columns of `observed`.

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
    if (tau is None) == family.has_tau:
        raise InputError(
            'Give tau with treatment_model="continuous" or "lognormal", and only then.'
        )
    edges = np.array([0.0, *increasing_times(cuts, "cuts"), np.inf])
    data = _read_observed(observed, family)
    family.check("the treatment", data[:, 2])
    for label, value, limits in (("rho", rho, (-1, 1)), ("sigma", sigma, (0,)), ("tau", tau, (0,))):
        if is_number(value):
            between(label, value, *limits)
    scalars = [
        pt.as_tensor_variable(v).astype("float64")
        for v in (rho, sigma, 1.0 if tau is None else tau)
    ]
    baseline = pt.atleast_1d(pt.as_tensor_variable(log_baseline))
    if any(value.ndim for value in scalars):
        raise InputError("rho, sigma and tau must be scalars, the same for everyone.")
    if baseline.ndim != 1 or int(baseline.shape[0].eval()) != len(edges) - 1:
        raise InputError(
            f"log_baseline needs {len(edges) - 1} values, one more than there are cuts."
        )
    form = simplest_form(family)

    def logp(value: Any, effect: Any, risk: Any, index: Any, baseline: Any, scalars: Any) -> Any:
        time, event, dose = (value[..., k] for k in range(3))
        baseline = pt.flatten(baseline)
        rho, sigma, tau = (pt.flatten(scalars)[k] for k in range(3))
        exposure = pt.clip(time[:, None], edges[:-1], edges[1:]) - edges[:-1]
        interval = pt.sum(time[:, None] > edges[1:-1], axis=1)
        log_ratio = risk + effect * dose
        predictors = Predictors(
            hazards=[pt.dot(exposure, pt.exp(baseline)) * pt.exp(log_ratio)],
            index=index,
            scalars=[pt.arctanh(rho), pt.log(sigma), pt.log(tau)],
            event_log_hazard=event * (baseline[interval] + log_ratio),
        )
        terms = log_likelihood(form, predictors, family.response(dose), event[None])
        terms += family.log_jacobian(data[:, 2])
        return pt.switch((pt.abs(rho) < 1) & (sigma > 0) & (tau > 0), terms, -np.inf)

    def random(*given: Any, rng: Any = None, size: Any = None) -> Any:
        effect, risk, index, baseline, scalars = given
        rho, sigma, tau = np.ravel(scalars)
        end = max(data[:, 0].max(), edges[-2])
        v, confounder = draw_latent(rho, sigma, len(data), rng)
        dose = family.draw(index, v, tau)
        linear = risk + effect * dose + confounder
        knots = np.append(edges[:-1], end)
        total = np.append(0, np.cumsum(np.exp(np.ravel(baseline)) * np.diff(knots)))
        needed = rng.exponential(size=len(data)) * np.exp(-linear)
        return np.column_stack([np.interp(needed, total, knots), needed < total[-1], dose])

    each = [
        pt.zeros(len(data)) + value for value in (effect, hazard_predictor, treatment_predictor)
    ]
    return pm.CustomDist(
        name,
        *each,
        baseline,
        pt.stack(scalars),
        logp=logp,
        random=random,
        signature="(),(),(),(j),(m)->(m)",
        observed=data,
        dims=dims,
    )


def _read_observed(observed: Any, family: Family) -> np.ndarray:
    try:
        data = np.array(observed, dtype=float)
    except (TypeError, ValueError):
        data = np.empty(0)
    if data.ndim != 2 or data.shape[1] != 3 or not len(data) or not np.isfinite(data).all():
        raise InputError(
            "observed must be three columns of numbers with none missing, as in "
            'data[["time", "event", "w"]].'
        )
    doses = np.isin(data[:, 2], family.arms or data[:, 2])
    if data[:, 0].min() < 0 or not np.all(np.isin(data[:, 1], (0, 1)) & doses):
        raise InputError(
            "observed needs times of 0 or more, then a 0/1 event, then the treatment, which is 0/1 "
            'unless treatment_model="continuous". Check the order of its columns.'
        )
    return data
