"""The compiled loops of the instrument's test. Each fills the arrays that it is given last."""

import numpy as np

from bayes_coxiv.compiling.decorators import compiled, reordered
from bayes_coxiv.compiling.vector_math import at_least, at_most, dot, exp

MOST_LOG_WEIGHT = 5.0
"""Of an inverse weight for censoring."""
MOST_LOG_RISK = 12.0
"""Relative risks are held within e^±12, so that one outlier cannot swamp a risk set's sum."""


@reordered
def _sum_of_products(first: np.ndarray, second: np.ndarray, third: np.ndarray) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i] * third[i]
    return total


@compiled
def risk_set_totals(
    columns: np.ndarray, weight: np.ndarray, first: np.ndarray, last: np.ndarray, totals: np.ndarray
) -> None:
    """(columns, slots + 1): Σ weight × column over those at risk, in all slots but the first.

    A person is at risk in the slots after their `first`, up to their `last`. With no late entries
    `first` may be empty. `totals` must start at 0.
    """
    for j in range(len(columns)):
        column, total = columns[j], totals[j]
        for i in range(len(last)):
            total[last[i]] += weight[i] * column[i]
        for i in range(len(first)):
            total[first[i]] -= weight[i] * column[i]
        later = 0.0
        for slot in range(len(total) - 1, 0, -1):
            later += total[slot]
            total[slot] = later


@compiled
def risk_set_moments(
    columns: np.ndarray,
    slopes: np.ndarray,
    offset: np.ndarray,
    weight: np.ndarray,
    first_row: np.ndarray,
    risk: np.ndarray,
    weighted: np.ndarray,
    moments: np.ndarray,
) -> None:
    """Each person's relative risk r, w r, and for each step Σ w r x xᵀ over those at risk in it.

    The people are in order of time, and those at risk in a step are the rows from its `first_row`
    on. `moments` is (steps, m, m), for the first m of the columns x.
    """
    count = len(risk)
    for i in range(count):
        risk[i] = offset[i]
    for j in range(len(slopes)):
        slope, column = slopes[j], columns[j]
        for i in range(count):
            risk[i] += slope * column[i]
    for i in range(count):
        risk[i] = exp(at_most(at_least(risk[i], -MOST_LOG_RISK), MOST_LOG_RISK))
        weighted[i] = weight[i] * risk[i]
    for j in range(moments.shape[1]):
        for k in range(j + 1):
            total = 0.0
            stop = count
            for step in range(len(first_row) - 1, -1, -1):
                start = first_row[step]
                total += _sum_of_products(
                    weighted[start:stop], columns[j, start:stop], columns[k, start:stop]
                )
                moments[step, j, k] = total
                moments[step, k, j] = total
                stop = start


@compiled
def fill_log_weights(
    baselines: np.ndarray,
    cell: np.ndarray,
    risks: np.ndarray,
    pooled: np.ndarray,
    plain_risk: np.ndarray,
    log_weights: np.ndarray,
) -> None:
    """(times, people): each one's own cumulative hazard of censoring, less the pooled one.

    Their own is the sum over periods of their cell's baseline times their risk. `baselines` is
    (times, periods, cells), and `risks` is (periods, people).
    """
    for time in range(len(pooled)):
        values, usual = log_weights[time], pooled[time]
        for i in range(len(values)):
            values[i] = -usual * plain_risk[i]
        for period in range(len(risks)):
            baseline, risk = baselines[time, period], risks[period]
            if dot(baseline, baseline, len(baseline)) > 0:  # or the period has not yet begun
                for i in range(len(values)):
                    values[i] += baseline[cell[i]] * risk[i]
        for i in range(len(values)):
            values[i] = at_most(values[i], MOST_LOG_WEIGHT)


@compiled
def weigh_excess_events(
    edges: np.ndarray,
    rate: np.ndarray,
    fading: np.ndarray,
    start: np.ndarray,
    stop: np.ndarray,
    event_cell: np.ndarray,
    risk: np.ndarray,
    values: np.ndarray,
) -> None:
    """Turn `values`, of (cells, people), from log weights into weighted events less those expected.

    A person is expected to have risk × rate × their time in the cell, and their weight is lowered
    by a factor of exp(fading × risk).
    """
    for cell in range(len(rate)):
        opens, closes = edges[cell], edges[cell + 1]
        own_rate, own_fading, value = rate[cell], fading[cell], values[cell]
        for i in range(len(risk)):
            time = at_least(at_most(stop[i], closes) - at_least(start[i], opens), 0.0)
            events = 1.0 if event_cell[i] == cell else 0.0
            value[i] = exp(value[i] - own_fading * risk[i]) * (events - risk[i] * own_rate * time)
