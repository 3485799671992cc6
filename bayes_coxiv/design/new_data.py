"""Read new data as the fit's own were read."""

import copy
from typing import Any

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError, warn
from bayes_coxiv.columns.labels import answer, are_answers, one_level
from bayes_coxiv.columns.table import (
    blanks_as_no,
    complete_rows,
    describe_rows,
    has_column,
    select,
)
from bayes_coxiv.columns.values import (
    as_flag,
    as_numbers,
    is_text,
    level_codes,
    level_label,
    most_levels,
)
from bayes_coxiv.design.design import Layout
from bayes_coxiv.design.outcomes.roles import read_weights
from bayes_coxiv.formula.encoding import Encoder
from bayes_coxiv.formula.expressions import Evaluator
from bayes_coxiv.formula.parts import Formula, label_of
from bayes_coxiv.formula.seen import Seen, check_seen
from bayes_coxiv.formula.syntax import columns_in, columns_of, hazard_columns

_READING = "reading()"  # no factor has this name


def reading_of(
    parsed: Formula, frame: pd.DataFrame, blanks: list[str], seen: dict[str, Seen]
) -> dict[str, Any]:
    """The entry of `Layout.encoding` that says how cells were read, and what they held.

    Fits of earlier releases lack some of its keys, or all of it.
    """
    used = columns_of([*parsed.terms, parsed.groupings, (parsed.treatment,)])
    spellings = {
        name: [[str(spelling), level_label(label)] for spelling, label in known.items()]
        for name, known in frame.attrs["spellings"].items()
        if name in used
    }
    codes = {
        name: [[level_label(code), level_label(label)] for code, label in known.items()]
        for name, known in frame.attrs["codes"].items()
        if name in used
        and isinstance(frame[name].dtype, pd.CategoricalDtype)
        and len(known) <= most_levels(len(frame))
    }
    return {_READING: {"blanks": blanks, "spellings": spellings, "codes": codes, "seen": seen}}


class NewData:
    """Some columns of a table, checked and coded with a fit's own labels, means and knots.

    `frame` holds them under the formula's names, and `rows` may choose some positions.
    """

    def __init__(
        self, layout: Layout, data: Any, names: list[str], rows: np.ndarray | None = None
    ) -> None:
        # A fit with no such entry took its levels and knots from float32 values as stored.
        reading = layout.encoding.get(_READING, {})
        blanks = reading.get("blanks", [])
        seen = reading.get("seen", {})
        frame = select(data, names, as_typed=bool(reading))
        if rows is not None:
            frame = frame.iloc[rows]
        frame = blanks_as_no(frame, blanks)
        for name, pairs in reading.get("spellings", {}).items():
            labels = dict(pairs)
            if name in frame and is_text(frame[name]) and frame[name].isin(labels).any():
                cells = frame[name].astype(object)
                frame[name] = cells.mask(cells.isin(labels), cells.map(labels))
        complete_rows(frame, drop=False, advice="Fill them in or leave those rows out.")
        self.frame = frame
        self._layout = layout
        self._parsed = layout.as_written
        self._sites = layout.sites

        labelled = _with_value_labels(frame, reading.get("codes", {}))
        for name in labelled:
            if name in seen:
                check_seen(labelled[name], name, seen[name], ticked=name in blanks)
        self._evaluate = Evaluator(labelled, copy.deepcopy(layout.encoding))
        self._encoder = Encoder(self._evaluate)

    @classmethod
    def of_people(
        cls, layout: Layout, data: Any, *, treated: bool = False, by: str | None = None
    ) -> tuple["NewData", np.ndarray]:
        """Read one row for each person, and return those rows' positions too.

        With `treated`, the treatment and the instruments are read as well as the hazard's columns.
        So are instruments that have a direct effect.
        """
        parsed = layout.as_written
        names = hazard_columns(parsed)
        if treated or layout.direct_effects:
            names += columns_of(parsed.instruments)
        if treated:
            names += columns_in(parsed.treatment)
        if by is not None:
            names.append(by)
        rows = _first_rows(layout, data)
        return cls(layout, data, names, rows), rows

    def modifiers(self) -> np.ndarray:
        """The columns that multiply the treatment."""
        return self._encoder.modifiers(self._parsed).values

    def columns(self, *, treated: bool = False) -> dict[str, np.ndarray]:
        """The fields of `People` that an average needs, with a weight of 1 for everyone."""
        parsed = self._parsed
        count = len(self.frame)
        columns = {
            "covariates": self._encoder.covariates(parsed).values,
            "modifiers": self.modifiers(),
            "instruments": np.empty((0, count)),
            "stratum": self._encoder.strata(parsed.strata)[0],
            "treatment": np.zeros(count),
            "weight": np.ones(count),
        }
        if self._sites:
            name = label_of(parsed.site or "")
            columns["site"] = level_codes(self.frame[name], self._sites, name)
        if treated:
            treatment = as_flag(self._evaluate(parsed.treatment))
            if treatment is None:
                raise InputError(
                    f"{parsed.treatment} must be 0/1 in the new data, as it was in the fit."
                )
            columns["treatment"] = treatment
        if treated or self._layout.direct_effects:
            columns |= self._instruments()
        return columns

    def _instruments(self) -> dict[str, np.ndarray]:
        """The instruments; or with weights the variants, and their score."""
        values = self._encoder.instruments(self._parsed).values
        weights = self._layout.instrument_weights
        if not weights:
            return {"instruments": values}
        return {"instruments": np.array([weights]) @ values, "variants": values}


