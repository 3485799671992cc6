"""Run independent fits here, or on an executor."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any, TypeVar

from bayes_coxiv._errors import InputError
from bayes_coxiv._notes import Note
from bayes_coxiv._progress import progress
from bayes_coxiv.inference.mle.exact import fit_mle
from bayes_coxiv.model.specification import Specification
from bayes_coxiv.results.display import Printable
from bayes_coxiv.results.fit import Fit
from bayes_coxiv.results.point import Point

_Result = TypeVar("_Result")


def run_all(
    function: Callable[[Any], _Result], jobs: Sequence[Any], executor: Executor | None, shown: bool
) -> list[_Result]:
    """Run a function on each job, here or on the executor, and return the results in order."""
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


def refit_mle(job: tuple[Specification, str]) -> Point:
    """A job for `run_all`: the exact MLE of a specification, with this baseline."""
    return fit_mle(*job)


def own_doubts(fit: Fit) -> tuple[Note, ...]:
    """A refit's warnings, apart from those of its data."""
    return tuple(note for note in fit.notes if note.severity and note not in fit.layout.notes)


@dataclass(frozen=True, eq=False, repr=False)
class Refitted(Printable):
    """A result of several fits, each under another assumption."""

    _doubts: dict[str, tuple[Note, ...]] = field(default_factory=dict, kw_only=True)


def doubts_by_refit(result: Refitted) -> dict[str, tuple[Note, ...]]:
    """The `own_doubts` of each refit, keyed by its assumption."""
    return result._doubts  # noqa: SLF001
