"""How the censoring of one cell of people departs from the model that all cells have in common."""

from typing import NamedTuple

import numpy as np

from bayes_coxiv.columns.products import weighted_squares
from bayes_coxiv.design.design import Design
from bayes_coxiv.instrument.adjustment import pseudo_inverse
from bayes_coxiv.instrument.kernels import risk_set_moments
from bayes_coxiv.instrument.regression import climb, relative_risk
from bayes_coxiv.instrument.sampling import Sample

_MOST_OWN_COVARIATES = 4
_MOST_STRATUM_DUMMIES = 10
_FEWEST_LOST = 10
_RIDGE = 5.0


class Exits:
    """When some people left, in steps of time.

    Attributes:
        followed: The number of steps in which each could have been censored.
        lost: Whether each was censored, in the last of those.
        censored: The weight of those who were, in each step.
    """

    def __init__(
        self, followed: np.ndarray, lost: np.ndarray, weight: np.ndarray, steps: int
    ) -> None:
        self.followed = followed
        self.lost = lost
        self.weight = weight
        self._steps = steps
        self.censored = self._by_step(weight * lost)
        at_risk = self.at_risk(1.0)
        hazard = np.minimum(self.censored / np.maximum(at_risk, 1e-100), 1 - 1e-9)
        self._rise = -np.log1p(-hazard) * at_risk

    def _by_step(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.followed, values, self._steps + 1)[1:]

    def at_risk(self, risk: np.ndarray | float) -> np.ndarray:
        """In each step, the total relative risk of those who are still followed."""
        return np.cumsum(self._by_step(self.weight * risk)[::-1])[::-1]

    def jumps(self, at_risk: np.ndarray, steps: slice = slice(None)) -> np.ndarray:
        """The baseline's rise in some steps. With no covariates it gives Kaplan–Meier's curve."""
        return self._rise[steps] / np.maximum(at_risk, 1e-100)

    def residuals(self, risk: np.ndarray) -> np.ndarray:
        """Each person's martingale residual, under Breslow's baseline."""
        hazard = self.censored / np.maximum(self.at_risk(risk), 1e-100)
        return self.lost - risk * np.append(0, np.cumsum(hazard))[self.followed]


class CommonModel(NamedTuple):
    """What the cells' models start from."""

    exposures: np.ndarray
    """Everyone's instrument and dose, one to a row."""
    log_risk: np.ndarray
    prognosis: np.ndarray
    """From `prognosis_of`."""


