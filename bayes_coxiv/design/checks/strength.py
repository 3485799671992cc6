"""How strongly the excluded instruments predict the treatment, in a linear first stage."""

from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from bayes_coxiv._notes import Note, doubt
from bayes_coxiv._threads import sum_by_chunk
from bayes_coxiv.columns.products import cross_products
from bayes_coxiv.design.added import without_added_terms
from bayes_coxiv.design.design import Design, Layout, first_stage_columns
from bayes_coxiv.design.people import People

WEAK_F = 10.0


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
    bread: np.ndarray
    """The pseudo-inverse of the regressors' cross-products."""

    @property
    def instruments(self) -> slice:
        """Where the instruments' coefficients are."""
        return slice(1, 1 + len(self.layout.instruments.names))

    def columns(self, people: People) -> np.ndarray:
        """The regressors, one to a row."""
        return _columns(self.layout, people)[:-1]


def _columns(layout: Layout, people: People) -> np.ndarray:
    """The standardised regressors, one to a row, and last the standardised treatment."""
    stage = layout.first_stage.standardise(first_stage_columns(layout, people))
    return np.concatenate([stage, layout.treatment.standardise(people.treatment[None])])


def linear_first_stage(design: Design) -> LinearStage:
    """Regress the treatment y on the first stage's columns X, always with an intercept.

    With weights W, the coefficients are b = B X′Wy, where the bread B is the pseudo-inverse of
    X′WX. Their classical covariance is B times the residual variance. With clusters or sampling
    weights it is the sandwich B (Σ s s′) B G / (G − 1), where s is the sum of w x (y − x′b) over
    one of the G clusters (Liang and Zeger 1986).
    """
    layout = design.with_layout(intercept=True).layout
    people = design.people
    size = len(layout.first_stage.names)

    def of_some(rows: slice) -> np.ndarray:
        block = _columns(layout, people.span(rows))
        block *= np.sqrt(people.weight[rows])
        return cross_products(block)

    products = sum_by_chunk(of_some, len(people), columns=size)
    xx = products[:size, :size]
    xy = products[:size, size]
    yy = products[size, size]

    bread = np.linalg.pinv(xx, rcond=1e-12, hermitian=True)
    coefficients = bread @ xy
    estimable = bread @ xx
    rank = round(np.trace(estimable))
    if layout.sandwich:
        block = _columns(layout, people)
        regressors, treatment = block[:size], block[size]
        scores = regressors * (treatment - coefficients @ regressors) * people.weight
        totals = np.array([np.bincount(people.cluster, score) for score in scores])
        clusters = totals.shape[1]
        freedom = clusters - 1
        covariance = bread @ (totals @ totals.T) @ bread * clusters / freedom
    else:
        freedom = max(people.weight.sum() - rank, 1.0)
        residual_squares = max(yy - coefficients @ xy, 1e-12)
        covariance = bread * residual_squares / freedom
    return LinearStage(layout, coefficients, covariance, freedom, rank == size, estimable, bread)


def partial_f(design: Design) -> tuple[float, float]:
    """The F statistic of the instruments alone, given the other terms, and its p-value.

    It is Wald's b′V⁻¹b / k, for the k coefficients b of the instruments and their covariance V.
    """
    stage = linear_first_stage(without_added_terms(design))
    effect = stage.coefficients[stage.instruments]
    covariance = stage.covariance[stage.instruments, stage.instruments]
    if not stage.full_rank:  # a full set of dummies, as in [w ~ 0 + C(z)]: test their differences
        values, vectors = np.linalg.eigh(stage.estimable[stage.instruments, stage.instruments])
        contrasts = vectors[:, values > 1 - 1e-6]
        effect = effect @ contrasts
        covariance = contrasts.T @ covariance @ contrasts
    if not len(effect):
        return 0.0, 1.0
    f = float(effect @ np.linalg.pinv(covariance, hermitian=True) @ effect / len(effect))
    return f, float(fdtrc(len(effect), stage.freedom, f))


def weak_instrument_text(design: Design) -> str:
    """A sentence if the partial F is under 10 (Staiger and Stock 1997), and otherwise nothing."""
    if not design.layout.instruments.names:
        return ""
    f, _ = partial_f(design)
    if f >= WEAK_F:
        return ""
    return f"The instrument is weak: its partial F is {f:.1f}, under {WEAK_F:.0f}. "


def weak_instrument(design: Design) -> list[Note]:
    """Warn of a weak instrument, and say what to report instead."""
    weak = weak_instrument_text(design)
    advice = (
        "With a weak instrument the model's estimate rests on normality more than on the data. "
        "Report model.fit_anchored(), whose interval allows for that."
    )
    return doubt("weak_instrument", weak + advice) if weak else []
