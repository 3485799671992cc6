"""Read new data as the fit's own were read."""

import copy
from typing import Any

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError
from bayes_coxiv.data.design import Layout
from bayes_coxiv.data.encoding import Encoder
from bayes_coxiv.data.expressions import Evaluator
from bayes_coxiv.data.formula import Formula
from bayes_coxiv.data.syntax import columns_of
from bayes_coxiv.data.table import blanks_as_no, column_names, complete_rows, select
from bayes_coxiv.data.values import as_flag, is_text, level_label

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


class NewData:
    """Some columns of a table, to be coded with a fit's own levels, means and knots."""

    def __init__(self, layout: Layout, data: Any, names: list[str]) -> None:
        # A fit with no such entry took its levels and knots from float32 values as stored.
        reading = layout.encoding.get(_READING, {})
        frame = select(data, names, as_typed=bool(reading))
        frame = blanks_as_no(frame, reading.get("blanks", []))
        for name, pairs in reading.get("spellings", {}).items():
            if name in frame and is_text(column := frame[name]) and column.isin(dict(pairs)).any():
                cells = column.astype(object)
                frame[name] = cells.mask(cells.isin(dict(pairs)), cells.map(dict(pairs)))
        complete_rows(frame, drop=False, advice="Fill them in or leave those rows out.")
        self.frame, self._parsed = frame, layout.parsed
        self._evaluate = Evaluator(frame, copy.deepcopy(layout.encoding))
        self._encoder = Encoder(self._evaluate)

    def modifiers(self) -> np.ndarray:
        """The columns that multiply the treatment."""
        return self._encoder.modifiers(self._parsed).values

    @classmethod
    def people(cls, layout: Layout, data: Any, *, treated: bool) -> dict[str, np.ndarray]:
        """The fields of `People` that an average needs; if `treated`, the first stage's too."""
        parsed = layout.parsed
        names = columns_of([*parsed.covariates, *parsed.modifiers, parsed.strata], parsed.treatment)
        names += columns_of([*parsed.instruments, (parsed.treatment,)]) if treated else []
        # The fit's weights carry over to a table that has them, such as a part of the original.
        weights = [name for name in column_names(data) if name == layout.weights is not None][:1]
        new = cls(layout, data, names + weights)
        encoder, ones = new._encoder, np.ones(len(new.frame))
        treatment = as_flag(new._evaluate(parsed.treatment)) if treated else 0 * ones
        if treatment is None:
            raise InputError(
                f"{parsed.treatment} must be 0/1 in the new data, as it was in the fit."
            )
        return {
            "covariates": encoder.covariates(parsed).values,
            "modifiers": new.modifiers(),
            "instruments": encoder.instruments(parsed).values if treated else ones[None][:0],
            "stratum": encoder.strata(parsed.strata)[0],
            "treatment": treatment,
            "weight": pd.to_numeric(new.frame[weights[0]]).to_numpy(float) if weights else ones,
        }
