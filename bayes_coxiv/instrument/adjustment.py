"""Take out of a column all that the strata and the covariates explain, curves included."""

import copy

import numpy as np

from bayes_coxiv._threads import by_chunk, sum_by_chunk
from bayes_coxiv.columns.products import cross_products
from bayes_coxiv.design.design import Design
from bayes_coxiv.instrument.products import missing_products, targets
from bayes_coxiv.instrument.sampling import Sample
from bayes_coxiv.instrument.strata import Pieces, Strata
from bayes_coxiv.instrument.terms import starting_terms

_PEOPLE_PER_TERM = 30
_MOST_EXTRA_TERMS = 20
_MOST_SCREENED_TERMS = 40
_MOST_IN_A_ROUND = 15
_ROUNDS = 3
_CELLS_AT_ONCE = 60_000
_FEWEST_ROWS = 1000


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
        self._strata = Strata(people)
        self._equal = bool(np.all(self.weight == 1))
        plain = [*people.covariates, *more]
        affordable = int(design.layout.counts["people"]) // _PEOPLE_PER_TERM
        columns = starting_terms(design, plain, min(affordable, _MOST_EXTRA_TERMS))
        self._strata.centre(columns)
        self._use(columns, self.products(columns, columns))
        self._plain = len(plain)
        self._room = min(affordable, _MOST_SCREENED_TERMS)

    def _use(self, columns: np.ndarray, products: np.ndarray) -> None:
        self.columns = columns
        self._own_products = products
        self._root = inverse_root(products)
        self.size = self._root.shape[1] + len(self._strata.sizes)

    def with_terms(self, terms: np.ndarray) -> "Adjustment":
        """A copy that adjusts for these further columns too, which it centres in place."""
        columns = np.vstack([self.columns, self._strata.centre(terms)])
        added = self.products(terms, columns)
        known = np.hstack([self._own_products, added[:, : len(self.columns)].T])
        wider = copy.copy(self)
        wider._use(columns, np.vstack([known, added]))  # noqa: SLF001
        return wider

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
            wider.adjust(left_over)
            most = min(room, _MOST_IN_A_ROUND)
            found = missing_products(
                design, pilot, wider.columns, self._plain, left_over, wider.residuals, most
            )
            if not found:
                break
            wider = wider.with_terms(np.array([term / np.abs(term).max() for term in found]))
            room -= len(found)
        return wider

    def basis(self) -> np.ndarray:
        """Combinations of the columns that span them, and are orthonormal under the weights."""
        return self._root.T @ self.columns

    def products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The weighted cross-products of two sets of columns, each stored one to a row."""
        return self._products(lambda rows: left[:, rows], right, len(left))

    def _products(self, left: Pieces, right: np.ndarray, count: int) -> np.ndarray:
        """The same for `count` columns on the left that come in pieces."""

        def part(rows: slice) -> np.ndarray:
            # With equal weights, a matrix times itself takes half the work.
            weighted = left(rows) if self._equal else left(rows) * self.weight[rows]
            return cross_products(weighted, right[:, rows])

        return sum_by_chunk(part, len(self.weight), rows_at_once(count))

    def residual_pieces(self, columns: np.ndarray) -> Pieces:
        """The residuals of some columns, piece by piece."""
        centred = self._strata.centred(columns)
        slopes = self._products(centred, self.columns, len(columns)) @ self._root @ self._root.T

        def piece(rows: slice) -> np.ndarray:
            residuals = centred(rows)
            residuals -= slopes @ self.columns[:, rows]
            return residuals

        return piece

    def residuals(self, values: np.ndarray | list[np.ndarray]) -> np.ndarray:
        """The residuals of one column, or of several that are stored one to a row."""
        columns = np.array(values, dtype=float, ndmin=2)
        self.adjust(columns)
        return columns if np.ndim(values[0]) else columns[0]

    def adjust(self, columns: np.ndarray) -> None:
        """Replace some columns by their residuals, in place."""
        piece = self.residual_pieces(columns)

        def replace(rows: slice) -> None:
            columns[:, rows] = piece(rows)

        by_chunk(replace, len(self.weight), rows_at_once(len(columns)))


def rows_at_once(columns: int) -> int:
    """How many people's values of so many columns stay in the processor's cache."""
    return max(_CELLS_AT_ONCE // max(columns, 4), _FEWEST_ROWS)


def full_adjustment(design: Design, pilot: Sample) -> Adjustment:
    """The adjustment for the covariates, with any products that this study needs."""
    return Adjustment(design).with_products(design, pilot)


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
