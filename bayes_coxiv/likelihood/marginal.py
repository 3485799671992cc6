"""The log-likelihood of a whole design, with its gradient, information and per-person terms."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from bayes_coxiv._threads import in_order
from bayes_coxiv.compiling import ahead
from bayes_coxiv.compiling.addresses import AddressTable
from bayes_coxiv.design.design import Design
from bayes_coxiv.families.treatments import FLOORED, NOWHERE
from bayes_coxiv.likelihood.batch import BY_QUADRATURE, Batch, Nodes
from bayes_coxiv.likelihood.curvature import Curvature, Hessian, chunk_curvature
from bayes_coxiv.likelihood.events import event_offsets, event_slopes, event_values
from bayes_coxiv.likelihood.information import Information, later_sums
from bayes_coxiv.likelihood.integrators import Proposal, form_of, integrator_for
from bayes_coxiv.likelihood.jacobian import jacobian
from bayes_coxiv.likelihood.rows import breslow_grid, collapse, pad
from bayes_coxiv.likelihood.site_curvature import add_site_curvature
from bayes_coxiv.likelihood.sweep import RowTables, Sweep, sweep
from bayes_coxiv.model.parameters import Parameters
from bayes_coxiv.model.predictors import at_knots
from bayes_coxiv.model.segments import design_matrices

_NONE_VARIED = np.empty(0, dtype=np.int64)
_LARGEST_EXPONENT = 650
_DRAWS_PER_JOB = 50


class Derivatives(NamedTuple):
    """A log-likelihood at θ. `information` is None where it was not asked for."""

    value: float
    gradient: np.ndarray
    information: Information | None


class _Unpacked(NamedTuple):
    """θ as the sweep takes it."""

    core: np.ndarray
    mass: np.ndarray
    """Each interval's part of the cumulative baseline hazard."""
    cumulative: np.ndarray
    """That hazard at the knots."""


