"""The G-estimate of Martinussen, Sørensen and Vansteelandt (2019), as R's ivtools has it.

At a time t, ψ solves Σ (z − E[z | x]) S(t | x, z, w)^exp(−ψw) = 0, where the second factor is the
survival that a person would have had untreated. S comes from a Cox model, whose error the test
allows for. Both models are linear in the covariates, with any curves and products that the
instrument is seen to depend on.
"""

import math

import numpy as np
from scipy.special import expit

from bayes_coxiv.design.design import Design
from bayes_coxiv.instrument.adjustment import Adjustment, pseudo_inverse
from bayes_coxiv.instrument.index import Index
from bayes_coxiv.instrument.moments import covariance_of_totals
from bayes_coxiv.instrument.regression import Cox, RiskSets, logistic

_GRID = np.sinh(np.linspace(-1, 1, 41) * math.asinh(5 / 0.3)) * 0.3
"""Log hazard ratios within ±5, for a binary treatment or for one SD of a dose."""
_DEGENERATE = 1e-4
_MOST_ENTRY_WEIGHT = 5.0
_MOST_DUMMIES = 60
_PREDICTS_Z = 3.0


class GEstimator:
    """The working models, which serve every time.

    Attributes:
        entry_weight: 1 / P(surviving to entry), with mean 1, which undoes selection by delayed
            entry. It is 1 where the treatment starts at entry, and so selected nobody.
    """

    def __init__(
        self, design: Design, time: np.ndarray, index: Index, adjustment: Adjustment
    ) -> None:
        layout, people = design.layout, design.people
        self._design = design
        self._dose = people.treatment / layout.treatment.scale[0]
        covariates = layout.covariates.standardise(people.covariates)
        covariates = np.vstack([covariates, _terms_that_predict(design, index, adjustment)])
        instrument = (index.values - index.values.min()) / np.ptp(index.values)
        self._fit_survival(time, covariates, instrument, index.is_trial(design))
        self.entry_weight = np.ones(len(people))
        if layout.selected_by_entry:
            self.entry_weight = self._inverse_chance_of_entry()
        self._fit_instrument(covariates, instrument, index.two_valued)

    def _fit_survival(
        self, time: np.ndarray, covariates: np.ndarray, instrument: np.ndarray, trial: bool
    ) -> None:
        """The Cox model of the observed data, and each person's score in it."""
        layout, people = self._design.layout, self._design.people
        self._stratum = people.stratum
        terms = [instrument - instrument.mean(), self._dose - self._dose.mean()]
        if trial and len(layout.strata) == 1:  # each arm and treatment has a curve of its own
            self._stratum = (2 * instrument + self._dose).astype(np.int64)
            terms = []
        elif trial:
            terms.append(terms[0] * terms[1])
        self._columns = np.vstack([covariates, *terms])
        self._sets = sets = RiskSets(time, people.failed, self._stratum, people.entry)
        self._cox = cox = Cox(sets, self._columns, people.weight, penalty=1e-8, tolerance=1e-12)
        residual = sets.martingale(np.ones(sets.size), cox.hazard, cox.risk)
        self._scores = self._columns * residual
        for score, means in zip(self._scores, cox.means, strict=True):
            score -= sets.martingale(means, cox.hazard, cox.risk)

    def _inverse_chance_of_entry(self) -> np.ndarray:
        sets, cox = self._sets, self._cox
        passed = np.append(0, np.cumsum(cox.hazard))
        before = passed[sets.first] - passed[np.searchsorted(sets.stratum, self._stratum)]
        inverse = np.exp(np.minimum(before * cox.risk, _MOST_ENTRY_WEIGHT))
        return inverse / np.average(inverse, weights=self._design.people.weight)

    def _fit_instrument(
        self, covariates: np.ndarray, instrument: np.ndarray, two_valued: bool
    ) -> None:
        """The model of E[z | x], which is logistic for two values and otherwise linear."""
        people = self._design.people
        weight = people.weight * self.entry_weight
        sizes = np.bincount(people.stratum, people.weight)
        if len(sizes) <= _MOST_DUMMIES:
            levels = people.stratum == np.arange(len(sizes))[:, None]
        else:
            means = np.bincount(people.stratum, people.weight * instrument) / sizes
            levels = np.array([np.ones(len(people)), means[people.stratum]])
        self._given = np.vstack([levels, covariates])
        self._spread = np.ones(len(people))
        if two_valued:
            expected = expit(logistic(instrument, self._given, weight, 1e-8) @ self._given)
            self._spread = expected * (1 - expected)
        self._inverse = pseudo_inverse((self._given * weight * self._spread) @ self._given.T)[0]
        if not two_valued:
            expected = self._fitted(instrument)
        self._residual = (instrument - expected) * self.entry_weight

    @property
    def instrument_residual(self) -> np.ndarray:
        """z − E[z | x], for each person."""
        return self._residual

    def influence_of(self, scores: np.ndarray) -> np.ndarray:
        """Each person's influence on Σ (z − E[z | x]) × score, where that mean was estimated."""
        return self._residual * (scores - self._fitted(scores))

    def _fitted(self, values: np.ndarray) -> np.ndarray:
        weight = self._design.people.weight * self.entry_weight * self._spread
        return self._inverse @ (self._given @ (weight * values)) @ self._given

    def _equation(self, effect: float, time: float) -> tuple[float, float, float]:
        """The equation's value, its standard error and its slope; NaN where no survival varies."""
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
        se = slope = math.nan
        if not math.isnan(estimate):
            _, se, slope = self._equation(estimate, time)
        limits = crossings(critical) + crossings(-critical)
        if len(grid) and abs(statistics[0]) <= critical:
            limits.append(-math.inf)
        if len(grid) and abs(statistics[-1]) <= critical:
            limits.append(math.inf)
        numbers = [estimate, se / abs(slope), min(limits or [math.nan]), max(limits or [math.nan])]
        estimate, se, lower, upper = np.divide(numbers, self._design.layout.treatment.scale[0])
        return estimate, se, lower, upper, len(limits) > 2


def _terms_that_predict(design: Design, index: Index, adjustment: Adjustment) -> np.ndarray:
    """The adjustment's curves and products that predict the instrument, beyond the plain terms.

    Each has a robust score test. Those that pass are returned standardised, one to a row.
    """
    people = design.people
    plain, further = np.split(adjustment.columns, [len(people.covariates)])
    if not len(further):
        return further

    def fitted(values: np.ndarray, columns: np.ndarray) -> np.ndarray:
        inverse = pseudo_inverse(adjustment.products(columns, columns))[0]
        return adjustment.products(values, columns) @ inverse @ columns

    further = further - fitted(further, plain)
    spread = np.sqrt(further**2 @ people.weight / people.weight.sum())
    further = further[spread > 1e-8] / spread[spread > 1e-8, None]
    if not len(further):
        return further
    scores = further * (index.residual + fitted(index.values[None], further))
    variances = np.diag(covariance_of_totals(design, scores))
    return further[(scores @ people.weight) ** 2 > _PREDICTS_Z**2 * variances]
