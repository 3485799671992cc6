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
    """Check the arguments of `run_study`, and gather them into a plan."""
    if not isinstance(formula, str):
        raise InputError(f"formula must be text; got {formula!r}.")
    named_scenarios = _by_name("scenarios", scenarios)
    for name, scenario in named_scenarios.items():
        if not callable(scenario):
            named_scenarios[name] = whole_number("A scenario's number", scenario, most=7)
    named_methods = _by_name("methods", methods)
    for name, method in named_methods.items():
        if not callable(method):
            named_methods[name] = choice("A method's name", method, list(METHODS))
    sizes = [whole_number("n", size, least=10) for size in _listed("n", n)]
    if truth is not None and not any(map(callable, named_scenarios.values())):
        raise InputError(f"truth is for your own scenarios; in the paper's it is {TRUE_EFFECT}.")
    return Plan(
        scenarios=named_scenarios,
        sizes=tuple(dict.fromkeys(sizes)),
        methods=named_methods,
        replications=whole_number("replications", replications, most=1_000_000),
        formula=formula,
        truths={name: _truth(name, scenario, truth) for name, scenario in named_scenarios.items()},
    )


def _listed(argument: str, given: Any) -> list[Any]:
    """One item or several, as a list that is not empty."""
    if isinstance(given, str) or not isinstance(given, Iterable):
        return [given]
    items = list(given)
    if not items:
        raise InputError(f"{argument} is empty. Give at least one.")
    return items


def _by_name(argument: str, given: Any) -> dict[str, Any]:
    """Each item under its name: its key in a dict, a function's own name, or else its text."""
    items = _listed(argument, given)
    if isinstance(given, Mapping):
        names = [str(name) for name in given]
        items = list(given.values())
    else:
        names = [getattr(item, "__name__", "") if callable(item) else str(item) for item in items]
    # A name keys the seeds and the saved results, so it must say which item is meant.
    repeated = len(set(names)) < len(names)
    nameless = "" in names or "<lambda>" in names
    if repeated or nameless:
        raise InputError(
            f"Each of the {argument} needs a name of its own; got {names}. Pass a dict, as in "
            f'{argument}={{"first": ..., "second": ...}}.'
        )
    return dict(zip(names, items, strict=True))


def _truth(name: str, scenario: Any, truth: Any) -> float:
    """The true log hazard ratio in one scenario."""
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
