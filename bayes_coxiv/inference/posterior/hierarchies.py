"""The scale on which the sampler moves a hierarchy's coefficients, such as site effects.

Given its hyperparameters, a coefficient b has the prior Normal(m, s²), and its variable is
e = (b − m) / s. To sample e makes a funnel where the data say much of b, and to sample b makes one
where they say little. If the data's precision about b is p, its posterior variance is ω s², with
ω = 1 / (1 + p s²). So the sampler's coordinate is z, where

    b = ω m + √ω s z.

The spread of z then hardly depends on s, however large or small the group. This is partial
non-centring (Papaspiliopoulos, Roberts and Sköld 2007). Any p gives the same posterior.

A site's effect on the hazard is correlated with its partner, the effect on uptake. So the data on
the first tell of the partner's e too, and that precision is added to its 1 + p s². Each z then has
a precision near 1 at any correlation, which puts the hyperparameters' joint mode near their
marginal one. Without this term the mode runs to a correlation of 1, where anchoring fails.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_coxiv.compiling.decorators import compiled, internal
from bayes_coxiv.model.arrays import Positions, Vector

NONE = -1


class Hierarchies(NamedTuple):
    """An entry for each coefficient of each `Hierarchy`, with partners before those they serve."""

    coordinate: Positions
    sd: Positions
    partner: Positions
    correlation: Positions
    """Like the three fields before it, a coordinate. This and `partner` may be NONE."""
    precision: Vector


@compiled
def precision_from_partners(entries: Hierarchies, y: np.ndarray) -> np.ndarray:
    """For each coordinate, what the data on the coefficients that it serves say of its e."""
    lent = np.zeros(len(y))
    for j, partner in enumerate(entries.partner):
        if partner != NONE:
            r = y[entries.correlation[j]]
            signal = entries.precision[j] * y[entries.sd[j]] ** 2
            lent[partner] += signal * r * r / (1 + signal * (1 - r * r))
    return lent


_precision_from_partners = internal(precision_from_partners.__wrapped__)


@compiled
def apply_hierarchies(
    entries: Hierarchies, z: np.ndarray, y: np.ndarray, linked: np.ndarray, log_prior: np.ndarray
) -> None:
    """For these coordinates, set `y` to e, `linked` to b, and `log_prior` to that of z."""
    lent = _precision_from_partners(entries, y)
    for j, k in enumerate(entries.coordinate):
        r = partner = 0.0
        if entries.partner[j] != NONE:
            r = y[entries.correlation[j]]
            partner = y[entries.partner[j]]
        rest = math.sqrt(1 - r * r)
        s = y[entries.sd[j]] * rest
        omega = 1 / (1 + entries.precision[j] * s * s + lent[k])
        mean_in_sds = r * partner / rest
        y[k] = math.sqrt(omega) * z[k] - (1 - omega) * mean_in_sds
        linked[k] = s * (mean_in_sds + y[k])
        log_prior[k] = (math.log(omega) - y[k] ** 2) / 2


@compiled
def pull_back_hierarchies(
    entries: Hierarchies, z: np.ndarray, y: np.ndarray, slope: np.ndarray
) -> None:
    """The chain rule through `apply_hierarchies`, with the slopes of its log priors added.

    For these coordinates, `slope` comes in as that in b and goes out as that in z. What they owe to
    the hyperparameters is added to the slopes in those.
    """
    lent = _precision_from_partners(entries, y)
    by_lent = np.zeros(len(z))
    by_partner = np.zeros(len(z))
    for j in range(len(entries.coordinate) - 1, -1, -1):
        k = entries.coordinate[j]
        r = partner = 0.0
        if entries.partner[j] != NONE:
            r = y[entries.correlation[j]]
            partner = y[entries.partner[j]]
        rest = math.sqrt(1 - r * r)
        sd = y[entries.sd[j]]
        s = sd * rest
        omega = 1 / (1 + entries.precision[j] * s * s + lent[k])
        mean_in_sds = r * partner / rest

        by_b = slope[k]
        by_e = by_b * s - y[k] + by_partner[k]
        by_mean = by_b * s - by_e * (1 - omega)
        by_omega = by_e * (z[k] / (2 * math.sqrt(omega)) + mean_in_sds) + 1 / (2 * omega)
        by_s = by_b * (mean_in_sds + y[k]) - by_omega * 2 * entries.precision[j] * s * omega**2
        by_lent[k] = -by_omega * omega**2
        slope[k] = by_e * math.sqrt(omega)
        slope[entries.sd[j]] += by_s * rest
        if entries.partner[j] != NONE:
            slope[entries.correlation[j]] += by_mean * partner / rest**3 - by_s * sd * r / rest
            by_partner[entries.partner[j]] += by_mean * r / rest

    for j, served_by in enumerate(entries.partner):
        if served_by != NONE:
            r = y[entries.correlation[j]]
            sd = y[entries.sd[j]]
            signal = entries.precision[j] * sd * sd
            scale = 2 * by_lent[served_by] / (1 + signal * (1 - r * r)) ** 2
            slope[entries.sd[j]] += scale * entries.precision[j] * sd * r * r
            slope[entries.correlation[j]] += scale * signal * (1 + signal) * r


def unbounded_coefficients(entries: Hierarchies, y: np.ndarray) -> np.ndarray:
    """The z that give these coordinates' e, where `y` has all the coordinates."""
    paired = entries.partner != NONE
    r = np.where(paired, y[entries.correlation], 0.0)
    rest = np.sqrt(1 - r**2)
    lent = precision_from_partners(entries, y)[entries.coordinate]
    omega = 1 / (1 + entries.precision * (y[entries.sd] * rest) ** 2 + lent)
    mean_in_sds = r * y[entries.partner] / rest
    return (y[entries.coordinate] + (1 - omega) * mean_in_sds) / np.sqrt(omega)
