"""The G-estimate of Martinussen, Sørensen and Vansteelandt (2019), as R's ivtools has it.

At a time t, ψ solves Σ (z − E[z | x]) S(t | x, z, w)^exp(−ψw) = 0, where the second factor is the
survival that a person would have had untreated. S comes from a Cox model, whose error the test
allows for.
"""

import math

import numpy as np
from scipy.special import expit

from bayes_coxiv.data.design import Design
from bayes_coxiv.instrument.adjustment import pseudo_inverse
from bayes_coxiv.instrument.index import Index
from bayes_coxiv.instrument.moments import covariance_of_totals
from bayes_coxiv.instrument.regression import Cox, RiskSets, logistic

_GRID = np.sinh(np.linspace(-1, 1, 41) * math.asinh(5 / 0.3)) * 0.3
"""Log hazard ratios within ±5, for a binary treatment or for one SD of a dose."""
_DEGENERATE = 1e-4
_MOST_ENTRY_WEIGHT = 5.0
_MOST_DUMMIES = 60


class GEstimator:
    """The working models, which serve every time.

    Attributes:
        entry_weight: 1 / P(surviving to entry), with mean 1: it undoes selection by delayed entry.
    """

    def __init__(self, design: Design, time: np.ndarray, index: Index) -> None:
        layout, people = design.layout, design.people
        two_valued, trial = index.two_valued, index.is_trial(design)
        self._design, self._dose = design, people.treatment / layout.treatment.scale[0]
        covariates = layout.covariates.standardise(people.covariates)
        z = (index.values - index.values.min()) / np.ptp(index.values)
        own, self._stratum = (
            np.array([z - z.mean(), self._dose - self._dose.mean()]),
            people.stratum,
        )
        if trial and len(layout.strata) == 1:
            own, self._stratum = own[:0], (2 * z + self._dose).astype(np.int64)  # a curve a cell
        elif trial:
            own = np.vstack([own, own[0] * own[1]])
        self._columns = np.vstack([covariates, own])
        self._sets = sets = RiskSets(time, people.failed, self._stratum, people.entry)
        self._cox = cox = Cox(sets, self._columns, people.weight, penalty=1e-8, tolerance=1e-12)
        residual = sets.martingale(np.ones(sets.size), cox.hazard, cox.risk)
        self._scores = self._columns * residual
        for score, means in zip(self._scores, cox.means, strict=True):
            score -= sets.martingale(means, cox.hazard, cox.risk)

        passed = np.append(0, np.cumsum(cox.hazard))
        before = passed[sets.first] - passed[np.searchsorted(sets.stratum, self._stratum)]
        self.entry_weight = np.exp(np.minimum(before * cox.risk, _MOST_ENTRY_WEIGHT))
        self.entry_weight /= np.average(self.entry_weight, weights=people.weight)
        weight, sizes = (
            people.weight * self.entry_weight,
            np.bincount(people.stratum, people.weight),
        )
        if len(sizes) <= _MOST_DUMMIES:
            levels = people.stratum == np.arange(len(sizes))[:, None]
        else:
            levels = [
                np.ones(len(z)),
                (np.bincount(people.stratum, people.weight * z) / sizes)[people.stratum],
            ]
        self._given, self._spread = np.vstack([levels, covariates]), np.ones(len(z))
        if two_valued:
            expected = expit(logistic(z, self._given, weight, 1e-8) @ self._given)
            self._spread = expected * (1 - expected)
        self._inverse = pseudo_inverse((self._given * weight * self._spread) @ self._given.T)[0]
        self._residual = z - (expected if two_valued else self._fitted(z))
        self._residual *= self.entry_weight

    def _fitted(self, values: np.ndarray) -> np.ndarray:
        weight = self._design.people.weight * self.entry_weight * self._spread
        return self._inverse @ (self._given @ (weight * values)) @ self._given

    def _equation(self, effect: float, time: float) -> tuple[float, float, float]:
        """Its value, its standard error and its slope; NaN where no survival varies."""
        sets, cox, weight = self._sets, self._cox, self._design.people.weight
        strata, jumps = self._stratum.max() + 1, cox.hazard * (sets.time <= time)
        baseline = np.bincount(sets.stratum, jumps, strata)[self._stratum]
        relative = cox.risk * np.exp(np.minimum(-effect * self._dose, 300))
        survival = np.exp(-baseline * relative)
        # Compared on the log cumulative hazard's scale, the two sides are nearer to normal.
        side, distance = (self._residual > 0) * 1, weight * np.abs(self._residual)
        means = np.bincount(side, distance * survival) / np.bincount(side, distance)
        if not (means.min() > _DEGENERATE and means.max() < 1 - _DEGENERATE**2):
            return math.nan, math.nan, math.nan
        residual = self._residual / (means * np.log(means) * distance.sum() / 2)[side]
        lever = -weight * residual * survival * relative
        by_slot = np.bincount(self._stratum, lever, strata)[sets.stratum] * (sets.time <= time)
        by_slope = self._columns @ (lever * baseline) - cox.means @ (by_slot * cox.hazard)
        influence = residual * (survival - self._fitted(survival))
        influence += sets.martingale(by_slot / cox.at_risk, cox.hazard, cox.risk)
        influence += by_slope @ cox.covariance @ self._scores
        influence -= np.average(influence, weights=weight)
        variance = covariance_of_totals(self._design, influence[None]).item()
        slope = -float(lever @ (baseline * self._dose))
        return np.diff(np.log(-np.log(means))).item(), math.sqrt(variance) or math.nan, slope

    def at(self, time: float, critical: float) -> tuple[float, float, float, float, bool]:
        """ψ, its SE, the hull of the ψ that the test accepts, and whether that has a hole.

        The equation tends to 0 as everyone's survival does to 0 or 1. So the search stays where
        survival varies, and the root is the one nearest to no effect.
        """
        from scipy.optimize import brentq

        def statistic(effect: float, less: float = 0.0) -> float:
            value, se, _ = self._equation(effect, time)
            return value / se - less

        statistics = np.array([statistic(effect) for effect in _GRID])
        grid, statistics = _GRID[np.isfinite(statistics)], statistics[np.isfinite(statistics)]

        def crossings(value: float) -> list[float]:
            cells = np.flatnonzero(np.diff(statistics > value))
            return [brentq(statistic, grid[k], grid[k + 1], (value,), 1e-8) for k in cells]

        estimate = min(crossings(0.0), key=abs, default=math.nan)
        _, se, slope = (math.nan,) * 3 if math.isnan(estimate) else self._equation(estimate, time)
        limits = crossings(critical) + crossings(-critical)
        for end in (0, -1) if len(grid) else ():
            limits += [math.inf if end else -math.inf] * bool(abs(statistics[end]) <= critical)
        numbers = [estimate, se / abs(slope), min(limits or [math.nan]), max(limits or [math.nan])]
        estimate, se, lower, upper = np.divide(numbers, self._design.layout.treatment.scale[0])
        return estimate, se, lower, upper, len(limits) > 2
