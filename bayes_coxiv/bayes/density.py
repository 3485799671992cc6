"""The log posterior and its gradient, compiled once for every data set and prior.

There are three scales. A prior's coordinate y may be bounded; z is y made unbounded; and the
sampler moves in x, in which the posterior is close to a standard normal (see `Frame`).
"""

import math
from typing import Annotated, Any, NamedTuple

import numba
import numpy as np
from numba.core.cgutils import unpack_tuple
from numba.extending import intrinsic

from bayes_coxiv.bayes.families import log_kernel
from bayes_coxiv.bayes.joint_prior import JointPrior
from bayes_coxiv.bayes.tilt import Tilt, add_tilt
from bayes_coxiv.hazard.parameters import ATANH, LOG
from bayes_coxiv.likelihood.addresses import call_at
from bayes_coxiv.likelihood.compiling import compiled, internal, lean
from bayes_coxiv.likelihood.kernel import QUADRATURE, Nodes
from bayes_coxiv.likelihood.marginal import Likelihood
from bayes_coxiv.likelihood.recurrences import sum_later_knots
from bayes_coxiv.likelihood.rows import Rows
from bayes_coxiv.likelihood.sweep import Details, dot
from bayes_coxiv.likelihood.workspace import Matrix, Positions, Vector

_LOC, _SCALE, _LOWER, _UPPER, _LINK = 1, 2, 5, 6, 7
_ATANH, _LOG = ATANH.code, LOG.code
Y, LINKED, D_LINKED, LOG_PRIOR, D_LOG_PRIOR = range(5)


class Frame(NamedTuple):
    """z = centre + factor @ x, bent along the ridge that ρ makes.

    The other parameters follow ρ along a curve. Subtracting that curve, a cubic in tanh z_ρ,
    straightens the ridge and preserves volume, so it needs no Jacobian.
    """

    centre: Vector
    factor: Matrix
    bend: Annotated[np.ndarray, np.float64, 3]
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


class Target(NamedTuple):
    """What the compiled density needs beside the rows and the frame."""

    priors: Matrix
    """One row per coordinate: its `Standard`, then its link."""
    entries: Annotated[np.ndarray, np.int64, 2]
    """(2, entries): where `JointPrior.matrix` is not 0."""
    values: Vector
    offset: Vector
    linear: Vector
    width: Vector
    right_knot: Positions
    code: Positions
    """`Engine.addresses`."""


def prior_table(prior: JointPrior) -> np.ndarray:
    """`Target.priors`."""
    return np.array([[*v.prior.form, v.link.code] for v in prior.coordinates], dtype=float)


def make_target(prior: JointPrior, likelihood: Likelihood) -> Target:
    """Pack a model for `log_posterior`."""
    entries, grid = np.array(np.nonzero(prior.matrix)), likelihood.grid
    mapping = entries, prior.matrix[entries[0], entries[1]], prior.offset
    code = np.array(likelihood.engine.addresses())
    return Target(
        prior_table(prior), *mapping, likelihood.linear, grid.width, grid.right_knot, code
    )


@lean
def _constrain(form: np.ndarray, z: float) -> tuple[float, float, float]:
    """y, dy/dz, and the log prior of z."""
    lower, upper = form[_LOWER], form[_UPPER]
    if math.isfinite(lower) and math.isfinite(upper):
        half = (upper - lower) / 2
        y, slope = lower + half * (1 + math.tanh(z)), half / math.cosh(z) ** 2
    elif math.isfinite(lower) or math.isfinite(upper):
        slope = form[_SCALE] * math.exp(z) * (1.0 if math.isfinite(lower) else -1.0)
        y = (lower if math.isfinite(lower) else upper) + slope
    else:
        y = form[_LOC] + form[_SCALE] * z
        return y, form[_SCALE], log_kernel(form, y)
    return y, slope, log_kernel(form, y) + math.log(abs(slope))


def unconstrain(table: np.ndarray, y: np.ndarray) -> np.ndarray:
    """z for a starting value y. One at or beyond a bound starts well inside instead."""
    z = np.zeros(len(y))
    for k, (form, value) in enumerate(zip(table, y, strict=True)):
        lower, upper, scale = form[_LOWER], form[_UPPER], form[_SCALE]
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
    """Rows Y, LINKED, D_LINKED, LOG_PRIOR and D_LOG_PRIOR, with derivatives in z."""
    terms, step = np.empty((5, len(z))), 1e-5
    for k in range(len(z)):
        form = table[k]
        y, slope, terms[LOG_PRIOR, k] = _constrain(form, z[k])
        # A central difference is exact enough for any shape: the sampler corrects on the value.
        rise = _constrain(form, z[k] + step)[2] - _constrain(form, z[k] - step)[2]
        terms[Y, k], terms[D_LOG_PRIOR, k] = y, rise / (2 * step)
        if form[_LINK] == _ATANH:
            terms[LINKED, k], terms[D_LINKED, k] = math.atanh(y), slope / (1 - y * y)
        elif form[_LINK] == _LOG:
            terms[LINKED, k], terms[D_LINKED, k] = math.log(y), slope / y
        else:
            terms[LINKED, k], terms[D_LINKED, k] = y, slope
    return terms


