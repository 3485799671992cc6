"""The figure that a plot opens for itself, and how it gets on with pyplot and with notebooks."""

import io
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

from bayes_coxiv.plots.drawing.fitting import FittedLayout

_OFFSCREEN = ContextVar("offscreen", default=False)


class Canvas(Figure):
    """A figure that a plot made for itself."""

    def tight_layout(self, *, rect: Any = None, **options: Any) -> None:
        """Pass on only `rect` if the plot has our layout, which already does the rest."""
        engine = self.get_layout_engine()
        if not isinstance(engine, FittedLayout):
            super().tight_layout(rect=rect, **options)
        elif rect is not None:
            engine.set(rect=Bbox.from_extents(*rect).bounds)

    def show(self, warn: bool = True) -> None:
        """Show the figure, also in a notebook, where a plain one warns that it has no window."""
        if _is_inline():
            from IPython.display import display

            display(self)
        else:
            super().show(warn)

    def _repr_png_(self) -> bytes:
        """The picture for a notebook, which otherwise needs its own backend to show a figure."""
        return as_png(self, dpi=100)


def new_canvas(width: float, height: float) -> Figure:
    """Open a figure of this size in inches, and make it pyplot's current one.

    It is kept from pyplot under `offscreen()`, and in any thread but the main one, since only the
    main thread may open a window.
    """
    if _OFFSCREEN.get() or threading.current_thread() is not threading.main_thread():
        return Canvas(figsize=(width, height))
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), FigureClass=Canvas)


def show_once(figure: Figure) -> None:
    """Keep a notebook from showing the figure twice.

    A notebook shows a cell's value, and then every figure that pyplot still holds. So the figure
    is closed in pyplot at the moment when it is shown as a value.
    """
    if figure.canvas.manager is not None and _is_inline():
        figure._repr_mimebundle_ = partial(_close_in_pyplot, figure)  # type: ignore[attr-defined]


def _close_in_pyplot(figure: Figure, **_: Any) -> None:
    from matplotlib import pyplot

    pyplot.close(figure)


def _is_inline() -> bool:
    """Whether pyplot draws with the inline backend of a notebook."""
    from matplotlib import pyplot

    return "inline" in pyplot.get_backend()


@contextmanager
def offscreen() -> Iterator[None]:
    """Keep new figures from pyplot, so that none opens a window or stays open. Also a decorator."""
    token = _OFFSCREEN.set(True)
    try:
        yield
    finally:
        _OFFSCREEN.reset(token)


def as_png(figure: Figure, dpi: int = 150) -> bytes:
    """The figure as the bytes of a PNG, on white whatever the style."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi, facecolor="white")
    return buffer.getvalue()
