"""A very large trial of the study's people, worked out from a fit's own curves."""

from typing import NamedTuple

import numpy as np

from bayes_coxiv.analysis.trial.course import Frailty, course_of
from bayes_coxiv.analysis.trial.expected_cox import ExpectedCox
from bayes_coxiv.analysis.trial.follow_up import spell_in_each_step, step_edges, still_followed
from bayes_coxiv.analysis.trial.participants import arms_of, participants
from bayes_coxiv.design.design import Design
from bayes_coxiv.design.people import at_risk
from bayes_coxiv.model.columns import covariate_columns, dose_columns, modifier_columns
from bayes_coxiv.model.parameters import Cause, Parameters

_PAIRS = 400
"""How many pairs of a person and a dose to follow, over all causes. The time grows with them."""
_LEAST_PEOPLE = 64
_MOST_PEOPLE = 1500
_PEOPLE_PER_TERM = 6


class Expected(NamedTuple):
    """What the trial would see, each as (causes, people, doses, steps)."""

    events: np.ndarray
    exposure: np.ndarray
    """Time at risk, on the clock of the cause's baseline hazard."""


class ImaginedTrial:
    """A trial in which the treatment is given by a coin, and the follow-up is the study's own.

    A few hundred people stand for all, each under every dose, so no random numbers are needed.
    They are chosen once, at the parameters `centre`, and so the results are smooth in θ.
    """

    def __init__(self, design: Design, parameters: Parameters, centre: np.ndarray) -> None:
        layout = design.layout
        self.parameters = parameters
        self.terms = parameters.treatment_terms
        self._arms = arms_of(design)
        count = _PAIRS // (len(self._arms.doses) * len(parameters.causes))
        needed = _PEOPLE_PER_TERM * (len(layout.hazard_terms) + len(layout.strata))
        count = min(max(count, needed, _LEAST_PEOPLE), _MOST_PEOPLE)
        self._people = people = participants(parameters, design.people, centre, count)
        edges = step_edges(design)
        self._period = np.searchsorted(layout.effect_breaks, edges[:-1], side="right")
        self._followed = still_followed(design, people, edges)
        self._spells = people.by_spell()
        self._spell = spell_in_each_step(people, edges)
        entry = people.entry[:, None]
        self._after_entry = self._locate(np.maximum(edges, entry))
        self._before_entry = self._locate(np.minimum(edges, entry))
        added = self._added_columns(centre)
        self._cox = self._cox_model(added)
        self.level = _event_shares(design, parameters)
        """(causes, θ): takes θ to the mean log baseline hazard at each cause's events."""
        self._start = np.zeros((len(parameters.causes), len(layout.hazard_terms) + len(added)))
        self._start = np.nan_to_num(self._solve(self.expected(centre)))

    def log_hazard_ratios(self, theta: np.ndarray) -> np.ndarray:
        """The log hazard ratios of the treatment's terms in the data's units, for each row of θ."""
        found = np.zeros((len(theta), len(self.terms)))
        for row, one in zip(found, theta, strict=True):
            if one[self.terms].any():
                row[:] = self.coefficients(self.expected(one))[self.terms]
        return found * self.parameters.each("scale")[self.terms]

    def expected(
        self, theta: np.ndarray, frailty: Frailty | None = None, scaling: np.ndarray | None = None
    ) -> Expected:
        """The trial's events and exposure.

        `frailty` takes the place of the fit's own U, and `scaling`, which is (causes, steps),
        multiplies the baseline hazards.
        """
        parameters = self.parameters
        layout = self.parameters.layout
        if frailty is None:
            given = parameters.confounding(theta)
            frailty = Frailty(given.sigma * given.rho, given.sigma * np.sqrt(1 - given.rho**2))
        relative = np.array([self._relative_hazard(theta, cause) for cause in parameters.causes])
        if scaling is not None:
            relative *= scaling[:, None, None, :]
        baseline = self._baseline_rises(theta, self._after_entry)
        rises = np.zeros((*relative.shape[:-1], 1 + relative.shape[-1]))
        rises[..., 1:] = relative * baseline
        if layout.selected_by_entry:
            earlier = self._baseline_rises(theta, self._before_entry)
            rises[..., 0] = np.sum(relative * earlier, axis=-1)
        course = course_of(rises, frailty, illness=layout.has_illness)
        # Each person did enter, so their weight is shared among the doses that let them.
        entrants = self._people.weight / (course.entering @ self._arms.shares)
        seen = np.outer(entrants, self._arms.shares)[..., None] * self._followed[:, None, :]
        exposure = seen * course.at_risk * baseline
        return Expected(np.where(exposure > 0, seen * course.events, 0.0), exposure)

    def coefficients(self, expected: Expected) -> np.ndarray:
        """All of Cox's coefficients, in the order and on the scale of β within θ."""
        return self._solve(expected)[:, : len(self.parameters.layout.hazard_terms)].ravel()

    def _solve(self, expected: Expected) -> np.ndarray:
        """(causes, columns): Cox's coefficients, with those of `_added_columns` last."""
        by_cause = zip(*expected, self._start, strict=True)
        return np.array([self._cox.solve(*arguments) for arguments in by_cause])

    def _added_columns(self, centre: np.ndarray) -> np.ndarray:
        """(causes, spells): the added terms' part of each log hazard, which the trial adjusts for.

        As in `without_added_terms`, it does not adjust for sites that the instrument sets against
        one another. With nothing to adjust for there are no columns.
        """
        parameters = self.parameters
        layout = parameters.layout
        by_site = bool(layout.sites) and layout.within_sites
        if not (by_site or layout.hazard_offsets):
            return np.empty((0, len(self._spells)))
        added = np.zeros(len(centre))
        for cause in parameters.causes:
            added[cause.offsets] = centre[cause.offsets]
            if by_site:
                added[cause.sites] = centre[cause.sites]
        return np.array([parameters.risk(added, self._spells, c)[0] for c in parameters.causes])

    def _relative_hazard(self, theta: np.ndarray, cause: Cause) -> np.ndarray:
        """(people, doses, steps): exp(x'β)."""
        doses = self._arms.doses
        spell = self._spell[:, None, :]
        risk, modified = self.parameters.risk(theta, self._spells, cause)
        own = self.parameters.own_term(theta, doses, cause)[:, self._period]
        return np.exp(np.clip(risk[spell] + modified[spell] * doses[:, None] + own, -100, 100))

    def _locate(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`Grid.locate` of each person's times, as (causes, people, 1, times)."""
        causes = self.parameters.causes
        shape = (-1, len(times), 1, times.shape[1])
        stratum = np.repeat(self._people.stratum, times.shape[1])
        strata = np.concatenate([cause.strata.start + stratum for cause in causes])
        interval, passed = self.parameters.grid.locate(np.tile(times.ravel(), len(causes)), strata)
        return interval.reshape(shape), passed.reshape(shape)

    def _baseline_rises(
        self, theta: np.ndarray, located: tuple[np.ndarray, np.ndarray]
    ) -> np.ndarray:
        """(causes, people, 1, steps): the rise of the cumulative baseline between some times."""
        interval, passed = located
        mass = np.exp(theta[self.parameters.baseline]) * self.parameters.grid.width
        before = np.append(0, np.cumsum(mass))
        return np.maximum(np.diff(before[interval] + passed * mass[interval]), 0)

    def _cox_model(self, added: np.ndarray) -> ExpectedCox:
        """Cox's model of the formula's terms, with a row for each spell, period and dose."""
        layout = self.parameters.layout
        doses = self._arms.doses
        periods = len(layout.periods)
        steps = len(self._period)
        pairs, pair_of = np.unique(self._spell * periods + self._period, return_inverse=True)
        spell, period = np.divmod(np.repeat(pairs, len(doses)), periods)
        dose = np.tile(doses, len(pairs))
        modifiers = modifier_columns(layout, self._spells)[:, spell]
        covariates = covariate_columns(layout, self._spells).matrix[:, spell]
        # Every cause has the same columns, in the order of the first one's β.
        with_dose = np.isin(np.arange(len(layout.hazard_terms)), self.terms)
        columns = np.empty((len(dose), len(with_dose)))
        columns[:, with_dose] = dose_columns(layout, modifiers, dose, period).T
        columns[:, ~with_dose] = covariates.T
        columns = np.hstack([columns, added[:, spell].T])
        row = pair_of.reshape(-1, 1, steps) * len(doses) + np.arange(len(doses))[:, None]
        risk_set = self._people.stratum[:, None, None] * steps + np.arange(steps)
        centred = columns - columns.mean(axis=0)
        return ExpectedCox(centred, row, np.broadcast_to(risk_set, row.shape))


def _event_shares(design: Design, parameters: Parameters) -> np.ndarray:
    """(causes, θ): the share of each cause's events that fell in each interval of its baseline."""
    shares = np.zeros((len(parameters.causes), parameters.size))
    studies = at_risk(design.people, len(parameters.causes), whole=True)
    for row, cause, study in zip(shares, parameters.causes, studies, strict=True):
        rows = study.rows
        failed = study.rows.failed
        strata = cause.strata.start + rows.stratum[failed]
        interval = parameters.grid.locate(rows.upper[failed], strata)[0]
        events = np.bincount(interval, rows.weight[failed], parameters.grid.size)
        row[parameters.baseline] = events / events.sum()
    return shares
