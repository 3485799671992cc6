"""Simulation-based calibration: a truth drawn from the prior ranks uniformly in its posterior.

The default priors and cuts follow the data's scale, which would make them differ from one
replication to the next. They are frozen from one pilot data set, whose covariates are reused.
"""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

import bayes_coxiv as civ
from bayes_coxiv.inference.posterior.sampling import sample
from bayes_coxiv.inference.priors.joint import JointPrior
from bayes_coxiv.likelihood.marginal import Likelihood
from bayes_coxiv.model.generate import draw_failures
from bayes_coxiv.simulation.methods import record_of
from bayes_coxiv.simulation.scenarios import FORMULA
from validation.estimators import SHORT_CHAINS

RANKS = 100
"""A truth is ranked among 99 thinned draws."""


@cache
def pilot_prior(treatment: str, n: int) -> JointPrior:
    """The default prior for scenario 1, or for the same data with a continuous treatment."""
    data = civ.simulate(scenario=1, n=n, random_seed=1)
    if treatment == "continuous":
        data["w"] = data["z"] + np.random.default_rng(2).normal(size=n)
    return JointPrior(civ.CoxIV(FORMULA, data)._spec)


def from_prior(n: int, rng: np.random.Generator, *, treatment: str) -> pd.DataFrame:
    """Draw every parameter from the prior, and then the data. The truth travels in `attrs`."""
    prior = pilot_prior(treatment, n)
    natural = prior.parameters.to_natural(prior.to_theta(prior.draw(1, rng)))[0]
    dose, (failure,) = draw_failures(prior.parameters, prior.spec.design.people, natural, rng)
    censoring = np.minimum(rng.exponential(2, n), prior.parameters.grid.right[-1])
    data = pd.DataFrame(
        {"time": np.minimum(failure, censoring), "event": (failure <= censoring) * 1.0, "w": dose}
    )
    data.attrs = {"treatment": treatment, "natural": natural.tolist()}
    return data


def ranks(data: pd.DataFrame, rng: np.random.Generator) -> dict[str, Any]:
    """The rank of each true value. The effect is given less its truth, so it should cover 0."""
    prior, truth = pilot_prior(data.attrs["treatment"], len(data)), np.array(data.attrs["natural"])
    time, event, dose = (data[name].to_numpy(copy=True) for name in ("time", "event", "w"))
    design = prior.spec.design.with_people(time=time, upper=time, event=event, treatment=dose)
    fit = sample(replace(prior.spec, design=design), **SHORT_CHAINS, random_seed=rng)
    thinned = fit.natural[np.linspace(0, len(fit.natural) - 1, RANKS - 1).astype(int)]
    where, values = prior.parameters, np.vstack([truth, thinned])
    quantities = {
        f"{part} {term}": values[:, position]
        for position, (part, term) in enumerate(where.labels)
        if term != "sigma"
    }
    quantities["baseline first"], quantities["baseline last"] = values[:, where.baseline].T[[0, -1]]
    # A sampler that ignored the data would rank every parameter uniformly, but not this.
    likelihood = Likelihood(design, "piecewise")
    quantities["log-likelihood"] = np.array(
        [likelihood.evaluate(theta).value for theta in where.from_natural(values)]
    )
    record = record_of(fit)
    return {
        **record,
        **{name: record[name] - truth[0] for name in ("estimate", "lower", "upper")},
        **{f"rank {name}": np.sum(value[1:] < value[0]) for name, value in quantities.items()},
        **{name: fit.findings[name] for name in ("r_hat", "ess", "divergences")},
        "events": event.sum(),
        "quick": float(fit.findings["sampler"] == "rotation"),
    }
