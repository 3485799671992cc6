"""The posterior of the time ratio and of the switchers' share, computed on a grid.

Its likelihood is exp(−Z² / 2), the density that randomisation gives the test statistic at the true
values. So it rests on no model of the hazard. The draws are independent.
"""

import math
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError
from bayes_coxiv._progress import progress
from bayes_coxiv.columns.options import is_number
from bayes_coxiv.crossover.crossings import GRID
from bayes_coxiv.crossover.estimate import (
    COLUMNS,
    HAZARD_RATIO,
    ITT,
    TIME_RATIO,
    IntentionToTreat,
    patients_of,
)
from bayes_coxiv.crossover.patients import Patients
from bayes_coxiv.crossover.reading import CrossoverData
from bayes_coxiv.crossover.statistic import log_hazard_ratio, z_at
from bayes_coxiv.inference.priors.reading import Prior, read_prior

SWITCHERS = "switchers"
_SHARE_CELLS = 24
"""The share's prior is cut into this many cells of equal probability."""
_PRIOR_QUANTILES = np.array([1e-7, 1e-4, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 1 - 1e-4, 1 - 1e-7])
_MOST_MASS = 0.025
"""A gap between two effects is halved while it may hold more than this share of the posterior."""
_POINTS_PER_GAP = 16
_RATIO_QUANTILES = np.array([0, 0.002, 0.025, 0.1, 0.3, 0.5, 0.7, 0.9, 0.975, 0.998, 1])


@dataclass(frozen=True, eq=False)
class TimeRatioPosterior:
    """All that a `CrossoverPosterior` holds."""

    data: CrossoverData
    recensor: bool
    switchers: float | str
    """The number that fixes the share, or the text of its prior."""
    prior: str
    """That of the log time ratio."""
    itt: IntentionToTreat
    farthest_z: float
    """The smaller |Z| of the two at the ends of the grid, at the typical share."""
    least_z: float
    """The smallest |Z| that the prior allows."""
    random_seed: int
    idata: Any
    versions: dict[str, str]

    def summary(self, level: float) -> pd.DataFrame:
        """Means, SDs and equal-tailed intervals, beside the conventional intention to treat."""
        posterior = self.idata["posterior"]

        def row(name: str) -> list[float]:
            if name not in posterior:
                return [math.nan] * len(COLUMNS)
            draws = posterior[name].to_numpy().ravel()
            limits = np.quantile(draws, [0.5 - level / 2, 0.5 + level / 2])
            return [draws.mean(), draws.std(ddof=1), *limits]

        rows = {name: row(name) for name in (TIME_RATIO, HAZARD_RATIO)}
        rows[ITT] = self.itt.row(level)
        if isinstance(self.switchers, str):
            rows[SWITCHERS] = row(SWITCHERS)
        return pd.DataFrame.from_dict(rows, "index", columns=COLUMNS).rename_axis("quantity")

    def without_rows(self) -> "TimeRatioPosterior":
        """The same, with nothing of any one patient."""
        return replace(self, data=self.data.without_rows())


def read_share(given: Any) -> float:
    """The option `switchers`, as a number."""
    if not is_number(given) or not abs(given) <= 10:
        raise InputError(
            "switchers must be a number from -10 to 10, where 1 gives those who cross over the "
            f"whole effect and 0 none; got {given!r}. A prior on it is for sample()."
        )
    return float(given)


def proper_prior(given: Any, name: str) -> Prior:
    """A prior that can be drawn from."""
    prior = read_prior(given, name)
    if not prior.proper:
        raise InputError(
            f"The prior for {name} must be proper, since Z levels off at large effects. Use a wide "
            'one, such as "Normal(0, 2.5)".'
        )
    return prior


def sample_time_ratio(
    data: CrossoverData,
    recensor: bool,
    switchers: float | Prior,
    prior: Prior,
    shape: tuple[int, int],
    seed: int,
    versions: dict[str, str],
) -> TimeRatioPosterior:
    """Draw a cell of the grid, and then a place within it. `shape` is (chains, draws)."""
    patients = patients_of(data, recensor)
    rng = np.random.default_rng(seed)
    count = math.prod(shape)

    def share_at(quantiles: np.ndarray) -> np.ndarray:
        if isinstance(switchers, Prior):
            return switchers.quantile(quantiles)
        return np.full(len(quantiles), switchers)

    cells = _SHARE_CELLS if isinstance(switchers, Prior) else 1
    shares = share_at((np.arange(cells) + 0.5) / cells)
    slices = []
    with progress("Computing the posterior", total=cells, unit="share") as stage:
        for share in shares:
            slices.append(_Slice.of(patients, share, prior))
            stage.update()
    log_masses = np.array([own.log_mass for own in slices])
    masses = np.exp(log_masses - log_masses.max())
    cell = rng.choice(cells, count, p=masses / masses.sum())
    effect = np.empty(count)
    for k, own in enumerate(slices):
        effect[cell == k] = own.draw(rng, int(np.sum(cell == k)))
    share = share_at((cell + rng.uniform(size=count)) / cells)

    draws = {TIME_RATIO: effect}
    from_prior = {TIME_RATIO: prior.quantile(rng.uniform(size=count))}
    ratios = _log_hazard_ratios(patients, effect, share)
    if ratios is not None:
        draws[HAZARD_RATIO] = ratios
    if isinstance(switchers, Prior):
        draws[SWITCHERS] = share
        from_prior[SWITCHERS] = share_at(rng.uniform(size=count))
    typical = float(np.median(shares))
    return TimeRatioPosterior(
        data=data,
        recensor=recensor,
        switchers=str(switchers) if isinstance(switchers, Prior) else switchers,
        prior=str(prior),
        itt=IntentionToTreat.of(patients),
        farthest_z=min(abs(z_at(patients, typical, end)) for end in GRID[[0, -1]]),
        least_z=min(own.least_z for own in slices),
        random_seed=seed,
        idata=_labelled({"posterior": draws, "prior": from_prior}, shape),
        versions=versions,
    )


