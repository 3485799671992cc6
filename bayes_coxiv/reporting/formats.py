"""A page of text cells in each format that a paper may need. Users' labels stay text in all."""

import io
import re
import unicodedata
from collections.abc import Callable
from decimal import Decimal

import pandas as pd

from bayes_coxiv.reporting.latex import as_latex
from bayes_coxiv.results.display import Page, as_html
from bayes_coxiv.results.export import as_csv

# Every dialect reads the first kind after a backslash, and the second as an entity.
_MARKDOWN = str.maketrans(
    {mark: f"\\{mark}" for mark in "\\`*_[]{}#"} | {mark: f"&#{ord(mark)};" for mark in "<>&|$~^@"}
)


def _mapped(page: Page, change: Callable[[str], str]) -> Page:
    table = page.table.map(change).set_axis([change(name) for name in page.table.columns], axis=1)
    return Page(change(page.title), (), table, page.labels, [change(n) for n in page.notes])


def _printable(text: str) -> str:
    """Word refuses control characters, and a line break would end a row elsewhere."""
    return "".join(
        repr(letter)[1:-1] if unicodedata.category(letter) in ("Cc", "Cs", "Cn") else letter
        for letter in text
    )


def _html(page: Page) -> bytes:
    style = (
        "body{font-family:serif}table{border-collapse:collapse;border-block:2px solid}"
        "thead{border-bottom:1px solid}th,td{padding:.15em .6em}"
    )
    head = f'<meta charset="utf-8"><title>Table</title><style>{style}</style>'
    return f'<!DOCTYPE html>\n<html lang="en">{head}{as_html(page)}</html>\n'.encode()


def _markdown(page: Page) -> bytes:
    page = _mapped(page, lambda text: text.translate(_MARKDOWN))
    rule = [":--"] * page.labels + ["--:"] * (page.table.shape[1] - page.labels)
    rows = [list(page.table.columns), rule, *page.table.to_numpy().tolist()]
    table = "\n".join(f"| {' | '.join(row)} |" for row in rows)
    title = f"**{page.title}**\n\n" if page.title else ""
    return f"{title}{table}\n\n{' '.join(page.notes)}\n".encode()


def _csv_cell(text: str) -> str | Decimal:
    """A negative number goes as a number, since as text it would be taken for a formula."""
    return Decimal(text) if re.fullmatch(r"-[0-9]+(\.[0-9]+)?(e[-+][0-9]+)?", text) else text


def _csv(page: Page) -> bytes:
    blank = [""] * (page.table.shape[1] - 1)
    rows = [[_csv_cell(text) for text in row] for row in page.table.to_numpy().tolist()]
    rows += [[text, *blank] for text in (page.title, *page.notes) if text]
    content = as_csv(pd.DataFrame(rows, columns=page.table.columns))
    # Excel takes a file for UTF-8 only if it starts with this mark.
    return content if content.isascii() else "\ufeff".encode() + content


def _word(page: Page) -> bytes:
    import docx
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.shared import Pt

    document, rows = docx.Document(), [list(page.table.columns), *page.table.to_numpy().tolist()]
    document.core_properties.author = document.core_properties.comments = ""
    document.add_paragraph().add_run(page.title).bold = True
    table = document.add_table(0, len(rows[0]), "Table Grid")
    for row in rows:
        for k, (cell, text) in enumerate(zip(table.add_row().cells, row, strict=True)):
            run = cell.paragraphs[0].add_run(text)
            run.bold, run.font.size = row is rows[0], Pt(9)
            if k >= page.labels:
                cell.paragraphs[0].alignment = WD_ALIGN_PARAGRAPH.RIGHT
    document.add_paragraph().add_run(" ".join(page.notes)).font.size = Pt(8)
    document.save(content := io.BytesIO())
    return content.getvalue()


FORMATS = {".html": _html, ".tex": as_latex, ".md": _markdown, ".csv": _csv, ".docx": _word}


def as_file(page: Page, suffix: str) -> bytes:
    """The content of a file with one of the endings in `FORMATS`."""
    return FORMATS[suffix](_mapped(page, _printable))
