"""Place the nodes of the tilt's spline, until it is right wherever the posterior has mass.

The nodes first follow each axis of the effects' margin outwards from its peak. Then the spline is
tried against the exact tilt where it is most in doubt, and each trial becomes a node too.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from bayes_coxiv.inference.anchored.path import no_path
from bayes_coxiv.inference.posterior.anchoring.nodes import ExactTilt, Node
from bayes_coxiv.inference.priors.tilt import Tilt, spline_through

_FAR_DROP = 11.0
"""The nodes reach to where the log margin has fallen by this, which for a normal is 4.7 SDs."""
_STRIDE = 2.5
"""The longest first step along an axis, and the most that a later one aims for, in SDs."""
_FIRST_MOVE = 0.7
"""The most that a step from the peak may change a standardised effect.

The search for each node's mode starts from a neighbour's, and so the two must not be far apart.
"""
_MOVE_GROWTH = 0.3
"""A later step may be longer than that, by this share of the distance already covered."""
_MOST_STEPS = 25
"""The most steps along one half of an axis, where the margin is too flat ever to fall far."""
_CLOSEST = 0.15
"""The least distance between two nodes, in SDs. Closer ones make the spline ill-conditioned."""
_CLOSE_ENOUGH = 0.05
"""The error in the log density that a trial accepts, which is about 5% of the density."""
_CANDIDATES = 300
"""The number of random places from which each trial chooses one."""
_WIDENING = 1.3
"""Candidates are spread this much wider than the posterior, so that its tails are tried too."""
_Candidates = Callable[[], tuple[np.ndarray, np.ndarray]]
"""Gives some places u, and how far the log posterior has fallen at each."""


class TiltSpline:
    """The nodes of one model. The spline's argument u has the margin's peak at 0, and SDs of 1.

    Attributes:
        error: The spline's largest error in its last trials, discounted where there is little mass.
            It is NaN if no trial could be made.
    """

    def __init__(self, exact: ExactTilt) -> None:
        self._exact = exact
        self._rng = np.random.default_rng(0)
        self._peak = peak = exact.with_other_modes(_climb(exact))
        sizes, axes = np.linalg.eigh(peak.precision)
        self._to_effects = axes / np.sqrt(sizes)
        self._to_places = np.linalg.inv(self._to_effects)
        self._nodes = [peak]
        self._size = len(sizes)
        for axis in np.eye(self._size):
            self._walk(axis)
            self._walk(-axis)
        if np.linalg.matrix_rank(self._places()) < self._size:
            raise no_path()
        self.error = self._refine(self._from_the_margin)

    @property
    def start(self) -> np.ndarray:
        """θ at the peak."""
        return self._exact.theta_of(self._peak.modes[0])

    @property
    def findings(self) -> dict[str, Any]:
        """What the fit is to remember of the instrument's test."""
        return self._exact.findings(self._peak)

    def tilt(self, *, with_volume: bool = True) -> Tilt:
        """The spline through the nodes so far, with a wall round them.

        A search for the joint mode does not see the volume, and so must leave it out.
        """
        places = self._places()
        return self._spline(with_volume)._replace(
            projection=self._to_places @ self._exact.projection,
            origin=self._to_places @ self._peak.effects,
            lower=places.min(axis=0),
            upper=places.max(axis=0),
        )

    def reach(self, mean: np.ndarray, covariance: np.ndarray) -> bool:
        """Add nodes towards a posterior that a user's priors have moved. False if none is needed.

        It is about normal in u. Where it leans on the wall, the nodes go twice as far out.
        """
        places = self._places()
        count = len(self._nodes)
        spread = 4 * np.sqrt(np.diag(covariance))
        for k in range(self._size):
            for sign, wall in ((-1, places[:, k].min()), (1, places[:, k].max())):
                if sign * mean[k] + spread[k] > sign * wall:
                    goal = mean.copy()
                    goal[k] = wall + sign * max(spread[k], abs(wall) / 2, 1.0)
                    self._add(goal)
        return len(self._nodes) > count

    def refine_around(self, mean: np.ndarray, covariance: np.ndarray) -> None:
        """Make the spline right for such a posterior too."""
        root = np.linalg.cholesky(covariance)

        def candidates() -> tuple[np.ndarray, np.ndarray]:
            normal = _WIDENING * self._rng.normal(size=(_CANDIDATES, self._size))
            return mean + normal @ root.T, np.sum(normal**2, axis=1) / 2

        self.error = self._refine(candidates)

    def _spline(self, with_volume: bool = True) -> Tilt:
        places = self._places()
        values = np.array([node.tilt for node in self._nodes])
        slopes = np.array([node.tilt_slope for node in self._nodes]) @ self._to_effects
        if not with_volume:
            return spline_through(places, values, slopes)
        values -= [node.by_priors for node in self._nodes]
        slopes -= np.array([node.by_priors_slope for node in self._nodes]) @ self._to_effects
        volumes = np.array([node.volume for node in self._nodes])
        return spline_through(places, values - volumes, slopes - _slopes_of(volumes, places))

    def _places(self) -> np.ndarray:
        effects = np.array([node.effects for node in self._nodes])
        return (effects - self._peak.effects) @ self._to_places.T

    def _distances(self, place: np.ndarray) -> np.ndarray:
        return np.linalg.norm(self._places() - place, axis=1)

    def _exact_at(self, place: np.ndarray) -> Node | None:
        """The exact tilt at a place, searched for from the nearest node. None if that fails."""
        effects = self._peak.effects + self._to_effects @ place
        nearest = self._nodes[np.argmin(self._distances(place))]
        return self._exact.at(effects, nearest)

    def _add(self, place: np.ndarray) -> Node | None:
        """A new node, unless no mode is found there or another node is too close."""
        if self._distances(place).min() < _CLOSEST:
            return None
        node = self._exact_at(place)
        if node is not None:
            self._nodes.append(node)
        return node

    def _walk(self, axis: np.ndarray) -> None:
        """Add nodes along a unit vector, until the margin has fallen far.

        `root` is √(2 × the fall), which for a normal margin is the distance in SDs. Each step is
        scaled by how fast the last one raised it, to end half an SD past the goal, and may at
        most double. A step that finds no mode is tried again at a third of its length.
        """
        per_step = np.abs(self._to_effects @ axis).max()
        distance = 0.0
        root = 0.0
        stride = _STRIDE
        for _ in range(_MOST_STEPS):
            longest_move = _FIRST_MOVE + _MOVE_GROWTH * distance * per_step
            stride = min(stride, longest_move / per_step)
            node = self._add((distance + stride) * axis)
            if node is None:
                stride /= 3
                if stride < _CLOSEST:
                    return
                continue
            drop = self._peak.margin - node.margin
            if drop > _FAR_DROP:
                return
            distance += stride
            before = root
            root = math.sqrt(2 * max(drop, 0))
            wanted = min(_STRIDE, math.sqrt(2 * _FAR_DROP) + 0.5 - root)
            stride *= min(wanted / max(root - before, 1e-9), 2.0)

    def _from_the_margin(self) -> tuple[np.ndarray, np.ndarray]:
        places = self._places()
        margins = np.array([node.margin for node in self._nodes])
        slopes = np.array([node.margin_slope for node in self._nodes]) @ self._to_effects
        around = places[self._rng.integers(len(places), size=_CANDIDATES)]
        around *= self._rng.uniform(size=(_CANDIDATES, 1))
        found = around + self._rng.normal(size=around.shape)
        return found, margins.max() - spline_through(places, margins, slopes).at(found)

    def _refine(self, candidates: _Candidates) -> float:
        """Try the spline far from its nodes, until several trials in a row find it close enough.

        Returns the largest error of the last trials, or NaN if none could be measured.
        """
        errors: list[float] = []
        needed = min(self._size + 1, 4)
        spline = self._spline()
        for _ in range(10 + 10 * self._size):
            place, mass = self._most_in_doubt(candidates)
            node = self._add(place)
            if node is None:
                continue
            errors.append(mass * _error_at(spline, place, node))
            if len(errors) >= needed and max(errors[-needed:]) < _CLOSE_ENOUGH:
                break
            spline = self._spline()
        if errors:
            return float(max(errors[-needed:]))
        # A tight prior can leave no room for another node. The error can still be measured then.
        node = self._exact_at(place)
        if node is None:
            return math.nan
        return mass * _error_at(spline, place, node)

    def _most_in_doubt(self, candidates: _Candidates) -> tuple[np.ndarray, float]:
        """The candidate that is furthest from any node for its mass, and that mass, up to 1."""
        places, drops = candidates()
        # A typical draw lies half the number of effects below the peak.
        mass = np.exp(-np.maximum(drops - self._size / 2 - 1, 0) / 2)
        distances = np.linalg.norm(places[:, None] - self._places(), axis=-1).min(axis=1)
        chosen = np.argmax(mass * distances**2)
        return places[chosen], float(mass[chosen])


