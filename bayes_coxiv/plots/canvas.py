"""The figure that every plot draws on, and the look that they share."""

import io
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.text import Text

from bayes_coxiv.plots.fonts import choose_fonts

# Okabe and Ito's colours, which people with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
BLUE, ORANGE, GREEN = COLOURS[:3]
GREY = "#666666"
REFERENCE: dict[str, Any] = {"color": "0.55", "linewidth": 0.8, "zorder": 0.8}
BAND: dict[str, Any] = {"alpha": 0.2, "linewidth": 0}
WIDTH = 7.5


class Canvas(Figure):
    """A figure that pyplot does not hold, so that a notebook does not show it a second time."""

    _lacks_letters = False

    def draw(self, renderer: Any) -> None:
        """Once we have said which font to install, matplotlib need not warn of each letter."""
        with warnings.catch_warnings():
            if self._lacks_letters:
                warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does")
            super().draw(renderer)

    def _repr_png_(self) -> bytes:
        """A notebook knows how to show a plain figure only once pyplot has drawn one."""
        return as_png(self, dpi=100)


_OFFSCREEN = ContextVar("offscreen", default=False)


@contextmanager
def offscreen() -> Iterator[None]:
    """Keep new figures from pyplot, so that none opens a window or stays open. Also a decorator."""
    token = _OFFSCREEN.set(True)
    try:
        yield
    finally:
        _OFFSCREEN.reset(token)


def as_png(figure: Figure, dpi: int = 150) -> bytes:
    """The picture, on white whatever the style."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi, facecolor="white")
    return buffer.getvalue()


def new_figure(
    height: float, rows: int = 1, columns: int = 1, **options: Any
) -> tuple[Figure, np.ndarray]:
    """A figure as wide as a page's text, and its (rows, columns) of axes."""
    figure = Canvas(figsize=(WIDTH, height), layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False, **options)
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize="small")
    return figure, grid


def wrap(text: str, width: int) -> str:
    """Break a long label into lines, so that it cannot squeeze the axes."""
    return textwrap.fill(text, width, break_on_hyphens=False, max_lines=6, placeholder=" …")


def survival_panels(grid: np.ndarray, time_name: str, columns: int) -> None:
    """The scale, the label of time and the legend of panels that share the first one's axes."""
    low, high = grid[0, 0].get_ylim()
    grid[0, 0].set_ylim(0 if low < 0.25 else low, min(high, 1.02))
    for axes in grid[-1]:
        axes.set_xlabel(wrap(time_name, 42))
    entries = grid[0, 0].get_legend_handles_labels()
    grid[0, 0].figure.legend(*entries, loc="outside upper center", ncols=columns, frameon=False)


def finish(figure: Figure, note: str = "") -> Figure:
    """Add a note under the plot, and see that users' names are drawn as they are written."""
    if note:
        lines = textwrap.fill(note, 118, break_on_hyphens=False)
        width, height = figure.get_size_inches()
        room = 0.08 + 0.15 * (lines.count("\n") + 1)
        figure.set_size_inches(width, height + room)
        share = room / (height + room)
        figure.set_layout_engine("constrained", rect=(0, share, 1, 1 - share))
        figure.text(0.01, 0.05 / (height + room), lines, size=8, color="0.3", va="bottom")
    texts = figure.findobj(Text)
    for text in texts:
        if "$" in text.get_text():
            text.set_parse_math(False)
    if not choose_fonts(texts) and isinstance(figure, Canvas):
        figure._lacks_letters = True  # noqa: SLF001
    return figure


def percent(level: float) -> str:
    """As in "95%"."""
    return f"{100 * level:g}%"
