"""A page of text cells as LaTeX tables that fit on the paper, and need only booktabs.

A table that is too wide has its cells wrapped. If that is not enough its columns are divided among
several parts, as its rows are if it is too long. Each part is a float that repeats the headings.
"""

import math
import re
from typing import NamedTuple

from bayes_coxiv.reporting.latex_text import definitions_for, escaped, width_of
from bayes_coxiv.results.display import Page

# Widths are in ems of \footnotesize. These limits suit the article class at 10, 11 and 12 points.
_LINE_WIDTH = 38.5
_GAP = 1.0
_LONGEST_WORD = 11.0
_NARROWEST_TEXT = 9.0
_MOST_LINES = 38
_MOST_WAITING = 10
"""LaTeX stops when too many floats wait for a page."""
_INTERVAL = re.compile(r"\([^ ()]+, [^ ()]+\)")
_Row = list[str]


class _Part(NamedTuple):
    """One float. Its first `labels` columns are text, and `widths` is None if no cell wraps."""

    header: _Row
    rows: list[_Row]
    labels: int
    widths: list[float] | None


def as_latex(page: Page) -> bytes:
    """The content of a file for `\\input`."""
    cells = [list(page.table.columns), *page.table.to_numpy().tolist()]
    parts = []
    for columns in _column_groups(cells, page.labels):
        header, *rows = [[row[k] for k in columns] for row in cells]
        labels = sum(k < page.labels for k in columns)
        parts += _divided(_Part(header, rows, labels, _widths([header, *rows])), page)
    lines = []
    for k, part in enumerate(parts):
        if k > 0 and k % _MOST_WAITING == 0:
            lines.append(r"\clearpage")
        lines += [r"\begin{table}", r"\centering"]
        if k == 0:
            lines.append(rf"\caption{{{escaped(page.title)}}}")
        else:
            lines.append(r"\tablename~\thetable{} (continued)\par\smallskip")
        lines += [r"\footnotesize\setlength{\tabcolsep}{4pt}", *_tabular(part)]
        lines.append(r"\par\smallskip\raggedright")
        if part is parts[-1]:
            lines += [_breakable(note) for note in page.notes]
        lines.append(r"\end{table}")
    body = "\n".join(lines)
    return "\n".join([r"% Needs \usepackage{booktabs}.", *definitions_for(body), body, ""]).encode()


def _words(text: str) -> list[str]:
    """What stays on one line: a word, or an interval such as (1.20, 2.30)."""
    return re.findall(rf"{_INTERVAL.pattern}(?= |$)|[^ ]+", text)


def _pieces(word: str) -> list[str]:
    """A word, cut if it is too long for a column."""
    pieces = [""]
    for letter in word:
        if width_of(pieces[-1] + letter) > _LONGEST_WORD:
            pieces.append("")
        pieces[-1] += letter
    return pieces


def _breakable(text: str) -> str:
    """The text in LaTeX, which may break it between words and between their pieces."""
    words = [r"\allowbreak{}".join(map(escaped, _pieces(word))) for word in _words(text)]
    return " ".join(word.replace(" ", "~") for word in words)


def _line_count(text: str, width: float) -> int:
    count, used = 1, 0.0
    for piece in (piece for word in _words(text) for piece in _pieces(word)):
        if used > 0 and used + width_of(piece) > width:
            count += 1
            used = 0.0
        used += width_of(f"{piece} ")
    return count


def _full_width(cells: list[_Row], column: int) -> float:
    return max(1.0, *(width_of(row[column]) for row in cells))


def _least_width(cells: list[_Row], column: int) -> float:
    """That of the longest word. A column of sentences gets more, so that it is not too tall."""
    words = [word for row in cells for word in _words(row[column])]
    least = min(max(map(width_of, words), default=1.0), _LONGEST_WORD)
    if _full_width(cells, column) > 2 * _NARROWEST_TEXT:
        return max(least, _NARROWEST_TEXT)
    return least


def _column_groups(cells: list[_Row], labels: int) -> list[list[int]]:
    """The columns of each part. The labels are repeated, if that leaves room for any other."""
    needs = [_least_width(cells, k) + _GAP for k in range(len(cells[0]))]
    repeated = list(range(labels))
    if sum(needs[:labels]) + max(needs[labels:], default=0) > _LINE_WIDTH:
        repeated = []
    groups = [list(repeated)]
    for column in range(len(repeated), len(needs)):
        if sum(needs[k] for k in groups[-1]) + needs[column] > _LINE_WIDTH:
            groups.append(list(repeated))
        groups[-1].append(column)
    return groups


def _widths(cells: list[_Row]) -> list[float] | None:
    """Each column's, or None if all fit in full. Spare room goes first to those that lack least."""
    columns = range(len(cells[0]))
    room = _LINE_WIDTH - _GAP * len(columns)
    full = [_full_width(cells, k) for k in columns]
    if sum(full) <= room:
        return None
    widths = [_least_width(cells, k) for k in columns]
    for done, k in enumerate(sorted(columns, key=lambda k: full[k] - widths[k])):
        share = (room - sum(widths)) / (len(columns) - done)
        widths[k] = min(full[k], widths[k] + share)
    return widths


def _divided(whole: _Part, page: Page) -> list[_Part]:
    """Runs of its rows that each fit on a page, with room for the notes under the last."""

    def height(row: _Row) -> int:
        return max(map(_line_count, row, whole.widths or [math.inf] * len(row)))

    room = _MOST_LINES - height(whole.header) - _line_count(page.title, 0.8 * _LINE_WIDTH)
    heights = [height(row) for row in whole.rows]
    if heights:
        heights[-1] += _line_count(" ".join(page.notes), _LINE_WIDTH)
    runs: list[list[_Row]] = [[]]
    used = 0
    for row, lines in zip(whole.rows, heights, strict=True):
        if runs[-1] and used + lines > room:
            runs.append([])
            used = 0
        runs[-1].append(row)
        used += lines
    return [whole._replace(rows=rows) for rows in runs]


def _tabular(part: _Part) -> list[str]:
    if part.widths is None:
        columns = "l" * part.labels + "r" * (len(part.header) - part.labels)
    else:
        columns = "".join(f"p{{{width:.2f}em}}" for width in part.widths)
    return [
        rf"\begin{{tabular}}{{{columns}}}",
        r"\toprule",
        _row(part.header, part),
        r"\midrule",
        *(_row(row, part) for row in part.rows),
        r"\bottomrule",
        r"\end{tabular}",
    ]


def _row(row: _Row, part: _Part) -> str:
    if part.widths is None:
        return " & ".join(map(escaped, row)) + r" \\"
    cells = []
    for k, text in enumerate(row):
        side = r"\raggedright" if k < part.labels else r"\raggedleft"
        cells.append(f"{side} {_breakable(text)}")
    return " & ".join(cells) + r" \tabularnewline"
