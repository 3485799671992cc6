"""Spread tasks over an executor, or over local processes."""

import os
import pickle
import signal
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from queue import SimpleQueue
from typing import Any, TypeVar

from bayes_coxiv._errors import InputError
from bayes_coxiv._threads import available_cores
from bayes_coxiv.columns.options import whole_number

_Result = TypeVar("_Result")
_MOST_PENDING = 2000
"""Enough to keep a large cluster busy, without handing its scheduler a whole study at once."""
_KEEP_FREED_MEMORY = {"MALLOC_TRIM_THRESHOLD_": str(2**28), "MALLOC_MMAP_THRESHOLD_": str(2**25)}
"""On Linux, a worker then reuses one task's memory for the next. See mallopt(3)."""
_received: list[Any] = []
"""In a local worker, what its pool was given to share."""


def check_workers(cores: Any, executor: Any) -> int:
    """Check the choice of workers, and return the number of local processes."""
    if executor is not None and not isinstance(executor, Executor):
        raise InputError(
            f"executor must be a concurrent.futures.Executor, not a {type(executor).__name__}. "
            "For Dask, pass client.get_executor()."
        )
    if executor is not None and cores is not None:
        raise InputError("An executor brings its own workers. Give cores or executor, not both.")
    return available_cores() if cores is None else whole_number("cores", cores, most=1024)


@contextmanager
def local_processes(count: int, shared: Any = None) -> Iterator[Executor]:
    """A pool of local processes, which are killed if the study ends early. Each gets `shared` once.

    loky's processes do not import the caller's script, so that needs no `__main__` guard.
    """
    from loky import ProcessPoolExecutor

    settings = {name: os.environ.get(name, size) for name, size in _KEEP_FREED_MEMORY.items()}
    # Unpacked later, or each worker would have to finish its imports before the next could start.
    given = (os.getpid(), pickle.dumps(shared))
    pool = ProcessPoolExecutor(count, initializer=_set_up_worker, initargs=given, env=settings)
    try:
        yield pool
    except BaseException:
        pool.shutdown(kill_workers=True)
        raise
    pool.shutdown()


def received() -> Any:
    """In a worker of `local_processes`, what was shared with it."""
    return _received[-1]


def _set_up_worker(parent: int, shared: bytes) -> None:
    """Make a worker leave Ctrl-C to its parent, and exit if the parent is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":  # elsewhere a process's parent never changes
        threading.Thread(target=watch, daemon=True).start()
    _received.append(pickle.loads(shared))


def as_finished(
    executor: Executor,
    function: Callable[..., _Result],
    tasks: Iterable[Any],
    *shared: Any,
    cancel: bool,
    most_pending: int = _MOST_PENDING,
    here: Callable[[Any], _Result] | None = None,
) -> Generator[_Result, None, None]:
    """Each `function(*shared, task)`, as soon as it is ready. Tasks are taken only as needed.

    `cancel` withdraws the rest on an early end. With `here`, this thread does not wait while the
    executor has enough to do, but runs the next task through that function.
    """
    waiting = iter(tasks)
    task = next(waiting, None)
    finished: SimpleQueue[Future[Any]] = SimpleQueue()
    pending: set[Future[Any]] = set()
    try:
        while task is not None or pending:
            # Results come first, so that they are saved even while the queue is filling.
            may_start = finished.empty() and task is not None
            if may_start and len(pending) < most_pending:
                future = executor.submit(function, *shared, task)
                pending.add(future)
                future.add_done_callback(finished.put)
                task = next(waiting, None)
            elif may_start and here is not None:
                yield here(task)
                task = next(waiting, None)
            else:
                future = finished.get()
                pending.remove(future)
                yield future.result()
    finally:
        if cancel:
            for future in pending:
                future.cancel()
