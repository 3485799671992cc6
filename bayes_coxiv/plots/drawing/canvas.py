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
        """The plot is laid out already, so a call made by habit only passes on its `rect`."""
        engine = self.get_layout_engine()
        if not isinstance(engine, FittedLayout):
            super().tight_layout(rect=rect, **options)
        elif rect is not None:
            engine.set(rect=Bbox.from_extents(*rect).bounds)

    def show(self, warn: bool = True) -> None:
        """In a notebook, a plain figure would only warn that it has no window."""
        if _is_inline():
            from IPython.display import display

            display(self)
        else:
            super().show(warn)

    def _repr_png_(self) -> bytes:
        """A notebook knows how to show a plain figure only through its own backend."""
        return as_png(self, dpi=100)


def new_canvas(width: float, height: float) -> Figure:
    """pyplot's current figure. Only the main thread may open a window, so not in any other."""
    if _OFFSCREEN.get() or threading.current_thread() is not threading.main_thread():
        return Canvas(figsize=(width, height))
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), FigureClass=Canvas)


def show_once(figure: Figure) -> None:
    """A notebook shows a cell's value, and then whatever pyplot still holds. So let go of it."""
    if figure.canvas.manager is not None and _is_inline():
        figure._repr_mimebundle_ = partial(_let_go, figure)  # type: ignore[attr-defined]


def _let_go(figure: Figure, **_: Any) -> None:
    from matplotlib import pyplot

    pyplot.close(figure)


def _is_inline() -> bool:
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
    """The picture, on white whatever the style."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi, facecolor="white")
    return buffer.getvalue()
