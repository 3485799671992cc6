"""One replication: simulate a data set and fit it. This is what a worker runs."""

import hashlib
import json
import pickle
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError, collected
from bayes_coxiv._threads import limit_cores
from bayes_coxiv.simulation.methods import METHODS, Trial, record_of
from bayes_coxiv.simulation.plan import Plan
from bayes_coxiv.simulation.scenarios import simulate


class Task(NamedTuple):
    """A data set, and the methods that have yet to be fitted to it."""

    scenario: str
    n: int
    replication: int
    methods: tuple[str, ...]


def stream(seed: int, *key: str | int) -> np.random.Generator:
    """A generator that depends on names, not positions, so that a study can be added to."""
    digest = hashlib.sha256(json.dumps([seed, *key]).encode()).digest()
    return np.random.default_rng(int.from_bytes(digest))


def draw_data(plan: Plan, name: str, n: int, rng: np.random.Generator) -> pd.DataFrame:
    """One data set. An error here is in the scenario, not in a fit, so it stops the study."""
    scenario = plan.scenarios[name]
    data = scenario(n, rng) if callable(scenario) else simulate(scenario, n, rng)
    if not isinstance(data, pd.DataFrame):
        raise InputError(
            f"The scenario {name!r} must return a pandas DataFrame, not a {type(data).__name__}."
        )
    return data


def replicate(pickled_plan: bytes, seed: int, task: Task) -> list[dict[str, Any]]:
    """One record for each method. The plan is bytes, which every kind of executor can send."""
    plan, key, records = pickle.loads(pickled_plan), task[:3], []
    with limit_cores(1), collected():  # warnings are counted instead of raised
        trial = Trial(draw_data(plan, task.scenario, task.n, stream(seed, *key)), plan.formula)
        for name in task.methods:
            method, rng = plan.methods[name], stream(seed, *key, name)
            try:
                # A copy, so that one method cannot change what the next one sees.
                record = record_of(
                    method(trial.data.copy(), rng)
                    if callable(method)
                    else METHODS[method](trial, rng)
                )
            except (ImportError, MemoryError, OSError):
                raise  # the machine's fault: saved as the method's, it would never be retried
            except Exception as error:
                record = {"error": f"{type(error).__name__}: {error}"}
            where = {"scenario": task.scenario, "n": task.n, "replication": task.replication}
            records.append({**where, "method": name, **record})
    return records
