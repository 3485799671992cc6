"""Notice an instrument that belongs to a group of people, such as one prescriber's patients.

Such an instrument needs `cluster=`. If it was worked out from the group's own treatments, it also
carries each person's confounders, and is not valid at all.
"""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtr

from bayes_coxiv._notes import Note, doubt
from bayes_coxiv.columns.table import column_names, raw_column
from bayes_coxiv.design.design import Design
from bayes_coxiv.formula.syntax import columns_of

_MANY_LEVELS = 10
_FEWEST_GROUPS = 4
_MOST_COLUMNS = 100
_MOST_INSTRUMENTS = 3
_FIRST_ROWS = 5000
_BY_CHANCE = 1e-4
_NEAR_A_CUT = 5
_NAMES_A_GROUP = re.compile(
    "doctor|physician|prescriber|surgeon|provider|hospital|clinic|practice|cent(er|re)|site|"
    "cluster|village|school|region|district|county|ward|famil|household|judge",
    re.IGNORECASE,
)
_HOW_TO_BUILD = (
    "Build it from each group's earlier patients only, as the share treated among them or the "
    "last one's treatment, and pass the group as cluster=."
)


class _Groups:
    """People in groups that are numbered from 0."""

    def __init__(self, name: str | None, codes: np.ndarray, weight: np.ndarray) -> None:
        self.name = name
        self.codes = codes
        self.weight = weight
        self.sizes = np.bincount(codes, weight)

    def __len__(self) -> int:
        return len(self.sizes)

    def means(self, values: np.ndarray) -> np.ndarray:
        """Each group's mean."""
        return np.bincount(self.codes, self.weight * values) / self.sizes

    def within(self, values: np.ndarray) -> np.ndarray:
        """Each person's distance from their group's mean."""
        return values - self.means(values)[self.codes]

    def share(self, values: np.ndarray) -> bool:
        """Whether everyone in a group shares one value."""
        return bool(np.abs(self.within(values)).max() <= 1e-9 * np.ptp(values))

    def correlation(self, first: np.ndarray, second: np.ndarray) -> float:
        """The correlation of two columns within the groups."""
        both = np.array([self.within(first), self.within(second)])
        products = (both * self.weight) @ both.T
        return float(products[0, 1] / np.sqrt(products[0, 0] * products[1, 1] + 1e-300))


def instrument_group_doubts(design: Design, data: Any) -> list[Note]:
    """Warn, at most once, of an instrument that belongs to a group of people."""
    layout, people = design.layout, design.people
    unclustered = layout.cluster is None
    for source in (term[0] for term in layout.parsed.instruments if len(term) == 1):
        levels = len(layout.encoding.get(source) or ())
        if _MANY_LEVELS <= levels <= len(layout.instruments.names) + 1:
            if not unclustered:
                return []
            column = columns_of([(source,)])[0]
            return _ask_for_cluster(f"The instrument {column!r} has {levels} levels", column)

    asked: list[Note] = []
    instruments = zip(
        layout.instruments.names[:_MOST_INSTRUMENTS], people.instruments, strict=False
    )
    for name, values in instruments:
        for groups in _groupings(design, data, values):
            shared = groups.share(values)
            if shared and _is_own_mean(groups, values, people.treatment):
                return _own_mean_doubt(name, groups)
            if groups.name is None:
                continue
            slope = 0.0 if shared else _leave_one_out_slope(groups, values, people.treatment)
            if slope and _strata_undo_leaving_out(design, groups, values / slope):
                return _small_strata_doubt(name, groups)
            if not unclustered or asked:
                continue
            if slope or (shared and _are_clusters(groups, values)):
                evidence = (
                    f"The instrument {name!r} belongs to {len(groups):,} groups of {groups.name!r}"
                )
                asked = _ask_for_cluster(evidence, groups.name)
    return asked


