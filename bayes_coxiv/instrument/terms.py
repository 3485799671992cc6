"""The terms that an adjustment starts with. They do not depend on the outcome."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bayes_coxiv._threads import by_chunk
from bayes_coxiv.columns.quantiles import weighted_quantiles
from bayes_coxiv.design.design import Design
from bayes_coxiv.instrument.sampling import sample_for_knots

_MOST_CROSSED = 5
_PEOPLE_AT_ONCE = 16_000


def starting_terms(design: Design, plain: list[np.ndarray], room: int) -> np.ndarray:
    """The `plain` columns, and at most `room` of their squares, products and splines, one to a row.

    Each plain column is first centred, and scaled to lie within ±1.
    """
    weight = design.people.weight
    if not plain:
        return np.empty((0, len(weight)))
    centres = np.array([weight @ column for column in plain]) / weight.sum()
    lowest = np.array([column.min() for column in plain])
    highest = np.array([column.max() for column in plain])
    reaches = np.maximum(highest - centres, centres - lowest).clip(min=1e-300)

    def scaled(rows: slice | np.ndarray) -> list[np.ndarray]:
        return [(column[rows] - centres[k]) / reaches[k] for k, column in enumerate(plain)]

    sample = sample_for_knots(design)
    further = list(itertools.islice(_further_terms(scaled(sample.rows), sample.weight), room))
    columns = np.empty((len(plain) + len(further), len(weight)))

    def fill(rows: slice) -> None:
        own = scaled(rows)
        for k, values in enumerate(own + [term.of(own) for term in further]):
            columns[k, rows] = values

    by_chunk(fill, len(weight), _PEOPLE_AT_ONCE)
    return columns


class _Term(NamedTuple):
    """The product of two plain columns; or with a knot, the square of one's excess over that."""

    first: int
    second: int
    knot: float | None = None

    def of(self, plain: list[np.ndarray]) -> np.ndarray:
        """Its values, from those of the plain columns."""
        if self.knot is None:
            return plain[self.first] * plain[self.second]
        return np.maximum(plain[self.first] - self.knot, 0) ** 2


def _further_terms(plain: list[np.ndarray], weight: np.ndarray) -> Iterator[_Term]:
    """Squares, products and splines, the most useful first, from a sample of the plain columns."""
    distinct = []  # filled as needed, since a wide study has room for its first squares only
    for k, column in enumerate(plain):
        distinct.append(len(np.unique(column)))
        if distinct[k] > 2:
            yield _Term(k, k)
    if len(plain) <= _MOST_CROSSED:
        for first, second in itertools.combinations(range(len(plain)), 2):
            yield _Term(first, second)
    for share in (0.5, 0.15, 0.85):
        for k, count in enumerate(distinct):
            if count > 3:
                yield _Term(k, k, float(weighted_quantiles(plain[k], weight, share)))
