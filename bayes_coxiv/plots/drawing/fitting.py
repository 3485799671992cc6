"""Fit a plot's text to the room that it has, again whenever the figure changes size.

matplotlib's constrained layout makes room for text, but never wraps it or makes it smaller, and
has no place for a legend or a note that belongs to several Axes of someone else's figure.
"""

import textwrap
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubplotParams
from matplotlib.layout_engine import ConstrainedLayoutEngine, PlaceHolderLayoutEngine
from matplotlib.legend import Legend
from matplotlib.text import Text
from matplotlib.transforms import Affine2D, Bbox, ScaledTranslation

_SPARE = 0.94
"""Hinting changes a line's width with the resolution, and not every layout is fitted again."""
_SHORTEST_LINE = 8
_GAP = 0.04


class Fitting(Artist):
    """One plot's text. As an artist it is blank, and claims the height of the legend and note."""

    def __init__(
        self, panels: Sequence[Axes], note: str, entries: Sequence[tuple[Any, str]], crowded: bool
    ) -> None:
        super().__init__()
        self._panels, self._entries, self._crowded = panels, entries, crowded
        self._host = host = min(panels, key=lambda p: (round(p.bbox.y0), p.bbox.x0))
        # Offsets are in inches from the host's corner, so they hold under any later layout.
        self._offsets = Affine2D(), Affine2D()
        corner = ScaledTranslation(0, 0, host.transAxes)  # type: ignore[arg-type]
        self._origins = [shift + host.figure.dpi_scale_trans + corner for shift in self._offsets]
        style: dict[str, Any] = {"size": 8, "color": "0.3", "va": "top", "in_layout": False}
        self._note = host.text(0, 0, note, transform=self._origins[1], gid="note", **style)
        self._legend: Legend | None = None
        if entries:
            self._legend = self._new_legend(1)
        self._given: dict[Any, tuple[Any, Any]] = {}
        self.set_clip_on(False)
        host.add_artist(self)

    def get_tightbbox(self, renderer: Any = None) -> Bbox | None:
        if not (footer := self._footer()):
            return None
        bottom = min(part.get_window_extent(renderer).y0 for part in footer)
        middle = self._host.bbox.intervalx.mean()
        return Bbox([[middle, bottom], [middle + 1, self._host.bbox.y0]])

    def draw(self, renderer: Any) -> None:
        """After a `tight_layout()`, which leaves a bare placeholder, follow the panels."""
        figure: Any = self._host.figure.figure
        if type(figure.get_layout_engine()) is PlaceHolderLayoutEngine:
            self._wrap_note(self._extent(self._panels).width)
            self.place()

    def texts(self) -> list[Text]:
        """All of the plot's."""
        return [text for panel in self._panels for text in panel.findobj(Text)]

    def prepare(self) -> None:
        """Make the text no larger than suits the plot's width, and guess at the footer."""
        inches = self._inches()
        most = max(5, inches) if self._crowded else max(7, 2 * inches)
        for text in self.texts():
            self._change(text, "fontsize", partial(min, most))
        self._wrap_footer((inches - 2 * _GAP) * self._host.figure.dpi)

    def wrap(self) -> bool:
        """Break the text to fit the panels as they now lie. True if that changes its height."""
        before = self._lines()
        for panel in self._panels:
            inner, outer = panel.bbox, self._extent([panel], for_layout_only=True)
            overhang = min(inner.x0 - outer.x0, outer.x1 - inner.x1)
            rooms = {panel.xaxis.label: inner.width + 2 * overhang, panel.yaxis.label: inner.height}
            for text in _labels(panel):
                self._change(text, "text", partial(_wrapped, text, rooms.get(text, inner.width)))
        self._wrap_footer(self._extent(self._panels).width)
        return self._lines() != before

    def _lines(self) -> list[int]:
        texts = [self._note, *(text for panel in self._panels for text in _labels(panel))]
        legend: Any = self._legend
        height = round(legend.get_window_extent().height) if legend in self._footer() else 0
        return [height, *(text.get_text().count("\n") for text in texts)]

    def _wrap_note(self, room: float) -> None:
        if self._note in self._footer():
            self._change(self._note, "text", partial(_wrapped, self._note, room))

    def _wrap_footer(self, room: float) -> None:
        self._wrap_note(room)
        if self._legend is None or self._legend not in self._footer():
            return
        for columns in range(len(self._entries), 0, -1):
            self._legend = self._new_legend(columns)
            if self._legend.get_window_extent().width <= _SPARE * room:
                return
        for text in self._legend.get_texts():
            handle = 3 * float(text.get_fontsize()) * self._host.figure.dpi / 72
            self._change(text, "text", partial(_wrapped, text, room - handle))

    def place(self) -> None:
        """Put the legend, and then the note, under everything else."""
        if not (footer := self._footer()):
            return
        dpi, extent = self._host.figure.dpi, self._extent(self._panels)
        left, top = (extent.p0 - self._host.bbox.p0) / dpi
        self._offsets[0].clear().translate(left, top := top - _GAP)
        if self._legend is not None and self._legend in footer:
            top -= _GAP + self._legend.get_window_extent().height / dpi
        self._offsets[1].clear().translate(left, top)

    def _inches(self) -> float:
        """The width of the part of the figure that the plot was given."""
        cells = [panel.get_subplotspec() for panel in self._panels]
        parent = self._host.figure
        if None in cells:
            return self._extent(self._panels).width / parent.dpi
        columns = [cell.get_topmost_subplotspec() for cell in cells if cell is not None]
        ratios: Any = columns[0].get_gridspec().get_width_ratios()
        own = {k for cell in columns for k in cell.colspan}
        share = sum(ratio for k, ratio in enumerate(ratios) if k in own) / sum(ratios)
        return share * parent.bbox.width / parent.dpi

    def _footer(self) -> list[Any]:
        """Those of the legend and the note that the user has not taken away."""
        parts: list[Any] = [self._legend, self._note if self._note.get_text() else None]
        present = self._host.get_children()
        return [part for part in parts if part in present and part.get_visible()]

    def _extent(self, panels: Sequence[Axes], **options: Any) -> Bbox:
        self.set_in_layout(False)
        boxes = [panel.get_tightbbox(**options) or panel.bbox for panel in panels]
        self.set_in_layout(True)
        return Bbox.union(boxes)

    def _new_legend(self, columns: int) -> Legend:
        """A legend cannot change its columns. The new one keeps the old one's words and fonts."""
        old, handles = self._legend, [handle for handle, _ in self._entries]
        legend = self._host.legend(
            handles,
            [" "] * len(handles),  # matplotlib would drop a label that starts with an underscore
            loc="upper left",
            bbox_to_anchor=(0, 0),
            bbox_transform=self._origins[0],
            ncols=columns,
            fontsize="small" if old is None else old.get_texts()[0].get_fontsize(),
            frameon=False,
            borderpad=0.1,
            borderaxespad=0,
            columnspacing=1.4,
            labelspacing=0.3,
        )
        legend.set_in_layout(False)
        for k, text in enumerate(legend.get_texts()):
            text.set(text=self._entries[k][1], parse_math=False, usetex=False)
            if old is not None:
                before = old.get_texts()[k]
                text.set_fontfamily(before.get_fontfamily())
                file: Any = before.get_fontproperties().get_file()
                text.get_fontproperties().set_file(file)
                text.set_text(self._original(before, "text"))
                self._given[text, "fontsize"] = (
                    self._original(before, "fontsize"),
                    text.get_fontsize(),
                )
        return legend

    def _original(self, text: Text, name: str) -> Any:
        """What a property was before we changed it, unless the user has set it since."""
        now = getattr(text, f"get_{name}")()
        given, ours = self._given.get((text, name), (now, now))
        return given if now == ours else now

    def _change(self, text: Text, name: str, change: Callable[[Any], Any]) -> None:
        given = self._original(text, name)
        self._given[text, name] = given, change(given)
        getattr(text, f"set_{name}")(self._given[text, name][1])