@intrinsic
def _sweep_at(typing_context: Any, address: Any, given: Any) -> Any:
    """Call either engine's sweep. The general one lacks the last two arguments."""
    returned = numba.float64
    if given[0].instance_class is not Rows:
        returned = numba.types.Tuple([returned, *[numba.typeof(np.empty((0, 0, 0)))] * 2])
    kinds = given.types if returned == numba.float64 else given.types[:-2]

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = unpack_tuple(builder, arguments[1])[: len(kinds)]
        result = call_at(context, builder, arguments[0], returned, kinds, values)
        if returned == numba.float64:
            return result
        context.nrt.decref(builder, returned, result)
        return builder.extract_value(result, 0)

    return numba.float64(address, given), generate


@internal
def _log_likelihood(
    rows: Any, variant: Any, target: Target, theta: np.ndarray, gradient: np.ndarray
) -> float:
    """The twin of `Likelihood.evaluate`, up to a constant, with no Python in between."""
    intervals = len(target.width)
    core = len(theta) - intervals
    mass, cumulative = np.empty(intervals), np.zeros(target.right_knot[-1] + 1)
    for j in range(intervals):
        mass[j] = math.exp(theta[core + j]) * target.width[j]
        cumulative[target.right_knot[j]] = cumulative[target.right_knot[j] - 1] + mass[j]
    by_knot, none = np.zeros(len(cumulative) + 1), np.empty((0, 0))
    nodes = Nodes(np.int64(QUADRATURE), none, none, none)  # type: ignore[arg-type]
    details = Details(none, np.empty(0, dtype=np.int64), np.empty((0, 0, 0)))
    start, stop = np.int64(0), len(rows.weight)
    given = rows, variant, theta[:core], cumulative, start, stop, nodes, gradient, by_knot
    value = _sweep_at(target.code[0], (*given, details, target.code[-1]))
    later = np.empty((intervals, 1))
    sum_later_knots(by_knot.reshape(-1, 1), target.right_knot, later)
    for j in range(intervals):
        gradient[core + j] = mass[j] * later[j, 0]
    for k in range(len(theta)):
        gradient[k] += target.linear[k]
    return value + dot(target.linear, theta, len(theta))


@internal
def log_posterior(
    rows: Any,
    variant: Any,
    target: Target,
    frame: Frame,
    tilt: Tilt,
    x: np.ndarray,
    gradient: np.ndarray,
) -> float:
    """The log density of x, up to a constant. Its gradient is written to `gradient`."""
    size, bend = len(x), frame.bend
    z, slope = np.empty(size), np.zeros(size)
    for k in range(size):
        z[k] = frame.centre[k] + dot(frame.factor[k], x, size)
    for j, rho in enumerate(frame.rhos):
        turn = math.tanh(z[rho]) - math.tanh(frame.centre[rho])
        for k in range(size):
            z[k] += turn * (bend[j, 0, k] + turn * (bend[j, 1, k] + turn * bend[j, 2, k]))
    terms, theta = prior_terms(target.priors, z), target.offset.copy()
    for entry, coefficient in enumerate(target.values):
        theta[target.entries[0, entry]] += coefficient * terms[LINKED, target.entries[1, entry]]
    by_theta = np.zeros(len(theta))
    value = _log_likelihood(rows, variant, target, theta, by_theta)
    value += add_tilt(tilt, theta, by_theta)
    for entry, coefficient in enumerate(target.values):
        slope[target.entries[1, entry]] += coefficient * by_theta[target.entries[0, entry]]
    for k in range(size):
        value += terms[LOG_PRIOR, k]
        slope[k] = slope[k] * terms[D_LINKED, k] + terms[D_LOG_PRIOR, k]
        gradient[k] = 0.0
    for j, rho in enumerate(frame.rhos):
        turn, along = math.tanh(z[rho]) - math.tanh(frame.centre[rho]), 0.0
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
