"""Make Ctrl-C end the process promptly, whatever library is running."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

INTERRUPTED = 130
_GRACE_SECONDS = 2


@contextmanager
def prompt_exit() -> Iterator[None]:
    """The compiler can swallow a `KeyboardInterrupt`, and an import can turn it into an error."""
    pressed = threading.Event()

    def interrupt(*_: object) -> None:
        pressed.set()
        deadline = threading.Timer(_GRACE_SECONDS, os._exit, [INTERRUPTED])
        deadline.daemon = True
        deadline.start()
        raise KeyboardInterrupt

    if (
        threading.current_thread() is not threading.main_thread()
        or signal.getsignal(signal.SIGINT) is not signal.default_int_handler
    ):
        yield
        return
    signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if pressed.is_set():
            raise KeyboardInterrupt
