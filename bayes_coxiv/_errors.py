"""The one error and the one warning that the package raises on purpose."""

import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_HELD_BACK = ContextVar("held_back", default=False)


class InputError(ValueError):
    """The data, the formula or an option cannot be used. The message names the way out."""


class FitWarning(UserWarning):
    """A doubt about a fit or an analysis. Read it before you report the numbers."""


def warn(messages: str | Iterable[str]) -> None:
    """Raise each message as a `FitWarning` that points at the user's own line."""
    level = 1
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("bayes_coxiv"):
        level, frame = level + 1, frame.f_back
    for message in [messages] if isinstance(messages, str) else messages:
        warnings.warn(message, FitWarning, stacklevel=level)


def announce(messages: Iterable[str]) -> None:
    """Raise a finished fit's warnings, unless they are `held_back`."""
    warn(() if _HELD_BACK.get() else messages)


@contextmanager
def held_back() -> Iterator[None]:
    """For a caller that makes several fits, and gives their warnings itself, merged."""
    token = _HELD_BACK.set(True)
    try:
        yield
    finally:
        _HELD_BACK.reset(token)
