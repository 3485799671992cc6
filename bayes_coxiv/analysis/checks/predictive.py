"""Prior and posterior predictive simulation, summed up as Kaplan–Meier curves by group."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError
from bayes_coxiv._progress import busy
from bayes_coxiv.columns.options import interval_level, resolve_seed, whole_number
from bayes_coxiv.columns.quantiles import weighted_quantiles
from bayes_coxiv.coxiv import specification_of
from bayes_coxiv.design.checks.strength import linear_first_stage
from bayes_coxiv.design.design import Design
from bayes_coxiv.inference.priors.joint import JointPrior
from bayes_coxiv.model.generate import draw_outcomes, observed, product_limit
from bayes_coxiv.results.display import Page, Printable, ordered_product
from bayes_coxiv.results.fit import Fit
from bayes_coxiv.results.pointwise import person_labels, person_rows
from bayes_coxiv.results.posterior import Draws
from bayes_coxiv.results.public import unwrapped

_MOST_CELLS = 50_000_000


@dataclass(frozen=True, eq=False, repr=False)
class Predictive(Printable):
    """The result of `predictive`.

    Attributes:
        kind: "prior", "posterior", or "fitted" for a point fit.
        idata: A DataTree with the replicated `time`, `event` and `treatment` of each person, in
            the input's order, and the same as `observed_data`.
        time_name: The name of the time column.
    """

    kind: str
    idata: Any
    time_name: str
    notes: tuple[str, ...]
    _index: pd.MultiIndex
    _observed: np.ndarray
    _replicated: np.ndarray

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """By (instrument, treatment, time): `observed` survival, and the replicates' band.

        That is their median, `estimate`, with `lower` and `upper`. A curve is NaN past its
        group's last follow-up.
        """
        tail = (1 - interval_level(level)) / 2
        followed = ~np.isnan(self._replicated).all(axis=0)  # a group may always be empty
        limits = np.full((3, len(followed)), np.nan)
        limits[:, followed] = np.nanquantile(
            self._replicated[:, followed], [0.5, tail, 1 - tail], axis=0
        )
        columns = dict(zip(("estimate", "lower", "upper"), limits, strict=True))
        return pd.DataFrame({"observed": self._observed, **columns}, self._index)

    def _page(self) -> Page:
        table = self.summary().dropna()
        table["inside"] = table["observed"].between(table["lower"], table["upper"])
        share = table.groupby(level=["instrument", "treatment"], sort=False)["inside"].mean()
        title = f"{self.kind.capitalize()} predictive check, {len(self._replicated)} replicates"
        return Page(
            title,
            (),
            share.rename("share of the curve in the 95% band").reset_index(),
            2,
            self.notes,
        )


def replicable(design: Design, draws: int) -> Design:
    """The design with a row for each person. It refuses more replicates than fit in memory."""
    count = design.layout.counts["people"]
    if draws * count > _MOST_CELLS:
        raise InputError(
            f"draws times people is over the limit of {_MOST_CELLS:,}. "
            f"Use draws={int(_MOST_CELLS // count)}."
        )
    people = design.people.take(person_rows(design))
    if design.layout.weight_type == "frequency":
        people = replace(people, weight=np.ones(len(people)))
    return replace(design, rows=people)


@busy("Simulating replicates")
def predictive(
    source: Any, *, draws: int = 200, random_seed: int | np.random.Generator | None = None
) -> Predictive:
    """Simulate the study again: new confounders, treatments and times for the same covariates.

    Censoring is respected. The censored keep their censoring time, and the others get a later one
    from the Kaplan–Meier curve of censoring. With delayed entry, each replicate survives to entry.

    Args:
        source: A model, to draw the parameters from its prior; a posterior, to take its draws; or
            a point fit, to hold them at its estimate.
        draws: The number of replicated studies.
        random_seed: Makes them repeatable.

    Examples:
        >>> import bayes_coxiv as civ
        >>> model = civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", civ.simulate(1, 2000, 1))
        >>> check = civ.predictive(model.fit_mle(), draws=20, random_seed=1)
        >>> list(check.summary().columns)
        ['observed', 'estimate', 'lower', 'upper']
    """
    import xarray

    spec = specification_of(source)
    rng = np.random.default_rng(resolve_seed(random_seed))
    layout = spec.layout
    draws = whole_number("draws", draws, least=2)
    design = replicable(spec.design, draws)
    people = design.people
    source = unwrapped(source)
    if isinstance(source, Fit):
        kind = "posterior" if isinstance(source, Draws) else "fitted"
        parameters = source.parameters
        pool = np.atleast_2d(source.natural)
        natural = [pool[k] for k in rng.choice(len(pool), draws, replace=draws > len(pool))]
    else:
        prior = JointPrior(spec)
        kind = "prior"
        parameters = prior.parameters
        natural = list(parameters.to_natural(prior.to_theta(prior.draw(draws, rng))))
    replicates = [draw_outcomes(design, parameters, values, rng) for values in natural]
    seen = observed(people)
    arm, arm_labels = _instrument_groups(design)
    split = float(layout.family.cuts(people.treatment, people.weight, 2)[0])
    dose_labels = layout.family.halves(layout.treatment.names[0], split)
    if layout.dose_labels:
        dose_labels = [
            f"{layout.treatment.names[0]} {sign} {layout.dose_labels[int(split)]}"
            for sign in ("<=", ">")
        ]
    origin = min(edges[0] for edges in layout.grid.edges)
    times = np.union1d(origin, people.event_quantiles(np.linspace(0.005, 0.995, 80)))

    def curves(study: dict[str, np.ndarray]) -> np.ndarray:
        """The Kaplan–Meier curve of each (arm, dose) group at `times`, end to end."""
        group = 2 * arm + (study["treatment"] > split)
        result = np.full((2 * len(arm_labels), len(times)), np.nan)
        for k in np.unique(group):
            rows = group == k
            ends, alive = product_limit(
                people.entry[rows], study["time"][rows], study["event"][rows], people.weight[rows]
            )
            steps_passed = np.searchsorted(ends, times, "right")
            curve = np.where(times > origin, np.append(1.0, alive)[steps_passed], 1)
            result[k] = np.where((times <= ends[-1]) | (alive[-1] == 0), curve, np.nan)
        return result.ravel()

    labels = {"person": person_labels(spec.design)}
    stacked = {}
    for name in seen:
        values = np.array([replicate[name] for replicate in replicates])
        stacked[name] = (("chain", "draw", "person"), values[None])
    group_name = "prior_predictive" if kind == "prior" else "posterior_predictive"
    groups = {
        group_name: xarray.Dataset(stacked, labels),
        "observed_data": xarray.Dataset({n: ("person", v.copy()) for n, v in seen.items()}, labels),
    }
    index = ordered_product({"instrument": arm_labels, "treatment": dose_labels, "time": times})
    notes = []
    if layout.interval_censored:
        notes.append(
            "Interval-censored events stand at their midpoints, so the observed curves are "
            "approximate."
        )
    if layout.cluster is not None:
        notes.append("Replicates are of independent people, so the bands ignore clustering.")
    if layout.causes:
        meaning = "alive" if layout.has_illness else "free of any event"
        notes.append(f"The curves are of the share {meaning}.")
    return Predictive(
        kind,
        xarray.DataTree.from_dict(groups),
        layout.time_name,
        tuple(notes),
        index,
        curves(seen),
        np.array([curves(r) for r in replicates]),
    )


def _instrument_groups(design: Design) -> tuple[np.ndarray, list[str]]:
    """Each person's group by the instrument, and the groups' labels.

    One instrument is split at its values or its median. Several are split at the median of
    the treatment that they predict.
    """
    people = design.people
    names = design.layout.instruments.names
    if not names:
        return np.zeros(len(people), dtype=np.int64), ["everyone"]
    name = names[0]
    values = people.instruments[0]
    if len(names) > 1:
        stage = linear_first_stage(design)
        name = "instrument score"
        standardised = design.layout.instruments.standardise(people.instruments)
        values = stage.coefficients[stage.instruments] @ standardised
    distinct, codes = np.unique(values, return_inverse=True)
    if len(distinct) <= 3 and len(names) == 1:
        return codes, [f"{name} = {value:g}" for value in distinct]
    middle = min(float(weighted_quantiles(values, people.weight, 0.5)), distinct[-2])
    labels = [f"{name} <= {middle:.3g}", f"{name} > {middle:.3g}"]
    return (values > middle).astype(np.int64), labels
