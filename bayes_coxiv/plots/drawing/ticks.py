"""Numbers as every plot writes them, and ticks that never crowd one another."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import Formatter, Locator, LogLocator, MaxNLocator, NullLocator

_DIGIT_WIDTH, _LINE_HEIGHT = 0.64, 1.7
"""In units of the font's size."""
Choice = Callable[[float, float, int], Sequence[float]]
"""From an axis's limits and the most ticks that are wanted, to the ticks."""


def plain(value: float, decimals: int | None = None) -> str:
    """With a leading zero, commas and a true minus sign; an exponent only where it saves room."""
    decimals = _decimals(value) if decimals is None else decimals
    if value and (abs(value) >= 1e9 or decimals > 8):
        return f"{value:.6g}".replace("-", "−")
    return f"{round(value, decimals) + 0.0:,.{decimals if decimals <= 8 else 0}f}".replace("-", "−")


def percent(level: float) -> str:
    """As in "95%"."""
    return f"{100 * level:g}%"


def _decimals(value: float) -> int:
    return len(
        np.format_float_positional(value, 12, fractional=False).partition(".")[2].rstrip("0")
    )


class PlainFormatter(Formatter):
    """Evenly spaced ticks all get the same decimals, and there is never an offset."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return plain(x)

    def format_ticks(self, values: Any) -> list[str]:
        axis: Any = self.axis
        steps = np.diff(values)
        if len(values) < 2 or axis.get_scale() == "log" or not np.allclose(steps, steps[0], atol=0):
            return [plain(value) for value in values]
        values = [0.0 if abs(value) < 1e-9 * abs(steps[0]) else value for value in values]
        decimals = max(map(_decimals, values))
        return [plain(value, decimals) for value in values]


def even_ticks(low: float, high: float, most: int, *, whole: bool = False) -> list[float]:
    """At most this many round numbers, evenly spaced."""
    locator = MaxNLocator(max(most - 1, 1), steps=[1, 2, 5, 10], integer=whole, min_n_ticks=1)
    slack = 1e-9 * (high - low)
    return [float(t) for t in locator.tick_values(low, high) if low - slack <= t <= high + slack]


class RoomyLocator(Locator):
    """The most ticks whose labels have room, at whatever size the axis is drawn."""

    def __init__(self, choose: Choice = even_ticks, most: int = 8) -> None:
        self._choose, self._most = choose, most

    def __call__(self) -> Sequence[float]:
        axis: Any = self.axis
        return self.tick_values(*axis.get_view_interval())

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        low, high = sorted((vmin, vmax))
        fewest: Sequence[float] = []
        for most in range(self._most, 1, -1):
            ticks = self._choose(low, high, most)
            fewest = ticks if len(ticks) > 1 or not fewest else fewest
            if len(ticks) > 1 and self._have_room(ticks, low, high):
                return ticks
        ends = [*fewest[:1], *fewest[1:][-1:]]
        return ends if len(ends) < 2 or self._have_room(ends, low, high) else [min(ends, key=abs)]

    def nonsingular(self, v0: float, v1: float) -> tuple[float, float]:
        axis: Any = self.axis
        usual = LogLocator() if axis.get_scale() == "log" else Locator()
        usual.set_axis(axis)
        return usual.nonsingular(v0, v1)

    def _have_room(self, ticks: Sequence[float], low: float, high: float) -> bool:
        axis: Any = self.axis
        across, box = axis.axis_name == "x", axis.axes.bbox
        size = axis.majorTicks[0].label1.get_fontsize() * axis.figure.dpi / 72
        start, end, *places = axis.get_transform().transform(np.array([low, high, *ticks]))
        gaps = np.diff(places) / (end - start) * (box.width if across else box.height) / size
        letters = pairwise(map(len, axis.get_major_formatter().format_ticks(ticks)))
        needs = [_DIGIT_WIDTH * (a + b) / 2 + 0.7 if across else _LINE_HEIGHT for a, b in letters]
        return bool(np.all(gaps >= needs))


def use_plain_numbers(axes: Axes) -> None:
    """On both axes."""
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(RoomyLocator())
        axis.set_major_formatter(PlainFormatter())


def use_log_scale(axis: Any, choose: Choice, most: int = 7) -> None:
    """With plain numbers, and no minor ticks."""
    axis.axes.set(**{f"{axis.axis_name}scale": "log"})
    axis.set_major_locator(RoomyLocator(choose, most))
    axis.set_major_formatter(PlainFormatter())
    axis.set_minor_locator(NullLocator())


def log_ticks(low: float, high: float, most: int) -> list[float]:
    """At most this many round numbers for a logarithmic axis."""
    if high / low < 3.5:
        return even_ticks(low, high, most)
    powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    for steps in ((1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3), (1,)):
        ticks = [s * 10.0**p for p in powers for s in steps if low <= s * 10.0**p <= high]
        if len(ticks) <= most:
            return ticks
    stride = math.ceil(len(ticks) / most)
    return [tick for tick in ticks if round(math.log10(tick)) % stride == 0]