class Likelihood:
    """A design made ready for evaluation at any θ (see `Parameters`).

    Identical people are collapsed into one *row*, and the rows are padded to whole blocks with
    copies of no weight.
    """

    def __init__(self, design: Design, baseline: str = "piecewise") -> None:
        layout, people = design.layout, design.people
        self.design = design
        self.grid = breslow_grid(design) if baseline == "breslow" else layout.grid
        self.parameters = Parameters(layout, self.grid)
        self.form = form_of(layout)
        ahead.start(integrator_for(self.form).code)

        distinct, self.row_of = collapse(people, self._kinds_of_treatment())
        self.source = pad(distinct)
        """For each row, the position of one person that it stands for."""
        count = len(self.source)
        weight = np.bincount(self.row_of, people.weight, count)
        self.rows = design_matrices(self.parameters, people, self.source, weight)
        self.tables = RowTables(self.rows)
        self.chunks = self.tables.chunks

        self.linear = np.zeros(self.parameters.size)
        """The events' log hazards are linear in θ, with these coefficients."""
        self.constant = float(weight @ self.parameters.log_jacobian(people.treatment[self.source]))
        """The part of the log-likelihood that does not depend on θ."""
        self.linear[self.parameters.baseline] = np.bincount(
            self.rows.event_interval.ravel(), (weight * self.rows.event).ravel(), self.grid.size
        )
        for chunk in self.chunks:
            self.linear += event_slopes(self.rows, chunk, self.parameters.size)
            self.constant += float(event_offsets(self.rows, chunk) @ weight[chunk])
        # The integrator is last, since another process may be compiling it.
        sweep.compile()
        integrator_for(self.form).code.compile()

    def _kinds_of_treatment(self) -> np.ndarray | int:
        """The general integrator is quickest on a block whose people have V in like places."""
        family, dose = self.design.layout.family, self.design.people.treatment
        if self.form.fast:
            return 0
        if family.region == FLOORED:
            return np.searchsorted([0.0], dose)
        return np.searchsorted(family.levels[:-1], dose)

    def _joins_distant_knots(self) -> bool:
        """Whether the Hessian in Breslow's cumulative hazards has more than its diagonal."""
        if not self.form.fast:
            return True
        return self.form.region != NOWHERE and not self.rows.follow_up[0].from_origin

    def _varied_inputs(self, free: np.ndarray) -> np.ndarray:
        """The numbers of the integrator's inputs (see `Batch`) that the free parameters move."""
        parameters = self.parameters
        added_move = free[parameters.added].any()
        hazard_moves = added_move or free[parameters.beta].any() or free[parameters.baseline].any()
        moved: list[Any] = [hazard_moves for _ in (*self.rows.hazards, *self.rows.dose_slopes)]
        moved.append(added_move or free[parameters.alpha].any())
        moved += [free[k] and block.used for k, block in parameters.scalars.items()]
        return np.flatnonzero(moved)

    def _unpack(self, theta: np.ndarray) -> _Unpacked:
        log_baseline = np.minimum(theta[self.parameters.baseline], _LARGEST_EXPONENT)
        mass = np.exp(log_baseline) * self.grid.width
        core = theta[self.parameters.core].astype(float)
        return _Unpacked(core, mass, at_knots(self.grid, mass))

    def prepare_sweep(
        self,
        chunk: slice,
        core: np.ndarray,
        cumulative: np.ndarray,
        *,
        nodes: Nodes = BY_QUADRATURE,
        varied: np.ndarray = _NONE_VARIED,
        with_gradient: bool = False,
        with_extent: bool = False,
    ) -> Sweep:
        """The arguments of a sweep over one chunk of rows, with room for its results."""
        rows, count = self.rows, chunk.stop - chunk.start
        predictors = len(rows.hazards) + len(rows.linear_terms)
        scalars = core[rows.first_scalar : self.parameters.added.start]
        integrator = integrator_for(self.form)
        batch = Batch(
            form=self.form,
            first=chunk.start,
            response=rows.response,
            event=rows.event,
            nodes=nodes,
            predictors=np.empty((predictors, count)),
            scalars=scalars,
            terms=np.empty((predictors + len(scalars) + 1, count)),
            varied=varied,
            second=np.empty((len(varied), len(varied), count)),
            extent=np.empty((2 if with_extent else 0, count)),
            scratch=np.empty(integrator.scratch),
        )
        return Sweep(
            rows=self.tables.address,
            integrator=integrator.code.address,
            core=core,
            cumulative=cumulative,
            total=np.empty(1),
            gradient=np.zeros(len(core) + len(cumulative) if with_gradient else 0),
            by_spell=np.empty(self.tables.by_spell_shape),
            by_segment=np.empty(self.tables.by_segment_shape),
            batch=batch,
        )

    def evaluate(
        self, theta: np.ndarray, free: np.ndarray | None = None, nodes: Nodes = BY_QUADRATURE
    ) -> Derivatives:
        """The value and the gradient; and with a mask `free`, the information about those."""
        core, mass, cumulative = self._unpack(theta)
        varied = _NONE_VARIED if free is None else self._varied_inputs(free)
        size, knots = len(core), len(cumulative)

        def run(chunk: slice) -> tuple[float, np.ndarray, Curvature | None]:
            job = self.prepare_sweep(
                chunk, core, cumulative, nodes=nodes, varied=varied, with_gradient=True
            )
            AddressTable(job).pass_to(sweep.address)
            value = float(job.total[0])
            if free is None or not math.isfinite(value):
                return value, job.gradient, None
            with np.errstate(all="ignore"):
                return value, job.gradient, self._curvature(job, chunk)

        total = self.constant + float(self.linear @ theta)
        slope = np.zeros(size + knots)
        if free is not None:
            hessian = Hessian(size, knots, self.grid.jumps, self._joins_distant_knots())
        with np.errstate(all="ignore"):
            for value, slopes, curvature in in_order(run, self.chunks):
                total += value
                slope += slopes
                if curvature is not None:
                    hessian.add(curvature)
            by_baseline = mass * later_sums(self.grid, slope[size:])
            gradient = self.linear + np.concatenate([slope[:size], by_baseline])
            if free is None:
                return Derivatives(total, gradient, None)
            border = later_sums(self.grid, hessian.border, in_place=True)
            border *= -mass[:, None]
            pairs = hessian.pairs()
            information = Information(-hessian.core, border, -pairs, -by_baseline, mass, self.grid)
            usable = math.isfinite(total + hessian.core.sum() + pairs.sum() + gradient.sum())
        return Derivatives(total if usable else -math.inf, gradient, information)

    def _curvature(self, job: Sweep, chunk: slice) -> Curvature:
        batch, weight = job.batch, self.rows.weight[chunk]
        jacobians = [
            jacobian(self.rows, k, chunk, job.core, job.cumulative) for k in batch.varied.tolist()
        ]
        second = integrator_for(self.form).second_derivatives(batch)
        second *= weight
        slopes = batch.terms[batch.varied] * weight
        curvature = chunk_curvature(jacobians, slopes, second, len(job.core))
        add_site_curvature(curvature, jacobians, slopes, second)
        return curvature

    def values(self, thetas: np.ndarray) -> np.ndarray:
        """The log-likelihood at each row of `thetas`, reading each chunk from memory once."""
        unpacked = [self._unpack(theta) for theta in thetas]

        def run(task: tuple[slice, range]) -> tuple[range, list[float]]:
            chunk, draws = task
            first = unpacked[draws[0]]
            job = self.prepare_sweep(chunk, first.core.copy(), first.cumulative.copy())
            table = AddressTable(job)
            parts = []
            for draw in draws:
                job.core[:] = unpacked[draw].core
                job.cumulative[:] = unpacked[draw].cumulative
                table.pass_to(sweep.address)
                parts.append(job.total[0])
            return draws, parts

        every = range(len(thetas))
        groups = [every[i : i + _DRAWS_PER_JOB] for i in every[::_DRAWS_PER_JOB]]
        totals = thetas @ self.linear + self.constant
        for draws, parts in in_order(run, [(c, group) for c in self.chunks for group in groups]):
            totals[draws] += parts
        return totals

    def _batches(self, theta: np.ndarray) -> Iterator[tuple[slice, Batch]]:
        """Each chunk, with the integrator's results for it."""
        core, _, cumulative = self._unpack(theta)

        def run(chunk: slice) -> tuple[slice, Batch]:
            job = self.prepare_sweep(chunk, core, cumulative, with_extent=True)
            AddressTable(job).pass_to(sweep.address)
            return chunk, job.batch

        return in_order(run, self.chunks)

    def proposal(self, theta: np.ndarray) -> Proposal:
        """Roughly where each row's u lies, given the data."""
        propose, family = integrator_for(self.form).proposal, self.design.layout.family
        modes, roots = zip(
            *(propose(batch, family) for _, batch in self._batches(theta)), strict=True
        )
        return Proposal(np.concatenate(modes, axis=-1), np.concatenate(roots, axis=-1))

    def pointwise(self, theta: np.ndarray) -> np.ndarray:
        """Each person's unweighted log-likelihood, in the input's order."""
        parameters, rows = self.parameters, self.rows
        values = parameters.log_jacobian(self.design.people.treatment[self.source])
        values += np.sum(rows.event * theta[parameters.baseline][rows.event_interval], axis=0)
        for chunk, batch in self._batches(theta):
            at_events = event_values(rows, chunk, theta[:, None])[:, 0]
            values[chunk] += batch.terms[-1] + at_events + event_offsets(rows, chunk)
        return values[self.row_of]

    def scores(self, theta: np.ndarray, directions: np.ndarray) -> Iterator[np.ndarray]:
        """Chunk by chunk, each row's unweighted score along each column of `directions`."""
        core, mass, cumulative = self._unpack(theta)
        rows = self.rows
        baseline = directions[self.parameters.baseline]
        moved_knots = at_knots(self.grid, mass[:, None] * baseline)
        inputs = self._varied_inputs(np.ones(len(theta), dtype=bool))
        for chunk, batch in self._batches(theta):
            score = event_values(rows, chunk, directions)
            for event, interval in zip(rows.event, rows.event_interval, strict=True):
                score += event[chunk, None] * baseline[interval[chunk]]
            for k in inputs.tolist():
                part = jacobian(rows, k, chunk, core, cumulative)
                change = part.dense.T @ directions[part.block]
                if part.knot is not None and part.share is not None:
                    for knot, share in zip(part.knot, part.share, strict=True):
                        change += share[:, None] * moved_knots[knot]
                if part.site is not None:
                    change += part.site.slope[:, None] * directions[part.site.position]
                score += batch.terms[k, :, None] * change
            yield score
