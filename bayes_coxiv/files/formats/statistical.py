"""Stata, SPSS and SAS files are read through ReadStat."""

import codecs
import io
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bayes_coxiv._errors import InputError
from bayes_coxiv.columns import limits
from bayes_coxiv.files import clocks
from bayes_coxiv.files.cells import whole_if_possible
from bayes_coxiv.files.options import Options, spell
from bayes_coxiv.files.raw import Coded, RawTable, text_column
from bayes_coxiv.files.sizes import check_bytes, check_shape
from bayes_coxiv.files.source import Format

_READERS = {
    Format.STATA: ("read_dta", clocks.from_stata),
    Format.SPSS: ("read_sav", clocks.from_spss),
    Format.SPSS_PORTABLE: ("read_por", clocks.from_spss),
    Format.SAS: ("read_sas7bdat", clocks.from_sas),
    Format.SAS_TRANSPORT: ("read_xport", clocks.from_sas),
}
_TRANSPORT_RECORD_BYTES = 80


def read(content: bytes, kind: Format, options: Options) -> RawTable:
    """Read the file. Values that it declares missing (.a, MISSING VALUES) come out missing."""
    import pyreadstat

    function, read_times = _READERS[kind]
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
        _, metadata = reader(io.BytesIO(content), metadataonly=True, **settings)
        rows = metadata.number_rows or 0
        width = metadata.number_columns
        check_shape(rows, width)
        # The reader sets aside room for the rows that the header claims, true or not.
        check_bytes(rows * sum(metadata.variable_storage_width.values()), len(content))
        if rows <= 0 and kind is Format.SPSS:
            # The header need not give a count, so the reader stops just past the limit.
            most_rows = min(limits.MAX_ROWS, limits.MAX_FILE_CELLS // max(width, 1))
            settings["row_limit"] = most_rows + 1
        frame, metadata = reader(io.BytesIO(content), **settings)
        check_shape(*frame.shape)
        names = [decode(name or "") for name in frame.columns]
        columns = [_column(column, metadata, read_times, decode) for _, column in frame.items()]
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
    """Refuse a SAS transport file that is cut short or holds several data sets.

    The format has no count of rows, so the reader would notice neither.
    """
    if len(content) % _TRANSPORT_RECORD_BYTES:
        raise InputError("It stops in the middle of a record: it is cut short. Copy it again.")
    if content.count(b"HEADER RECORD*******MEMB") > 1:
        raise InputError("It holds more than one data set. Export the one you need by itself.")


def _column(
    column: pd.Series, metadata: Any, read_times: Callable[..., Any], decode: Callable[[str], str]
) -> Any:
    """Convert a column as a `RawTable` holds it: to text, times, labelled codes or numbers."""
    first_value = next(iter(column.dropna()), None)
    if isinstance(first_value, str):
        cells = text_column(column).dictionary_encode()
        decoded = [decode(label) for label in cells.dictionary.to_pylist()]
        return text_column(decoded).take(cells.indices)
    values = column.to_numpy(float, na_value=np.nan)
    display = metadata.original_variable_types.get(column.name) or ""
    times = read_times(values, display)
    if times is not None and not np.isnan(values).all():
        return times
    if metadata.readstat_variable_types[column.name] == "float":
        values = _as_typed(values)
    numbers = whole_if_possible(values)
    declared = metadata.variable_value_labels.get(column.name, {})
    labels = {
        float(code): decode(label) for code, label in declared.items() if not isinstance(code, str)
    }
    return Coded(numbers, labels) if labels else numbers


def _as_typed(values: np.ndarray) -> np.ndarray:
    """Widen single precision, Stata's usual type, so that its 6.1 is 6.1 and not 6.0999999."""
    shortest_text = pa.array(values.astype(np.float32)).cast(pa.string())
    widened = shortest_text.cast(pa.float64()).to_numpy()
    return np.where(values == np.rint(values), values, widened)
