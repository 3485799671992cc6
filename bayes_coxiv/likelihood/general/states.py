"""The chance of being in each state over time, for people whose V is known."""

import math

import numpy as np

from bayes_coxiv.compiling.decorators import compiled
from bayes_coxiv.compiling.vector_math import exp, log, one_minus_exp
from bayes_coxiv.likelihood.general.tables import look_up, make_tables

WELL, ILL, EVENTS = range(3)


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
    tables, spread = make_tables(variances[:first]), math.sqrt(variances[-1])
    count = 2 * int(5 * math.sqrt(0.6 + 1.2 * spread**2)) + 1 if illness else 0
    frailty, share, sick = np.empty(count), np.empty(count), np.empty(count)
    for j in range(count):
        e = 9.6 * (j / (count - 1) - 0.5)
        frailty[j] = exp(spread * e)
        share[j] = exp(-0.5 * e * e)
    share /= share.sum()
    result = np.zeros((groups, EVENTS + causes, steps + 1))
    falls, logs, events = np.empty((first, steps)), np.empty(steps), np.empty(causes)
    for group in range(groups):
        for life in range(lives):
            for k in range(first):
                total = 1e-200
                for t in range(steps):
                    total += rises[group, life, k, t]
                    logs[t] = total
                for t in range(steps):
                    logs[t] = log(logs[t])
                before = 0.0
                for t in range(steps):
                    after = look_up(tables, k, logs[t])[0]
                    falls[k, t] = before - after
                    before = after
            well = mass[group, life]
            sick[:], events[:] = 0.0, 0.0
            result[group, WELL, 0] += well
            for t in range(steps):
                total = 1e-300
                for k in range(first):
                    total += falls[k, t]
                leaving = well * one_minus_exp(total)
                well -= leaving
                if entering and t == 0:
                    mass[group, life], leaving = well, 0.0
                ill = 0.0
                for k in range(first):
                    events[k] += leaving * falls[k, t] / total
                if illness:
                    newly, rise = leaving * falls[0, t] / total, rises[group, life, first, t]
                    for j in range(count):
                        hazard = rise * frailty[j] + 1e-300
                        dying = one_minus_exp(hazard)
                        sick[j] += newly * share[j] * dying / hazard - sick[j] * dying
                    ill = sick.sum()
                    events[first] = events[0] - ill
                result[group, WELL, t + 1] += well
                result[group, ILL, t + 1] += ill
                for k in range(causes):
                    result[group, EVENTS + k, t + 1] += events[k]
    return result
