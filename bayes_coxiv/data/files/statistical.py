"""Stata, SPSS and SAS files, through ReadStat."""

import codecs
import io
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bayes_coxiv._errors import InputError
from bayes_coxiv.data import limits
from bayes_coxiv.data.files import clocks
from bayes_coxiv.data.files.cells import whole_if_possible
from bayes_coxiv.data.files.options import Options, spell
from bayes_coxiv.data.files.raw import Coded, RawTable, text_column
from bayes_coxiv.data.files.sizes import check_bytes, check_shape
from bayes_coxiv.data.files.source import Format

_READERS = {
    Format.STATA: ("read_dta", clocks.from_stata),
    Format.SPSS: ("read_sav", clocks.from_spss),
    Format.SPSS_PORTABLE: ("read_por", clocks.from_spss),
    Format.SAS: ("read_sas7bdat", clocks.from_sas),
    Format.SAS_TRANSPORT: ("read_xport", clocks.from_sas),
}
_TRANSPORT_RECORD = 80


def read(content: bytes, kind: Format, options: Options) -> RawTable:
    """Read the file. Values that it declares missing (.a, MISSING VALUES) come out missing."""
    import pyreadstat

    function, read_clock = _READERS[kind]
    reader = getattr(pyreadstat, function)
    # The library knows only some formats of date, and wraps durations at 24 hours.
    settings: dict[str, Any] = {"disable_datetime_conversion": True}
    encoding = None if kind is Format.SPSS_PORTABLE else options.encoding
    if encoding:
        # iconv has other names than Python. Latin-1 passes each byte through, to be decoded here.
        settings["encoding"] = "ISO-8859-1"

    def decode(text: str) -> str:
        if not encoding:
            return text
        # A cell of fixed width may end in half a character, which this decoder leaves out.
        return codecs.getincrementaldecoder(encoding)().decode(text.encode("latin-1"))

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
        check_shape(*frame.shape)
        names = [decode(name or "") for name in frame.columns]
        columns = [_column(column, about, read_clock, decode) for _, column in frame.items()]
    except InputError:
        raise
    except Exception as error:
        if isinstance(error, UnicodeError) or "encoding" in str(error):
            raise InputError(
                "Its text is not in the encoding expected. Name the right one, as in "
                f"{spell('encoding', 'cp1252')}."
            ) from error
        raise
    if len(frame) < rows:
        raise InputError(f"It should have {rows:,} rows but has {len(frame):,}: it is cut short.")
    return RawTable(names, columns)


def _check_transport(content: bytes) -> None:
    """The format has no count of rows, so the reader would notice neither of these."""
    if len(content) % _TRANSPORT_RECORD:
        raise InputError("It stops in the middle of a record: it is cut short. Copy it again.")
    if content.count(b"HEADER RECORD*******MEMB") > 1:
        raise InputError("It holds more than one data set. Export the one you need by itself.")


def _column(
    column: pd.Series, about: Any, read_clock: Callable[..., Any], decode: Callable[[str], str]
) -> Any:
    if isinstance(next(iter(column.dropna()), None), str):
        cells = text_column(column).dictionary_encode()
        return text_column(list(map(decode, cells.dictionary.to_pylist()))).take(cells.indices)
    values = column.to_numpy(float, na_value=np.nan)
    times = read_clock(values, about.original_variable_types.get(column.name) or "")
    if times is not None and not np.isnan(values).all():
        return times
    if about.readstat_variable_types[column.name] == "float":
        # Stata's usual type. Its 6.1 must be the 6.1 of a formula, and not 6.0999999.
        typed = pa.array(values.astype(np.float32)).cast(pa.string()).cast(pa.float64())
        values = np.where(values == np.rint(values), values, typed.to_numpy())
    labels = about.variable_value_labels.get(column.name, {}).items()
    coded = {float(code): decode(label) for code, label in labels if not isinstance(code, str)}
    return Coded(whole_if_possible(values), coded) if coded else whole_if_possible(values)
