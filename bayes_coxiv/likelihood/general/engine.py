"""The likelihood's rows for any design."""

import numpy as np

from bayes_coxiv.data.array_ops import NUMPY
from bayes_coxiv.data.copulas import log_normal
from bayes_coxiv.data.design import Design
from bayes_coxiv.data.people import at_risk
from bayes_coxiv.hazard.integrand import log_between
from bayes_coxiv.hazard.parameters import Parameters
from bayes_coxiv.likelihood.addresses import address_of
from bayes_coxiv.likelihood.curvature import Jacobian, Part
from bayes_coxiv.likelihood.engine import Engine, Proposal, Swept
from bayes_coxiv.likelihood.general import rows as field
from bayes_coxiv.likelihood.general.person import people_terms
from bayes_coxiv.likelihood.general.rows import form_of, pack
from bayes_coxiv.likelihood.general.sweep import sweep_segments
from bayes_coxiv.likelihood.kernel import BY_QUADRATURE, Nodes
from bayes_coxiv.likelihood.person import OVER_GAP, TO_TIME

_NUDGE = 2.0**-19


class General(Engine):
    """See `Form` for its predictors."""

    coupled = True

    def __init__(
        self, design: Design, where: Parameters, source: np.ndarray, weight: np.ndarray
    ) -> None:
        people, layout = design.people.take(source), design.layout
        self.where, self.variant = where, form_of(where)
        self.rows = rows = pack(where, people, weight)
        self.event, self.interval = rows.event, np.zeros(rows.event.shape, dtype=np.int64)
        for k, (own, row, _) in enumerate(at_risk(people, len(where.causes), whole=True)):
            stratum = own.stratum + where.causes[k].strata.start
            self.interval[k, row] = where.grid.locate(own.time, stratum)[0]
        self._dose = people.treatment
        self._closing = np.append(rows.opening[1:], rows.covariates.shape[1]) - 1
        self._hazards = len(rows.cause)
        by_dose = range(0 if layout.family.levels else self.variant.entering * self.variant.parts)
        self._index = self._hazards + len(by_dose)
        self.predictors = self._listed([True] * self._index)

    def addresses(self) -> list[int]:
        return [address_of(sweep_segments, self._sweep_types())]

    def sweep(
        self,
        chunk: slice,
        core: np.ndarray,
        cumulative: np.ndarray,
        nodes: Nodes,
        slopes: np.ndarray,
        varied: np.ndarray | None,
    ) -> Swept:
        rows, form, size = self.rows, self.variant, len(core)
        value, given, terms = sweep_segments(
            rows,
            form,
            core,
            cumulative,
            chunk.start,
            chunk.stop,
            nodes,
            slopes[:size],
            slopes[size:],
        )
        if varied is None:
            return Swept(value)
        second = np.empty((len(varied), len(varied), chunk.stop - chunk.start))
        again = nodes._replace(share=BY_QUADRATURE.share)
        for at, k in enumerate(varied.tolist()):
            nudged, scalars = given, core[self.where.alpha.stop :].copy()
            if k > self._index:
                # Away from 0, where a reflected copula has its corner.
                step = -_NUDGE if scalars[k - self._index - 1] < 0 else _NUDGE
                scalars[k - self._index - 1] += step
            else:
                gap = form.gaps and k == form.causes
                floor = 0.0 if gap else 0.01 if k < self._hazards else 1.0
                nudged, step = given.copy(), _NUDGE * (np.abs(given[:, k]) + floor)
                nudged[:, k] += step
            moved = people_terms(
                form, nudged, scalars, rows.response, rows.event, again, chunk.start
            )
            scale = 1 / np.where(step == 0, np.inf, step).ravel()
            second[at] = by_quantity(moved[:, varied] - terms[:, varied]) * scale
        terms = by_quantity(terms)
        return Swept(value, terms[:-1], terms[-1], second)

    def _columns(self, spell: np.ndarray, own: np.ndarray, modified: np.ndarray) -> np.ndarray:
        """x_t, from the treatment's own columns and what multiplies its modifiers."""
        rows = self.rows
        return np.concatenate([own, rows.covariates[:, spell], rows.modifiers[:, spell] * modified])

    def event_covariates(self, chunk: slice) -> np.ndarray:
        where, dose, parts = self.where, self._dose[chunk], []
        periods = np.arange(len(where.layout.periods))[:, None, None]
        for event, interval in zip(self.event[:, chunk], self.interval[:, chunk], strict=True):
            own = (periods == where.period[interval]) * where.dose_columns(dose).T
            own = own.reshape(-1, len(dose))
            parts.append(self._columns(self._closing[chunk], own, dose / where.dose_scale) * event)
        return np.concatenate(parts)

    def _ends(self, span: slice) -> tuple[np.ndarray, np.ndarray]:
        """(4, segments): the knots, and their shares in the baseline's rise."""
        links, sizes = self.rows.links[:, span], self.rows.sizes[:, span]
        begun, ended = sizes[field.FROM_SHARE], sizes[field.TO_SHARE]
        knot = links[[field.TO, field.TO, field.FROM, field.FROM]] + np.array(
            [[0], [1], [0], [1]], np.uint32
        )
        first = self.where.grid.is_origin[knot[2]]  # where the cumulative baseline is always 0
        share = np.array([1 - ended, ended, (begun - 1) * ~first, -begun])
        used = share.any(axis=1)
        return knot[used], share[used]

    def jacobian(self, k: int, chunk: slice, core: np.ndarray, cumulative: np.ndarray) -> Jacobian:
        rows, where, count = self.rows, self.where, chunk.stop - chunk.start
        if k >= self._index:
            return self._plain_jacobian(k, chunk)
        terms = np.arange(len(where.layout.effect_terms))[:, None]
        if k >= self._hazards:
            cause, period = divmod(k - self._hazards, self.variant.parts)
            own, modifiers = terms == np.full(count, period), rows.modifiers[:, rows.opening[chunk]]
            dense = np.concatenate([own, np.zeros((len(rows.covariates), count)), modifiers])
            return Jacobian(where.causes[cause].beta, dense)
        span = slice(rows.bounds[k, chunk.start], rows.bounds[k, chunk.stop])
        links, sizes, beta = (
            rows.links[:, span],
            rows.sizes[:, span],
            where.causes[rows.cause[k]].beta,
        )
        own = (terms == links[field.TERM]) * sizes[field.DOSE]
        columns = self._columns(links[field.SPELL], own, sizes[field.MODIFIED])
        knot, share = self._ends(span)
        share *= np.exp(np.minimum(core[beta] @ columns, 650))
        hazard, row = (
            (share * cumulative[knot]).sum(axis=0),
            links[field.ROW] - np.int64(chunk.start),
        )
        part = Part(columns, hazard, knot, share, row)
        if np.array_equal(row, np.arange(count)):
            return Jacobian(beta, columns * hazard, knot, share, (part,))
        dense = np.array([np.bincount(row, column, count) for column in columns * hazard])
        return Jacobian(beta, dense, *_by_row(row, knot, share, count, len(cumulative)), (part,))

    def exposure(self, stretch: int, weight: np.ndarray) -> np.ndarray:
        form, bounds = self.variant, self.rows.bounds
        marks = [0, form.causes, form.causes + form.gaps, self._hazards]
        at = 0 if stretch == TO_TIME else 1 if stretch == OVER_GAP else 2
        span = slice(*np.append(bounds[:, 0], bounds[-1, -1])[marks[at : at + 2]])
        knot, share = self._ends(span)
        share *= weight[self.rows.links[field.ROW, span]] / (max(form.levels, 1) if at == 2 else 1)
        return np.bincount(knot.ravel(), share.ravel(), len(self.where.grid.is_origin))

    def proposal(self, core: np.ndarray, cumulative: np.ndarray) -> Proposal:
        """Laplace's approximation, with V taken as normal where the treatment puts it."""
        rows, where, none, causes = self.rows, self.where, np.empty(0), self.variant.causes
        span = 0, len(rows.weight)
        given = sweep_segments(
            rows, self.variant, core, cumulative, *span, BY_QUADRATURE, none, none
        )[1]
        given = by_quantity(given).T
        rho, sigma, tau, widths = where.confounding(core)
        low, high, point = where.layout.family.place(
            rows.response, given[:, -1], tau, widths, NUMPY
        )
        with np.errstate(all="ignore"):
            chance = log_between(low, high, NUMPY)
            at_low, at_high = (np.exp(log_normal(edge) - chance) for edge in (low, high))
            mean = np.where(point, high, at_low - at_high)
            variance = np.where(point, 0, 1 + low * at_low - high * at_high - mean**2)
        covariance = np.maximum(variance, 0)[:, None, None] * np.outer(rho, rho)
        prior, centre = np.linalg.inv(covariance + np.diag(1 - rho**2)), np.outer(mean, rho)
        gap = given[:, causes, None] if self.variant.gaps else 0.0
        hazard, event, mode = given[:, :causes] + gap / 2, rows.event.T + (gap > 0), centre.copy()
        for _ in range(12):
            risk = hazard * np.exp(sigma * mode)
            precision = prior + (sigma**2 * risk)[:, None] * np.eye(causes)
            slope = (sigma * (event - risk))[..., None] - prior @ (mode - centre)[..., None]
            step = np.linalg.solve(precision, slope)[..., 0]
            mode += step / np.maximum(np.abs(step * sigma).max(axis=1, keepdims=True), 1)
            if np.abs(step).max() < 0.1:
                break
        root = np.linalg.cholesky(np.linalg.inv(precision))
        return Proposal(mode.T, root.transpose(1, 2, 0))


def by_quantity(blocks: np.ndarray) -> np.ndarray:
    """(blocks, quantities, BLOCK) as (quantities, rows)."""
    return blocks.transpose(1, 0, 2).reshape(blocks.shape[1], len(blocks) * blocks.shape[2])


def _by_row(
    row: np.ndarray, knot: np.ndarray, share: np.ndarray, count: int, knots: int
) -> tuple[np.ndarray, np.ndarray]:
    """(terms, rows): the same shares, with those of one row and one knot added up."""
    from scipy.sparse import csr_array

    matrix = csr_array((share.ravel(), (np.tile(row, len(knot)), knot.ravel())), (count, knots))
    matrix.eliminate_zeros()
    lengths = np.diff(matrix.indptr)
    owner = np.repeat(np.arange(count), lengths)
    place = np.arange(len(owner)) - matrix.indptr[owner], owner
    merged = np.zeros((lengths.max(), count), np.uint32), np.zeros((lengths.max(), count))
    merged[0][place], merged[1][place] = matrix.indices, matrix.data
    return merged
