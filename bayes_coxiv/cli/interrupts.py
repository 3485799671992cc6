"""Make Ctrl-C end the process promptly, whatever library is running."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

INTERRUPTED = 130
"""The exit status that shells give a process which Ctrl-C has ended."""
_GRACE_SECONDS = 2


@contextmanager
def prompt_exit() -> Iterator[None]:
    """Within this block, Ctrl-C raises `KeyboardInterrupt`, and ends the process soon regardless.

    The exception alone is not enough: the compiler can swallow it, and an import can turn it into
    another error. A handler that someone else has installed is left as it is.
    """
    pressed = threading.Event()

    def interrupt(*_: object) -> None:
        pressed.set()
        deadline = threading.Timer(_GRACE_SECONDS, os._exit, [INTERRUPTED])
        deadline.daemon = True
        deadline.start()
        raise KeyboardInterrupt

    in_main_thread = threading.current_thread() is threading.main_thread()
    has_default_handler = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not in_main_thread or not has_default_handler:
        yield
        return
    signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if pressed.is_set():
            raise KeyboardInterrupt