def _labels(panel: Axes) -> list[Text]:
    titles = [t for t in panel.get_children() if isinstance(t, Text) and t.get_gid() == "title"]
    return [panel.xaxis.label, panel.yaxis.label, *titles]


def _wrapped(text: Text, room: float, words: str) -> str:
    """The words in lines of at most this many pixels, as the text would draw them."""

    def length(lines: str) -> float:
        return _measure(text, lines).width / _SPARE

    if not words or (whole := length(words)) <= room:
        return words
    longest = max(map(len, words.split("\n")))
    most = max(int(1.05 * longest * room / whole), _SHORTEST_LINE)
    for letters in range(most, _SHORTEST_LINE - 1, -1):
        if length(lines := textwrap.fill(words, letters, break_on_hyphens=False)) <= room:
            break
    return lines


def _measure(text: Text, words: str) -> Bbox:
    """With a new Text, since an old one measures for the last format that it was drawn in."""
    probe = Text(
        text=words, fontproperties=text.get_fontproperties(), usetex=False, parse_math=False
    )
    probe.set_figure(text.figure)
    return probe.get_window_extent()


def _fittings(figure: Figure) -> list[Fitting]:
    return [part for axes in figure.axes for part in axes.artists if isinstance(part, Fitting)]


def _refit(fittings: Sequence[Fitting], lay_out: Callable[[], Any]) -> None:
    """Wrapping changes the room, and the room the wrapping."""
    for fitting in fittings:
        fitting.prepare()
    for _ in range(3):
        _place(fittings, lay_out)
        changed = [fitting.wrap() for fitting in fittings]
        if not any(changed):
            return
    _place(fittings, lay_out)


