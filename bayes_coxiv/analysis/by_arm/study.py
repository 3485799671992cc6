"""A study as the instrument sees it: two arms, and the working models that serve every time."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from bayes_coxiv._notes import Note, doubt
from bayes_coxiv.columns.quantiles import weighted_quantiles
from bayes_coxiv.design.design import Design
from bayes_coxiv.instrument.additive import AdditiveHazard
from bayes_coxiv.instrument.adjustment import full_adjustment
from bayes_coxiv.instrument.bounds import Forms
from bayes_coxiv.instrument.censoring import Censoring
from bayes_coxiv.instrument.clusters import BiasReduced
from bayes_coxiv.instrument.follow_up import follow_up
from bayes_coxiv.instrument.g_estimation import GEstimator
from bayes_coxiv.instrument.index import instrument_index
from bayes_coxiv.instrument.late_start import late_start_doubts, signs_of_late_start
from bayes_coxiv.instrument.moments import Moments, covariance_of_totals
from bayes_coxiv.instrument.sampling import pilot_sample
from bayes_coxiv.instrument.skew import skews
from bayes_coxiv.instrument.survival import Arm
from bayes_coxiv.instrument.working_cox import WorkingCox

G_ESTIMATE = "treated_log_hazard_ratio"
_QUANTITIES = (
    "itt_survival_difference",
    "itt_rmst_difference",
    "uptake_difference",
    "complier_survival_difference",
    "complier_rmst_difference",
    "complier_survival_treated",
    "complier_survival_untreated",
    G_ESTIMATE,
)
_NOTABLE = 0.05


class Row(NamedTuple):
    """One quantity at one time."""

    estimate: float = np.nan
    se: float = np.nan
    lower: float = np.nan
    upper: float = np.nan
    in_pieces: bool = False
    """Whether the limits are the hull of two pieces."""


class Slopes(NamedTuple):
    """The instrument's effects on an outcome and on uptake, with the critical value of each."""

    moments: Moments
    critical: float
    uptake_critical: float


