"""The log posterior and its gradient, compiled once for every data set and prior.

There are three scales. A prior's coordinate y may be bounded; z is y made unbounded; and the
sampler moves in x, in which the posterior is close to a standard normal (see `Frame`).
"""

import math
from typing import Annotated, NamedTuple

import numpy as np

from bayes_coxiv.compiling.addresses import FINISHED, call, read
from bayes_coxiv.compiling.decorators import compiled, internal, lean
from bayes_coxiv.compiling.vector_math import dot
from bayes_coxiv.inference.posterior.hierarchies import (
    Hierarchies,
    apply_hierarchies,
    pull_back_hierarchies,
)
from bayes_coxiv.inference.priors.families import log_kernel
from bayes_coxiv.inference.priors.joint import JointPrior
from bayes_coxiv.inference.priors.tilt import Tilt, add_tilt
from bayes_coxiv.likelihood.batch import Batch
from bayes_coxiv.likelihood.sweep import Sweep, SweptRows
from bayes_coxiv.model.arrays import Matrices, Matrix, Positions, Vector
from bayes_coxiv.model.parameters import ATANH, LOG

_LOC = 1
_SCALE = 2
_LOWER = 5
_UPPER = 6
_LINK = 7
_ATANH = ATANH.code
_LOG = LOG.code
Y, LINKED, D_LINKED, LOG_PRIOR, D_LOG_PRIOR = range(5)


class Frame(NamedTuple):
    """z = centre + factor @ x, bent along the ridge that ρ makes.

    The other parameters follow ρ along a curve. Subtracting that curve, a cubic in tanh z_ρ,
    straightens the ridge and preserves volume, so it needs no Jacobian.
    """

    centre: Vector
    factor: Matrix
    bend: Matrices
    """(each ρ, 3, coordinates): the cubics' coefficients, which are 0 for every ρ."""
    rhos: Positions
    """The coordinate of each free ρ."""

    def _curve(self, z: np.ndarray) -> np.ndarray:
        turn = np.tanh(z[..., self.rhos]) - np.tanh(self.centre[self.rhos])
        return np.tensordot(turn[..., None] ** np.arange(1, 4), self.bend, 2)

    def to_unbounded(self, x: np.ndarray) -> np.ndarray:
        """z from x, one draw to a row."""
        z = self.centre + x @ self.factor.T
        return z + self._curve(z)

    def tangents(self) -> np.ndarray:
        """dz/dx at the centre."""
        turning = self.factor[self.rhos] / np.cosh(self.centre[self.rhos, None]) ** 2
        return self.factor + self.bend[:, 0].T @ turning

    def from_unbounded(self, z: np.ndarray) -> np.ndarray:
        """x from z, one draw to a row."""
        return np.linalg.solve(self.factor, (z - self._curve(z) - self.centre).T).T


class CompiledPrior(NamedTuple):
    """A `JointPrior` as compiled code reads it: θ = offset + matrix @ (each y through its link)."""

    table: Matrix
    """From `prior_table`."""
    hierarchies: Hierarchies
    entries: Annotated[np.ndarray, np.int64, 2]
    """(2, entries): the rows and the columns in which the matrix is not 0."""
    values: Vector
    """The matrix there."""
    offset: Vector


class CompiledLikelihood(NamedTuple):
    """A `Likelihood` as compiled code reads it."""

    sweep: int
    """The address of the sweep's code."""
    template: int
    """The address of a `Sweep`, of which only the parts that never change are read."""
    linear: Vector
    width: Vector
    right_knot: Positions


class Target(NamedTuple):
    """All that `log_posterior` needs."""

    prior: CompiledPrior
    tilt: Tilt
    frame: Frame
    likelihood: CompiledLikelihood


def prior_table(prior: JointPrior) -> np.ndarray:
    """One row for each coordinate: the fields of its prior's `Standard`, and then its link."""
    return np.array([[*v.prior.form, v.link.code] for v in prior.coordinates], dtype=float)


def compiled_prior(prior: JointPrior, hierarchies: Hierarchies) -> CompiledPrior:
    """Pack a prior for `log_posterior`."""
    rows, columns = np.nonzero(prior.matrix)
    entries = np.array([rows, columns])
    values = prior.matrix[rows, columns]
    return CompiledPrior(prior_table(prior), hierarchies, entries, values, prior.offset)


