"""Headed tables as text for a terminal and as HTML for a notebook. Users' text is escaped."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_coxiv.hazard.parameters import is_hazard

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
    if not isinstance(value, float):
        return "" if value is None or value is pd.NA else str(value)
    if math.isnan(value):
        return ""
    if 10**digits <= abs(value) < 1e7:
        return f"{value:.0f}"
    return f"{value:#.{digits}g}".removesuffix(".") if value else "0"


def p_text(p_value: float) -> str:
    """As in "p = 0.031"."""
    return "p < 0.001" if p_value < 0.001 else f"p = {p_value:.3f}"


def _cells(table: pd.DataFrame) -> list[list[str]]:
    rows = table.itertuples(index=False)
    return [[str(name) for name in table.columns], *([number(c) for c in row] for row in rows)]


def as_text(page: Page) -> str:
    """The page for a terminal."""
    cells = _cells(page.table)
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    table = [
        "  ".join(
            cell.ljust(width) if i < page.labels else cell.rjust(width)
            for i, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in cells
    ]
    remarks = [*(f"Warning: {text}" for text in page.warnings), *page.notes]
    wrapped = [textwrap.fill(text, _WIDTH, subsequent_indent="  ") for text in remarks]
    return "\n".join([page.title, *page.lines, "", *table, "", *wrapped]).rstrip()


def as_html(page: Page) -> str:
    """The page for a notebook."""

    def row(cells: list[str], tag: str) -> str:
        sides = ["left"] * page.labels + ["right"] * len(cells)
        parts = zip(cells, sides, strict=False)
        return "".join(f'<{tag} style="text-align:{s}">{escape(c)}</{tag}>' for c, s in parts)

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
    """Every combination, in the order given. Codes that count up let pandas slice it."""
    codes = np.indices([len(values) for values in levels.values()]).reshape(len(levels), -1)
    return pd.MultiIndex([pd.Index(v) for v in levels.values()], codes, names=list(levels))


class Printable:
    """Prints its `_page()` in a terminal and in a notebook."""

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
        table, notes = (
            pd.DataFrame(self).reset_index(allow_duplicates=True),
            self.attrs.get("notes", []),
        )
        table = table.drop(columns=self.attrs.get("unprinted", []), errors="ignore")
        table = table.rename(columns=self.attrs.get("headers", {}))
        if len(table) > 80:
            table, notes = table.head(60), [f"... and {len(table) - 60:,} more rows.", *notes]
        if "advice" in table:  # sentences read better under a table than in it
            advice = zip(table.iloc[:, 0], table.pop("advice"), strict=True)
            notes = [*(f"{check}: {text}" for check, text in advice), *notes]
        for level in range(self.index.nlevels - 1, 0, -1):  # show each outer label once
            repeated = table.iloc[:, :level].eq(table.iloc[:, :level].shift()).all(axis=1)
            table.isetitem(level - 1, table.iloc[:, level - 1].astype(object).mask(repeated, ""))
        return Page(self.attrs.get("title", ""), (), table, self.index.nlevels, notes)


class Summary(pd.DataFrame):
    """A fit's estimates. Programs read every exponential, but only hazard ratios print as such."""

    _metadata = ["_others"]  # noqa: RUF012
    _others: frozenset[tuple[str, float]] = frozenset()
    """(term, estimate) outside the hazard, which tells those rows once `.loc` drops the part."""

    @classmethod
    def of(cls, columns: Mapping[str, Any], index: pd.MultiIndex) -> "Summary":
        """From columns, and their (part, term)."""
        table = cls(columns, index)
        rows = table["estimate"].items()
        table._others = frozenset((term, x) for (part, term), x in rows if not is_hazard(part))
        return table

    @property
    def _constructor(self) -> type["Summary"]:
        return Summary

    def _shown(self) -> pd.DataFrame:
        table = pd.DataFrame(self)
        parts = (
            table.index.get_level_values("part")
            if "part" in table.index.names
            else table.get("part")
        )
        if parts is not None:
            others = [not is_hazard(str(part)) for part in parts]
        elif isinstance(estimates := table.get("estimate"), pd.Series):
            others = [(str(term), x) in self._others for term, x in estimates.items()]
        else:
            return table
        return table.mask(np.outer(others, ["hazard_ratio" in str(name) for name in table]) > 0)

    def to_string(self, *arguments: Any, **options: Any) -> Any:
        """As it prints."""
        return self._shown().to_string(*arguments, **options)

    def _repr_html_(self) -> str | None:
        return self._shown()._repr_html_()
