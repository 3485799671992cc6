"""The one error and the one warning that the package raises on purpose."""

import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_HELD_BACK = ContextVar("held_back", default=False)
_COLLECTED: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class InputError(ValueError):
    """The data, the formula or an option cannot be used. The message names the way out."""


class FitWarning(UserWarning):
    """A doubt about a fit or an analysis. Read it before you report the numbers."""


def warn(messages: str | Iterable[str]) -> None:
    """Raise each message as a `FitWarning` at the user's own line, unless `collected`."""
    texts = [messages] if isinstance(messages, str) else list(messages)
    collection = _COLLECTED.get()
    if collection is not None:
        collection.extend(texts)
        return
    level = 1
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("bayes_coxiv"):
        level += 1
        frame = frame.f_back
    for text in texts:
        warnings.warn(text, FitWarning, stacklevel=level)


@contextmanager
def collected() -> Iterator[list[str]]:
    """Gather the package's warnings in a list, instead of raising them.

    Unlike `warnings.catch_warnings`, this leaves other threads and the process's filters alone.
    """
    texts: list[str] = []
    token = _COLLECTED.set(texts)
    try:
        yield texts
    finally:
        _COLLECTED.reset(token)


def announce(messages: Iterable[str]) -> None:
    """Raise a finished fit's warnings, unless they are `held_back`."""
    if not _HELD_BACK.get():
        warn(messages)


@contextmanager
def held_back() -> Iterator[None]:
    """Silence `announce`, for a caller that makes several fits and merges their warnings itself."""
    token = _HELD_BACK.set(True)
    try:
        yield
    finally:
        _HELD_BACK.reset(token)
