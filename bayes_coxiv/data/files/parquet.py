"""Parquet files, whose footer gives their size before anything is unpacked."""

from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from bayes_coxiv.data.files.cells import LARGEST_EXACT_FLOAT, long_integers
from bayes_coxiv.data.files.options import Options
from bayes_coxiv.data.files.raw import RawTable
from bayes_coxiv.data.files.sizes import check_bytes, check_shape


def read(content: bytes, options: Options, notes: list[str]) -> RawTable:
    """Read the columns that hold one value for each row."""
    import pyarrow.parquet as pq

    file = pq.ParquetFile(pa.BufferReader(content))
    about, schema = file.metadata, file.schema_arrow
    groups = [about.row_group(at) for at in range(about.num_row_groups)]
    check_shape(max(about.num_rows, sum(group.num_rows for group in groups)), about.num_columns)
    check_bytes(sum(group.total_byte_size for group in groups), len(content))

    fields = []
    for field in schema:
        if pa.types.is_nested(field.type) or "binary" in str(field.type):
            notes.append(f"Column {field.name!r} holds lists or raw bytes, and was left out.")
        elif not field.name.startswith("__index_level_"):
            fields.append(field)
    # Text is read as a dictionary, so that its full size is known before it is written out.
    text = [field.name for field in fields if _is_text(field.type)]
    # Spark's and Impala's timestamps would wrap round after 2262 as nanoseconds.
    file = pq.ParquetFile(
        pa.BufferReader(content), read_dictionary=text, coerce_int96_timestamp_unit="us"
    )
    table = file.read(list(dict.fromkeys(field.name for field in fields)), use_threads=False)
    table.validate(full=True)
    # Arrow restores only categories of text. Those of numbers would be fitted as one slope.
    described = (schema.pandas_metadata or {}).get("columns", [])
    coded = {str(c.get("name")) for c in described if c.get("pandas_type") == "categorical"}
    columns = []
    for name, cells in zip(table.column_names, table.columns, strict=True):
        column = _column(cells, name in text)
        numeric = pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type)
        columns.append(column.astype("category") if numeric and name in coded else column)
    return RawTable(table.column_names, columns)


def _is_text(kind: pa.DataType) -> bool:
    return str(kind) in ("string", "large_string", "string_view")


def _column(column: pa.ChunkedArray, is_text: bool) -> Any:
    if is_text and pa.types.is_dictionary(column.type):
        cells = column.combine_chunks()
        labels = cells.dictionary.cast(pa.large_string())
        # One long text, repeated, could swamp the memory.
        check_bytes(pc.sum(pc.binary_length(labels).take(cells.indices)).as_py() or 0)
        return labels.take(cells.indices)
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
        return column.to_pandas().astype("boolean")
    return column.to_pandas(date_as_object=False)
