"""Check the arguments of a study, and name everything in it."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from bayes_coxiv._errors import InputError
from bayes_coxiv.columns.options import choice, is_number, whole_number
from bayes_coxiv.simulation.methods import METHODS
from bayes_coxiv.simulation.scenarios import TRUE_EFFECT


@dataclass(frozen=True)
class Plan:
    """What to simulate and what to fit, by name."""

    scenarios: dict[str, int | Callable[..., Any]]
    sizes: tuple[int, ...]
    methods: dict[str, str | Callable[..., Any]]
    replications: int
    formula: str
    truths: dict[str, float]


def make_plan(
    scenarios: Any, n: Any, methods: Any, replications: Any, formula: Any, truth: Any
) -> Plan:
    """See `run_study`."""
    if not isinstance(formula, str):
        raise InputError(f"formula must be text; got {formula!r}.")
    named = {
        name: item if callable(item) else whole_number("A scenario's number", item, most=7)
        for name, item in _by_name("scenarios", scenarios).items()
    }
    fitted = {
        name: item if callable(item) else choice("A method's name", item, list(METHODS))
        for name, item in _by_name("methods", methods).items()
    }
    sizes = [whole_number("n", size, least=10) for size in _listed("n", n)]
    if truth is not None and not any(map(callable, named.values())):
        raise InputError(f"truth is for your own scenarios; in the paper's it is {TRUE_EFFECT}.")
    return Plan(
        named,
        tuple(dict.fromkeys(sizes)),
        fitted,
        whole_number("replications", replications, most=1_000_000),
        formula,
        {name: _truth(name, scenario, truth) for name, scenario in named.items()},
    )


def _listed(argument: str, given: Any) -> list[Any]:
    items = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not items:
        raise InputError(f"{argument} is empty. Give at least one.")
    return items


def _by_name(argument: str, given: Any) -> dict[str, Any]:
    items = _listed(argument, given)
    if isinstance(given, Mapping):
        names, items = [str(name) for name in items], list(given.values())
    else:
        names = [getattr(item, "__name__", "") if callable(item) else str(item) for item in items]
    # A name keys the seeds and the saved results, so it must say which item is meant.
    if len(set(names)) < len(names) or {"", "<lambda>"} & set(names):
        raise InputError(
            f"Each of the {argument} needs a name of its own; got {names}. Pass a dict, as in "
            f'{argument}={{"first": ..., "second": ...}}.'
        )
    return dict(zip(names, items, strict=True))


def _truth(name: str, scenario: Any, truth: Any) -> float:
    if not callable(scenario):
        return TRUE_EFFECT
    value: Any = truth
    if isinstance(truth, Mapping):
        value = {str(key): item for key, item in truth.items()}.get(name)
    if not is_number(value) or not math.isfinite(value):
        raise InputError(
            f"Bias and coverage need the true log hazard ratio of the scenario {name!r}; got "
            f"{value!r}. Pass truth= a number, or a dict with one for each of your scenarios."
        )
    return float(value)
