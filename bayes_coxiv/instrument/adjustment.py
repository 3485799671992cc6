"""Take out of a column all that the strata and the covariates explain, curves included."""

import copy
import itertools
from collections.abc import Iterator

import numpy as np

from bayes_coxiv._threads import by_chunk
from bayes_coxiv.columns.quantiles import weighted_quantiles
from bayes_coxiv.design.design import Design
from bayes_coxiv.instrument.products import missing_products, targets
from bayes_coxiv.instrument.sampling import Sample, sample_for_knots

_PEOPLE_PER_TERM = 30
_MOST_EXTRA_TERMS = 20
_MOST_CROSSED = 5
_MOST_SCREENED_TERMS = 40
_MOST_IN_A_ROUND = 15
_ROUNDS = 3
_CELLS_AT_ONCE = 250_000


class Adjustment:
    """Least squares within strata on the covariates, their squares, products and splines.

    An instrument may be as good as random only given the covariates, so their form must not be
    what the answer rests on. It starts with terms that do not depend on the outcome, and
    `with_products` adds any that are seen to be needed. `more` holds further columns to adjust for.

    Attributes:
        columns: The terms, one to a row, centred within strata.
        size: The number of coefficients, with one for each stratum.
    """

    def __init__(self, design: Design, *more: np.ndarray) -> None:
        people = design.people
        self.weight = people.weight
        self._stratum = people.stratum
        self._sizes = np.bincount(people.stratum, people.weight)
        self._equal = bool(np.all(self.weight == 1))
        plain = [*people.covariates, *more]
        affordable = int(design.layout.counts["people"]) // _PEOPLE_PER_TERM
        room = min(affordable, _MOST_EXTRA_TERMS)
        columns = np.empty((len(plain) + room, len(people)))
        for row, column in zip(columns, plain, strict=False):
            np.subtract(column, self.weight @ column / self._sizes.sum(), out=row)
            row /= max(row.max(), -row.min(), 1e-300)
        count = len(plain)
        for first, second in itertools.islice(_factors(columns[:count], design), room):
            np.multiply(first, second, out=columns[count])
            count += 1
        self._use(self._centre(columns[:count]))
        self._plain = len(plain)
        self._room = min(affordable, _MOST_SCREENED_TERMS)

    def _use(self, columns: np.ndarray) -> None:
        self.columns = columns
        self._root = inverse_root(self.products(columns, columns))
        self.size = self._root.shape[1] + len(self._sizes)

    def with_products(self, design: Design, pilot: Sample) -> "Adjustment":
        """The adjustment with the products that predict the instrument or the outcome.

        Each round multiplies the covariates by the terms so far, the last round's included. If
        none is found, the result is this same object.
        """
        if not self._plain:
            return self
        wider = self
        room = self._room
        left_over = targets(design, self.residuals)
        for _ in range(_ROUNDS):
            left_over = wider.residuals(left_over)
            most = min(room, _MOST_IN_A_ROUND)
            found = missing_products(
                design, pilot, wider.columns, self._plain, left_over, wider.residuals, most
            )
            if not found:
                break
            terms = np.array([term / np.abs(term).max() for term in found])
            wider = copy.copy(wider)
            wider._use(np.vstack([wider.columns, self._centre(terms)]))  # noqa: SLF001
            room -= len(found)
        return wider

    def basis(self) -> np.ndarray:
        """Combinations of the columns that span them, and are orthonormal under the weights."""
        return self._root.T @ self.columns

    def _centre(self, rows: np.ndarray) -> np.ndarray:
        if len(self._sizes) == 1:
            rows -= (rows @ self.weight / self._sizes)[:, None]
            return rows
        for row in rows:
            row -= (np.bincount(self._stratum, row * self.weight) / self._sizes)[self._stratum]
        return rows

    def products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The weighted cross-products of two sets of columns, each stored one to a row."""

        def part(rows: slice) -> np.ndarray:
            # With equal weights, a matrix times itself takes half the work.
            weighted = left[:, rows] if self._equal else left[:, rows] * self.weight[rows]
            return weighted @ right[:, rows].T

        return np.sum(by_chunk(part, len(self.weight), _CELLS_AT_ONCE // max(len(left), 1)), axis=0)

    def residuals(self, values: np.ndarray | list[np.ndarray]) -> np.ndarray:
        """The residuals of one column, or of several that are stored one to a row."""
        rows = self._centre(np.array(values, dtype=float, ndmin=2))
        slopes = self.products(rows, self.columns) @ self._root @ self._root.T

        def remove(chunk: slice) -> None:
            rows[:, chunk] -= slopes @ self.columns[:, chunk]

        by_chunk(remove, len(self.weight), _CELLS_AT_ONCE // len(rows))
        return rows if np.ndim(values[0]) else rows[0]


def full_adjustment(design: Design, pilot: Sample) -> Adjustment:
    """The adjustment for the covariates, with any products that this study needs."""
    return Adjustment(design).with_products(design, pilot)


def _factors(plain: np.ndarray, design: Design) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The two factors of each further term, the most useful first."""
    if not len(plain):
        return
    rows, weight = sample_for_knots(design)
    distinct = [len(np.unique(column[rows])) for column in plain]
    yield from ((x, x) for x, count in zip(plain, distinct, strict=True) if count > 2)
    if len(plain) <= _MOST_CROSSED:
        yield from itertools.combinations(plain, 2)
    for share in (0.5, 0.15, 0.85):
        for x in (x for x, count in zip(plain, distinct, strict=True) if count > 3):
            beyond = np.maximum(x - weighted_quantiles(x[rows], weight, share), 0)
            yield beyond, beyond


def inverse_root(products: np.ndarray) -> np.ndarray:
    """R such that R Rᵀ inverts some cross-products, ignoring empty and collinear columns."""
    size = np.diag(products)
    scale = np.where(size > 1e-20 * size.max(initial=0), np.maximum(size, 1e-300) ** -0.5, 0)
    values, vectors = np.linalg.eigh(products * np.outer(scale, scale))
    kept = values > 1e-9
    return vectors[:, kept] * scale[:, None] / np.sqrt(values[kept])


def pseudo_inverse(products: np.ndarray) -> tuple[np.ndarray, int]:
    """An inverse of cross-products that ignores empty and collinear columns, and their rank."""
    root = inverse_root(products)
    return root @ root.T, root.shape[1]
