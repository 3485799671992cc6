"""The one function of the package that a pickle of a model or of a fit names.

Users keep pickles, so this module and `restore` must never be moved or renamed. Every class may be.
"""

from collections.abc import Mapping
from importlib import import_module
from typing import Any

_PACKAGE = "bayes_coxiv"


def restore(kind: str | type, version: int, record: dict[str, Any], idata: Any) -> Any:
    """Rebuild a model or a fit from its saved record, which has that format version.

    `kind` is the public name of its class, or else a user's own subclass.
    """
    cls: Any = kind
    if isinstance(kind, str):
        cls = getattr(import_module(_PACKAGE), kind)
    instance = cls.__new__(cls)
    instance._restore(version, record, idata)  # noqa: SLF001
    return instance


def reduced(
    instance: Any, version: int, record: Mapping[str, Any], idata: Any, *, recorded: str
) -> tuple[Any, ...]:
    """The value for `__reduce__` to return, where `record` stands for the attribute `recorded`.

    Any other attributes are the user's, and are pickled in the usual way.
    """
    cls = type(instance)
    is_ours = cls.__module__.partition(".")[0] == _PACKAGE
    kind = cls.__name__ if is_ours else cls
    attributes = {name: value for name, value in vars(instance).items() if name != recorded}
    return restore, (kind, version, _plain(record), idata), attributes


def _plain(value: Any) -> Any:
    """The same data in Python's own containers, as a saved file would give them back."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return tuple(_plain(item) for item in value)
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return value
