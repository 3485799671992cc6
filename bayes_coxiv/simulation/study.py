"""Run a simulation study."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import closing, contextmanager
from functools import partial
from itertools import product
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError, collected, warn
from bayes_coxiv._progress import progress
from bayes_coxiv.simulation.fingerprint import describe
from bayes_coxiv.simulation.journal import Record, open_journal
from bayes_coxiv.simulation.methods import FLAGS, KEYS, NUMBERS, DataSet
from bayes_coxiv.simulation.plan import Plan, make_plan
from bayes_coxiv.simulation.replication import Task, draw_data, replicate, stream
from bayes_coxiv.simulation.result import Study
from bayes_coxiv.simulation.scenarios import FORMULA
from bayes_coxiv.simulation.workers import as_finished, check_workers, local_processes

Scenario = int | Callable[[int, np.random.Generator], pd.DataFrame]
Method = str | Callable[[pd.DataFrame, np.random.Generator], Any]
_TRIES = 5
"""A formula is refused if this many data sets in a row cannot be read with it."""


def run_study(
    scenarios: Scenario | Sequence[Scenario] | Mapping[str, Scenario] = 1,
    n: int | Sequence[int] = 500,
    *,
    methods: Method | Sequence[Method] | Mapping[str, Method] = ("ordinary", "mle"),
    replications: int = 200,
    formula: str = FORMULA,
    truth: float | Mapping[str, float] | None = None,
    path: str | os.PathLike[str] | None = None,
    cores: int | None = None,
    executor: Executor | None = None,
    random_seed: int | np.random.Generator | None = None,
    progressbar: bool = True,
) -> Study:
    """Fit many simulated data sets, to measure bias, coverage and power.

    Every method sees the same data sets. Each data set and each fit has its own stream of random
    numbers, so no result depends on the workers or on what else the study holds.

    Args:
        scenarios: The paper's, by number from 1 to 7, or functions `(n, rng)` that return a
            DataFrame. Give one, a list, or a dict that names them.
        n: The number of people, or several.
        methods: "ordinary" (Cox), "given_u" (Cox, given the column `u`), "two_stage",
            "control_function", "em", "mle", "anchored", "posterior" or "anchored_posterior"; or
            functions `(data, rng)` that return a fit, or a dict with an `estimate` and its `se` or
            `lower` and `upper`. Give one, a list, or a dict that names them.
        replications: Data sets for each scenario and size.
        formula: The model that the named methods fit.
        truth: The true log hazard ratio in your own scenarios: a number, or a dict by name.
        path: A folder in which each result is saved as it finishes. The same call resumes from it,
            and may add replications, sizes, scenarios or methods. A changed setting is refused.
        cores: Local processes to use; by default one for each core. 1 stays in this process.
        executor: Any `concurrent.futures.Executor` to use instead, such as a Dask client's
            `get_executor()`. It is left running.
        random_seed: Makes the study repeatable. None takes the seed in `path`, or draws one.
        progressbar: Whether to show progress, on standard error.

    Returns:
        A study, with a `summary()` and the table of its `replications`. `plot_study` draws it.

    Raises:
        InputError: If an argument cannot be used, or `path` holds a different study.

    Examples:
        >>> import bayes_coxiv as civ
        >>> study = civ.run_study(1, 500, methods="mle", replications=5, cores=1, random_seed=1)
        >>> len(study.replications)
        5
    """
    plan = make_plan(scenarios, n, methods, replications, formula, truth)
    cores = check_workers(cores, executor)
    pickled = _pickled(plan)
    settings = describe(plan)
    with collected():  # these data sets are only a trial of the formula
        _check_formula(plan)
    with open_journal(path, settings, random_seed, KEYS) as journal:
        done = {_key(record): record for record in journal.records}
        tasks = _unfinished(plan, done)
        work = partial(replicate, pickled, journal.seed)
        with (
            progress("Study", shown=progressbar, total=len(tasks), unit="data set") as bar,
            _results(work, tasks, cores, executor) as results,
        ):
            for records in results:
                journal.save(records)
                done |= {_key(record): record for record in records}
                bar.update()
    study = Study(journal.seed, _table(plan, done))
    warn(study._failures())  # noqa: SLF001
    return study


def _pickled(plan: Plan) -> bytes:
    try:
        return cloudpickle.dumps(plan)
    except Exception as error:
        raise InputError(
            f"A scenario or method cannot be sent to a worker ({error}). Open files and "
            "connections inside the function, not outside it."
        ) from error


def _check_formula(plan: Plan) -> None:
    """Refuse a misspelt formula before it is saved. One unlucky data set is only a failed fit."""
    if all(map(callable, plan.methods.values())):
        return
    for name in plan.scenarios:
        for attempt in range(1, _TRIES + 1):
            data = draw_data(plan, name, max(plan.sizes), stream(attempt, "probe"))
            try:
                _ = DataSet(data, plan.formula).model
                break
            except InputError as error:
                if attempt == _TRIES:
                    raise InputError(f"The scenario {name!r} cannot be fitted. {error}") from None


def _key(record: Record) -> tuple[Any, ...]:
    return tuple(record[name] for name in KEYS)


def _unfinished(plan: Plan, done: Mapping[Any, Record]) -> list[Task]:
    """The data sets that some method has yet to fit.

    Replications come outermost, so that a study stopped early has as many of every setting.
    """
    tasks = []
    for replication, scenario, n in product(range(plan.replications), plan.scenarios, plan.sizes):
        missing = [name for name in plan.methods if (scenario, n, name, replication) not in done]
        if missing:
            tasks.append(Task(scenario, n, replication, tuple(missing)))
    return tasks


@contextmanager
def _results(
    work: Callable[[Task], list[Record]], tasks: list[Task], cores: int, executor: Executor | None
) -> Iterator[Iterator[list[Record]]]:
    """Each task's records as they finish: on the executor, in local processes, or in this one."""
    processes = min(cores, len(tasks))
    if executor is not None:
        with closing(as_finished(executor, work, tasks, cancel=True)) as results:
            yield results
    elif processes > 1:
        with local_processes(processes) as pool:
            yield as_finished(pool, work, tasks, cancel=False)
    else:
        yield map(work, tasks)


def _table(plan: Plan, done: Mapping[Any, Record]) -> pd.DataFrame:
    """One row for each fit, in the plan's order. A failed fit keeps the blank values."""
    blank = {**dict.fromkeys(NUMBERS, np.nan), **dict.fromkeys(FLAGS, False), "error": ""}
    rows = []
    for key in product(plan.scenarios, plan.sizes, plan.methods, range(plan.replications)):
        labels: Record = dict(zip(KEYS, key, strict=True))
        truth = plan.truths[labels["scenario"]]
        rows.append({**labels, "truth": truth, **blank, **done[key]})
    return pd.DataFrame(rows)
