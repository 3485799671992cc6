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
    """Everyone, or in a large study enough to choose knots and weights. Its order is by value."""
    layout, people = design.layout, design.people
    mixture = people.entry / people.upper.max() + people.stratum
    for block in ("treatment", "instruments", "covariates"):
        scale = getattr(layout, block).scale
        mixing = np.sin(len(block) + np.arange(len(scale))) / scale
        mixture = mixture + mixing @ np.atleast_2d(getattr(people, block))
    order = np.argsort(2 * people.failed + people.upper / people.upper.max() + 1e-9 * mixture)
    if layout.counts["people"] <= _ENOUGH:
        return Sample(order, people.weight[order])
    return evenly(order, people.weight[order], _ENOUGH)
