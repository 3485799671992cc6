"""Files past the limits are refused, from counts that are known before memory is spent."""

from bayes_coxiv._errors import InputError
from bayes_coxiv.columns import limits

_SPARSE_CELLS = 40_000_000


def check_shape(rows: int, columns: int) -> None:
    """Refuse a table with too many rows, columns or cells."""
    for count, limit, unit in (
        (rows, limits.MAX_ROWS, "rows"),
        (columns, limits.MAX_FILE_COLUMNS, "columns"),
        (rows * columns, limits.MAX_FILE_CELLS, "cells"),
    ):
        if count > limit:
            raise InputError(
                f"It has more than the limit of {limit:,} {unit}. "
                "Save only the rows and columns that the model uses."
            )


def check_range(sheet: str, cells: int, file_size: int) -> None:
    """Refuse a sheet in which one cell in a far corner stands for billions of empty ones."""
    if cells > max(_SPARSE_CELLS, 20 * file_size):
        raise InputError(
            f"The range of sheet {sheet!r} is past the limit, and nearly all empty or repeated. "
            "Delete the cells that lie far from the table, or copy the table to a new workbook."
        )


def check_bytes(unpacked: int, packed: int | None = None) -> None:
    """Refuse content that is too large, or that swells as no real table does."""
    if unpacked > limits.MAX_UNPACKED_BYTES:
        raise InputError(
            f"Its content is larger than the limit of {limits.MAX_UNPACKED_BYTES / 2**30:g} GiB "
            "unpacked. Save only the rows and columns that the model uses."
        )
    if not packed or unpacked <= limits.PACKING_RATIO_FROM_BYTES:
        return
    if unpacked > limits.MAX_PACKING_RATIO * packed:
        raise InputError(
            f"It unpacks to more than the limit of {limits.MAX_PACKING_RATIO} times its size. "
            "If it is a real table, save it without compression."
        )
