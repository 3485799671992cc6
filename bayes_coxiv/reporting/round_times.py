"""Round times at which to quote effects, for a user who named none."""

import math
from collections.abc import Sequence

import numpy as np

from bayes_coxiv.design.people import People

QUARTILES, EARLY_TO_LATE = (0.25, 0.5, 0.75), (0.1, 0.5, 0.9)
_EARLIER, _LATER = 0.08, 0.05
"""How far a time may move, as a share of the events. Late times have few people at risk."""
_VISIT_SHARE = 0.05


def round_times(people: People, shares: Sequence[float]) -> list[float]:
    """The roundest time near each of these quantiles of the event times, without repeats."""
    times = []
    for share in shares:
        low, time, high = people.event_quantiles([share - _EARLIER, share, share + _LATER]).tolist()
        # Between two visits that many people share, nobody's state is known.
        tied = np.average(people.upper[people.failed] == time, weights=people.weight[people.failed])
        times.append(time if tied >= _VISIT_SHARE else roundest(time, low, high))
    return sorted(set(times))


def roundest(time: float, low: float, high: float) -> float:
    """The multiple of the largest step (…, 10, 5, 1, 0.5, …) in the range, nearest to `time`."""
    if high <= low:
        return time
    power = math.ceil(math.log10(high))
    for exponent in range(power, power - 12, -1):
        for step in (10.0**exponent, 10.0**exponent / 2):
            neighbours = math.floor(time / step) * step, math.ceil(time / step) * step
            inside = [value for value in neighbours if low <= value <= high and value > 0]
            if inside:
                return round(min(inside, key=lambda value: abs(value - time)), 1 - exponent)
    return time
