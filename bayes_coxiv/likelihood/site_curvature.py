"""The rows and columns of the Hessian that belong to site effects.

Each person depends on one site, so these are sums by site, and cost the same for any number.
"""

import numpy as np

from bayes_coxiv.likelihood.curvature import Curvature
from bayes_coxiv.likelihood.jacobian import Jacobian


def add_site_curvature(
    curvature: Curvature, jacobians: list[Jacobian], slopes: np.ndarray, second: np.ndarray
) -> None:
    """Add what `chunk_curvature` leaves out, from the same arguments."""
    for k, left in enumerate(jacobians):
        if left.site is None:
            continue
        for j, right in enumerate(jacobians):
            weight = left.site.slope * second[min(k, j), max(k, j)]
            if j == k and left.parts is not None:
                # H is exp(site effect) times the rest, so its derivatives there are its own again.
                weight = weight + slopes[k]
            _add_products(curvature, left.site.position, weight, right)


def _add_products(
    curvature: Curvature, site: np.ndarray, weight: np.ndarray, other: Jacobian
) -> None:
    """Add each row's `weight` times the other predictor's derivatives, in the row of its site."""
    core = curvature.core
    for position, slope in enumerate(other.dense, other.block.start):
        by_site = np.bincount(site, weight * slope, len(core))
        core[position] += by_site
        core[:, position] += by_site
    if other.site is not None:
        np.add.at(core, (site, other.site.position), weight * other.site.slope)
    if other.knot is not None and other.share is not None:
        curvature.site_borders.append((other.knot, site, other.share * weight))