@lean
def _constrain(form: np.ndarray, z: float) -> tuple[float, float, float]:
    """y, dy/dz, and the log prior of z."""
    lower, upper = form[_LOWER], form[_UPPER]
    if math.isfinite(lower) and math.isfinite(upper):
        half = (upper - lower) / 2
        y = lower + half * (1 + math.tanh(z))
        slope = half / math.cosh(z) ** 2
    elif math.isfinite(lower) or math.isfinite(upper):
        slope = form[_SCALE] * math.exp(z)
        if math.isfinite(lower):
            y = lower + slope
        else:
            slope = -slope
            y = upper + slope
    else:
        y = form[_LOC] + form[_SCALE] * z
        return y, form[_SCALE], log_kernel(form, y)
    return y, slope, log_kernel(form, y) + math.log(abs(slope))


def unconstrain(table: np.ndarray, y: np.ndarray) -> np.ndarray:
    """z for a starting value y. One at or beyond a bound starts well inside instead."""
    z = np.zeros(len(y))
    for k, (form, value) in enumerate(zip(table, y, strict=True)):
        lower = form[_LOWER]
        upper = form[_UPPER]
        scale = form[_SCALE]
        if not lower < value < upper:
            continue
        if math.isfinite(lower) and math.isfinite(upper):
            z[k] = math.atanh(np.clip(2 * (value - lower) / (upper - lower) - 1, -0.99, 0.99))
        elif math.isfinite(lower) or math.isfinite(upper):
            z[k] = math.log(min(value - lower, upper - value) / scale)
        else:
            z[k] = (value - form[_LOC]) / scale
    return z


@compiled
def prior_terms(table: np.ndarray, z: np.ndarray) -> np.ndarray:
    """For each coordinate: y, its link, and the log prior of z, with their derivatives in z.

    They are the rows Y, LINKED, D_LINKED, LOG_PRIOR and D_LOG_PRIOR of the result.
    """
    terms = np.empty((5, len(z)))
    step = 1e-5
    for k in range(len(z)):
        form = table[k]
        y, slope, terms[LOG_PRIOR, k] = _constrain(form, z[k])
        # A central difference is exact enough for any shape: the sampler corrects on the value.
        rise = _constrain(form, z[k] + step)[2] - _constrain(form, z[k] - step)[2]
        terms[Y, k] = y
        terms[D_LOG_PRIOR, k] = rise / (2 * step)
        if form[_LINK] == _ATANH:
            terms[LINKED, k] = math.atanh(y)
            terms[D_LINKED, k] = slope / (1 - y * y)
        elif form[_LINK] == _LOG:
            terms[LINKED, k] = math.log(y)
            terms[D_LINKED, k] = slope / y
        else:
            terms[LINKED, k] = y
            terms[D_LINKED, k] = slope
    return terms


_prior_terms = internal(prior_terms.__wrapped__)
_apply_hierarchies = internal(apply_hierarchies.__wrapped__)
_pull_back_hierarchies = internal(pull_back_hierarchies.__wrapped__)
_add_tilt = internal(add_tilt.__wrapped__)


