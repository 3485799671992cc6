"""The panels that a plot draws on, which are its own or the user's, with its legend and note."""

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
_NOTE_LETTERS, _NOTE_LINE = 118, 0.15


class Sheet:
    """A `grid` of (rows, columns) of Axes, and the `figure` that they are in.

    `share` holds "x" and "y", each with "all", "row" or "col". `ratios` are a GridSpec's.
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
        self._own = ax is None
        given = [] if ax is None else _read_axes(ax, rows * columns)
        arranged = len(given) < rows * columns
        if ax is None:
            given = list(
                new_canvas(width, height).subplots(rows, columns, squeeze=False, **ratios).flat
            )
        elif arranged:
            given = _divide(given[0], rows, columns, ratios)
        self.grid = np.array(given, dtype=object).reshape(rows, columns)
        self.figure: Figure = _root(given[0])
        for axes in given:
            axes.spines[["top", "right"]].set_visible(False)
            axes.tick_params(labelsize="small")
            use_plain_numbers(axes)
        for side, among in (share or {}).items():
            self._share(side, among, hide=arranged)

    def _share(self, side: str, among: str, *, hide: bool) -> None:
        last = len(self.grid) - 1
        for (row, column), axes in np.ndenumerate(self.grid):
            leader = self.grid[row if among == "row" else 0, column if among == "col" else 0]
            siblings = getattr(axes, f"get_shared_{side}_axes")().get_siblings(axes)
            if axes is not leader and len(siblings) == 1:  # the user may have shared it already
                getattr(axes, f"share{side}")(leader)
            if hide and side == "x" and among != "row" and row < last:
                axes.tick_params(labelbottom=False)
            if hide and side == "y" and among != "col" and column:
                axes.tick_params(labelleft=False)

    def finish(
        self, notes: Sequence[str] = (), legend: Sequence[Any] = (), *, crowded: bool = False
    ) -> Figure:
        """Add a legend of labelled artists and the notes, and keep users' names as they are.

        A `crowded` plot has so many panels that its text must shrink further than others'.
        """
        note = " ".join(filter(None, notes))
        if self._own:
            lines = -(-len(note) // _NOTE_LETTERS) + 1.3 * -(-len(legend) // 3)
            self.figure.set_figheight(self.figure.get_figheight() + _NOTE_LINE * lines)
        entries = [(handle, handle.get_label()) for handle in legend]
        fitting = Fitting(list(self.grid.flat), note, entries, crowded)
        texts = fitting.texts()
        for text in texts:
            text.set(parse_math=False, usetex=False)
        choose_fonts(texts)
        if self._own:
            self.figure.set_layout_engine(FittedLayout())
        else:
            fit_within(self.figure, fitting)
        show_once(self.figure)
        return self.figure


def set_title(axes: Axes, title: str, size: str = "medium") -> None:
    """On the left, and wrapped to the panel's width."""
    axes.set_title(title, loc="left", size=size, gid="title")


def is_single(ax: Panels) -> bool:
    """Whether the user gave one Axes."""
    return isinstance(ax, Axes) or (isinstance(ax, list | tuple | np.ndarray) and np.size(ax) == 1)


def _root(axes: Axes) -> Any:
    """The Figure, even of an Axes in a subfigure."""
    return axes.figure.figure


def _read_axes(ax: Any, count: int) -> list[Axes]:
    listed = list(ax) if np.iterable(ax) and not isinstance(ax, str) else [ax]
    given = [axes for row in listed for axes in np.ravel(np.array(row, dtype=object))]
    wanted = "one Axes"
    if count > 1:
        wanted += f", or {count} for the {count} panels of this plot"
    if wrong := [axes for axes in given if not isinstance(axes, Axes)]:
        raise InputError(
            f"ax must be {wanted}, not a {type(wrong[0]).__name__}. Make one with "
            "fig, ax = plt.subplots()."
        )
    if len(given) not in (1, count):
        raise InputError(f"ax must be {wanted}; got {len(given)}.")
    if len(set(given)) < len(given) or len(set(map(_root, given))) > 1:
        raise InputError("ax must hold different Axes of one figure, as plt.subplots() gives.")
    return given


def _divide(axes: Axes, rows: int, columns: int, ratios: dict[str, Any]) -> list[Axes]:
    """Split its place into panels, of which it becomes the first."""
    if (place := axes.get_subplotspec()) is None:
        raise InputError(
            f"This plot has {rows * columns} panels, and an Axes that was placed by hand cannot be "
            f"divided. Give ax {rows * columns} Axes, or one from plt.subplots()."
        )
    cells = place.subgridspec(rows, columns, **ratios)
    axes.set_subplotspec(cells[0])
    return [axes, *(axes.figure.add_subplot(cells[k]) for k in range(1, rows * columns))]
