"""Cox's model, fitted to expected events in place of observed ones."""

import numpy as np
from scipy import sparse

_MOST_STEPS = 60
_MOST_HALVINGS = 30
_TOLERANCE = 1e-9
"""On Newton's decrement for each event. The step that meets it is still taken."""


class ExpectedCox:
    """The coefficients on which Cox's estimate settles as a study grows.

    With d the expected events and y the exposure of a *cell*, which is a row x of `columns` in a
    risk set, they solve Σ d (x − x̄) = 0. Here x̄ is the mean of x in the cell's risk set, weighted
    by y exp(x'b). This holds whether or not the hazards are proportional.
    """

    def __init__(self, columns: np.ndarray, row: np.ndarray, risk_set: np.ndarray) -> None:
        """`columns` is (rows, terms). `row` and `risk_set` say where each cell belongs."""
        self._columns = columns
        self._row = row.ravel()
        self._risk_set = np.unique(risk_set.ravel(), return_inverse=True)[1]
        self._order = np.argsort(self._risk_set, kind="stable")
        self._indices = self._row[self._order].astype(np.int32)
        self._starts = np.append(0, np.cumsum(np.bincount(self._risk_set))).astype(np.int32)

    def solve(self, events: np.ndarray, exposure: np.ndarray, start: np.ndarray) -> np.ndarray:
        """The coefficients, by Newton's method with halved steps; NaN if it finds none."""
        x = self._columns
        total = events.sum()
        if not total > 0:
            return np.full(len(start), np.nan)
        by_row = np.bincount(self._row, events.ravel(), len(x)) / total
        by_set = np.bincount(self._risk_set, events.ravel()) / total
        exposed = sparse.csr_array(
            (exposure.ravel()[self._order], self._indices, self._starts), (len(by_set), len(x))
        )
        transposed = exposed.T

        def evaluate(coefficients: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
            """The log partial likelihood, each row's relative hazard, and each risk set's sum."""
            predictor = x @ coefficients
            predictor = np.maximum(predictor - predictor.max(), -400)
            relative = np.exp(predictor)
            sums = np.maximum(exposed @ relative, 1e-280)
            return by_row @ predictor - by_set @ np.log(sums), relative, sums

        coefficients = start
        value, relative, sums = evaluate(coefficients)
        for _ in range(_MOST_STEPS):
            fitted = relative * (transposed @ (by_set / sums))
            means = (exposed @ (relative[:, None] * x)) / sums[:, None]
            score = (by_row - fitted) @ x
            information = (x.T * fitted) @ x - (means.T * by_set) @ means
            # Among so few people some columns may be constant, or collinear.
            step = np.linalg.lstsq(information, score, rcond=1e-13)[0]
            if abs(step @ score) < _TOLERANCE:
                return coefficients + step
            for _ in range(_MOST_HALVINGS):
                reached, relative, sums = evaluate(coefficients + step)
                if reached >= value:
                    break
                step /= 2
            coefficients = coefficients + step
            value = reached
        return np.full(len(start), np.nan)