class CellModel:
    """A Cox model for one cell, in which the common model is an offset.

    It is fitted on everyone in the cell, since an error in its slopes would pass for an effect.

    Attributes:
        rows: The cell's people, in order of time.
    """

    def __init__(self, design: Design, rows: np.ndarray, exits: Exits, common: CommonModel) -> None:
        log_risk = common.log_risk[rows]
        covariates = _chosen(covariates_of(design, rows), exits, log_risk, common.prognosis)
        terms = [*common.exposures.take(rows, axis=1), *covariates]
        order = np.argsort(exits.followed.astype(np.uint8), kind="stable")
        self.rows = rows[order]
        self._exits = exits
        self._offset = log_risk[order]
        self._weight = exits.weight[order]
        self._columns = np.ones((1 + len(terms), len(rows)))
        """A row of ones, and then the terms that have slopes."""
        for column, term in zip(self._columns[1:], terms, strict=True):
            column[:] = term[order]
        _centre(self._columns[1:], self._weight)
        self._lost_weight = self._weight * exits.lost[order]
        steps = np.arange(len(exits.censored) + 1)
        self._first_row = np.searchsorted(exits.followed[order], steps, "right")
        """For each step, and for one more, the first of the rows that are still followed."""

    def fit(self, steps: slice) -> tuple[np.ndarray, np.ndarray]:
        """The relative risks of the `rows` in some steps, and the baseline's jumps in those."""
        slopes = np.zeros(len(self._columns) - 1)
        if self._exits.censored[steps].sum() >= _FEWEST_LOST:
            slopes = self._slopes(steps)
        risk, moments = self._moments(slopes, steps, size=1)
        return risk, self._exits.jumps(moments[:, 0, 0], steps)

    def _slopes(self, steps: slice) -> np.ndarray:
        """Maximise the partial likelihood, with Breslow's ties and a ridge.

        Let d people be censored in a step, and let m and V be the mean and the covariance of the
        columns in its risk set. The score is the columns' total among the censored less Σ d m, and
        the information is Σ d V.
        """
        columns = self._columns[1:]
        censored = self._exits.censored[steps]
        leaving = slice(self._first_row[steps.start], self._first_row[steps.stop])
        observed = columns[:, leaving] @ self._lost_weight[leaving]

        def derivatives(slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            _, moments = self._moments(slopes, steps, size=len(self._columns))
            moments /= np.maximum(moments[:, :1, :1], 1e-100)
            means = moments[:, 0, 1:]
            squares = np.einsum("s,sjk->jk", censored, moments[:, 1:, 1:])
            return observed - censored @ means, squares - (means.T * censored) @ means

        tolerance = 0.01 + censored.sum() / 1000  # Newton's last step leaves far less than it takes
        return climb(derivatives, columns, _RIDGE, tolerance)[0]

    def _moments(self, slopes: np.ndarray, steps: slice, size: int) -> tuple[np.ndarray, ...]:
        """The relative risks, and `risk_set_moments` of the first `size` columns."""
        first_row = self._first_row[steps]
        risk, weighted = np.empty((2, len(self.rows)))
        moments = np.empty((len(first_row), size, size))
        model = (self._columns, np.append(0.0, slopes), self._offset)
        risk_set_moments(*model, self._weight, first_row, risk, weighted, moments)
        return risk, moments


def _centre(columns: np.ndarray, weight: np.ndarray) -> None:
    columns -= (columns @ weight / weight.sum())[:, None]


def _chosen(
    covariates: np.ndarray, exits: Exits, log_risk: np.ndarray, prognosis: np.ndarray
) -> list[np.ndarray]:
    """A few covariates; of more, a prognostic score and those that the common model misses."""
    if len(covariates) <= _MOST_OWN_COVARIATES + 1:
        return list(covariates)
    _centre(covariates, exits.weight)
    scores = covariates @ (exits.weight * exits.residuals(relative_risk(log_risk)))
    sizes = np.sqrt([(column * exits.weight) @ column for column in covariates]) + 1e-6
    missed = np.round(np.abs(scores) / sizes, 9)
    worst = np.argsort(-missed, kind="stable")[:_MOST_OWN_COVARIATES]
    return [*(covariates[k] for k in worst), prognosis @ covariates]


def covariates_of(design: Design, rows: np.ndarray) -> np.ndarray:
    """Some people's standardised covariates, with their entry times and a few strata's dummies."""
    layout, people = design.layout, design.people
    covariates = people.covariates.take(rows, axis=1)
    columns = [layout.covariates.standardise(covariates, out=covariates)]
    if 1 < len(layout.strata) <= _MOST_STRATUM_DUMMIES:
        columns.append(people.stratum[rows] == np.arange(len(layout.strata))[:, None])
    if layout.delayed_entry and np.ptp(people.entry) > 0:
        columns.append(3 * people.entry[None, rows] / np.ptp(people.entry))
    return columns[0] if len(columns) == 1 else np.vstack(columns)


def prognosis_of(design: Design, pilot: Sample) -> np.ndarray:
    """The coefficients of `covariates_of` in a score with SD 1 that predicts the event."""
    rows, weight = pilot
    share = weight / weight.sum()
    covariates = covariates_of(design, rows)
    covariates -= (covariates @ share)[:, None]
    products = weighted_squares(covariates, share)
    slopes = pseudo_inverse(products)[0] @ (covariates @ (share * design.people.failed[rows]))
    return slopes / np.sqrt(slopes @ products @ slopes + 1e-12)
