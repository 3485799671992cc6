"""The tilt g(β), which an anchored posterior adds to the log prior, as a spline in the effects.

It is one of `splines.py`. With r_j = |u − u_j| for each node u_j,

    g(u) = c + l'u + u'Qu / 2 + Σ_j [a_j r_j⁵ + 5 r_j³ b_j'(u_j − u)] − wall(u).

The wall is 0 within the box that the nodes cover, and rises as the cube of the distance beyond it,
so that no posterior can rise again there.
`value` is the definition, and `add_tilt` is its compiled twin.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bayes_coxiv.compiling.decorators import compiled
from bayes_coxiv.inference.priors.splines import coefficients
from bayes_coxiv.model.arrays import Matrix, Vector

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
    """Each node's a."""
    by_slope: Matrix
    """Each node's b."""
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
        gradient = np.zeros(len(theta))
        hessian = np.zeros((len(theta), len(theta)))
        if not self.effects:
            return 0.0, gradient, hessian
        value = add_tilt(self, theta, gradient)
        core = slice(self.projection.shape[1])
        step = 1e-4
        for row, direction in zip(self.projection, np.linalg.pinv(self.projection).T, strict=True):
            ahead, behind = np.zeros((2, len(direction)))
            add_tilt(self, theta[core] + step * direction, ahead)
            add_tilt(self, theta[core] - step * direction, behind)
            hessian[core, core] += np.outer((ahead - behind) / (2 * step), row)
        return value, gradient, (hessian + hessian.T) / 2


_VECTOR = np.empty(0)
_MATRIX = np.empty((0, 0))
NO_TILT = Tilt(_MATRIX, _VECTOR, 0.0, _VECTOR, _MATRIX, _MATRIX, _VECTOR, _MATRIX, _VECTOR, _VECTOR)


@compiled
def add_tilt(tilt: Tilt, theta: np.ndarray, gradient: np.ndarray) -> float:
    """Return g at θ, and add its gradient to `gradient`."""
    effects, core = tilt.projection.shape
    u = np.empty(effects)
    slope = np.empty(effects)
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
        square = 0.0
        along = 0.0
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
    parts = np.split(coefficients(nodes, values, slopes), np.cumsum([count, count * size, 1, size]))
    by_value, by_slope, constant, linear, products = parts
    quadratic = np.zeros((size, size))
    quadratic[np.triu_indices(size)] = products
    return Tilt(
        projection=np.eye(size),
        origin=np.zeros(size),
        constant=float(constant[0]),
        linear=linear,
        quadratic=quadratic + quadratic.T,
        nodes=np.ascontiguousarray(nodes),
        by_value=by_value,
        by_slope=by_slope.reshape(count, size),
        lower=np.full(size, -np.inf),
        upper=np.full(size, np.inf),
    )
