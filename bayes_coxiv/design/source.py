"""The user's own table, which a design keeps for the columns that its formula does not name."""

from typing import Any

import pandas as pd


class Source:
    """A table that shares the columns' memory, and stays as it is if the original is sorted.

    It is never saved, pickled or sent to another process. `table` is None after any of those.
    """

    def __init__(self, table: Any = None) -> None:
        if isinstance(table, pd.DataFrame):
            table = table.copy(deep=False)
        elif hasattr(table, "clone"):  # Polars; Arrow's tables cannot change
            table = table.clone()
        self.table = table

    def __reduce__(self) -> tuple[Any, ...]:
        return Source, ()
