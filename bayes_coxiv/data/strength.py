"""How strongly the excluded instruments predict the treatment, in a linear first stage."""

from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from bayes_coxiv._notes import Note, doubt
from bayes_coxiv.data.design import Design, Layout, first_stage_columns
from bayes_coxiv.data.people import People

WEAK_F = 10.0
_CHUNK = 16_384


class LinearStage(NamedTuple):
    """Least squares of the standardised treatment on an intercept and the standardised columns."""

    layout: Layout
    coefficients: np.ndarray
    covariance: np.ndarray
    """Classical, or a sandwich with clusters or sampling weights."""
    freedom: float
    full_rank: bool
    estimable: np.ndarray
    """Projects the coefficients on what the data determine; the identity at full rank."""

    @property
    def instruments(self) -> slice:
        """Where the instruments' coefficients are."""
        return slice(1, 1 + len(self.layout.instruments.names))

    def columns(self, people: People) -> np.ndarray:
        """The regressors, one to a row."""
        return _columns(self.layout, people)[:-1]


def _columns(layout: Layout, people: People) -> np.ndarray:
    stage = layout.first_stage.standardise(first_stage_columns(layout, people))
    return np.concatenate([stage, layout.treatment.standardise(people.treatment[None])])


def linear_first_stage(design: Design) -> LinearStage:
    """Fit it, with an intercept whether or not the model has one."""
    layout, people = design.with_layout(intercept=True).layout, design.people
    size = len(layout.first_stage.names)
    products = np.zeros((size + 1, size + 1))
    for rows in np.array_split(np.arange(len(people)), -(-len(people) // _CHUNK)):
        block = _columns(layout, people.take(rows))
        products += (block * people.weight[rows]) @ block.T
    bread = np.linalg.pinv(products[:size, :size], rcond=1e-12, hermitian=True)
    fitted = bread @ products[:size, size]
    estimable = bread @ products[:size, :size]
    rank = round(np.trace(estimable))
    freedom = max(people.weight.sum() - rank, 1.0)
    covariance = bread * max(products[size, size] - fitted @ products[:size, size], 1e-12) / freedom
    if layout.sandwich:
        block = _columns(layout, people)
        scores = block[:size] * (block[size] - fitted @ block[:size]) * people.weight
        totals = np.array([np.bincount(people.cluster, score) for score in scores])
        freedom = totals.shape[1] - 1
        covariance = bread @ (totals @ totals.T) @ bread * (freedom + 1) / freedom
    return LinearStage(layout, fitted, covariance, freedom, rank == size, estimable)


def partial_f(design: Design) -> tuple[float, float]:
    """The F statistic of the instruments alone, given the other terms, and its p-value."""
    stage = linear_first_stage(design)
    effect = stage.coefficients[stage.instruments]
    covariance = stage.covariance[stage.instruments, stage.instruments]
    if not stage.full_rank:  # a full set of dummies, as in [w ~ 0 + C(z)]: test their differences
        values, vectors = np.linalg.eigh(stage.estimable[stage.instruments, stage.instruments])
        contrasts = vectors[:, values > 1 - 1e-6]
        effect, covariance = effect @ contrasts, contrasts.T @ covariance @ contrasts
    if not len(effect):
        return 0.0, 1.0
    f = float(effect @ np.linalg.pinv(covariance, hermitian=True) @ effect / len(effect))
    return f, float(fdtrc(len(effect), stage.freedom, f))


def weakness(design: Design) -> str:
    """A sentence if the partial F is under the usual rule of thumb, and otherwise nothing."""
    if not design.layout.instruments.names or (f := partial_f(design)[0]) >= WEAK_F:
        return ""
    return f"The instrument is weak: its partial F is {f:.1f}, under {WEAK_F:.0f}. "


def weak_instrument(design: Design) -> list[Note]:
    """A warning of that, with the way out."""
    weak = weakness(design)
    advice = (
        "With a weak instrument the model's estimate rests on normality more than on the data. "
        "Report model.fit_anchored(), whose interval allows for that."
    )
    return doubt("weak_instrument", weak + advice) if weak else []