def _error_at(spline: Tilt, place: np.ndarray, exact: Node) -> float:
    """How far a spline is from the exact tilt at one place."""
    return float(abs(exact.tilt - exact.volume - exact.by_priors - spline.at(place)))


def _slopes_of(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The gradient at each place of a cubic spline through some values."""
    from scipy.interpolate import RBFInterpolator

    spline = RBFInterpolator(places, values, kernel="cubic")
    steps = 0.01 * np.eye(places.shape[1])
    return np.column_stack([spline(places + step) - spline(places - step) for step in steps]) / 0.02


def _climb(exact: ExactTilt) -> Node:
    """A node near the margin's peak, by Newton's method from the first node.

    No step changes a standardised effect by more than `longest`, which shrinks after a step that
    fails. The climb ends within about half an SD of the peak, where the squared distance is 0.3.
    """
    best = exact.first_node()
    longest = 0.8
    for _ in range(20):
        step = np.linalg.solve(best.precision, best.margin_slope)
        if step @ best.margin_slope < 0.3 or longest < 0.01:
            break
        step *= min(1.0, longest / np.abs(step).max())
        node = exact.at(best.effects + step, best)
        if node is None or node.margin < best.margin:
            longest = np.abs(step).max() / 3
            continue
        best = node
    return best
