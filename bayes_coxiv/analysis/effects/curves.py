"""Survival, its integral and its density under two doses, within one stratum."""

from dataclasses import dataclass

import numpy as np

from bayes_coxiv.analysis.effects import frailty
from bayes_coxiv.analysis.effects.frailty import Masses
from bayes_coxiv.design.people import People
from bayes_coxiv.model.parameters import Parameters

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
        parameters: Parameters,
        stratum: int,
        times: np.ndarray,
        theta: np.ndarray,
        marks: np.ndarray | None = None,
    ) -> None:
        grid = parameters.grid
        span = grid.spans()[stratum]
        edges = grid.edges[stratum]
        first = parameters.baseline.start
        self.positions = slice(first + span.start, first + span.stop)
        """The positions in θ of this stratum's log baseline."""
        self.jumps = grid.jumps
        if marks is None and grid.jumps:
            marks = _some_jumps(edges[1:], np.exp(theta[self.positions]))
        elif marks is None:
            marks = edges[1:]
        ends = np.union1d(marks[marks < times.max()], times)
        ends = ends[ends > edges[0]]
        if not len(ends):
            ends = np.array([edges[0] + 1e-9 * (edges[-1] - edges[0] or 1)])
        self.duration = np.diff(ends, prepend=edges[0])
        self.reached = np.searchsorted(ends, times, "right")
        """For each time, how many pieces have passed."""
        if grid.jumps:
            self._piece = np.searchsorted(ends, edges[1:])  # of each jump; the last is "too late"
            self.interval = np.arange(len(ends))
            self.period = np.zeros(len(ends), dtype=np.int64)
            jumps = np.exp(theta[self.positions])
            time_left = np.append(ends, 0)[self._piece] - edges[1:]
            area = np.bincount(self._piece, jumps * time_left, len(ends) + 1)[:-1]
            rise = self.rises(theta[None])[0]
            self.height = area / np.maximum(rise * self.duration, 1e-300)
            """The share of each piece's rise that has been reached, on average over the piece."""
            self.rate = _smoothed_rate(edges, jumps, times)
        else:
            self.interval = np.searchsorted(edges[1:-1], ends)
            self.period = parameters.period[span][self.interval]

    def rises(self, theta: np.ndarray) -> np.ndarray:
        """(draws, pieces): the rise of the cumulative baseline over each piece."""
        hazard = np.exp(theta[:, self.positions])
        if not self.jumps:
            return hazard[:, self.interval] * self.duration
        return np.array([np.bincount(self._piece, h, len(self.duration) + 1)[:-1] for h in hazard])

    def pull_back(self, slopes: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """Derivatives in the log baseline, from those in the log rises, one to a row."""
        hazard = np.exp(theta[self.positions])
        if not self.jumps:
            return (self.interval == np.arange(len(hazard))[:, None]) @ slopes
        relative = slopes / np.maximum(self.rises(theta[None]).T, 1e-300)
        return np.pad(relative, ((0, 1), (0, 0)))[self._piece] * hazard[:, None]


def _some_jumps(times: np.ndarray, jumps: np.ndarray) -> np.ndarray:
    """The times of some of Breslow's jumps, spread evenly both by hazard and by number."""
    total = np.cumsum(jumps)
    shares = np.linspace(0, 1, _MOST_STEPS)
    by_hazard = np.searchsorted(total, shares * total[-1])
    by_number = shares * (len(total) - 1)
    chosen = np.union1d(by_hazard, by_number).astype(np.int64)
    return times[np.minimum(chosen, len(total) - 1)]


def _smoothed_rate(edges: np.ndarray, jumps: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The slope of Breslow's cumulative baseline at each time, over a fifth of the follow-up.

    Jumps have no rate, and the marginal hazard ratio needs one to weigh the strata.
    """
    cumulative = np.append(0, np.cumsum(jumps))
    half = (edges[-1] - edges[0]) / 10 or 1.0
    centre = np.clip(times, edges[0] + half, edges[-1] - half)
    ahead = np.interp(centre + half, edges, cumulative)
    behind = np.interp(centre - half, edges, cumulative)
    return np.maximum(ahead - behind, 1e-200) / (2 * half)


@dataclass(frozen=True)
class Cohort:
    """The people of one stratum, each given the two doses in turn."""

    parameters: Parameters
    people: People
    timeline: Timeline
    doses: tuple[float, float]
    treated: bool
    apart: bool = False
    """Whether each person has curves of their own. They then follow each other within a time."""

    @property
    def reached(self) -> np.ndarray:
        """How many pieces have passed, for each place along the curves' last axis."""
        return np.repeat(self.timeline.reached, len(self.people) if self.apart else 1)

    @property
    def lines(self) -> list[Timeline]:
        """The timeline of each cause, of which there is one here."""
        return [self.timeline]

    def masses(self, theta: np.ndarray) -> list[Masses]:
        """For each dose, the distribution of all of the log hazard but the treatment's own term."""
        parameters = self.parameters
        layout = self.parameters.layout
        people = self.people
        risk, modified = parameters.risk(theta, people, *parameters.causes)
        given = parameters.confounding(theta)
        rho = given.rho[:, 0]
        sigma = given.sigma[:, 0]

        def under(dose: float) -> Masses:
            total = risk + modified * dose
            if not self.treated:
                return frailty.everyone(total, people.weight, sigma, apart=self.apart)
            index = parameters.index(theta, people)
            return frailty.the_treated(total, people.weight, sigma, rho, index, layout)

        if layout.modifiers.names:
            return [under(dose) for dose in self.doses]
        same_for_both = under(0.0)
        return [same_for_both, same_for_both]

    def curves(self, theta: np.ndarray) -> np.ndarray:
        """(draws, dose, SURVIVAL or AREA or DENSITY, time), weighted by the stratum's share."""
        cells = len(self.people) * (NODES_PER_TREATED if self.treated or self.apart else 1)
        size = max(_BATCH_CELLS // max(cells, 60 * len(self.timeline.duration)), 1)
        batches = [theta[start : start + size] for start in range(0, len(theta), size)]
        return np.concatenate(
            [self._curves_of(self.masses(b), b, self.timeline.rises(b)) for b in batches]
        )

    def _curves_of(self, masses: list[Masses], theta: np.ndarray, rises: np.ndarray) -> np.ndarray:
        """Survival, its area and its density, averaged over the frailty z = exp(x'β + U).

        Given z, S(t) = exp(−z H(t)) and f(t) = z h(t) S(t), where h is the baseline times the
        dose's hazard ratio, and H is its integral. Over a piece in which z H rises steadily
        by r, the mean of S is (1 − e^−r) / r of its value at the start.
        """
        line = self.timeline
        parameters = self.parameters
        results = []
        current = np.maximum(line.reached - 1, 0)
        passed = line.duration * (np.arange(len(line.duration)) < line.reached[:, None])
        for dose, points in zip(self.doses, masses, strict=True):
            ratio = np.exp(parameters.own_term(theta, dose, *parameters.causes)[:, line.period])
            steps = (rises * ratio)[..., None] * points.frailty[:, None, :]
            alive = np.exp(-np.pad(np.cumsum(steps, axis=1), ((0, 0), (1, 0), (0, 0))))
            if line.jumps:
                mean = np.exp(-steps * line.height[:, None])
                rate = line.rate * ratio[:, current]
            else:
                steps = np.maximum(steps, 1e-300)
                mean = -np.expm1(-steps) / steps
                rate = (rises * ratio / line.duration)[:, current]
            now = alive[:, line.reached]
            area = passed @ (alive[:, :-1] * mean)
            density = rate[..., None] * now * points.frailty[:, None]
            results.append([points.average(values) for values in (now, area, density)])
        return np.moveaxis(np.array(results), 2, 0)

    def slopes(self, theta: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """Central differences of `curves`: in the `free` core, and in each piece's log rise."""
        parameters = self.parameters
        step = 1e-3
        used = [
            *range(parameters.alpha.stop if self.treated else parameters.beta.stop),
            *parameters.rhos,
            *parameters.sigmas,
        ]
        rises = self.timeline.rises(theta[None])
        masses = self.masses(theta[None, parameters.core])
        by_core = np.zeros((parameters.core.stop, 2, 3, len(self.reached)))
        for position in (k for k in used if free[k]):
            # Wider than the grid's own error, and narrower where a modifier is far from 0.
            change = step / np.abs(parameters.centring[:, position]).max()
            pair = np.tile(theta[parameters.core], (2, 1))
            pair[:, position] += [change, -change]
            up, down = self._curves_of(self.masses(pair), pair, rises)
            by_core[position] = (up - down) / (2 * change)
        by_rise = []
        for piece in np.eye(rises.shape[1]):
            moved_rises = rises * np.exp(np.outer([step, -step], piece))
            up, down = self._curves_of(masses, theta[None, parameters.core], moved_rises)
            by_rise.append((up - down) / (2 * step))
        return by_core, [np.array(by_rise)]
