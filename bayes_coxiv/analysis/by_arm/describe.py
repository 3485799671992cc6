"""Who was studied, by what the instrument gave them: a paper's first table."""

import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_coxiv.analysis.by_arm.arms import instrument_arms
from bayes_coxiv.analysis.pooling.tables import designs_of, mean_table
from bayes_coxiv.design.design import Design, Layout
from bayes_coxiv.design.people import at_risk
from bayes_coxiv.formula.encoding import columns_of_factor
from bayes_coxiv.formula.originals import learns_from_data, original_column
from bayes_coxiv.formula.parts import label_of
from bayes_coxiv.results.display import NotedFrame, Page, as_text, number

if TYPE_CHECKING:
    from bayes_coxiv.coxiv import CoxIV
    from bayes_coxiv.results.public import AnyFit

EVERYONE = "All"
DIFFERENCE = "Standardised difference"
_STATISTICS = ("count", "total", "share", "mean", "sd")
_MOST_STRATA = 12


class Description(NotedFrame):
    """The numbers, which print as a journal sets them."""

    def _page(self) -> Page:
        return Page(self.attrs["title"], (), worded(self), 1, self.attrs["notes"])

    def __repr__(self) -> str:
        """In ASCII, since a Windows console may have no "≤". The columns' labels keep theirs."""
        page = self._page()
        table = page.table.rename(columns=lambda label: str(label).replace("≤", "<="))
        return as_text(page._replace(table=table))


def describe(model: "CoxIV | AnyFit") -> pd.DataFrame:
    """Who is in the study, by level of the instrument.

    An instrument with more than five values is cut into thirds, and several instruments into
    thirds of the treatment that they predict. `table` sets the result for a paper.

    Args:
        model: A model, or a fit of one.

    Returns:
        A column for each level, one for `"All"`, and the `"Standardised difference"`: the largest
        gap between two levels' means, over the root of their mean variance. It is indexed by
        (characteristic, statistic). The people and the events have a `count`, the person-time a
        `total`, a category or a 0/1 column its `share`, and any other column its `mean` and `sd`.

    Examples:
        >>> import bayes_coxiv as civ
        >>> model = civ.CoxIV("Surv(time, event) ~ x + [w ~ z]", civ.simulate(1, 600, 1))
        >>> civ.describe(model).loc["People", "count"].tolist()[:4]
        [200.0, 200.0, 200.0, 600.0]
    """
    return mean_table([_described(design) for design in designs_of(model)])


def _described(design: Design) -> pd.DataFrame:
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
    for name, values in _characteristics(design):
        binary = bool(np.all((values == 0) | (values == 1)))
        mean, variance = np.transpose(
            [_moments(values[own], people.weight[own], each[own].sum(), binary) for own in members]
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
    return Description.of(table if several else table[[EVERYONE]], title, notes)


def worded(table: pd.DataFrame) -> pd.DataFrame:
    """One row of text for each characteristic, whose name is in the first column."""
    plain = pd.DataFrame(table)
    rows = []
    groups = plain.drop(columns=DIFFERENCE, errors="ignore")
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
        if DIFFERENCE in plain:
            cells.append(_formatted(float(plain.loc[(name, statistic), DIFFERENCE]), ".2f"))
        rows.append([label, *cells])
    headers = ["", *groups.columns]
    if DIFFERENCE in plain:
        headers.append("Std. diff.")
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


def _characteristics(design: Design) -> Iterator[tuple[str, np.ndarray]]:
    """The treatment, the covariates with every level of each category, and the strata."""
    layout = design.layout
    people = design.people
    (treatment,) = layout.treatment.names
    for label, dose in zip(layout.level_names, layout.doses, strict=True):
        yield f"Treatment: {treatment} = {label}", 1.0 * (people.treatment == dose)
    if not layout.dose_labels:
        recorded = _as_recorded({treatment: people.treatment}, [layout.parsed.treatment], layout)
        for name, values in recorded.items():
            yield f"Treatment: {name}", values
    columns = dict(zip(layout.covariates.names, people.covariates, strict=True))
    for name, values in zip(layout.modifiers.names, people.modifiers, strict=False):
        columns.setdefault(name.removeprefix(f"{treatment}:").removesuffix(f":{treatment}"), values)
    terms = [*layout.parsed.covariates, *layout.parsed.modifiers]
    columns = _as_recorded(columns, [source for term in terms for source in term], layout)
    names = list(columns)
    levels = dict[int, dict[str, np.ndarray]]()
    for source in {source for term in layout.parsed.terms for source in term}:
        known = layout.encoding.get(source)
        own = columns_of_factor(source, names, layout.encoding)
        if isinstance(known, list) and own:
            dummies = [columns[names[k]] for k in own]
            if len(own) < len(known):
                dummies.insert(0, np.asarray(1 - sum(dummies)))
            labels = [f"{label_of(source)} = {level}" for level in known]
            # All the levels are listed in the place of the factor's first column.
            levels |= {k: {} for k in own}
            levels[own[0]] = dict(zip(labels, dummies, strict=True))
    for k, name in enumerate(names):
        yield from levels.get(k, {name: columns[name]}).items()
    if 1 < len(layout.strata) <= _MOST_STRATA:
        for k, label in enumerate(layout.strata):
            yield f"Stratum {label}", 1.0 * (people.stratum == k)


def _as_recorded(
    columns: dict[str, np.ndarray], sources: list[str], layout: Layout
) -> dict[str, np.ndarray]:
    """The model's columns, with `age` in place of `center(age)` or a spline, or by `log(age)`."""
    names = list(columns)
    originals: dict[str, tuple[str, np.ndarray]] = {}
    replaced: list[str] = []
    for source in dict.fromkeys(sources):
        own = [names[k] for k in columns_of_factor(source, names, layout.encoding)]
        if not own or layout.encoding.get(source):
            continue
        found = original_column(source, np.array([columns[name] for name in own]), layout.encoding)
        if found is None:
            continue
        if learns_from_data(source):
            replaced += own
            originals[own[0]] = found
        elif not np.array_equal(found[1], columns[own[0]]):
            originals[own[0]] = found
    shown = {}
    for name, values in columns.items():
        if name in originals:
            column, recorded = originals[name]
            shown[column] = columns.get(column, recorded)
        if not any(f":{part}:" in f":{name}:" for part in replaced):  # nor its interactions
            shown[name] = values
    return shown


def _moments(
    values: np.ndarray, weight: np.ndarray, count: float, binary: bool
) -> tuple[float, float]:
    """The weighted mean and variance. A 0/1 column's is p (1 − p); any other's is unbiased."""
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
    if len(layout.strata) > _MOST_STRATA:
        notes.append(f"The {len(layout.strata):,} strata are not listed.")
    dropped = layout.counts["dropped"]
    if dropped:
        notes.append(f"Rows with a missing value or no weight are left out: {dropped:,.0f}.")
    return notes
