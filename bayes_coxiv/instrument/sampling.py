"""Evenly spaced people who stand for all, whatever the order of the rows."""

from typing import NamedTuple

import numpy as np

from bayes_coxiv.design.design import Design

_ENOUGH = 12_000


class Sample(NamedTuple):
    """Positions among the rows, and the weight that each stands for."""

    rows: np.ndarray
    weight: np.ndarray


def evenly(rows: np.ndarray, weight: np.ndarray, count: int) -> Sample:
    """`count` people at equal steps of the cumulative weight of some ordered rows."""
    passed = np.cumsum(weight)
    step = passed[-1] / count
    chosen, repeats = np.unique(
        np.searchsorted(passed, (np.arange(count) + 0.382) * step), return_counts=True
    )
    return Sample(rows[chosen], repeats * step)


def pilot_sample(design: Design) -> Sample:
    """Everyone, or in a large study enough to fit the working models. Its order is by value."""
    people = design.people
    longest = people.upper.max()
    mixture = people.entry / longest + _mixture(design)
    order = np.argsort(2 * people.failed + people.upper / longest + 1e-9 * mixture)
    if design.layout.counts["people"] <= _ENOUGH:
        return Sample(order, people.weight[order])
    return evenly(order, people.weight[order], _ENOUGH)


def sample_for_knots(design: Design) -> Sample:
    """Everyone, or in a large study enough to place knots. It is the same for every outcome."""
    people = design.people
    if design.layout.counts["people"] <= _ENOUGH:
        return Sample(np.arange(len(people)), people.weight)
    order = np.argsort(_mixture(design) + people.entry / (people.entry.max() or 1))
    return evenly(order, people.weight[order], _ENOUGH)


def _mixture(design: Design) -> np.ndarray:
    """A number for each person, which differs between people whose terms differ."""
    mixture = design.people.stratum.astype(float)
    for block in ("treatment", "instruments", "covariates"):
        scale = getattr(design.layout, block).scale
        mixing = np.sin(len(block) + np.arange(len(scale))) / scale
        mixture += mixing @ np.atleast_2d(getattr(design.people, block))
    return mixture
