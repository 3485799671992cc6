"""From θ to the predictors, which are all that a person's likelihood depends on.

This is the definition, and it runs on NumPy arrays and on PyTensor variables. Its compiled twin is
`likelihood.sweep`, which reads the same matrices.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bayes_coxiv.design.intervals import Grid
from bayes_coxiv.families.array_ops import NUMPY, Ops
from bayes_coxiv.model.parameters import Parameters
from bayes_coxiv.model.segments import DesignMatrices, LinearTerm, Segments


class Predictors(NamedTuple):
    """Each predictor has one value for each row, apart from the scalars. None includes U."""

    hazards: Sequence[Any]
    """For each cause, the cumulative hazard H over follow-up."""
    index: Any
    """The treatment's index, a."""
    scalars: Sequence[Any]
    """Any log widths of an ordinal treatment, each atanh ρ, each log σ, and log τ."""
    event_log_hazard: Any
    """The log hazard at each event that was seen exactly, added up over the causes."""
    gaps: Sequence[Any] = ()
    """With interval censoring, the rise of H over the interval that holds the event."""
    before_entry: Sequence[Any] = ()
    """If survival to entry selects, each cause's H at entry, in parts: under each level of the
    treatment, or for a continuous one in each period of its effect, at the mean dose."""
    dose_slopes: Sequence[Any] = ()
    """For those last parts, the log hazard ratio per standardised unit of dose."""

    def by_row(self) -> list[Any]:
        """Those that an integrator reads for each row, in the order in which it reads them."""
        return [*self.hazards, *self.gaps, *self.before_entry, *self.dose_slopes, self.index]


def predictors_at(
    theta: Any,
    parameters: Parameters,
    rows: DesignMatrices,
    ops: Ops = NUMPY,
    *,
    hazard_offsets: Sequence[Any] = (),
    index_offset: Any = 0.0,
) -> Predictors:
    """The predictors of some rows, for a piecewise baseline or for Breslow's.

    `hazard_offsets` may give, for each cause, a further term of each spell's log hazard.
    `index_offset` is added to each row's index, on its standardised scale.
    """
    grid = parameters.grid
    log_baseline = theta[parameters.baseline]
    cumulative = ops.exp(log_baseline).dot(at_knots(grid, np.diag(grid.width)).T)

    def linear(term: LinearTerm) -> Any:
        values = theta[term.positions].dot(term.columns) + term.offset
        if len(term.site):
            values = values + theta[term.site.astype(np.int64)]
        return values

    by_spell = [linear(term) for term in rows.covariate_terms]
    for cause, offset in enumerate(hazard_offsets):
        by_spell[cause] = by_spell[cause] + offset

    def baseline_at(knot: np.ndarray, share: np.ndarray) -> Any:
        before = knot.astype(np.int64)
        return (1 - share) * cumulative[before] + share * cumulative[before + 1]

    def cumulative_hazard(segments: Segments) -> Any:
        covariates = by_spell[segments.cause][segments.spell.astype(np.int64)]
        rise = baseline_at(segments.stop_knot, segments.stop_share)
        if not segments.from_origin:
            rise = rise - baseline_at(segments.start_knot, segments.start_share)
        hazard = ops.exp(covariates + linear(segments.dose_term)) * rise
        if segments.one_per_row:
            return hazard
        return ops.sum_by(segments.row.astype(np.int64), hazard, len(rows.weight))

    def log_hazard_at_end(cause: int) -> Any:
        covariates = by_spell[cause][rows.first_spell[1:] - 1]
        baseline = log_baseline[rows.event_interval[cause]]
        return baseline + covariates + linear(rows.event_dose_terms[cause])

    return Predictors(
        hazards=[cumulative_hazard(segments) for segments in rows.follow_up],
        index=linear(rows.index_term) + index_offset,
        scalars=[theta[position] for position in parameters.scalars],
        event_log_hazard=sum(event * log_hazard_at_end(k) for k, event in enumerate(rows.event)),
        gaps=[cumulative_hazard(segments) for segments in rows.gaps],
        before_entry=[cumulative_hazard(segments) for segments in rows.before_entry],
        dose_slopes=[linear(term) for term in rows.dose_slopes],
    )


def at_knots(grid: Grid, mass: np.ndarray) -> np.ndarray:
    """The cumulative baseline hazard at the knots, from each interval's part of it."""
    result = np.zeros((grid.size + len(grid.edges), *mass.shape[1:]))
    for stratum, span in enumerate(grid.spans()):
        right_knots = slice(span.start + stratum + 1, span.stop + stratum + 1)
        np.cumsum(mass[span], axis=0, out=result[right_knots])
    return result