@dataclass(frozen=True, eq=False)
class _Slice:
    """The posterior of the effect at one share, over small steps in the prior's quantile."""

    prior: Prior
    edges: np.ndarray
    """Quantiles of the prior."""
    masses: np.ndarray
    """The share of this slice between each two edges."""
    log_mass: float
    least_z: float

    @classmethod
    def of(cls, patients: Patients, share: float, prior: Prior) -> "_Slice":
        """Take Z wherever the posterior may have mass, and join those values by straight lines."""
        statistic = partial(z_at, patients, share)
        effect = prior.quantile(_PRIOR_QUANTILES)
        effect = np.union1d(effect, GRID[::3].clip(effect[0], effect[-1]))
        z = np.array([statistic(value) for value in effect])
        for _ in range(30):
            nearest = np.where(z[:-1] * z[1:] < 0, 0.0, np.minimum(z[:-1] ** 2, z[1:] ** 2))
            at_most = np.diff(prior.cdf(effect)) * np.exp((nearest.min() - nearest) / 2)
            gaps = np.flatnonzero(at_most > _MOST_MASS * at_most.sum())
            if not len(gaps):
                break
            middles = (effect[gaps] + effect[gaps + 1]) / 2
            effect = np.insert(effect, gaps + 1, middles)
            z = np.insert(z, gaps + 1, [statistic(value) for value in middles])
        fine = np.linspace(effect[:-1], effect[1:], _POINTS_PER_GAP, endpoint=False).T.ravel()
        fine = np.append(fine, effect[-1])
        squares = np.interp((fine[:-1] + fine[1:]) / 2, effect, z) ** 2
        edges = prior.cdf(fine)
        masses = np.maximum(np.diff(edges), 0) * np.exp((squares.min() - squares) / 2)
        log_mass = math.log(masses.sum()) - squares.min() / 2
        return cls(prior, edges, masses / masses.sum(), log_mass, math.sqrt(squares.min()))

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Log time ratios."""
        step = rng.choice(len(self.masses), count, p=self.masses)
        return self.prior.quantile(rng.uniform(self.edges[step], self.edges[step + 1]))


def _log_hazard_ratios(
    patients: Patients, effect: np.ndarray, share: np.ndarray
) -> np.ndarray | None:
    """The log hazard ratio had nobody switched, at each draw. None if it is infinite at some.

    It is Cox's estimate on the unswitched times, less that on the untreated times, which is the
    arms' chance difference if this effect is the true one. So it is the point fit's where Z is 0,
    and 0 at no effect. It is computed at a few effects and shares, and interpolated between them.
    """

    def at(effect: float, share: float) -> float:
        unswitched, _ = log_hazard_ratio(patients, patients.unswitched(effect, share))
        by_chance, _ = log_hazard_ratio(patients, patients.untreated(effect, share))
        return unswitched - by_chance

    effects = np.union1d(np.quantile(effect, _RATIO_QUANTILES), 0)
    shares = np.unique(np.quantile(share, [0, 0.1, 0.5, 0.9, 1]))
    result = np.zeros(len(effect))
    for own, is_own in zip(shares, np.eye(len(shares)), strict=True):
        values = [at(value, own) for value in effects]
        if not np.isfinite(values).all():
            return None
        result += np.interp(share, shares, is_own) * np.interp(effect, effects, values)
    return result


def _labelled(groups: dict[str, dict[str, np.ndarray]], shape: tuple[int, int]) -> Any:
    """The draws as ArviZ takes them."""
    import xarray

    sample = ("chain", "draw")
    numbers = {name: np.arange(size) for name, size in zip(sample, shape, strict=True)}
    about = {
        "created_at": datetime.now(UTC).isoformat(),
        "inference_library": "bayes-coxiv",
        "note": "The draws are independent, so the chains are only rows and R-hat says nothing.",
    }
    datasets = {}
    for group, draws in groups.items():
        variables = {name: (sample, values.reshape(shape)) for name, values in draws.items()}
        datasets[group] = xarray.Dataset(variables, numbers, about)
    return xarray.DataTree.from_dict(datasets)
