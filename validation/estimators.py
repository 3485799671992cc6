"""The fits that the validation studies make, recording more than a study does by itself."""

from typing import Any

import numpy as np
import pandas as pd

import bayes_coxiv as civ
from bayes_coxiv.simulation.methods import record_of
from bayes_coxiv.simulation.scenarios import FORMULA

PAPER_FORMULA = "Surv(time, event) ~ x + [w ~ 0 + z - x]"
SHORT_CHAINS: dict[str, Any] = {"chains": 2, "draws": 250, "tune": 100}
"""A seventh of the default's work. Interval limits are noisier, which can only cost coverage."""
HORIZON = 0.5
"""The time of the survival difference; about half of the people have had the event by then."""
PARAMETERS = {
    "beta_x": ("hazard", "x"),
    "alpha": ("treatment", "z"),
    "sigma": ("confounding", "sigma"),
    "rho": ("confounding", "rho"),
}

Record = dict[str, Any]


def every_parameter(fit: Any) -> Record:
    """A study's usual record, with the other parameters and ρ's interval."""
    summary = fit.summary()
    return {
        **record_of(fit),
        **{name: summary["estimate"][label] for name, label in PARAMETERS.items()},
        **{f"rho_{side}": summary[side][PARAMETERS["rho"]] for side in ("lower", "upper")},
        "second_mode": bool(fit._inner.findings["second_mode"]),
    }


def survival_difference(fit: Any, time: float = HORIZON) -> Record:
    """The population effect of w = 1 against w = 0, with its interval."""
    doses = None if fit._inner.layout.family.arms else (0, 1)
    row = civ.effects(fit, [time], doses=doses).loc["survival_difference"].iloc[0]
    return {f"survival_{name}": row[name] for name in ("estimate", "lower", "upper")}


def converged_em(data: pd.DataFrame, rng: np.random.Generator) -> Record:
    """Our EM on the paper's model, so that only the algorithm differs from `paper_em`."""
    model = civ.CoxIV(PAPER_FORMULA, data)
    return every_parameter(model.fit_em(baseline="breslow", random_seed=rng, progressbar=False))


def mle(data: pd.DataFrame, rng: np.random.Generator, *, sigma: float = 1.0) -> Record:
    """The default MLE, with its Wald interval beside its profile interval."""
    fit = civ.CoxIV(FORMULA, data, sigma=sigma).fit_mle(progressbar=False)
    wald = fit._inner.wald(0.95)
    return {
        **every_parameter(fit),
        **survival_difference(fit),
        **{f"wald_{side}": wald[side][0] for side in ("lower", "upper")},
        "cautioned": bool(fit._inner.wald_caution()),
    }


def posterior(data: pd.DataFrame, rng: np.random.Generator, *, sigma: float = 1.0) -> Record:
    """The default posterior, from short chains."""
    model = civ.CoxIV(FORMULA, data, sigma=sigma)
    fit = model.sample(**SHORT_CHAINS, random_seed=rng, progressbar=False)
    return {
        **every_parameter(fit),
        **survival_difference(fit),
        **fit.summary().iloc[0][["r_hat", "ess_bulk"]],
        "divergences": fit.divergences,
    }
