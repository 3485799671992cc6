"""Who was studied, by what the instrument gave them: a paper's first table."""

import itertools
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_coxiv.analysis.by_arm.arms import instrument_arms
from bayes_coxiv.analysis.by_arm.characteristics import MOST_STRATA, covariates_of, treatment_of
from bayes_coxiv.analysis.pooling.tables import designs_of, mean_table
from bayes_coxiv.analysis.validity.other_columns import Imbalance, imbalances, read_also
from bayes_coxiv.design.design import Design
from bayes_coxiv.design.people import at_risk
from bayes_coxiv.results.display import NotedFrame, Page, as_text, number

if TYPE_CHECKING:
    from bayes_coxiv.coxiv import CoxIV
    from bayes_coxiv.results.public import AnyFit

EVERYONE = "All"
DIFFERENCE = "Standardised difference"
SCALED = "Scaled difference"
BY_TREATMENT = "Difference by treatment"
SHORT_HEADINGS = {DIFFERENCE: "Std. diff.", SCALED: "Scaled", BY_TREATMENT: "By treatment"}
"""The columns that are no group of people, with their printed headings."""
_STATISTICS = ("count", "total", "share", "mean", "sd")


class Description(NotedFrame):
    """The numbers, which print as a journal sets them."""

    def _page(self) -> Page:
        return Page(self.attrs["title"], (), worded(self), 1, self.attrs["notes"])

    def __repr__(self) -> str:
        """In ASCII, since a Windows console may have no "≤". The columns' labels keep theirs."""
        page = self._page()
        table = page.table.rename(columns=lambda label: str(label).replace("≤", "<="))
        return as_text(page._replace(table=table))


def describe(model: "CoxIV | AnyFit", *, also: Any = None) -> pd.DataFrame:
    """Who is in the study, by level of the instrument.

    An instrument with more than five values is cut into thirds, and several instruments into
    thirds of the treatment that they predict. `table` sets the result for a paper.

    Args:
        model: A model, or a fit of one.
        also: The names of columns outside the formula to describe too. A model that was saved or
            pickled lacks them, so pass them as a table with the original rows.

    Returns:
        A column for each level, one for `"All"`, and the `"Standardised difference"`: the largest
        gap between two levels' means, over the root of their mean variance. It is indexed by
        (characteristic, statistic). The people and the events have a `count`, the person-time a
        `total`, a category or a 0/1 column its `share`, and any other column its `mean` and `sd`.
        The rows of `also` have two more columns, given the formula's covariates: the
        `"Scaled difference"` across the instrument for each unit of treatment that it moves, and
        the `"Difference by treatment"`.

    Examples:
        >>> import bayes_coxiv as civ
        >>> model = civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", civ.simulate(1, 600, 1))
        >>> civ.describe(model).loc["People", "count"].tolist()[:4]
        [200.0, 200.0, 200.0, 600.0]
    """
    return mean_table([_described(design, also) for design in designs_of(model)])


def _described(design: Design, also: Any) -> pd.DataFrame:
    """The table for one data set."""
    layout = design.layout
    people = design.people
    arms = instrument_arms(design)
    several = len(arms.labels) > 1
    labels = arms.labels if several else []
    members = [np.flatnonzero(arms.code == k) for k in range(len(labels))]
    members.append(np.arange(len(people)))
    each = people.weight if layout.weight_type == "frequency" else np.ones(len(people))
    rows = {
        label: [*((each * values)[own].sum() for own in members), np.nan]
        for label, values in _totals(design)
    }
    others = read_also(design, also)
    traits = [trait for column in others.values() for trait in column.items()]
    for name, values in (*treatment_of(design), *covariates_of(design), *traits):
        seen = np.isfinite(values)
        binary = bool(np.isin(values[seen], (0, 1)).all())
        known = [own[seen[own]] for own in members]
        mean, variance = np.transpose(
            [_moments(values[own], people.weight[own], each[own].sum(), binary) for own in known]
        )
        rows[name, "share" if binary else "mean"] = [*mean, _difference(mean[:-1], variance[:-1])]
        if not binary:
            rows[name, "sd"] = [*np.sqrt(variance), np.nan]
    # Levels in the order of the rows keep the index sorted, so that pandas can slice it.
    names = list(dict.fromkeys(name for name, _ in rows))
    codes = [[names.index(name) for name, _ in rows], [_STATISTICS.index(s) for _, s in rows]]
    table = pd.DataFrame(
        list(rows.values()),
        pd.MultiIndex([names, _STATISTICS], codes, names=["characteristic", "statistic"]),
        [*labels, EVERYONE, DIFFERENCE],
    )
    title = f"Who was studied, by {arms.meaning}" if several else "Who was studied"
    notes = _notes(design, several, names)
    if others and several:
        _add_imbalances(table, imbalances(design, others).values())
        notes.append(
            "The scaled difference is the gap across the instrument, in SDs, for each unit of "
            "treatment that it moves (one SD of a dose), given the formula's covariates. Where it "
            "exceeds the gap by treatment, that column would bias the instrument's estimate more "
            "than ordinary Cox's. It is noisy: diagnose(fit, also=) tests it."
        )
    return Description.of(table if several else table[[EVERYONE]], title, notes)


