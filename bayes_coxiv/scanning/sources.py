"""Where a scan's columns come from: those that all outcomes share, and each outcome's own."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError
from bayes_coxiv.columns.labels import fold
from bayes_coxiv.columns.table import column_names, find_column, refuse_rows, select
from bayes_coxiv.columns.values import as_numbers, is_duration, level_label
from bayes_coxiv.files.options import Options
from bayes_coxiv.files.reader import read_with
from bayes_coxiv.formula.parts import Formula, parse_formula
from bayes_coxiv.formula.syntax import columns_in, columns_of, is_column

PLACEHOLDER = "{outcome}"
_CELLS_AT_ONCE = 20_000_000
"""How much of a file is read at a time, which bounds the memory."""
_FILLER = "the_outcome_"
"""Stands for the placeholder while the formula is parsed."""


class OutcomeColumns(NamedTuple):
    """One outcome's formula and its own columns, or the reason why it has none."""

    name: str
    formula: str
    columns: pd.DataFrame | None
    error: str = ""


Outcomes = Callable[[Sequence[str]], Iterator[OutcomeColumns]]
"""Reads the outcomes with these names, one at a time."""


class ScanInput(NamedTuple):
    """The columns that every outcome uses, the outcomes' names, and the way to read each."""

    shared: pd.DataFrame
    names: list[str]
    read: Outcomes
    doubts: tuple[str, ...] = ()


class ColumnSource:
    """A table in memory, or a file whose columns are read as they are needed."""

    def __init__(self, data: Any, options: Options) -> None:
        self._data = data
        self._options = options
        self.is_file = isinstance(data, str | os.PathLike)
        self.names: list[Any] = []
        if not self.is_file:
            self.names = column_names(data)
            return

        def first_only(names: list[str]) -> list[str]:
            self.names = names
            return names[:1]

        frame = self._read(first_only)
        if not self.names:  # this format's reader takes every column
            self.names = list(frame)

    def _read(self, choose: Callable[[list[str]], list[str]]) -> pd.DataFrame:
        return read_with(self._data, replace(self._options, choose=choose))

    def columns(self, wanted: Sequence[str]) -> pd.DataFrame:
        """These columns, under the names asked for."""
        if not self.is_file:
            return select(self._data, wanted)
        found = list(dict.fromkeys(find_column(name, self.names) for name in wanted))
        return select(self._read(lambda _: found), wanted)


def parsed_template(formula: Any) -> Formula:
    """The formula with its placeholder filled, once it is known to suit a scan."""
    if not isinstance(formula, str):
        parse_formula(formula)  # refuses it
    parsed = parse_formula(formula.replace(PLACEHOLDER, _FILLER))
    if parsed.event is None or parsed.censored or parsed.illness:
        raise InputError("A scan's outcome must be written with Surv(). Fit any other with CoxIV.")
    if parsed.modifiers or parsed.site is not None:
        raise InputError(
            "A scan gives one effect for each outcome, so its formula can have neither "
            "interactions with the treatment nor (1 | site). Use strata(site) or cluster=."
        )
    if not parsed.instruments:
        raise InputError("A scan needs an instrument, as in [ldl ~ score].")
    if any(_FILLER in name for name in _right_side(parsed)):
        raise InputError(f"{PLACEHOLDER} may stand only inside Surv().")
    return parsed


def _right_side(parsed: Formula) -> list[str]:
    return columns_of([(parsed.treatment,), *parsed.terms, parsed.groupings])


def _left_side(parsed: Formula) -> list[str]:
    return columns_of([tuple(filter(None, (parsed.entry, parsed.time, parsed.event)))])


def _read_names(outcomes: Any) -> list[str]:
    if isinstance(outcomes, str):
        outcomes = [outcomes]
    if not pd.api.types.is_list_like(outcomes):
        raise InputError('outcomes must be a list of names, such as ["stroke", "gout"].')
    names = pd.Index([level_label(name) for name in outcomes])
    if names.empty:
        raise InputError("outcomes is empty. Name some, or leave it out.")
    if names.has_duplicates:
        raise InputError(f"outcomes has {names[names.duplicated()][0]!r} twice. Name each once.")
    return names.tolist()


