"""Spread chunks of rows over the cores. The kernel releases the GIL."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from functools import cache
from typing import Any, TypeVar

import loky
from threadpoolctl import ThreadpoolController

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_local = threading.local()
_ROWS = 8_000
_RUNS_TO_A_JOB = 4
_WIDE = 100
_ROWS_IF_WIDE = 2000


def available_cores() -> int:
    """The cores that this thread may use, within any `limit_cores` and OMP_NUM_THREADS."""
    if getattr(_local, "limit", None) == 1:
        return 1  # the count below reads several files
    cores = loky.cpu_count()  # within the affinity mask and a container's quota
    asked = os.environ.get("OMP_NUM_THREADS", "")
    if asked.isdigit() and int(asked) > 0:
        cores = min(cores, int(asked))
    return min(cores, getattr(_local, "limit", cores))


@cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)

    return ThreadpoolController()


_BlasCounts = dict[Any, int]
"""A number of threads for each BLAS library."""


def _threaded_blas() -> _BlasCounts:
    """The libraries that would use several threads if this thread called them."""
    libraries = _libraries().select(user_api="blas").lib_controllers
    counts = {library: library.num_threads or 1 for library in libraries}
    return {library: count for library, count in counts.items() if count > 1}


def _set_blas(counts: _BlasCounts) -> None:
    for library, count in counts.items():
        library.set_num_threads(count)


def _set_shared_blas(counts: _BlasCounts) -> None:
    """Set the libraries that have one setting for the whole process, and no others.

    A thread that ends at once does it. A setting that belongs to a thread ends with it, and so does
    the sole control that threadpoolctl 3.8 gives to the first thread that sets OpenBLAS.
    """
    if counts:
        setter = threading.Thread(target=_set_blas, args=(counts,))
        setter.start()
        setter.join()


class _OneBlasThread:
    """A context in which BLAS runs on one thread.

    Where the whole process shares a setting, the first thread to enter lowers it, and the last to
    leave puts back what the first one found. Where each thread has its own, as in MKL, each thread
    lowers and restores that.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._shared: _BlasCounts = {}
        self._users: dict[int, list[_BlasCounts]] = {}
        """For each thread inside, what it found of its own at each nested entry."""

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._shared = _threaded_blas()
                _set_shared_blas(dict.fromkeys(self._shared, 1))
            own = _threaded_blas()
            _set_blas(dict.fromkeys(own, 1))
            self._users.setdefault(threading.get_ident(), []).append(own)

    def __exit__(self, *error: object) -> None:
        with self._lock:
            entries = self._users[threading.get_ident()]
            _set_blas(entries.pop())
            if not entries:
                del self._users[threading.get_ident()]
            if not self._users:
                _set_shared_blas(self._shared)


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
            # The caller's context says, for one, where warnings are collected.
            running.append(pool.submit(copy_context().run, function, item))
            if len(running) > workers + 1:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()


def by_chunk(function: Callable[[slice], _Result], count: int, size: int = _ROWS) -> list[_Result]:
    """Apply a function to each run of `size` rows among `count`, on threads."""
    return list(_in_runs(function, count, size, _RUNS_TO_A_JOB))


def sum_by_chunk(
    function: Callable[[slice], Any], count: int, size: int = _ROWS, *, columns: int = 1
) -> Any:
    """The sum of what `by_chunk` would give, which is never all held at once.

    If the function takes the cross-products of many `columns`, each run is short, and a whole job.
    """
    if columns >= _WIDE:
        return sum(_in_runs(function, count, min(size, _ROWS_IF_WIDE), 1))
    return sum(_in_runs(function, count, size, _RUNS_TO_A_JOB))


def _in_runs(
    function: Callable[[slice], _Result], count: int, size: int, each: int
) -> Iterator[_Result]:
    """The function's result for each run of rows, with `each` runs to a job."""
    runs = [slice(start, start + size) for start in range(0, count, size)]
    jobs = [runs[start : start + each] for start in range(0, len(runs), each)]

    def apply(job: list[slice]) -> list[_Result]:
        return [function(run) for run in job]

    for results in in_order(apply, jobs):
        yield from results
