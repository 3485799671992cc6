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

_USABLE_SHARE = 0.94
"""The share of its room that a line may fill. Hinting changes a line's width with the resolution,
and not every layout is fitted again."""
_SHORTEST_LINE = 8
"""Text is never wrapped to fewer letters to a line than this."""
_GAP_INCHES = 0.04
"""The space above the legend, and above the note."""
_MOST_ROUNDS = 3
"""How often text is wrapped and the figure laid out in turn, before the result is accepted."""
_POINTS_PER_INCH = 72


class Fitting(Artist):
    """An artist that keeps one plot's text, legend and note fitted to the plot's panels.

    It draws nothing itself. The legend and the note under the panels are the *footer*, and this
    artist claims their height from the layout. They hang from the *host*, the bottom left panel.
    `entries` are the legend's pairs of a handle and a label.
    """

    def __init__(
        self, panels: Sequence[Axes], note: str, entries: Sequence[tuple[Any, str]], crowded: bool
    ) -> None:
        super().__init__()
        self._panels = panels
        self._entries = entries
        self._crowded = crowded
        host = min(panels, key=lambda panel: (round(panel.bbox.y0), panel.bbox.x0))
        self._host = host
        # Offsets are in inches from the host's corner, so they hold under any later layout.
        self._legend_offset = Affine2D()
        self._note_offset = Affine2D()
        corner = ScaledTranslation(0, 0, host.transAxes)  # type: ignore[arg-type]
        self._legend_origin = self._legend_offset + host.figure.dpi_scale_trans + corner
        note_origin = self._note_offset + host.figure.dpi_scale_trans + corner
        style: dict[str, Any] = {"size": 8, "color": "0.3", "va": "top", "in_layout": False}
        self._note = host.text(0, 0, note, transform=note_origin, gid="note", **style)
        self._legend: Legend | None = None
        if entries:
            self._legend = self._new_legend(1)
        # For each text and property that we have changed: the original value, and ours.
        self._changes: dict[tuple[Text, str], tuple[Any, Any]] = {}
        self.set_clip_on(False)
        host.add_artist(self)

    def get_tightbbox(self, renderer: Any = None) -> Bbox | None:
        """A box one pixel wide, so that the layout makes room for the footer's height alone."""
        footer = self._footer()
        if not footer:
            return None
        bottom = min(part.get_window_extent(renderer).y0 for part in footer)
        middle = self._host.bbox.intervalx.mean()
        return Bbox([[middle, bottom], [middle + 1, self._host.bbox.y0]])

    def draw(self, renderer: Any) -> None:
        """Move the footer with the panels if `tight_layout()` has replaced our layout."""
        figure: Any = self._host.figure.figure
        if type(figure.get_layout_engine()) is PlaceHolderLayoutEngine:
            self._wrap_note(self._extent(self._panels).width)
            self.place()

    def texts(self) -> list[Text]:
        """Every text in the plot's panels."""
        return [text for panel in self._panels for text in panel.findobj(Text)]

    def prepare(self) -> None:
        """Make the text no larger than suits the plot's width, and guess at the footer."""
        inches = self._width_in_inches()
        # The largest font size, in points, grows with the width but never falls below legible.
        largest = max(5, inches) if self._crowded else max(7, 2 * inches)
        for text in self.texts():
            self._change(text, "fontsize", partial(min, largest))
        self._wrap_footer((inches - 2 * _GAP_INCHES) * self._host.figure.dpi)

    def wrap(self) -> bool:
        """Break the text to fit the panels as they now lie. True if that changes its height."""
        before = self._text_heights()
        for panel in self._panels:
            inner = panel.bbox
            outer = self._extent([panel], for_layout_only=True)
            # The x label is centred, so it may overhang the panel only as far as both sides allow.
            overhang = min(inner.x0 - outer.x0, outer.x1 - inner.x1)
            rooms = {panel.xaxis.label: inner.width + 2 * overhang, panel.yaxis.label: inner.height}
            for text in _labels(panel):
                room = rooms.get(text, inner.width)
                self._change(text, "text", partial(_wrapped, text, room))
        self._wrap_footer(self._extent(self._panels).width)
        return self._text_heights() != before

    def _text_heights(self) -> list[int]:
        """The legend's height in pixels, then the number of line breaks in each other text."""
        legend_height = 0
        if self._legend is not None and self._legend in self._footer():
            legend_height = round(self._legend.get_window_extent().height)
        texts = [self._note]
        for panel in self._panels:
            texts += _labels(panel)
        return [legend_height, *(text.get_text().count("\n") for text in texts)]

    def _wrap_note(self, room: float) -> None:
        if self._note in self._footer():
            self._change(self._note, "text", partial(_wrapped, self._note, room))

    def _wrap_footer(self, room: float) -> None:
        """Wrap the note to `room` pixels, and give the legend as many columns as fit in them."""
        self._wrap_note(room)
        if self._legend is None or self._legend not in self._footer():
            return
        for columns in range(len(self._entries), 0, -1):
            self._legend = self._new_legend(columns)
            if self._legend.get_window_extent().width <= _USABLE_SHARE * room:
                return
        # Even one column is too wide, so wrap its labels. A handle takes about 3 font sizes.
        for text in self._legend.get_texts():
            handle_width = 3 * float(text.get_fontsize()) * self._host.figure.dpi / _POINTS_PER_INCH
            self._change(text, "text", partial(_wrapped, text, room - handle_width))

    def place(self) -> None:
        """Put the legend, and then the note, under everything else."""
        footer = self._footer()
        if not footer:
            return
        dpi = self._host.figure.dpi
        left, top = (self._extent(self._panels).p0 - self._host.bbox.p0) / dpi
        top -= _GAP_INCHES
        self._legend_offset.clear().translate(left, top)
        if self._legend is not None and self._legend in footer:
            top -= _GAP_INCHES + self._legend.get_window_extent().height / dpi
        self._note_offset.clear().translate(left, top)

    def _width_in_inches(self) -> float:
        """The width of the part of the figure that the plot was given."""
        cells = [panel.get_subplotspec() for panel in self._panels]
        parent = self._host.figure
        if None in cells:
            return self._extent(self._panels).width / parent.dpi
        outer_cells = [cell.get_topmost_subplotspec() for cell in cells if cell is not None]
        ratios: Any = outer_cells[0].get_gridspec().get_width_ratios()
        own_columns = {column for cell in outer_cells for column in cell.colspan}
        share = sum(ratios[column] for column in sorted(own_columns)) / sum(ratios)
        return share * parent.bbox.width / parent.dpi

    def _footer(self) -> list[Any]:
        """Those of the legend and the note that the user has not taken away."""
        parts: list[Any] = [self._legend]
        if self._note.get_text():
            parts.append(self._note)
        present = self._host.get_children()
        return [part for part in parts if part in present and part.get_visible()]

    def _extent(self, panels: Sequence[Axes], **options: Any) -> Bbox:
        """The box in pixels around these panels and their labels, without the footer."""
        self.set_in_layout(False)
        boxes = [panel.get_tightbbox(**options) or panel.bbox for panel in panels]
        self.set_in_layout(True)
        return Bbox.union(boxes)

    def _new_legend(self, columns: int) -> Legend:
        """Replace the legend by one with this many columns, which a legend cannot change.

        The new one keeps the old one's words and fonts.
        """
        old = self._legend
        handles = [handle for handle, _ in self._entries]
        legend = self._host.legend(
            handles,
            [" "] * len(handles),  # matplotlib would drop a label that starts with an underscore
            loc="upper left",
            bbox_to_anchor=(0, 0),
            bbox_transform=self._legend_origin,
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
            _, label = self._entries[k]
            text.set(text=label, parse_math=False, usetex=False)
            if old is not None:
                self._carry_over(old.get_texts()[k], text)
        return legend

    def _carry_over(self, old: Text, new: Text) -> None:
        """Give a new legend's label the font, unwrapped words and original size of the old."""
        new.set_fontfamily(old.get_fontfamily())
        file: Any = old.get_fontproperties().get_file()
        new.get_fontproperties().set_file(file)
        new.set_text(self._original(old, "text"))
        self._changes[new, "fontsize"] = (self._original(old, "fontsize"), new.get_fontsize())

    def _original(self, text: Text, name: str) -> Any:
        """What a property was before we changed it, unless the user has set it since."""
        now = getattr(text, f"get_{name}")()
        original, ours = self._changes.get((text, name), (now, now))
        return original if now == ours else now

    def _change(self, text: Text, name: str, change: Callable[[Any], Any]) -> None:
        """Set a property to `change` of its original value, so that changes never pile up."""
        original = self._original(text, name)
        changed = change(original)
        self._changes[text, name] = (original, changed)
        getattr(text, f"set_{name}")(changed)


def _labels(panel: Axes) -> list[Text]:
    """The texts of a panel that may be wrapped: its axis labels, and a title that we gave it."""
    texts = [child for child in panel.get_children() if isinstance(child, Text)]
    titles = [text for text in texts if text.get_gid() == "title"]
    return [panel.xaxis.label, panel.yaxis.label, *titles]


def _wrapped(text: Text, room: float, words: str) -> str:
    """The words, broken into lines of at most `room` pixels in the font of `text`."""

    def width(lines: str) -> float:
        return _measure(text, lines).width / _USABLE_SHARE

    if not words:
        return words
    whole_width = width(words)
    if whole_width <= room:
        return words
    # Letters differ in width, so start 5% above the number that should fit, and work down.
    longest_line = max(map(len, words.split("\n")))
    most_letters = max(int(1.05 * longest_line * room / whole_width), _SHORTEST_LINE)
    for letters in range(most_letters, _SHORTEST_LINE - 1, -1):
        lines = textwrap.fill(words, letters, break_on_hyphens=False)
        if width(lines) <= room:
            break
    return lines


def _measure(text: Text, words: str) -> Bbox:
    """The box in pixels that the words would fill in the font of `text`.

    It takes a new Text, since an old one measures for the last format that it was drawn in.
    """
    probe = Text(
        text=words, fontproperties=text.get_fontproperties(), usetex=False, parse_math=False
    )
    probe.set_figure(text.figure)
    return probe.get_window_extent()


def _fittings(figure: Figure) -> list[Fitting]:
    return [part for axes in figure.axes for part in axes.artists if isinstance(part, Fitting)]


def _refit(fittings: Sequence[Fitting], lay_out: Callable[[], Any]) -> None:
    """Lay out the figure and wrap its text in turn, since each changes the other."""
    for fitting in fittings:
        fitting.prepare()
    for _ in range(_MOST_ROUNDS):
        _place(fittings, lay_out)
        changed = [fitting.wrap() for fitting in fittings]
        if not any(changed):
            return
    _place(fittings, lay_out)


def _place(fittings: Sequence[Fitting], lay_out: Callable[[], Any]) -> None:
    """Place the footers before the layout, for their heights, and after it, for their edges."""
    for fitting in fittings:
        fitting.place()
    lay_out()
    for fitting in fittings:
        fitting.place()


class FittedLayout(ConstrainedLayoutEngine):
    """Constrained layout, which first fits the text of each of our plots in the figure."""

    _fitted: Any = None
    """The state of the figure when its text was last fitted. Only a new state needs a refit."""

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
    if None in cells:  # an Axes was placed by hand
        return False
    grids: Any = {
        cell.get_topmost_subplotspec().get_gridspec() for cell in cells if cell is not None
    }
    if len(grids) != 1 and not figure.subfigs:  # each subfigure has a grid of its own
        return False
    if any(grid.locally_modified_subplot_params() for grid in grids):
        return False
    return vars(figure.subplotpars) == vars(SubplotParams())
