"""`read_table` chooses the reader by the file's content, and reports what that reader doubted."""

from __future__ import annotations

import io
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bayes_coxiv._errors import InputError, warn
from bayes_coxiv._progress import busy
from bayes_coxiv.files.options import Options
from bayes_coxiv.files.source import Format, detect_format, plain_format, read_bytes

if TYPE_CHECKING:
    import pandas as pd

    from bayes_coxiv.files.raw import RawTable


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    skip_footer: int | None = None,
    allow_ragged: bool = False,
    rename_duplicates: bool = False,
    keep_codes: bool = False,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, ODS, Stata, SPSS, SAS, Parquet, RData or RDS file, packed or not.

    Most files need no option. Where a file is ambiguous, the message names the one to give.

    Args:
        path: The file. Its content decides the format, not its extension.
        columns: The names of the columns to read; by default all. A wide CSV or Parquet file is
            then far quicker.
        sheet: The name of the sheet, or of the data frame in an R file.
        encoding: The text encoding, such as ``"cp1250"``.
        delimiter: The character between cells, or ``"tab"`` or ``"space"``.
        decimal: ``"."`` or ``","``. Settles numbers such as 1,234 that read either way.
        header_row: The row that holds the column names, counted from 1.
        skip_footer: How many rows to drop from the end, empty ones not counted. 0 keeps a last
            row that looks like a total.
        allow_ragged: Take cells lacking at the end of a row as missing, and ignore empty cells
            past the last column.
        rename_duplicates: Read two columns named ``age`` as ``age_1`` and ``age_2``.
        keep_codes: Ignore value labels, and return the numbers that the file stores.

    Returns:
        A frame with a default index. ``attrs["unreadable"]`` maps each column of numbers that
        had to stay text to the reason, and ``attrs["value_labels"]`` maps each column whose
        codes gave way to labels to its ``{code: label}``. ``attrs["spellings"]`` maps each
        column whose cells were respelled to its ``{spelling in the file: label in the frame}``.
        Each is there only if not empty.

    Raises:
        InputError: The file is absent, damaged, ambiguous or past a limit.

    Examples:
        >>> import bayes_coxiv as civ
        >>> civ.simulate(1, 500, 1).to_csv("cohort.csv", index=False)
        >>> civ.read_table("cohort.csv", columns=["time", "event"]).shape
        (500, 2)
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read_table takes the path of a file, not a {type(path).__name__}.")
    options = Options(
        sheet=None if sheet is None else str(sheet),
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        header_row=header_row,
        skip_footer=skip_footer,
        allow_ragged=allow_ragged,
        rename_duplicates=rename_duplicates,
        keep_codes=keep_codes,
        choose=None if columns is None else _column_chooser(columns),
    )
    return read_with(path, options)


def _column_chooser(columns: Any) -> Callable[[list[str]], list[str]]:
    """Check `columns`, and return the function that finds them among a file's names."""
    from bayes_coxiv.columns.table import find_column

    is_collection = isinstance(columns, Iterable) and not isinstance(columns, str)
    wanted = list(columns) if is_collection else []
    if not wanted or not all(isinstance(name, str) for name in wanted):
        raise InputError(
            f'columns must be a list of names, such as ["time", "event"]; got {columns!r}.'
        )
    return lambda names: [find_column(name, names) for name in wanted]


@busy("Reading the file")
def read_with(path: str | os.PathLike[str], options: Options) -> pd.DataFrame:
    """Read a file as `read_table` does, with options that are already checked."""
    from bayes_coxiv.files.frame import build_frame

    notes: list[str] = []
    try:
        table = _read_raw(Path(path), options, notes)
        frame = build_frame(table, options, notes)
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from error.__cause__
    except MemoryError:
        raise InputError(
            f"{os.fspath(path)}: There is not enough memory to read it. "
            "Save only the columns that the model uses."
        ) from None
    warn(f"{Path(path).name}: {note}" for note in notes)
    return frame


def _read_raw(path: Path, options: Options, notes: list[str]) -> RawTable:
    # A CSV or Parquet file that is not packed need not be in memory all at once.
    source: Path | bytes = path
    kind = plain_format(path)
    if kind not in (Format.TEXT, Format.PARQUET):
        source = read_bytes(path)
        kind = detect_format(source, path)
    options.check_for(kind)
    if kind is Format.TEXT:
        return _read_text(source, options, notes)
    with _explaining_failures(kind):
        return _read_binary(source, kind, options, notes)


def _read_text(source: Path | bytes, options: Options, notes: list[str]) -> RawTable:
    """Try the quick reader of delimited text, and then the careful one."""
    from bayes_coxiv.files.delimited import careful as delimited
    from bayes_coxiv.files.delimited import clean

    with source.open("rb") if isinstance(source, Path) else io.BytesIO(source) as stream:
        table = clean.read(stream, options)
    if table is not None:
        return table
    return delimited.read(_content(source), options, notes)


def _read_binary(
    source: Path | bytes, kind: Format, options: Options, notes: list[str]
) -> RawTable:
    import numpy as np

    from bayes_coxiv.files.formats import excel, parquet, r_data, statistical

    # A file may store any bits as a number. NumPy keeps this setting for each thread.
    with np.errstate(all="ignore"):
        if kind is Format.PARQUET:
            return parquet.read(source, options, notes)
        if kind is Format.WORKBOOK:
            return excel.read(_content(source), options, notes)
        if kind is Format.R:
            return r_data.read(_content(source), options, notes)
        return statistical.read(_content(source), kind, options)


def _content(source: Path | bytes) -> bytes:
    return read_bytes(source) if isinstance(source, Path) else source


@contextmanager
def _explaining_failures(kind: Format) -> Iterator[None]:
    """Turn whatever a format's library raises into an `InputError`."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except ImportError as error:
        raise InputError(
            f"Reading this format needs {(error.name or 'a library').replace('_', '-')}, which is "
            "not installed. Install it with: python -m pip install python-calamine pyreadstat"
        ) from None
    except BaseException as error:  # A damaged file makes these libraries raise nearly anything.
        is_rust_panic = type(error).__name__ == "PanicException"
        if not isinstance(error, Exception) and not is_rust_panic:
            raise
        raise InputError(
            f"It could not be read as {kind.value} ({str(error)[:200] or type(error).__name__}). "
            "It may be damaged, cut short or locked by a password. Save it again, or as CSV."
        ) from error
