"""Parquet files are read through Arrow. Their footer gives their size before any is unpacked."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_coxiv.files.cells import LARGEST_EXACT_FLOAT, long_integers
from bayes_coxiv.files.names import wanted_columns
from bayes_coxiv.files.options import Options
from bayes_coxiv.files.raw import RawTable, logical_column
from bayes_coxiv.files.sizes import check_bytes, check_shape

_LONGEST_SHORT_TEXT = 100


def read(content: bytes | Path, options: Options, notes: list[str]) -> RawTable:
    """Read the columns that hold one value for each row."""
    source = pa.BufferReader(content) if isinstance(content, bytes) else pa.OSFile(str(content))
    with source:
        return _read(source, options, notes)


def _read(source: pa.NativeFile, options: Options, notes: list[str]) -> RawTable:
    import pyarrow.parquet as pq

    file = pq.ParquetFile(source)
    metadata = file.metadata
    schema = file.schema_arrow
    fields = []
    left_out = []
    for field in schema:
        if pa.types.is_nested(field.type) or "binary" in str(field.type):
            left_out.append(f"Column {field.name!r} holds lists or raw bytes, and was left out.")
        elif not field.name.startswith("__index_level_"):
            fields.append(field)
    names = [field.name for field in fields]
    wanted = [fields[at] for at in wanted_columns(names, options)]
    if len(wanted) == len(names):
        notes.extend(left_out)
    _check_size(metadata, len(wanted), source.size())

    # Text is read as a dictionary, so that its full size is known before it is written out.
    text = [field.name for field in wanted if _is_text(field.type)]
    # Spark's and Impala's timestamps would wrap round after 2262 as nanoseconds.
    file = pq.ParquetFile(
        source, metadata=metadata, read_dictionary=text, coerce_int96_timestamp_unit="us"
    )
    table = file.read(list(dict.fromkeys(field.name for field in wanted)))
    table.validate(full=True)
    unconverted = list(zip(table.column_names, table.columns, strict=True))
    unconverted.reverse()
    del table

    categorical = _pandas_categoricals(schema)
    by_name = defaultdict(list)  # Several columns may share a name.
    while unconverted:  # One at a time, so that Arrow's copy of each is let go.
        name, cells = unconverted.pop()
        column = _column(cells, is_text=name in text)
        if name in categorical and _is_number(cells.type):
            # Arrow restores only categories of text. Those of numbers would be fitted as one slope.
            column = pd.Series(column, dtype=pd.CategoricalDtype())
        by_name[name].append(column)
    return RawTable(names, [by_name[name].pop(0) if by_name[name] else None for name in names])


def _check_size(metadata: Any, columns: int, file_size: int) -> None:
    """Hold the file to the limits, by its own count of rows and by that of its row groups."""
    groups = [metadata.row_group(at) for at in range(metadata.num_row_groups)]
    rows = sum(group.num_rows for group in groups)
    check_shape(max(metadata.num_rows, rows), columns)
    check_bytes(sum(group.total_byte_size for group in groups), file_size)


def _pandas_categoricals(schema: pa.Schema) -> set[str]:
    """Return the names of the columns that pandas saved as categories."""
    columns = (schema.pandas_metadata or {}).get("columns", [])
    return {str(c.get("name")) for c in columns if c.get("pandas_type") == "categorical"}


def _is_text(kind: pa.DataType) -> bool:
    return str(kind) in ("string", "large_string", "string_view")


def _is_number(kind: pa.DataType) -> bool:
    return bool(pa.types.is_integer(kind) or pa.types.is_floating(kind))


def _column(column: pa.ChunkedArray, is_text: bool) -> Any:
    """Convert a column as a `RawTable` holds it. `is_text` says that the file stores plain text."""
    if is_text and pa.types.is_dictionary(column.type):
        return _encoded_text(column)
    if _is_text(column.type):
        return _as_text(column)
    if _has_long_integers(column):
        return long_integers(_as_text(column), ("int64", "uint64"))
    if pa.types.is_decimal(column.type) or pa.types.is_null(column.type):
        column = column.cast(pa.string()).cast(pa.float64())
    if pa.types.is_boolean(column.type) and column.null_count:
        return logical_column(column.fill_null(False).to_numpy(), column.is_null().to_numpy())
    is_complete = len(column) > 0 and column.null_count == 0
    if _is_number(column.type) and column.num_chunks == 1 and is_complete:
        # Nothing else holds this memory. Arrow would lend it read-only, which forces a copy.
        cells = column.chunk(0)
        _, values = cells.buffers()
        memory = np.frombuffer(values, cells.type.to_pandas_dtype())
        return memory[cells.offset : cells.offset + len(cells)]
    return column.to_pandas(date_as_object=False)


def _as_text(column: pa.ChunkedArray) -> pa.Array:
    return column.cast(pa.large_string()).combine_chunks()


def _encoded_text(column: pa.ChunkedArray) -> pa.Array:
    """Join the chunks of a dictionary of text, unless it would swell past the limit."""
    chunks = column.chunks
    lengths = [pc.binary_length(chunk.dictionary) for chunk in chunks]
    if any((pc.max(each).as_py() or 0) > _LONGEST_SHORT_TEXT for each in lengths):
        # One long text, repeated, could swamp the memory.
        size = 0
        for chunk, each in zip(chunks, lengths, strict=True):
            size += pc.sum(each.take(chunk.indices)).as_py() or 0
        check_bytes(size)
    labels = sum(len(chunk.dictionary) for chunk in chunks)
    if labels < len(column) / 2:
        return column.combine_chunks()
    return _as_text(column)  # There are too many labels to merge quickly.


def _has_long_integers(column: pa.ChunkedArray) -> bool:
    """Say whether a column holds whole numbers, of which a float would round some."""
    is_whole_decimal = getattr(column.type, "scale", None) == 0
    if not pa.types.is_integer(column.type) and not is_whole_decimal:
        return False
    extremes = pc.min_max(column).as_py().values()
    return any(abs(extreme or 0) >= LARGEST_EXACT_FLOAT for extreme in extremes)
