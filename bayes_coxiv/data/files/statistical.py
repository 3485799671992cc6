"""Stata, SPSS and SAS files, through ReadStat."""

import datetime
import io
from typing import Any

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError
from bayes_coxiv.data import limits
from bayes_coxiv.data.files.cells import whole_if_possible
from bayes_coxiv.data.files.extras import require
from bayes_coxiv.data.files.options import Options, spell
from bayes_coxiv.data.files.raw import Coded, RawTable, text_column
from bayes_coxiv.data.files.sizes import check_bytes, check_shape
from bayes_coxiv.data.files.source import Format

_READERS = {
    Format.STATA: "read_dta",
    Format.SPSS: "read_sav",
    Format.SPSS_PORTABLE: "read_por",
    Format.SAS: "read_sas7bdat",
    Format.SAS_TRANSPORT: "read_xport",
}
_TRANSPORT_RECORD = 80


def read(content: bytes, kind: Format, options: Options) -> RawTable:
    """Read the file. Values that it declares missing (.a, MISSING VALUES) come out missing."""
    reader = getattr(require("pyreadstat"), _READERS[kind])
    settings: dict[str, Any] = {}
    if options.encoding and kind is not Format.SPSS_PORTABLE:
        settings["encoding"] = options.encoding
    if kind is Format.SAS_TRANSPORT:
        _check_transport(content)
    try:
        _, about = reader(io.BytesIO(content), metadataonly=True, **settings)
        rows, width = about.number_rows or 0, about.number_columns
        check_shape(rows, width)
        # The reader sets aside room for the rows that the header claims, true or not.
        check_bytes(rows * sum(about.variable_storage_width.values()), len(content))
        if rows <= 0 and kind is Format.SPSS:
            most = min(limits.MAX_ROWS, limits.MAX_FILE_CELLS // max(width, 1))
            settings["row_limit"] = most + 1
        frame, about = reader(io.BytesIO(content), **settings)
    except Exception as error:
        if isinstance(error, UnicodeError) or "encoding" in str(error):
            raise InputError(
                "Its text is not in the encoding expected. Name the right one, as in "
                f"{spell('encoding', 'cp1252')}."
            ) from error
        raise
    check_shape(*frame.shape)
    if len(frame) < rows:
        raise InputError(f"It should have {rows:,} rows but has {len(frame):,}: it is cut short.")
    labels = about.variable_value_labels
    columns = [_column(column, labels.get(name, {})) for name, column in frame.items()]
    return RawTable([name or "" for name in frame.columns], columns)


def _check_transport(content: bytes) -> None:
    """The format has no count of rows, so the reader would notice neither of these."""
    if len(content) % _TRANSPORT_RECORD:
        raise InputError("It stops in the middle of a record: it is cut short. Copy it again.")
    if content.count(b"HEADER RECORD*******MEMB") > 1:
        raise InputError("It holds more than one data set. Export the one you need by itself.")


def _column(column: pd.Series, labels: dict[Any, str]) -> Any:
    if pd.api.types.is_datetime64_any_dtype(column):
        return column
    first = next(iter(column.dropna()), None)
    if isinstance(first, str):
        return text_column(column)
    if isinstance(first, datetime.date):
        return pd.Series(np.array(column.where(column.notna(), None), dtype="datetime64[us]"))
    if isinstance(first, datetime.time):
        return column
    numbers = whole_if_possible(column.to_numpy(float, na_value=np.nan))
    coded = {float(code): label for code, label in labels.items() if not isinstance(code, str)}
    return Coded(numbers, coded) if coded else numbers