def in_columns(formula: str, cohort: ColumnSource, outcomes: Any, others: list[str]) -> ScanInput:
    """Outcomes that each have their own columns. `others` are the columns that options name."""
    parsed = parsed_template(formula)
    templates = [name for name in _left_side(parsed) if _FILLER in name]
    if not templates:
        raise InputError(
            'Write {outcome} where each name goes, as in "Surv(`{outcome}_years`, `{outcome}`) ~ '
            'age + [ldl ~ score]". Or pass a table of diagnoses=, with id=.'
        )
    common = [name for name in _left_side(parsed) if name not in templates]
    shared = cohort.columns(list(dict.fromkeys([*_right_side(parsed), *common, *others])))

    def own_columns(name: str) -> list[str]:
        return [template.replace(_FILLER, name) for template in templates]

    def read(names: Sequence[str]) -> Iterator[OutcomeColumns]:
        size = max(_CELLS_AT_ONCE // (len(shared) * len(templates)), 1) if cohort.is_file else 1
        for start in range(0, len(names), size):
            batch = names[start : start + size]
            errors = {name: _lacking(own_columns(name), cohort) for name in batch}
            wanted = [column for name in batch if not errors[name] for column in own_columns(name)]
            # With a shared column among them, a row that is blank in all of these keeps its place.
            frame = cohort.columns([shared.columns[0], *wanted])
            if len(frame) != len(shared):
                raise InputError(
                    "The file's columns differ in length, or it changed during the scan. Read it "
                    "with read_table(), and scan that table."
                )
            for name in batch:
                columns = None if errors[name] else frame[own_columns(name)]
                yield OutcomeColumns(
                    name, formula.replace(PLACEHOLDER, name), columns, errors[name]
                )

    if outcomes is not None:
        return ScanInput(shared, _read_names(outcomes), read)
    pattern = re.compile("(.+)".join(map(re.escape, max(templates, key=len).split(_FILLER, 1))))
    matches = (pattern.fullmatch(str(name)) for name in cohort.names if name not in shared)
    names = [match[1] for match in matches if match]
    known = set(map(fold, cohort.names))
    names = [name for name in names if known.issuperset(map(fold, own_columns(name)))]
    if not names or set(templates) == {_FILLER}:
        raise InputError(
            "The columns' names do not show which are outcomes. List them in outcomes=."
        )
    return ScanInput(shared, names, read)


def _lacking(columns: list[str], cohort: ColumnSource) -> str:
    """Why one of these columns cannot be found; or nothing, if all can."""
    try:
        for name in columns:
            find_column(name, cohort.names)
    except InputError as error:
        return str(error)
    return ""


def in_diagnoses(
    formula: str, cohort: ColumnSource, diagnoses: Any, id: Any, outcomes: Any, others: list[str]
) -> ScanInput:
    """Outcomes from a long table. Each person's first diagnosis of an outcome is their event."""
    parsed = parsed_template(formula)
    if not isinstance(id, str):
        raise InputError('diagnoses needs id="column", which names the person in both tables.')
    if PLACEHOLDER in formula or not (is_column(parsed.time) and is_column(parsed.event or "")):
        raise InputError(
            "With diagnoses, write Surv(exit, event) or Surv(entry, exit, event), where exit is "
            "the column of each person's end of follow-up. The scan makes the event column."
        )
    (exit_name,), (event_name,) = columns_in(parsed.time), columns_in(parsed.event or "")
    common = [name for name in _left_side(parsed) if name != event_name]
    shared = cohort.columns(list(dict.fromkeys([*_right_side(parsed), *common, *others, id])))
    people = shared[id]
    refuse_rows(
        shared.index,
        (people.isna() | people.duplicated()).to_numpy(),
        f"{id!r} is blank or repeated",
        "With diagnoses, the data need one row for each person.",
    )
    long = ColumnSource(diagnoses, Options()).columns([id, "outcome", "time"])
    refuse_rows(
        long.index,
        long[[id, "outcome"]].isna().any(axis=1).to_numpy(),
        f"In diagnoses, {id!r} or 'outcome' is blank",
        "Fill those in, or remove the rows.",
    )
    if is_duration(long["time"]) != is_duration(shared[exit_name]):
        raise InputError("The times mix timedeltas with plain numbers. Give all in one form.")
    time = as_numbers(long["time"], "time", finite=False)
    end = as_numbers(shared[exit_name], exit_name, finite=False)
    person = pd.Index(people).get_indexer(pd.Index(long[id]))
    doubts = _diagnosis_doubts(person, time, end, id)
    groups = long.groupby("outcome", sort=False, observed=True).indices
    rows_of = {level_label(name): rows[person[rows] >= 0] for name, rows in groups.items()}

    def read(names: Sequence[str]) -> Iterator[OutcomeColumns]:
        for name in names:
            rows = rows_of.get(name, np.empty(0, dtype=np.int64))
            undated = np.isnan(time[rows]).sum()
            if undated or not len(rows):
                error = "Nobody in the data has this diagnosis."
                if undated:
                    error = f"{undated:,} of its diagnoses have no time. Date them, or remove them."
                yield OutcomeColumns(name, formula, None, error)
                continue
            first = np.full(len(shared), np.inf)
            np.minimum.at(first, person[rows], time[rows])
            exit_time: Any = np.minimum(first, end)
            if is_duration(shared[exit_name]):
                exit_time = pd.to_timedelta(exit_time, "D")
            columns = {exit_name: exit_time, event_name: (first <= end).astype(np.int8)}
            yield OutcomeColumns(name, formula, pd.DataFrame(columns, shared.index))

    names = sorted(rows_of) if outcomes is None else _read_names(outcomes)
    return ScanInput(shared, names, read, doubts)


def _diagnosis_doubts(
    person: np.ndarray, time: np.ndarray, end: np.ndarray, id: str
) -> tuple[str, ...]:
    """A warning for diagnoses of strangers, and for many that come after follow-up."""
    known = person >= 0
    if not known.any():
        raise InputError(
            f"No {id!r} of the diagnoses is in the data. Write it alike in both: as numbers, or as "
            "the same text."
        )
    doubts = []
    if not known.all():
        doubts.append(
            f"{np.sum(~known):,} of the {len(person):,} diagnoses are of people who are not in the "
            f"data, and are left out. Unless that is meant, check that {id!r} is written alike."
        )
    late = np.mean(time[known] > end[person[known]])
    if late > 0.5:
        doubts.append(
            f"{late:.0%} of the diagnoses come after the end of follow-up, and are not events. "
            "Check that their time is on the same scale as the formula's."
        )
    return tuple(doubts)