def new_weights(layout: Layout, data: Any, rows: np.ndarray) -> np.ndarray:
    """The weights of new data: from the fit's column of weights if they have it, or else 1."""
    if layout.weights is None or not has_column(data, layout.weights):
        return np.ones(len(rows))
    frame = select(data, [layout.weights]).iloc[rows]
    complete_rows(frame, drop=False, advice="Fill them in, or drop the column to weight all alike.")
    return read_weights(frame[layout.weights], None)


def _with_value_labels(frame: pd.DataFrame, codes: dict[str, list[list[str]]]) -> pd.DataFrame:
    """The frame as a labelled file gave it to the fit, whether it holds the labels or the codes."""
    frame = frame.copy(deep=False)
    all_codes = dict(frame.attrs["codes"])
    for name, pairs in codes.items():
        if name in frame:
            frame[name] = _labelled(frame[name], name, dict(pairs))
            all_codes[name] = {float(code): label for code, label in pairs}
    frame.attrs = frame.attrs | {"codes": all_codes}
    return frame


def _labelled(column: pd.Series, name: str, label_of_code: dict[str, str]) -> pd.Series:
    """Each cell as the label that it stands for. Any other cell stays as it is written."""
    position, distinct = pd.factorize(column)
    cells = [level_label(cell) for cell in distinct]
    labels = list(label_of_code.values())
    if are_answers(labels) and set(cells) <= {"0", "1"}:
        if not set(cells) <= set(label_of_code):  # these are no and yes, and not the file's codes
            label_of_code = {}
        elif any(answer(label_of_code[cell]) != answer(cell) for cell in cells):
            coding = ", ".join(f"{code} = {label!r}" for code, label in label_of_code.items())
            warn(
                f"In the new data {name!r} could be 1 for yes and 0 for no, or the codes of the "
                f"fit's file ({coding}). It is being read without those labels. Write yes and no, "
                "to leave no doubt."
            )
            return column
    found = [one_level(cell, labels, label_of_code) for cell in cells]
    return pd.Series(pd.Categorical(np.array(found, dtype=object)[position]), column.index)


def _first_rows(layout: Layout, data: Any) -> np.ndarray:
    """The position of each person's first row. Only a fit with `id=` takes several for one."""
    every = np.arange(len(select(data, [])))
    name = layout.id
    parsed = layout.parsed
    if name is None or parsed.entry is None:
        return every
    if not has_column(data, name):
        start = _times(layout, data, parsed.entry)
        stop = _times(layout, data, parsed.time)
        if start is not None and stop is not None and np.isin(start[start > 0], stop).any():
            warn(
                f"The new data look like start-stop rows, but have no column {name!r} to join them "
                "by, so each row counts as a person. Add it, or keep each person's first row."
            )
        return every
    people = select(data, [name])[name]
    if not (people.duplicated() & people.notna()).any():
        return every
    rows = every
    start = _times(layout, data, parsed.entry)
    if start is not None:
        earliest = pd.Series(start).groupby(pd.factorize(people)[0]).transform("min").to_numpy()
        rows = np.flatnonzero((start == earliest) | people.isna().to_numpy())
    kept = people.iloc[rows]
    again = (kept.duplicated() & kept.notna()).to_numpy()
    if again.any():
        warn(
            f"The new data repeat a person's {name!r} in {describe_rows(kept.index, again)}, and "
            f"{parsed.entry!r} does not say which row is the first. Each of those rows counts as a "
            f"person. If that is meant, drop {name!r}; if not, keep each person's first row."
        )
    return rows


def _times(layout: Layout, data: Any, source: str) -> np.ndarray | None:
    """The starts or the stops of new data, or None if the data do not have them."""
    try:
        frame = select(data, columns_in(source))
        return as_numbers(Evaluator(frame, copy.deepcopy(layout.encoding)).column(source), source)
    except InputError:
        return None
