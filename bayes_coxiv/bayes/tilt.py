"""The tilt g(β), which an anchored posterior adds to the log prior, as a spline in the effects.

The spline is polyharmonic, and matches a value and a gradient at each of its nodes u_j (Wendland,
2005, "Scattered Data Approximation", chapter 16). With r_j = |u − u_j|,

    g(u) = c + l'u + u'Qu / 2 + Σ_j [a_j r_j⁵ + 5 r_j³ b_j'(u_j − u)] − wall(u).

For one effect that is the natural quintic spline. The wall is 0 within the box that the nodes
cover, and rises as the cube of the distance beyond it, so that no posterior can rise again there.
`value` is the definition, and `add_tilt` is its compiled twin.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bayes_coxiv.likelihood.compiling import compiled
from bayes_coxiv.likelihood.workspace import Matrix, Vector

WALL = 10.0


class Tilt(NamedTuple):
    """The spline's coefficients. Its argument is u = `projection` @ (the core of θ) − `origin`."""

    projection: Matrix
    origin: Vector
    constant: float
    linear: Vector
    quadratic: Matrix
    nodes: Matrix
    """One node to a row."""
    by_value: Vector
    by_slope: Matrix
    """With `by_value`, a and b."""
    lower: Vector
    upper: Vector

    @property
    def effects(self) -> int:
        """The number of effects, which is 0 for a posterior that is not anchored."""
        return len(self.origin)

    def place(self, theta: Any) -> Any:
        """The spline's argument u, at one θ or at one to a row."""
        return theta[..., : self.projection.shape[1]] @ self.projection.T - self.origin

    def value(self, theta: Any) -> Any:
        """g at one θ or at one to a row, which may be NumPy's or PyTensor's."""
        return self.at(self.place(theta))

    def at(self, u: Any) -> Any:
        """g at one u, or at one to a row."""
        gaps = self.nodes - u[..., None, :]
        squares = (gaps**2).sum(axis=-1)
        along = (gaps * self.by_slope).sum(axis=-1)
        radial = (squares**1.5 * (self.by_value * squares + 5 * along)).sum(axis=-1)
        trend = self.constant + (u * (self.linear + u @ self.quadratic / 2)).sum(axis=-1)
        beyond = abs(u - u.clip(self.lower, self.upper))
        return trend + radial - WALL * (beyond**3).sum(axis=-1)

    def derivatives(self, theta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The value, gradient and Hessian of g in θ."""
        gradient, hessian = np.zeros(len(theta)), np.zeros((len(theta), len(theta)))
        if not self.effects:
            return 0.0, gradient, hessian
        value = add_tilt(self, theta, gradient)
        core, step = slice(self.projection.shape[1]), 1e-4
        for row, direction in zip(self.projection, np.linalg.pinv(self.projection).T, strict=True):
            ahead, behind = np.zeros((2, len(direction)))
            add_tilt(self, theta[core] + step * direction, ahead)
            add_tilt(self, theta[core] - step * direction, behind)
            hessian[core, core] += np.outer((ahead - behind) / (2 * step), row)
        return value, gradient, (hessian + hessian.T) / 2


_VECTOR, _MATRIX = np.empty(0), np.empty((0, 0))
NO_TILT = Tilt(_MATRIX, _VECTOR, 0.0, _VECTOR, _MATRIX, _MATRIX, _VECTOR, _MATRIX, _VECTOR, _VECTOR)


@compiled
def add_tilt(tilt: Tilt, theta: np.ndarray, gradient: np.ndarray) -> float:
    """Return g at θ, and add its gradient to `gradient`."""
    effects, core = tilt.projection.shape
    u, slope = np.empty(effects), np.empty(effects)
    for k in range(effects):
        u[k] = -tilt.origin[k]
        for i in range(core):
            u[k] += tilt.projection[k, i] * theta[i]
    value = tilt.constant
    for k in range(effects):
        bend = 0.0
        for i in range(effects):
            bend += tilt.quadratic[k, i] * u[i]
        beyond = u[k] - min(max(u[k], tilt.lower[k]), tilt.upper[k])
        value += u[k] * (tilt.linear[k] + bend / 2) - WALL * abs(beyond) * beyond * beyond
        slope[k] = tilt.linear[k] + bend - 3 * WALL * abs(beyond) * beyond
    for j in range(len(tilt.nodes)):
        square, along = 0.0, 0.0
        for k in range(effects):
            gap = tilt.nodes[j, k] - u[k]
            square += gap * gap
            along += gap * tilt.by_slope[j, k]
        r = math.sqrt(square)
        value += r * square * (tilt.by_value[j] * square + 5 * along)
        outward = 5 * r * (tilt.by_value[j] * square + 3 * along)
        for k in range(effects):
            slope[k] += outward * (u[k] - tilt.nodes[j, k]) - 5 * r * square * tilt.by_slope[j, k]
    for k in range(effects):
        for i in range(core):
            gradient[i] += slope[k] * tilt.projection[k, i]
    return value


def spline_through(nodes: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> Tilt:
    """The spline with these values and gradients at the nodes, as a function of u with no wall."""
    count, size = nodes.shape
    eye = np.eye(size)
    gaps = nodes[:, None] - nodes[None]
    r = np.linalg.norm(gaps, axis=-1)[..., None]
    mixed = (-5 * r**3 * gaps).reshape(count, -1)
    second = -5 * r[..., None] ** 3 * eye - 15 * (r * gaps)[..., None] * gaps[..., None, :]
    second = second.transpose(0, 2, 1, 3).reshape(count * size, -1)
    radial = np.block([[r[..., 0] ** 5, mixed], [mixed.T, second]])

    first, other = np.triu_indices(size)
    trend_values = np.column_stack([np.ones(count), nodes, nodes[:, first] * nodes[:, other]])
    product_slopes = eye[:, first] * nodes[:, None, other] + eye[:, other] * nodes[:, None, first]
    plain_slopes = np.broadcast_to(np.pad(eye, ((0, 0), (1, 0))), (count, size, size + 1))
    trend_slopes = np.concatenate([plain_slopes, product_slopes], axis=-1)
    trend = np.vstack([trend_values, trend_slopes.reshape(count * size, -1)])

    terms = trend.shape[1]
    system = np.block([[radial, trend], [trend.T, np.zeros((terms, terms))]])
    known = np.concatenate([values - values.mean(), slopes.ravel(), np.zeros(terms)])
    solution = np.linalg.solve(system, known)
    by_value, by_slope, constant, linear, products = np.split(
        solution, np.cumsum([count, count * size, 1, size])
    )
    quadratic = np.zeros((size, size))
    quadratic[first, other] = products
    return Tilt(
        projection=eye,
        origin=np.zeros(size),
        constant=float(constant[0] + values.mean()),
        linear=linear,
        quadratic=quadratic + quadratic.T,
        nodes=np.ascontiguousarray(nodes),
        by_value=by_value,
        by_slope=by_slope.reshape(count, size),
        lower=np.full(size, -np.inf),
        upper=np.full(size, np.inf),
    )
