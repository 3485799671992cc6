"""Numbers as every plot writes them, and ticks that never crowd one another."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import Formatter, Locator, LogLocator, MaxNLocator, NullLocator

# These three are in units of the font's size.
_DIGIT_WIDTH = 0.64
_LABEL_GAP = 0.7
_LINE_HEIGHT = 1.7
_MOST_DECIMALS = 8
"""A number that needs more decimals than this is written with an exponent."""
Choice = Callable[[float, float, int], Sequence[float]]
"""A function that chooses ticks, given an axis's two limits and the most ticks that are wanted."""


def plain(value: float, decimals: int | None = None) -> str:
    """A number as text, with commas, a true minus sign, and an exponent only if it is extreme."""
    if decimals is None:
        decimals = _decimals(value)
    if value != 0 and (abs(value) >= 1e9 or decimals > _MOST_DECIMALS):
        text = f"{value:.6g}"
    elif decimals > _MOST_DECIMALS:
        text = "0"
    else:
        rounded = round(value, decimals) + 0.0  # adding zero turns −0.0 into 0.0
        text = f"{rounded:,.{decimals}f}"
    return text.replace("-", "−")


def percent(level: float) -> str:
    """A probability as a percentage, such as "95%"."""
    return f"{100 * level:g}%"


def _decimals(value: float) -> int:
    """The number of decimals that a value has, once it is rounded to 12 significant digits."""
    text = np.format_float_positional(value, 12, fractional=False)
    _, _, fraction = text.partition(".")
    return len(fraction.rstrip("0"))


class PlainFormatter(Formatter):
    """A formatter that gives evenly spaced ticks the same decimals, and never uses an offset."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return plain(x)

    def format_ticks(self, values: Any) -> list[str]:
        axis: Any = self.axis
        steps = np.diff(values)
        if len(values) < 2 or axis.get_scale() == "log" or not np.allclose(steps, steps[0], atol=0):
            return [plain(value) for value in values]
        # A tick at zero may have come out as rounding error, which would need many decimals.
        values = [0.0 if abs(value) < 1e-9 * abs(steps[0]) else value for value in values]
        decimals = max(map(_decimals, values))
        return [plain(value, decimals) for value in values]


def even_ticks(low: float, high: float, most: int, *, whole: bool = False) -> list[float]:
    """Choose at most `most` evenly spaced round numbers, which are integers if `whole`."""
    locator = MaxNLocator(max(most - 1, 1), steps=[1, 2, 5, 10], integer=whole, min_n_ticks=1)
    slack = 1e-9 * (high - low)
    return [float(t) for t in locator.tick_values(low, high) if low - slack <= t <= high + slack]


class RoomyLocator(Locator):
    """A locator of the most ticks whose labels have room, at whatever size the axis is drawn."""

    def __init__(self, choose: Choice = even_ticks, most: int = 8) -> None:
        self._choose = choose
        self._most = most

    def __call__(self) -> Sequence[float]:
        axis: Any = self.axis
        return self.tick_values(*axis.get_view_interval())

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        low, high = sorted((vmin, vmax))
        fewest: Sequence[float] = []
        for most in range(self._most, 1, -1):
            ticks = self._choose(low, high, most)
            if len(ticks) > 1 and self._have_room(ticks, low, high):
                return ticks
            if len(ticks) > 1 or not fewest:
                fewest = ticks
        # No choice has room. Keep the ends of the sparsest, or else the end that is nearer to 0.
        if len(fewest) < 2:
            return list(fewest)
        ends = [fewest[0], fewest[-1]]
        if self._have_room(ends, low, high):
            return ends
        return [min(ends, key=abs)]

    def nonsingular(self, v0: float, v1: float) -> tuple[float, float]:
        """Widen an empty range, as matplotlib's own locator for the axis's scale would."""
        axis: Any = self.axis
        usual = LogLocator() if axis.get_scale() == "log" else Locator()
        usual.set_axis(axis)
        return usual.nonsingular(v0, v1)

    def _have_room(self, ticks: Sequence[float], low: float, high: float) -> bool:
        """Whether the labels of these ticks stay apart, on an axis from `low` to `high`."""
        axis: Any = self.axis
        # Neighbours need a gap, in font sizes: side by side for their widths, or else for a line.
        if axis.axis_name == "x":
            axis_pixels = axis.axes.bbox.width
            lengths = [len(label) for label in axis.get_major_formatter().format_ticks(ticks)]
            needed = [_DIGIT_WIDTH * (a + b) / 2 + _LABEL_GAP for a, b in pairwise(lengths)]
        else:
            axis_pixels = axis.axes.bbox.height
            needed = [_LINE_HEIGHT] * (len(ticks) - 1)
        font_pixels = axis.majorTicks[0].label1.get_fontsize() * axis.figure.dpi / 72
        start, end, *places = axis.get_transform().transform(np.array([low, high, *ticks]))
        gaps = np.diff(places) / (end - start) * axis_pixels / font_pixels
        return bool(np.all(gaps >= needed))


def use_plain_numbers(axes: Axes) -> None:
    """Give both axes of a panel plain numbers, at ticks that have room."""
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(RoomyLocator())
        axis.set_major_formatter(PlainFormatter())


def use_log_scale(axis: Any, choose: Choice, most: int = 7) -> None:
    """Make an axis logarithmic, with plain numbers at the chosen ticks and no minor ticks."""
    axis.axes.set(**{f"{axis.axis_name}scale": "log"})
    axis.set_major_locator(RoomyLocator(choose, most))
    axis.set_major_formatter(PlainFormatter())
    axis.set_minor_locator(NullLocator())


def log_ticks(low: float, high: float, most: int) -> list[float]:
    """Choose at most `most` round numbers for a logarithmic axis."""
    if high / low < 3.5:  # so short a range is nearly linear
        return even_ticks(low, high, most)
    powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    for multiples in ((1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3), (1,)):
        candidates = [multiple * 10.0**power for power in powers for multiple in multiples]
        ticks = [tick for tick in candidates if low <= tick <= high]
        if len(ticks) <= most:
            return ticks
    # Even the powers of ten are too many, so keep every second one, or third, and so on.
    stride = math.ceil(len(ticks) / most)
    return [tick for tick in ticks if round(math.log10(tick)) % stride == 0]
