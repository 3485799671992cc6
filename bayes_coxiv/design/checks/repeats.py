"""Notice one person in several rows, whom the model would count as several people."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError
from bayes_coxiv.columns.meanings import names_people
from bayes_coxiv.columns.table import column_names, describe_positions, describe_rows, raw_column
from bayes_coxiv.columns.values import is_text
from bayes_coxiv.design.design import Layout
from bayes_coxiv.design.people import People

_MOST_ROWS_EACH = 20
MOST_COLUMNS_TRIED = 30
_ASSUMED = (
    "Each row is being counted as a separate person, with a confounder and a choice of treatment "
    "of its own, which misstates the estimate and its interval."
)
_JOIN = "Join each person's rows with id={}."


def repeat_warnings(layout: Layout, people: People, spells: pd.DataFrame, data: Any) -> list[str]:
    """Warn of people in several rows, and refuse a treatment that changes between them.

    `spells` holds each row's `entry` and `exit` as they were recorded.
    """
    entry = spells["entry"].to_numpy()
    end = spells["exit"].to_numpy()
    columns = column_names(data)
    named = [name for name in columns if names_people(name)]
    # In trial files only USUBJID is unique across sites.
    named = [name for name in named if str(name).lower() == "usubjid"] or named
    joined = _joined_rows(people, entry, end) if entry.any() else None
    candidates = named if joined is None else [*named, *columns]
    cluster = None if layout.cluster is None else people.cluster
    codes = {} if cluster is None else {layout.cluster: cluster}
    for name in dict.fromkeys(candidates[:MOST_COLUMNS_TRIED]):
        codes[name] = _codes(data, name, people)
    rows = np.arange(len(people))
    shared = []
    for name, person in codes.items():
        all_different = person.max() + 1 == np.sum(person >= 0)
        if all_different or not (entry.any() or name in named):
            continue
        first, second = _successive_rows(person, entry)
        where = describe_positions(people.position, np.isin(rows, second))
        # Within a clinic or a family the rows overlap; one person's follow each other.
        joins = np.isclose(end[first], entry[second], rtol=1e-9, atol=0) & (entry[second] > 0)
        joins &= (people.instruments[:, first] == people.instruments[:, second]).all(axis=0)
        follows = joins | ((end[first] <= entry[second]) & (entry[second] > 0))
        many = name == layout.cluster and len(second) > 20
        if follows.mean() > 0.95 and (joins.mean() > 0.5 or many):
            joining = _JOIN.format(f'"{name}"')
            changes = second[joins & (people.treatment[first] != people.treatment[second])]
            if len(changes):
                raise InputError(
                    f"The treatment {layout.treatment.names[0]!r} changes within one {name!r}, in "
                    f"{describe_rows(spells.index, np.isin(rows, changes))}. The model needs a "
                    "treatment that is fixed at the start: use the first row's throughout. "
                    + joining
                )
            return [
                f"Follow-up goes on from an earlier row of the same {name!r} in {where}. "
                f"{_ASSUMED} {joining}"
            ]
        if name in named and len(people) <= _MOST_ROWS_EACH * (person.max() + 1):
            # Clustering on it says that the rows are, say, a person's two eyes; not so if copies.
            clustered = cluster is not None and np.array_equal(person, cluster)
            if not clustered or np.array_equal(end[first], end[second]):
                shared.append(
                    f"{name!r} repeats an earlier row's value in {where}. {_ASSUMED} Give each "
                    f'person one row, or join start-stop rows with id="{name}". If the rows are '
                    f'separate units, pass cluster="{name}".'
                )
    if joined is None or shared:
        return shared[:1]
    return [
        f"Entry is at the very time when a like row is censored in "
        f"{describe_positions(people.position, joined)}, so people seem to have several rows. "
        f"{_ASSUMED} The treatment must also be fixed at the start. " + _JOIN.format('"column"')
    ]


def _successive_rows(person: np.ndarray, entry: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row that has a next one of the same person, and that next one."""
    order = np.lexsort((entry, person))
    same = (np.diff(person[order]) == 0) & (person[order][1:] >= 0)
    return order[:-1][same], order[1:][same]


def _codes(data: Any, name: Any, people: People) -> np.ndarray:
    """A code for each value, and -1 where there is none."""
    try:
        column = raw_column(data, name).iloc[people.position]
        if column.dtype.kind == "f" and (column.dropna() % 1).any():  # a measurement
            return np.full(len(people), -1)
        return pd.factorize(column.mask(column.isin([""])) if is_text(column) else column)[0]
    except (TypeError, NotImplementedError):  # cells such as lists identify nobody
        return np.full(len(people), -1)


def _joined_rows(people: People, entry: np.ndarray, end: np.ndarray) -> np.ndarray | None:
    """Rows that start where a like row was censored, if chance does not explain so many.

    Whole years join up by chance, but not in pairs, and as often with the year before or after.
    """
    late = entry > entry.min()
    censored = ~people.failed & (end > entry)
    if pd.Series(entry[late]).isin(end[censored]).sum() < 10:
        return None
    times, moment = np.unique(np.append(entry, end[censored]), return_inverse=True)
    entry_moment = moment[: len(people)]
    exit_moment = moment[len(people) :]
    # Like rows share a signature, which is a random combination of their columns.
    signature = np.zeros(len(people))
    rng = np.random.default_rng(0)
    # Covariates may change from row to row, so the instruments alone are tried first.
    for block in (people.instruments, people.covariates):
        for column in block:
            signature += rng.random() * column
        # A key stands for a signature and a time. Keys 1 apart have neighbouring times.
        kind = pd.factorize(signature)[0] * (len(times) + 2)
        starts = kind + entry_moment
        begun = pd.Series(starts[late]).value_counts()
        ended = pd.Series(kind[censored] + exit_moment).value_counts()
        before, there, after = (
            ended.reindex(begun.index + step, fill_value=0).to_numpy() for step in (-1, 0, 1)
        )
        begins = begun.to_numpy()
        count = np.minimum(begins, there).sum()
        by_chance = max(np.minimum(begins, before).sum(), np.minimum(begins, after).sum())
        paired = count >= 0.9 * max(there.sum(), begun[there > 0].sum())
        # With a row for every period the neighbours join too, but then every start has its end.
        all_join = count == late.sum() and count >= 50
        if paired and (count > 2 * by_chance + 10 or all_join):
            return late & np.isin(starts, begun.index[there > 0])
    return None
