"""Who is in the imagined trial, and which doses its coin can give."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayes_coxiv.columns.quantiles import weighted_quantiles
from bayes_coxiv.design.design import Design
from bayes_coxiv.design.people import People
from bayes_coxiv.instrument.sampling import evenly
from bayes_coxiv.model.parameters import Parameters

_DOSE_BANDS = (0.06, 0.35, 0.7, 0.92, 0.99)
"""Shares of the people that bound bands of dose. The top ones are narrow, for a skewed dose."""
_LEAST_IN_SUBGROUP = 16
_BANDS_OF_A_MODIFIER = 12
_HIGHEST_PREFERENCE = 10.0


class TrialArms(NamedTuple):
    """The doses, in the data's units, and the chance of being given each."""

    doses: np.ndarray
    shares: np.ndarray


def arms_of(design: Design) -> TrialArms:
    """Each arm or level with the same chance, or a continuous dose from its own margin."""
    family = design.layout.family
    people = design.people
    levels = family.arms or family.levels
    if levels:
        return TrialArms(np.array(levels, dtype=float), np.full(len(levels), 1 / len(levels)))
    weight = people.weight / people.weight.sum()
    cuts = np.unique(weighted_quantiles(people.treatment, weight, _DOSE_BANDS))
    band = np.searchsorted(cuts, people.treatment)
    pairs = [
        _two_points(people.treatment[band == number], weight[band == number])
        for number in np.unique(band[weight > 0])
    ]
    return TrialArms(*np.concatenate(pairs, axis=1))


def _two_points(doses: np.ndarray, weight: np.ndarray) -> TrialArms:
    """Gauss's rule: the two doses that keep a band's share, mean, variance and skewness."""
    share = weight.sum()
    mean = weight @ doses / share
    if np.ptp(doses[weight > 0]) == 0:
        return TrialArms(np.array([mean]), np.array([share]))
    spread = np.sqrt(weight @ (doses - mean) ** 2 / share)
    skewness = weight @ ((doses - mean) / spread) ** 3 / share
    low, high = skewness / 2 + np.array([-1, 1]) * np.hypot(1, skewness / 2)
    return TrialArms(
        mean + spread * np.array([low, high]), share * np.array([high, -low]) / (high - low)
    )


def participants(parameters: Parameters, people: People, theta: np.ndarray, count: int) -> People:
    """About `count` people who stand for all, with weights that add up to 1.

    They are evenly spaced along stratum, modifiers and risk. Those at high risk have most of the
    events, so more of them are taken, each with less weight. Every subgroup that has a hazard
    ratio of its own is represented, however small.
    """
    share = people.weight / people.weight.sum()
    if len(people) <= count:
        return replace(people, weight=share)
    risk = np.mean(
        [parameters.risk(theta, people, cause)[0] for cause in parameters.causes], axis=0
    )
    relative = np.exp(risk - risk.max())
    preference = 1 + np.minimum(relative / (share @ relative), _HIGHEST_PREFERENCE)
    size = share * preference
    subgroup, bands = _subgroups_and_bands(people)
    order = np.lexsort([people.entry, risk, *bands, people.stratum])
    chosen = []
    weights = []
    for number in np.unique(subgroup[share > 0]):
        members = order[subgroup[order] == number]
        wanted = max(round(count * size[members].sum() / size.sum()), _LEAST_IN_SUBGROUP)
        rows, stands_for = evenly(members, size[members], wanted)
        weight = stands_for / preference[rows]
        chosen.append(rows)
        weights.append(weight * share[members].sum() / weight.sum())
    return replace(people.take(np.concatenate(chosen)), weight=np.concatenate(weights))


def _subgroups_and_bands(people: People) -> tuple[np.ndarray, list[np.ndarray]]:
    """A code for the rarest two-valued modifier that marks each person; and the others in bands."""
    modifiers = people.modifiers
    if people.spells is not None:
        firsts = np.flatnonzero(people.spells.first)
        modifiers = np.maximum.reduceat(people.spells.modifiers, firsts, axis=1)
    marks: list[np.ndarray] = []
    bands: list[np.ndarray] = []
    for column in modifiers:
        ordinary = column == np.median(column)
        if ordinary.mean() >= 0.5:
            marks.append(~ordinary)
        else:
            shares = np.arange(1, _BANDS_OF_A_MODIFIER) / _BANDS_OF_A_MODIFIER
            bands.append(np.digitize(column, np.quantile(column, shares)))
    subgroup = np.zeros(len(people), dtype=np.int64)
    for number, marked in enumerate(sorted(marks, key=np.sum, reverse=True), start=1):
        subgroup[marked] = number
    return subgroup, bands
