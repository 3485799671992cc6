"""Find every effect at which Z crosses 0 or a critical value.

Z is a step function that need not be monotone, so one root finder would stop at any crossing. It
is first taken on a grid that reaches effects too large to reorder anyone further. Each gap is then
halved for as long as Z crosses a level within it, or comes so near that it may have.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

Statistic = Callable[[float], float]
"""Z as a function of the log time ratio."""

GRID = 0.25 * np.sinh(np.arange(-24, 25) / 5)
"""Log time ratios from −15 to 15, which are 0.05 apart near 0."""
_PRECISION = 2e-5
_FINEST_SEARCH = 2e-3
"""A gap this narrow, near 0, is not searched for a crossing that its ends do not show."""
_ROUGHNESS = 2.0
"""Z wanders like a Brownian bridge. With its ends a and b from a level, and a width w, it touches
the level with a probability of about exp(−5ab / w). So a gap is searched while ab < this × w."""
_CALM_BEYOND = 3.0
"""Past this log time ratio few people are left to be reordered, and Z soon stops wandering."""


class ZCurve(NamedTuple):
    """Z at rising log time ratios, which lie close together wherever it crosses a level."""

    effect: np.ndarray
    z: np.ndarray

    def roots(self) -> np.ndarray:
        """Where Z changes sign.

        It often jumps over 0 just as an event is re-censored. The side nearer to no effect is
        taken, since at the jump itself that event still counts.
        """
        effect = self.effect[self.z != 0]
        changes = np.flatnonzero(np.diff(np.sign(self.z[self.z != 0])))
        before, after = effect[changes], effect[changes + 1]
        side = np.clip(0, before, after)
        return np.where(after - before <= _PRECISION, side, (before + after) / 2)

    def accepted(self, critical: float) -> list[tuple[float, float]]:
        """The stretches of effects that the test does not reject. The outer ones may be endless."""
        inside = np.abs(self.z) <= critical
        leaps = np.flatnonzero(self.z[:-1] * self.z[1:] < 0)
        inside[leaps] = inside[leaps + 1] = True
        effect = np.concatenate([[-np.inf], self.effect[1:-1], [np.inf]])
        edges = np.flatnonzero(np.diff(inside, prepend=False, append=False))
        firsts, lasts = edges[::2], edges[1::2] - 1
        return [
            (_limit(effect, first, first - 1), _limit(effect, last, last + 1))
            for first, last in zip(firsts, lasts, strict=True)
        ]

    def interval(self, critical: float) -> tuple[float, float]:
        """The smallest interval that holds every accepted effect; NaN if there is none."""
        stretches = self.accepted(critical)
        if not stretches:
            return math.nan, math.nan
        return stretches[0][0], stretches[-1][1]

    def estimate(self, critical: float) -> float:
        """The middle root of the accepted stretch nearest to no effect. NaN if Z has no root."""
        roots = self.roots()
        if not len(roots):
            return math.nan
        nearest = roots[np.argmin(np.abs(roots))]
        for lower, upper in self.accepted(critical):
            if lower <= nearest <= upper:
                roots = roots[(roots >= lower) & (roots <= upper)]
        middle = roots[(len(roots) - 1) // 2 : len(roots) // 2 + 1]
        return float(middle[np.argmin(np.abs(middle))])


def _limit(effect: np.ndarray, accepted: int, rejected: int) -> float:
    """The end of an accepted stretch, from the positions of the effects on either side of it.

    Z jumps somewhere between the two. With tied times it does so at round ratios, such as 3 / 2,
    so the far side is taken, and the interval holds the jump. A rejected 0 stays outside.
    """
    if not math.isfinite(effect[accepted]) or effect[rejected] == 0:
        return float(effect[accepted])
    if abs(effect[rejected] - effect[accepted]) <= _PRECISION:
        return float(effect[rejected])
    return float(effect[accepted])


def traced(statistic: Statistic, levels: Sequence[float], known: ZCurve | None = None) -> ZCurve:
    """Z wherever it is needed to place its crossings of `levels`, beside what is `known`."""
    effect, z = known or (GRID, np.array([statistic(value) for value in GRID]))
    while True:
        gaps = np.flatnonzero(_may_cross(effect, z, levels))
        if not len(gaps):
            return ZCurve(effect, z)
        middles = (effect[gaps] + effect[gaps + 1]) / 2
        effect = np.insert(effect, gaps + 1, middles)
        z = np.insert(z, gaps + 1, [statistic(value) for value in middles])


def _may_cross(effect: np.ndarray, z: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """Which gaps between neighbouring effects are to be halved."""
    width = np.diff(effect)
    from_level = z - np.array(levels)[:, None]
    product = (from_level[:, :-1] * from_level[:, 1:]).min(axis=0)
    crosses = (product <= 0) & (width > _PRECISION)
    calm_width = width / (1 + (effect[:-1] * effect[1:] / _CALM_BEYOND**2) ** 2)
    comes_near = (product < _ROUGHNESS * calm_width) & (calm_width > _FINEST_SEARCH)
    return (crosses | comes_near) & (z[:-1] != z[1:])


def root_near(statistic: Statistic, start: float, step: float) -> float:
    """A root found by widening a bracket round `start`, for refits. NaN if there is none."""
    at_start = statistic(start)
    if at_start == 0:
        return start
    downhill = -math.copysign(1, at_start)  # Z mostly rises with the effect
    for direction in (downhill, -downhill):
        near = start
        for distance in step * 2.0 ** np.arange(math.ceil(math.log2(2 * GRID[-1] / step))):
            far = start + direction * distance
            if statistic(far) * at_start < 0:
                return float(brentq(statistic, near, far, xtol=step / 200))
            near = far
    return math.nan
