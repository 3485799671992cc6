"""Find the products of covariates that an adjustment lacks, however many covariates there are.

Leaving a term out biases the test only if it predicts both the instrument and the outcome. So a
product is kept if it predicts either, as in the double selection of Belloni, Chernozhukov and
Hansen.
"""

from collections.abc import Callable

import numpy as np

from bayes_coxiv._threads import sum_by_chunk
from bayes_coxiv.columns.products import weighted_squares
from bayes_coxiv.design.design import Design
from bayes_coxiv.instrument.moments import covariance_of_totals
from bayes_coxiv.instrument.sampling import Sample

Residuals = Callable[[np.ndarray], np.ndarray]
_SCREEN_Z = 3.0
_CONFIRMED_Z = 2.5
_LEAST_OUTCOME_CORRELATION = 0.04
"""A weaker term that is not seen to predict the instrument moves the test's z by about 0.1."""
_IS_THE_INSTRUMENT = 0.95
_MOST_INSTRUMENTS = 3
_MOST_STRATA = 50


def targets(design: Design, residuals: Residuals) -> np.ndarray:
    """A rough outcome, and then the instruments, or of many their pull on the treatment."""
    layout, people = design.layout, design.people
    duration = people.upper - people.entry
    rate = (people.weight @ people.failed) / (people.weight @ duration)
    outcome = people.failed - rate * duration
    if len(people.instruments) <= _MOST_INSTRUMENTS:
        return np.vstack([outcome, people.instruments])
    dose = residuals(people.treatment)
    slopes = people.instruments @ (people.weight * dose) / layout.instruments.scale**2
    return np.vstack([outcome, slopes @ people.instruments])


def missing_products(
    design: Design,
    pilot: Sample,
    columns: np.ndarray,
    plain: int,
    left_over: np.ndarray,
    residuals: Residuals,
    room: int,
) -> list[np.ndarray]:
    """At most `room` products of a plain covariate with another column or with a stratum.

    Args:
        design: The study.
        pilot: People enough to measure each product's size.
        columns: What is adjusted for so far, centred, with the plain covariates first.
        plain: How many of those there are.
        left_over: The residuals of `targets`.
        residuals: Takes those columns and the strata out of others.
        room: The most to return.
    """
    people = design.people
    weight = people.weight
    strata = len(design.layout.strata)
    dummies = np.arange(strata if 1 < strata <= _MOST_STRATA else 0)[:, None]

    def with_dummies(values: np.ndarray, rows: slice | np.ndarray) -> np.ndarray:
        if not len(dummies):
            return values
        return np.vstack([values, people.stratum[rows] == dummies])

    def totals_of(rows: slice) -> np.ndarray:
        weighted = (left_over[:, rows] * weight[rows])[:, None] * columns[:plain, rows]
        return weighted.reshape(-1, weighted.shape[-1]) @ with_dummies(columns[:, rows], rows).T

    totals = sum_by_chunk(totals_of, len(people), 4000, columns=plain)
    totals = totals.reshape(len(left_over), plain, -1)
    squares = with_dummies(columns.take(pilot.rows, axis=1), pilot.rows)
    squares **= 2
    sizes = weighted_squares(squares, pilot.weight)[:plain]
    # The pilot sample may hold nobody with two rare traits.
    means = squares @ pilot.weight / weight.sum()
    sizes = np.maximum(sizes, 0.1 * weight.sum() * np.outer(means[:plain], means))
    variances = left_over**2 @ weight / weight.sum()
    z_scores = np.abs(totals) / np.sqrt(variances[:, None, None] * sizes + 1e-12)
    z_scores[0, z_scores[0] < _LEAST_OUTCOME_CORRELATION * np.sqrt(weight.sum())] = 0
    strength = np.round(np.triu(z_scores.max(axis=0)), 6)  # a × b is b × a
    best = np.argsort(-strength, axis=None, kind="stable")[:room]
    found = []
    for first, second in zip(*np.unravel_index(best, strength.shape), strict=True):
        if strength[first, second] <= _SCREEN_Z:
            break
        if second < len(columns):
            found.append(columns[first] * columns[second])
        else:
            found.append(columns[first] * (people.stratum == second - len(columns)))
    if not found:
        return []
    terms = residuals(np.array(found))
    overlap = (left_over[1:] * weight) @ terms.T
    lengths = np.sqrt(np.outer(left_over[1:] ** 2 @ weight, terms**2 @ weight))
    if np.any(np.abs(overlap) > _IS_THE_INSTRUMENT * lengths + 1e-9):
        return []  # the instrument is itself a product of covariates, and would be adjusted away
    return [
        product
        for product, term in zip(found, terms, strict=True)
        if _is_confirmed(design, left_over * term)
    ]


def _is_confirmed(design: Design, scores: np.ndarray) -> bool:
    """Whether a robust test bears the screen out, for the outcome or for an instrument."""
    totals = scores @ design.people.weight
    variances = np.diag(covariance_of_totals(design, scores))
    return bool(np.any(totals**2 > _CONFIRMED_Z**2 * variances))
