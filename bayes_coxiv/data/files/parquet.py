"""Parquet files, whose footer gives their size before anything is unpacked."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_coxiv.data.files.cells import LARGEST_EXACT_FLOAT, long_integers
from bayes_coxiv.data.files.names import wanted_columns
from bayes_coxiv.data.files.options import Options
from bayes_coxiv.data.files.raw import RawTable, logical_column
from bayes_coxiv.data.files.sizes import check_bytes, check_shape

_SHORT = 100


def read(content: bytes | Path, options: Options, notes: list[str]) -> RawTable:
    """Read the columns that hold one value for each row."""
    import pyarrow.parquet as pq

    with (
        pa.BufferReader(content)
        if isinstance(content, bytes)
        else pa.OSFile(str(content)) as source
    ):
        return _read(pq, source, options, notes)


def _read(pq: Any, source: Any, options: Options, notes: list[str]) -> RawTable:
    file = pq.ParquetFile(source)
    about, schema = file.metadata, file.schema_arrow
    fields, left_out = [], []
    for field in schema:
        if pa.types.is_nested(field.type) or "binary" in str(field.type):
            left_out.append(f"Column {field.name!r} holds lists or raw bytes, and was left out.")
        elif not field.name.startswith("__index_level_"):
            fields.append(field)
    names, wanted = (
        [field.name for field in fields],
        wanted_columns([field.name for field in fields], options),
    )
    notes += left_out * (len(wanted) == len(names))
    fields, groups = (
        [fields[at] for at in wanted],
        map(about.row_group, range(about.num_row_groups)),
    )
    rows, size = np.sum(
        [(0, 0), *((group.num_rows, group.total_byte_size) for group in groups)], axis=0
    )
    check_shape(max(about.num_rows, int(rows)), len(fields))
    check_bytes(int(size), source.size())
    # Text is read as a dictionary, so that its full size is known before it is written out.
    text = [field.name for field in fields if _is_text(field.type)]
    # Spark's and Impala's timestamps would wrap round after 2262 as nanoseconds.
    file = pq.ParquetFile(
        source, metadata=about, read_dictionary=text, coerce_int96_timestamp_unit="us"
    )
    table = file.read(list(dict.fromkeys(field.name for field in fields)))
    table.validate(full=True)
    # Arrow restores only categories of text. Those of numbers would be fitted as one slope.
    described = (schema.pandas_metadata or {}).get("columns", [])
    coded = {str(c.get("name")) for c in described if c.get("pandas_type") == "categorical"}
    read = dict[str, list[Any]]()
    unread = list(zip(table.column_names, table.columns, strict=True))[::-1]
    del table
    while unread:  # one at a time, so that Arrow's copy of each is let go
        name, cells = unread.pop()
        column = _column(cells, name in text)
        read.setdefault(name, []).append(
            pd.Series(column, dtype=pd.CategoricalDtype())
            if name in coded and _is_number(cells.type)
            else column
        )
    return RawTable(names, [read[name].pop(0) if read.get(name) else None for name in names])


def _is_text(kind: pa.DataType) -> bool:
    return str(kind) in ("string", "large_string", "string_view")


def _is_number(kind: pa.DataType) -> bool:
    return bool(pa.types.is_integer(kind) or pa.types.is_floating(kind))


def _column(column: pa.ChunkedArray, is_text: bool) -> Any:
    if is_text and pa.types.is_dictionary(column.type):
        # One long text, repeated, could swamp the memory.
        lengths = [(pc.binary_length(part.dictionary), part.indices) for part in column.chunks]
        if any((pc.max(each).as_py() or 0) > _SHORT for each, _ in lengths):
            check_bytes(sum(pc.sum(each.take(rows)).as_py() or 0 for each, rows in lengths))
        if 2 * sum(len(each) for each, _ in lengths) < len(column):
            return column.combine_chunks()
        return column.cast(pa.large_string()).combine_chunks()  # too many labels to merge quickly
    if _is_text(column.type):
        return column.cast(pa.large_string()).combine_chunks()
    if pa.types.is_integer(column.type) or getattr(column.type, "scale", None) == 0:
        ends = pc.min_max(column).as_py().values()
        if any(abs(end or 0) >= LARGEST_EXACT_FLOAT for end in ends):
            return long_integers(
                column.cast(pa.large_string()).combine_chunks(), ("int64", "uint64")
            )
    if pa.types.is_decimal(column.type) or pa.types.is_null(column.type):
        column = column.cast(pa.string()).cast(pa.float64())
    if pa.types.is_boolean(column.type) and column.null_count:
        return logical_column(column.fill_null(False).to_numpy(), column.is_null().to_numpy())
    if _is_number(column.type) and column.num_chunks == 1 and len(column) > column.null_count == 0:
        # Nothing else holds this memory. Arrow would lend it read-only, which forces a copy.
        cells = column.chunk(0)
        memory = np.frombuffer(cells.buffers()[1], cells.type.to_pandas_dtype())
        return memory[cells.offset :][: len(cells)]
    return column.to_pandas(date_as_object=False)
