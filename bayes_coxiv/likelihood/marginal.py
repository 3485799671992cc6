"""The log-likelihood of a whole design, with its gradient, information and per-person terms."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from bayes_coxiv._threads import in_order
from bayes_coxiv.data.design import Design
from bayes_coxiv.data.treatments import FLOORED
from bayes_coxiv.hazard.parameters import Parameters
from bayes_coxiv.likelihood.curvature import Curvature, chunk_curvature
from bayes_coxiv.likelihood.engine import Engine, Proposal, Swept, is_plain
from bayes_coxiv.likelihood.information import Information, at_knots, later_sums
from bayes_coxiv.likelihood.kernel import BY_QUADRATURE, Nodes
from bayes_coxiv.likelihood.plain import Plain
from bayes_coxiv.likelihood.rows import breslow_grid, collapse, pad
from bayes_coxiv.likelihood.workspace import BLOCK

_NO_SLOPES, _NONE_VARIED = np.empty(0), np.empty(0, dtype=np.int64)
_CHUNK = 125 * BLOCK  # not a power of 2, whose rows would compete for the same cache lines


class Derivatives(NamedTuple):
    """A log-likelihood at θ. `information` is None where it was not asked for."""

    value: float
    gradient: np.ndarray
    information: Information | None


def _engine(design: Design, *arguments: Any) -> Engine:
    if is_plain(design.layout):
        return Plain(design, *arguments)
    from bayes_coxiv.likelihood.general.engine import General

    return General(design, *arguments)


class Likelihood:
    """A design made ready for evaluation at any θ (see `Parameters`)."""

    def __init__(self, design: Design, baseline: str = "piecewise") -> None:
        layout, people = design.layout, design.people
        self.design = design
        self.grid = breslow_grid(design) if baseline == "breslow" else layout.grid
        self.parameters = where = Parameters(layout, self.grid)
        # The general kernel is quickest on a block whose people all have V in like places.
        places = layout.family.levels[:-1] or [0.0] * (layout.family.region == FLOORED)
        kind = 0 if is_plain(layout) else np.searchsorted(places, people.treatment)
        distinct, self.row_of = collapse(people, kind)
        self.source = source = pad(distinct)
        """For each row, the position of one person that it stands for."""
        weight = np.bincount(self.row_of, people.weight, len(source))
        self.engine = engine = _engine(design, where, source, weight)
        self.rows, self.variant = engine.rows, engine.variant
        self.chunks = [
            slice(i, min(i + _CHUNK, len(source))) for i in range(0, len(source), _CHUNK)
        ]
        self.constant = float(weight @ where.log_jacobian(people.treatment[source]))
        self.linear = np.zeros(where.size)
        """The events' log hazards are linear in θ, with these coefficients."""
        events = (weight * engine.event).ravel()
        self.linear[where.baseline] = np.bincount(engine.interval.ravel(), events, self.grid.size)
        for chunk in self.chunks:
            self.linear[where.beta] += engine.event_covariates(chunk) @ weight[chunk]

    def _unpack(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        mass = np.exp(np.minimum(theta[self.parameters.baseline], 650)) * self.grid.width
        return theta[self.parameters.core].copy(), mass, at_knots(self.grid, mass)

    def evaluate(
        self, theta: np.ndarray, free: np.ndarray | None = None, nodes: Nodes = BY_QUADRATURE
    ) -> Derivatives:
        """Value and gradient; with a mask `free`, the information about those parameters too."""
        (core, mass, cumulative), engine = self._unpack(theta), self.engine
        varied = None if free is None else engine.varied(free)
        size, knots = len(core), len(cumulative)

        def run(chunk: slice) -> tuple[float, np.ndarray, Curvature | None]:
            slopes, weight = np.zeros(size + knots), self.rows.weight[chunk]
            with np.errstate(all="ignore"):
                swept = engine.sweep(chunk, core, cumulative, nodes, slopes, varied)
                if varied is None or not math.isfinite(swept.total):
                    return swept.total, slopes, None
                jacobians = [engine.jacobian(k, chunk, core, cumulative) for k in varied.tolist()]
                first, second = swept.slopes[varied] * weight, swept.second * weight
                return swept.total, slopes, chunk_curvature(jacobians, first, second, size)

        total, slope = self.constant + float(self.linear @ theta), np.zeros(size + knots)
        if free is not None:
            sparse, shape = (
                self.grid.jumps and engine.coupled,
                (1 if self.grid.jumps else knots, knots),
            )
            square, border = np.zeros((size, size)), np.zeros((knots, size))
            pairs: Any = [] if sparse else np.zeros(shape)
        with np.errstate(all="ignore"):
            for value, slopes, curvature in in_order(run, self.chunks):
                total += value
                slope += slopes
                if curvature is not None:
                    curvature.add_to(square, border, pairs)
            baseline = mass * later_sums(self.grid, slope[size:])
            gradient = self.linear + np.concatenate([slope[:size], baseline])
            if free is None:
                return Derivatives(total, gradient, None)
            border = later_sums(self.grid, border, in_place=True)
            border *= -mass[:, None]
            pairs = _added_up(pairs, knots) if sparse else pairs
            information = Information(-square, border, -pairs, -baseline, mass, self.grid)
            usable = math.isfinite(total + square.sum() + pairs.sum() + gradient.sum())
        return Derivatives(total if usable else -math.inf, gradient, information)

    def values(self, thetas: np.ndarray) -> np.ndarray:
        """The log-likelihood at each row of `thetas`, reading each chunk from memory once."""
        unpacked = [self._unpack(theta)[::2] for theta in thetas]

        def run(job: tuple[slice, range]) -> tuple[range, list[float]]:
            (chunk, draws), sweep = job, self.engine.sweep
            return draws, [
                sweep(chunk, *unpacked[d], BY_QUADRATURE, _NO_SLOPES, None).total for d in draws
            ]

        batches = [range(i, min(i + 50, len(thetas))) for i in range(0, len(thetas), 50)]
        totals = thetas @ self.linear + self.constant
        for draws, part in in_order(run, [(c, batch) for c in self.chunks for batch in batches]):
            totals[draws] += part
        return totals

    def proposal(self, theta: np.ndarray) -> Proposal:
        """Roughly where each row's u lies, given the data."""
        return self.engine.proposal(*self._unpack(theta)[::2])

    def _by_chunk(self, theta: np.ndarray) -> Iterator[tuple[slice, Swept]]:
        given = (*self._unpack(theta)[::2], BY_QUADRATURE, _NO_SLOPES, _NONE_VARIED)
        return in_order(lambda chunk: (chunk, self.engine.sweep(chunk, *given)), self.chunks)

    def pointwise(self, theta: np.ndarray) -> np.ndarray:
        """Each person's unweighted log-likelihood, in the input's order."""
        where, engine = self.parameters, self.engine
        values = where.log_jacobian(self.design.people.treatment[self.source])
        values += np.sum(engine.event * theta[where.baseline][engine.interval], axis=0)
        for chunk, swept in self._by_chunk(theta):
            values[chunk] += swept.values + theta[where.beta] @ engine.event_covariates(chunk)
        return values[self.row_of]

    def scores(self, theta: np.ndarray, directions: np.ndarray) -> Iterator[np.ndarray]:
        """Chunk by chunk, each row's unweighted score along each column of `directions`."""
        (core, mass, cumulative), engine = self._unpack(theta), self.engine
        baseline = directions[self.parameters.baseline]
        moved_knots = at_knots(self.grid, mass[:, None] * baseline)
        for chunk, swept in self._by_chunk(theta):
            score = engine.event_covariates(chunk).T @ directions[self.parameters.beta]
            for event, interval in zip(engine.event, engine.interval, strict=True):
                score += event[chunk, None] * baseline[interval[chunk]]
            for k in engine.predictors:
                part = engine.jacobian(k, chunk, core, cumulative)
                change = part.dense.T @ directions[part.block]
                if part.knot is not None and part.share is not None:
                    for knot, share in zip(part.knot, part.share, strict=True):
                        change += share[:, None] * moved_knots[knot]
                score += swept.slopes[k, :, None] * change
            yield score


def _added_up(parts: list[Any], size: int) -> Any:
    from scipy.sparse import csr_array

    values, rows, columns = (
        np.concatenate([np.zeros(0, np.int32), *(getattr(part, name) for part in parts)])
        for name in ("data", "row", "col")
    )
    return csr_array((values, (rows, columns)), (size, size))
