"""One replication: simulate a data set and fit it. This is what a worker runs."""

import hashlib
import json
import pickle
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError, collected
from bayes_coxiv._threads import limit_cores
from bayes_coxiv.simulation.methods import METHODS, DataSet, record_of
from bayes_coxiv.simulation.plan import Plan
from bayes_coxiv.simulation.scenarios import simulate


class Task(NamedTuple):
    """A data set, and the methods that have yet to be fitted to it."""

    scenario: str
    n: int
    replication: int
    methods: tuple[str, ...]


def stream(seed: int, *key: str | int) -> np.random.Generator:
    """The random numbers for a key. They depend on names, so that a study can be added to."""
    digest = hashlib.sha256(json.dumps([seed, *key]).encode()).digest()
    return np.random.default_rng(int.from_bytes(digest))


def draw_data(plan: Plan, name: str, n: int, rng: np.random.Generator) -> pd.DataFrame:
    """Draw one data set. An error here is the scenario's, not a fit's, so it stops the study."""
    scenario = plan.scenarios[name]
    data = scenario(n, rng) if callable(scenario) else simulate(scenario, n, rng)
    if not isinstance(data, pd.DataFrame):
        raise InputError(
            f"The scenario {name!r} must return a pandas DataFrame, not a {type(data).__name__}."
        )
    return data


def replicate(pickled_plan: bytes, seed: int, task: Task) -> list[dict[str, Any]]:
    """Draw a task's data set, and return the record of each method's fit to it.

    The plan comes as bytes, which every kind of executor can send.
    """
    plan = pickle.loads(pickled_plan)
    key = (task.scenario, task.n, task.replication)
    labels = {"scenario": task.scenario, "n": task.n, "replication": task.replication}
    records = []
    with limit_cores(1), collected():  # warnings are counted instead of raised
        data = draw_data(plan, task.scenario, task.n, stream(seed, *key))
        data_set = DataSet(data, plan.formula)
        for name in task.methods:
            record = _try_method(plan.methods[name], data_set, stream(seed, *key, name))
            records.append({**labels, "method": name, **record})
    return records


def _try_method(method: Any, data_set: DataSet, rng: np.random.Generator) -> dict[str, Any]:
    """The record of one fit, or of the error with which it failed."""
    try:
        if callable(method):
            # A copy, so that one method cannot change what the next one sees.
            return record_of(method(data_set.data.copy(), rng))
        return record_of(METHODS[method](data_set, rng))
    except (ImportError, MemoryError, OSError):
        raise  # the machine's fault: saved as the method's, it would never be retried
    except Exception as error:
        return {"error": f"{type(error).__name__}: {error}"}
