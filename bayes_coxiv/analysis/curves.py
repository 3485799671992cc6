"""Survival, its integral and its density under two doses, within one stratum."""

from dataclasses import dataclass

import numpy as np

from bayes_coxiv.analysis import frailty
from bayes_coxiv.analysis.frailty import Masses
from bayes_coxiv.data.people import People
from bayes_coxiv.hazard.parameters import Parameters

SURVIVAL, AREA, DENSITY = range(3)
_MOST_STEPS = 200
_BATCH_CELLS = 400_000
NODES_PER_TREATED = 40


class Timeline:
    """A stratum's time, in pieces that end at its cuts and at the times asked for.

    The baseline enters through its rise over each piece. Breslow's may have a jump for every
    person, so its pieces span several jumps, and stand at their mean height for the area.
    """

    def __init__(
        self,
        where: Parameters,
        stratum: int,
        times: np.ndarray,
        theta: np.ndarray,
        marks: np.ndarray | None = None,
    ) -> None:
        grid = where.grid
        span, edges = grid.spans()[stratum], grid.edges[stratum]
        self.parameters = slice(where.baseline.start + span.start, where.baseline.start + span.stop)
        self.jumps, total = grid.jumps, np.cumsum(np.exp(theta[self.parameters]))
        if marks is None and grid.jumps:
            evenly = np.linspace(0, 1, _MOST_STEPS)
            chosen = np.union1d(
                np.searchsorted(total, evenly * total[-1]), evenly * (len(total) - 1)
            )
            marks = edges[1:][np.minimum(chosen.astype(np.int64), len(total) - 1)]
        marks = edges[1:] if marks is None else marks
        ends = np.union1d(marks[marks < times.max()], times)
        ends = ends[ends > edges[0]]
        ends = ends if len(ends) else np.array([edges[0] + 1e-9 * (edges[-1] - edges[0] or 1)])
        self.duration = np.diff(ends, prepend=edges[0])
        self.reached = np.searchsorted(ends, times, "right")
        """For each time, how many pieces have passed."""
        if grid.jumps:
            self._piece = np.searchsorted(ends, edges[1:])  # of each jump; the last is "too late"
            self.interval, self.period = np.arange(len(ends)), np.zeros(len(ends), dtype=np.int64)
            felt = np.append(ends, 0)[self._piece] - edges[1:]
            rise = self.rises(theta[None])[0]
            mean = np.bincount(self._piece, np.exp(theta[self.parameters]) * felt, len(ends) + 1)[
                :-1
            ]
            self.height = mean / np.maximum(rise * self.duration, 1e-300)
            # Jumps have no rate. Strata are weighed by their slope over a fifth of the follow-up.
            half = (edges[-1] - edges[0]) / 10 or 1.0
            centre = np.clip(times, edges[0] + half, edges[-1] - half)
            ahead, behind = (
                np.interp(centre + s * half, edges, np.append(0, total)) for s in (1, -1)
            )
            self.rate = np.maximum(ahead - behind, 1e-200) / (2 * half)
        else:
            self.interval = np.searchsorted(edges[1:-1], ends)
            self.period = where.period[span][self.interval]

    def rises(self, theta: np.ndarray) -> np.ndarray:
        """(draws, pieces): the rise of the cumulative baseline over each piece."""
        hazard = np.exp(theta[:, self.parameters])
        if not self.jumps:
            return hazard[:, self.interval] * self.duration
        return np.array([np.bincount(self._piece, h, len(self.duration) + 1)[:-1] for h in hazard])

    def pull_back(self, slopes: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """Derivatives in the log baseline, from those in the log rises, one to a row."""
        hazard = np.exp(theta[self.parameters])
        if not self.jumps:
            return (self.interval == np.arange(len(hazard))[:, None]) @ slopes
        relative = slopes / np.maximum(self.rises(theta[None]).T, 1e-300)
        return np.pad(relative, ((0, 1), (0, 0)))[self._piece] * hazard[:, None]


@dataclass(frozen=True)
class Cohort:
    """The people of one stratum, each given the two doses in turn."""

    where: Parameters
    people: People
    timeline: Timeline
    doses: tuple[float, float]
    treated: bool
    apart: bool = False
    """Whether each person has curves of their own. They then follow each other within a time."""

    @property
    def reached(self) -> np.ndarray:
        """The timeline's, for each place along the curves' last axis."""
        return np.repeat(self.timeline.reached, len(self.people) if self.apart else 1)

    @property
    def lines(self) -> list[Timeline]:
        """One for each cause."""
        return [self.timeline]

    def masses(self, theta: np.ndarray) -> list[Masses]:
        """For each dose, the distribution of all of the log hazard but the treatment's own term."""
        where, layout, people = self.where, self.where.layout, self.people
        (risk, modified), given = where.risk(theta, people, *where.causes), where.confounding(theta)
        rho, sigma = given.rho[:, 0], given.sigma[:, 0]

        def under(dose: float) -> Masses:
            total = risk + modified * dose
            if not self.treated:
                return frailty.everyone(total, people.weight, sigma, apart=self.apart)
            index = where.index(theta, people)
            return frailty.the_treated(total, people.weight, sigma, rho, index, layout)

        return [under(dose) for dose in self.doses] if layout.modifiers.names else [under(0.0)] * 2

    def curves(self, theta: np.ndarray) -> np.ndarray:
        """(draws, dose, SURVIVAL or AREA or DENSITY, time), weighted by the stratum's share."""
        cells = len(self.people) * (NODES_PER_TREATED if self.treated or self.apart else 1)
        size = max(_BATCH_CELLS // max(cells, 60 * len(self.timeline.duration)), 1)
        batches = [theta[start : start + size] for start in range(0, len(theta), size)]
        return np.concatenate(
            [self._from(self.masses(b), b, self.timeline.rises(b)) for b in batches]
        )

    def _from(self, masses: list[Masses], theta: np.ndarray, rises: np.ndarray) -> np.ndarray:
        line, where, results = self.timeline, self.where, []
        current = np.maximum(line.reached - 1, 0)
        passed = line.duration * (np.arange(len(line.duration)) < line.reached[:, None])
        for dose, points in zip(self.doses, masses, strict=True):
            ratio = np.exp(where.own_term(theta, dose, *where.causes)[:, line.period])
            steps = (rises * ratio)[..., None] * points.frailty[:, None, :]
            alive = np.exp(-np.pad(np.cumsum(steps, axis=1), ((0, 0), (1, 0), (0, 0))))
            if line.jumps:
                mean, rate = np.exp(-steps * line.height[:, None]), line.rate * ratio[:, current]
            else:
                steps = np.maximum(steps, 1e-300)
                mean, rate = -np.expm1(-steps) / steps, (rises * ratio / line.duration)[:, current]
            now, area = alive[:, line.reached], passed @ (alive[:, :-1] * mean)
            density = rate[..., None] * now * points.frailty[:, None]
            results.append([points.average(values) for values in (now, area, density)])
        return np.moveaxis(np.array(results), 2, 0)

    def slopes(self, theta: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """Central differences of `curves`: in the core, and in the log rise of each piece."""
        where, step = self.where, 1e-3
        used = [
            *range(where.alpha.stop if self.treated else where.beta.stop),
            *where.rhos,
            *where.sigmas,
        ]
        rises, masses = self.timeline.rises(theta[None]), self.masses(theta[None, where.core])
        by_core = np.zeros((where.core.stop, 2, 3, len(self.reached)))
        for position in used:
            # Wider than the grid's own error, and narrower where a modifier is far from 0.
            change = step / np.abs(where.centring[:, position]).max()
            pair = theta[where.core] + np.outer(
                [change, -change], np.arange(where.core.stop) == position
            )
            up, down = self._from(self.masses(pair), pair, rises)
            by_core[position] = (up - down) / (2 * change)
        by_rise = []
        for piece in np.eye(rises.shape[1]):
            up, down = self._from(
                masses, theta[None, where.core], rises * np.exp(np.outer([step, -step], piece))
            )
            by_rise.append((up - down) / (2 * step))
        return by_core, [np.array(by_rise)]