def _place(fittings: Sequence[Fitting], lay_out: Callable[[], Any]) -> None:
    """Before the layout for the footers' heights, and after it for their left edges."""
    for fitting in fittings:
        fitting.place()
    lay_out()
    for fitting in fittings:
        fitting.place()


class FittedLayout(ConstrainedLayoutEngine):
    """Constrained layout, which first fits the text of each of our plots in the figure."""

    _fitted: Any = None

    def execute(self, fig: Figure) -> None:
        fittings = _fittings(fig)
        state = (*fig.get_size_inches(), fig.dpi, type(fig.canvas), len(fig.axes), *fittings)
        lay_out = partial(super().execute, fig)
        if state == self._fitted:
            _place(fittings, lay_out)
        else:
            _refit(fittings, lay_out)
        self._fitted = state


class _InterimLayout(PlaceHolderLayoutEngine):
    """Our layout for a user's figure that has none, until they ask for one.

    `tight_layout()` replaces a placeholder without the warning that it gives for other layouts.
    """

    def __init__(self) -> None:
        super().__init__(adjust_compatible=False, colorbar_gridspec=True)
        self._layout = FittedLayout()

    def execute(self, fig: Figure) -> None:
        self._layout.execute(fig)


def fit_within(figure: Figure, fitting: Fitting) -> None:
    """Take over a user's constrained or untouched layout. Under any other, fit the text once."""
    engine = figure.get_layout_engine()
    if type(engine) is ConstrainedLayoutEngine:
        figure.set_layout_engine(FittedLayout(**engine.get()))
    elif engine is None or isinstance(engine, _InterimLayout):
        if engine is None and _is_untouched(figure):
            figure.set_layout_engine(_InterimLayout())
        # The panels stay where they are for now, as a later `tight_layout()` needs them to.
        _refit([fitting], lambda: None)
    elif not isinstance(engine, FittedLayout):
        _refit([fitting], partial(engine.execute, figure))


def _is_untouched(figure: Figure) -> bool:
    """Whether all its Axes are in one grid, whose spacing nobody has set."""
    cells = [axes.get_subplotspec() for axes in figure.axes]
    grids: Any = {cell and cell.get_topmost_subplotspec().get_gridspec() for cell in cells}
    return (
        None not in grids
        and (len(grids) == 1 or bool(figure.subfigs))
        and not any(grid.locally_modified_subplot_params() for grid in grids)
        and vars(figure.subplotpars) == vars(SubplotParams())
    )
