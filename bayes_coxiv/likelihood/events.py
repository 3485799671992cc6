"""The log hazards at the events that were seen exactly, without the baseline's part.

They are linear in θ, so no integrator needs to see them.
"""

from collections.abc import Iterator

import numpy as np

from bayes_coxiv.model.segments import DesignMatrices, LinearTerm


def _terms(
    rows: DesignMatrices, chunk: slice
) -> Iterator[tuple[np.ndarray, LinearTerm, np.ndarray | slice]]:
    """Each part of each cause's log hazard: its events, its term, and which values they read."""
    last_spell = rows.first_spell[1:][chunk] - 1
    for event, covariates, dose in zip(
        rows.event[:, chunk], rows.covariate_terms, rows.event_dose_terms, strict=True
    ):
        yield event, covariates, last_spell
        yield event, dose, chunk


def event_offsets(rows: DesignMatrices, chunk: slice) -> np.ndarray:
    """For each row, the part that does not depend on θ. It is 0 for a row with no event."""
    return np.sum([event * term.offset[own] for event, term, own in _terms(rows, chunk)], axis=0)


def event_values(rows: DesignMatrices, chunk: slice, thetas: np.ndarray) -> np.ndarray:
    """(rows, columns of `thetas`): the rest, at each θ."""
    parts = [event[:, None] * term.along(thetas, own) for event, term, own in _terms(rows, chunk)]
    return np.sum(parts, axis=0)


def event_slopes(rows: DesignMatrices, chunk: slice, size: int) -> np.ndarray:
    """The slopes of the rows' weighted total, in a θ of this size."""
    weight = rows.weight[chunk]
    parts = [term.pull_back(weight * event, own, size) for event, term, own in _terms(rows, chunk)]
    return np.sum(parts, axis=0)
