"""The data's own curves in each arm of the instrument: Kaplan–Meier's, or Aalen and Johansen's."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from bayes_coxiv.design.design import Design
from bayes_coxiv.design.people import DEATH, ILLNESS, People, at_risk
from bayes_coxiv.instrument.follow_up import follow_up


@dataclass(frozen=True, eq=False)
class Incidence:
    """One arm's cumulative incidence just after each `time`, from first entry to last exit."""

    time: np.ndarray
    estimate: np.ndarray
    variance: np.ndarray
    """Greenwood's, or for one of several causes the delta method's. Both are for counts."""
    thinnest: float
    """The fewest people at risk at an event that came while their number had yet to peak."""
    rows: People
    """The stretches of follow-up, weighted by how many people each stands for."""

    def at_risk(self, times: np.ndarray) -> np.ndarray:
        """How many people were at risk at each time."""
        return _total_at_risk(self.rows, times, self.rows.weight)

    def limits(self, level: float) -> np.ndarray:
        """(2, times): pointwise limits, symmetric in log(−log(1 − incidence))."""
        rest = 1 - self.estimate
        with np.errstate(all="ignore"):
            reach = ndtri(0.5 + level / 2) * np.sqrt(self.variance) / (rest * -np.log(rest))
            limits = 1 - rest ** np.exp([-reach, reach])
        return np.where(rest < 1e-12, np.nan, np.where(self.estimate > 0, limits, 0))


class Outcome(NamedTuple):
    """A kind of event, and its curve in each arm."""

    label: str | None
    """None for a study's only event."""
    competing: bool
    """Whether other events can forestall it, so that 1 minus its incidence is no survival."""
    curves: list[Incidence]


def observed_outcomes(design: Design, arm: np.ndarray) -> list[Outcome]:
    """Each cause; or illness, and then death. `arm` numbers each person's group from 0."""
    layout = design.layout
    people = design.people
    if layout.interval_censored:
        time = follow_up(design).time
        people = replace(people, time=time, upper=time, event=1.0 * people.failed)

    def outcome(label: str | None, among: People, causes: int, k: int) -> Outcome:
        first = [risk for risk in at_risk(among, causes) if risk.healthy]
        rows = first[k].rows
        person = first[k].person
        ended = np.sum([risk.rows.event for risk in first], axis=0)
        # Those who enter first are at risk at that moment, as they are of an event at time 0.
        start = float(rows.entry.min())
        rows = replace(rows, entry=np.where(rows.entry == start, -np.inf, rows.entry))
        groups = (np.flatnonzero(arm[person] == code) for code in range(arm.max() + 1))
        counted = layout.weight_type != "sampling"
        curves = [
            cumulative_incidence(rows.take(own), ended[own], start, counted) for own in groups
        ]
        return Outcome(label, len(first) > 1, curves)

    labels: Sequence[str | None] = layout.causes or [None]
    if not layout.has_illness:
        return [outcome(label, people, len(labels), k) for k, label in enumerate(labels)]
    illness = outcome("illness", people, len(labels), ILLNESS)
    if layout.delayed_entry:  # all enter well, so they are no fair sample of those still alive
        return [illness, outcome("death without illness", people, len(labels), DEATH)]
    return [illness, outcome("death", replace(people, cause=None, illness=None), 1, 0)]


def _total_at_risk(rows: People, times: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The total weight at each time t of the stretches that have entry < t ≤ exit."""

    def not_before(ends: np.ndarray) -> np.ndarray:
        order = np.argsort(ends)
        tails = np.append(np.cumsum(weight[order][::-1])[::-1], 0)
        return tails[np.searchsorted(ends[order], times)]

    return not_before(rows.time) - not_before(rows.entry)


def cumulative_incidence(rows: People, ended: np.ndarray, start: float, counted: bool) -> Incidence:
    """Aalen and Johansen's cumulative incidence, F(t) = Σ S(tⱼ−) dⱼ / nⱼ over tⱼ ≤ t.

    Here dⱼ counts this cause's events, nⱼ those at risk, and S is the Kaplan–Meier curve of
    any event. `rows.event` marks this cause, and `ended` any cause.
    """
    times, which = np.unique(rows.time[ended > 0], return_inverse=True)
    every = np.bincount(which, (rows.weight * ended)[ended > 0], len(times))
    own = np.bincount(which, (rows.weight * rows.event)[ended > 0], len(times))
    risk = np.maximum(_total_at_risk(rows, times, rows.weight), every)
    before = np.append(1, np.cumprod(1 - every / risk))[:-1]
    estimate = np.cumsum(before * own / risk)
    # Var F(t) = Σ (F(t) − Fⱼ)² aⱼ + Σ bⱼ − 2 Σ (F(t) − Fⱼ) cⱼ, expanded into running sums.
    a = np.divide(every, risk * (risk - every), out=np.zeros(len(times)), where=risk > every)
    b = before**2 * own * (risk - own) / risk**3
    c = before * own / risk**2
    variance = (
        estimate**2 * np.cumsum(a)
        - 2 * estimate * np.cumsum(a * estimate + c)
        + np.cumsum(a * estimate**2 + b + 2 * c * estimate)
    )
    if not counted:
        rows = replace(rows, weight=np.ones(len(rows)))
    people = _total_at_risk(rows, times, rows.weight)
    early = people[: np.argmax(np.append(people, 0))]
    held = np.append(np.arange(len(times) + 1), len(times))
    return Incidence(
        np.concatenate([[max(start, rows.entry.min())], times, [rows.time.max()]]),
        np.append(0, estimate)[held],
        np.append(0, np.maximum(variance, 0))[held],
        float(early.min(initial=np.inf)),
        rows,
    )
