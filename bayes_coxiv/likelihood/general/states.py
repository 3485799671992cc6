"""The chance of being in each state over time, for people whose V is known."""

import math

import numpy as np

from bayes_coxiv.compiling.decorators import compiled, internal, lean
from bayes_coxiv.compiling.vector_math import exp, log, one_minus_exp
from bayes_coxiv.likelihood.general.tables import look_up, make_tables
from bayes_coxiv.likelihood.workspace import BLOCK, clear

WELL, ILL, EVENTS = range(3)


@internal
def _nodes_after_illness(spread: float, illness: bool) -> tuple[np.ndarray, np.ndarray]:
    """Values of the frailty for death after illness, given V, and the share of people at each."""
    count = 2 * int(5 * math.sqrt(0.6 + 1.2 * spread**2)) + 1 if illness else 0
    frailty, share = np.empty(count), np.empty(count)
    total = 0.0
    for j in range(count):
        e = 9.6 * (j / (count - 1) - 0.5)
        frailty[j] = exp(spread * e)
        share[j] = exp(-0.5 * e * e)
        total += share[j]
    for j in range(count):
        share[j] /= total
    return frailty, share


@lean
def _fall(
    tables: np.ndarray,
    cause: int,
    rise: np.ndarray,
    cumulative: np.ndarray,
    log_survival: np.ndarray,
    fall: np.ndarray,
) -> None:
    """Add a step's `rise` to one cause's hazard, and find how far its log survival falls."""
    for i in range(len(rise)):
        cumulative[i] += rise[i]
        fall[i] = log(cumulative[i])
    for i in range(len(rise)):
        after = look_up(tables, cause, fall[i])[0]
        fall[i] = log_survival[i] - after
        log_survival[i] = after


@lean
def _leave(falls: np.ndarray, well: np.ndarray, leaving: np.ndarray, total: np.ndarray) -> None:
    """Take from the `well` those who leave in a step, and share them out among the causes."""
    for i in range(len(well)):
        total[i] = 1e-300
    for k in range(len(falls)):
        _add(total, falls[k])
    for i in range(len(well)):
        gone = well[i] * one_minus_exp(total[i])
        well[i] -= gone
        total[i] = gone / total[i]
    for k in range(len(falls)):
        for i in range(len(well)):
            leaving[k, i] = total[i] * falls[k, i]


@lean
def _pass_illness(
    newly: np.ndarray,
    rise: np.ndarray,
    frailty: np.ndarray,
    share: np.ndarray,
    sick: np.ndarray,
    ill: np.ndarray,
    per_rise: np.ndarray,
) -> None:
    """Take the `sick` at each frailty through a step, and set `ill` to their sum.

    Under a hazard h over the step, (1 − e^−h) / h of those who fall ill within it outlive it.
    """
    for i in range(len(ill)):
        rise[i] += 1e-200
        per_rise[i] = newly[i] / rise[i]
    clear(ill)
    for j in range(len(frailty)):
        own, risk, per_frailty = sick[j], frailty[j], share[j] / frailty[j]
        for i in range(len(ill)):
            dying = one_minus_exp(rise[i] * risk)
            own[i] += dying * (per_rise[i] * per_frailty - own[i])
            ill[i] += own[i]


@lean
def _add(totals: np.ndarray, values: np.ndarray) -> None:
    for i in range(len(totals)):
        totals[i] += values[i]


@lean
def _add_to_groups(states: np.ndarray, group: np.ndarray, result: np.ndarray, step: int) -> None:
    """Add each life's states to its group's. A group's lives are neighbours."""
    start = 0
    while start < len(group):
        stop = start + 1
        while stop < len(group) and group[stop] == group[start]:
            stop += 1
        for state in range(len(states)):
            total = 0.0
            for i in range(np.uint64(start), np.uint64(stop)):
                total += states[state, i]
            result[group[start], state, step] += total
        start = stop


@compiled
def follow(
    rises: np.ndarray, mass: np.ndarray, variances: np.ndarray, illness: bool, entering: bool
) -> np.ndarray:
    """(groups, 2 + causes, steps + 1): well, ill, and each event's cumulative incidence.

    `rises` is (groups, lives, causes, steps), the hazard over each step at the mean of U given V.
    A group's lives are added up by `mass`. Those who leave in a step are shared out among the
    causes by their hazards over it. With `entering`, only those still well after the first step
    count, and each life's `mass` is multiplied by that chance.
    """
    groups, lives, causes, steps = rises.shape
    first = causes - 1 if illness else causes  # those that can strike the well
    tables = make_tables(variances[:first])
    frailty, share = _nodes_after_illness(math.sqrt(variances[-1]), illness)
    result = np.zeros((groups, EVENTS + causes, steps + 1))

    # Lives are followed a block at a time. Each row of these holds a value for each of them.
    states = np.empty((EVENTS + causes, BLOCK))
    sick = np.empty((len(frailty), BLOCK))
    rise = np.empty((causes, BLOCK))
    cumulative, log_survival = np.empty((first, BLOCK)), np.empty((first, BLOCK))
    falls, leaving = np.empty((first, BLOCK)), np.empty((first, BLOCK))
    spare = np.empty(BLOCK)
    for begin in range(0, groups * lives, BLOCK):
        size = min(BLOCK, groups * lives - begin)
        group, life = np.empty(size, np.uint64), np.empty(size, np.uint64)
        for i in range(size):
            group[i], life[i] = divmod(begin + i, lives)
        states[:], sick[:], rise[:], log_survival[:] = 0.0, 0.0, 0.0, 0.0
        cumulative[:] = 1e-200
        for i in range(size):
            states[WELL, i] = mass[group[i], life[i]]
        _add_to_groups(states, group, result, 0)
        for t in range(steps):
            for k in range(causes):
                for i in range(size):
                    rise[k, i] = rises[group[i], life[i], k, t]
            for k in range(first):
                _fall(tables, k, rise[k], cumulative[k], log_survival[k], falls[k])
            _leave(falls, states[WELL], leaving, spare)
            if entering and t == 0:
                leaving[:] = 0.0
                for i in range(size):
                    mass[group[i], life[i]] = states[WELL, i]
            for k in range(first):
                _add(states[EVENTS + k], leaving[k])
            if illness:
                _pass_illness(leaving[0], rise[first], frailty, share, sick, states[ILL], spare)
                for i in range(BLOCK):
                    states[EVENTS + first, i] = states[EVENTS, i] - states[ILL, i]
            _add_to_groups(states, group, result, t + 1)
    return result
