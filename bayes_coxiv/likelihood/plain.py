"""The likelihood's rows for one cause, one row to a person, and a normal (U, V)."""

from functools import reduce

import numpy as np

from bayes_coxiv.data.design import Design
from bayes_coxiv.hazard.parameters import Parameters
from bayes_coxiv.likelihood import person
from bayes_coxiv.likelihood.addresses import address_of
from bayes_coxiv.likelihood.apart import terms_address
from bayes_coxiv.likelihood.curvature import Jacobian, Part
from bayes_coxiv.likelihood.engine import Engine, Proposal, Swept
from bayes_coxiv.likelihood.kernel import BY_QUADRATURE, Nodes
from bayes_coxiv.likelihood.rows import Rows, pack, variant_of
from bayes_coxiv.likelihood.sweep import (
    DETAIL_ROWS,
    LOG_LIKELIHOOD,
    MODE,
    NO_DETAILS,
    WIDTH,
    Details,
    sweep,
)

_SPREAD_PER_WIDTH = 0.085  # the integrand's range is 12 SDs


def hazard_covariates(
    rows: Rows, chunk: slice, dose: np.ndarray | float, period: np.ndarray | int
) -> np.ndarray:
    """x_t of each row, under a dose and in a period."""
    periods = np.arange(rows.knot.shape[1])[:, None]
    dose = np.broadcast_to(dose, rows.treatment[chunk].shape)
    modified = rows.modifiers[:, chunk] * (dose - rows.untreated)
    return np.concatenate([(periods == period) * dose, rows.covariates[:, chunk], modified])


def slope_in_dose(rows: Rows, chunk: slice) -> np.ndarray:
    """What one unit of dose adds to x_t."""
    return hazard_covariates(rows, chunk, 1.0, 0) - hazard_covariates(rows, chunk, 0.0, 0)


def assumed_dose(rows: Rows, predictor: int, chunk: slice) -> np.ndarray | float:
    """The dose under which a cumulative hazard is taken."""
    return rows.treatment[chunk] if np.isnan(rows.dose[predictor]) else rows.dose[predictor]


class Plain(Engine):
    """See `person` for its predictors."""

    _index = person.INDEX

    def __init__(
        self, design: Design, where: Parameters, source: np.ndarray, weight: np.ndarray
    ) -> None:
        people = design.people
        self.where, self.variant = (
            where,
            person.Variant(*variant_of(design.layout)),
        )  # one sweep for all
        self.rows = pack(design, where, source, weight)
        self.event = self.rows.event[None]
        self.interval = where.grid.locate(people.time[source], people.stratum[source])[0][None]
        self.predictors = self._listed(self.rows.stretch != person.UNUSED)
        self._terms = self.addresses()[1]

    def addresses(self) -> list[int]:
        terms_address.start(self.variant.entry)
        own = address_of(sweep, self._sweep_types(NO_DETAILS, np.int64(0)))
        return [own, terms_address(self.variant.entry)]

    def sweep(
        self,
        chunk: slice,
        core: np.ndarray,
        cumulative: np.ndarray,
        nodes: Nodes,
        slopes: np.ndarray,
        varied: np.ndarray | None,
    ) -> Swept:
        count, details = chunk.stop - chunk.start, NO_DETAILS
        if varied is not None:
            shape = (len(varied), len(varied), count)
            details = Details(np.empty((DETAIL_ROWS, count)), varied, np.empty(shape))
        given = (self.rows, self.variant, core, cumulative, chunk.start, chunk.stop, nodes)
        total = float(sweep(*given, slopes[: len(core)], slopes[len(core) :], details, self._terms))
        if varied is None:
            return Swept(total)
        return Swept(total, details.values, details.values[LOG_LIKELIHOOD], details.curvature)

    def event_covariates(self, chunk: slice) -> np.ndarray:
        period = self.where.period[self.interval[0, chunk]]
        covariates = hazard_covariates(self.rows, chunk, self.rows.treatment[chunk], period)
        return covariates * self.rows.event[chunk]

    def jacobian(self, k: int, chunk: slice, core: np.ndarray, cumulative: np.ndarray) -> Jacobian:
        rows, beta = self.rows, self.where.beta
        if k >= person.INDEX:
            return self._plain_jacobian(k, chunk)
        if (stretch := rows.stretch[k]) == person.PER_DOSE:
            return Jacobian(beta, slope_in_dose(rows, chunk))
        dose, parts = assumed_dose(rows, k, chunk), []
        knot, share = np.ascontiguousarray(rows.knot[stretch, ..., chunk]), rows.share[stretch]
        for period in range(len(knot)):
            covariates = hazard_covariates(rows, chunk, dose, period)
            own = share[period, :, chunk] * np.exp(np.minimum(core[beta] @ covariates, 650))
            hazard = (own * cumulative[knot[period]]).sum(axis=0)
            parts.append(Part(covariates, hazard, knot[period], own, slice(None)))
        dense = reduce(np.add, (part.covariates * part.hazard for part in parts))
        shares = np.concatenate([part.share for part in parts])
        return Jacobian(beta, dense, knot.reshape(shares.shape), shares, tuple(parts))

    def exposure(self, stretch: int, weight: np.ndarray) -> np.ndarray:
        shares = (self.rows.share[stretch] * weight).ravel()
        return np.bincount(self.rows.knot[stretch].ravel(), shares, len(self.where.grid.is_origin))

    def proposal(self, core: np.ndarray, cumulative: np.ndarray) -> Proposal:
        everyone, none = slice(0, len(self.rows.weight)), np.empty(0)
        # Here the slopes are followed by the other rows of `Details.values`.
        values = self.sweep(
            everyone, core, cumulative, BY_QUADRATURE, none, NO_DETAILS.varied
        ).slopes
        return Proposal(values[None, MODE], _SPREAD_PER_WIDTH * values[None, None, WIDTH])
