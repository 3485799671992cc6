"""The base of fits of another model than `CoxIV`'s, which make their own tables and reports.

`load`, `table`, `plot_forest` and `report` hand such fits back to their own class, and so need to
know nothing else of them.
"""

import importlib
from collections.abc import Sequence
from typing import Any, Self

from bayes_coxiv._errors import InputError
from bayes_coxiv.results.container import Record
from bayes_coxiv.results.display import Page, Printable

KIND = "standalone"
"""The key of a saved record that holds the public name of its class."""


class Standalone(Printable):
    """A fit that describes itself. The methods that take `fits` set several side by side."""

    def _restore(self, version: int, record: dict[str, Any], idata: Any) -> None:
        raise NotImplementedError

    def _own_table(self, fits: Sequence[Self], names: Sequence[str] | None, level: float) -> Page:
        """The content of `table(*fits)`."""
        raise NotImplementedError

    def _own_forest(self, fits: Sequence[Self], level: float, ax: Any) -> Any:
        """The figure of `plot_forest(*fits)`."""
        raise NotImplementedError

    def _own_report(self, fits: Sequence[Self], times: Any) -> bytes:
        """The page of `report(fits)`."""
        raise NotImplementedError


def standalone_fits(given: Any) -> list[Standalone]:
    """The fits, if those given are of this kind; and otherwise none. A mixture is refused."""
    fits = list(given) if isinstance(given, list | tuple) else [given]
    own = [fit for fit in fits if isinstance(fit, Standalone)]
    if own and len(own) < len(fits):
        raise InputError(
            f"A {type(own[0]).__name__} can stand only beside fits of its own kind. Give the "
            "others in a call of their own."
        )
    return own


def standalone_from_record(record: Record, version: int, idata: Any) -> Standalone:
    """The fit that a saved record describes. Only a public class of this kind is ever built."""
    kind = getattr(importlib.import_module("bayes_coxiv"), record[KIND])
    if not issubclass(kind, Standalone):
        raise ValueError("it names no kind of fit")
    fit: Standalone = kind.__new__(kind)
    fit._restore(version, record, idata)  # noqa: SLF001
    return fit
