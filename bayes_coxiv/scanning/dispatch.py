"""Run a scan's tasks, and send the shared data to each worker only once."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from contextlib import closing, contextmanager
from functools import partial
from typing import Any

from bayes_coxiv.scanning.outcome import OutcomeTask, SharedData, analyse
from bayes_coxiv.simulation.workers import as_finished, local_processes, received

Runner = Callable[[Iterable[OutcomeTask]], Iterator[dict[str, Any]]]
"""Gives each task's record as it finishes."""
_PENDING_ROWS = 10_000_000
"""A cluster is handed outcomes until they have this many rows in all, which bounds the memory."""


@contextmanager
def runner(shared: SharedData, processes: int, executor: Executor | None) -> Iterator[Runner]:
    """A way to run tasks: on the executor, in local processes, or in this one."""
    if executor is not None:
        sent = _sent_to(executor, shared)
        most = max(_PENDING_ROWS // len(shared.frame), 8)

        def on_executor(tasks: Iterable[OutcomeTask]) -> Iterator[dict[str, Any]]:
            results = as_finished(executor, analyse, tasks, sent, cancel=True, most_pending=most)
            with closing(results):
                yield from results

        yield on_executor
    elif processes > 1:
        others = processes - 1  # this process is a worker too, and need not start up
        with local_processes(others, shared) as pool:
            yield partial(
                as_finished,
                pool,
                _analyse_locally,
                cancel=False,
                most_pending=2 * others,
                here=partial(analyse, shared),
            )
    else:
        yield lambda tasks: (analyse(shared, task) for task in tasks)


def _analyse_locally(task: OutcomeTask) -> dict[str, Any]:
    return analyse(received(), task)


def _sent_to(executor: Executor, shared: SharedData) -> Any:
    """What to pass with each task: on Dask a future of the data, and elsewhere the data.

    Dask's executor has no public way to its client. If that attribute goes, the data travel with
    every task, which is only slower. The future is a task's result and is not scattered, so that
    the scheduler can make it again if every worker that held it dies.
    """
    client = getattr(executor, "_client", None)
    if type(executor).__module__.startswith("distributed") and client is not None:
        return client.submit(_unchanged, shared, pure=False)
    return shared


def _unchanged(shared: SharedData) -> SharedData:
    return shared