class StudyByArm:
    """The two arms and the working models, which serve every time."""

    def __init__(self, design: Design, level: float) -> None:
        layout, people = design.layout, design.people
        self._design = design
        self._level = level
        self._pilot = pilot_sample(design)
        self._follow_up = follow_up(design)
        self._adjustment = full_adjustment(design, self._pilot)
        self._index = index = instrument_index(design, self._adjustment)
        self.trial = index.is_trial(design)
        self._censoring = self._censoring_model(design)
        self._arms = self._weighted_arms(self._censoring)
        horizon = self._censoring.horizon + people.entry.max()
        self.last = min(horizon, *(arm.last for arm in self._arms))

        time = self._follow_up.time
        if people.illness is not None and layout.delayed_entry:  # to enter is to be still well
            time = np.minimum(time, people.illness)
            first_events = design.with_people(
                time=time, upper=time, event=1.0 * (people.outcome_code > 0)
            )
            self._g = GEstimator(first_events, time, index, self._adjustment)
        else:
            self._g = GEstimator(design, time, index, self._adjustment)
        self._uptake = self._uptake_outcome()
        self._lever = index.residual / (people.weight @ index.residual**2)
        self._clusters = None
        if layout.cluster is not None:
            self._clusters = BiasReduced(design, self._adjustment, index.residual)

    def _censoring_model(self, design: Design) -> Censoring:
        duration = self._follow_up.time - design.people.entry
        predictors = WorkingCox(design, self._adjustment, self._pilot)
        return Censoring(design, duration, self._index.residual, predictors, self._pilot)

    def _weighted_arms(self, censoring: Censoring) -> list[Arm]:
        time, residual = self._follow_up.time, self._index.residual
        return [
            Arm(self._design, time, np.flatnonzero(side), np.abs(residual), censoring)
            for side in (residual > 0, residual <= 0)
        ]

    def _uptake_outcome(self) -> np.ndarray:
        """Each person's treatment, weighted to stand for those whom delayed entry left out."""
        people = self._design.people
        uptake = np.empty(len(people))
        for arm in self._arms:
            mass = people.weight[arm.rows] * np.abs(self._index.residual[arm.rows])
            relative = self._g.entry_weight[arm.rows]
            relative = relative / np.average(relative, weights=mass)
            dose = people.treatment[arm.rows]
            mean = np.average(dose, weights=mass * relative)
            uptake[arm.rows] = mean + relative * (dose - mean)
        return uptake

    def quantities(self) -> list[str]:
        """The names of those that this design has."""
        layout = self._design.layout
        names = list(_QUANTITIES)
        if not self.trial:
            names.remove("complier_survival_treated")
            names.remove("complier_survival_untreated")
        if layout.has_illness and layout.delayed_entry:
            names.remove(G_ESTIMATE)
        for label in layout.causes:
            names += [f"{who}_incidence_difference: {label}" for who in ("itt", "complier")]
        return names

    def usual_times(self) -> np.ndarray:
        """The quartiles of the event times."""
        people, seen = self._design.people, self._follow_up.seen
        times = weighted_quantiles(
            seen[people.failed], people.weight[people.failed], [0.25, 0.5, 0.75]
        )
        return pd.unique(np.minimum(times, self.last))

    def _slopes(self, outcome: np.ndarray) -> Slopes:
        """Least squares on the instrument and the covariates, with a sandwich."""
        design, instrument = self._design, self._index.residual
        weight = design.people.weight
        columns = self._adjustment.residuals(np.array([outcome, self._uptake]))
        slopes = columns @ (weight * self._lever)
        residuals = columns - np.outer(slopes, instrument)
        quantile = 0.5 + self._level / 2
        if self._clusters is None:
            count = design.layout.counts["people"]
            covariance = covariance_of_totals(design, residuals * self._lever)
            covariance *= count / max(count - self._adjustment.size + 1, 1)
            critical = [float(ndtri(quantile))] * 2
        else:
            covariance = self._clusters.covariance(residuals)
            critical = [float(stdtrit(self._clusters.freedom(row), quantile)) for row in residuals]
        covariance += self._index.covariance(design, columns[0]) / (weight @ instrument**2) ** 2
        step = skews(design, self._lever[None], columns[:1]).item()
        return Slopes(Moments(slopes[0], slopes[1], covariance, step), *critical)

    def slopes_at(self, time: float) -> dict[str, Slopes]:
        """The instrument's effect on each outcome at one time, by what follows "complier_"."""
        people = self._design.people
        names = ["survival_difference", "rmst_difference"]
        names += [f"incidence_difference: {label}" for label in self._design.layout.causes]
        outcomes = np.zeros((len(names) + 1, len(people)))
        for arm in self._arms:
            outcomes[:-1, arm.rows] = own = arm.outcomes(time)
            if self.trial:
                outcomes[-1, arm.rows] = arm.among(people.treatment, time, own[0])
        slopes = dict(zip(names, map(self._slopes, outcomes[:-1]), strict=True))
        if self.trial:
            slopes["survival_treated"] = self._slopes(outcomes[-1])
            slopes["survival_untreated"] = self._slopes(outcomes[-1] - outcomes[0])
        return slopes

    def g_estimate(self, time: float, critical: float) -> Row:
        """The G-estimate from the follow-up until one time."""
        return Row(*self._g.at(time, critical))

    def hazard_differences(self, times: list[float]) -> list[tuple[float, float]]:
        """The additive hazard difference over the follow-up until each time, with its SE."""
        with np.errstate(all="ignore"):  # its denominator may vanish, which leaves it missing
            additive = AdditiveHazard(self._design, self._follow_up.time, self._g, max(times))
            return [additive.until(time) for time in times]

    def bound_forms(self, time: float) -> Forms:
        """Those of Balke and Pearl's bounds at one time."""
        people = self._design.people
        chances = []
        influence = np.zeros((2, 4, len(people)))
        for own, arm in zip(influence, self._arms, strict=True):
            survived = arm.outcomes(time)[0]
            treated = self._uptake[arm.rows]
            both = arm.among(people.treatment, time, survived)
            cells = np.array([1 - survived - treated + both, treated - both, survived - both, both])
            lever = np.abs(self._index.residual[arm.rows])
            lever /= people.weight[arm.rows] @ lever
            chances.append(cells @ (people.weight[arm.rows] * lever))
            own[:, arm.rows] = lever * (cells - chances[-1][:, None])
        covariance = covariance_of_totals(self._design, influence.reshape(8, -1))
        return Forms.of(np.concatenate(chances), covariance)

    def _z_scores(self, arms: list[Arm], times: list[float]) -> np.ndarray:
        """The intention-to-treat differences in survival and RMST at each time, in SEs."""
        outcomes = np.empty((2, len(self._design.people)))
        found = []
        for time in times:
            for arm in arms:
                outcomes[:, arm.rows] = arm.outcomes(time)[:2]
            found += [self._slopes(outcome).moments.statistic(0.0) for outcome in outcomes]
        return np.array(found)

    def _late_start(self, times: list[float]) -> list[Note]:
        """A warning if the weights for the treatment matter, and may be wrong."""
        signs = signs_of_late_start(self._design, self._censoring)
        if signs is None:
            return []
        independent = self._censoring_model(self._design.with_layout(censoring="independent"))
        weighted = self._z_scores(self._arms, times)
        unweighted = self._z_scores(self._weighted_arms(independent), times)
        return late_start_doubts(self._design, signs, weighted, unweighted)

    def doubts(self, times: np.ndarray) -> list[Note]:
        """What puts the table in doubt at the times that were asked for."""
        people, (middle, seen, doubts) = self._design.people, self._follow_up
        usable = times[times <= self.last].tolist()
        found = list(doubts)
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
        return self._late_start(usable) + doubt("instrument_times", *found)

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
        if self._adjustment.size > 1:
            notes.append("All are adjusted for the covariates and strata.")
        if layout.causes:
            meaning = "death" if layout.has_illness else "any event"
            notes.append(f"Survival, RMST and the G-estimate are of {meaning}.")
        if layout.dose_labels:
            notes.append("The treatment's levels count as 0, 1, 2 and so on.")
        if layout.censoring == "independent":
            notes.append(
                "If the treatment could begin during follow-up, rely on intention to treat only: "
                "the other rows take it as fixed at the start."
            )
        if layout.delayed_entry:
            notes.append("Survival and RMST count from the first entry.")
        if layout.selected_by_entry:
            notes.append(
                "The treatment is taken to have acted before entry, as a gene does. If it starts "
                'at entry, pass treatment_starts="entry".'
            )
        return notes
