"""Power-scaling of the prior and the likelihood (Kallioinen et al., 2023), through ArviZ."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError
from bayes_coxiv._progress import busy
from bayes_coxiv._threads import limit_cores
from bayes_coxiv.inference.posterior.mixing import array_statistics
from bayes_coxiv.inference.priors.joint import JointPrior
from bayes_coxiv.inference.priors.tilt import Tilt
from bayes_coxiv.likelihood.marginal import Likelihood
from bayes_coxiv.results.display import Page, Printable
from bayes_coxiv.results.posterior import Draws
from bayes_coxiv.results.public import unwrapped

THRESHOLD = 0.05
# Pareto smoothing fits the largest fifth of the weights, and needs five of them.
_FEWEST_DRAWS = 25
_NEAR_POWERS = (0.99, 1.01)
"""The sensitivity is a slope between these, as in ArviZ's `psense`."""


@dataclass(frozen=True, eq=False, repr=False)
class PowerScaling(Printable):
    """The result of `power_scaling`.

    Attributes:
        idata: The posterior with `log_prior` and `log_likelihood` groups, for ArviZ's `psense`
            functions. The log-likelihood is summed over people, so it is of no use to LOO.
    """

    idata: Any
    notes: tuple[str, ...]
    _table: pd.DataFrame
    _draws: dict[tuple[str, str], np.ndarray]

    def summary(self) -> pd.DataFrame:
        """By (part, term): the sensitivity to the `prior` and the `likelihood`, and a `diagnosis`.

        `rho_prior` is the sensitivity to the prior on ρ alone.
        """
        return self._table.copy()

    def _page(self) -> Page:
        return Page(
            "Power-scaling sensitivity",
            (),
            self._table.map(lambda v: v if isinstance(v, str) else f"{v:.3f}").reset_index(),
            2,
            self.notes,
        )


def draws_of(result: PowerScaling, label: tuple[str, str]) -> np.ndarray:
    """The draws of one parameter, as (chain, draw)."""
    return result._draws[label]  # noqa: SLF001


def power_weights(log_density: np.ndarray, power: float) -> np.ndarray:
    """The weights, as (chain, draw), that raise a density to a power. They sum to 1."""
    if np.ptp(log_density) < 1e-9:
        return np.full(log_density.shape, 1 / log_density.size)
    weights = np.exp(array_statistics().power_scale_lw(log_density, alpha=power, axis=(0, 1)))
    return weights / weights.sum()


@busy("Power-scaling")
def power_scaling(posterior: Any) -> PowerScaling:
    """How far the posterior moves when the priors, or the likelihood, are raised to a power.

    The baseline's smoothing prior is part of the model's structure, and is not scaled. Nor are
    site effects, though the priors on their SDs and correlation are. An anchored posterior stays
    anchored: its likelihood is the one that the instrument has tilted.

    Examples:
        >>> import bayes_coxiv as civ
        >>> model = civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", civ.simulate(1, 2000, 1))
        >>> scaling = civ.power_scaling(model.sample(250, random_seed=1))
        >>> scaling.summary().loc[("hazard", "x"), "diagnosis"]
        'little moved by the prior'
    """
    import xarray

    posterior = unwrapped(posterior)
    if not isinstance(posterior, Draws):
        raise InputError("Power-scaling needs a posterior: pass the result of model.sample().")
    posterior.spec.require_independent("Power-scaling", "Use rho_sensitivity().")
    prior = JointPrior(posterior.spec)
    parameters = posterior.parameters
    theta = posterior.theta
    if len(theta) < _FEWEST_DRAWS:
        raise InputError(
            f"Power-scaling needs at least {_FEWEST_DRAWS} draws, and this posterior has "
            f"{len(theta)}. Sample again with more, as in model.sample(1000)."
        )
    with limit_cores():
        total = Likelihood(posterior.spec.design).values(theta)
    if posterior.anchored:
        total += Tilt(**posterior.findings["tilt"]).value(theta)
    y = prior.from_theta(theta, posterior.idata["posterior"])
    labels = parameters.labels
    shape = (posterior.settings.get("chains", 1), -1)

    def dataset(values: dict[str, np.ndarray]) -> Any:
        return xarray.Dataset(
            {name: (("chain", "draw"), v.reshape(shape)) for name, v in values.items()}
        )

    scaled = [
        v for v in prior.variables if v.hierarchy is None and not v.name.startswith("baseline_step")
    ]
    log_prior = {v.name: v.prior.log_density(y[:, v.span]).sum(axis=1) for v in scaled}
    free = {
        label: posterior.natural[:, k].reshape(shape)
        for k, label in enumerate(labels)
        if k not in posterior.fixed
    }
    free |= posterior.extras
    groups = {"log_prior": dataset(log_prior), "log_likelihood": dataset({"outcome": total})}

    def sensitivity(group: str, names: list[str]) -> list[float]:
        log_density = np.sum([groups[f"log_{group}"][name].values for name in names], axis=0)
        if np.ptp(log_density) < 1e-9:
            return [0.0] * len(free)
        weights = [power_weights(log_density, power) for power in _NEAR_POWERS]
        slope = array_statistics().power_scale_sense
        return [float(slope(draws, *weights, *_NEAR_POWERS)) for draws in free.values()]

    index = posterior.summary().index.delete(list(posterior.fixed))
    table = pd.DataFrame({"prior": sensitivity("prior", list(log_prior))}, index)
    if prior.rhos:
        table["rho_prior"] = sensitivity("prior", [v.name for v in prior.rhos.values()])
    table["likelihood"] = sensitivity("likelihood", ["outcome"])
    moved = np.where(
        table["likelihood"] >= THRESHOLD, "prior and data both matter", "mostly the prior"
    )
    table["diagnosis"] = np.where(table["prior"] >= THRESHOLD, moved, "little moved by the prior")
    notes = [
        f"A sensitivity of {THRESHOLD} or more is worth a look. Where prior and data both matter "
        "they may conflict: compare the priors in rho_sensitivity()."
    ]
    if posterior.anchored:
        notes.append("The posterior is anchored, and so is the likelihood that is scaled here.")
    if posterior.layout.has_offsets:
        notes.append("The priors of the terms that you added in PyMC are not scaled.")
    flat = [v.name for v in scaled if np.ptp(log_prior[v.name]) < 1e-9]
    if flat:
        notes.append(
            "Power-scaling cannot move a flat prior, so it says nothing of that on "
            f"{', '.join(flat)}."
        )
    draws = posterior.idata["posterior"].to_dataset().drop_vars("u", errors="ignore")
    return PowerScaling(
        xarray.DataTree.from_dict({"posterior": draws, **groups}),
        tuple(notes),
        table,
        free,
    )