def _groupings(design: Design, data: Any, instrument: np.ndarray) -> Iterator[_Groups]:
    """The clusters, the columns that the instrument may belong to, and its own distinct values."""
    layout, people = design.layout, design.people
    if layout.cluster is not None:
        yield _Groups(layout.cluster, people.cluster, people.weight)
    parsed = layout.parsed
    used = columns_of([*parsed.instruments, *parsed.covariates, (parsed.treatment, parsed.time)])
    names = [name for name in column_names(data) if str(name) not in (*used, layout.cluster)]
    names.sort(key=lambda name: not _NAMES_A_GROUP.search(str(name)))
    first = slice(_FIRST_ROWS)
    for name in names[:_MOST_COLUMNS]:
        try:
            column = raw_column(data, name)
            codes = _codes(column.iloc[people.position[first]])
        except (TypeError, ValueError, NotImplementedError):  # cells such as lists group nobody
            continue
        # The first rows rule out most columns, at little cost.
        some = _Groups(str(name), codes, people.weight[first])
        if len(some) == len(codes):
            continue
        opposed = some.correlation(instrument[first], people.treatment[first]) < -0.3
        if not (some.share(instrument[first]) or opposed):
            continue
        column = column.iloc[people.position]
        groups = _Groups(str(name), _codes(column), people.weight)
        if _MANY_LEVELS <= len(groups) <= 0.6 * len(people) and not _is_source(column, instrument):
            yield groups
    distinct = np.unique(instrument[first])
    if len(distinct) < _FEWEST_GROUPS and np.isin(instrument, distinct).all():
        return
    if len(distinct) < 0.9 * len(instrument[first]):
        yield _Groups(None, pd.factorize(instrument)[0], people.weight)


def _codes(column: pd.Series) -> np.ndarray:
    """A number for each value. A missing value is a group of its own."""
    codes = pd.factorize(column)[0]
    missing = codes < 0
    codes[missing] = codes.max() + 1 + np.arange(missing.sum())
    return codes


def _is_source(column: pd.Series, instrument: np.ndarray) -> bool:
    """Whether the instrument looks cut or scaled from a column, as from a score or a date."""
    if column.dtype.kind not in "iufM" or _NAMES_A_GROUP.search(str(column.name)):
        return False
    steps = np.diff(instrument[np.argsort(column.rank().to_numpy(float, na_value=np.inf))])
    return bool(np.all(steps >= 0) or np.all(steps <= 0))


def _are_clusters(groups: _Groups, instrument: np.ndarray) -> bool:
    """Whether each arm has several groups. A dose that is 0 for all the controls has not."""
    _, counts = np.unique(np.round(groups.means(instrument), 9), return_counts=True)
    return len(counts) >= _MANY_LEVELS or bool(counts.min() > 1)


def _is_own_mean(groups: _Groups, instrument: np.ndarray, treatment: np.ndarray) -> bool:
    """Whether the groups' mean treatments follow the instrument more closely than chance allows."""
    squares = groups.means(groups.within(treatment) ** 2)
    freedom = groups.sizes.sum() - len(groups)
    if (
        len(groups) < _FEWEST_GROUPS
        or freedom < len(groups) / 2
        or squares.max() < 1e-12 * treatment.var()
    ):
        return False
    _, first_member = np.unique(groups.codes, return_index=True)
    level = instrument[first_member]
    mean = groups.means(treatment)
    if np.ptp(level) == 0:
        return False
    if len(np.unique(level)) > 2 and _lie_on_a_line(groups.sizes, level, mean, squares, freedom):
        return True
    errors = np.sqrt(squares / np.maximum(groups.sizes - 1, 1))
    return _are_cut_in_order(level, mean, errors) or _are_cut_in_order(-level, mean, errors)