def _add_imbalances(table: pd.DataFrame, found: Iterable[Imbalance]) -> None:
    """Give the table its last two columns, which are empty for the formula's own rows."""
    scaled: dict[str, float] = {}
    by_treatment: dict[str, float] = {}
    for column in found:
        scaled |= column.scaled
        by_treatment |= column.by_treatment
    for heading, values in ((SCALED, scaled), (BY_TREATMENT, by_treatment)):
        table[heading] = [
            values.get(name, np.nan) if statistic in ("mean", "share") else np.nan
            for name, statistic in table.index
        ]


def worded(table: pd.DataFrame) -> pd.DataFrame:
    """One row of text for each characteristic, whose name is in the first column."""
    plain = pd.DataFrame(table)
    rows = []
    gaps = [name for name in SHORT_HEADINGS if name in plain]
    groups = plain.drop(columns=gaps)
    for (name, statistic), values in zip(groups.index, groups.to_numpy().tolist(), strict=True):
        if statistic == "sd":
            continue
        if statistic == "mean":
            label = f"{name}, mean (SD)"
            cells = _means(values, groups.loc[(name, "sd")].tolist())
        elif statistic == "share":
            label = f"{name}, %"
            cells = [_formatted(100 * value, ".1f") for value in values]
        elif statistic == "count" or np.nanmax(values) >= 1000:
            label = name
            cells = [_formatted(value, ",.0f") for value in values]
        else:
            label = name
            cells = [number(value) for value in values]
        cells += [_formatted(float(plain.loc[(name, statistic), gap]), ".2f") for gap in gaps]
        rows.append([label, *cells])
    headers = ["", *groups.columns, *(SHORT_HEADINGS[gap] for gap in gaps)]
    return pd.DataFrame(rows, columns=headers)


def _formatted(value: float, form: str) -> str:
    """A number in that format, and nothing for a missing one."""
    return "" if np.isnan(value) else format(value, form)


def _means(means: list[float], sds: list[float]) -> list[str]:
    """Each "mean (SD)", to the decimals that give three digits of everyone's SD, the last."""
    decimals = max(2 - int(np.floor(np.log10(sds[-1] or 1))), 0)
    return [
        "" if np.isnan(mean) else f"{mean:z,.{decimals}f} ({sd:,.{decimals}f})"
        for mean, sd in zip(means, sds, strict=True)
    ]


def _totals(design: Design) -> Iterator[tuple[tuple[str, str], np.ndarray]]:
    """What each person adds to each count."""
    layout = design.layout
    people = design.people
    yield ("People", "count"), np.ones(len(people))
    if not layout.has_illness:
        yield ("Events", "count"), people.failed
    for label, own in zip(layout.causes, at_risk(people, len(layout.causes)), strict=False):
        yield (f"Events: {label}", "count"), np.bincount(own.person, own.rows.failed, len(people))
    rows = people.by_spell()
    time = (rows.time + rows.upper) / 2 - rows.entry
    followed = time if people.spells is None else np.bincount(people.spells.person, time)
    yield (f"Person-time ({layout.time_name})", "total"), followed


def _moments(
    values: np.ndarray, weight: np.ndarray, count: float, binary: bool
) -> tuple[float, float]:
    """The weighted mean and variance. A 0/1 column's is p (1 − p); any other's is unbiased."""
    if not len(values):
        return np.nan, np.nan
    mean = float(np.average(values, weights=weight))
    variance = float(np.average((values - mean) ** 2, weights=weight))
    return mean, variance if binary else variance * count / max(count - 1, 1)


def _difference(mean: np.ndarray, variance: np.ndarray) -> float:
    """The largest standardised difference, |m₁ − m₂| / √((v₁ + v₂) / 2), of Austin (2009)."""
    gaps = [0.0]
    for a, b in itertools.combinations(range(len(mean)), 2):
        gap = abs(mean[a] - mean[b])
        spread = np.sqrt((variance[a] + variance[b]) / 2)
        if gap > 1e-12 * abs(mean[a]):
            gaps.append(gap / spread if spread else np.inf)
    return max(gaps)


def _notes(design: Design, several: bool, shown: list[str]) -> list[str]:
    """How to read the table."""
    layout = design.layout
    notes = []
    if several:
        notes.append(
            "A standardised difference is the largest gap between two columns, in SDs. A good "
            "instrument makes it large for the treatment, and small for each covariate."
        )
    if layout.weight_type == "sampling":
        notes.append("Counts are of the people sampled. Shares, means and SDs are weighted.")
    if layout.has_illness:
        notes.append("Among the events, death means death without illness.")
    if layout.has_spells:
        notes.append("Covariates are at each person's first values.")
    if layout.interval_censored:
        notes.append("An event between two visits ends the person-time at their midpoint.")
    if any(")[1]" in name for name in shown):
        notes.append("A transformed covariate is shown as the model's columns have it.")
    if len(layout.strata) > MOST_STRATA:
        notes.append(f"The {len(layout.strata):,} strata are not listed.")
    dropped = layout.counts["dropped"]
    if dropped:
        notes.append(f"Rows with a missing value or no weight are left out: {dropped:,.0f}.")
    return notes
