"""Spread chunks of rows over the cores. The kernel releases the GIL."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TypeVar

import loky
from threadpoolctl import ThreadpoolController

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_local = threading.local()


def available_cores() -> int:
    """The cores that this thread may use, within any `limit_cores` and OMP_NUM_THREADS."""
    cores = loky.cpu_count()  # within the affinity mask and a container's quota
    asked = os.environ.get("OMP_NUM_THREADS", "")
    if asked.isdigit() and int(asked) > 0:
        cores = min(cores, int(asked))
    return min(cores, getattr(_local, "limit", cores))


@cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)

    return ThreadpoolController()


class _OneBlasThread:
    """A context in which BLAS runs on one thread.

    BLAS has one setting for the whole process. So the first thread to enter sets it, and the last
    to leave puts back what the first one found.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limit = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._limit.enter_context(_libraries().limit(limits=1, user_api="blas"))
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._limit.close()


one_blas_thread = _OneBlasThread()


@contextmanager
def limit_cores(cores: int | None = None) -> Iterator[None]:
    """Use at most `cores` threads of our own, and none inside BLAS, where they would compete."""
    before = available_cores()
    had_limit = hasattr(_local, "limit")
    _local.limit = min(cores or before, before)
    try:
        with one_blas_thread:
            yield
    finally:
        _local.limit = before
        if not had_limit:
            del _local.limit


def in_order(function: Callable[[_Item], _Result], items: Sequence[_Item]) -> Iterator[_Result]:
    """`map` on threads. Only a few items run ahead, which bounds memory and the wait on Ctrl-C."""
    cores = available_cores() if len(items) > 1 else 1
    if cores == 1:
        yield from map(function, items)
        return
    workers = min(cores, len(items))
    share = (_local, "limit", cores // workers)  # for a job that itself has parts
    with ThreadPoolExecutor(workers, initializer=setattr, initargs=share) as pool:
        running: deque[Future[_Result]] = deque()
        for item in items:
            running.append(pool.submit(function, item))
            if len(running) > workers + 1:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()


def by_chunk(function: Callable[[slice], _Result], count: int, size: int = 8_000) -> list[_Result]:
    """A function of each run of `size` rows among `count`. NumPy releases the GIL too."""
    runs = [slice(start, start + size) for start in range(0, count, size)]
    batches = [runs[start : start + 4] for start in range(0, len(runs), 4)]
    return [
        each for part in in_order(lambda batch: [*map(function, batch)], batches) for each in part
    ]