def _lie_on_a_line(
    sizes: np.ndarray, level: np.ndarray, mean: np.ndarray, squares: np.ndarray, freedom: float
) -> bool:
    """Whether the means scatter about a line far less than their own sampling error would make.

    With residuals r from the weighted least-squares line and a variance s² within groups of sizes
    n, Σ n r² / s² would be χ² on (groups − 2) degrees of freedom. This tests its lower tail.
    """
    level = level - np.average(level, weights=sizes)
    mean = mean - np.average(mean, weights=sizes)
    residual = mean - level * (sizes @ (level * mean)) / (sizes @ level**2)
    variance = min(sizes @ squares / freedom, float(np.mean(squares)))
    chi_square = sizes @ residual**2 / variance
    degrees = len(sizes) - 2
    return chi_square < 0.3 * degrees and chdtr(degrees, chi_square) < _BY_CHANCE


def _are_cut_in_order(level: np.ndarray, mean: np.ndarray, errors: np.ndarray) -> bool:
    """Whether no mean is out of the instrument's order, though many are within an SE of a cut."""
    _, rank = np.unique(level, return_inverse=True)
    by_rank = pd.Series(mean).groupby(rank)
    lowest, highest = by_rank.min().to_numpy(), by_rank.max().to_numpy()
    if np.any(highest[:-1] >= lowest[1:]):
        return False
    cuts = np.concatenate([[-np.inf], (highest[:-1] + lowest[1:]) / 2, [np.inf]])
    just_below = np.sum(cuts[rank + 1] - mean < errors)
    just_above = np.sum(mean - cuts[rank] < errors)
    # A strong score with a few values is in order too, and has each group near two cuts.
    enough = _NEAR_A_CUT if len(lowest) <= len(mean) / 2 else 3 * _NEAR_A_CUT
    return bool(min(just_below, just_above) >= enough)


def _leave_one_out_slope(groups: _Groups, instrument: np.ndarray, treatment: np.ndarray) -> float:
    """The instrument's units per unit of the others' mean treatment, or 0 if it is no such mean."""
    own_part = treatment / np.maximum(groups.sizes - 1, 1)[groups.codes]
    if groups.correlation(instrument, own_part) > -0.9:
        return 0.0
    return float(groups.within(instrument).std() / groups.within(own_part).std())


def _strata_undo_leaving_out(design: Design, groups: _Groups, others_mean: np.ndarray) -> bool:
    """Whether the bias from comparing groups within strata could reach a standard error.

    A person's treatment is in their stratum's mean of the instrument. So each stratum, and each
    covariate that belongs to the groups, takes one covariance of the treatment and the outcome
    from the test's sum.
    """
    people = design.people
    strata = _Groups(None, pd.factorize(people.stratum)[0], people.weight)
    terms = len(strata) + sum(groups.share(column) for column in people.covariates)
    length = np.sqrt(people.weight @ strata.within(others_mean) ** 2)
    return terms > 1 and bool(terms * groups.within(people.treatment).std() > length)


def _ask_for_cluster(evidence: str, column: str) -> list[Note]:
    return doubt(
        "needs_cluster",
        f"{evidence}, and the people in each are counted as independent. If they share anything "
        "else, as one prescriber's patients do, the intervals are too narrow and the p-values "
        f'too small. Pass cluster="{column}".',
    )


def _own_mean_doubt(name: str, groups: _Groups) -> list[Note]:
    where = "a group" if groups.name is None else f"each {groups.name!r}"
    return doubt(
        "own_treatment",
        f"The instrument {name!r} seems to be made from the mean treatment in {where}, with the "
        "person's own treatment included. It then carries their confounders, looks stronger than "
        f"it is, and can show an effect where there is none. {_HOW_TO_BUILD}",
    )


def _small_strata_doubt(name: str, groups: _Groups) -> list[Note]:
    return doubt(
        "own_treatment",
        f"The instrument {name!r} seems to be the mean treatment of the others in each "
        f"{groups.name!r}, compared within strata that hold few of those groups. A stratum's mean "
        "brings the person's own treatment back in, which can show an effect where there is none. "
        + _HOW_TO_BUILD,
    )
