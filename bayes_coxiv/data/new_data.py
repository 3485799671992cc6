"""Read new data as the fit's own were read."""

import copy
from typing import Any

import pandas as pd

from bayes_coxiv.data.design import Layout
from bayes_coxiv.data.encoding import Encoder
from bayes_coxiv.data.expressions import Evaluator
from bayes_coxiv.data.formula import Formula
from bayes_coxiv.data.syntax import columns_of
from bayes_coxiv.data.table import blanks_as_no, complete_rows, select
from bayes_coxiv.data.values import is_text, level_label

_READING = "reading()"  # no factor has this name


def reading_of(parsed: Formula, frame: pd.DataFrame, blanks: list[str]) -> dict[str, Any]:
    """The entry of `Layout.encoding` that says how cells were read."""
    used = columns_of([*parsed.terms, parsed.strata, (parsed.treatment,)])
    spellings = {
        name: [[str(spelling), level_label(label)] for spelling, label in known.items()]
        for name, known in frame.attrs["spellings"].items()
        if name in used
    }
    return {_READING: {"blanks": blanks, "spellings": spellings}}


def encoder_for(layout: Layout, data: Any, names: list[str]) -> tuple[Encoder, Evaluator]:
    """Codes new data with the fit's own levels, means and knots."""
    # A fit with no such entry took its levels and knots from float32 values as they were stored.
    reading = layout.encoding.get(_READING, {})
    frame = select(data, names, as_typed=bool(reading))
    frame = blanks_as_no(frame, reading.get("blanks", []))
    for name, pairs in reading.get("spellings", {}).items():
        if name in frame and is_text(column := frame[name]) and column.isin(dict(pairs)).any():
            cells = column.astype(object)
            frame[name] = cells.mask(cells.isin(dict(pairs)), cells.map(dict(pairs)))
    complete_rows(frame, drop=False, advice="Fill them in or leave those rows out.")
    evaluate = Evaluator(frame, copy.deepcopy(layout.encoding))
    return Encoder(evaluate), evaluate