@internal
def _log_likelihood(
    likelihood: CompiledLikelihood, theta: np.ndarray, gradient: np.ndarray
) -> float:
    """The twin of `Likelihood.evaluate`, up to a constant, with no Python in between."""
    width = likelihood.width
    right_knot = likelihood.right_knot
    core = len(theta) - len(width)
    mass = np.zeros(len(width))
    cumulative = np.zeros(right_knot[-1] + 1)
    for j in range(len(width)):
        mass[j] = math.exp(theta[core + j]) * width[j]
        cumulative[right_knot[j]] = cumulative[right_knot[j] - 1] + mass[j]

    template = read(likelihood.template, Sweep)
    fixed = template.batch
    first_scalar = read(template.rows, SweptRows).first_scalar
    value = dot(likelihood.linear, theta, len(theta))
    total = np.zeros(1)
    scratch = np.empty(len(fixed.scratch))
    by_spell = np.empty(template.by_spell.shape)
    by_segment = np.empty(template.by_segment.shape)
    slopes = np.zeros(core + len(cumulative))
    size = fixed.predictors.shape[1]  # the template is the first chunk's
    for first in range(0, len(fixed.response), size):
        count = min(size, len(fixed.response) - first)
        batch = Batch(
            form=fixed.form,
            first=first,
            response=fixed.response,
            event=fixed.event,
            nodes=fixed.nodes,
            predictors=np.empty((len(fixed.predictors), count)),
            scalars=theta[first_scalar : first_scalar + len(fixed.scalars)],
            terms=np.empty((len(fixed.terms), count)),
            varied=fixed.varied,
            second=fixed.second,
            extent=fixed.extent,
            scratch=scratch,
        )
        job = Sweep(
            rows=template.rows,
            integrator=template.integrator,
            core=theta[:core],
            cumulative=cumulative,
            total=total,
            gradient=slopes,
            by_spell=by_spell,
            by_segment=by_segment,
            batch=batch,
        )
        if call(likelihood.sweep, job) != FINISHED:
            return math.nan
        value += total[0]

    for k in range(core):
        gradient[k] = likelihood.linear[k] + slopes[k]
    later = 0.0  # the sum of the slopes at this knot and at its stratum's later ones
    for j in range(len(width) - 1, -1, -1):
        if j + 1 < len(width) and right_knot[j + 1] > right_knot[j] + 1:
            later = 0.0
        later += slopes[core + right_knot[j]]
        gradient[core + j] = likelihood.linear[core + j] + mass[j] * later
    return value


@internal
def log_posterior(target: Target, x: np.ndarray, gradient: np.ndarray) -> float:
    """The log posterior density of x, up to a constant. Its gradient is written to `gradient`."""
    prior = target.prior
    frame = target.frame
    size = len(x)
    bend = frame.bend

    # From x to z, and on to θ.
    z = np.empty(size)
    for k in range(size):
        z[k] = frame.centre[k] + dot(frame.factor[k], x, size)
    for j, rho in enumerate(frame.rhos):
        turn = math.tanh(z[rho]) - math.tanh(frame.centre[rho])
        for k in range(size):
            z[k] += turn * (bend[j, 0, k] + turn * (bend[j, 1, k] + turn * bend[j, 2, k]))
    terms = _prior_terms(prior.table, z)
    _apply_hierarchies(prior.hierarchies, z, terms[Y], terms[LINKED], terms[LOG_PRIOR])
    for k in prior.hierarchies.coordinate:  # their slopes are `_pull_back_hierarchies`' to find
        terms[D_LOG_PRIOR, k] = 0.0
    theta = prior.offset.copy()
    for entry, coefficient in enumerate(prior.values):
        theta[prior.entries[0, entry]] += coefficient * terms[LINKED, prior.entries[1, entry]]
    by_theta = np.zeros(len(theta))
    value = _log_likelihood(target.likelihood, theta, by_theta)
    value += _add_tilt(target.tilt, theta, by_theta)

    # From the slopes in θ back to those in z, and in x.
    slope = np.zeros(size)
    for entry, coefficient in enumerate(prior.values):
        slope[prior.entries[1, entry]] += coefficient * by_theta[prior.entries[0, entry]]
    _pull_back_hierarchies(prior.hierarchies, z, terms[Y], slope)
    for k in range(size):
        value += terms[LOG_PRIOR, k]
        slope[k] = slope[k] * terms[D_LINKED, k] + terms[D_LOG_PRIOR, k]
        gradient[k] = 0.0
    for j, rho in enumerate(frame.rhos):
        turn = math.tanh(z[rho]) - math.tanh(frame.centre[rho])
        along = 0.0
        for k in range(size):
            along += slope[k] * (
                bend[j, 0, k] + turn * (2 * bend[j, 1, k] + 3 * turn * bend[j, 2, k])
            )
        slope[rho] += along / math.cosh(z[rho]) ** 2
    for k in range(size):
        row = frame.factor[k]
        for j in range(size):
            gradient[j] += slope[k] * row[j]
    return value
