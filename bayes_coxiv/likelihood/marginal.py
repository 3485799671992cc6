"""The log-likelihood of a whole design, with its gradient, information and per-person terms."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_coxiv.data.design import Design
from bayes_coxiv.likelihood import person
from bayes_coxiv.likelihood.curvature import (
    Curvature,
    Jacobian,
    chunk_curvature,
    hazard_covariates,
    jacobian,
)
from bayes_coxiv.likelihood.information import Information, at_knots, later_sums
from bayes_coxiv.likelihood.kernel import BY_QUADRATURE, Nodes
from bayes_coxiv.likelihood.parameters import Parameters
from bayes_coxiv.likelihood.rows import breslow_grid, collapse, pack, pad, variant_of
from bayes_coxiv.likelihood.sweep import (
    DETAIL_ROWS,
    LOG_LIKELIHOOD,
    NO_DETAILS,
    Details,
    sweep,
)
from bayes_coxiv.likelihood.threads import in_order
from bayes_coxiv.likelihood.workspace import BLOCK

_CHUNK = 125 * BLOCK  # not a power of 2, whose rows would compete for the same cache lines


class Derivatives(NamedTuple):
    """A log-likelihood at θ. `information` is None where it was not asked for."""

    value: float
    gradient: np.ndarray
    information: Information | None


class Likelihood:
    """A design made ready for evaluation at any θ (see `Parameters`)."""

    def __init__(self, design: Design, baseline: str = "piecewise") -> None:
        layout, people = design.layout, design.people
        self.design = design
        self.grid = breslow_grid(design) if baseline == "breslow" else layout.grid
        self.parameters = Parameters(layout, self.grid)
        self.variant = variant_of(layout)
        distinct, self.row_of = collapse(people)
        self.source = source = pad(distinct)
        """For each row, the position of one person that it stands for."""
        weight = np.bincount(self.row_of, people.weight, len(source))
        self.rows = pack(design, self.parameters, source, weight)
        self.chunks = [
            slice(i, min(i + _CHUNK, len(source))) for i in range(0, len(source), _CHUNK)
        ]
        self.interval = self.grid.locate(people.time[source], people.stratum[source])[0]
        """The baseline interval of each row's time."""
        self.constant = float(weight @ self.parameters.log_jacobian(people.treatment[source]))
        self.linear = np.zeros(self.parameters.size)
        """The events' log hazards are linear in θ, with these coefficients."""
        events = weight * self.rows.event
        self.linear[self.parameters.baseline] = np.bincount(self.interval, events, self.grid.size)
        for chunk in self.chunks:
            self.linear[self.parameters.beta] += self._event_covariates(chunk) @ weight[chunk]

    def _event_covariates(self, chunk: slice) -> np.ndarray:
        period = self.parameters.period[self.interval[chunk]]
        covariates = hazard_covariates(self.rows, chunk, self.rows.treatment[chunk], period)
        return covariates * self.rows.event[chunk]

    @cached_property
    def predictors(self) -> list[int]:
        """The predictors that this design has."""
        where = self.parameters
        used = [*(self.rows.stretch != person.UNUSED), where.alpha.stop > where.alpha.start]
        return np.flatnonzero(used + [block.used for block in where.scalars.values()]).tolist()

    def _varied(self, free: np.ndarray) -> np.ndarray:
        """The predictors that the free parameters move."""
        where = self.parameters
        moved = [free[where.beta].any() or free[where.baseline].any()] * person.INDEX
        moved += [free[where.alpha].any(), *free[list(where.scalars)]]
        return np.array([k for k in self.predictors if moved[k]], dtype=np.int64)

    def _unpack(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        mass = np.exp(np.minimum(theta[self.parameters.baseline], 650)) * self.grid.width
        return theta[self.parameters.core].copy(), mass, at_knots(self.grid, mass)

    def _jacobians(
        self, varied: np.ndarray, chunk: slice, core: np.ndarray, cumulative: np.ndarray
    ) -> list[Jacobian]:
        context = (self.rows, chunk, self.parameters, core, cumulative)
        return [jacobian(predictor, *context) for predictor in varied.tolist()]

    def evaluate(
        self, theta: np.ndarray, free: np.ndarray | None = None, nodes: Nodes = BY_QUADRATURE
    ) -> Derivatives:
        """Value and gradient; with a mask `free`, the information about those parameters too."""
        core, mass, cumulative = self._unpack(theta)
        varied = NO_DETAILS.varied if free is None else self._varied(free)
        size, knots = len(core), len(cumulative)

        def run(chunk: slice) -> tuple[float, np.ndarray, Curvature | None]:
            count, slopes = chunk.stop - chunk.start, np.zeros(size + knots)
            details = NO_DETAILS
            if free is not None:
                shape = (len(varied), len(varied), count)
                details = Details(np.empty((DETAIL_ROWS, count)), varied, np.empty(shape))
            value = self._sweep(chunk, core, cumulative, nodes, slopes, details)
            if free is None or not math.isfinite(value):
                return value, slopes, None
            with np.errstate(all="ignore"):
                jacobians = self._jacobians(varied, chunk, core, cumulative)
                weight = self.rows.weight[chunk]
                return value, slopes, chunk_curvature(jacobians, details, weight, size)

        total, slope = self.constant + float(self.linear @ theta), np.zeros(size + knots)
        if free is not None:
            square = (1 if self.grid.jumps else knots, knots)
            blocks = np.zeros((size, size)), np.zeros((knots, size)), np.zeros(square)
        with np.errstate(all="ignore"):
            for value, slopes, curvature in in_order(run, self.chunks):
                total += value
                slope += slopes
                if curvature is not None:
                    curvature.add_to(*blocks)
            baseline = mass * later_sums(self.grid, slope[size:])
            gradient = self.linear + np.concatenate([slope[:size], baseline])
            if free is None:
                return Derivatives(total, gradient, None)
            border = later_sums(self.grid, blocks[1], in_place=True)
            border *= -mass[:, None]
            information = Information(-blocks[0], border, -blocks[2], -baseline, mass, self.grid)
            usable = math.isfinite(total + blocks[0].sum() + blocks[2].sum() + gradient.sum())
        return Derivatives(total if usable else -math.inf, gradient, information)

    def _sweep(
        self,
        chunk: slice,
        core: np.ndarray,
        cumulative: np.ndarray,
        nodes: Nodes = BY_QUADRATURE,
        slopes: np.ndarray | None = None,
        details: Details = NO_DETAILS,
    ) -> float:
        slopes = np.empty(0) if slopes is None else slopes
        span, outputs = (
            (chunk.start, chunk.stop),
            (slopes[: len(core)], slopes[len(core) :], details),
        )
        return float(sweep(self.rows, self.variant, core, cumulative, *span, nodes, *outputs))

    def values(self, thetas: np.ndarray) -> np.ndarray:
        """The log-likelihood at each row of `thetas`, reading each chunk from memory once."""
        unpacked = [self._unpack(theta) for theta in thetas]

        def run(job: tuple[slice, range]) -> tuple[range, list[float]]:
            chunk, draws = job
            return draws, [self._sweep(chunk, unpacked[d][0], unpacked[d][2]) for d in draws]

        batches = [range(i, min(i + 50, len(thetas))) for i in range(0, len(thetas), 50)]
        totals = thetas @ self.linear + self.constant
        for draws, part in in_order(run, [(c, batch) for c in self.chunks for batch in batches]):
            totals[draws] += part
        return totals

    def details(self, theta: np.ndarray) -> np.ndarray:
        """`Details.values` for all rows."""
        core, _, cumulative = self._unpack(theta)

        def run(chunk: slice) -> np.ndarray:
            details = NO_DETAILS._replace(values=np.empty((DETAIL_ROWS, chunk.stop - chunk.start)))
            self._sweep(chunk, core, cumulative, details=details)
            return details.values

        return np.concatenate(list(in_order(run, self.chunks)), axis=1)

    def pointwise(self, theta: np.ndarray) -> np.ndarray:
        """Each person's unweighted log-likelihood, in the input's order."""
        values = self.details(theta)[LOG_LIKELIHOOD]
        values += self.parameters.log_jacobian(self.design.people.treatment[self.source])
        values += self.rows.event * theta[self.parameters.baseline][self.interval]
        for chunk in self.chunks:
            values[chunk] += theta[self.parameters.beta] @ self._event_covariates(chunk)
        return values[self.row_of]

    def scores(self, theta: np.ndarray, directions: np.ndarray) -> Iterator[np.ndarray]:
        """Chunk by chunk, each row's unweighted score along each column of `directions`."""
        core, mass, cumulative = self._unpack(theta)
        slopes, baseline = self.details(theta), directions[self.parameters.baseline]
        moved_knots = at_knots(self.grid, mass[:, None] * baseline)
        used = np.array(self.predictors)
        for chunk in self.chunks:
            score = self._event_covariates(chunk).T @ directions[self.parameters.beta]
            score += self.rows.event[chunk, None] * baseline[self.interval[chunk]]
            for k, part in zip(used, self._jacobians(used, chunk, core, cumulative), strict=True):
                change = part.dense.T @ directions[part.block]
                if part.knot is not None and part.share is not None:
                    for knot, share in zip(part.knot, part.share, strict=True):
                        change += share[:, None] * moved_knots[knot]
                score += slopes[k, chunk, None] * change
            yield score
