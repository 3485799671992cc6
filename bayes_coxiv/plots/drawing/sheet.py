"""The panels that a plot draws on, which are its own or the user's, with its legend and note."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_coxiv._errors import InputError
from bayes_coxiv.plots.drawing.canvas import new_canvas, show_once
from bayes_coxiv.plots.drawing.fitting import FittedLayout, Fitting, fit_within
from bayes_coxiv.plots.drawing.fonts import choose_fonts
from bayes_coxiv.plots.drawing.ticks import use_plain_numbers

Panels = Axes | Iterable[Axes] | np.ndarray | None
"""What `ax=` takes."""
_NOTE_LETTERS = 118
"""About this many letters of a note fit on a line of a figure of the usual width."""
_NOTE_LINE_INCHES = 0.15


class Sheet:
    """A `grid` of (rows, columns) of Axes, and the `figure` that they are in.

    With no `ax` it opens a figure of `width` by `height` inches. One Axes is divided into as many
    panels as are needed. `share` says among which panels the "x" and the "y" axis are shared:
    "all", "row" or "col". `ratios` are a GridSpec's `width_ratios` and `height_ratios`.
    """

    def __init__(
        self,
        ax: Panels,
        height: float,
        rows: int = 1,
        columns: int = 1,
        *,
        width: float = 7.5,
        share: dict[str, str] | None = None,
        **ratios: Any,
    ) -> None:
        self._owns_figure = ax is None
        if ax is None:
            canvas = new_canvas(width, height)
            panels = list(canvas.subplots(rows, columns, squeeze=False, **ratios).flat)
            arranged_by_us = True
        else:
            panels = _read_axes(ax, rows * columns)
            arranged_by_us = len(panels) < rows * columns
            if arranged_by_us:
                panels = _divide(panels[0], rows, columns, ratios)
        self.grid = np.array(panels, dtype=object).reshape(rows, columns)
        self.figure: Figure = _root(panels[0])
        for axes in panels:
            axes.spines[["top", "right"]].set_visible(False)
            axes.tick_params(labelsize="small")
            use_plain_numbers(axes)
        for side, among in (share or {}).items():
            self._share(side, among)
            if arranged_by_us:
                self._hide_repeated_labels(side, among)

    def _share(self, side: str, among: str) -> None:
        """Tie each panel's "x" or "y" axis to that of the first in its row, column or grid."""
        for (row, column), axes in np.ndenumerate(self.grid):
            if among == "row":
                leader = self.grid[row, 0]
            elif among == "col":
                leader = self.grid[0, column]
            else:
                leader = self.grid[0, 0]
            siblings = getattr(axes, f"get_shared_{side}_axes")().get_siblings(axes)
            if axes is not leader and len(siblings) == 1:  # the user may have shared it already
                getattr(axes, f"share{side}")(leader)

    def _hide_repeated_labels(self, side: str, among: str) -> None:
        """Keep a shared axis's tick labels only in the bottom row, or in the left column."""
        if side == "x" and among != "row":
            for axes in self.grid[:-1].flat:
                axes.tick_params(labelbottom=False)
        if side == "y" and among != "col":
            for axes in self.grid[:, 1:].flat:
                axes.tick_params(labelleft=False)

    def finish(
        self, notes: Sequence[str] = (), legend: Sequence[Any] = (), *, crowded: bool = False
    ) -> Figure:
        """Add a legend of labelled artists and the notes, and keep users' names as they are.

        A `crowded` plot has so many panels that its text must shrink further than others'.
        """
        note = " ".join(filter(None, notes))
        if self._owns_figure:
            # Guess the height of both: a legend has about 3 entries to a row of 1.3 lines.
            note_lines = math.ceil(len(note) / _NOTE_LETTERS)
            legend_lines = 1.3 * math.ceil(len(legend) / 3)
            extra_height = _NOTE_LINE_INCHES * (note_lines + legend_lines)
            self.figure.set_figheight(self.figure.get_figheight() + extra_height)
        entries = [(handle, handle.get_label()) for handle in legend]
        fitting = Fitting(list(self.grid.flat), note, entries, crowded)
        texts = fitting.texts()
        for text in texts:
            text.set(parse_math=False, usetex=False)  # a $ in a name is not mathematics
        choose_fonts(texts)
        if self._owns_figure:
            self.figure.set_layout_engine(FittedLayout())
        else:
            fit_within(self.figure, fitting)
        show_once(self.figure)
        return self.figure


def set_title(axes: Axes, title: str, size: str = "medium") -> None:
    """Give a panel a title on the left, which will be wrapped to the panel's width."""
    axes.set_title(title, loc="left", size=size, gid="title")


def is_single(ax: Panels) -> bool:
    """Whether the user gave one Axes."""
    if isinstance(ax, list | tuple | np.ndarray):
        return np.size(ax) == 1
    return isinstance(ax, Axes)


def _root(axes: Axes) -> Any:
    """The whole Figure that holds an Axes, even one that is in a subfigure."""
    return axes.figure.figure


def _read_axes(ax: Any, count: int) -> list[Axes]:
    """Check the argument `ax`, and give it as a flat list of one Axes or of `count`."""
    listed = list(ax) if np.iterable(ax) and not isinstance(ax, str) else [ax]
    given = [axes for row in listed for axes in np.ravel(np.array(row, dtype=object))]
    wanted = "one Axes"
    if count > 1:
        wanted += f", or {count} for the {count} panels of this plot"
    wrong = [axes for axes in given if not isinstance(axes, Axes)]
    if wrong:
        raise InputError(
            f"ax must be {wanted}, not a {type(wrong[0]).__name__}. Make one with "
            "fig, ax = plt.subplots()."
        )
    if len(given) not in (1, count):
        raise InputError(f"ax must be {wanted}; got {len(given)}.")
    has_repeats = len(set(given)) < len(given)
    figures = {_root(axes) for axes in given}
    if has_repeats or len(figures) > 1:
        raise InputError("ax must hold different Axes of one figure, as plt.subplots() gives.")
    return given


def _divide(axes: Axes, rows: int, columns: int, ratios: dict[str, Any]) -> list[Axes]:
    """Split the place of an Axes into a grid of panels, of which that Axes becomes the first."""
    place = axes.get_subplotspec()
    if place is None:
        raise InputError(
            f"This plot has {rows * columns} panels, and an Axes that was placed by hand cannot be "
            f"divided. Give ax {rows * columns} Axes, or one from plt.subplots()."
        )
    cells = place.subgridspec(rows, columns, **ratios)
    axes.set_subplotspec(cells[0])
    return [axes, *(axes.figure.add_subplot(cells[k]) for k in range(1, rows * columns))]
