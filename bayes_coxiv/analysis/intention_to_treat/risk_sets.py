"""Cox's model with Efron's ties, and the log-rank test, as R's survival computes them.

The formulas are those of Therneau and Grambsch (2000), Modeling Survival Data, chapters 3 and 7.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from bayes_coxiv.design.people import People

_MOST_STEPS = 50
_MOST_HALVINGS = 30
_TOLERANCE = 1e-9
_NO_INFORMATION = 1e6
"""A standardised coefficient with a variance above this has run off to infinity."""


class EfronLikelihood(NamedTuple):
    """Efron's log partial likelihood at some coefficients."""

    value: float
    residuals: np.ndarray
    """(terms, rows): each row's weighted share of the score."""
    information: np.ndarray


class Test(NamedTuple):
    """A χ² test."""

    statistic: float
    freedom: int

    @property
    def p_value(self) -> float:
        """NaN if there was nothing to compare."""
        return float(chdtrc(self.freedom, self.statistic)) if self.freedom else np.nan


class EfronRiskSets:
    """Who is at risk at each event time of each stratum. Columns are stored one to a row."""

    def __init__(self, rows: People, *, repeated: bool, robust: bool) -> None:
        """`repeated` says that weights count people. `robust` asks for the sandwich, by cluster."""
        self._weight = rows.weight
        self._cluster = rows.cluster
        self._robust = robust
        self._died = (rows.event == 1) & (rows.weight > 0)
        entry = np.where(rows.entry > 0, rows.entry, -1.0)
        times, ranks = np.unique(np.append(entry, rows.time), return_inverse=True)
        opens, closes = ranks.reshape(2, -1) + len(times) * rows.stratum.astype(np.int64)
        moments, self._set_of_death = np.unique(closes[self._died], return_inverse=True)
        self._count = len(moments)
        # A row is in the risk sets from `first` up to, but not including, `past`.
        self._first = np.searchsorted(moments, opens, side="right")
        self._past = np.searchsorted(moments, closes, side="right")
        self._deaths = self._among_deaths(self._weight[None])[0]
        tied = np.rint(self._deaths) if repeated else np.bincount(self._set_of_death)
        self._tied = tied.astype(np.int64)
        # Efron has a term for each tied death, in which a further share of them has left.
        self._set_of_term = np.repeat(np.arange(self._count), self._tied)
        self._first_term = np.cumsum(self._tied) - self._tied
        place = np.arange(len(self._set_of_term)) - self._first_term[self._set_of_term]
        self._gone = place / self._tied[self._set_of_term]

    def cox(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Log hazard ratios and their SEs. Both are infinite where the likelihood has no peak."""
        scale = columns.std(axis=1)
        x = (columns - columns.mean(axis=1, keepdims=True)) / scale[:, None]
        estimate = np.zeros(len(x))
        here = self._likelihood(x, estimate)
        for _ in range(_MOST_STEPS):
            score = here.residuals.sum(axis=1)
            step = np.linalg.lstsq(here.information, score)[0]
            finished = step @ score < _TOLERANCE
            step /= max(1.0, np.ptp(step @ x) / 10)
            for _ in range(_MOST_HALVINGS):
                with np.errstate(over="ignore", invalid="ignore"):
                    there = self._likelihood(x, estimate + step)
                if finished or there.value >= here.value:
                    break
                step /= 2
            if not np.isfinite(there.information).all():
                break  # the estimate has run away so far that some risk sets have no risk left
            estimate = estimate + step
            here = there
            if finished:
                break
        covariance = np.linalg.inv(here.information + 1e-12 * np.eye(len(x)))
        infinite = (np.diag(covariance) < 0) | (np.diag(covariance) > _NO_INFORMATION)
        if self._robust:
            covariance = covariance @ self._scatter(here.residuals) @ covariance
        se = np.sqrt(np.where(infinite, np.inf, np.diag(covariance)))
        # One that never moved is not infinite, but unknown.
        runaway = np.where(np.abs(estimate) > 1e-6, np.copysign(np.inf, estimate), np.nan)
        return np.where(infinite, runaway, estimate) / scale, se / scale

    def score_test(self, columns: np.ndarray) -> Test:
        """The score test of Cox's model, or its robust form."""
        if not self._count:
            return Test(0.0, 0)
        x = (columns - columns.mean(axis=1, keepdims=True)) / columns.std(axis=1, keepdims=True)
        null = self._likelihood(x, np.zeros(len(x)))
        variance = self._scatter(null.residuals) if self._robust else null.information
        return _chi_squared(null.residuals.sum(axis=1), variance)

    def log_rank(self, arms: np.ndarray) -> Test:
        """The log-rank test, or else the robust score test. `arms` marks each arm but one."""
        if self._robust or not self._count:
            return self.score_test(arms)
        size = self._among_those_at_risk(self._weight[None])[0]
        shares = self._among_those_at_risk(arms * self._weight) / size
        observed = arms[:, self._died] @ self._weight[self._died]
        hypergeometric = self._deaths * (size - self._deaths) / np.maximum(size - 1, 1)
        variance = np.diag(shares @ hypergeometric) - (shares * hypergeometric) @ shares.T
        return _chi_squared(observed - shares @ self._deaths, variance)

    def _likelihood(self, x: np.ndarray, coefficients: np.ndarray) -> EfronLikelihood:
        """Efron's log partial likelihood, with its score residuals and its information.

        A risk set with d tied deaths has d terms. In the k-th, counting from 0, the total
        risk is that of the set less k / d of that of its deaths.
        """
        died = self._died
        of_term = self._set_of_term
        of_death = self._set_of_death
        predictor = coefficients @ x
        predictor -= predictor.max()
        risk = self._weight * np.exp(predictor)
        moments = np.vstack([risk, risk * x])
        sums = self._among_those_at_risk(moments)[:, of_term]
        sums -= self._gone * self._among_deaths(moments)[:, of_term]
        total = np.maximum(sums[0], 1e-300)
        means = sums[1:] / total
        weight = (self._deaths / self._tied)[of_term]
        value = self._weight[died] @ predictor[died] - weight @ np.log(total)
        # Each row's cumulative hazard, and beneath it the same sum of hazard times mean.
        jumps = np.vstack([np.ones(len(total)), means]) * (weight / total)
        passed = np.pad(np.cumsum(self._by_set(jumps), axis=1), ((0, 0), (1, 0)))
        felt = passed[:, self._past] - passed[:, self._first]
        felt[:, died] -= self._by_set(jumps * self._gone)[:, of_death]
        residuals = risk * (felt[1:] - x * felt[0])
        mean_at_death = (self._by_set(means) / self._tied)[:, of_death]
        residuals[:, died] += self._weight[died] * (x[:, died] - mean_at_death)
        information = (x * (risk * felt[0])) @ x.T - (means * weight) @ means.T
        return EfronLikelihood(float(value), residuals, information)

    def _among_those_at_risk(self, values: np.ndarray) -> np.ndarray:
        """(columns, risk sets): sums over each set's members, added up from the last set back."""
        size = self._count + 1
        changes = np.array(
            [np.bincount(self._past, v, size) - np.bincount(self._first, v, size) for v in values]
        )
        return np.cumsum(changes[:, ::-1], axis=1)[:, ::-1][:, 1:]

    def _among_deaths(self, values: np.ndarray) -> np.ndarray:
        """(columns, risk sets): sums over those who had the event there."""
        return np.array([np.bincount(self._set_of_death, v[self._died]) for v in values])

    def _by_set(self, terms: np.ndarray) -> np.ndarray:
        """Sums of Efron's terms within each risk set."""
        return np.add.reduceat(terms, self._first_term, axis=1)

    def _scatter(self, residuals: np.ndarray) -> np.ndarray:
        """The robust variance of the score, from its sums within clusters."""
        totals = np.array([np.bincount(self._cluster, row) for row in residuals])
        return totals @ totals.T


def _chi_squared(score: np.ndarray, variance: np.ndarray) -> Test:
    """The test that a score has mean 0, in the directions in which it varies."""
    sizes, axes = np.linalg.eigh(variance)
    varies = sizes > 1e-9 * max(sizes.max(), 1.0)
    return Test(float(np.sum((score @ axes[:, varies]) ** 2 / sizes[varies])), int(varies.sum()))
