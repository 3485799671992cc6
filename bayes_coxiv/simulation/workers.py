"""Spread tasks over an executor, or over local processes."""

import os
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from queue import SimpleQueue
from typing import Any, TypeVar

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")
_MOST_PENDING = 2000
"""Enough to keep a large cluster busy, without handing its scheduler a whole study at once."""


@contextmanager
def local_processes(count: int) -> Iterator[Executor]:
    """A pool of local processes, which are killed if the study ends early.

    loky's processes do not import the caller's script, so that needs no `__main__` guard.
    """
    from loky import ProcessPoolExecutor

    pool = ProcessPoolExecutor(count, initializer=_set_up_worker, initargs=(os.getpid(),))
    try:
        yield pool
    except BaseException:
        pool.shutdown(kill_workers=True)
        raise
    pool.shutdown()


def _set_up_worker(parent: int) -> None:
    """Make a worker leave Ctrl-C to its parent, and exit if the parent is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":  # elsewhere a process's parent never changes
        threading.Thread(target=watch, daemon=True).start()


def as_finished(
    executor: Executor, function: Callable[[_Task], _Result], tasks: list[_Task], *, cancel: bool
) -> Generator[_Result, None, None]:
    """Each task's result, as soon as it is ready. `cancel` withdraws the rest on an early end."""
    waiting = deque(tasks)
    finished: SimpleQueue[Future[Any]] = SimpleQueue()
    pending: set[Future[Any]] = set()
    try:
        while waiting or pending:
            # Results come first, so that they are saved even while the queue is filling.
            if finished.empty() and waiting and len(pending) < _MOST_PENDING:
                future = executor.submit(function, waiting.popleft())
                pending.add(future)
                future.add_done_callback(finished.put)
            else:
                future = finished.get()
                pending.remove(future)
                yield future.result()
    finally:
        if cancel:
            for future in pending:
                future.cancel()
