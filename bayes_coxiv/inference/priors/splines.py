"""Polyharmonic splines that match a value and a gradient at each of some scattered nodes u_j.

With r_j = |u − u_j|, the spline is a quadratic in u plus Σ_j [a_j r_j⁵ + 5 r_j³ b_j'(u_j − u)]
(Wendland, 2005, "Scattered Data Approximation", chapter 16). In one dimension that is the natural
quintic spline. The coefficients come in the order a, b, constant, linear terms, products.
"""

import numpy as np


def basis(nodes: np.ndarray, places: np.ndarray) -> np.ndarray:
    """(places, coefficients): what each coefficient adds to the spline at each place."""
    gaps = nodes - places[:, None]
    squares = np.sum(gaps**2, axis=-1)
    cubes = squares * np.sqrt(squares)
    by_slope = (5 * cubes[..., None] * gaps).reshape(len(places), -1)
    first, second = np.triu_indices(nodes.shape[1])
    products = places[:, first] * places[:, second]
    return np.column_stack([cubes * squares, by_slope, np.ones(len(places)), places, products])


def coefficients(nodes: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """The coefficients of the spline with these values and gradients at the nodes.

    `values` is (nodes, ...), and `slopes` is (nodes, dimensions, ...).
    """
    count, size = nodes.shape
    eye = np.eye(size)
    radial = count * (size + 1)
    of_values = basis(nodes, nodes)

    gaps = nodes[:, None] - nodes[None]
    r = np.linalg.norm(gaps, axis=-1)[..., None]
    second = -5 * r[..., None] ** 3 * eye - 15 * (r * gaps)[..., None] * gaps[..., None, :]
    first, other = np.triu_indices(size)
    of_products = eye[:, first] * nodes[:, None, other] + eye[:, other] * nodes[:, None, first]
    of_slopes = np.column_stack(
        [
            of_values[:, count:radial].T,
            second.transpose(0, 2, 1, 3).reshape(count * size, -1),
            np.zeros(count * size),
            np.tile(eye, (count, 1)),
            of_products.reshape(count * size, -1),
        ]
    )
    matching = np.vstack([of_values, of_slopes])
    # The radial terms may hold nothing that the quadratic could.
    trend = matching[:, radial:].T
    system = np.vstack([matching, np.pad(trend, ((0, 0), (0, len(trend))))])

    mean = values.mean(axis=0)
    outputs = values.shape[1:]
    known = [values - mean, slopes.reshape(-1, *outputs), np.zeros((len(trend), *outputs))]
    solution = np.linalg.solve(system, np.concatenate(known))
    solution[radial] += mean
    return solution
