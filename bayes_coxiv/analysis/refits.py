"""Run independent fits here, or on an executor."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any, TypeVar

from bayes_coxiv._errors import InputError
from bayes_coxiv._progress import progress

_Result = TypeVar("_Result")


def run_all(
    function: Callable[[Any], _Result], jobs: Sequence[Any], executor: Executor | None, shown: bool
) -> list[_Result]:
    """The results, in the order of the jobs."""
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError("executor must be a concurrent.futures.Executor, or a Dask client.")
    futures = [executor.submit(function, job) for job in jobs] if executor is not None else []
    results = []
    try:
        with progress("Refitting", shown=shown, total=len(jobs), unit="fit") as bar:
            for k, job in enumerate(jobs):
                results.append(futures[k].result() if futures else function(job))
                bar.update()
    finally:
        for future in futures[len(results) :]:
            future.cancel()
    return results
