"""Headed tables as text for a terminal and as HTML for a notebook. Users' text is escaped."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_coxiv.model.parameters import is_hazard

_WIDTH = 100


class Page(NamedTuple):
    """What an object prints. The first `labels` columns of the table are text."""

    title: str
    lines: Sequence[str]
    table: pd.DataFrame
    labels: int = 1
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()


def number(value: Any, digits: int = 4) -> str:
    """A number to a few significant digits, and nothing for a missing one."""
    if value is None or value is pd.NA:
        return ""
    if not isinstance(value, float):
        return str(value)
    if math.isnan(value):
        return ""
    if 10**digits <= abs(value) < 1e7:
        return f"{value:.0f}"
    if value == 0:
        return "0"
    return f"{value:#.{digits}g}".removesuffix(".")


def p_text(p_value: float) -> str:
    """A p-value as text, such as "p = 0.031" or "p < 0.001"."""
    return "p < 0.001" if p_value < 0.001 else f"p = {p_value:.3f}"


def _cells(table: pd.DataFrame) -> list[list[str]]:
    """The table as rows of text, with the header first."""
    header = [str(name) for name in table.columns]
    body = [[number(value) for value in row] for row in table.itertuples(index=False)]
    return [header, *body]


def as_text(page: Page) -> str:
    """The page for a terminal."""
    cells = _cells(page.table)
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]

    def line(row: list[str]) -> str:
        padded = [
            cell.ljust(width) if column < page.labels else cell.rjust(width)
            for column, (cell, width) in enumerate(zip(row, widths, strict=True))
        ]
        return "  ".join(padded).rstrip()

    table = [line(row) for row in cells]
    remarks = [*(f"Warning: {text}" for text in page.warnings), *page.notes]
    wrapped = [textwrap.fill(text, _WIDTH, subsequent_indent="  ") for text in remarks]
    return "\n".join([page.title, *page.lines, "", *table, "", *wrapped]).rstrip()


def as_html(page: Page) -> str:
    """The page for a notebook."""

    def row(cells: list[str], tag: str) -> str:
        parts = []
        for column, cell in enumerate(cells):
            side = "left" if column < page.labels else "right"
            parts.append(f'<{tag} style="text-align:{side}">{escape(cell)}</{tag}>')
        return "".join(parts)

    header, *body = _cells(page.table)
    alert = '<p style="border-left:4px solid #c77700;padding-left:.6em"><b>Warning:</b> {}</p>'
    return "".join(
        [
            # These classes keep MathJax from reading a $ in a column's name as mathematics.
            '<div class="tex2jax_ignore mathjax_ignore">',
            f"<p><b>{escape(page.title)}</b>",
            *(f"<br>{escape(line)}" for line in page.lines),
            "</p>",
            *(alert.format(escape(text)) for text in page.warnings),
            f"<table><thead><tr>{row(header, 'th')}</tr></thead><tbody>",
            *(f"<tr>{row(cells, 'td')}</tr>" for cells in body),
            "</tbody></table>",
            *(f'<p style="font-size:90%">{escape(text)}</p>' for text in page.notes),
            "</div>",
        ]
    )


def ordered_product(levels: Mapping[str, Any]) -> pd.MultiIndex:
    """An index of every combination of the levels, in the order given, which pandas can slice."""
    codes = np.indices([len(values) for values in levels.values()]).reshape(len(levels), -1)
    return pd.MultiIndex([pd.Index(v) for v in levels.values()], codes, names=list(levels))


class Printable:
    """A base class for objects that print their `_page()`, in a terminal and in a notebook."""

    def _page(self) -> Page:
        raise NotImplementedError

    def __repr__(self) -> str:
        return as_text(self._page())

    def _repr_html_(self) -> str:
        return as_html(self._page())


class NotedFrame(Printable, pd.DataFrame):
    """A DataFrame that prints with the title and notes in its `attrs`. Its slices are plain."""

    @classmethod
    def of(
        cls, frame: pd.DataFrame, title: str, notes: Sequence[str], **attrs: Any
    ) -> "NotedFrame":
        """Attach the words that the numbers should not be read without."""
        result = cls(frame)
        result.attrs.update(title=title, notes=list(notes), **attrs)
        return result

    def _page(self) -> Page:
        table = pd.DataFrame(self).reset_index(allow_duplicates=True)
        notes = self.attrs.get("notes", [])
        table = table.drop(columns=self.attrs.get("unprinted", []), errors="ignore")
        table = table.rename(columns=self.attrs.get("headers", {}))
        if len(table) > 80:
            notes = [f"... and {len(table) - 60:,} more rows.", *notes]
            table = table.head(60)
        if "advice" in table:  # sentences read better under a table than in it
            advice = zip(table.iloc[:, 0], table.pop("advice"), strict=True)
            notes = [*(f"{check}: {text}" for check, text in advice), *notes]
        for level in range(self.index.nlevels - 1, 0, -1):  # show each outer label once
            outer_labels = table.iloc[:, :level]
            repeated = outer_labels.eq(outer_labels.shift()).all(axis=1)
            table.isetitem(level - 1, table.iloc[:, level - 1].astype(object).mask(repeated, ""))
        return Page(self.attrs.get("title", ""), (), table, self.index.nlevels, notes)


class Summary(pd.DataFrame):
    """A fit's estimates. Programs read every exponential, but only hazard ratios print as such."""

    _metadata = ["_others"]  # noqa: RUF012
    _others: frozenset[tuple[str, float]] = frozenset()
    """(term, estimate) outside the hazard, which tells those rows once `.loc` drops the part."""

    @classmethod
    def of(cls, columns: Mapping[str, Any], index: pd.MultiIndex) -> "Summary":
        """Make the table from its columns and its index of (part, term)."""
        table = cls(columns, index)
        rows = table["estimate"].items()
        table._others = frozenset((term, x) for (part, term), x in rows if not is_hazard(part))
        return table

    @property
    def _constructor(self) -> type["Summary"]:
        return Summary

    def _shown(self) -> pd.DataFrame:
        """The table with its hazard ratios blanked in the rows that are outside the hazard."""
        table = pd.DataFrame(self)
        if "part" in table.index.names:
            parts = table.index.get_level_values("part")
        else:
            parts = table.get("part")
        if parts is not None:
            others = [not is_hazard(str(part)) for part in parts]
        elif isinstance(estimates := table.get("estimate"), pd.Series):
            others = [(str(term), x) in self._others for term, x in estimates.items()]
        else:
            return table
        ratio_columns = ["hazard_ratio" in str(name) for name in table]
        return table.mask(np.logical_and.outer(others, ratio_columns))

    def to_string(self, *arguments: Any, **options: Any) -> Any:
        """The table as text, with hazard ratios in the hazard's rows only."""
        return self._shown().to_string(*arguments, **options)

    def _repr_html_(self) -> str | None:
        return self._shown()._repr_html_()
