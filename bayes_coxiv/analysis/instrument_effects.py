"""What the instrument says with no latent model: intention to treat, and effects on compliers."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from bayes_coxiv._errors import warn
from bayes_coxiv._progress import busy
from bayes_coxiv._threads import limit_cores
from bayes_coxiv.analysis.inputs import read_times
from bayes_coxiv.data.design import Design
from bayes_coxiv.data.options import interval_level
from bayes_coxiv.data.quantiles import weighted_quantiles
from bayes_coxiv.instrument.adjustment import Adjustment
from bayes_coxiv.instrument.censoring import Censoring, Predictors
from bayes_coxiv.instrument.follow_up import follow_up
from bayes_coxiv.instrument.g_estimation import GEstimator
from bayes_coxiv.instrument.index import instrument_index
from bayes_coxiv.instrument.moments import Moments, covariance_of_totals
from bayes_coxiv.instrument.sampling import pilot_sample
from bayes_coxiv.instrument.survival import Arm
from bayes_coxiv.model import specification_of
from bayes_coxiv.results.display import NotedFrame, ordered_product

_QUANTITIES = (
    "itt_survival_difference",
    "itt_rmst_difference",
    "uptake_difference",
    "complier_survival_difference",
    "complier_rmst_difference",
    "complier_survival_treated",
    "complier_survival_untreated",
    "treated_log_hazard_ratio",
)
_NOTABLE = 0.05
Row = tuple[float, float, float, float, bool]
"""The estimate, its SE, its limits, and whether those are the hull of two pieces."""


@busy("Asking the instrument")
def instrument_effects(model: Any, times: Any = None, *, level: float = 0.95) -> pd.DataFrame:
    """What the instrument says by itself, with no confounder U and no normal model.

    It adjusts for the covariates and strata, and allows censoring to depend on them, on the
    treatment and on the instrument. Several instruments are combined into one index.

    Args:
        model: A model, or a fit of one.
        times: When to evaluate; by default the quartiles of the event times.
        level: The intervals' probability.

    Returns:
        `estimate`, `se`, `lower` and `upper`, indexed by (quantity, time). The instrument's own
        effects, per unit of it, are `itt_survival_difference`, `itt_rmst_difference` and
        `uptake_difference`. Their ratios, per unit of treatment, are
        `complier_survival_difference` and `complier_rmst_difference`, and for a binary treatment
        and instrument `complier_survival_treated` and `complier_survival_untreated`. Those have
        Anderson–Rubin sets, which hold with a weak instrument and may be unbounded.
        `treated_log_hazard_ratio` is the G-estimate of R's ivtools. With several causes those mean
        free of any event (for illness and death, alive), and each cause has its own
        `"itt_incidence_difference: relapse"` and `"complier_incidence_difference: relapse"`.

    Examples:
        >>> import bayes_coxiv as civ
        >>> model = civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", civ.simulate(1, 2000, 1))
        >>> found = civ.instrument_effects(model, times=[0.5])
        >>> bool(found.loc[("uptake_difference", 0.5), "lower"] > 0)
        True
    """
    design, level = specification_of(model).design, interval_level(level)
    with limit_cores():
        study = _Study(design, level)
        times = study.usual_times() if times is None else read_times(times)
        found = [study.at(time) if time <= study.last else {} for time in times.tolist()]
        warn(doubts := study.doubts(times))
    names = [name for name in _QUANTITIES if study.trial or not name.endswith("treated")]
    names = names[: -1 if design.layout.has_illness and design.layout.delayed_entry else None]
    names += [
        f"{who}_incidence_difference: {label}"
        for label in design.layout.causes
        for who in ("itt", "complier")
    ]
    rows = [at.get(name, (*[np.nan] * 4, False)) for name in names for at in found]
    table = pd.DataFrame(
        [row[:4] for row in rows],
        ordered_product({"quantity": names, "time": times}),
        ["estimate", "se", "lower", "upper"],
    )
    notes = study.notes()
    if split := dict.fromkeys(table.index.get_level_values(0)[[row[4] for row in rows]]):
        notes.append(
            f"The set for {', '.join(split)} is in two pieces at some time, as happens with a "
            "weak instrument. Its hull is shown."
        )
    if _QUANTITIES[-1] in names and any(np.isnan(at[_QUANTITIES[-1]][0]) for at in found if at):
        notes.append("Where the G-estimate is missing, its equation has no root.")
    name = design.layout.treatment.names[0]
    title = f"What the instrument alone says of {name}, with {100 * level:g}% intervals"
    return NotedFrame.of(
        table,
        title,
        [*doubts, *notes],
        reading=notes[0],
        level=level,
        causes=design.layout.causes,
        time_name=design.layout.time_name,
    )


class _Study:
    """The two arms and the working models, which serve every time."""

    def __init__(self, design: Design, level: float) -> None:
        layout, people = design.layout, design.people
        self._design, pilot, self._follow_up = design, pilot_sample(design), follow_up(design)
        self._adjustment = adjustment = Adjustment(design, pilot)
        self._index = index = instrument_index(design, adjustment)
        time, residual = self._follow_up.time, index.residual
        predictors = Predictors(design, adjustment, pilot)
        censoring = Censoring(design, time - people.entry, residual, predictors, pilot)
        self._arms = [
            Arm(design, time, np.flatnonzero(side), np.abs(residual), censoring)
            for side in (residual > 0, residual <= 0)
        ]
        self.last = min(censoring.horizon + people.entry.max(), *(arm.last for arm in self._arms))
        if people.illness is not None and layout.delayed_entry:  # to enter is to be still well
            time, event = np.minimum(time, people.illness), 1.0 * (people.fate > 0)
            design = design.with_people(time=time, upper=time, event=event)
        self.trial, self._g = index.is_trial(design), GEstimator(design, time, index)
        self._lever = residual / (people.weight @ residual**2)
        # With delayed entry, uptake is that among everyone alive at the first entry.
        weight, self._uptake = self._g.entry_weight, np.empty(len(people))
        for rows in (arm.rows for arm in self._arms):
            mass = people.weight[rows] * np.abs(residual[rows])
            dose, relative = (
                people.treatment[rows],
                weight[rows] / np.average(weight[rows], weights=mass),
            )
            mean = np.average(dose, weights=mass * relative)
            self._uptake[rows] = mean + relative * (dose - mean)
        count, clusters = layout.counts["people"], layout.counts["clusters"]
        self._inflation = count / max(count - adjustment.size + 1, 1)
        self._critical = float(ndtri(0.5 + level / 2))
        if layout.cluster is not None:
            self._inflation *= clusters / (clusters - 1)
            self._critical = float(stdtrit(clusters - 1, 0.5 + level / 2))

    def usual_times(self) -> np.ndarray:
        people, seen = self._design.people, self._follow_up.seen
        times = weighted_quantiles(
            seen[people.failed], people.weight[people.failed], [0.25, 0.5, 0.75]
        )
        return pd.unique(np.minimum(times, self.last))

    def _moments(self, outcome: np.ndarray) -> Moments:
        """Least squares on the instrument and the covariates, with a sandwich."""
        design, residual = self._design, self._index.residual
        columns = self._adjustment.residuals(np.array([outcome, self._uptake]))
        slopes = columns @ (design.people.weight * self._lever)
        terms = (columns - np.outer(slopes, residual)) * self._lever
        fitting = (
            self._index.covariance(design, columns[0]) / (design.people.weight @ residual**2) ** 2
        )
        covariance = self._inflation * covariance_of_totals(design, terms) + fitting
        return Moments(slopes[0], slopes[1], covariance)

    def _plain(self, estimate: float, variance: float) -> Row:
        se = float(np.sqrt(variance))
        return estimate, se, estimate - self._critical * se, estimate + self._critical * se, False

    def _ratio(self, moments: Moments) -> Row:
        se = float(moments.spread(moments.ratio) / max(abs(moments.uptake), 1e-300))
        return moments.ratio, se, *moments.accepted(self._critical)

    def at(self, time: float) -> dict[str, Row]:
        """Every quantity at one time."""
        people, rows = self._design.people, {}
        names = ["survival_difference", "rmst_difference"]
        names += [f"incidence_difference: {label}" for label in self._design.layout.causes]
        outcomes = np.zeros((len(names) + 1, len(people)))
        for arm in self._arms:
            outcomes[:-1, arm.rows] = own = arm.outcomes(time)
            if self.trial:
                outcomes[-1, arm.rows] = arm.among(people.treatment, time, own[0])
        for name, outcome in zip(names, outcomes, strict=False):
            moments = self._moments(outcome)
            rows[f"itt_{name}"] = self._plain(moments.outcome, moments.covariance[0, 0])
            rows[f"complier_{name}"] = self._ratio(moments)
        rows["uptake_difference"] = self._plain(moments.uptake, moments.covariance[1, 1])
        if self.trial:
            rows["complier_survival_treated"] = self._ratio(self._moments(outcomes[-1]))
            untreated = self._moments(outcomes[-1] - outcomes[0])
            rows["complier_survival_untreated"] = self._ratio(untreated)
        return rows | {"treated_log_hazard_ratio": self._g.at(time, self._critical)}

    def doubts(self, times: np.ndarray) -> list[str]:
        """What is wrong with the times that were asked for."""
        people, (middle, seen, doubts) = self._design.people, self._follow_up
        found, usable = list(doubts), times[times <= self.last].tolist()
        if len(usable) < len(times):
            found.append(
                f"The follow-up of one arm, or of one treatment group, ends at {self.last:g}. The "
                "instrument says nothing of a later time, so those rows are empty."
            )
        if times.min() < people.entry.min():
            found.append(
                f"Time {times.min():g} is before the first entry ({people.entry.min():g}). "
                "Survival counts from then. Give times on the scale of the data."
            )
        if thin := [t for t in usable if max(arm.unfollowed(t) for arm in self._arms) > _NOTABLE]:
            found.append(
                f"From time {min(thin):g}, some kinds of people have nearly all been censored, so "
                "the rest cannot stand in for them. Report an earlier time."
            )
        events = people.weight * people.failed / (people.weight @ people.failed)
        if blurred := [
            t for t in usable if events @ (np.abs(t - middle) < seen - middle) > _NOTABLE
        ]:
            found.append(
                f"Time {blurred[0]:g} falls between two visits, and events stand at the midpoints, "
                "so survival there is rough. Ask for times at which everyone was seen."
            )
        return found

    def notes(self) -> list[str]:
        """How to read the table."""
        layout, unit = self._design.layout, "one unit of treatment as the instruments predict it"
        if not self._index.estimated:
            unit = "one unit of the instrument"
        notes = [
            f"Intention to treat and uptake are the effects of {unit}. Compliers are those whose "
            "treatment it moves, if it moves nobody the other way; their effects are per unit of "
            "treatment, with Anderson-Rubin sets.",
            "The G-estimate is a log hazard ratio among the treated, not conditional on U. It "
            "assumes that ratio constant, and a Cox model of the observed data.",
        ]
        notes += ["All are adjusted for the covariates and strata."] * (self._adjustment.size > 1)
        meaning = "death" if layout.has_illness else "any event"
        notes += [f"Survival, RMST and the G-estimate are of {meaning}."] * bool(layout.causes)
        notes += ["The treatment's levels count as 0, 1, 2 and so on."] * bool(layout.dose_labels)
        return notes + ["Survival and RMST count from the first entry."] * layout.delayed_entry
